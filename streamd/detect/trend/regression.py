"""Fits the latest stretch of a window with a line or a parabola, whichever the evidence supports."""

import math

import numpy as np

from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Doubles, Record
from streamd.detect.numerics import NEXT_TO_NOTHING, TINY

FEWEST_POINTS = 5
_BREAK = 18.0  # gains in squared error, in units of the noise variance, that justify a richer model
_BEND = 11.0
_MOST_RAISED = 6.0
_ROUNDING = 1e-13  # of a value, after the arithmetic of a fit
_TWO_LINES = 4  # coefficients
_POOR_ESTIMATE = 8  # spare points, with which the noise is so poorly known that the gain must be three times as large
_MOST_CORRELATION = 0.9  # between neighbours; nearer to one, the widening would have no bound
_LEAST_FREEDOM = 3.0  # that the widening leaves, so that a clear trend can still be significant


class Curve(Record):
    """level + slope·u + bend·(u² − skew·u − spread), with u the time since `middle`.

    The three terms are orthogonal, so their errors add.
    """

    points: int
    start: float  # time of the first point fitted
    middle: float
    level: float
    slope: float
    bend: float
    skew: float
    spread: float
    level_variance: float
    slope_variance: float
    bend_variance: float
    freedom: float
    beats_step: bool  # a ramp explains the points better than one step does
    broken: bool  # earlier points followed another line


@kernel
def value_at(curve: Curve, time: float) -> float:
    u = time - curve.middle
    return curve.level + curve.slope * u + curve.bend * (u * u - curve.skew * u - curve.spread)


@kernel
def slope_at(curve: Curve, time: float) -> float:
    return curve.slope + curve.bend * (2 * (time - curve.middle) - curve.skew)


@kernel
def error_at(curve: Curve, time: float) -> float:
    """The standard error of `value_at`."""
    u = time - curve.middle
    bowed = u * u - curve.skew * u - curve.spread
    return math.sqrt(curve.level_variance + curve.slope_variance * u * u + curve.bend_variance * bowed**2)


@kernel
def _running_errors(times: Doubles, values: Doubles, weights: Doubles, start: int, stop: int, stride: int) -> Doubles:
    """Squared errors of a line (row 0) and of a constant (row 1) through the points from `start` to each."""
    errors = np.zeros((2, len(times)))
    total = mean_time = mean_value = time_squares = products = value_squares = 0.0
    for index in range(start, stop, stride):
        later, higher = times[index] - mean_time, values[index] - mean_value
        share = weights[index] / (total + weights[index])
        time_squares += total * share * later * later
        products += total * share * later * higher
        value_squares += total * share * higher * higher
        total += weights[index]
        mean_time += share * later
        mean_value += share * higher
        explained = products * products / time_squares if time_squares > 0 else 0.0
        errors[0, index] = max(value_squares - explained, 0.0)
        errors[1, index] = value_squares
    return errors


@kernel
def fit_from(curve: Curve, times: Doubles, values: Doubles, weights: Doubles, first: int, bent: bool) -> float:
    """Weighted least squares on the points from `first` on. Returns the squared error.

    The variances are left per unit of noise variance, for `scale_errors` to complete.
    """
    total = middle = level = 0.0
    for index in range(first, len(times)):
        total += weights[index]
        middle += weights[index] * (times[index] - times[first])
        level += weights[index] * (values[index] - values[first])
    curve.middle, curve.level = times[first] + middle / total, values[first] + level / total
    squares = cubes = rise = 0.0
    for index in range(first, len(times)):
        u = times[index] - curve.middle
        squares += weights[index] * u * u
        cubes += weights[index] * u * u * u
        rise += weights[index] * u * (values[index] - curve.level)
    squares = max(squares, TINY)
    curve.slope, curve.skew, curve.spread = rise / squares, cubes / squares, squares / total
    bows = bowing = 0.0
    for index in range(first, len(times)):
        u = times[index] - curve.middle
        bowed = u * u - curve.skew * u - curve.spread
        bows += weights[index] * bowed * bowed
        bowing += weights[index] * bowed * (values[index] - curve.level)
    curve.bend = bowing / bows if bent and bows > 0 else 0.0
    curve.bend_variance = 1 / bows if bent and bows > 0 else 0.0
    curve.level_variance, curve.slope_variance = 1 / total, 1 / squares
    curve.points, curve.start = len(times) - first, times[first]
    error = 0.0
    for index in range(first, len(times)):
        error += weights[index] * (values[index] - value_at(curve, times[index])) ** 2
    return error


@kernel
def _at_least(measured: float, known: float) -> float:
    """A short stretch hides slow noise, because the fit follows it. The baseline has seen more of it."""
    return max(measured, min(known, _MOST_RAISED * measured))


@kernel
def choose_stretch(
    curve: Curve, times: Doubles, values: Doubles, weights: Doubles, known_noise: float
) -> tuple[int, bool]:
    """Where the latest regime starts, and whether it bends. Cuts the window at each clear break."""
    count, first, bent = len(times), 0, False
    rounding = weights[-1] * (_ROUNDING * values[-1]) ** 2 + NEXT_TO_NOTHING
    later = _running_errors(times, values, weights, count - 1, -1, -1)
    curve.beats_step = False
    while count - first >= FEWEST_POINTS:
        earlier = _running_errors(times, values, weights, first, count, 1)
        cut, cut_error, step_error = first, math.inf, math.inf
        for index in range(first + 1, count):
            step_error = min(step_error, earlier[1, index - 1] + later[1, index])
            if earlier[0, index - 1] + later[0, index] < cut_error:
                cut, cut_error = index, earlier[0, index - 1] + later[0, index]
        line_error = later[0, first]
        bent_error = fit_from(curve, times, values, weights, first, True)
        spare = count - first - _TWO_LINES
        noise = max(_at_least(min(cut_error / spare, bent_error / (spare + 1)), known_noise), rounding)
        doubt = 1 + _POOR_ESTIMATE / spare + (_POOR_ESTIMATE / spare) ** 2
        bent = line_error - bent_error > _BEND * noise * doubt
        # A ramp that began inside the window also looks bent, and a parabola would overshoot it.
        settled = bent_error <= cut_error + noise if bent else line_error - cut_error <= _BREAK * noise * doubt
        if settled:
            curve.beats_step = (bent_error if bent else line_error) < step_error
            break
        first, bent = cut, False
    curve.broken = first > 0
    return first, bent


@kernel
def scale_errors(
    curve: Curve, times: Doubles, values: Doubles, weights: Doubles, first: int, known_noise: float
) -> None:
    """Completes the variances with the measured noise, widened for autocorrelated residuals."""
    squares = products = previous = 0.0
    for index in range(first, len(times)):
        residual = math.sqrt(weights[index]) * (values[index] - value_at(curve, times[index]))
        squares += residual * residual
        products += residual * previous
        previous = residual
    points = len(times) - first
    terms = 3 if curve.bend_variance > 0 else 2
    # Fitting biases the residuals' autocorrelation down by about (terms + 3ρ) / points.
    measured = products / squares if squares > 0 else 0.0
    correlation = min(
        max(measured + (terms + 3 * max(measured, 0.0)) / points - 1 / math.sqrt(points), 0.0), _MOST_CORRELATION
    )
    widening = (1 + correlation) / (1 - correlation)
    noise = squares / max(points - terms, 1)
    noise = max(noise * widening, _at_least(noise, known_noise))
    curve.freedom = max(points / widening - terms, min(points - terms, _LEAST_FREEDOM), 1.0)
    curve.level_variance *= noise
    curve.slope_variance *= noise
    curve.bend_variance *= noise
