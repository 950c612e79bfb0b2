"""Gives each state that was found a lane of its own, and takes the lanes of former states away."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamd.config.errors import UserError
from streamd.detect.checks import stays
from streamd.detect.checks.check import Depth
from streamd.detect.checks.listed import CHECKS, reset
from streamd.detect.checks.stays.state import NO_STATE
from streamd.detect.checks.wording import shown_angle
from streamd.detect.compiling.layout import copy
from streamd.detect.episode import ACCEPTED, ADOPTED, SWITCHES
from streamd.detect.learning.faulty_levels import add_level, is_among
from streamd.detect.learning.readings import resolution
from streamd.detect.learning.state_search import APART, FEWEST_STEPS
from streamd.detect.learning.states import (
    BETWEEN,
    MOST_STATES,
    REACH,
    Level,
    States,
    gap_at,
    is_near,
    state_of,
    trifle_of,
)
from streamd.detect.learning.survey import in_order, restart_survey, span_of
from streamd.detect.learning.watch import LEARNT, forget_levels
from streamd.detect.precision import decimals_for, written
from streamd.detect.watching.fitting import seed_precedent
from streamd.engine.channels.row import Row
from streamd.engine.channels.table import STATE_MARK, Channel, ChannelTable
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
    share: float = 0.0
    longest: float = 0.0


def _state(level: Level, lane: int | None) -> _State:
    return _State(level.centre, level.spread, lane, level.share, level.longest)


def seat_states(roster: Roster, channel: Channel) -> list[Alert]:
    """Does what the channel's row asks for, if anything. Returns the endings of the alerts that this outdates."""
    row = roster.table.row(channel.index)
    states, outdated = row.states, row.states.outdated
    if not (outdated or states.proposed):
        return []
    if outdated:
        restart_survey(row.survey, states.outdated_since)
    wanted = _revised(roster.table, row) if outdated else _proposed(states)
    states.proposed, states.outdated = 0, False
    roster.table.unjournaled.add(channel.index)  # the journal might give its lanes other rows
    if len(wanted) > 1 and len(roster.table) + len(wanted) - states.count <= roster.capacity:
        states.surveyed = 0.0 if outdated else span_of(row.survey)
        return _establish(roster, channel, wanted)
    return _dissolve(roster, channel, wanted[0].lane if len(wanted) == 1 else None) if outdated else []


def strike_state(roster: Roster, channel: Channel, level: float) -> list[Alert]:
    """Rules out the state that a level belongs to. Going there is news from then on."""
    row = roster.table.row(channel.index)
    states, levels = row.states, [row.states.levels[state] for state in range(row.states.count)]
    if not levels:
        raise UserError("there is nothing to strike out: the channel has no states")
    turn = row.tuning.wraps_at
    reading = level - turn * round((level - row.bearing.anchor) / turn) if turn else level
    struck = state_of(states.levels, states.count, reading)
    if struck == BETWEEN or not is_near(states.levels, states.count, struck, reading):
        known = ", ".join(f"{shown_angle(channel.rule, each.centre):.4g}" for each in levels)
        raise UserError(f"the channel has no state at {level:g}; its states are at {known}")
    add_level(row.faulty.struck, levels[struck].centre, REACH * gap_at(states.levels, states.count, struck))
    share_faulty_levels(roster.table, channel)
    wanted = [_state(each, each.lane) for state, each in enumerate(levels) if state != struck]
    return _establish(roster, channel, wanted) if len(wanted) > 1 else _dissolve(roster, channel, wanted[0].lane)


def share_faulty_levels(table: ChannelTable, channel: Channel) -> None:
    for lane in (holder for holder in table.with_lanes(channel) if holder.is_state):
        copy(table.row(channel.index), table.row(lane.index), ["faulty"])


def _proposed(states: States) -> list[_State]:
    known, found, count = [states.levels[state] for state in range(states.count)], states.found, states.proposed
    lanes = {state: old.lane for old in known for state in range(count) if is_near(found, count, state, old.centre)}
    return [_state(found[state], lanes.get(state)) for state in range(count)]


def _revised(table: ChannelTable, row: Row) -> list[_State]:
    """The levels that the channel has kept to since its ways changed. A known one keeps its lane."""
    states, values = row.states, in_order(row.survey, True)
    reach = REACH * min(gap_at(states.levels, states.count, state) for state in range(states.count))
    known = [_as_it_stands(table, states.levels[state], reach) for state in range(states.count)]
    wanted = list(known) if states.keeps_unvisited else []
    for group in np.split(values, np.flatnonzero(np.diff(values) > reach / 2) + 1):
        if len(group) >= _FEWEST_POINTS:
            centre = float(np.median(group))
            near = [each for each in known if abs(each.centre - centre) <= reach]
            if near or len(group) >= _LEAST_NEW_SHARE * len(values):
                wanted += near[:1] or [_State(centre, 1.5 * float(np.median(np.abs(group - centre))), None)]
    episode = row.stays.episode
    if row.stays.finding == NO_STATE and episode.ending == ACCEPTED and episode.onset == states.outdated_since:
        remote = all(abs(each.centre - episode.after) > reach for each in wanted)  # too new to be in the survey
        wanted += [_State(episode.after, max(each.spread for each in known), None)] * remote
    wanted = sorted({each for each in wanted if not is_among(row.faulty.struck, each.centre)}, key=lambda s: s.centre)
    apart = (high.centre - low.centre > APART / 2 * max(low.spread, high.spread) for low, high in pairwise(wanted))
    return wanted if len(wanted) <= MOST_STATES and all(apart) else []


def _as_it_stands(table: ChannelTable, level: Level, reach: float) -> _State:
    """Where its lane has adopted a level far away, that level is a new state."""
    episode = table.row(level.lane).shift.episode
    moved = not episode.firing and episode.ending in (ADOPTED, ACCEPTED) and abs(episode.after - level.centre) > reach
    return _State(episode.after, level.spread, None) if moved else _State(level.centre, level.spread, level.lane)


def _establish(roster: Roster, channel: Channel, wanted: list[_State]) -> list[Alert]:
    table, states = roster.table, roster.table.row(channel.index).states
    alerts = _leave_lanes(roster, channel, {each.lane for each in wanted if each.lane is not None})
    states.count = len(wanted)
    for state, each in enumerate(wanted):
        level = states.levels[state]
        level.centre, level.spread, level.share, level.longest = each.centre, each.spread, each.share, each.longest
    lanes = [_new_lane(roster, channel, state) if each.lane is None else each.lane for state, each in enumerate(wanted)]
    row = table.row(channel.index)  # the table may have grown
    for state, lane in enumerate(lanes):
        row.states.levels[state].lane = lane
    share_faulty_levels(table, channel)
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
    gap, trifle = gap_at(states.levels, states.count, state), trifle_of(states, state, False)
    decimals = decimals_for(gap)
    while (
        name := STATE_MARK + written(shown_angle(channel.rule, round(centre, decimals)), decimals)
    ) in roster.table.lanes.get(channel.name, {}):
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
    values = in_order(row.survey, True).tolist() or [row.states.levels[0].centre]
    forget_levels(row)
    reset(row, Depth.BASELINE, _OF_A_LANE)
    if heir is None:
        seed_precedent(row, values[0], values[-1], (values[-1] - values[0]) / 4, row.clock.time)
        return alerts
    alerts += roster.close(table[heir], _OF_A_LANE, SWITCHES, None)
    copy(table.row(heir), row, [*LEARNT, *(name for check in _OF_A_LANE for name in check.fields)])
    table.remove_lane(table[heir])
    return alerts
