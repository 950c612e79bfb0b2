"""The kinds of noise that may lie on a drift: white, passing (as weather is), and lasting (as uneven wear is)."""

import math

import numpy as np

from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Doubles
from streamd.detect.wear.course import Course

# For each: its variance against the white noise on a new point, and its memory in gaps between such points.
# Lasting noise never forgets, and its variance is what one gap adds. A third of the chance goes to each sort.
_KINDS = (
    (0.0, 0.0, 1 / 3),
    *((size, memory, 1 / 18) for memory in (1.5, 7.5, 37.5) for size in (1.0, 20.0)),
    *((size, math.inf, 1 / 9) for size in (0.03, 0.5, 20.0)),
)
NOISES = len(_KINDS)
_SIZES, _MEMORIES, _CHANCES = (np.array(column) for column in zip(*_KINDS, strict=True))
_NEWEST = 16  # points


@kernel
def is_possible(noise: int, course: Course) -> bool:
    """Noise that takes most of the course to pass cannot be told from noise that lasts."""
    return not max(course.marks[0].age / course.gap / 4, 2.0) < _MEMORIES[noise] < math.inf


@kernel
def on_the_level(noise: int, course: Course, lead_time: float) -> tuple[float, float]:
    """The variance that passes too slowly to be told from the level, and that which each second adds to it."""
    if math.isinf(_MEMORIES[noise]):
        return 0.0, _SIZES[noise] / course.gap
    return _SIZES[noise] if _MEMORIES[noise] * course.gap > lead_time / 2 else 0.0, 0.0


@kernel
def cover(noise: int, course: Course, covariances: Doubles) -> None:
    """Fills in the lower half of the points' covariances, in units of a variance that the fit estimates."""
    size, memory, kept = _SIZES[noise], _MEMORIES[noise] * course.gap, np.zeros(course.used)
    usual_count = max(course.marks[course.used - 2].count, course.marks[course.used - 3].count)
    for row in range(course.used):
        mark, width = course.marks[row], math.sqrt(12) * course.marks[row].spread
        own = (mark.age - min(width / 6, mark.age)) / course.gap
        if 0 < memory < math.inf:
            spans = max(width / memory, 1e-4)
            kept[row] = -math.expm1(-spans) / spans  # a mean over a stretch smooths the noise away
            own = 2 * (1 - kept[row]) / spans
        for column in range(row):
            older, shared = course.marks[column], mark.age / course.gap
            if 0 < memory < math.inf:
                between = max(older.age - mark.age - math.sqrt(3) * (older.spread + mark.spread), 0.0)
                shared = kept[row] * kept[column] * math.exp(-between / memory) if between < 20 * memory else 0.0
            covariances[row, column] = size * shared
        covariances[row, row] = size * own + usual_count / mark.count


@kernel
def first_guess(course: Course, covariances: Doubles) -> float:
    """Of that variance, from the second differences."""
    seen = expected = 0.0
    for newer in range(max(course.used - _NEWEST, 2), course.used):
        middle, older = newer - 1, newer - 2
        seen += (course.marks[newer].value - 2 * course.marks[middle].value + course.marks[older].value) ** 2
        expected += covariances[newer, newer] + 4 * covariances[middle, middle] + covariances[older, older]
        expected += 2 * covariances[newer, older] - 4 * (covariances[newer, middle] + covariances[middle, older])
    return seen / expected


@kernel
def factorise(noise: int, covariances: Doubles) -> float:
    """Turns them into their Cholesky factor. Returns the part of the log evidence that the noise alone decides."""
    evidence = math.log(_CHANCES[noise])
    for row in range(len(covariances)):
        for column in range(row + 1):
            rest = covariances[row, column]
            for earlier in range(column):
                rest -= covariances[row, earlier] * covariances[column, earlier]
            covariances[row, column] = (
                rest / covariances[column, column] if column < row else math.sqrt(max(rest, 1e-12))
            )
        evidence -= math.log(covariances[row, row])
    return evidence
