"""A channel's states: the few levels that it keeps returning to. Each is judged in a row of its own, as a mode is."""

import math
from typing import Annotated

from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Byte, Cold, Record, Single, Word

MOST_STATES = 4
BETWEEN = MOST_STATES  # in place of a state
REACH = 0.2  # of the way to the next state, within which a reading belongs to a state
_ARRIVED = 4.0  # spreads from its centre
_WHOLE_WAY = 4.0  # times the part of it that lies between the states
_FOLLOWED_OVER = 64  # samples
_NEGLIGIBLE = 0.02  # of the way to the next state: a smaller change is no news, unless Wald's tests can weigh it


class Level(Record):
    centre: float
    spread: float  # standard deviation, when it was found
    share: Single  # of the time and the longest stay, as the subsample showed them then; zero if it did not
    longest: Single
    mode_row: Word


class States(Record):
    count: Byte
    present: Byte  # that the latest reading belongs to, or BETWEEN
    proposed: Byte  # how many are in `found`, for which Python has yet to make rows
    outdated: bool  # the channel has a new pattern, and Python has yet to revise its states
    outdated_since: Cold[float]
    keeps_unvisited: Cold[bool]  # it is too soon to say that a state which was not visited since then is out of use
    sampled: Cold[float]  # seconds, over which they had been in use when they were found
    on_the_way: Cold[float]  # seconds for which the readings have lain off their state, toward another
    levels: Cold[Annotated[list[Level], MOST_STATES]]  # lowest first
    found: Cold[Annotated[list[Level], MOST_STATES]]


@kernel
def state_of(levels: list[Level], count: int, value: float) -> int:
    """The lowest and the highest state reach outward without end, so their own checks judge what goes beyond them."""
    for state in range(count - 1):
        share = (value - levels[state].centre) / (levels[state + 1].centre - levels[state].centre)
        if share < 1 - REACH:
            return state if share <= REACH else BETWEEN
    return count - 1


@kernel
def follow_level(states: States, level: float) -> None:
    """Moves the present state with its readings, so that wear within it stays its own."""
    own = states.levels[states.present]
    if is_near(states.levels, states.count, states.present, level):
        own.centre += (level - own.centre) / _FOLLOWED_OVER


@kernel
def negligible_change(states: States, state: int, steady: bool) -> float:
    """A change within a state that is too small to report."""
    negligible = _NEGLIGIBLE * gap_at(states.levels, states.count, state)
    return min(negligible, states.levels[state].spread) if steady else negligible


@kernel
def is_near(levels: list[Level], count: int, state: int, value: float) -> bool:
    return abs(value - levels[state].centre) <= REACH * gap_at(levels, count, state)


@kernel
def is_on_the_way(states: States, value: float, elapsed: float, transit: float) -> bool:
    """Whether a reading is part of a slow move from state to state, whose ends must not be taken for the states."""
    state = min(states.present, states.count - 1)
    own = states.levels[state]
    inside = states.levels[0].centre < value < states.levels[states.count - 1].centre
    near = max(_ARRIVED * own.spread, 2 * _NEGLIGIBLE * gap_at(states.levels, states.count, state))
    off = states.present == BETWEEN or (inside and abs(value - own.centre) > near)
    states.on_the_way = states.on_the_way + elapsed if off else 0.0
    return 0 < states.on_the_way <= _WHOLE_WAY * transit


@kernel
def outdate(states: States, since: float, keeps_unvisited: bool) -> None:
    states.outdated, states.outdated_since, states.keeps_unvisited = True, since, keeps_unvisited


@kernel
def gap_at(levels: list[Level], count: int, state: int) -> float:
    """From a state to its nearest neighbour."""
    below = levels[state].centre - levels[state - 1].centre if state else math.inf
    return min(below, levels[state + 1].centre - levels[state].centre if state + 1 < count else math.inf)
