"""Looks in a channel's subsample for its states."""

import math

import numpy as np

from streamd.config.durations import DAY
from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Doubles
from streamd.detect.learning.faulty_levels import FaultyLevels, is_faulty
from streamd.detect.learning.readings import Readings, is_flickering, resolution
from streamd.detect.learning.states import BETWEEN, MOST_STATES, Level, States, is_near, state_of
from streamd.detect.learning.subsample import Subsample, in_order, span_of

_FEWEST_POINTS, _FEWEST_IN_A_STATE = 48, 8
_FINEST_LINK = 32  # parts of the whole range
APART = 8.0  # standard deviations between two states, at least
_COVERED = 0.88  # the share of the time that the states must account for
_FEWEST_VISITS = 4
_LONG_ENOUGH, _LARGE_SHARE = 7 * DAY, 0.25  # two visits do where they have taken that much time together
FEWEST_STEPS, _COARSE = 3.5, 0.1  # a status apart, neighbouring steps of a reading are no states
_TAIL_PARTS = 6  # a sixth of normal noise lies beyond one standard deviation on each side
_NOT_A_DIGIT = 1e-6  # a gap whose logarithm is further than this from a whole number is no last digit


@kernel
def find_states(
    states: States, subsample: Subsample, faulty: FaultyLevels, readings: Readings, regular_after: float
) -> None:
    """Proposes states if the subsample shows more than are known. What alerts in a known state makes no further one."""
    values = in_order(subsample, states.count == 0)
    if len(values) < _FEWEST_POINTS:
        return
    whole, parts = values[len(values) - 3] - values[2], _FINEST_LINK
    while whole > 0 and parts > 2 and not states.proposed:
        count = _group(states, faulty, values, whole / parts)
        if max(states.count, 1) < count <= MOST_STATES and _are_distinct(states.found, count, readings):
            states.proposed = count if _are_regular(states, count, subsample, regular_after) else 0
        parts //= 2


@kernel
def _group(states: States, faulty: FaultyLevels, values: Doubles, link: float) -> int:
    """Fills `found` with the large groups that gaps wider than `link` part the values into. Returns their number."""
    count = first = 0
    for stop in range(1, len(values) + 1):
        if stop < len(values) and values[stop] - values[stop - 1] <= link:
            continue
        size, centre = stop - first, values[(first + stop) // 2]
        if size >= _FEWEST_IN_A_STATE and not is_faulty(faulty, centre):
            level = states.found[min(count, MOST_STATES - 1)]
            level.centre, level.spread = (
                centre,
                (values[stop - 1 - size // _TAIL_PARTS] - values[first + size // _TAIL_PARTS]) / 2,
            )
            count += 1
        first = stop
    return count


@kernel
def _are_distinct(levels: list[Level], count: int, readings: Readings) -> bool:
    for state in range(count - 1):
        lower, upper = levels[state], levels[state + 1]
        gap = upper.centre - lower.centre
        if gap < APART * max(lower.spread, upper.spread):
            return False
        # Levels with no noise to be seen may be no more than neighbouring steps of a coarse reading.
        if min(lower.spread, upper.spread) == 0 and gap < _COARSE * max(upper.centre, -lower.centre):
            return False
        is_status = count == 2 and _is_status(lower.centre, upper.centre) and not is_flickering(readings)
        if gap < FEWEST_STEPS * resolution(readings) and not is_status:
            return False
    return True


@kernel
def _is_status(lower: float, upper: float) -> bool:
    """For a reading with two values. Off and on are states; 4 and 5, or 1.4 and 1.5, are a last digit that flickers."""
    digits = math.log10(upper - lower)
    return lower == 0 or (upper - lower > _COARSE * upper and abs(digits - round(digits)) > _NOT_A_DIGIT)


@kernel
def _are_regular(states: States, count: int, subsample: Subsample, regular_after: float) -> bool:
    """Whether each has been visited again and again, over much of the subsample's time, and little else has.

    It also notes each one's share of the time and its longest stay.
    """
    levels, (visits, points, firsts, lasts) = states.found, np.zeros((4, MOST_STATES))
    earlier, outliers, counted, arrived = BETWEEN, 0, 0, 0.0
    for state in range(count):
        levels[state].longest = 0.0
    for point in range(subsample.used):
        value, time = subsample.values[point], float(subsample.times[point])
        state = state_of(levels, count, value)
        if states.count and subsample.passing[point]:
            continue
        counted += 1
        if state == BETWEEN or not is_near(levels, count, state, value):
            outliers += 1
            continue
        arrived = arrived if state == earlier else time
        levels[state].longest = max(levels[state].longest, time - arrived + span_of(subsample) / subsample.used)
        firsts[state], lasts[state] = firsts[state] if points[state] else time, time
        visits[state], points[state], earlier = visits[state] + (state != earlier), points[state] + 1, state
    span = span_of(subsample)
    for state in range(count):
        share = levels[state].share = points[state] / counted
        needed = 2 if share >= _LARGE_SHARE and share * span >= max(regular_after, _LONG_ENOUGH) else _FEWEST_VISITS
        often = visits[state] >= needed and lasts[state] - firsts[state] >= min(regular_after, span / 2)
        if not often or outliers > points[state] / 2:
            return False
    return outliers <= (1 - _COVERED) * counted
