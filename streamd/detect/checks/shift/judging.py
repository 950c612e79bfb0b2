"""Puts a sample to the tests, and begins or ends `shift` as they decide."""

import math

from streamd.detect.checks.shift import state as shifts
from streamd.detect.checks.shift.following import (
    follow_steady,
    follow_wandering,
    has_held,
    is_graver,
    note_ways,
)
from streamd.detect.checks.shift.lessons import conclude_shift, held_level
from streamd.detect.checks.shift.state import ShiftWatch
from streamd.detect.checks.shift.sudden import is_alarming, is_recovery
from streamd.detect.checks.variance import state as variances
from streamd.detect.checks.variance.lessons import end_variance
from streamd.detect.compiling.compiled import hot_kernel, kernel
from streamd.detect.episode import ADOPTED, SUPERSEDED, resolve
from streamd.detect.learning.budget import LEVEL, SUDDEN, Budget, is_habit
from streamd.detect.learning.margins import swing_of
from streamd.detect.learning.precedent import (
    DAY_MEAN,
    DRIFT,
    LONGEST_MEAN,
    NOTHING,
    READINGS,
    SPANS,
    range_at,
)
from streamd.detect.learning.readings import newest_level, present_level, resolution
from streamd.detect.learning.recent import drop_today
from streamd.detect.learning.watch import count_alert
from streamd.detect.tuning import Tuning

_CLEAR_OF_NOISE = 5.0  # standard deviations


@kernel
def _expected(watch: ShiftWatch) -> float:
    return watch.baseline.level.centre + watch.baseline.profile


@kernel
def _raised_noise(watch: ShiftWatch) -> float:
    """The size of change that noise alone could now make, if it has grown; else zero."""
    variance = watch.variance
    suspected = watch.baseline.steady_noise and variances.suspected_growth(variance, watch.baseline.noise) > 1
    if variance.episode.firing or suspected:
        return _CLEAR_OF_NOISE * variances.present_noise(watch)
    return 0.0


@kernel
def _begin_shift(
    watch: ShiftWatch, budget: Budget, spender: int, time: float, onset: float, home: float, change: float, samples: int
) -> None:
    baseline, shift = watch.baseline, watch.shift
    count_alert(watch, budget, spender, time, onset)
    shifts.fire_shift(shift, time, onset, home, change, samples)
    excursion, swing = shift.excursion, swing_of(baseline.precedent, resolution(baseline.readings))
    excursion.steady, excursion.spender, excursion.smoothing = baseline.steady, spender, 0.0
    excursion.boundary = min(abs(change) / (3 if spender == SUDDEN else 2), max(swing, watch.sudden.alarming))
    _set_abrupt(watch, budget, spender == SUDDEN or _began_with_a_leap(watch))


@kernel
def _began_with_a_leap(watch: ShiftWatch) -> bool:
    sudden, episode = watch.sudden, watch.shift.episode
    slack = 2 * (watch.baseline.readings.last_time - watch.baseline.readings.third_time)  # neither onset is exact
    in_time = episode.onset - slack <= sudden.leapt <= episode.fired
    return in_time and sudden.leap / watch.shift.excursion.first > 0.5


@kernel
def _set_abrupt(watch: ShiftWatch, budget: Budget, abrupt: bool) -> None:
    excursion = watch.shift.excursion
    excursion.abrupt, excursion.teaches = abrupt, not abrupt or is_habit(budget, excursion.spender)
    if not excursion.teaches:
        drop_today(watch.baseline.precedent.recent)  # its first samples are in there


@hot_kernel
def judge_jump(watch: ShiftWatch, budget: Budget, tuning: Tuning, time: float, interval: float) -> bool:
    """True if a sudden change began an episode."""
    sudden, shift, baseline = watch.sudden, watch.shift, watch.baseline
    if not is_alarming(sudden, baseline.precedent, resolution(baseline.readings)) or not (
        tuning.watch_up if sudden.jump > 0 else tuning.watch_down
    ):
        return False
    if abs(sudden.jump) <= _raised_noise(watch):
        return False
    level = newest_level(baseline.readings)
    home = _expected(watch) if baseline.steady else sudden.origin
    if shift.episode.firing:
        if not is_graver(shift, sudden, level - (home if shift.excursion.steady else shift.excursion.home), interval):
            return False
        home = home if baseline.steady else shift.excursion.home
    elif is_recovery(sudden, baseline.precedent) or (level - home) / sudden.jump < 0.5:
        return False
    boundary = shift.excursion.boundary
    _begin_shift(watch, budget, SUDDEN, time, sudden.began, home, level - home, 3)
    if shift.episode.supersedes:
        excursion, shift.episode.before = shift.excursion, sudden.origin
        excursion.first, excursion.beneath = level - sudden.origin, sudden.origin - home
        excursion.boundary = min(excursion.boundary, boundary)
    if watch.variance.episode.firing:
        end_variance(watch, budget, SUPERSEDED)
    return True


@hot_kernel
def judge_level(watch: ShiftWatch, budget: Budget, tuning: Tuning, time: float, news: int) -> bool:
    """True if the episode began. `news` is the range of the precedent that the level has left, if any."""
    shift, baseline = watch.shift, watch.baseline
    shift.calm += 1
    if baseline.steady:
        scale = baseline.level.scale * variances.noise_growth(watch.variance, baseline.noise) * shift.caution
        if shifts.weigh_residual(shift, tuning, time, scale) and shifts.outweighs_noise(
            shift, scale, variances.suspected_growth(watch.variance, baseline.noise)
        ):
            change, onset, samples = shifts.wald_finding(shift, scale)
            _begin_shift(watch, budget, LEVEL, time, onset, _expected(watch), change, samples)
            return True
    return news != NOTHING and _leave_precedent(watch, budget, tuning, time, news)


@kernel
def _leave_precedent(watch: ShiftWatch, budget: Budget, tuning: Tuning, time: float, news: int) -> bool:
    baseline, precedent = watch.baseline, watch.baseline.precedent
    place, home = DAY_MEAN if news == DRIFT else news, precedent.recent.earlier_level
    extent, span = range_at(precedent, place), 0.0 if place == READINGS else SPANS[place] * precedent.day
    level = present_level(baseline.readings) if place == READINGS else precedent.means[place].value
    onset = precedent.drift_began if news == DRIFT else extent.inside - span / 2
    if news != DRIFT:
        if math.isnan(home) or place < DAY_MEAN:
            home = min(max(precedent.means[LONGEST_MEAN].value, precedent.recent.low), precedent.recent.high)
        home = min(max(home, extent.low), extent.high)
    if abs(level - home) <= _raised_noise(watch) or not (tuning.watch_up if level > home else tuning.watch_down):
        return False
    _begin_shift(watch, budget, LEVEL, time, onset, home, level - home, 3)
    watch.shift.excursion.steady, watch.shift.excursion.smoothing = False, span / 4
    return True


@kernel
def follow_shift(watch: ShiftWatch, budget: Budget, tuning: Tuning, level: float, time: float, interval: float) -> bool:
    """True if the episode ended."""
    shift, baseline, excursion = watch.shift, watch.baseline, watch.shift.excursion
    if not excursion.abrupt and _began_with_a_leap(watch):
        _set_abrupt(watch, budget, True)  # another test was a sample quicker
    note_ways(shift, watch.sudden, level)
    if excursion.steady:
        # Noise that grows under an abrupt fault has no alert of its own, but must not pass for a return.
        grown = variances.loudness(watch.variance) / baseline.noise.centre / 1.5 if baseline.noise.centre > 0 else 0.0
        scale = baseline.level.scale * max(variances.noise_growth(watch.variance, baseline.noise), grown)
        ended = follow_steady(shift, baseline.precedent, tuning, time, interval, _expected(watch), scale)
    else:
        ended = follow_wandering(shift, watch.sudden, baseline.precedent, tuning, level, interval)
    if not ended and has_held(watch, time) and not watch.incident.confirmed:
        adopt_shift(watch, budget, time)
        return True
    if ended:
        conclude_shift(watch, budget, time)
    return ended


@kernel
def adopt_shift(watch: ShiftWatch, budget: Budget, time: float) -> None:
    resolve(watch.shift.episode, ADOPTED, held_level(watch))
    conclude_shift(watch, budget, time)
