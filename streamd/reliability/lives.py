"""Life distributions, reliability over a mission, extreme quantiles and availability."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from streamd.config.errors import UserError
from streamd.reliability import laws
from streamd.reliability.samples import Numbers, between, durations
from streamd.reliability.segments import Curve, fit_curve

FEWEST_FAILURES, _FEWEST_FOR_A_JOIN = 3, 8


@dataclass(frozen=True)
class Law:
    mean: float
    log_likelihood: float
    p_value: float  # of the goodness of fit: a small one speaks against the law
    reliability: float | None  # the chance of lasting the mission


@dataclass(frozen=True)
class Exponential(Law):
    rate: float


@dataclass(frozen=True)
class Weibull(Law):
    shape: float
    scale: float


@dataclass(frozen=True)
class Lognormal(Law):
    mu: float
    sigma: float


@dataclass(frozen=True)
class RankRegression:
    shape: float
    scale: float
    reliability: float | None


@dataclass(frozen=True)
class Quantile:
    """The life that a share of units does not outlast, by four fits to a Q-Q plot."""

    probability: float
    lognormal: float
    lognormal_joined: float | None
    exponential: float
    exponential_joined: float | None


@dataclass(frozen=True)
class Availability:
    value: float
    interval: tuple[float, float]  # 95%, for exponential times
    mtbf: float
    mttr: float


@dataclass(frozen=True)
class Fit:
    best: str
    failures: int
    censored: int
    exponential: Exponential
    weibull: Weibull
    lognormal: Lognormal
    weibull_rank_regression: RankRegression
    quantiles: list[Quantile]
    availability: Availability | None


def fit(
    lives: ArrayLike,
    *,
    censored: ArrayLike = (),
    repairs: ArrayLike = (),
    mission: float | None = None,
    probabilities: Sequence[float] = (0.9, 0.99, 0.999),
    join: float | None = None,
) -> Fit:
    """Fits times to failure. `censored` are those of units still running; `repairs` give the availability.

    `join` is the time at which the exponential Q-Q line bends; the best is sought unless it is given.

    >>> result = fit(100 * np.random.default_rng(0).weibull(3, 200))
    >>> result.best, round(result.weibull.shape), round(result.weibull.scale, -1)
    ('weibull', 3, 100.0)
    """
    ended, running = durations(lives, "failure", FEWEST_FAILURES), durations(censored, "running unit")
    running, mended = running[np.ravel(censored) > 0], durations(repairs, "repair")
    if np.ptp(ended) <= 1e-9 * ended.max():
        raise UserError("every failure came after the same time, so there is no distribution to fit")
    for probability in probabilities:
        between(probability, "a quantile's probability", 0, 1)
    for value, name in ((mission, "the mission time"), (join, "the join")):
        if value is not None:
            between(value, name)

    found = {name: laws.fitted(name, ended, running) for name in laws.PARAMETERS}
    shared = {
        name: (
            law.mean().item(),
            float(law.logpdf(ended).sum() + law.logsf(running).sum()),
            laws.goodness_of_fit(name, law, ended, running),
            None if mission is None else law.sf(mission).item(),
        )
        for name, law in found.items()
    }
    mtbf, weibull, lognormal = shared["exponential"][0], found["weibull"].kwds, found["lognormal"].kwds
    ordered, shares = plotting_positions(ended, running)
    return Fit(
        # Schwarz's criterion: a second parameter has to earn its place.
        best=min(found, key=lambda name: laws.PARAMETERS[name] * np.log(len(ended)) - 2 * shared[name][1]),
        failures=len(ended),
        censored=len(running),
        exponential=Exponential(*shared["exponential"], 1 / mtbf),
        weibull=Weibull(*shared["weibull"], weibull["c"].item(), weibull["scale"].item()),
        lognormal=Lognormal(*shared["lognormal"], np.log(lognormal["scale"]).item(), lognormal["s"].item()),
        weibull_rank_regression=_rank_regression(ordered, shares, mission),
        quantiles=_quantiles(ordered, shares, probabilities, None if join is None else join / mtbf),
        availability=_availability(mtbf, len(ended), mended) if len(mended) else None,
    )


def plotting_positions(lives: Numbers, censored: Numbers) -> tuple[Numbers, Numbers]:
    """The sorted lives, and the share failed by each: i / (n + 1), with Johnson's ranks under censoring."""
    ordered = np.sort(lives)
    at_risk = np.arange(len(lives), 0, -1) + len(censored) - np.searchsorted(np.sort(censored), ordered)
    return ordered, np.asarray(1 - np.cumprod(at_risk / (at_risk + 1)))


def _rank_regression(ordered: Numbers, shares: Numbers, mission: float | None) -> RankRegression:
    line = stats.linregress(np.log(ordered), np.log(-np.log1p(-shares)))
    shape, scale = float(line.slope), float(np.exp(-line.intercept / line.slope))
    return RankRegression(
        shape, scale, None if mission is None else float(stats.weibull_min.sf(mission, shape, 0, scale))
    )


def _quantiles(ordered: Numbers, shares: Numbers, probabilities: Sequence[float], join: float | None) -> list[Quantile]:
    wanted = np.array(probabilities, np.float64)
    columns: list[Sequence[float | None]] = []
    for logarithmic, law, bend in ((True, stats.norm, 0.0), (False, stats.expon, join)):
        x, y = law.ppf(shares), np.log(ordered) if logarithmic else ordered
        joinable = len(x) >= _FEWEST_FOR_A_JOIN and (bend is None or x[1] < bend < x[-2])
        for curve in (fit_curve(x, y, "line"), fit_curve(x, y, "two_lines", bend) if joinable else None):
            if curve and _rises(curve):
                values = curve(law.ppf(wanted))
                columns.append((np.exp(values) if logarithmic else np.maximum(values, 0)).tolist())
            else:
                columns.append([None] * len(wanted))
    return [Quantile(*row) for row in zip(wanted.tolist(), *columns, strict=True)]


def _rises(curve: Curve) -> bool:
    """A joined line that falls is no law of lives: a larger share would have failed sooner."""
    return bool(np.cumsum(curve.coefficients[1:]).min() >= 0)


def _availability(mtbf: float, failures: int, repairs: Numbers) -> Availability:
    mttr = float(repairs.mean())
    errors = stats.f(2 * failures, 2 * len(repairs))
    low, high = (1 / (1 + mttr / mtbf * errors.ppf(chance)) for chance in (0.975, 0.025))
    return Availability(mtbf / (mtbf + mttr), (float(low), float(high)), mtbf, mttr)
