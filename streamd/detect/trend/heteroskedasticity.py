"""The running heteroskedasticity index: the h in "noise variance ∝ level ** h".

It is the h whose weights, (typical level / level) ** h, give the least weighted squared error about
the trend. With the geometric mean as the typical level that is the maximum-likelihood estimate.
"""

import math

import numpy as np

from streamd.detect.compiling.compiled import kernel
from streamd.detect.trend.regression import Curve, slope_at, value_at
from streamd.detect.trend.window import Window, bucket_at, length

LARGEST_ERROR = 2.0  # an index known no better than this means nothing
_FEWEST_SAMPLES = 20
_MOST_ROUNDS = 20  # of Newton's method, which usually needs four
_CONVERGED = 1e-4  # far below the index's standard error


@kernel
def running_index(window: Window, first: int, curve: Curve) -> tuple[float, float]:
    """The index over the window's buckets from `first` on, and its standard error. NaN if undefined."""
    count = length(window) - first
    logs, squares = np.empty(count), np.empty(count)
    samples = mean_log = 0.0
    for index in range(count):
        bucket = bucket_at(window, first + index)
        level, slope = value_at(curve, bucket.time), slope_at(curve, bucket.time)
        if level * curve.level <= 0:
            return math.nan, math.nan
        within = bucket.value_squares - 2 * slope * bucket.products + slope * slope * bucket.time_squares
        squares[index] = max(within, 0.0) + bucket.count * (bucket.value - level) ** 2
        logs[index] = math.log(level / curve.level)
        samples += bucket.count
        mean_log += bucket.count * logs[index]
    information = 0.0
    for index in range(count):
        logs[index] -= mean_log / samples
        information += bucket_at(window, first + index).count * logs[index] ** 2 / 2
    if samples < _FEWEST_SAMPLES or information * LARGEST_ERROR**2 < 1:
        return math.nan, math.nan

    exponent = total = 0.0
    for _ in range(_MOST_ROUNDS):  # Newton's method on the log of the weighted error, which is convex
        total = pull = stiffness = 0.0
        for index in range(count):
            weighted = squares[index] * math.exp(-exponent * logs[index])
            total += weighted
            pull += weighted * logs[index]
            stiffness += weighted * logs[index] ** 2
        step = pull * total / (stiffness * total - pull * pull)
        exponent += min(max(step, -2.0), 2.0)
        if not abs(step) > _CONVERGED:
            break

    # Heavy tails and autocorrelation scatter the buckets more than normal noise would.
    scatter = 0.0
    for index in range(count):
        weighted = squares[index] * math.exp(-exponent * logs[index]) * samples / total
        scatter += (logs[index] * (weighted - bucket_at(window, first + index).count) / 2) ** 2
    error = math.sqrt(max(information, scatter)) / information
    if math.isfinite(exponent) and total > 0 and error <= LARGEST_ERROR:
        return exponent, error
    return math.nan, math.nan
