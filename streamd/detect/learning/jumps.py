"""Measures the jumps of a channel's level, wherever it stands and whatever else is going on.

A fade or a burst is large too, but ragged. Only a clean jump, from one level to another, is sudden: the rest is
left to the envelope, which learns it.
"""

from typing import Annotated

from streamd.detect.compiling.compiled import hot_kernel
from streamd.detect.compiling.layout import Cold, Doubles, Record, Single
from streamd.detect.learning.readings import Readings
from streamd.detect.numerics import OUTLIER_CAP

_FOLLOWS_IN, _RECENT_OVER = 6, 32  # samples
_GAP = 5  # intervals
_CALM_PARTS = 16  # of a jump; the moves before it may have been larger than usual by one
CALM_SCATTER = 5  # usual moves, within which the readings after a jump agree
_FLICKER = 1.5  # steps; readings may also differ by the last digit


class Sudden(Record):
    level: float  # follows the readings closely
    origin: float  # the same, before the latest sample
    medians: Annotated[Doubles, 2]  # the two before the latest
    before: float  # the median before those, which a change that began three samples ago has not yet moved
    sharp: bool  # most of the jump came within two samples, and not along a slope
    jump: float  # from there; zero unless it is clean
    recent_move: float  # mean size of the latest jumps, clean or not
    waiting: float  # the last of them, kept out for a sample: a change may take two
    usual: float  # the same over days
    samples: Single
    memory: Single  # of `usual`, in samples
    unusual: float  # sizes of jump, from the envelope
    alarming: float
    rare: float  # no smaller jump leaves the core of the channel's range far behind
    plain: Cold[float]  # a jump of this size is plainly new against the last weeks, if it lands beyond the next two
    floor: Cold[float]
    ceiling: Cold[float]
    began: float  # when the readings started to move
    leap: Cold[float]  # the latest unusual jump
    leapt: Cold[float]  # when it began
    resumed: Cold[float]  # when the samples did, after the latest gap


@hot_kernel
def measure_jump(sudden: Sudden, readings: Readings, level: float, step: float, interval: float) -> None:
    if readings.last_time - readings.second_time > _GAP * interval:
        sudden.resumed = readings.last_time
    if sudden.samples == 0:
        sudden.level, sudden.recent_move, sudden.waiting, sudden.usual = level, 0.0, 0.0, 0.0
        sudden.medians[0] = sudden.medians[1] = level
    sudden.origin, size = sudden.level, abs(level - sudden.level)
    sudden.sharp = abs(level - sudden.medians[1]) > size / 2
    sudden.before, sudden.medians[1], sudden.medians[0] = sudden.medians[1], sudden.medians[0], level
    if size <= sudden.unusual / 2 or not sudden.sharp:
        sudden.began = readings.second_time  # if the next sample moves the median, that one was the first of three
    elif sudden.began == readings.third_time and abs(readings.third - sudden.origin) < size / 2:
        sudden.began = readings.second_time  # noise moved the median early
    scatter = max(readings.last, readings.second, readings.third) - min(readings.last, readings.second, readings.third)
    calm_before = sudden.recent_move <= sudden.usual + max(size / _CALM_PARTS, sudden.usual / 2)
    clean = calm_before & (
        scatter <= max(size / 2, CALM_SCATTER * sudden.usual, _FLICKER * step)
    )  # `and` would be a costly branch
    sudden.jump = level - sudden.origin if clean else 0.0
    if size > sudden.unusual > 0 and clean and sudden.sharp:
        growing = sudden.leapt != sudden.began or size > abs(sudden.leap)
        if growing:
            sudden.leap, sudden.leapt = sudden.jump, sudden.began
        if size > sudden.alarming or not growing:
            sudden.level, sudden.waiting = level, 0.0  # the next change is measured from here
            return
    sudden.samples = min(sudden.samples + 1, max(sudden.memory, _RECENT_OVER))
    sudden.level += (level - sudden.level) / _FOLLOWS_IN
    sudden.recent_move += (sudden.waiting - sudden.recent_move) / _RECENT_OVER
    sudden.waiting = size
    counted = (
        min(size, OUTLIER_CAP * sudden.usual + step) if sudden.samples > _RECENT_OVER and sudden.usual > 0 else size
    )
    sudden.usual += (counted - sudden.usual) / sudden.samples
