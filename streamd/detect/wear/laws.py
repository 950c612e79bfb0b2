"""The ways in which a level may move. Each runs from 0 at its onset to 1 at present, and on from there.

Progress is the time since the onset, as a share of that until now.
"""

import math

import numpy as np

from streamd.detect.compiling.compiled import kernel

# The figure of a power law is its power. That of an exponential is how many times its pace has grown e-fold so far.
# A runaway, as a crack is, would grow without bound by a certain time; its figure is the share of that which has gone.
STILL, POWER, EXPONENTIAL, RUNAWAY = range(4)
# Family, figure, and chance against the others before any reading is seen. Powers and folds go in halves, for speed.
_LAWS = (
    (POWER, 1, 0.4),
    (EXPONENTIAL, 2, 0.07),
    (EXPONENTIAL, -40, 0.05),  # a step
    (STILL, 0, 0.15),
    (EXPONENTIAL, -3, 0.05),  # it settles, as after a change in the load
    *((POWER, power, chance) for power, chance in ((0.5, 0.03), (1.5, 0.04), (2, 0.07), (3, 0.015))),
    *((EXPONENTIAL, folds, chance) for folds, chance in ((1, 0.04), (3, 0.08), (4.5, 0.06), (7, 0.02))),
    *((RUNAWAY, gone, 0.005) for gone in (0.3, 0.6)),
)
LAWS, A_FEW = len(_LAWS), 3  # the first few are enough to tell the kinds of noise apart
_FAMILIES, _FIGURES, CHANCES = (np.array(column) for column in zip(*_LAWS, strict=True))
_HALVES, _GROWN = np.round(2 * _FIGURES).astype(np.int64), np.expm1(_FIGURES)
_FURTHEST, _CLOSEST_TO_RUNAWAY = 16.0, 1e-6  # far beyond any limit, and still finite when squared


@kernel
def wears(law: int) -> bool:
    """Whether it goes on, and does not come to rest."""
    return bool(_FIGURES[law] > 0)


@kernel
def speeds_up(law: int) -> bool:
    return bool(_FIGURES[law] > (1 if _FAMILIES[law] == POWER else 0))


@kernel
def half_fold(progress: float) -> float:
    """What every exponential's shape is made from."""
    return math.exp(min(progress, _FURTHEST) / 2)


@kernel
def shape(law: int, progress: float, half_folded: float) -> float:
    """
    >>> round(shape(0, 3.0, half_fold(3.0)), 9), round(shape(1, 1.0, half_fold(1.0)), 9)
    (3.0, 1.0)
    """
    if _FAMILIES[law] == EXPONENTIAL:
        return float((half_folded ** _HALVES[law] - 1) / _GROWN[law])
    if _FAMILIES[law] == POWER:
        return float(math.sqrt(progress) ** _HALVES[law])
    gone = float(_FIGURES[law])
    return progress * (1 - gone) / max(1 - gone * progress, _CLOSEST_TO_RUNAWAY) if gone else 0.0


@kernel
def life_of(law: int, reached: float) -> tuple[float, float]:
    """The progress at which a law that wears reaches a shape, and how many times its pace has grown e-fold by then."""
    figure = float(_FIGURES[law])
    if _FAMILIES[law] == POWER:
        return float(reached ** (1 / figure)), 0.0
    if _FAMILIES[law] == EXPONENTIAL:
        folds = math.log1p(reached * _GROWN[law])
        return folds / figure, folds
    return reached / (1 - figure + figure * reached), 2 * math.log1p(reached * figure / (1 - figure))
