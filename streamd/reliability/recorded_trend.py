"""The shape of a recorded parameter's trend, and whether its noise grows with it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from streamd.config.errors import UserError
from streamd.reliability.heteroskedasticity import Index, classic_tests, heteroskedasticity_index
from streamd.reliability.linearity import Linearity, linearity
from streamd.reliability.samples import finite
from streamd.reliability.segments import SHAPES, Curve, fit_curve

FEWEST_POINTS = 10


@dataclass(frozen=True)
class Trend:
    best: str  # a key of `fits`
    slope: float  # of the straight line
    slope_p_value: float
    linearity: Linearity
    fits: dict[str, Curve]
    heteroskedasticity: Index | None  # None where it is undefined, or says nothing
    classic_tests: dict[str, float]  # p-values


def trend(x: ArrayLike, y: ArrayLike, *, join: float | None = None) -> Trend:
    """Fits a parameter against time, or against another one. The joins are optimised unless one is given.

    >>> hours = np.arange(100.0)
    >>> result = trend(hours, 50 + np.maximum(hours - 60, 0) + np.random.default_rng(0).normal(size=100))
    >>> result.best, round(result.fits["two_lines"].join, -1)
    ('two_lines', 60.0)
    """
    along, values = finite(x, "point", FEWEST_POINTS), finite(y, "point", FEWEST_POINTS)
    if len(along) != len(values):
        raise UserError(f"there are {len(along)} x values and {len(values)} y values")
    if len(np.unique(along)) < 5:
        raise UserError("the points must lie at five or more different times")
    if join is not None and not along.min() < join < along.max():
        raise UserError(f"the join must lie between {along.min():g} and {along.max():g}")
    order = np.argsort(along, kind="stable")
    along, values = along[order], values[order]
    fits = {shape: fit_curve(along, values, shape, join if hinge else None) for shape, (_, hinge) in SHAPES.items()}
    if fits["line"].residual_sd <= 1e-12 * np.abs(values).max():
        raise UserError("the points lie exactly on a line, so there is nothing to test")
    best, line = min(fits.values(), key=lambda curve: curve.criterion), stats.linregress(along, values)
    return Trend(
        best=best.shape,
        slope=float(line.slope),
        slope_p_value=float(line.pvalue),
        linearity=linearity(along, values),
        fits=fits,
        heteroskedasticity=heteroskedasticity_index(along, values, best),
        classic_tests=classic_tests(along, values, best),
    )
