"""Gives each state that was found a mode row of its own, and takes the mode rows of former states away."""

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
    negligible_change,
    state_of,
)
from streamd.detect.learning.subsample import in_order, restart_subsample, span_of
from streamd.detect.learning.watch import LEARNT, forget_levels
from streamd.detect.precision import decimals_for, written
from streamd.detect.watching.fitting import seed_envelope
from streamd.engine.channels.row import Row
from streamd.engine.channels.table import STATE_MARK, Channel, ChannelTable
from streamd.engine.records import Alert
from streamd.engine.registry import Registry
from streamd.engine.stepping.reading import latest_value

_RANGE = 3.0  # standard deviations on either side, which a new state is taken to cover
_LEAST_NEW_SHARE = 0.1  # of the time; less than that may be no more than the moves between the states
_FEWEST_POINTS = 3  # of the subsample, that show a level to be in use
_OF_A_MODE_ROW = [check for check in CHECKS if check.observe or check.look_ahead]


class _State(NamedTuple):
    centre: float
    spread: float
    mode_row: int | None  # of a known state, which keeps all that it has learnt
    share: float = 0.0
    longest: float = 0.0


def _state(level: Level, mode_row: int | None) -> _State:
    return _State(level.centre, level.spread, mode_row, level.share, level.longest)


def assign_state_rows(registry: Registry, channel: Channel) -> list[Alert]:
    """Does what the channel's row asks for, if anything. Returns the endings of the alerts that this outdates."""
    row = registry.table.row(channel.index)
    states, outdated = row.states, row.states.outdated
    if not (outdated or states.proposed):
        return []
    if outdated:
        restart_subsample(row.subsample, states.outdated_since)
    wanted = _revised(registry.table, row) if outdated else _proposed(states)
    states.proposed, states.outdated = 0, False
    registry.table.unjournaled.add(channel.index)  # the journal might give its mode rows other rows
    if len(wanted) > 1 and len(registry.table) + len(wanted) - states.count <= registry.capacity:
        states.sampled = 0.0 if outdated else span_of(row.subsample)
        return _establish(registry, channel, wanted)
    return _dissolve(registry, channel, wanted[0].mode_row if len(wanted) == 1 else None) if outdated else []


def strike_state(registry: Registry, channel: Channel, level: float) -> list[Alert]:
    """Rules out the state that a level belongs to. Going there is news from then on."""
    row = registry.table.row(channel.index)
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
    share_faulty_levels(registry.table, channel)
    wanted = [_state(each, each.mode_row) for state, each in enumerate(levels) if state != struck]
    return (
        _establish(registry, channel, wanted) if len(wanted) > 1 else _dissolve(registry, channel, wanted[0].mode_row)
    )


def share_faulty_levels(table: ChannelTable, channel: Channel) -> None:
    for mode_row in (holder for holder in table.with_mode_rows(channel) if holder.is_state):
        copy(table.row(channel.index), table.row(mode_row.index), ["faulty"])


def _proposed(states: States) -> list[_State]:
    known, found, count = [states.levels[state] for state in range(states.count)], states.found, states.proposed
    mode_rows = {
        state: old.mode_row for old in known for state in range(count) if is_near(found, count, state, old.centre)
    }
    return [_state(found[state], mode_rows.get(state)) for state in range(count)]


def _revised(table: ChannelTable, row: Row) -> list[_State]:
    """The levels that the channel has kept to since its behaviour changed. A known one keeps its mode row."""
    states, values = row.states, in_order(row.subsample, True)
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
        remote = all(abs(each.centre - episode.after) > reach for each in wanted)  # too new to be in the subsample
        wanted += [_State(episode.after, max(each.spread for each in known), None)] * remote
    wanted = sorted({each for each in wanted if not is_among(row.faulty.struck, each.centre)}, key=lambda s: s.centre)
    apart = (high.centre - low.centre > APART / 2 * max(low.spread, high.spread) for low, high in pairwise(wanted))
    return wanted if len(wanted) <= MOST_STATES and all(apart) else []


def _as_it_stands(table: ChannelTable, level: Level, reach: float) -> _State:
    """Where its mode row has adopted a level far away, that level is a new state."""
    episode = table.row(level.mode_row).shift.episode
    moved = not episode.firing and episode.ending in (ADOPTED, ACCEPTED) and abs(episode.after - level.centre) > reach
    return _State(episode.after, level.spread, None) if moved else _State(level.centre, level.spread, level.mode_row)


def _establish(registry: Registry, channel: Channel, wanted: list[_State]) -> list[Alert]:
    table, states = registry.table, registry.table.row(channel.index).states
    alerts = _leave_mode_rows(registry, channel, {each.mode_row for each in wanted if each.mode_row is not None})
    states.count = len(wanted)
    for state, each in enumerate(wanted):
        level = states.levels[state]
        level.centre, level.spread, level.share, level.longest = each.centre, each.spread, each.share, each.longest
    mode_rows = [
        _new_mode_row(registry, channel, state) if each.mode_row is None else each.mode_row
        for state, each in enumerate(wanted)
    ]
    row = table.row(channel.index)  # the table may have grown
    for state, mode_row in enumerate(mode_rows):
        row.states.levels[state].mode_row = mode_row
    share_faulty_levels(table, channel)
    row.states.present = state_of(row.states.levels, len(mode_rows), latest_value(row))
    row.mode_row = mode_rows[row.states.present % BETWEEN]
    return alerts


def _leave_mode_rows(registry: Registry, channel: Channel, kept: set[int]) -> list[Alert]:
    """Ends what the channel's own row has found, and removes the mode rows that are not kept."""
    outdated, alerts = [*_OF_A_MODE_ROW, stays.CHECK], []
    for holder in registry.table.with_mode_rows(channel):
        if holder.index not in kept and (holder is channel or holder.is_state):
            alerts += registry.close(holder, outdated, SWITCHES, None)
            if holder is not channel:
                registry.table.remove_mode_row(holder)
    row = registry.table.row(channel.index)
    row.mode_row, row.incident.open = channel.index, False
    reset(row, Depth.BASELINE, [stays.CHECK])
    return alerts


def _new_mode_row(registry: Registry, channel: Channel, state: int) -> int:
    states = registry.table.row(channel.index).states
    centre, spread = states.levels[state].centre, states.levels[state].spread
    gap, negligible = gap_at(states.levels, states.count, state), negligible_change(states, state, False)
    decimals = decimals_for(gap)
    while (
        name := STATE_MARK + written(shown_angle(channel.rule, round(centre, decimals)), decimals)
    ) in registry.table.mode_rows.get(channel.name, {}):
        decimals += 1
    index = registry.table.add(channel.name, channel.labels, name, channel.traits).index
    row, mode_row = registry.table.row(channel.index), registry.table.row(index)
    seed_envelope(mode_row, centre - _RANGE * spread, centre + _RANGE * spread, spread, row.clock.time)
    mode_row.negligible = negligible
    if resolution(row.baseline.readings) * FEWEST_STEPS <= gap:  # else its step is only the way from state to state
        copy(row.baseline.readings, mode_row.baseline.readings, ("least_change", "flickers"))
    return index


def _dissolve(registry: Registry, channel: Channel, heir: int | None) -> list[Alert]:
    """The channel's own row takes over. It goes on from the row of the last state, or else from the subsample."""
    table, row = registry.table, registry.table.row(channel.index)
    alerts = _leave_mode_rows(registry, channel, set() if heir is None else {heir})
    values = in_order(row.subsample, True).tolist() or [row.states.levels[0].centre]
    forget_levels(row)
    reset(row, Depth.BASELINE, _OF_A_MODE_ROW)
    if heir is None:
        seed_envelope(row, values[0], values[-1], (values[-1] - values[0]) / 4, row.clock.time)
        return alerts
    alerts += registry.close(table[heir], _OF_A_MODE_ROW, SWITCHES, None)
    copy(table.row(heir), row, [*LEARNT, *(name for check in _OF_A_MODE_ROW for name in check.fields)])
    table.remove_mode_row(table[heir])
    return alerts
