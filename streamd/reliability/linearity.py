"""The linearity test: a line's residuals, cumulated, stray far if the true curve bends."""

import math
from dataclasses import dataclass

import numpy as np

from streamd.reliability.samples import Numbers, p_value, simulated


@dataclass(frozen=True)
class Linearity:
    statistic: float  # the range of the cumulated residuals, over their standard deviation
    p_value: float
    critical_value: float  # at 95%, simulated for these very x
    published_critical_value: float


def published_critical_value(count: int, probability: float) -> float:
    """For comparison only: it is too strict on short series and too lax on long ones."""
    x, y = math.log(count), -math.log(1 - probability)
    return math.exp(0.554146 + 0.45063 * x - 0.224423 * y + 0.06405 * y**2 - 0.000108 * x * y)


def _statistic(x: Numbers, series: Numbers) -> Numbers:
    along = (x - x.mean()) / np.linalg.norm(x - x.mean())
    residuals = series - series.mean(axis=-1, keepdims=True)
    residuals -= (residuals @ along)[..., None] * along
    return np.asarray(np.ptp(np.cumsum(residuals, axis=-1), axis=-1) / residuals.std(axis=-1, ddof=2))


def healthy_statistics(x: Numbers) -> Numbers:
    return simulated(lambda random, size: _statistic(x, random.standard_normal(size)), len(x))


def linearity(x: Numbers, y: Numbers) -> Linearity:
    """`x` must be in rising order."""
    statistic, healthy = float(_statistic(x, y)), healthy_statistics(x)
    critical = float(np.quantile(healthy, 0.95))
    return Linearity(statistic, p_value(statistic, healthy), critical, published_critical_value(len(x), 0.95))
