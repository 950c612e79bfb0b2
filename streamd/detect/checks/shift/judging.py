"""Puts a sample to the tests, and begins or ends `shift` as they decide."""

import math

from streamd.detect.checks.sample import Sample
from streamd.detect.checks.shift import state as shifts
from streamd.detect.checks.shift.ending import conclude_shift, held_level
from streamd.detect.checks.shift.following import (
    JUMP_BACK_WITHIN,
    follow_steady,
    follow_wandering,
    has_held,
    is_larger_fault,
    note_new_level,
)
from streamd.detect.checks.shift.state import ShiftWatch
from streamd.detect.checks.shift.sudden import is_clean_jump, is_plain_jump, is_rare_jump, is_recovery
from streamd.detect.checks.shift.suppressing import follow_transient, outruns_its_suppression, suppress_transient
from streamd.detect.checks.variance import state as variances
from streamd.detect.checks.variance.ending import end_variance
from streamd.detect.compiling.compiled import hot_kernel, kernel
from streamd.detect.episode import ADOPTED, SUPERSEDED, resolve
from streamd.detect.learning.budget import LEVEL, SUDDEN, Budget
from streamd.detect.learning.envelope import (
    DAY_MEAN,
    DRIFT,
    LONGEST_MEAN,
    NOTHING,
    READINGS,
    SPANS,
    range_at,
)
from streamd.detect.learning.margins import swing_of
from streamd.detect.learning.readings import JUMP_SAMPLES, newest_level, present_level, resolution
from streamd.detect.learning.recent import drop_today
from streamd.detect.learning.series_stats import CLIP
from streamd.detect.learning.transients import longest_like
from streamd.detect.learning.watch import count_alert
from streamd.detect.tuning import Tuning

_CLEAR_OF_NOISE = 5.0  # standard deviations
_PLAIN_OF_NOISE = 2 * CLIP  # on steady noise, a smaller jump may as well be the start of a steep ramp
_MOST = 0.5  # of a change, that must have come in one jump for it to be abrupt
_SMOOTHED_PARTS = 4  # of the span of the mean that alerted; its return is judged over one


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
def _began_with_a_leap(watch: ShiftWatch) -> bool:
    sudden, episode = watch.sudden, watch.shift.episode
    slack = 2 * (watch.baseline.readings.last_time - watch.baseline.readings.third_time)  # neither onset is exact
    in_time = episode.onset - slack <= sudden.leapt <= episode.fired
    return in_time and sudden.leap / watch.shift.excursion.first > _MOST


@kernel
def _begin_shift(
    watch: ShiftWatch,
    budget: Budget,
    test_group: int,
    time: float,
    onset: float,
    start_level: float,
    change: float,
    samples: int,
) -> None:
    baseline, shift = watch.baseline, watch.shift
    count_alert(watch, budget, test_group, time, onset)
    shifts.fire_shift(shift, time, onset, start_level, change, samples)
    excursion, swing = shift.excursion, swing_of(baseline.envelope, resolution(baseline.readings))
    excursion.steady, excursion.test_group, excursion.smoothing, excursion.abrupt = (
        baseline.steady,
        test_group,
        0.0,
        False,
    )
    least = min(watch.sudden.alarming, watch.sudden.plain)
    excursion.boundary = min(abs(change) / (JUMP_BACK_WITHIN if test_group == SUDDEN else 2), max(swing, least))
    if test_group == SUDDEN or _began_with_a_leap(watch):
        _set_abrupt(watch)


@kernel
def _set_abrupt(watch: ShiftWatch) -> None:
    watch.shift.excursion.abrupt = True
    drop_today(watch.baseline.envelope.recent)  # its first samples are in there


@hot_kernel
def judge_jump(watch: ShiftWatch, budget: Budget, sample: Sample) -> bool:
    """True if a sudden change began an episode."""
    sudden, baseline, readings = watch.sudden, watch.baseline, watch.baseline.readings
    if watch.shift.in_a_transient and outruns_its_suppression(watch, budget, sample):
        return _report_transient(watch, budget, sample)
    if watch.shift.suppressed:
        return False
    if is_clean_jump(sudden, baseline.envelope, resolution(readings)):
        return _weigh_jump(watch, budget, sample, sudden.origin, sudden.jump, sudden.began)
    return abs(sample.level - sudden.before) > sudden.rare and _judge_ragged_jump(watch, budget, sample)


@kernel
def _judge_ragged_jump(watch: ShiftWatch, budget: Budget, sample: Sample) -> bool:
    """It is news if it is plainly new against the last weeks. One that is merely rare is news once it lasts."""
    sudden, baseline, readings = watch.sudden, watch.baseline, watch.baseline.readings
    jump, began = sample.level - sudden.before, 2 * readings.third_time - readings.second_time
    plain = is_plain_jump(sudden, readings, jump)
    if plain and not baseline.steady:  # Wald's tests know which jumps a steady channel's heavy tails make
        return _weigh_jump(watch, budget, sample, sudden.before, jump, began)
    watched = watch.tuning.watch_up if jump > 0 else watch.tuning.watch_down
    if (
        watched
        and not watch.incident.open
        and (plain or is_rare_jump(sudden, readings, watch.subsample, baseline.envelope))
    ):
        follow_transient(watch, budget, sample, began, sudden.before, jump, plain)
    return False


@kernel
def _weigh_jump(watch: ShiftWatch, budget: Budget, sample: Sample, origin: float, jump: float, began: float) -> bool:
    sudden, shift, baseline = watch.sudden, watch.shift, watch.baseline
    if not (watch.tuning.watch_up if jump > 0 else watch.tuning.watch_down) or abs(jump) <= _raised_noise(watch):
        return False
    level, start_level = newest_level(baseline.readings), _expected(watch) if baseline.steady else origin
    if shift.episode.firing:
        distance = level - (start_level if shift.excursion.steady else shift.excursion.start_level)
        if not is_larger_fault(shift, jump, began, distance, min(sudden.alarming, abs(jump)), sample.interval):
            return False
        start_level = start_level if baseline.steady else shift.excursion.start_level
    elif (
        is_recovery(sudden, baseline.envelope, origin, origin + jump)
        or (level - start_level) / jump < _MOST
        or suppress_transient(watch, budget, sample, began, start_level, level - start_level)
    ):
        return False
    boundary = shift.excursion.boundary
    _begin_shift(watch, budget, SUDDEN, sample.time, began, start_level, level - start_level, JUMP_SAMPLES)
    if shift.episode.supersedes:
        excursion, shift.episode.before = shift.excursion, origin
        excursion.first, excursion.beneath = level - origin, origin - start_level
        excursion.boundary = min(excursion.boundary, boundary)
    if watch.variance.episode.firing:
        end_variance(watch, budget, SUPERSEDED)
    return True


@kernel
def _report_transient(watch: ShiftWatch, budget: Budget, sample: Sample) -> bool:
    transient = watch.shift.transient
    _begin_shift(
        watch,
        budget,
        SUDDEN,
        sample.time,
        transient.began,
        transient.start_level,
        sample.level - transient.start_level,
        JUMP_SAMPLES,
    )
    if transient.seconds > transient.allowed > 0:
        watch.shift.outlasted = longest_like(
            watch.transients, transient.size, transient.start_level + transient.size, 1.0
        )
    if watch.variance.episode.firing:
        end_variance(watch, budget, SUPERSEDED)
    return True


@hot_kernel
def judge_level(watch: ShiftWatch, budget: Budget, sample: Sample, news: int) -> bool:
    """True if the episode began. `news` is the range of the envelope that the level has left, if any."""
    shift, baseline, tuning, time = watch.shift, watch.baseline, watch.tuning, sample.time
    shift.calm += 1
    if baseline.steady and not (sample.spiking and abs(shift.last) > 2 * CLIP * baseline.level.scale):
        scale = baseline.level.scale * variances.noise_growth(watch.variance, baseline.noise) * shift.threshold_factor
        if shifts.weigh_residual(shift, tuning, time, scale) and shifts.outweighs_noise(
            shift, scale, variances.suspected_growth(watch.variance, baseline.noise)
        ):
            change, onset, samples = shifts.wald_finding(shift, scale)
            jumped = _has_jumped(watch, change, scale)
            is_transient = jumped or abs(change) > CLIP * scale
            if is_transient and suppress_transient(watch, budget, sample, onset, _expected(watch), change):
                return False
            _begin_shift(watch, budget, SUDDEN if jumped else LEVEL, time, onset, _expected(watch), change, samples)
            return True
    return news != NOTHING and _leave_envelope(watch, budget, sample, news)


@kernel
def _has_jumped(watch: ShiftWatch, change: float, scale: float) -> bool:
    """Whether what Wald's tests have found began with a jump. The sudden test may be slower on that."""
    noise = min(scale, variances.noise_from_innovation(watch.baseline.noise.centre))
    at_once = (newest_level(watch.baseline.readings) - watch.sudden.before) / change > _MOST
    return watch.shift.in_a_transient or (at_once and abs(change) > _PLAIN_OF_NOISE * noise)


@kernel
def _leave_envelope(watch: ShiftWatch, budget: Budget, sample: Sample, news: int) -> bool:
    baseline, envelope, tuning, time = watch.baseline, watch.baseline.envelope, watch.tuning, sample.time
    place, start_level = DAY_MEAN if news == DRIFT else news, envelope.recent.earlier_level
    extent, span = range_at(envelope, place), 0.0 if place == READINGS else SPANS[place] * envelope.day
    level = present_level(baseline.readings) if place == READINGS else envelope.means[place].value
    onset = envelope.drift_began if news == DRIFT else extent.inside - span / 2
    if news != DRIFT:
        if math.isnan(start_level) or place < DAY_MEAN:
            start_level = min(max(envelope.means[LONGEST_MEAN].value, envelope.recent.low), envelope.recent.high)
        start_level = min(max(start_level, extent.low), extent.high)
    if abs(level - start_level) <= _raised_noise(watch) or not (
        tuning.watch_up if level > start_level else tuning.watch_down
    ):
        return False
    if place == READINGS and suppress_transient(watch, budget, sample, onset, start_level, level - start_level):
        return False
    _begin_shift(watch, budget, LEVEL, time, onset, start_level, level - start_level, JUMP_SAMPLES)
    watch.shift.excursion.steady, watch.shift.excursion.smoothing = False, span / _SMOOTHED_PARTS
    return True


@kernel
def follow_shift(watch: ShiftWatch, budget: Budget, tuning: Tuning, level: float, time: float, interval: float) -> bool:
    """True if the episode ended."""
    shift, baseline, excursion = watch.shift, watch.baseline, watch.shift.excursion
    if not excursion.abrupt and _began_with_a_leap(watch):
        _set_abrupt(watch)  # another test was a sample quicker
    note_new_level(shift, watch.sudden, level)
    if excursion.steady:
        scale = baseline.level.scale * variances.noise_growth(watch.variance, baseline.noise)
        ended = follow_steady(shift, baseline.envelope, tuning, time, interval, _expected(watch), scale)
    else:
        ended = follow_wandering(shift, watch.sudden, baseline.envelope, tuning, level, interval)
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
