"""Hands what an engine has learnt from a recording over to the live one.

The channel is then as if it had run live through the recording, and streamd had been away since.
"""

import numpy as np

from streamd.detect.checks import listed as checks
from streamd.detect.checks.check import Depth
from streamd.detect.compiling.layout import copy, view
from streamd.detect.episode import RELEARNT, resolve
from streamd.detect.learning.watch import forget_last_readings
from streamd.detect.learning.widening import close_incident
from streamd.detect.timing import clock as clocks
from streamd.engine.changing.retuning import await_from_now
from streamd.engine.channels.row import ROW, Row
from streamd.engine.channels.table import Channel
from streamd.engine.records import Alert
from streamd.engine.registry import Registry
from streamd.engine.stepping.admitting import count_silence_afresh

# What a live channel keeps: all that starting its baseline afresh leaves of its sender and of its checks.
_PRESENT = (
    *("suspended", "dead", "heard_from", "lapsed", "cadence", "live_since", "wakes", "wakes_at"),
    *(name for check in checks.CHECKS if check.rests_on > Depth.BASELINE for name in check.fields),
)


def teach(live: Registry, recorded: Registry, name: str, now: float) -> list[Alert]:
    """Returns the endings of the alerts that this outdates. Both need the same rules, and the live one room."""
    source = recorded.table.by_name[name]
    _end_open_episodes(recorded, source)
    channel = live.table[live.channel(name, source.labels, source.traits)]
    was_set_aside = live.quarantine.holds(channel)
    endings = live.start_afresh(channel, Depth.BASELINE, RELEARNT, now)
    before = view(live.table.memory(channel.index)[0].copy().view(ROW), 0, Row)
    _copy_rows(recorded, source, live, channel)
    row = live.table.row(channel.index)
    row.shelved_until = before.shelved_until
    if before.clock.samples and not (before.awaited or was_set_aside):
        _keep_present(live, row, before, now)
    else:
        row.awaited, row.wakes, row.lapsed, row.suspended = True, False, 0.0, live.links.is_suspended(channel)
        clocks.resume_recording(row.clock, live.present(now))
    live.models.inherit(name, recorded.models)
    live.fleets.inherit(name, recorded.fleets)
    return endings


def _end_open_episodes(recorded: Registry, channel: Channel) -> None:
    """Nobody was told of them. If one still holds, live samples will say so again."""
    row = recorded.table.row(channel.index)
    for judge in (
        each for holder in recorded.table.with_mode_rows(channel) for each in recorded.table.judges(holder.index)
    ):
        firing = [check for check in checks.CHECKS if check.episode(judge).firing]
        for check in firing:
            resolve(check.episode(judge), RELEARNT, np.nan)
            if check.abandon:
                check.abandon(judge, RELEARNT)
        if judge.incident.open and any(check.rests_on < Depth.EVERYTHING for check in firing):
            close_incident(judge, row.clock.time)
            forget_last_readings(judge)
        judge.incident.count = 0
    row.budget.confirmable = False


def _copy_rows(recorded: Registry, source: Channel, live: Registry, channel: Channel) -> None:
    targets = {source.index: channel}
    for mode, mode_row in recorded.table.mode_rows.get(source.name, {}).items():
        known = live.table.mode_rows.get(channel.name, {}).get(mode)
        targets[mode_row.index] = known or live.table.add(channel.name, channel.labels, mode, channel.traits)
    for index, target in targets.items():
        for part, into in zip(recorded.table.memory(index), live.table.memory(target.index), strict=True):
            into[:] = part
        live.table.row(target.index).mode_row = targets[recorded.table.row(index).mode_row].index
        live.table.tune(target)
    states = live.table.row(channel.index).states
    for state in range(states.count):
        states.levels[state].mode_row = targets[states.levels[state].mode_row].index


def _keep_present(live: Registry, row: Row, before: Row, now: float) -> None:
    """For a channel that was live `before` it was taught. Its clock is whichever of the two has come further."""
    copy(before, row, _PRESENT)
    taught_until = row.clock.time
    comparable = not before.clock.date_offset  # a wrong clock's stamps are not those of the recording
    if comparable and before.clock.stamp < row.clock.stamp <= now + clocks.CLOCK_SKEW:
        row.clock.samples = before.clock.samples
        clocks.resume_recording(row.clock, live.present(now))
        row.clock.arrival = clocks.date_of(row.clock)
        count_silence_afresh(row, max(now - row.clock.arrival, 0.0), live.present(now))
        return
    copy(before, row, ["clock"])
    for check in checks.CHECKS:
        copy(getattr(before, check.fields[0]), getattr(row, check.fields[0]), check.kept)
    clocks.follow_on(row.clock, taught_until)
    await_from_now(live, row, now)
