"""Least-squares curves: a line, a parabola, and two of either joined at a point."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from streamd.reliability.samples import Numbers

# For each shape, the powers of x and the power of the hinge (x − join)₊ that it adds.
SHAPES: dict[str, tuple[int, int]] = {
    "line": (1, 0),
    "parabola": (2, 0),
    "two_lines": (1, 1),
    "two_parabolas": (2, 2),
    "parabola_then_line": (2, -2),
}
_MOST_JOINS_TRIED = 200


@dataclass(frozen=True)
class Curve:
    """`coefficients` multiply 1, x, (x²) and the hinge term, with x counted from `origin`."""

    shape: str
    join: float | None
    origin: float
    coefficients: tuple[float, ...]
    squares: float  # the weighted sum of squared residuals
    points: int
    residual_sd: float

    def __call__(self, x: Numbers) -> Numbers:
        return np.asarray(_terms(self.shape, x, self.join, self.origin) @ np.array(self.coefficients))

    @property
    def criterion(self) -> float:
        """Schwarz's: lower is better. A join that was sought counts as a parameter."""
        parameters = len(self.coefficients) + (self.join is not None)
        return float(self.points * np.log(max(self.squares, 1e-300) / self.points) + parameters * np.log(self.points))


def _terms(shape: str, x: Numbers, join: float | None, origin: float) -> Numbers:
    degree, hinge = SHAPES[shape]
    columns = [(x - origin) ** power for power in range(degree + 1)]
    if join is not None:
        beyond = np.maximum(x - join, 0) ** abs(hinge)
        # Taking the hinge from the square leaves a straight line past the join.
        columns = [*columns, beyond] if hinge > 0 else [*columns[:2], columns[2] - beyond]
    return np.column_stack(columns)


def fit_curve(x: Numbers, y: Numbers, shape: str, join: float | None = None, weights: Numbers | None = None) -> Curve:
    """Without a `join`, a joined shape gets the best one."""
    if join is None and SHAPES[shape][1]:
        join = _best_join(x, y, shape)
    origin = float(x.min()) if x.min() > 10 * np.ptp(x) else 0.0  # powers of epoch times lose their precision
    roots = np.ones(len(x)) if weights is None else np.sqrt(weights)
    terms = _terms(shape, x, join, origin) * roots[:, None]
    sizes = np.maximum(np.abs(terms).max(axis=0), 1e-300)
    coefficients = np.linalg.lstsq(terms / sizes, y * roots)[0] / sizes
    squares = float(np.sum((y * roots - terms @ coefficients) ** 2))
    spread = float(np.sqrt(squares / max(len(x) - len(coefficients), 1)))
    return Curve(shape, join, origin, tuple(coefficients.tolist()), squares, len(x), spread)


def _best_join(x: Numbers, y: Numbers, shape: str) -> float:
    def squares(join: float) -> float:
        return fit_curve(x, y, shape, join).squares

    inner = np.unique(x)[1:-1]
    joins = inner[:: len(inner) // _MOST_JOINS_TRIED + 1].tolist()
    place = int(np.argmin([squares(join) for join in joins]))
    sides = [(joins[max(place - 1, 0)], joins[place]), (joins[place], joins[min(place + 1, len(joins) - 1)])]
    refined = [float(minimize_scalar(squares, bounds=side, method="bounded").x) for side in sides if side[0] < side[1]]
    return float(min([joins[place], *refined], key=squares))


def vertex(places: Sequence[float], sums: Sequence[float]) -> float:
    """The lowest point of the parabola fitted through some sums; NaN if it has none."""
    bend, slope, _ = np.polyfit(places, sums, 2)
    return float(-slope / (2 * bend)) if bend > 0 else float("nan")
