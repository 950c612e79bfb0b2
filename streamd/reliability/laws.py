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
        data = stats.CensoredData(uncensored=(logs[:failures] - mean) / spread, right=(logs[failures:] - mean) / spread)
        centre, width = stats.norm.fit(data)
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
