"""A survey of where a channel has been: single readings, spread evenly over its last eight weeks.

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
_DROPPED_PARTS = 16  # of a grown survey; the oldest one is dropped at a time


class Survey(Record):
    due: float  # when the next point is
    low: Cold[float]  # it has spent nearly all of its last two weeks between these
    high: Cold[float]
    core_low: Cold[float]  # and nine tenths between these
    core_high: Cold[float]
    on_a_trip: bool  # the channel is just now; a point taken then is no part of its range
    spacing: Cold[float]
    taken: Cold[Word]  # points, in all
    used: Cold[Word]
    began: Cold[float]  # the times are relative to this
    values: Cold[Annotated[Doubles, POINTS]]  # oldest first
    times: Cold[Annotated[Floats, POINTS]]
    passing: Cold[Annotated[Bytes, POINTS]]  # it was taken on a trip, or during an alert within a state


@kernel
def add_point(survey: Survey, value: float, time: float, interval: float, is_passing: bool) -> None:
    if survey.used == 0:
        survey.began = time
    if survey.used == POINTS:
        _make_room(survey, interval)
    survey.values[survey.used], survey.times[survey.used] = value, time - survey.began
    survey.passing[survey.used] = survey.on_a_trip or is_passing
    survey.used, survey.taken = survey.used + 1, survey.taken + 1
    if is_due(survey, 1):
        _measure_range(survey)
    survey.due = time + survey.spacing * (0.5 + survey.taken * _GOLDEN % 1)


@kernel
def is_due(survey: Survey, every: int) -> bool:
    """For work that sorts the points. A young survey takes many an hour, and would spend most of its time on that."""
    return (
        survey.taken % (every if survey.spacing >= _LEISURELY else max(_YOUNG_THINNING * every, _FEWEST_LATELY // 2))
        == 0
    )


@kernel
def _make_room(survey: Survey, interval: float) -> None:
    """A young survey drops every other point, and a grown one its oldest few."""
    grown = max(survey.spacing, interval) >= _WIDEST_SPACING
    first, stride = (POINTS // _DROPPED_PARTS, 1) if grown else (1, 2)
    survey.spacing, survey.used = min(2 * max(survey.spacing, interval), _WIDEST_SPACING), 0
    for point in range(first, POINTS, stride):
        survey.values[survey.used], survey.times[survey.used] = survey.values[point], survey.times[point]
        survey.passing[survey.used], survey.used = survey.passing[point], survey.used + 1


@kernel
def _measure_range(survey: Survey) -> None:
    """The latest point is left out, as it may be the start of a change that has yet to be judged."""
    first, stop = max(survey.used - 2, 0), max(survey.used - 1, 1)
    while first and (stop - first < _FEWEST_LATELY or survey.times[stop - 1] - survey.times[first] < _LATELY):
        first -= 1
    count = 0
    for point in range(first, stop):
        count += not survey.passing[point]
    if count > (stop - first) // 2:
        kept = count // _POINTS_FOR_EACH_LEFT_OUT + 1
        lowest, highest = (
            _lowest(survey, first, stop, False, kept, 1.0),
            _lowest(survey, first, stop, False, kept, -1.0),
        )
        survey.low, survey.high, survey.core_low, survey.core_high = lowest[0], -highest[0], lowest[-1], -highest[-1]


@kernel
def span_of(survey: Survey) -> float:
    return float(survey.times[max(survey.used - 1, 0)] - survey.times[0])


@kernel
def has_range(survey: Survey, age: float) -> bool:
    """Whether it has enough points to speak for the last weeks of a channel of this age."""
    return survey.used >= _FEWEST_LATELY and span_of(survey) >= min(age, _LATELY) / 2


@kernel
def in_order(survey: Survey, with_passing: bool) -> Doubles:
    return _lowest(survey, 0, survey.used, with_passing, survey.used, 1.0)


@kernel
def _lowest(survey: Survey, first: int, stop: int, with_passing: bool, most: int, sign: float) -> Doubles:
    """The values of some points, times `sign`, lowest first. Keeping only a few of them saves most of the sorting."""
    values, count = np.empty(most), 0
    for point in range(first, stop):  # np.sort would add seconds to the compilation
        value = sign * survey.values[point]
        if (count < most or value < values[most - 1]) and (with_passing or not survey.passing[point]):
            count = min(count + 1, most)
            place = count - 1
            while place and values[place - 1] > value:
                values[place], place = values[place - 1], place - 1
            values[place] = value
    return values[:count]


@kernel
def drop_points(survey: Survey, since: float) -> None:
    while survey.used and survey.began + survey.times[survey.used - 1] >= since:
        survey.used -= 1


def restart_survey(survey: Survey, before: float) -> None:
    """From a time at which the channel took up new ways. What it has done since then is usual."""
    survey.passing[:] = 0
    first = int((survey.began + survey.times[: survey.used] < before).sum())
    for column in (survey.values, survey.times):
        column[: survey.used - first] = column[first : survey.used].copy()
    survey.used -= first
