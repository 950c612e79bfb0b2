"""Whether noise depends on the level: the heteroskedasticity index, and four classic tests."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.optimize import minimize_scalar

from streamd.reliability.segments import Curve, Numbers, fit_curve, vertex

GRID = (-5.0, -2.5, 0.0, 2.5, 5.0)
_WIDEST = 50.0


@dataclass(frozen=True)
class Index:
    """The h in "noise variance ∝ level ** h"."""

    value: float  # by maximum likelihood
    standard_error: float
    grid_value: float  # the vertex of a parabola through five trial values, as the method was published
    weighted: Curve

    @property
    def significant(self) -> bool:
        return abs(self.value) > 1.96 * self.standard_error


def heteroskedasticity_index(x: Numbers, y: Numbers, base: Curve, grid: Sequence[float] = GRID) -> Index | None:
    """None where it is undefined: the trend touches zero, or is flat."""
    trend = base(x)
    if trend.min() * trend.max() <= 0 or np.ptp(trend) <= 1e-9 * abs(trend[0]):
        return None
    logs = np.log(np.abs(trend))
    logs -= logs.mean()

    def refit(weights: Numbers) -> Curve:
        return fit_curve(x, y, base.shape, base.join, weights)

    widest = min(_WIDEST, 30 / float(np.abs(logs).max()))
    best = minimize_scalar(lambda h: refit(np.exp(-h * logs)).squares, bounds=(-widest, widest), method="bounded")
    sums = [refit(np.abs(y.mean() / trend) ** h).squares for h in grid]
    error = float(np.sqrt(2 / np.sum(logs**2)))
    return Index(float(best.x), error, vertex(grid, sums), refit(np.exp(-best.x * logs)))


def classic_tests(x: Numbers, y: Numbers, base: Curve) -> dict[str, float]:
    """The p-values of four tests that the spread about the trend changes along x."""
    from statsmodels.stats import diagnostic  # slow to import

    order = np.argsort(x, kind="stable")
    residuals, along = (y - base(x))[order], (x[order] - x.mean()) / x.std()
    design = np.column_stack([np.ones(len(x)), along])
    residuals = residuals / residuals.std()
    return {
        "white": float(diagnostic.het_white(residuals, design)[3]),
        "goldfeld_quandt": float(diagnostic.het_goldfeldquandt(residuals, design, alternative="two-sided")[1]),
        "breusch_pagan": float(diagnostic.het_breuschpagan(residuals, design)[3]),
        "glejser": float(stats.linregress(along, np.abs(residuals)).pvalue),
    }
