"""Stages in series, which fail together when the product of their efficiencies falls below a limit."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from streamd.config.errors import UserError
from streamd.reliability.samples import Numbers, between

# Each law's parameters, and its SciPy distribution.
LAWS: dict[str, tuple[str, Callable[..., Any]]] = {
    "gamma": ("SHAPE,RATE", lambda shape, rate: stats.gamma(shape, scale=1 / rate)),
    "exponential": ("RATE", lambda rate: stats.expon(scale=1 / rate)),
    "lognormal": ("MU,SIGMA", lambda mu, sigma: stats.lognorm(sigma, scale=math.exp(mu))),
    "normal": ("MEAN,SD", stats.norm),
    "truncated_normal": (
        "MEAN,SD,LOW,HIGH",
        lambda mean, sd, low, high: stats.truncnorm((low - mean) / sd, (high - mean) / sd, mean, sd),
    ),
    "weibull": ("SHAPE,SCALE", lambda shape, scale: stats.weibull_min(shape, scale=scale)),
    "rayleigh": ("SIGMA", lambda sigma: stats.rayleigh(scale=sigma)),
    "uniform": ("LOW,HIGH", lambda low, high: stats.uniform(low, high - low)),
}
MOST_STAGES = 8
# Quadrature over normal scores: it reaches far into both tails, whatever the law's scale.
_SCORES = np.linspace(-7.5, 7.5, 1501)
_WEIGHTS = special.softmax(-(_SCORES**2) / 2)


def stage(written: str) -> Any:
    """The distribution written as LAW:PARAMETERS, such as gamma:400,430."""
    name, _, numbers = written.partition(":")
    if (name := name.strip().lower().replace("-", "_")) not in LAWS:
        raise UserError(f"{name!r} is not a law; choose from {', '.join(LAWS)}")
    try:
        law = LAWS[name][1](*map(float, numbers.split(",")))
        valid = numbers.count(",") == LAWS[name][0].count(",") and 0 < law.ppf(0.75) - law.ppf(0.25) < math.inf
    except (TypeError, ValueError, ArithmeticError):
        valid = False
    if not valid:
        raise UserError(f"{written!r} is not a usable stage; write {name}:{LAWS[name][0]}")
    return law


def chain(stages: Sequence[Any], limit: float) -> float:
    """The probability that the product of independent stages is above the limit.

    A stage is text such as "gamma:400,430", or a frozen SciPy distribution.

    >>> round(chain(["uniform:0,1", "uniform:0,1"], 0.25), 3)
    0.403
    """
    if not 1 <= len(stages) <= MOST_STAGES:
        raise UserError(f"a chain has 1 to {MOST_STAGES} stages")
    between(limit, "the limit")
    # The widest stage is integrated exactly, which leaves the smoothest integrand.
    laws = [stage(each) if isinstance(each, str) else each for each in stages]
    *others, widest = sorted(laws, key=lambda law: 1 - law.ppf(0.25) / law.ppf(0.75) if law.ppf(0.75) > 0 else math.inf)
    values, weights = np.ones(1), np.ones(1)
    for law in others:
        values, weights = _thinned(values, weights)
        values, weights = np.outer(values, law.ppf(special.ndtr(_SCORES))).ravel(), np.outer(weights, _WEIGHTS).ravel()
    with np.errstate(divide="ignore", over="ignore"):
        needed = limit / values
        return float(np.clip(np.where(values >= 0, widest.sf(needed), widest.cdf(needed)) @ weights, 0, 1))


def _thinned(values: Numbers, weights: Numbers) -> tuple[Numbers, Numbers]:
    """Merges neighbouring values, so that the work does not multiply with each stage."""
    order = np.argsort(values)
    groups = np.searchsorted(special.ndtr(_SCORES), np.cumsum(weights[order]))
    shares, sums = np.bincount(groups, weights[order]), np.bincount(groups, (values * weights)[order])
    return np.asarray(sums[shares > 0] / shares[shares > 0]), np.asarray(shares[shares > 0], np.float64)


@dataclass(frozen=True)
class Survival:
    time: float
    dm: float  # if wear only ever grows (Birnbaum–Saunders)
    dn: float  # if it can also recede, and the first crossing counts (inverse Gaussian)


def chain_survival(
    efficiencies: Sequence[float],
    wear_rates: Sequence[float],
    variations: Sequence[float],
    limit: float,
    times: Sequence[float],
) -> list[Survival]:
    """For each stage: its efficiency at the start, its mean loss per unit time, and that rate's sd over its mean."""
    if not len(efficiencies) == len(wear_rates) == len(variations) > 0:
        raise UserError("every stage needs an efficiency, a wear rate and a coefficient of variation")
    for value in (*efficiencies, *wear_rates, *variations, limit, *times):
        between(value, "every figure of a wearing chain")
    margin, wear = math.prod(efficiencies) - limit, sum(wear_rates)
    if margin <= 0:
        raise UserError(f"the chain starts at {margin + limit:g}, which is not above the limit")
    variation = math.hypot(*(rate * each for rate, each in zip(wear_rates, variations, strict=True))) / wear
    life = margin / wear
    dm, dn = stats.fatiguelife(variation, scale=life), stats.invgauss(variation**2, scale=life / variation**2)
    return [Survival(time, float(dm.sf(time)), float(dn.sf(time))) for time in times]
