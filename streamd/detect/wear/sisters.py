"""Forecasts from the lives of sister units. Each is stretched in time to fit, and counts as well as it fits."""

import math
from collections.abc import Sequence
from typing import Annotated

from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Doubles, Record
from streamd.detect.numerics import NEXT_TO_NOTHING, TINY
from streamd.detect.wear.model_average import ModelAverage

POINTS = 32
_STRETCHES, _PLACES = 21, 7  # that are tried: of its time, and of where the unit stands within its noise
_WIDEST_STRETCH, _USUAL_STRETCH, _ALIKE_STRETCH = 1.25, 0.5, 0.7  # logarithms
_STRETCH_KEPT = 0.8  # a unit that has been slower so far stays so, but by less
_FREE_POINTS = 6.0  # neighbouring points err together, so a history counts for no more than these
_EXACT, _ALIKE = 0.02, 0.08  # misfits, as shares of the way that the unit has gone
_HALF_TRUSTED = 0.5  # sisters that are alike
_LEAST_SPREAD, _SPREAD_OF_FEW = 0.1, 0.25
_PLACE_ERRORS = 3  # standard deviations, within which the unit's true level is looked for
_WIDEST_PLACE = 0.3  # and at most this share of the way that it has gone


class Life(Record):
    """How far from its limit a unit was, at times before it got there. Both rise from zero."""

    direction: float
    times: Annotated[Doubles, POINTS]
    distances: Annotated[Doubles, POINTS]


class FleetForecast(Record):
    """What the sisters say together. Times are logarithms."""

    trust: float  # from 0 to 1
    middle: float
    spread: float


@kernel
def _between(xs: Doubles, ys: Doubles, x: float) -> float:
    """Interpolates, and stays level beyond the end."""
    low, high = 0, POINTS - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if xs[middle] <= x else (low, middle)
    return float(ys[low] + (ys[high] - ys[low]) * min((x - xs[low]) / max(xs[high] - xs[low], NEXT_TO_NOTHING), 1.0))


@kernel
def _misfit(average: ModelAverage, to_limit: float, life: Life, left: float, stretch: float) -> float:
    """The mean square, in units of the history's range, if the sister has `left` to go where this unit is now."""
    history, squares = average.history, 0.0
    for index in range(history.used):
        point = history.points[index]
        by_sisters = _between(life.times, life.distances, left + point.age / stretch) / average.unit
        squares += (to_limit - point.value - by_sisters) ** 2
    return squares / history.used


@kernel
def consult_sisters(
    fleet: FleetForecast, average: ModelAverage, limit: float, lives: Sequence[Life], direction: float
) -> None:
    """The history has been weighed, and `limit` is signed like it."""
    to_limit, noise = (limit - average.origin) / average.unit, _noise(average)
    sharpness, around = (
        min(average.history.used - 2.0, _FREE_POINTS),
        min(_PLACE_ERRORS * math.sqrt(noise), _WIDEST_PLACE),
    )
    total = sums = squares = alike = 0.0
    for number in range(len(lives)):
        life, likeness = lives[number], 0.0
        for trial in range(_STRETCHES * _PLACES if life.direction == direction else 0):
            stretch = _WIDEST_STRETCH * (2 * (trial // _PLACES) / (_STRETCHES - 1) - 1)
            distance = to_limit + around * (2 * (trial % _PLACES) / (_PLACES - 1) - 1)
            left = _between(life.distances, life.times, max(distance, 0.0) * average.unit)
            if left > 0:
                misfit = _misfit(average, to_limit, life, left, math.exp(stretch))
                weight = (misfit + _EXACT**2) ** (-sharpness / 2) * math.exp(-((stretch / _USUAL_STRETCH) ** 2) / 2)
                time = math.log(left) + _STRETCH_KEPT * stretch
                unlike = max(misfit - noise, 0.0) / (_ALIKE**2 + noise) + (stretch / _ALIKE_STRETCH) ** 4
                likeness = max(likeness, math.exp(-unlike))
                total, sums, squares = total + weight, sums + weight * time, squares + weight * time**2
        alike += likeness
    if total > 0:
        fleet.trust, fleet.middle = alike / (alike + _HALF_TRUSTED), sums / total
        among_them = max(squares / total - fleet.middle**2, 0.0)
        fleet.spread = math.sqrt(among_them + _LEAST_SPREAD**2 + _SPREAD_OF_FEW**2 / (1 + alike))


@kernel
def _noise(average: ModelAverage) -> float:
    """The variance of a point, from how far each lies off the line between its neighbours."""
    history, squares = average.history, 0.0
    for index in range(1, history.used - 1):
        older, point, newer = history.points[index - 1], history.points[index], history.points[index + 1]
        share = (older.age - point.age) / max(older.age - newer.age, TINY)
        squares += (point.value - older.value - share * (newer.value - older.value)) ** 2 / 1.5
    return squares / (history.used - 2)
