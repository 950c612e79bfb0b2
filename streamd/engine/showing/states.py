"""What was learnt of a channel's states, for readers."""

from typing import Any

from streamd.detect.checks.wording import shown_angle
from streamd.detect.learning import phase as phases
from streamd.detect.learning.longest import largest_usual
from streamd.engine.channels.table import Channel, ChannelTable


def states_of(table: ChannelTable, channel: Channel) -> dict[str, Any]:
    """The states, lowest first, and the levels that an operator has struck out."""
    states, struck = table.row(channel.index).states, table.row(channel.index).faulty.struck
    middles = ((struck.lows + struck.highs)[: struck.count] / 2).tolist()
    return {
        "states": [_describe(table, channel, state) for state in range(states.count)],
        "struck_levels": sorted(shown_angle(channel.rule, level) for level in middles),
    }


def _describe(table: ChannelTable, channel: Channel, state: int) -> dict[str, Any]:
    row = table.row(channel.index)
    level, stays = row.states.levels[state], row.stays
    baseline = table.row(level.mode_row).baseline
    return {
        "level": shown_angle(channel.rule, level.centre),
        "noise": baseline.level.scale if phases.is_measured(baseline.phase) else level.spread,
        "present": row.states.present == state,
        "share": stays.shares[state].usual if stays.switches else None,
        "longest_stay_seconds": largest_usual(stays.stays[state]) or None,
        "keeps_a_timetable": stays.timetable.regular,
    }
