"""The kinds of noise that may lie on a drift."""

import math
from typing import Annotated

import numpy as np

from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Doubles, Record
from streamd.detect.numerics import TINY, UNIFORM
from streamd.detect.wear.history import MOST_POINTS, History

# Besides white noise: noise that passes, as weather does; wear in uneven steps; and wear whose pace wanders.
PASSING, UNEVEN, WANDERING = range(3)
# Sort; variance against the white noise on a new point (of the last two, what one gap between such points adds);
# memory in such gaps; how many times as noisy the wear has made it all; and chance before any reading is seen.
_KINDS = (
    (PASSING, 0.0, 1.0, 1.0, 0.3),
    *((PASSING, size, memory, 1.0, 0.05) for memory in (1.5, 7.5, 37.5) for size in (1.0, 20.0)),
    *((PASSING, size, 1.5, growth, 0.02) for size, growth in ((0.0, 4.0), (0.0, 20.0), (2.0, 8.0))),
    *((UNEVEN, size, 0.0, 1.0, 0.1) for size in (0.03, 0.5, 20.0)),
    *((WANDERING, size, 0.0, 1.0, 0.02) for size in (0.3, 30.0)),
)
NOISES = len(_KINDS)
_SORTS, _SIZES, _MEMORIES, _GROWTHS, _CHANCES = (np.array(column) for column in zip(*_KINDS, strict=True))
_NEWEST = 16  # points
_FINEST_NOISE = 1e-4  # of the history's range, which is the unit here: no law is more exact than that
_MEMORIES_IN_A_HISTORY = 4  # at least, for the noise to be seen to pass
_NARROWEST = 1e-4  # memories in the width of a point, to keep the formula precise
_FORGOTTEN = 20  # memories, after which no correlation is left
_LEAST_PIVOT = 1e-12  # where rounding leaves none


class Noise(Record):
    """One kind, on one history. Its covariances are in units of a variance that each fit estimates."""

    kind: int
    variance: float  # a guess at that
    rounding: float  # the least squared error that the readings' step leaves
    evidence: float  # the part of its log that the noise alone decides
    matrix: Annotated[
        Doubles, MOST_POINTS, MOST_POINTS
    ]  # the lower half of the covariances, then their Cholesky factor


@kernel
def prepare(noise: Noise, kind: int, history: History, step: float) -> None:
    noise.kind = kind
    _cover(kind, history, noise.matrix)
    noise.variance = _first_guess(history, noise.matrix)
    _factorise(noise.matrix, history.used)
    noise.evidence, noise.rounding = math.log(_CHANCES[kind]), _FINEST_NOISE**2
    for row in range(history.used):
        noise.evidence -= math.log(noise.matrix[row, row])
        noise.rounding += (step / noise.matrix[row, row]) ** 2 / UNIFORM
    noise.variance += noise.rounding / history.used


@kernel
def is_possible(kind: int, history: History) -> bool:
    """Noise that takes most of the history to pass cannot be told from noise that lasts."""
    return bool(_MEMORIES[kind] <= max(history.points[0].age / history.gap / _MEMORIES_IN_A_HISTORY, 2.0))


@kernel
def on_the_level(kind: int, history: History, lead_time: float) -> tuple[float, float, float]:
    """The variance that it puts on a forecast: at any horizon, for each second ahead, and for each second cubed."""
    sort, size = _SORTS[kind], _SIZES[kind]
    slow_noise = _MEMORIES[kind] * history.gap > lead_time / 2  # it passes too slowly to be told from the level
    return size * slow_noise, size * (sort == UNEVEN) / history.gap, size * (sort == WANDERING) / history.gap**3 / 3


@kernel
def _cover(kind: int, history: History, covariances: Doubles) -> None:
    sort, size, memory = _SORTS[kind], _SIZES[kind], _MEMORIES[kind] * history.gap
    usual_count = max(history.points[history.used - 2].count, history.points[history.used - 3].count)
    kept, noise_size = np.zeros(history.used), _noise_size(history, _GROWTHS[kind])
    for row in range(history.used):
        point = history.points[row]
        width, gaps = math.sqrt(UNIFORM) * point.spread, point.age / history.gap
        own = gaps**3 / 3 if sort == WANDERING else max(gaps - width / history.gap / 6, 0.0)
        if sort == PASSING:
            spans = max(width / memory, _NARROWEST)
            kept[row] = -math.expm1(-spans) / spans  # a mean over a stretch smooths the noise away
            own = 2 * (1 - kept[row]) / spans
        for column in range(row):
            older = history.points[column]
            shared = gaps**2 * (older.age / history.gap - gaps / 3) / 2 if sort == WANDERING else gaps
            if sort == PASSING:
                between = max(older.age - point.age - math.sqrt(3) * (older.spread + point.spread), 0.0)
                shared = (
                    kept[row] * kept[column] * math.exp(-between / memory)
                    if size and between < _FORGOTTEN * memory
                    else 0.0
                )
            covariances[row, column] = size * shared * noise_size[row] * noise_size[column]
        covariances[row, row] = (size * own + usual_count / point.count) * noise_size[row] ** 2


@kernel
def _noise_size(history: History, growth: float) -> Doubles:
    """Each point's size of noise against the newest one's, where that rises with the level."""
    levels, lowest, highest = np.empty(history.used), math.inf, -math.inf
    for index in range(history.used):
        first, stop, total = max(index - 2, 0), min(index + 3, history.used), 0.0
        for near in range(first, stop):
            total += history.points[near].value
        levels[index] = total / (stop - first)
        lowest, highest = min(lowest, levels[index]), max(highest, levels[index])
    for index in range(history.used):
        levels[index] = (1 + (growth - 1) * (levels[index] - lowest) / max(highest - lowest, TINY)) / growth
    return levels


@kernel
def _first_guess(history: History, covariances: Doubles) -> float:
    """From the second differences."""
    seen = expected = 0.0
    for newer in range(max(history.used - _NEWEST, 2), history.used):
        middle, older = newer - 1, newer - 2
        seen += (history.points[newer].value - 2 * history.points[middle].value + history.points[older].value) ** 2
        expected += covariances[newer, newer] + 4 * covariances[middle, middle] + covariances[older, older]
        expected += 2 * covariances[newer, older] - 4 * (covariances[newer, middle] + covariances[middle, older])
    return seen / expected


@kernel
def _factorise(covariances: Doubles, size: int) -> None:
    for row in range(size):
        for column in range(row + 1):
            rest = covariances[row, column]
            for earlier in range(column):
                rest -= covariances[row, earlier] * covariances[column, earlier]
            covariances[row, column] = (
                rest / covariances[column, column] if column < row else math.sqrt(max(rest, _LEAST_PIVOT))
            )
