"""Sets the thresholds of Wald's tests of the level, and says what `shift` would notice."""

import math

from streamd.detect.checks.shift import state as shifts
from streamd.detect.checks.shift.state import ShiftWatch
from streamd.detect.checks.wald import design, smallest_decided
from streamd.detect.compiling.compiled import kernel
from streamd.detect.learning import phase as phases
from streamd.detect.learning.budget import LEVEL, Budget, threshold_factor
from streamd.detect.learning.calibration import Scales, mean_bounds
from streamd.detect.learning.envelope import DRIFT, FALL, LEVELS, LONGEST_MEAN, RISE, drift_of, share_of_margin
from streamd.detect.learning.readings import least_visible, resolution
from streamd.detect.learning.watch import min_shift
from streamd.detect.tuning import SHIFT_SHARE, Tuning

_TENTATIVE_ZONE, _WANDERS = 0.5, 3.5
_A_FEW, _MANY = 5, 2000  # samples in which a sudden and a slow change are to be noticed
_SETTLING_ERRORS = 3  # standard errors of a level that was adopted from few samples
_SETTLING_REVIEWS = 8  # while its samples double, so that the doubt falls smoothly
_JUST_OVER = 1.01  # a factor that covers rounding


@kernel
def design_shift(watch: ShiftWatch, level: Scales, noise: Scales, between_alarms: float) -> None:
    baseline, shift, tuning = watch.baseline, watch.shift, watch.tuning
    if not (phases.is_measured(baseline.phase) and baseline.steady):
        shifts.restart_shift(shift)
        return
    rarity = between_alarms * max(tuning.watch_up + tuning.watch_down, 1) / SHIFT_SHARE
    for upward in (True, False):
        bounds = mean_bounds(baseline.level, level, upward, rarity)
        design(shift.up if upward else shift.down, bounds, shifts.LEAST_ALLOWANCE)


@kernel
def review_shift(watch: ShiftWatch, budget: Budget, pace: float) -> None:
    if phases.has_envelope(watch.baseline.phase):
        watch.shift.threshold_factor = threshold_factor(budget, LEVEL)
        _set_zones(watch, watch.tuning, min_shift(watch), resolution(watch.baseline.readings))


@kernel
def _set_zones(watch: ShiftWatch, tuning: Tuning, zone: float, step: float) -> None:
    baseline, ranges = watch.baseline, watch.baseline.envelope.ranges
    scale = baseline.level.scale
    zone = max(zone, step * min(step / scale - 0.5, 1.0))  # a coarse reading must move by more than its step
    if tuning.is_residual:
        zone = max(zone, _WANDERS * baseline.wander)
    if baseline.phase == phases.TENTATIVE:
        zone = max(zone, _TENTATIVE_ZONE * scale)
    doubt = 0.0
    if phases.is_settling(baseline.phase):
        doubt = _SETTLING_ERRORS * min(math.sqrt(baseline.noise_power / baseline.settled), scale)
        watch.next_review = min(watch.next_review, max(baseline.settled // _SETTLING_REVIEWS, 1))
    watch.shift.rise_zone = max(zone, ranges[RISE].high) + doubt if tuning.watch_up else math.inf
    watch.shift.fall_zone = max(zone, ranges[FALL].high) + doubt if tuning.watch_down else math.inf


@kernel
def smallest_noticed(watch: ShiftWatch, tuning: Tuning) -> tuple[float, float]:
    """The smallest sudden change and the smallest slow one that would now raise `shift`, on the duller side."""
    baseline, envelope = watch.baseline, watch.baseline.envelope
    quick = slow = 0.0
    for direction in (1.0, -1.0):
        if not (tuning.watch_up if direction > 0 else tuning.watch_down):
            continue
        edge = watch.sudden.ceiling if direction > 0 else watch.sudden.floor
        by_jump = min(watch.sudden.alarming, max(watch.sudden.plain, abs(edge - watch.sudden.level)))
        by_level = math.inf
        if not math.isnan(envelope.recent.earlier_level):
            by_level = envelope.ranges[DRIFT].ceiling
        for place in range(envelope.shortest, LEVELS):
            edge = envelope.ranges[place].ceiling if direction > 0 else envelope.ranges[place].floor
            by_level = min(by_level, abs(edge - envelope.means[LONGEST_MEAN].value))
        if baseline.steady:
            bank = watch.shift.up if direction > 0 else watch.shift.down
            scale, zone = (
                baseline.level.scale * watch.shift.threshold_factor,
                shifts.zone_toward(watch.shift, direction),
            )
            by_jump = min(by_jump, zone + scale * smallest_decided(bank, _A_FEW))
            by_level = min(by_level, zone + scale * smallest_decided(bank, _MANY))
        quick, slow = max(quick, by_jump), max(slow, by_level)
    visible = _JUST_OVER * least_visible(watch.sudden.level)  # up to here it is any change at all, as on a status
    if quick == 0:
        return math.nan, math.nan
    slow = min(slow, quick) if quick <= visible else slow
    return quick if quick > visible else 0.0, slow if slow > visible else 0.0


@kernel
def shift_evidence(watch: ShiftWatch) -> float:
    """How near the level tests are to an alert, from 0 to 1."""
    if watch.shift.episode.firing:
        return 1.0
    if watch.baseline.steady:
        return min(shifts.wald_evidence(watch.shift), 1.0)
    envelope = watch.baseline.envelope
    nearest = share_of_margin(envelope.readings, watch.sudden.level)
    for place in range(max(envelope.shortest, 1), LEVELS):
        nearest = max(nearest, share_of_margin(envelope.ranges[place], envelope.means[place].value))
    drift = abs(drift_of(envelope)) / envelope.ranges[DRIFT].ceiling if envelope.ranges[DRIFT].ceiling else 0.0
    return min(drift if drift > nearest else nearest, 1.0)
