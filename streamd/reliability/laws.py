"""Maximum-likelihood fits of three life distributions, and their goodness of fit."""

import functools
from typing import Any

import numpy as np
from scipy import special, stats

from streamd.reliability.samples import Numbers, p_value, simulated

PARAMETERS = {"exponential": 1, "weibull": 2, "lognormal": 2}


def _weibull(logs: Numbers, failures: int) -> tuple[Numbers, Numbers]:
    """Shape and log scale for each row of log lives, of which the first `failures` have ended.

    SciPy's general fit takes milliseconds a sample, and the goodness of fit needs thousands.
    """
    top = logs.max(axis=-1, keepdims=True)
    relative = logs - top
    mean = relative[..., :failures].mean(axis=-1, keepdims=True)
    shape = -0.5 / mean  # below the root, from where Newton's method cannot overshoot far
    for _ in range(60):
        weights = special.softmax(shape * relative, axis=-1)
        centre = np.sum(weights * relative, axis=-1, keepdims=True)
        spread = np.sum(weights * (relative - centre) ** 2, axis=-1, keepdims=True)
        step = (1 / shape + mean - centre) / (spread + 1 / shape**2)
        shape = np.maximum(shape + step, shape / 2)
        if np.all(np.abs(step) < 1e-10 * shape):
            break
    return shape, top + np.log(np.exp(shape * relative).sum(axis=-1, keepdims=True) / failures) / shape


def _censored_normal(values: Numbers, failures: int) -> tuple[float, float]:
    """The mean and the standard deviation, where all but the first `failures` values are lower bounds.

    In mean / sd and 1 / sd the log-likelihood is concave, so Newton's method finds its one maximum.
    """
    ended, running = (np.column_stack([-np.ones(len(part)), part]) for part in (values[:failures], values[failures:]))

    def log_likelihood(point: Numbers) -> float:
        if point[1] <= 0:
            return -np.inf
        return float(
            failures * np.log(point[1]) - np.sum((ended @ point) ** 2) / 2 + special.log_ndtr(-running @ point).sum()
        )

    point = np.array([0.0, 1.0])
    for _ in range(200):
        scores = running @ point
        hazards = np.sqrt(2 / np.pi) / special.erfcx(scores / np.sqrt(2))
        slope = [0, failures / point[1]] - ended.T @ (ended @ point) - running.T @ hazards
        bend = (
            np.diag([0, failures / point[1] ** 2])
            + ended.T @ ended
            + running.T * hazards * (hazards - scores) @ running
        )
        step, reached = np.linalg.solve(bend, slope), log_likelihood(point)
        while log_likelihood(point + step) < reached:
            step /= 2
        point = point + step
        if np.abs(step).max() < 1e-11 * np.abs(point).max():
            break
    return point[0] / point[1], 1 / point[1]


def fitted(name: str, lives: Numbers, censored: Numbers) -> Any:
    """A frozen SciPy distribution. Without censoring, `lives` may hold one sample a row."""
    every, failures = np.append(lives, censored) if len(censored) else lives, lives.shape[-1]
    if name == "exponential":
        return stats.expon(scale=every.sum(axis=-1, keepdims=True) / failures)
    logs = np.log(every)
    if name == "weibull":
        shape, log_scale = _weibull(logs, failures)
        return stats.weibull_min(c=shape, scale=np.exp(log_scale))
    mean, spread = logs.mean(axis=-1, keepdims=True), logs.std(axis=-1, keepdims=True)
    if len(censored):
        centre, width = _censored_normal((logs - mean) / spread, failures)
        mean, spread = mean + spread * centre, spread * width
    return stats.lognorm(s=spread, scale=np.exp(mean))


def _anderson_darling(name: str, lives: Numbers) -> Numbers:
    ordered, count = np.sort(lives, axis=-1), lives.shape[-1]
    law = fitted(name, ordered, np.zeros(0))
    tails = law.logcdf(ordered) + law.logsf(ordered)[..., ::-1]
    return np.asarray(-count - np.mean((2 * np.arange(count) + 1) * tails, axis=-1))


@functools.lru_cache(maxsize=32)
def _healthy(name: str, count: int) -> Numbers:
    """The statistic's law does not depend on the true parameters, so any will do."""
    return simulated(
        lambda random, size: _anderson_darling(
            name, random.lognormal(size=size) if name == "lognormal" else random.exponential(size=size)
        ),
        count,
        cost=20,
    )


def goodness_of_fit(name: str, law: Any, lives: Numbers, censored: Numbers) -> float:
    """The p-value of Anderson and Darling's test. A unit still running gets a life drawn from the fit."""
    drawn = law.isf(np.maximum(law.sf(censored) * np.random.default_rng(0).random(len(censored)), 1e-300))
    whole = np.append(lives, np.maximum(drawn, censored))
    return p_value(float(_anderson_darling(name, whole)), _healthy(name, len(whole)))
