"""Hands what an engine has learnt from a recording over to the live one."""

import numpy as np
from numpy.typing import NDArray

from streamd.config.rules import ALERT_KINDS
from streamd.detect.checks.failure_rate import relearn_failures
from streamd.detect.episode import RELEARNT
from streamd.detect.learning import phase as phases
from streamd.detect.watching.lessons import abandon_episodes
from streamd.engine.engine import LEARNT_KINDS, Engine
from streamd.engine.records import Alert
from streamd.engine.row import ROW
from streamd.engine.table import Channel

# What a live channel keeps when it is taught anew: these tell of the present, and not of its ways.
_PRESENT = (
    "suspended",
    "dead",
    "lapsed",
    "flag_lowered",
    "awaited",
    "live_since",
    "cadence",
    "clock",
    "tolerance",
    "model",
    "shelved_until",
)


def teach(live: Engine, recorded: Engine, name: str, now: float) -> list[Alert]:
    """Returns the endings of the alerts that this outdates. Both need the same rules, and the live one room."""
    source = recorded.table.by_name[name]
    _settle(recorded, source)
    known = live.table.by_name.get(name)
    is_live = bool(known and live.table.row(known.index).clock.samples and not live.table.row(known.index).awaited)
    if known and live.quarantine.holds(known):
        endings, is_live = live.quarantine.release(known, "relearnt", now), False
    else:
        holders = live.table.with_lanes(known) if known else []
        endings = [alert for holder in holders for alert in live.episodes.close(holder, LEARNT_KINDS, RELEARNT, now)]
    channel = known or live.table[live.channel(name, source.labels, source.traits)]
    present = live.table.rows[channel.index : channel.index + 1].copy()
    for lane in live.table.lanes.get(name, {}).values():
        live.table.clear(lane)
    for holder in recorded.table.with_lanes(source):
        _copy(recorded, holder, live, _counterpart(live, channel, holder.mode))
    if is_live:
        _keep_present(live, channel, present)
    else:
        row = live.table.row(channel.index)
        row.awaited, row.clock.arrival, row.clock.deaf = True, now, live.deaf_seconds
        row.shelved_until = float(present["shelved_until"][0])
    live.models.inherit(name, recorded.models)
    return endings


def _settle(recorded: Engine, channel: Channel) -> None:
    """Ends what is open at the recording's end. If it is still so, live samples will say it again."""
    row = recorded.table.row(channel.index)
    if row.failures.episode.firing:
        relearn_failures(row.failures)
    for holder in recorded.table.with_lanes(channel):
        for judge in recorded.table.judges(holder.index):
            if judge.watch.incident.open and phases.has_precedent(judge.watch.baseline.phase):
                with np.errstate(all="ignore"):
                    abandon_episodes(judge.watch, RELEARNT, row.clock.time)
            # The first live reading is no jump from the last recorded one.
            judge.watch.baseline.readings.count, judge.watch.sudden.samples, judge.watch.variance.started = 0, 0, False
            judge.watch.stuck.run, judge.watch.incident.count, judge.maintenance.due = 0, 0, 0.0
        recorded.episodes.close(holder, list(ALERT_KINDS), RELEARNT, None)
    recorded.table.rows["tolerance"][channel.index] = np.zeros((), ROW["tolerance"])
    row.suspended = row.budget.confirmable = False


def _counterpart(live: Engine, channel: Channel, mode: str | None) -> Channel:
    if mode is None:
        return channel
    return live.table.lanes.get(channel.name, {}).get(mode) or live.table.add(
        channel.name, channel.labels, mode, channel.traits
    )


def _copy(recorded: Engine, source: Channel, live: Engine, target: Channel) -> None:
    sources, targets = (
        (engine.table.rows[holder.index : holder.index + 1], *engine.table.annex.parts(holder.index))
        for engine, holder in ((recorded, source), (live, target))
    )
    for part, into in zip(sources, targets, strict=True):
        into.view(np.uint8)[:] = part.view(np.uint8)
    live.table.row(target.index).lane = target.index
    live.table.tune(target)


def _keep_present(live: Engine, channel: Channel, present: NDArray[np.void]) -> None:
    rows, row = live.table.rows[channel.index : channel.index + 1], live.table.row(channel.index)
    taught_until = row.clock.time
    for name in _PRESENT:
        rows[name] = present[name]
    row.clock.time = max(row.clock.time, taught_until)  # its time must not run backward
    row.clock.offset += max(row.clock.time - max(row.clock.stamp + row.clock.offset, row.clock.arrival), 0.0)
