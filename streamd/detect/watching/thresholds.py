"""Sets every test's thresholds from the baseline, the precedent and the budget, and says what they would notice."""

import math

from streamd.detect.checks import shift as shifts
from streamd.detect.checks import variance as variances
from streamd.detect.checks.stuck import design_stuck
from streamd.detect.checks.sudden import keeps_its_habit
from streamd.detect.checks.wald import design, evidence, restart_tests, smallest_decided
from streamd.detect.compiling.compiled import kernel
from streamd.detect.learning import margins
from streamd.detect.learning import phase as phases
from streamd.detect.learning.baseline import (
    advance,
    blank_scales,
    fit_profile,
    has_matured,
    measure_level,
    measure_noise,
    usual_level,
    warmup_progress,
)
from streamd.detect.learning.budget import FROZEN, LEVEL, NOISE, SUDDEN, Budget, caution, is_overspent, pay_off
from streamd.detect.learning.calibration import mean_bounds
from streamd.detect.learning.precedent import (
    DRIFT,
    FALL,
    GROWTH,
    JUMP,
    LEVELS,
    LONGEST_MEAN,
    RISE,
    drift_of,
    fade,
    set_cadence,
    set_range,
    share_of_margin,
)
from streamd.detect.learning.readings import forget_flickers, least_visible, resolution
from streamd.detect.tuning import SHIFT_SHARE, STUCK_SHARE, VARIANCE_SHARE, Tuning
from streamd.detect.watching.state import Watch

_MARGIN_SHARE = 0.05  # the default `min_shift`, as a share of the distance to the nearer limit
_TENTATIVE_ZONE, _WANDERS = 0.5, 3.5
_MOST_BETWEEN_REVIEWS = 128  # samples
_A_FEW, _MANY = 5, 2000  # samples in which a sudden and a slow change are to be noticed


@kernel
def fit(watch: Watch, tuning: Tuning, interval: float) -> None:
    """Measures the level and the noise again and, once they are known, designs Wald's tests for them."""
    baseline, shift = watch.baseline, watch.shift
    warmed = not phases.is_measured(baseline.phase) and warmup_progress(baseline, tuning) >= 1
    if warmed:
        advance(baseline, phases.WARMED)
    if has_matured(baseline, tuning):
        advance(baseline, phases.MATURED)
    if fit_profile(baseline, interval):
        watch.variance.started = False
        shifts.restart_shift(shift)
        if not warmed:
            return
    measured = phases.is_measured(baseline.phase)
    between_alarms = max(tuning.false_alarm_every / max(interval, 1e-3), 10.0)
    spread, freedom = blank_scales()
    scales = measure_level(baseline, tuning, interval, spread, freedom)
    if measured and baseline.steady:
        rarity = between_alarms * max(tuning.watch_up + tuning.watch_down, 1) / SHIFT_SHARE
        for upward in (True, False):
            bounds = mean_bounds(baseline.level, spread, freedom, scales, upward, rarity)
            design(shift.up if upward else shift.down, bounds, shifts.LEAST_ALLOWANCE)
    else:
        shifts.restart_shift(shift)
    scales = measure_noise(baseline, interval, spread, freedom)
    if measured and baseline.steady_noise:
        bounds = mean_bounds(baseline.noise, spread, freedom, scales, True, between_alarms / VARIANCE_SHARE)
        design(watch.variance.tests, bounds, variances.LEAST_ALLOWANCE)
    else:
        restart_tests(watch.variance.tests)
    if measured:
        coarse = resolution(baseline.readings) >= baseline.level.scale / 20
        design_stuck(watch.stuck, between_alarms / STUCK_SHARE, coarse, resolution(baseline.readings) > 0)
    watch.next_review = 0


@kernel
def review(watch: Watch, budget: Budget, tuning: Tuning, interval: float) -> None:
    """Moves the thresholds with the precedent and with the budget."""
    baseline, sudden = watch.baseline, watch.sudden
    precedent, step = baseline.precedent, resolution(baseline.readings)
    watch.next_review = int(min(max(precedent.age / max(interval, 1e-3) / 16, 2), _MOST_BETWEEN_REVIEWS))
    passed, watch.reviewed = max(precedent.age - watch.reviewed, 0.0), precedent.age
    pay_off(budget)
    set_cadence(precedent, interval)
    forget_flickers(baseline.readings, passed)
    sudden.memory = 3 * precedent.day / max(interval, 1e-3)
    visible = least_visible(max(abs(precedent.readings.low), abs(precedent.readings.high)) if step else sudden.level)
    # A coarse reading flickers more when its level nears the edge of a step; that is not noise.
    watch.variance.least_size = max(0.9 * step, visible)
    if not math.isnan(tuning.min_shift):
        watch.variance.least_size = max(watch.variance.least_size, tuning.min_shift / variances.noise_from_surprise(3))
    if not phases.has_precedent(baseline.phase):
        sudden.unusual = sudden.alarming = 0.0
        return
    if not (watch.incident.open or is_overspent(budget)):
        fade(precedent, min(passed / margins.memory_of(precedent, tuning), 0.5), sudden.level)
    pace, least = margins.pace_of(precedent, tuning, interval), _min_shift(watch, tuning)
    margins.set_level_thresholds(precedent, tuning, pace, step, max(least, visible), caution(budget, LEVEL))
    margins.set_noise_threshold(
        precedent, tuning, pace, baseline.noise.centre, 1.3 * watch.variance.least_size, caution(budget, NOISE)
    )
    if not keeps_its_habit(sudden, precedent.ranges[JUMP], baseline.readings.last_time):
        set_range(precedent.ranges[JUMP], 0.0, 0.0)
    sudden.unusual = max(margins.unusual_jump(precedent, step), visible)
    alarming = margins.alarming_jump(precedent, tuning, pace, step, baseline.steady) * caution(budget, SUDDEN)
    sudden.alarming = max(alarming, least + min(precedent.recent.jump, least), visible)
    watch.variance.tolerated = max(precedent.ranges[GROWTH].high, 1.0) * caution(budget, NOISE)
    watch.stuck.caution = caution(budget, FROZEN) ** 2
    watch.shift.caution = caution(budget, LEVEL)
    _set_zones(watch, tuning, least, step)


@kernel
def _min_shift(watch: Watch, tuning: Tuning) -> float:
    if not math.isnan(tuning.min_shift):
        return tuning.min_shift
    usual = usual_level(watch.baseline)
    margin = min(tuning.high - usual, usual - tuning.low)
    return _MARGIN_SHARE * margin if 0 < margin < math.inf else 0.0


@kernel
def _set_zones(watch: Watch, tuning: Tuning, zone: float, step: float) -> None:
    baseline, ranges = watch.baseline, watch.baseline.precedent.ranges
    scale = baseline.level.scale
    zone = max(zone, step * min(step / scale - 0.5, 1.0))  # a coarse reading must move by more than its step
    if tuning.is_residual:
        zone = max(zone, _WANDERS * baseline.wander)
    if baseline.phase == phases.TENTATIVE:
        zone = max(zone, _TENTATIVE_ZONE * scale)
    doubt = 0.0
    if phases.is_settling(baseline.phase):
        doubt = 3 * min(math.sqrt(baseline.noise_power / baseline.settled), scale)
        watch.next_review = min(watch.next_review, max(baseline.settled // 8, 1))
    watch.shift.rise_zone = max(zone, ranges[RISE].high) + doubt if tuning.watch_up else math.inf
    watch.shift.fall_zone = max(zone, ranges[FALL].high) + doubt if tuning.watch_down else math.inf


@kernel
def smallest_noticed(watch: Watch, tuning: Tuning) -> tuple[float, float]:
    """The smallest sudden change and the smallest slow one that would now raise `shift`, on the duller side."""
    baseline, precedent = watch.baseline, watch.baseline.precedent
    quick = slow = 0.0
    for direction in (1.0, -1.0):
        if not (tuning.watch_up if direction > 0 else tuning.watch_down):
            continue
        by_jump, by_level, habit = watch.sudden.alarming, math.inf, precedent.ranges[JUMP]
        by_jump = max(by_jump, habit.high)
        if not math.isnan(precedent.recent.earlier_level):
            by_level = precedent.ranges[DRIFT].ceiling
        for place in range(precedent.shortest, LEVELS):
            edge = precedent.ranges[place].ceiling if direction > 0 else precedent.ranges[place].floor
            by_level = min(by_level, abs(edge - precedent.means[LONGEST_MEAN].value))
        if baseline.steady:
            bank = watch.shift.up if direction > 0 else watch.shift.down
            scale, zone = baseline.level.scale * watch.shift.caution, shifts.zone_toward(watch.shift, direction)
            by_jump = min(by_jump, zone + scale * smallest_decided(bank, _A_FEW))
            by_level = min(by_level, zone + scale * smallest_decided(bank, _MANY))
        quick, slow = max(quick, by_jump), max(slow, by_level)
    visible = 1.01 * least_visible(watch.sudden.level)  # up to here it is any change at all, as on a status
    if quick == 0:
        return math.nan, math.nan
    slow = min(slow, quick) if quick <= visible else slow
    return quick if quick > visible else 0.0, slow if slow > visible else 0.0


@kernel
def shift_evidence(watch: Watch) -> float:
    """How near the level tests are to an alert, from 0 to 1."""
    if watch.shift.episode.firing:
        return 1.0
    if watch.baseline.steady:
        return min(shifts.wald_evidence(watch.shift), 1.0)
    precedent = watch.baseline.precedent
    nearest = share_of_margin(precedent.readings, watch.sudden.level)
    for place in range(max(precedent.shortest, 1), LEVELS):
        nearest = max(nearest, share_of_margin(precedent.ranges[place], precedent.means[place].value))
    drift = abs(drift_of(precedent)) / precedent.ranges[DRIFT].ceiling if precedent.ranges[DRIFT].ceiling else 0.0
    return min(drift if drift > nearest else nearest, 1.0)


@kernel
def noise_evidence(watch: Watch) -> float:
    """The same for growing noise."""
    if watch.variance.episode.firing:
        return 1.0
    loud = share_of_margin(watch.baseline.precedent.loudness, variances.loudness(watch.variance))
    return min(max(evidence(watch.variance.tests), loud), 1.0)
