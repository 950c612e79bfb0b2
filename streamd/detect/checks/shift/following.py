"""Follows an open `shift` until the level returns or has held long enough to be adopted."""

import math

from streamd.detect.checks.shift.state import (
    Shift,
    ShiftWatch,
    recent_residual,
    restart_shift,
    samples_to_clear,
    zone_toward,
)
from streamd.detect.checks.wald import add, has_returned
from streamd.detect.compiling.compiled import kernel
from streamd.detect.episode import RETURNED, resolve
from streamd.detect.learning.envelope import Envelope
from streamd.detect.learning.jumps import Sudden
from streamd.detect.learning.readings import JUMP_SAMPLES
from streamd.detect.learning.series_stats import CLIP, clip
from streamd.detect.numerics import SHORTEST_INTERVAL, TINY
from streamd.detect.tuning import Tuning

_MOVED_AGAIN = 5  # samples in a row far from the held level
_BACK_FOR, _SMOOTHED_OVER = 12, 16  # samples
_LULL, _LULL_SECONDS = 200, 6 * 3600.0
_FAR_LARGER = 3.0
_SAME_FAULT = 6 * 3600.0
_YOUNG = 32  # samples
_BACK_ALLOWANCES = 0.6  # of the smallest allowance; a narrower bound for "back" would take too long to be sure of
_BACK_ZONES = 0.8  # of the ignored change; a level within that is back
JUMP_BACK_WITHIN = 3  # parts of a jump; within one of its start, the level is back
_UNDONE = 0.15  # the share by which the jump back may differ from the first, as the level wanders meanwhile
_STILL_FOR = 4  # parts of `adopt_after`; a level is adopted only after one with no trend
_LARGER_BY = 8  # parts of the open fault; a new alert needs one more


@kernel
def is_burst(shift: Shift, envelope: Envelope) -> bool:
    """Whether the episode is large but came raggedly, as a fade does. Such things come in waves."""
    excursion = shift.excursion
    return not excursion.abrupt and excursion.peak > 2 * (envelope.readings.high - envelope.readings.low)


@kernel
def _quiet_needed(shift: Shift, envelope: Envelope, interval: float) -> int:
    """The samples for which the level must stay back."""
    lull = int(min(_LULL, _LULL_SECONDS / max(interval, SHORTEST_INTERVAL))) if is_burst(shift, envelope) else 0
    return max(samples_to_clear(shift), lull)


@kernel
def follow_steady(
    shift: Shift, envelope: Envelope, tuning: Tuning, time: float, interval: float, expected: float, scale: float
) -> bool:
    """Wald's test in the other direction. True if the episode ended."""
    excursion = shift.excursion
    direction, zone = excursion.direction, zone_toward(shift, excursion.direction)
    size, held = direction * shift.last / scale, direction * excursion.held / scale
    outward, inward = (shift.up, shift.down) if direction > 0 else (shift.down, shift.up)
    excursion.repeated = excursion.repeated or add(outward, clip(size - zone / scale), time)
    boundary = max(min(max(held / 2, _BACK_ALLOWANCES * outward.allowances[0]), 1.0), _BACK_ZONES * zone / scale)
    if has_returned(excursion.back, inward, size, boundary, held, _quiet_needed(shift, envelope, interval)):
        overshoot = -direction * recent_residual(shift) - zone_toward(shift, -direction)
        if overshoot < CLIP * scale or not (tuning.watch_up and tuning.watch_down):
            near = abs(excursion.back.mean) < CLIP
            residual = direction * excursion.back.mean * scale if near else recent_residual(shift)
            resolve(shift.episode, RETURNED, expected + residual)
            return True
        # It has swung to the other side: still the same fault.
        excursion.direction, excursion.back.total = -direction, 0.0
        excursion.held, excursion.held_count = recent_residual(shift), JUMP_SAMPLES
        restart_shift(shift)
    _hold(shift, scale)
    return False


@kernel
def _hold(shift: Shift, scale: float) -> None:
    excursion = shift.excursion
    z = (shift.last - excursion.held) / scale
    excursion.astray = excursion.astray + 1 if abs(z) > CLIP else 0
    if excursion.astray >= _MOVED_AGAIN and excursion.back.total == 0:
        excursion.held, excursion.held_count, excursion.astray = recent_residual(shift), JUMP_SAMPLES, 0
    elif excursion.astray < _MOVED_AGAIN:
        excursion.held_count += 1
        excursion.held += clip(z) * scale / excursion.held_count
    excursion.smooth += (recent_residual(shift) - excursion.smooth) / _SMOOTHED_OVER
    excursion.peak = max(excursion.peak, abs(excursion.smooth))


@kernel
def follow_wandering(
    shift: Shift, sudden: Sudden, envelope: Envelope, tuning: Tuning, level: float, interval: float
) -> bool:
    """For a level with no fixed mean: it is back once it stays near to where it left. True if that is so."""
    excursion, episode = shift.excursion, shift.episode
    if abs(sudden.jump) > sudden.unusual:
        excursion.held_count = 0
        if excursion.abrupt:
            _account_for_jump(shift, sudden, level)
    distance = level - excursion.start_level
    excursion.held_count += 1
    excursion.held += (distance - excursion.held) * max(1 / excursion.held_count, min(interval / envelope.day, 1.0))
    excursion.smooth += (distance - excursion.smooth) * interval / max(excursion.smoothing, interval, TINY)
    excursion.peak = max(excursion.peak, abs(excursion.smooth))
    side = excursion.smooth * excursion.direction
    usual = envelope.recent.low <= level <= envelope.recent.high
    back = side < excursion.boundary and (side > -excursion.boundary or usual or _may_overshoot(shift, tuning))
    excursion.back.length = excursion.back.length + 1 if back else 0
    if excursion.back.length < max(_BACK_FOR << 2 * min(shift.relapses, 2), _quiet_needed(shift, envelope, interval)):
        return False
    resolve(episode, RETURNED, level)
    return True


@kernel
def _account_for_jump(shift: Shift, sudden: Sudden, level: float) -> None:
    """Jumps tell how much of an abrupt fault is left, however the level has wandered beneath it."""
    excursion = shift.excursion
    if undoes(shift, sudden.jump):
        excursion.start_level, excursion.first, excursion.beneath = level - excursion.beneath, excursion.beneath, 0.0
        excursion.direction = math.copysign(1.0, excursion.first) if excursion.first else excursion.direction
    if excursion.first:
        excursion.boundary = min(
            excursion.boundary, max(abs(excursion.first + excursion.beneath) / JUMP_BACK_WITHIN, sudden.unusual)
        )


@kernel
def note_new_level(shift: Shift, sudden: Sudden, level: float) -> None:
    """Sets aside how the channel behaves at its new level, in case that is adopted."""
    excursion = shift.excursion
    if excursion.lowest > excursion.highest or abs(sudden.jump) > max(sudden.alarming, excursion.peak / 2):
        excursion.lowest, excursion.highest, excursion.jump = level, level, 0.0
    else:
        excursion.lowest, excursion.highest = min(excursion.lowest, level), max(excursion.highest, level)
        excursion.jump = max(excursion.jump, abs(sudden.jump))


@kernel
def _may_overshoot(shift: Shift, tuning: Tuning) -> bool:
    return not (shift.excursion.abrupt and tuning.watch_up and tuning.watch_down)


@kernel
def undoes(shift: Shift, jump: float) -> bool:
    """Whether the latest jump takes back the one that began the episode."""
    first = shift.excursion.first
    return shift.excursion.abrupt and abs(jump + first) <= _UNDONE * abs(first)


@kernel
def has_held(watch: ShiftWatch, time: float) -> bool:
    excursion, needed = watch.shift.excursion, watch.tuning.adopt_after
    if excursion.steady and not excursion.abrupt and time - watch.trending < needed / _STILL_FOR:
        return False  # it is still moving
    return time - max(watch.shift.episode.fired + excursion.unseen, watch.incident.outside) >= needed


@kernel
def is_larger_fault(shift: Shift, jump: float, began: float, distance: float, least: float, interval: float) -> bool:
    """Whether a jump that leaves the level `distance` from its start is a new fault, larger than the open one.

    `least` is the size of the smallest jump that is news.
    """
    excursion = shift.excursion
    if began <= shift.episode.fired:
        return False  # the open episode is this very change, which another test saw first
    if began - shift.episode.fired < _YOUNG * interval and abs(distance) < _FAR_LARGER * excursion.peak:
        return False  # it is still unfolding
    if undoes(shift, jump) or distance * jump <= 0:
        return False
    if abs(distance) > excursion.peak + max(least / 2, excursion.peak / _LARGER_BY):
        return True
    if not excursion.abrupt:
        return abs(jump) > 2 * excursion.peak
    # A swing to the other side is the same fault, unless it comes much later.
    return distance * excursion.direction < -least and began - shift.episode.fired > _SAME_FAULT
