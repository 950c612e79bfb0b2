"""The history that a channel has taken: a few dozen means, which are the wider the older they are."""

import math
from typing import Annotated

import numpy as np

from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Doubles, Record
from streamd.detect.learning.series_stats import ranked
from streamd.detect.numerics import SHORTEST_INTERVAL, TINY
from streamd.detect.trend.trend import Trend
from streamd.detect.trend.window import PAST, WINDOW, Bucket, bucket_at, length

MOST_POINTS = 40
_FINEST = 1 / 7  # of its age, the width of a point
_CLEAR = 6.0  # standard errors
_POINTS_A_REST = 4  # at least; with more rests they are its noise
_NEARBY = 4  # points on either side
_TOO_FEW = 3  # points to tell noise from a step
_MERGED_WITHIN = 0.75  # of a point's width, since its neighbour's middle lies further off than its own edge
_WIDENING = 1.25  # of the points, each time that too many are left
_NEWEST = 16  # points, from which the noise is measured
_ERROR = 1.2  # standard errors in the median distance of a point from the line between its neighbours
_STEP_PARTS = 10  # of the history's range; a smaller step is left to the noise


class Point(Record):
    age: float
    value: float  # signed so that the limit lies above it
    count: float
    spread: float  # standard deviation of its samples' times


class History(Record):
    used: int
    gap: float  # between the newest points
    points: Annotated[list[Point], PAST + 2 * WINDOW]  # oldest first


@kernel
def trace_history(history: History, trend: Trend, now: float, since: float, direction: float) -> None:
    """Takes each stretch of time after `since` from the finest of the trend's windows that holds it."""
    history.used = 0
    fine, coarse, in_fine, shared = length(trend.fine), length(trend.coarse), 0.0, 0.0
    for index in range(fine):
        in_fine += bucket_at(trend.fine, index).count
    while coarse > 0 and (shared == 0 or shared + bucket_at(trend.coarse, coarse - 1).count <= in_fine):
        coarse -= 1
        shared += bucket_at(trend.coarse, coarse).count
    for index in range(trend.past.used):
        _add(history, trend.past.buckets[index], now, since, direction)
    for index in range(coarse):
        _add(history, bucket_at(trend.coarse, index), now, since, direction)
    for index in range(fine):
        if in_fine <= shared:
            _add(history, bucket_at(trend.fine, index), now, since, direction)
        in_fine -= bucket_at(trend.fine, index).count
    if history.used > _TOO_FEW:
        _thin(history)
        error = _error(history)
        _drop_rests(history, error)
        _close_steps(history, error)
        recent = min(history.used - 1, 2 * _NEARBY - 1)
        gaps = np.empty(recent)
        for index in range(recent):
            gaps[index] = history.points[history.used - 2 - index].age - history.points[history.used - 1 - index].age
        history.gap = max(ranked(gaps, recent // 2), SHORTEST_INTERVAL)


@kernel
def _add(history: History, bucket: Bucket, now: float, since: float, direction: float) -> None:
    spread = math.sqrt(max(float(bucket.time_squares), 0.0) / bucket.count)
    if since == 0 or bucket.time - math.sqrt(3) * spread >= since:
        point = history.points[history.used]
        point.age, point.value, point.count, point.spread = (
            now - bucket.time,
            direction * bucket.value,
            bucket.count,
            spread,
        )
        history.used += 1


@kernel
def _remove(history: History, place: int) -> None:
    for index in range(place + 1, history.used):
        history.points[index - 1] = history.points[index]
    history.used -= 1


@kernel
def _thin(history: History) -> None:
    """Merges neighbours that are old enough for it."""
    share, newest = _FINEST, history.points[history.used - 1].age
    while share == _FINEST or history.used > MOST_POINTS:
        begins = 0.0
        for index in range(history.used - 1, 0, -1):
            older, newer = history.points[index - 1], history.points[index]
            if older.age - newest > begins * (1 + share * _MERGED_WITHIN):
                begins = older.age - newest
                continue
            part, apart = newer.count / (older.count + newer.count), older.age - newer.age
            older.spread = math.sqrt((1 - part) * (older.spread**2 + part * apart**2) + part * newer.spread**2)
            older.age, older.value = older.age - part * apart, older.value + part * (newer.value - older.value)
            older.count += newer.count
            _remove(history, index)
        share *= _WIDENING


@kernel
def _error(history: History) -> float:
    """A rough standard error of the newer points, from how far each lies off the line between its neighbours."""
    count = min(history.used - 2, _NEWEST)
    offs = np.zeros(max(count, 1))
    for index in range(count):
        place = history.used - 2 - index
        older, point, newer = history.points[place - 1], history.points[place], history.points[place + 1]
        share = (older.age - point.age) / max(older.age - newer.age, TINY)
        offs[index] = abs(point.value - older.value - share * (newer.value - older.value))
    return _ERROR * ranked(offs, len(offs) // 2)


@kernel
def _usual_move(history: History, index: int, moves: Doubles, sizes: Doubles) -> float:
    """The middle size of the moves around the one from this point, with which it fills the arrays."""
    for offset in range(len(moves)):
        place = min(abs(index + offset - _NEARBY), history.used - 2)
        moves[offset] = history.points[place + 1].value - history.points[place].value
        sizes[offset] = abs(moves[offset])
    return ranked(sizes, _NEARBY)


@kernel
def _drop_rests(history: History, error: float) -> None:
    """A rest is a short recovery: points far behind both an earlier and a later one, though not back at the start."""
    before, resting = np.empty(history.used), np.zeros(history.used)
    rests, furthest, start = 0, -math.inf, history.points[0].value
    for index in range(history.used):
        before[index] = furthest = max(furthest, history.points[index].value)
    furthest = -math.inf
    for index in range(history.used - 1, -1, -1):
        value = history.points[index].value
        furthest = max(furthest, value)
        if min(before[index], furthest) - value > _CLEAR * error and value > start:
            resting[index], rests = 1.0, rests + 1
    for index in range(history.used - 1 if rests <= history.used // _POINTS_A_REST else 0, 0, -1):
        if resting[index]:
            _remove(history, index)


@kernel
def range_of(history: History) -> float:
    lowest, highest = math.inf, -math.inf
    for index in range(history.used):
        lowest, highest = min(lowest, history.points[index].value), max(highest, history.points[index].value)
    return highest - lowest


@kernel
def _close_steps(history: History, error: float) -> None:
    """Moves what came before a large step up to it. No law of wear has one, but the wear goes on across it."""
    moves, sizes = np.empty(2 * _NEARBY + 1), np.empty(2 * _NEARBY + 1)
    large = max(range_of(history) / _STEP_PARTS, _CLEAR * error)
    for index in range(history.used - 2 - _NEARBY, -1, -1):
        usual = _usual_move(history, index, moves, sizes)
        if sizes[_NEARBY] > max(large, _CLEAR * usual):
            step = moves[_NEARBY] - ranked(moves, _NEARBY)
            for earlier in range(index + 1):
                history.points[earlier].value += step
