"""Checks what callers pass in, and turns simulations into p-values."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamd.config.errors import UserError

Numbers = NDArray[np.float64]
MOST_VALUES = 20_000
_FEWEST_SIMULATIONS, _MOST_SIMULATIONS = 199, 49_999
_CELLS_AT_ONCE, _MOST_WORK = 50_000, 5_000_000


def finite(values: ArrayLike, noun: str, fewest: int = 0) -> Numbers:
    numbers = np.asarray(values, np.float64).ravel()
    if len(numbers) < fewest:
        raise UserError(f"too few {noun}s: at least {fewest} are needed, and there are {len(numbers)}")
    if len(numbers) > MOST_VALUES:
        raise UserError(f"too many {noun}s: at most {MOST_VALUES:,} can be analysed, and there are {len(numbers):,}")
    if len(wild := np.flatnonzero(~(np.abs(numbers) < 1e30))):
        raise UserError(f"{noun} {wild[0] + 1} is {numbers[wild[0]]:g}, which is not a usable number")
    return numbers


def durations(values: ArrayLike, noun: str, fewest: int = 0) -> Numbers:
    """A zero is a time too short for the log to show, so it becomes half the shortest that it does show."""
    numbers = finite(values, noun, fewest)
    if len(negative := np.flatnonzero(numbers < 0)):
        raise UserError(f"the time of {noun} {negative[0] + 1} is negative ({numbers[negative[0]]:g})")
    if fewest and not numbers.any():
        raise UserError(f"the time of every {noun} is zero")
    return np.where(numbers > 0, numbers, numbers[numbers > 0].min() / 2) if numbers.any() else numbers


def between(value: float, name: str, low: float = 0.0, high: float = math.inf) -> None:
    if not low < value < high:
        raise UserError(f"{name} must be above {low:g}{f' and below {high:g}' * math.isfinite(high)}, not {value:g}")


def simulated(
    statistic: Callable[[np.random.Generator, tuple[int, int]], Numbers], length: int, cost: int = 1
) -> Numbers:
    """A statistic on many healthy series, one a row. Seeded, so the same data always gets the same p-value.

    A statistic of a higher `cost` gets fewer series, to keep the wait to seconds.
    """
    random, rows = np.random.default_rng(length), max(_CELLS_AT_ONCE // length, 1)
    total = min(max(_MOST_WORK // (length * cost), _FEWEST_SIMULATIONS), _MOST_SIMULATIONS)
    return np.concatenate([statistic(random, (min(rows, total - done), length)) for done in range(0, total, rows)])


def p_value(observed: float, healthy: Numbers) -> float:
    return float((1 + np.sum(healthy >= observed)) / (1 + len(healthy)))
