"""A subsample of where a channel has been: single readings, spread evenly over its last eight weeks.

A share of the readings is so a share of the time, which a few brief events do not move.
"""

from typing import Annotated

import numpy as np

from streamd.config.durations import DAY
from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Bytes, Cold, Doubles, Floats, Record, Word

POINTS, SPAN = 192, 56 * DAY
_WIDEST_SPACING = SPAN / POINTS
_LEISURELY = 600.0  # seconds between points
_GOLDEN = 0.6180339887  # its multiples never repeat, so the points keep step with no timetable
_LATELY, _FEWEST_LATELY = 14 * DAY, 32  # the second in points
_POINTS_FOR_EACH_LEFT_OUT = 16  # of the core, on either side
_YOUNG_THINNING = 4  # times fewer, while the points come close together
_DROPPED_PARTS = 16  # of a grown subsample; the oldest one is dropped at a time


class Subsample(Record):
    due: float  # when the next point is
    low: Cold[float]  # it has spent nearly all of its last two weeks between these
    high: Cold[float]
    core_low: Cold[float]  # and nine tenths between these
    core_high: Cold[float]
    in_a_transient: bool  # the channel is just now; a point taken then is no part of its range
    spacing: Cold[float]
    taken: Cold[Word]  # points, in all
    used: Cold[Word]
    began: Cold[float]  # the times are relative to this
    values: Cold[Annotated[Doubles, POINTS]]  # oldest first
    times: Cold[Annotated[Floats, POINTS]]
    passing: Cold[Annotated[Bytes, POINTS]]  # it was taken on a transient, or during an alert within a state


@kernel
def add_point(subsample: Subsample, value: float, time: float, interval: float, is_passing: bool) -> None:
    if subsample.used == 0:
        subsample.began = time
    if subsample.used == POINTS:
        _make_room(subsample, interval)
    subsample.values[subsample.used], subsample.times[subsample.used] = value, time - subsample.began
    subsample.passing[subsample.used] = subsample.in_a_transient or is_passing
    subsample.used, subsample.taken = subsample.used + 1, subsample.taken + 1
    if is_due(subsample, 1):
        _measure_range(subsample)
    subsample.due = time + subsample.spacing * (0.5 + subsample.taken * _GOLDEN % 1)


@kernel
def is_due(subsample: Subsample, every: int) -> bool:
    """For work that sorts the points. A young subsample takes many an hour, and would do little else."""
    return (
        subsample.taken
        % (every if subsample.spacing >= _LEISURELY else max(_YOUNG_THINNING * every, _FEWEST_LATELY // 2))
        == 0
    )


@kernel
def _make_room(subsample: Subsample, interval: float) -> None:
    """A young subsample drops every other point, and a grown one its oldest few."""
    grown = max(subsample.spacing, interval) >= _WIDEST_SPACING
    first, stride = (POINTS // _DROPPED_PARTS, 1) if grown else (1, 2)
    subsample.spacing, subsample.used = min(2 * max(subsample.spacing, interval), _WIDEST_SPACING), 0
    for point in range(first, POINTS, stride):
        subsample.values[subsample.used], subsample.times[subsample.used] = (
            subsample.values[point],
            subsample.times[point],
        )
        subsample.passing[subsample.used], subsample.used = subsample.passing[point], subsample.used + 1


@kernel
def _measure_range(subsample: Subsample) -> None:
    """The latest point is left out, as it may be the start of a change that has yet to be judged."""
    first, stop = max(subsample.used - 2, 0), max(subsample.used - 1, 1)
    while first and (stop - first < _FEWEST_LATELY or subsample.times[stop - 1] - subsample.times[first] < _LATELY):
        first -= 1
    count = 0
    for point in range(first, stop):
        count += not subsample.passing[point]
    if count > (stop - first) // 2:
        kept = count // _POINTS_FOR_EACH_LEFT_OUT + 1
        lowest, highest = (
            _lowest(subsample, first, stop, False, kept, 1.0),
            _lowest(subsample, first, stop, False, kept, -1.0),
        )
        subsample.low, subsample.high, subsample.core_low, subsample.core_high = (
            lowest[0],
            -highest[0],
            lowest[-1],
            -highest[-1],
        )


@kernel
def span_of(subsample: Subsample) -> float:
    return float(subsample.times[max(subsample.used - 1, 0)] - subsample.times[0])


@kernel
def has_range(subsample: Subsample, age: float) -> bool:
    """Whether it has enough points to speak for the last weeks of a channel of this age."""
    return subsample.used >= _FEWEST_LATELY and span_of(subsample) >= min(age, _LATELY) / 2


@kernel
def in_order(subsample: Subsample, with_passing: bool) -> Doubles:
    return _lowest(subsample, 0, subsample.used, with_passing, subsample.used, 1.0)


@kernel
def _lowest(subsample: Subsample, first: int, stop: int, with_passing: bool, most: int, sign: float) -> Doubles:
    """The values of some points, times `sign`, lowest first. Keeping only a few of them saves most of the sorting."""
    values, count = np.empty(most), 0
    for point in range(first, stop):  # np.sort would add seconds to the compilation
        value = sign * subsample.values[point]
        if (count < most or value < values[most - 1]) and (with_passing or not subsample.passing[point]):
            count = min(count + 1, most)
            place = count - 1
            while place and values[place - 1] > value:
                values[place], place = values[place - 1], place - 1
            values[place] = value
    return values[:count]


@kernel
def drop_points(subsample: Subsample, since: float) -> None:
    while subsample.used and subsample.began + subsample.times[subsample.used - 1] >= since:
        subsample.used -= 1


def restart_subsample(subsample: Subsample, before: float) -> None:
    """From a time at which the channel took up a new pattern. What it has done since then is usual."""
    subsample.passing[:] = 0
    first = int((subsample.began + subsample.times[: subsample.used] < before).sum())
    for column in (subsample.values, subsample.times):
        column[: subsample.used - first] = column[first : subsample.used].copy()
    subsample.used -= first
