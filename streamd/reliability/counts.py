"""Is a fleet's count of failures above the norm, when its operating hours are uncertain?"""

import bisect
import math
from dataclasses import dataclass

import numpy as np
from scipy import integrate, special, stats

from streamd.config.errors import UserError
from streamd.reliability.samples import between

_NODES = 4001


@dataclass(frozen=True)
class Count:
    above_norm: bool
    p_value: float  # the chance of so many failures, or more, at the usual rate
    poisson_p_value: float  # the same if the hours were certain
    critical_count: int  # the fewest that are above the norm
    false_alarm_probability: float
    miss_probability: float  # if the rate has risen by the ratio
    log_likelihood_ratio: float


class _Mixture:
    """A Poisson count whose mean is drawn from a normal law cut off at zero."""

    def __init__(self, expected: float, uncertainty: float) -> None:
        self._means, self._weights = np.array([expected]), np.ones(1)
        if uncertainty:
            self._means = np.linspace(max(expected - 9 * uncertainty, 0), expected + 9 * uncertainty, _NODES)
            density = stats.norm.pdf(self._means, expected, uncertainty)
            self._weights = density * np.r_[0.5, np.ones(_NODES - 2), 0.5] / integrate.trapezoid(density)

    def at_least(self, failures: int) -> float:
        return min(float(stats.poisson.sf(failures - 1, self._means) @ self._weights), 1.0)

    def log_chance(self, failures: int) -> float:
        return float(special.logsumexp(stats.poisson.logpmf(failures, self._means), b=self._weights))


def count(
    failures: int, expected: float, uncertainty: float = 0.0, *, ratio: float = 2.0, significance: float = 0.05
) -> Count:
    """`expected` is the usual rate times the hours, and `uncertainty` its standard deviation.

    The likelihood ratio against a rate `ratio` times higher rises with the count, so the test is a critical count.

    >>> count(7, expected=3, uncertainty=1).above_norm, count(7, expected=3).above_norm
    (False, True)
    """
    if failures < 0 or failures != int(failures) or not 0 <= uncertainty < 1e9:
        raise UserError("the failures must be a whole number, and neither they nor the uncertainty can be negative")
    between(expected, "the expected count", 0, 1e9)
    between(ratio, "the ratio", 1, 1e6)
    between(significance, "the significance", 1e-12, 1)
    usual, raised = _Mixture(expected, uncertainty), _Mixture(ratio * expected, ratio * uncertainty)
    counts = range(math.ceil(2 * (expected + 9 * uncertainty)) + 100)
    critical = bisect.bisect_left(counts, True, key=lambda each: usual.at_least(each) <= significance)
    return Count(
        above_norm=failures >= critical,
        p_value=usual.at_least(failures),
        poisson_p_value=_Mixture(expected, 0.0).at_least(failures),
        critical_count=critical,
        false_alarm_probability=usual.at_least(critical),
        miss_probability=1 - raised.at_least(critical),
        log_likelihood_ratio=raised.log_chance(failures) - usual.log_chance(failures),
    )
