"""Whether noise depends on the level: the heteroskedasticity index, and four classic tests."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.optimize import minimize_scalar

from streamd.reliability.samples import Numbers
from streamd.reliability.segments import Curve, fit_curve, vertex

GRID = (-5.0, -2.5, 0.0, 2.5, 5.0)
_WIDEST = 50.0
_CLEAR_TREND = 12.0  # variation explained, in units of the noise variance


@dataclass(frozen=True)
class Index:
    """The h in "noise variance ∝ level ** h"."""

    value: float  # by maximum likelihood
    standard_error: float
    grid_value: float  # the vertex of a parabola through five trial values, as the method was published
    p_value: float  # of the noise being the same at every level
    weighted: Curve


def heteroskedasticity_index(x: Numbers, y: Numbers, base: Curve, grid: Sequence[float] = GRID) -> Index | None:
    """None where it is undefined: the trend touches zero, or moves no more than noise would make it."""
    trend = base(x)
    if trend.min() * trend.max() <= 0 or len(x) * trend.var() <= _CLEAR_TREND * base.residual_sd**2:
        return None
    logs = np.log(np.abs(trend))
    logs -= logs.mean()

    def refit(weights: Numbers) -> Curve:
        return fit_curve(x, y, base.shape, base.join, weights)

    widest = min(_WIDEST, 30 / float(np.abs(logs).max()))
    best = minimize_scalar(lambda h: refit(np.exp(-h * logs)).squares, bounds=(-widest, widest), method="bounded")
    sums = [refit(np.abs(y.mean() / trend) ** h).squares for h in grid]
    error = float(np.sqrt(2 / np.sum(logs**2)))
    # The likelihood ratio, counting only the residuals that the fit has left free.
    free = len(x) - len(base.coefficients) - (base.join is not None) - 2
    chance = float(stats.chi2.sf(free * np.log(base.squares / max(best.fun, 1e-300)), 1))
    return Index(float(best.x), error, vertex(grid, sums), chance, refit(np.exp(-best.x * logs)))


def classic_tests(x: Numbers, y: Numbers, base: Curve) -> dict[str, float]:
    """The p-values of four tests that the spread about the trend changes along x."""
    order = np.argsort(x, kind="stable")
    residuals, along = (y - base(x))[order], (x[order] - x.mean()) / x.std()
    residuals = residuals / residuals.std()
    return {
        "white": _chance_of_no_trend(along, residuals**2, degree=2),
        "goldfeld_quandt": _chance_of_like_halves(along, residuals),
        "breusch_pagan": _chance_of_no_trend(along, residuals**2, degree=1),
        "glejser": _chance_of_no_trend(along, np.abs(residuals), degree=1),
    }


def _unexplained(x: Numbers, y: Numbers, degree: int) -> tuple[np.float64, int]:
    """The sum of squares about a polynomial, and its degrees of freedom."""
    design = np.vander(x, degree + 1)
    coefficients, _, rank, _ = np.linalg.lstsq(design, y)
    return np.sum((y - design @ coefficients) ** 2), len(y) - int(rank)


def _chance_of_no_trend(x: Numbers, y: Numbers, degree: int) -> float:
    """The F test of a polynomial against a constant."""
    (whole, all_free), (left, free) = _unexplained(x, y, 0), _unexplained(x, y, degree)
    return float(stats.f.sf((whole - left) / (all_free - free) / (left / free), all_free - free, free))


def _chance_of_like_halves(x: Numbers, y: Numbers) -> float:
    """The two-sided F test of the variances about a line in each half."""
    half = len(x) // 2
    (early, early_free), (late, late_free) = _unexplained(x[:half], y[:half], 1), _unexplained(x[half:], y[half:], 1)
    ratio, law = (late / late_free) / (early / early_free), stats.f(late_free, early_free)
    return float(2 * min(law.cdf(ratio), law.sf(ratio)))
