"""Did a failure rate change, when, and by how much?"""

import functools
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, stats

from streamd.config.errors import UserError
from streamd.reliability import hazards
from streamd.reliability.hazards import Model
from streamd.reliability.samples import Numbers, between, durations, p_value, simulated

Detector = Literal["likelihood", "estimate", "gap"]
FEWEST_FAILURES = 6
# Drops in log-likelihood that bound a 95% interval: for a parameter, and for a change point (Siegmund).
_PARAMETER_DROP, _PLACE_DROP = 1.92, 3.68


@dataclass(frozen=True)
class Change:
    """Intervals are 95%. Those of the size hold for a change at `index`."""

    changed: bool
    p_value: float
    index: int  # of the first interval at the new rate, counted from 1
    index_interval: tuple[int, int]
    rate_before: float
    rate_after: float
    rate_ratio: float
    rate_ratio_interval: tuple[float, float]
    growth: float | None  # the d of a rising hazard
    growth_interval: tuple[float, float] | None
    ceiling: float | None
    statistic: float
    model: Model
    detector: Detector
    failures: int


@dataclass(frozen=True)
class _Test:
    model: Model
    detector: Detector
    ratio: float | None
    known_rate: bool

    def evidence(self, logs: Numbers) -> Numbers:
        if self.model != "step":
            return hazards.rising_evidence(logs, self.model, self.known_rate)
        return hazards.neyman_pearson(logs, self.ratio) if self.ratio else hazards.step_evidence(logs, self.known_rate)

    def scan(self, logs: Numbers) -> tuple[Numbers, Numbers]:
        """For every place: the score that chooses it, and the statistic if it is chosen."""
        count = logs.shape[-1] - 1
        if not self.known_rate:
            logs = logs * count / logs.sum(axis=-1, keepdims=True)
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.detector == "gap":
                scores, statistics = hazards.mean_gap(logs, self.known_rate)
            elif self.detector == "estimate":
                scores = statistics = hazards.largest_estimate(logs, self.model, self.known_rate)
            else:
                scores = statistics = self.evidence(logs)
        # A few intervals at either end are too easily short by chance to be worth their cost in power.
        edge = max(count // 5, 2) if self.detector != "likelihood" else 2 if count < 15 else 3
        places = np.arange(count + 1)
        return np.where((places >= edge) & (places <= count - edge), scores, -np.inf), statistics

    def statistic(self, logs: Numbers) -> Numbers:
        scores, statistics = self.scan(logs)
        return np.take_along_axis(statistics, scores.argmax(axis=-1, keepdims=True), axis=-1)[..., 0]


@functools.lru_cache(maxsize=32)
def _healthy(test: _Test, count: int, running: bool) -> Numbers:
    """The statistic on logs with no change, put through the same search and the same estimation."""
    kept = np.append(np.ones(count), running)
    cost = 30 if test.model != "step" and test.detector == "likelihood" else 1
    return simulated(lambda random, size: test.statistic(random.exponential(size=size) * kept), count + 1, cost)


def change(
    intervals: ArrayLike,
    *,
    running: float = 0.0,
    model: Model = "step",
    detector: Detector = "likelihood",
    mtbf: float | None = None,
    ratio: float | None = None,
    significance: float = 0.05,
) -> Change:
    """Tests the times between failures, in order, for one change of rate at an unknown place.

    `running` is the time since the last failure. `mtbf` and a step's `ratio` are estimated unless given.

    >>> hours = np.random.default_rng(1).exponential([1000] * 30 + [100] * 20)
    >>> result = change(hours)
    >>> result.changed, result.index_interval[0] <= 31 <= result.index_interval[1]
    (True, True)
    """
    times = durations(intervals, "failure", FEWEST_FAILURES)
    _check(running, model, detector, mtbf, ratio, significance)
    log, count = np.append(times, running), len(times)
    test, scaled = _Test(model, detector, ratio, mtbf is not None), log / (mtbf or log.sum() / count)
    place, statistic = int(test.scan(scaled)[0].argmax()), float(test.statistic(scaled))
    chance = p_value(statistic, _healthy(test, count, running > 0))

    likelihoods = _Test(model, "likelihood", None, test.known_rate).scan(scaled)[0]
    plausible = [place, *np.flatnonzero(likelihoods >= likelihoods.max() - _PLACE_DROP).tolist()]
    before, after = 1 / mtbf if mtbf else place / log[:place].sum(), (count - place) / log[place:].sum()
    error = stats.f(2 * (count - place), 1e9 if mtbf else 2 * place)  # the law of the true ratio over its estimate
    low, high = after / before * error.ppf([0.025, 0.975])
    growth, growth_interval, ceiling = (None,) * 3 if model == "step" else _rise(log, place, before, model, bool(mtbf))
    return Change(
        changed=chance <= significance,
        p_value=chance,
        index=place + 1,
        index_interval=(min(plausible) + 1, max(plausible) + 1),
        rate_before=float(before),
        rate_after=float(after),
        rate_ratio=float(after / before),
        rate_ratio_interval=(float(low), float(high)),
        growth=growth,
        growth_interval=growth_interval,
        ceiling=ceiling,
        statistic=statistic,
        model=model,
        detector=detector,
        failures=count,
    )


def _check(
    running: float, model: Model, detector: Detector, mtbf: float | None, ratio: float | None, significance: float
) -> None:
    if model not in get_args(Model) or detector not in get_args(Detector):
        raise UserError(f"the model is one of {get_args(Model)}, and the detector one of {get_args(Detector)}")
    if ratio is not None and (model, detector) != ("step", "likelihood"):
        raise UserError("a ratio can be given only for the step model with the likelihood detector")
    between(significance, "the significance", 0, 1)
    for value, name in ((running or None, "the running time"), (mtbf, "the MTBF"), (ratio, "the ratio")):
        if value is not None:
            between(value, name)


def _rise(
    log: Numbers, place: int, rate: float, model: Model, known_rate: bool
) -> tuple[float, tuple[float, float], float | None]:
    """The growth by maximum likelihood, its profile-likelihood interval, and any ceiling."""
    scaled, power = log * rate, hazards.POWERS[model]
    earlier, later = scaled[:place].sum(), scaled[place:]
    growths = np.append(0.0, np.logspace(-3, 8, 331))
    tops = 1 + np.logspace(-1, 3, 17) if model == "ceiling" else np.array([np.inf])

    def likelihood(base: float, growth: float, top: float) -> float:
        changed = hazards.log_likelihoods(later, base, growth, power, top * base).sum()
        return float(place * np.log(base) - base * earlier + changed)

    def profile(growth: float, top: float) -> float:
        if known_rate:
            return likelihood(1.0, growth, top)
        return -float(optimize.minimize_scalar(lambda u: -likelihood(np.exp(u), growth, top), bounds=(-6, 6)).fun)

    table = np.array([[likelihood(1.0, growth, top) for top in tops] for growth in growths])
    row, column = divmod(int(table.argmax()), len(tops))
    around = growths[max(row - 1, 0)], growths[min(row + 1, len(growths) - 1)]
    best = (
        optimize.minimize_scalar(lambda growth: -likelihood(1.0, growth, tops[column]), bounds=around).x if row else 0.0
    )
    profiled = np.array([profile(growth, top) for growth, top in zip(growths, tops[table.argmax(axis=1)], strict=True)])
    inside = np.append(growths[profiled >= profiled.max() - _PARAMETER_DROP], best)
    highest = np.inf if inside.max() >= growths[-1] else inside.max()
    unit = rate ** (power + 1)
    ceiling = float(tops[column] * rate) if model == "ceiling" and row else None
    return float(best * unit), (float(inside.min() * unit), float(highest * unit)), ceiling
