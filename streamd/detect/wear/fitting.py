"""Fits one model to a history: a law of wear, a stretch of time in which it began, and what the level did before.

The fit is linear, so its coefficients and the noise's variance are integrated out exactly.
"""

import math
from typing import Annotated

import numpy as np

from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Doubles, Record
from streamd.detect.numerics import NEXT_TO_NOTHING, TINY, UNIFORM
from streamd.detect.wear.history import History
from streamd.detect.wear.laws import half_fold, shape
from streamd.detect.wear.noises import Noise

# The terms of a model. `ONSET` moves the onset within its stretch, so that precise readings fit between two.
LEVEL, EARLIER_PACE, READINGS, RISE, ONSET = range(5)
_FIXED = 3  # the terms that all models share come first
_OWN, _SHARED, PRODUCTS = 3, 4, 5  # a shape's products: with those, with itself, and with its elder by one onset
_TERMS = 5


class Model(Record):
    law: int
    moving: bool  # at a steady pace, before the onset
    older: float  # ages between which it began
    younger: float
    # Once fitted: the coefficients in the row of the readings, and minus their covariances per unit of `variance`.
    swept: Annotated[Doubles, 5, 5]
    variance: float
    slow_noise: float  # as `on_the_level` gives them
    unevenness: float
    rate_wander: float
    weight: float
    level: float  # at the horizon that was last asked for
    error: float


@kernel
def lay_out(history: History, onsets: Doubles, laws: int) -> Doubles:
    """A row for each point: the fixed terms, then the shape of each law from each onset."""
    columns = np.zeros((history.used, _FIXED + len(onsets) * laws))
    for row in range(history.used):
        point = history.points[row]
        columns[row, LEVEL], columns[row, EARLIER_PACE] = 1.0, -point.age / history.points[0].age
        columns[row, READINGS], sides = point.value, 2 if point.spread else 1
        for side in range(sides):  # a point is a mean over a stretch, which two times stand in for
            for onset in range(len(onsets)):
                progress = 1 - (point.age + (2 * side - 1) * point.spread) / onsets[onset]
                if progress <= 0:
                    break
                half_folded = half_fold(progress)
                for law in range(laws):
                    columns[row, _FIXED + onset * laws + law] += shape(law, progress, half_folded) / sides
    return columns


@kernel
def multiply(columns: Doubles, laws: int, noise: Noise, products: Doubles) -> None:
    """Takes the noise's correlation out of the columns, and fills in their products."""
    white, widths, width = np.empty(columns.shape), np.empty(len(columns), np.int64), _FIXED
    for row in range(len(columns)):
        while width < columns.shape[1] and columns[row, width] > 0:  # a shape is zero before its onset
            width += laws
        widths[row] = width
        for column in range(width):
            white[row, column] = columns[row, column]
        for earlier in range(row):
            share = noise.matrix[row, earlier]
            for column in range(widths[earlier] if abs(share) > TINY else 0):
                white[row, column] -= share * white[earlier, column]
        share = 1 / noise.matrix[row, row]
        for column in range(width):
            white[row, column] *= share
            products[_OWN, column] += white[row, column] ** 2
        for term in range(_FIXED):
            share = white[row, term]
            for column in range(width):
                products[term, column] += share * white[row, column]
        for column in range(laws, width):
            products[_SHARED, column] += white[row, column] * white[row, column - laws]


@kernel
def fit(model: Model, products: Doubles, onset: int, laws: int, noise: Noise, freedom: int) -> float:
    """Returns the log of the evidence. The model began between the onset with this number and the one before."""
    firmness = noise.variance  # against that expected of a coefficient, which is one
    swept, younger = model.swept, _FIXED + onset * laws + model.law
    older = younger - laws
    for term in range(_FIXED):
        for other in range(_FIXED):
            swept[term, other] = products[term, other]
        swept[term, RISE] = swept[RISE, term] = (products[term, older] + products[term, younger]) / 2
        swept[term, ONSET] = swept[ONSET, term] = products[term, younger] - products[term, older]
    both, shared = products[_OWN, older] + products[_OWN, younger], products[_SHARED, younger]
    swept[RISE, RISE], swept[ONSET, ONSET] = (both + 2 * shared) / 4, both - 2 * shared
    swept[RISE, ONSET] = swept[ONSET, RISE] = (products[_OWN, younger] - products[_OWN, older]) / 2
    for term in range(0 if model.moving else _TERMS):
        swept[term, EARLIER_PACE] = swept[EARLIER_PACE, term] = 0.0

    cost = _sweep(model, LEVEL, 0.0) * _sweep(model, RISE, firmness) / firmness
    cost *= _sweep(model, ONSET, UNIFORM * firmness) / (UNIFORM * firmness)  # it is evenly likely within its stretch
    if model.moving:
        cost *= _sweep(model, EARLIER_PACE, firmness) / firmness
    model.variance = (max(swept[READINGS, READINGS], 0.0) + noise.rounding) / freedom
    # A law stands for a rise that can be seen. One that has yet to show is a new fault, which nobody can foresee.
    seen = min(swept[READINGS, RISE] ** 2 - firmness * swept[RISE, RISE], 1.0)
    return noise.evidence + (math.log(seen * seen / cost) - freedom * math.log(model.variance)) / 2


@kernel
def _sweep(model: Model, term: int, firmness: float) -> float:
    """Regresses the other terms on one. Returns the pivot."""
    swept = model.swept
    pivot = max(swept[term, term], 0.0) + firmness
    inverse = 1 / pivot
    for row in range(_TERMS):
        if row != term:
            share = swept[row, term] * inverse
            for column in range(_TERMS):
                swept[row, column] -= share * swept[term, column]
            swept[row, term] = share
    for row in range(_TERMS):
        swept[term, row] = swept[row, term]
    swept[term, term] = -inverse
    return float(pivot)


@kernel
def predict(model: Model, horizon: float, span: float) -> None:
    """Sets its level and error. `span` is the age of the history's first point."""
    early, late = max(1 + horizon / model.older, 0.0), max(1 + horizon / model.younger, 0.0)
    older, younger = shape(model.law, early, half_fold(early)), shape(model.law, late, half_fold(late))
    terms = (1.0, horizon / span, 0.0, (older + younger) / 2, younger - older)
    level, ahead = 0.0, max(horizon, 0.0)
    variance = model.slow_noise + model.unevenness * ahead + model.rate_wander * ahead**3
    for row in range(_TERMS):
        level += model.swept[READINGS, row] * terms[row]
        for column in range(_TERMS):
            variance -= model.swept[row, column] * terms[row] * terms[column]
    model.level, model.error = level, math.sqrt(max(variance * model.variance, NEXT_TO_NOTHING))
