"""The latest readings: their median, which no lone wild row moves, and the resolution that they show."""

import math

import numpy as np

from streamd.detect.compiling.compiled import hot_kernel, kernel
from streamd.detect.compiling.layout import Cold, Record, Single, Word
from streamd.detect.numerics import is_about

_ROUNDING, _LEAST_ROUNDING = 1e-12, 1e-15
_CLEAR_OF_ROUNDING = 100
_FLICKERS = 5.5  # changes of one size that make it the reading's step: more than three outages leave
_MOST_FLICKERS = 64.0
_FLICKER_MEMORY = 30 * 86400.0
_STAYED, _DENSE = 3, 64  # samples
_FLICKERING = 0.2
_FINE = 0.1  # of the reading itself: a larger change may be a status, or an outage


JUMP_SAMPLES = 3  # that it takes to move the median
_LARGEST_NARROWED = 1e6  # above this, single precision keeps no decimals worth the name
MEDIAN_OF = 5  # readings, so that two wild ones in a row move nothing
_FINER = 0.7  # a change under this many steps shows a finer step
_ONE_STEP = 1.6  # a change under this many steps is one step, with its rounding
_FLICKERS_KEPT = 0.99  # at each larger change


class Readings(Record):
    count: Word  # stops at the five that are kept
    last: float
    second: float
    third: float
    fourth: float
    fifth: float
    last_time: float
    second_time: float
    third_time: float
    run: Word  # samples with the latest value, and with the one before
    earlier_run: Word
    least_change: float
    flickers: float  # how often a change of that size has been seen lately
    lone: Single  # the share of the latest values that came for one sample only
    held: Cold[float]  # the last value that stayed for a few samples
    plateau_step: Single  # the commonest change from one such value to the next, and its lead over the others
    plateau_votes: Single


@kernel
def rounding_error(value: float) -> float:
    """Up to this, a difference comes from rounding in the arithmetic."""
    return max(abs(value) * _ROUNDING, _LEAST_ROUNDING)


@kernel
def least_visible(value: float) -> float:
    return _CLEAR_OF_ROUNDING * rounding_error(value)


@kernel
def _is_same(value: float, earlier: float) -> bool:
    if abs(value - earlier) <= rounding_error(earlier):
        return True
    # A gateway may send one number now in single precision and now in double.
    narrowed = abs(value) < _LARGEST_NARROWED and (
        float(np.float32(value)) == earlier or float(np.float32(earlier)) == value
    )
    return narrowed and max(abs(value), abs(earlier)) % 1 != 0 and min(abs(value), abs(earlier)) % 1 != 0


@hot_kernel
def note_reading(readings: Readings, value: float, time: float) -> float:
    """Returns the value, or the one before it if only rounding parts them."""
    if readings.count == 0:
        readings.last = readings.second = readings.third = readings.fourth = value
        readings.last_time = readings.second_time = time
        readings.run = readings.earlier_run = 0
    elif _is_same(value, readings.last):
        value = readings.last
    readings.fifth, readings.fourth, readings.third = readings.fourth, readings.third, readings.second
    readings.second, readings.last = readings.last, value
    readings.third_time, readings.second_time, readings.last_time = readings.second_time, readings.last_time, time
    readings.count = min(readings.count + 1, MEDIAN_OF)
    _note_change(readings)
    return value


@kernel
def _note_change(readings: Readings) -> None:
    change, run, earlier_run = abs(readings.last - readings.second), readings.run, readings.earlier_run
    if change == 0:
        readings.run = min(run + 1, _DENSE)
        if readings.run == _STAYED:
            _note_plateau(readings)
        return
    readings.run, readings.earlier_run = 1, run
    readings.lone += ((run == 1) - readings.lone) / _DENSE
    # A wild row or two, now and then, shows no step. Levels that stay do, and so does dense flicker.
    wild = min(run, earlier_run) < _STAYED and (run + earlier_run >= _DENSE or earlier_run == 0)
    if wild and change > _FINE * min(abs(readings.last), abs(readings.second)):
        return
    if change < _FINER * readings.least_change or readings.flickers < 0.5:
        readings.least_change, readings.flickers = change, 1.0
    elif change < _ONE_STEP * readings.least_change:
        readings.flickers = min(readings.flickers + 1, _MOST_FLICKERS)
    else:
        readings.flickers *= _FLICKERS_KEPT  # so that one odd value does not pass for the step for ever


@kernel
def _note_plateau(readings: Readings) -> None:
    """A mean of coarse readings takes any value while they flicker, but stays only on their steps."""
    change, readings.held = abs(readings.last - readings.held), readings.last
    if not 0 < change <= _FINE * abs(readings.last):
        return
    if is_about(change, readings.plateau_step):
        readings.plateau_votes = min(readings.plateau_votes + 1, _MOST_FLICKERS)
    elif readings.plateau_votes >= 1:
        readings.plateau_votes -= 0.5
    else:
        readings.plateau_step, readings.plateau_votes = change, 1.0


@kernel
def forget_flickers(readings: Readings, seconds: float) -> None:
    """A status that has long held still is watched for every move again."""
    if readings.least_change > _FINE * abs(readings.last):
        readings.flickers *= math.exp(-seconds / _FLICKER_MEMORY)


@kernel
def resolution(readings: Readings) -> float:
    """The step between neighbouring readings; zero until flicker has shown it."""
    step = readings.least_change if readings.flickers >= _FLICKERS else 0.0
    return max(step, readings.plateau_step / 2) if readings.plateau_votes >= _STAYED else step


@kernel
def is_flickering(readings: Readings) -> bool:
    return readings.lone > _FLICKERING


@kernel
def median_of_three(first: float, second: float, third: float) -> float:
    return min(max(third, min(first, second)), max(first, second))


@kernel
def present_level(readings: Readings) -> float:
    """The median of the last five, so that it takes three to move it."""
    lower = max(min(readings.last, readings.second), min(readings.third, readings.fourth))
    upper = min(max(readings.last, readings.second), max(readings.third, readings.fourth))
    return median_of_three(lower, upper, readings.fifth)


@kernel
def newest_level(readings: Readings) -> float:
    """The median of the last three: the best figure for a level that has just moved."""
    return median_of_three(readings.last, readings.second, readings.third)
