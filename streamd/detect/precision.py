"""Writes an alert's figures with the precision that the readings have, and with enough to tell them apart."""

import math
from collections.abc import Iterable

from streamd.detect.words import FIRST_WORD, LAST_WORD

_MOST_DECIMALS = 15
_SINGLE = 2e-7  # a reading that has passed through single precision is this far from what was meant
SHOWN_PARTS = 100  # of a reading, which its figure tells apart where no change gives the scale
_LARGEST_PLAIN = 1e15
_LARGEST_SLACK = 1e-4  # so that the decimals of a large reading are not taken for rounding
_FINEST = 30  # decimals; no reading is smaller
_MOST_FIXED = 8  # decimals; with more, an exponent is easier to read


def decimals_of(readings: Iterable[float]) -> int:
    """The fewest decimals that write all of the readings.

    >>> decimals_of([44, 0]), decimals_of([1.4, 1.5]), decimals_of([5.079999923706055]), decimals_of([1.09e9 + 0.25])
    (0, 1, 2, 2)
    """
    return max(map(_decimals, readings))


def _decimals(reading: float) -> int:
    slack = min(_SINGLE * abs(reading), _LARGEST_SLACK)
    return next((n for n in range(_MOST_DECIMALS) if abs(round(reading, n) - reading) <= slack), _MOST_DECIMALS)


def decimals_for(size: float) -> int:
    """The decimals that give a difference of this size to two digits."""
    return min(max(1 - math.floor(math.log10(size)), 0), _FINEST) if 0 < size < math.inf else _MOST_DECIMALS


def decimals_apart(first: float, second: float, decimals: int) -> int:
    """At least `decimals`, and as many more as show the difference between two figures to within a half.

    >>> decimals_apart(44.2, 0.1, 0), decimals_apart(100.2, 100.4, 0), decimals_apart(100.4, 100.6, 0)
    (0, 1, 1)
    """
    gap = second - first
    if not (math.isfinite(gap) and gap):
        return decimals
    while decimals < _FINEST and abs(round(second, decimals) - round(first, decimals) - gap) > abs(gap) / 2:
        decimals += 1
    return decimals


def written(value: float, decimals: int) -> str:
    """
    >>> written(96.9134, 1), written(1090000123.4, 0), written(-0.001, 1), written(1e30, 2), written(2.5e-12, 13)
    ('96.9', '1090000123', '0.0', '1e+30', '2.5e-12')
    """
    if not abs(value) < _LARGEST_PLAIN:
        return f"{value:.6g}"
    value = round(value, decimals) + 0.0
    return f"{value:.15g}" if decimals > _MOST_FIXED else f"{value:.{decimals}f}"


def finite_or_none(number: float) -> float | None:
    """None for a word too, which is no figure."""
    return float(number) if math.isfinite(number) and not FIRST_WORD <= number < LAST_WORD else None
