"""Gives each state that was found a lane of its own, and takes the lanes of former states away."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamd.config.errors import UserError
from streamd.detect.checks import stays
from streamd.detect.checks.check import Depth
from streamd.detect.checks.listed import CHECKS, reset
from streamd.detect.compiling.layout import Doubles, copy
from streamd.detect.episode import SWITCHES
from streamd.detect.learning.readings import resolution
from streamd.detect.learning.states import (
    APART,
    BETWEEN,
    FEWEST_STEPS,
    MOST_STATES,
    STRUCK,
    States,
    gap_at,
    is_near,
    is_struck,
    state_of,
    strike_out,
    trifle_of,
)
from streamd.detect.learning.survey import drop_earlier_points, in_order
from streamd.detect.learning.watch import LEARNT, forget_levels
from streamd.detect.precision import decimals_for, written
from streamd.detect.watching.fitting import seed_precedent
from streamd.engine.channels.table import STATE_MARK, Channel
from streamd.engine.records import Alert
from streamd.engine.roster import Roster
from streamd.engine.stepping.reading import latest_value

_RANGE = 3.0  # standard deviations on either side, which a new state is taken to cover
_LEAST_NEW_SHARE = 0.1  # of the time; less than that may be no more than the ways between the states
_FEWEST_POINTS = 3  # of the survey, that show a level to be in use
_OF_A_LANE = [check for check in CHECKS if check.observe or check.look_ahead]


class _State(NamedTuple):
    centre: float
    spread: float
    lane: int | None  # of a known state, which keeps all that it has learnt


def seat_states(roster: Roster, channel: Channel) -> list[Alert]:
    """Does what the channel's row asks for, if anything. Returns the endings of the alerts that this outdates."""
    row = roster.table.row(channel.index)
    states, outdated = row.states, row.states.outdated
    if not (outdated or states.proposed):
        return []
    if outdated:
        drop_earlier_points(row.survey, states.outdated_since)
    wanted = _still_in_use(states, in_order(row.survey, 0, row.survey.used, True)) if outdated else _proposed(states)
    states.proposed, states.outdated = 0, False
    roster.table.unjournaled.add(channel.index)  # the journal might give its lanes other rows
    if len(wanted) > 1 and len(roster.table) + len(wanted) - states.count <= roster.capacity:
        return _establish(roster, channel, wanted)
    return _dissolve(roster, channel, wanted[0].lane if len(wanted) == 1 else None) if outdated else []


def strike_state(roster: Roster, channel: Channel, level: float) -> list[Alert]:
    """Rules out the state that a level belongs to. Going there is news from then on."""
    row = roster.table.row(channel.index)
    states, levels = row.states, [row.states.levels[state] for state in range(row.states.count)]
    if not levels:
        raise UserError("there is nothing to strike out: the channel has no states")
    struck = state_of(states.levels, states.count, level)
    if struck == BETWEEN or not is_near(states.levels, states.count, struck, level):
        known = ", ".join(f"{each.centre:.4g}" for each in levels)
        raise UserError(f"the channel has no state at {level:g}; its states are at {known}")
    strike_out(states, struck)
    wanted = [_State(each.centre, each.spread, each.lane) for state, each in enumerate(levels) if state != struck]
    return _establish(roster, channel, wanted) if len(wanted) > 1 else _dissolve(roster, channel, wanted[0].lane)


def _proposed(states: States) -> list[_State]:
    known, found, count = [states.levels[state] for state in range(states.count)], states.found, states.proposed
    lanes = {state: old.lane for old in known for state in range(count) if is_near(found, count, state, old.centre)}
    return [_State(found[state].centre, found[state].spread, lanes.get(state)) for state in range(count)]


def _still_in_use(states: States, values: Doubles) -> list[_State]:
    """From what the channel has read since its ways changed: the states that it has visited, and one new level."""
    wanted, owners = [], np.array([state_of(states.levels, states.count, value) for value in values])
    for state in (*range(states.count), BETWEEN):
        own = values[owners == state]
        if len(own) >= max(_FEWEST_POINTS, len(values) * _LEAST_NEW_SHARE * (state == BETWEEN)):
            centre, known = float(np.median(own)), states.levels[state % BETWEEN]
            spread = 1.5 * float(np.median(np.abs(own - centre)))
            wanted.append(
                _State(centre, spread, None) if state == BETWEEN else _State(centre, known.spread, known.lane)
            )
    wanted = sorted((each for each in wanted if not is_struck(states, each.centre)), key=lambda each: each.centre)
    apart = (high.centre - low.centre > APART / 2 * max(low.spread, high.spread) for low, high in pairwise(wanted))
    return wanted if len(wanted) <= MOST_STATES and all(apart) else []


def _establish(roster: Roster, channel: Channel, wanted: list[_State]) -> list[Alert]:
    table, states = roster.table, roster.table.row(channel.index).states
    alerts = _leave_lanes(roster, channel, {each.lane for each in wanted if each.lane is not None})
    states.count = len(wanted)
    for state, each in enumerate(wanted):
        states.levels[state].centre, states.levels[state].spread = each.centre, each.spread
    lanes = [_new_lane(roster, channel, state) if each.lane is None else each.lane for state, each in enumerate(wanted)]
    row = table.row(channel.index)  # the table may have grown
    for state, lane in enumerate(lanes):
        row.states.levels[state].lane = lane
        copy(row.states, table.row(lane).states, STRUCK)
    row.states.present = state_of(row.states.levels, len(lanes), latest_value(row))
    row.lane = lanes[row.states.present % BETWEEN]
    return alerts


def _leave_lanes(roster: Roster, channel: Channel, kept: set[int]) -> list[Alert]:
    """Ends what the channel's own row has found, and removes the lanes that are not kept."""
    outdated, alerts = [*_OF_A_LANE, stays.CHECK], []
    for holder in roster.table.with_lanes(channel):
        if holder.index not in kept and (holder is channel or holder.is_state):
            alerts += roster.close(holder, outdated, SWITCHES, None)
            if holder is not channel:
                roster.table.remove_lane(holder)
    row = roster.table.row(channel.index)
    row.lane, row.incident.open = channel.index, False
    reset(row, Depth.BASELINE, [stays.CHECK])
    return alerts


def _new_lane(roster: Roster, channel: Channel, state: int) -> int:
    states = roster.table.row(channel.index).states
    centre, spread = states.levels[state].centre, states.levels[state].spread
    gap, trifle = gap_at(states.levels, states.count, state), trifle_of(states, state, 1.0, False)
    decimals = decimals_for(gap)
    while (name := STATE_MARK + written(centre, decimals)) in roster.table.lanes.get(channel.name, {}):
        decimals += 1
    index = roster.table.add(channel.name, channel.labels, name, channel.traits).index
    row, lane = roster.table.row(channel.index), roster.table.row(index)
    seed_precedent(lane, centre - _RANGE * spread, centre + _RANGE * spread, spread, row.clock.time)
    lane.trifle = trifle
    if resolution(row.baseline.readings) * FEWEST_STEPS <= gap:  # else its step is only the way from state to state
        copy(row.baseline.readings, lane.baseline.readings, ("least_change", "flickers"))
    return index


def _dissolve(roster: Roster, channel: Channel, heir: int | None) -> list[Alert]:
    """The channel's own row takes over. It goes on from the lane of the last state, or else from the survey's range."""
    table, row = roster.table, roster.table.row(channel.index)
    alerts = _leave_lanes(roster, channel, set() if heir is None else {heir})
    values = in_order(row.survey, 0, row.survey.used, True).tolist() or [row.clock.value]
    forget_levels(row)
    reset(row, Depth.BASELINE, _OF_A_LANE)
    if heir is None:
        seed_precedent(row, values[0], values[-1], (values[-1] - values[0]) / 4, row.clock.time)
        return alerts
    alerts += roster.close(table[heir], _OF_A_LANE, SWITCHES, None)
    copy(table.row(heir), row, [*LEARNT, *(name for check in _OF_A_LANE for name in check.fields)])
    table.remove_lane(table[heir])
    return alerts
