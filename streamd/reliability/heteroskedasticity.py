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
    from statsmodels.stats import diagnostic  # slow to import

    order = np.argsort(x, kind="stable")
    residuals, along = (y - base(x))[order], (x[order] - x.mean()) / x.std()
    design = np.column_stack([np.ones(len(x)), along])
    residuals = residuals / residuals.std()
    halves = diagnostic.het_goldfeldquandt(residuals, design, alternative="two-sided", result_object=True)
    return {
        "white": float(diagnostic.het_white(residuals, design)[3]),
        "goldfeld_quandt": float(halves[1]),
        "breusch_pagan": float(diagnostic.het_breuschpagan(residuals, design)[3]),
        "glejser": float(stats.linregress(along, np.abs(residuals)).pvalue),
    }
