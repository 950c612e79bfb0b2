"""A channel's states: the few levels that it keeps returning to. Each is judged in a row of its own, as a mode is."""

import math
from typing import Annotated

import numpy as np

from streamd.config.durations import DAY
from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Byte, Cold, Doubles, Record, Word
from streamd.detect.learning.readings import Readings, is_flickering, resolution
from streamd.detect.learning.survey import Survey, in_order

MOST_STATES = 4
BETWEEN = MOST_STATES  # in place of a state
_REACH = 0.2  # of the way to the next state, within which a reading belongs to a state
_ARRIVED = 4.0  # spreads from its centre
_WHOLE_WAY = 4.0  # times the part of it that lies between the states
_FOLLOWED_OVER = 64  # samples
_TRIFLE = 0.02  # of the way to the next state: a smaller change is no news, unless Wald's tests can weigh it
_FIRST_DOUBT = 6.0  # spreads, by which a state that has just been found may be off
_FEWEST_POINTS, _FEWEST_IN_A_STATE = 48, 8
_FINEST_LINK = 32  # parts of the whole range
APART = 8.0  # standard deviations between two states, at least
_COVERED = 0.88  # the share of the time that the states must account for
_FEWEST_VISITS = 4
_LONG_ENOUGH, _LARGE_SHARE = 7 * DAY, 0.25  # two visits do where they have taken that much time together
FEWEST_STEPS, _COARSE = 3.5, 0.1  # a status apart, neighbouring steps of a reading are no states


class Level(Record):
    centre: float
    spread: float  # standard deviation, when it was found
    lane: Word


class States(Record):
    count: Byte
    present: Byte  # that the latest reading belongs to, or BETWEEN
    proposed: Byte  # how many are in `found`, for which Python has yet to make rows
    outdated: bool  # the channel has new ways, and Python has yet to revise its states
    outdated_since: Cold[float]
    on_the_way: Cold[float]  # seconds for which the readings have lain off their state, toward another
    levels: Cold[Annotated[list[Level], MOST_STATES]]  # lowest first
    found: Cold[Annotated[list[Level], MOST_STATES]]
    struck: Cold[Byte]  # how many levels an operator has ruled out
    struck_lows: Cold[Annotated[Doubles, MOST_STATES]]
    struck_highs: Cold[Annotated[Doubles, MOST_STATES]]


STRUCK = ("struck", "struck_lows", "struck_highs")


@kernel
def state_of(levels: list[Level], count: int, value: float) -> int:
    """The lowest and the highest state reach outward without end, so their own checks judge what goes beyond them."""
    for state in range(count - 1):
        share = (value - levels[state].centre) / (levels[state + 1].centre - levels[state].centre)
        if share < 1 - _REACH:
            return state if share <= _REACH else BETWEEN
    return count - 1


@kernel
def follow_level(states: States, level: float, usual: float) -> None:
    """Moves the present state with its readings, so that wear within it stays its own. `usual` is its baseline."""
    own = states.levels[states.present]
    target = level if is_near(states.levels, states.count, states.present, level) else usual
    if state_of(states.levels, states.count, target) == states.present:
        own.centre += (target - own.centre) / _FOLLOWED_OVER


@kernel
def trifle_of(states: States, state: int, youth: float, steady: bool) -> float:
    """A change within a state that is too small to report. `youth` sinks from one to zero as the state is learnt."""
    gap = gap_at(states.levels, states.count, state)
    doubt = min(_FIRST_DOUBT * states.levels[state].spread, _REACH * gap) * youth
    return max(doubt, min(_TRIFLE * gap, states.levels[state].spread) if steady and youth == 0 else _TRIFLE * gap)


@kernel
def is_near(levels: list[Level], count: int, state: int, value: float) -> bool:
    return abs(value - levels[state].centre) <= _REACH * gap_at(levels, count, state)


@kernel
def is_on_the_way(states: States, value: float, elapsed: float, transit: float) -> bool:
    """Whether a reading is part of a slow move from state to state, whose ends must not be taken for the states."""
    state = min(states.present, states.count - 1)
    own = states.levels[state]
    inside = states.levels[0].centre < value < states.levels[states.count - 1].centre
    near = max(_ARRIVED * own.spread, 2 * _TRIFLE * gap_at(states.levels, states.count, state))
    off = states.present == BETWEEN or (inside and abs(value - own.centre) > near)
    states.on_the_way = states.on_the_way + elapsed if off else 0.0
    return 0 < states.on_the_way <= _WHOLE_WAY * transit


@kernel
def outdate(states: States, since: float) -> None:
    states.outdated, states.outdated_since = True, since


@kernel
def is_struck(states: States, value: float) -> bool:
    found = False
    for place in range(states.struck):
        found |= states.struck_lows[place] <= value <= states.struck_highs[place]
    return found


@kernel
def find_states(states: States, survey: Survey, readings: Readings, regular_after: float) -> None:
    """Proposes states if the survey shows more than are known."""
    if survey.used < _FEWEST_POINTS:
        return
    values = in_order(survey, 0, survey.used, True)
    whole, parts = values[len(values) - 3] - values[2], _FINEST_LINK
    while whole > 0 and parts > 2 and not states.proposed:
        count = _group(states, values, whole / parts)
        if max(states.count, 1) < count <= MOST_STATES and _are_distinct(states.found, count, readings):
            states.proposed = count if _are_regular(states.found, count, survey, regular_after) else 0
        parts //= 2


@kernel
def _group(states: States, values: Doubles, link: float) -> int:
    """Fills `found` with the large groups that gaps wider than `link` part the values into. Returns their number."""
    count = first = 0
    for stop in range(1, len(values) + 1):
        if stop < len(values) and values[stop] - values[stop - 1] <= link:
            continue
        size, centre = stop - first, values[(first + stop) // 2]
        if size >= _FEWEST_IN_A_STATE and not is_struck(states, centre):
            level = states.found[min(count, MOST_STATES - 1)]
            # Two thirds of normal noise lie within one standard deviation.
            level.centre, level.spread = centre, (values[stop - 1 - size // 6] - values[first + size // 6]) / 2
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
    return lower == 0 or (upper - lower > _COARSE * upper and abs(digits - round(digits)) > 1e-6)


@kernel
def _are_regular(levels: list[Level], count: int, survey: Survey, regular_after: float) -> bool:
    """Whether each has been visited again and again, over much of the survey's time, and little else has."""
    visits, points, firsts, lasts = np.zeros((4, MOST_STATES + 1))
    earlier, strays = BETWEEN, 0
    for point in range(survey.used):
        value = survey.values[point]
        state = state_of(levels, count, value)
        outer = state != BETWEEN and not is_near(levels, count, state, value)
        strays += state == BETWEEN or outer
        if state != BETWEEN and not outer:
            firsts[state], lasts[state] = firsts[state] if points[state] else survey.times[point], survey.times[point]
            visits[state], points[state], earlier = visits[state] + (state != earlier), points[state] + 1, state
    span = survey.times[survey.used - 1] - survey.times[0]
    for state in range(count):
        share = points[state] / survey.used
        needed = 2 if share >= _LARGE_SHARE and share * span >= max(regular_after, _LONG_ENOUGH) else _FEWEST_VISITS
        if (
            strays > points[state] / 2
            or visits[state] < needed
            or lasts[state] - firsts[state] < min(regular_after, span / 2)
        ):
            return False
    return bool(strays <= (1 - _COVERED) * survey.used)


@kernel
def gap_at(levels: list[Level], count: int, state: int) -> float:
    """From a state to its nearest neighbour."""
    below = levels[state].centre - levels[state - 1].centre if state else math.inf
    return min(below, levels[state + 1].centre - levels[state].centre if state + 1 < count else math.inf)


def strike_out(states: States, state: int) -> None:
    """With no room left, it takes the place of the one that was struck out first."""
    centre, reach = states.levels[state].centre, _REACH * gap_at(states.levels, states.count, state)
    for column, edge in ((states.struck_lows, centre - reach), (states.struck_highs, centre + reach)):
        column[:] = [edge, *column[:-1]]
    states.struck = min(states.struck + 1, MOST_STATES)
