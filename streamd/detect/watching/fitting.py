"""Now and then: measures the baseline again, moves the envelope's margins, and has the checks follow."""

import math

import numpy as np

from streamd.detect.checks import listed as checks
from streamd.detect.checks.variance import assume_innovation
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
from streamd.detect.learning.budget import LEVEL, SUDDEN, Budget, is_overspent, pay_off, threshold_factor
from streamd.detect.learning.envelope import assume_envelope, fade, set_cadence
from streamd.detect.learning.readings import forget_flickers, note_reading, resolution
from streamd.detect.learning.series_stats import SEED
from streamd.detect.learning.watch import Watch, least_change, min_shift
from streamd.detect.numerics import SHORTEST_INTERVAL

_MOST_BETWEEN_REVIEWS = 128  # samples
_WHITE_NOISE = np.random.RandomState(1).standard_normal(6000)  # this generator's stream never changes
_WHITE_NOISE = (_WHITE_NOISE - _WHITE_NOISE.mean()) / _WHITE_NOISE.std()
_MEDIAN_REACH = 2.2  # standard deviations within which the median of five keeps, on white noise
_FIT_EVERY = 64  # made-up samples
_NOISIEST = 1.5  # standard deviations, within which the mean innovation of white noise keeps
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
        learn_noise(baseline, assume_innovation(watch, value))
        learn_level(baseline, value, (0.0, 0.0))
        if index == len(_WHITE_NOISE) - 1:
            advance(baseline, phases.CONFIGURED)
        if index % _FIT_EVERY == SEED or baseline.phase == phases.GIVEN:
            fit(watch, interval)
    checks.restart(watch, False)
    reach = _MEDIAN_REACH * noise
    assume_envelope(baseline.envelope, nominal - reach, nominal + reach, reach, _NOISIEST * noise, time)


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
    """Moves the thresholds with the envelope and with the budget."""
    baseline, envelope, tuning = watch.baseline, watch.baseline.envelope, watch.tuning
    watch.next_review = int(
        min(max(envelope.age / max(interval, SHORTEST_INTERVAL) / _REVIEWS, 2), _MOST_BETWEEN_REVIEWS)
    )
    passed, watch.reviewed = max(envelope.age - watch.reviewed, 0.0), envelope.age
    pay_off(budget)
    set_cadence(envelope, interval)
    forget_flickers(baseline.readings, passed)
    watch.sudden.memory = _JUMPS_OVER * envelope.day / max(interval, SHORTEST_INTERVAL)
    pace = margins.pace_of(envelope, tuning, interval)
    if phases.has_envelope(baseline.phase):
        if not (watch.incident.open or is_overspent(budget)):
            fade(envelope, min(passed / margins.memory_of(envelope, tuning), _MOST_FADED), watch.sudden.level)
        _set_margins(watch, budget, pace)
    else:
        watch.sudden.unusual = watch.sudden.alarming = 0.0
    checks.review(watch, budget, pace)


@kernel
def _set_margins(watch: Watch, budget: Budget, pace: float) -> None:
    baseline, envelope, sudden, tuning = watch.baseline, watch.baseline.envelope, watch.sudden, watch.tuning
    step, least, visible = resolution(baseline.readings), min_shift(watch), least_change(watch)
    margins.set_level_thresholds(envelope, tuning, pace, step, max(least, visible), threshold_factor(budget, LEVEL))
    plain, sudden.floor, sudden.ceiling = margins.plain_jump(envelope, watch.subsample, pace, step)
    sudden.plain = max(plain, least + min(envelope.recent.jump, least), visible)
    rare = max(margins.rare_jump(envelope, watch.subsample, pace, step), 2 * least, visible)
    sudden.rare = min(rare, sudden.plain)
    sudden.unusual = max(margins.unusual_jump(envelope, step), visible)
    alarming = margins.alarming_jump(envelope, pace, step, baseline.steady) * threshold_factor(budget, SUDDEN)
    sudden.alarming = max(alarming, least + min(envelope.recent.jump, least), visible)


def seed_envelope(watch: Watch, low: float, high: float, noise: float, time: float) -> None:
    """For a row that has just started afresh. It is judged by this range while its level and noise are measured."""
    baseline = watch.baseline
    for event in (phases.BEGUN, phases.WARMED, phases.NOISE_OUTDATED):
        advance(baseline, event)
    baseline.nominal = math.nan
    note_reading(baseline.readings, (low + high) / 2, time)  # so that its first reading does not pass for five
    assume_envelope(baseline.envelope, low, high, (high - low) / 2, 2 * noise, time)
