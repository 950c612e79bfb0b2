"""Statistics for a change in a failure rate, at every possible place at once.

Each takes logs as rows: the intervals, and in a last column the time run since the last failure, in
units of the nominal or mean interval. Column k of a result is for a change after k intervals.
A rising hazard counts its time t from the previous failure.
"""

import itertools
from collections.abc import Iterator
from typing import Literal

import numpy as np

from streamd.reliability.samples import Numbers

Model = Literal["step", "linear", "quadratic", "ceiling"]
POWERS = {"linear": 1, "quadratic": 2, "ceiling": 1}
_BASE_RATES = 2.0 ** np.arange(-3, 1.1, 0.5)
_GROWTHS = 3.0 ** np.arange(-2, 8)
_CEILINGS = (3.0, 10.0, 30.0)  # over the base rate


def _from_each(terms: Numbers) -> Numbers:
    """Sums from each column to the end."""
    return np.cumsum(terms[..., ::-1], axis=-1)[..., ::-1]


def _split(logs: Numbers) -> tuple[Numbers, Numbers, Numbers, Numbers]:
    """Failures and time before each place, then failures and time from it on."""
    before = np.arange(logs.shape[-1], dtype=np.float64)
    return before, np.cumsum(logs, axis=-1) - logs, before[::-1], _from_each(logs)


def neyman_pearson(logs: Numbers, ratio: float) -> Numbers:
    """The log-likelihood ratio of a step by a given ratio."""
    _, _, after, time_after = _split(logs)
    return np.asarray(after * np.log(ratio) - (ratio - 1) * time_after)


def step_evidence(logs: Numbers, known_rate: bool) -> Numbers:
    """The same at the best ratio, and at the best base rate unless that is known."""
    before, time_before, after, time_after = _split(logs)
    if known_rate:
        return after * np.log(after / time_after) - after + time_after
    return before * np.log(before / time_before) + after * np.log(after / time_after)


def log_likelihoods(logs: Numbers, rate: float, growth: float, power: int, ceiling: float = np.inf) -> Numbers:
    """Of each interval, under the hazard min(rate + growth · t ** power, ceiling)."""
    rising = np.minimum(logs, ((ceiling - rate) / growth) ** (1 / power)) if growth > 0 else logs
    added = growth * rising**power
    hazards = np.log(rate + added)
    hazards[..., -1] = 0  # the last stretch has not ended in a failure
    return np.asarray(hazards - rate * logs - added * (rising / (power + 1) + logs - rising))


def shapes(model: Model, known_rate: bool) -> Iterator[tuple[float, float, float]]:
    """The rates, growths and ceilings that are tried."""
    ceilings = _CEILINGS if model == "ceiling" else (np.inf,)
    for rate, growth, ceiling in itertools.product([1.0] if known_rate else _BASE_RATES, _GROWTHS, ceilings):
        yield rate, growth * rate ** (POWERS[model] + 1), ceiling * rate


def rising_evidence(logs: Numbers, model: Model, known_rate: bool) -> Numbers:
    """The log-likelihood ratio of a rising hazard, at the best of a grid of shapes."""
    before, time_before, _, _ = _split(logs)
    best = np.full(logs.shape, -np.inf)
    for rate, growth, ceiling in shapes(model, known_rate):
        changed = _from_each(log_likelihoods(logs, rate, growth, POWERS[model], ceiling))
        np.maximum(best, before * np.log(rate) - rate * time_before + changed, out=best)
    return np.asarray(best + logs.sum(axis=-1, keepdims=True))


def largest_estimate(logs: Numbers, model: Model, known_rate: bool) -> Numbers:
    """A quick detector: the estimated ratio, or growth, itself."""
    before, time_before, after, time_after = _split(logs)
    rate = np.ones(1) if known_rate else before / time_before
    if model == "step":
        return after / time_after / rate
    order = POWERS[model] + 1
    return np.asarray((after - rate * time_after) * order / _from_each(logs**order) / rate**order)


def mean_gap(logs: Numbers, known_rate: bool) -> tuple[Numbers, Numbers]:
    """A quick detector: fits the intervals with a level that turns into a line.

    Returns how well each join fits, and how far the line lies below the nominal interval on average.
    """
    count = logs.shape[-1] - 1
    centred = logs - (mean := logs[..., :-1].mean(axis=-1, keepdims=True))
    centred[..., -1] = 0
    after = _split(logs)[2]
    hinge_sum, hinge_squares = after * (after + 1) / 2, after * (after + 1) * (2 * after + 1) / 6
    products = _from_each(_from_each(centred))
    slope = products / (hinge_squares - hinge_sum**2 / count)
    level = mean - slope * hinge_sum / count
    return slope * products, 1 - (level + slope * (after + 1) / 2) / (1.0 if known_rate else level)
