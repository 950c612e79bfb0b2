"""Designs Wald's sequential test on the time between failures."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import lambertw

from streamd.config.errors import UserError
from streamd.reliability.samples import between


@dataclass(frozen=True)
class Point:
    true_ratio: float
    accept_probability: float  # of ending on "healthy"
    mean_failures: float


@dataclass(frozen=True)
class Design:
    """Lengths are in failures, by Wald's formulas. Those leave out the overshoot, so real tests run longer."""

    alarm_threshold: float
    accept_threshold: float
    mean_failures_healthy: float
    mean_failures_changed: float
    operating_characteristic: list[Point]


def design(alpha: float, beta: float, ratio: float) -> Design:
    """`alpha` and `beta` are one test's chances of a false alarm, and of missing a rate `ratio` times higher.

    >>> round(design(0.05, 0.05, 2).alarm_threshold, 3)
    2.944
    """
    between(alpha, "alpha", 1e-15, 1)
    between(beta, "beta", 1e-15, 1)
    between(ratio, "the ratio", 1.001, 100.001)
    if alpha + beta >= 1:
        raise UserError("alpha and beta must add up to less than 1")
    alarm, accept = math.log((1 - beta) / alpha), math.log(beta / (1 - alpha))
    points = [_point(ratio**power, ratio, alarm, accept) for power in np.arange(-4, 13).astype(float) / 8]
    healthy, changed = (_point(true_ratio, ratio, alarm, accept).mean_failures for true_ratio in (1.0, ratio))
    return Design(alarm, accept, healthy, changed, points)


def _point(true_ratio: float, ratio: float, alarm: float, accept: float) -> Point:
    gain, pace = math.log(ratio), true_ratio / (ratio - 1)
    if abs(pace * gain - 1) < 1e-6:  # the sum has no drift
        return Point(float(true_ratio), alarm / (alarm - accept), -alarm * accept * pace**2)
    # E[exp(h · increment)] = 1 has the root 0 on one branch of W, and the wanted one on the other.
    root = lambertw(-pace * gain * math.exp(-pace * gain), -1 if pace * gain < 1 else 0).real
    h = -float(root) / gain - pace
    # Written with exponents that are never positive, so that nothing overflows.
    if h > 0:
        accepted = math.expm1(-h * alarm) / math.expm1(h * (accept - alarm))
    else:
        accepted = 1 - math.expm1(-h * accept) / math.expm1(h * (alarm - accept))
    return Point(float(true_ratio), accepted, (accepted * accept + (1 - accepted) * alarm) / (gain - 1 / pace))
