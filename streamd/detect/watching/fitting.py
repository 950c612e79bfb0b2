"""Now and then: measures the baseline again, moves the precedent's margins, and has the checks follow."""

import math

import numpy as np

from streamd.detect.checks import listed as checks
from streamd.detect.checks.variance import assume_surprise
from streamd.detect.checks.variance.state import VarianceWatch
from streamd.detect.compiling.compiled import kernel
from streamd.detect.learning import margins
from streamd.detect.learning import phase as phases
from streamd.detect.learning.baseline import (
    advance,
    fit_profile,
    has_matured,
    learn_level,
    learn_noise,
    measure_level,
    measure_noise,
    warmup_progress,
)
from streamd.detect.learning.budget import LEVEL, SUDDEN, Budget, caution, is_overspent, pay_off
from streamd.detect.learning.precedent import assume_precedent, fade, set_cadence
from streamd.detect.learning.readings import forget_flickers, note_reading, resolution
from streamd.detect.learning.reference import SEED
from streamd.detect.learning.watch import Watch, least_change, min_shift
from streamd.detect.numerics import SHORTEST_INTERVAL

_MOST_BETWEEN_REVIEWS = 128  # samples
_WHITE_NOISE = np.random.RandomState(1).standard_normal(6000)  # this generator's stream never changes
_WHITE_NOISE = (_WHITE_NOISE - _WHITE_NOISE.mean()) / _WHITE_NOISE.std()
_MEDIAN_REACH = 2.2  # standard deviations within which the median of five keeps, on white noise
_FIT_EVERY = 64  # made-up samples
_LOUDEST = 1.5  # standard deviations, within which the mean surprise of white noise keeps
_FEWEST_BETWEEN_ALARMS = 10.0  # samples; the calibration needs a rare event
_REVIEWS = 16  # while a young channel's age doubles
_JUMPS_OVER = 3  # days, over which the usual jump is measured
_MOST_FADED = 0.5  # of a range at one review


@kernel
def begin(watch: VarianceWatch, time: float, interval: float) -> bool:
    """Starts the warm-up, or does without one. False if that must wait for another sample."""
    baseline, tuning = watch.baseline, watch.tuning
    if not math.isnan(tuning.noise) and interval <= 0:
        return False  # the budget needs the cadence, and that needs a second sample
    baseline.nominal = tuning.nominal
    if math.isnan(tuning.noise):
        advance(baseline, phases.BEGUN)
    else:
        _assume(watch, time, interval)
    return True


@kernel
def _assume(watch: VarianceWatch, time: float, interval: float) -> None:
    """Builds the baseline from a given level and noise, by learning from white noise of that size."""
    baseline, nominal, noise = watch.baseline, watch.tuning.nominal, watch.tuning.noise
    baseline.daily.closed = True
    for index in range(len(_WHITE_NOISE)):
        value = nominal + noise * _WHITE_NOISE[index]
        learn_noise(baseline, assume_surprise(watch, value))
        learn_level(baseline, value, (0.0, 0.0))
        if index == len(_WHITE_NOISE) - 1:
            advance(baseline, phases.VOUCHED_FOR)
        if index % _FIT_EVERY == SEED or baseline.phase == phases.GIVEN:
            fit(watch, interval)
    checks.restart(watch, False)
    reach = _MEDIAN_REACH * noise
    assume_precedent(baseline.precedent, nominal - reach, nominal + reach, reach, _LOUDEST * noise, time)


@kernel
def fit(watch: Watch, interval: float) -> None:
    """Measures the level and the noise again, and has the checks designed for them."""
    baseline, tuning = watch.baseline, watch.tuning
    warmed = not phases.is_measured(baseline.phase) and warmup_progress(baseline, tuning) >= 1
    if warmed:
        advance(baseline, phases.WARMED)
    if has_matured(baseline, tuning):
        advance(baseline, phases.MATURED)
    if fit_profile(baseline, interval):
        checks.restart(watch, False)
        if not warmed:
            return
    level = measure_level(baseline, tuning, interval)
    between_alarms = max(tuning.false_alarm_every / max(interval, SHORTEST_INTERVAL), _FEWEST_BETWEEN_ALARMS)
    checks.design(watch, level, measure_noise(baseline, interval), between_alarms)
    watch.next_review = 0


@kernel
def review(watch: Watch, budget: Budget, interval: float) -> None:
    """Moves the thresholds with the precedent and with the budget."""
    baseline, precedent, tuning = watch.baseline, watch.baseline.precedent, watch.tuning
    watch.next_review = int(
        min(max(precedent.age / max(interval, SHORTEST_INTERVAL) / _REVIEWS, 2), _MOST_BETWEEN_REVIEWS)
    )
    passed, watch.reviewed = max(precedent.age - watch.reviewed, 0.0), precedent.age
    pay_off(budget)
    set_cadence(precedent, interval)
    forget_flickers(baseline.readings, passed)
    watch.sudden.memory = _JUMPS_OVER * precedent.day / max(interval, SHORTEST_INTERVAL)
    pace = margins.pace_of(precedent, tuning, interval)
    if phases.has_precedent(baseline.phase):
        if not (watch.incident.open or is_overspent(budget)):
            fade(precedent, min(passed / margins.memory_of(precedent, tuning), _MOST_FADED), watch.sudden.level)
        _set_margins(watch, budget, pace)
    else:
        watch.sudden.unusual = watch.sudden.alarming = 0.0
    checks.review(watch, budget, pace)


@kernel
def _set_margins(watch: Watch, budget: Budget, pace: float) -> None:
    baseline, precedent, sudden, tuning = watch.baseline, watch.baseline.precedent, watch.sudden, watch.tuning
    step, least, visible = resolution(baseline.readings), min_shift(watch), least_change(watch)
    margins.set_level_thresholds(precedent, tuning, pace, step, max(least, visible), caution(budget, LEVEL))
    plain, sudden.floor, sudden.ceiling = margins.plain_jump(precedent, watch.survey, pace, step)
    sudden.plain = max(plain, least + min(precedent.recent.jump, least), visible)
    rare = max(margins.rare_jump(precedent, watch.survey, pace, step), 2 * least, visible)
    sudden.rare = min(rare, sudden.plain)
    sudden.unusual = max(margins.unusual_jump(precedent, step), visible)
    alarming = margins.alarming_jump(precedent, pace, step, baseline.steady) * caution(budget, SUDDEN)
    sudden.alarming = max(alarming, least + min(precedent.recent.jump, least), visible)


def seed_precedent(watch: Watch, low: float, high: float, noise: float, time: float) -> None:
    """For a row that has just started afresh. It is judged by this range while its level and noise are measured."""
    baseline = watch.baseline
    for event in (phases.BEGUN, phases.WARMED, phases.OUTGROWN):
        advance(baseline, event)
    baseline.nominal = math.nan
    note_reading(baseline.readings, (low + high) / 2, time)  # so that its first reading does not pass for five
    assume_precedent(baseline.precedent, low, high, (high - low) / 2, 2 * noise, time)
