"""The course that a channel has taken: a few dozen means, which are the wider the older they are."""

import math
from typing import Annotated

import numpy as np

from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Doubles, Record
from streamd.detect.learning.reference import ranked
from streamd.detect.numerics import SHORTEST_INTERVAL, TINY
from streamd.detect.trend.trend import Trend
from streamd.detect.trend.window import PAST, WINDOW, Bucket, bucket_at, length

MOST_POINTS = 40
_FINEST = 1 / 7  # of its age, the width of a point
_CLEAR = 6.0  # standard errors
_NEARBY = 4  # points on either side
_TOO_FEW = 3  # points to tell noise from a step
_MERGED_WITHIN = 0.75  # of a point's width, since its neighbour's middle lies further off than its own edge
_WIDENING = 1.25  # of the points, each time that too many are left
_NEWEST = 16  # points, from which the noise is measured
_ERROR = 1.2  # standard errors in the median distance of a point from the line between its neighbours
_STEP_PARTS = 10  # of the course's range; a smaller step is left to the noise


class Mark(Record):
    age: float
    value: float  # signed so that the limit lies above it
    count: float
    spread: float  # standard deviation of its samples' times


class Course(Record):
    used: int
    gap: float  # between the newest points
    marks: Annotated[list[Mark], PAST + 2 * WINDOW]  # oldest first


@kernel
def trace_course(course: Course, trend: Trend, now: float, since: float, direction: float) -> None:
    """Takes each stretch of time after `since` from the finest of the trend's windows that holds it."""
    course.used = 0
    fine, coarse, in_fine, shared = length(trend.fine), length(trend.coarse), 0.0, 0.0
    for index in range(fine):
        in_fine += bucket_at(trend.fine, index).count
    while coarse > 0 and (shared == 0 or shared + bucket_at(trend.coarse, coarse - 1).count <= in_fine):
        coarse -= 1
        shared += bucket_at(trend.coarse, coarse).count
    for index in range(trend.past.used):
        _add(course, trend.past.buckets[index], now, since, direction)
    for index in range(coarse):
        _add(course, bucket_at(trend.coarse, index), now, since, direction)
    for index in range(fine):
        if in_fine <= shared:
            _add(course, bucket_at(trend.fine, index), now, since, direction)
        in_fine -= bucket_at(trend.fine, index).count
    if course.used > _TOO_FEW:
        _thin(course)
        _close_steps(course, _error(course))
        recent = min(course.used - 1, 2 * _NEARBY - 1)
        gaps = np.empty(recent)
        for index in range(recent):
            gaps[index] = course.marks[course.used - 2 - index].age - course.marks[course.used - 1 - index].age
        course.gap = max(ranked(gaps, recent // 2), SHORTEST_INTERVAL)


@kernel
def _add(course: Course, bucket: Bucket, now: float, since: float, direction: float) -> None:
    spread = math.sqrt(max(float(bucket.time_squares), 0.0) / bucket.count)
    if since == 0 or bucket.time - math.sqrt(3) * spread >= since:
        mark = course.marks[course.used]
        mark.age, mark.value, mark.count, mark.spread = (
            now - bucket.time,
            direction * bucket.value,
            bucket.count,
            spread,
        )
        course.used += 1


@kernel
def _remove(course: Course, place: int) -> None:
    for index in range(place + 1, course.used):
        course.marks[index - 1] = course.marks[index]
    course.used -= 1


@kernel
def _thin(course: Course) -> None:
    """Merges neighbours that are old enough for it."""
    share, newest = _FINEST, course.marks[course.used - 1].age
    while share == _FINEST or course.used > MOST_POINTS:
        begins = 0.0
        for index in range(course.used - 1, 0, -1):
            older, newer = course.marks[index - 1], course.marks[index]
            if older.age - newest > begins * (1 + share * _MERGED_WITHIN):
                begins = older.age - newest
                continue
            part, apart = newer.count / (older.count + newer.count), older.age - newer.age
            older.spread = math.sqrt((1 - part) * (older.spread**2 + part * apart**2) + part * newer.spread**2)
            older.age, older.value = older.age - part * apart, older.value + part * (newer.value - older.value)
            older.count += newer.count
            _remove(course, index)
        share *= _WIDENING


@kernel
def _error(course: Course) -> float:
    """A rough standard error of the newer points, from how far each lies off the line between its neighbours."""
    count = min(course.used - 2, _NEWEST)
    offs = np.zeros(max(count, 1))
    for index in range(count):
        place = course.used - 2 - index
        older, mark, newer = course.marks[place - 1], course.marks[place], course.marks[place + 1]
        share = (older.age - mark.age) / max(older.age - newer.age, TINY)
        offs[index] = abs(mark.value - older.value - share * (newer.value - older.value))
    return _ERROR * ranked(offs, len(offs) // 2)


@kernel
def _usual_move(course: Course, index: int, moves: Doubles, sizes: Doubles) -> float:
    """The middle size of the moves around the one from this point, with which it fills the arrays."""
    for offset in range(len(moves)):
        place = min(abs(index + offset - _NEARBY), course.used - 2)
        moves[offset] = course.marks[place + 1].value - course.marks[place].value
        sizes[offset] = abs(moves[offset])
    return ranked(sizes, _NEARBY)


@kernel
def range_of(course: Course) -> float:
    lowest, highest = math.inf, -math.inf
    for index in range(course.used):
        lowest, highest = min(lowest, course.marks[index].value), max(highest, course.marks[index].value)
    return highest - lowest


@kernel
def _close_steps(course: Course, error: float) -> None:
    """Moves what came before a large step up to it. No law of wear has one, but the wear goes on across it."""
    moves, sizes = np.empty(2 * _NEARBY + 1), np.empty(2 * _NEARBY + 1)
    large = max(range_of(course) / _STEP_PARTS, _CLEAR * error)
    for index in range(course.used - 2 - _NEARBY, -1, -1):
        usual = _usual_move(course, index, moves, sizes)
        if sizes[_NEARBY] > max(large, _CLEAR * usual):
            step = moves[_NEARBY] - ranked(moves, _NEARBY)
            for earlier in range(index + 1):
                course.marks[earlier].value += step
