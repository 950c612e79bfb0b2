"""What an operator can do to a channel."""

from streamd.config.durations import DAY
from streamd.config.errors import UserError
from streamd.detect.checks.failure_rate import adopt_rate
from streamd.detect.episode import ACCEPTED, RELEARNT
from streamd.detect.learning.incident import excuse
from streamd.detect.watching.actions import accept_present_state, confirm_incident
from streamd.engine.engine import Engine
from streamd.engine.records import Alert
from streamd.engine.table import Channel

LONGEST_SHELF = 90 * DAY


def shelve(engine: Engine, channel: Channel, until: float, reason: str) -> None:
    """Detection goes on; the driver holds the channel's alerts back. An `until` of zero ends the shelving."""
    engine.table.row(channel.index).shelved_until = until
    channel.shelved_for = reason
    engine.table.changed[channel.index] = True
    engine.table.relabelled.add(channel.index)
    engine.episodes.restate(channel)


def _refuse_if_set_aside(engine: Engine, channel: Channel) -> None:
    if engine.quarantine.holds(channel):
        raise UserError("the channel is set aside after an error; let it relearn")


def accept(engine: Engine, channel: Channel) -> list[Alert]:
    """Takes the present level, noise or failure rate as the baseline of the present mode."""
    _refuse_if_set_aside(engine, channel)
    row = engine.table.row(channel.index)
    holder = engine.table[row.lane]
    is_open = {kind for kind, mode in engine.episodes.open.get(channel.name, ()) if mode == holder.mode}
    if row.failures.episode.firing:
        adopt_rate(row.failures, ACCEPTED)
        excuse(row.watch.incident, row.budget)
        holder = channel
    elif is_open & {"shift", "variance"}:
        for judge in engine.table.judges(holder.index):
            accept_present_state(judge.watch, row.budget, row.clock.time)
    else:
        raise UserError("there is nothing to accept: no shift, variance or failure_rate alert is firing")
    engine.table.changed[channel.index] = True
    return engine.episodes.close(holder, [], ACCEPTED, None)


def confirm(engine: Engine, channel: Channel) -> None:
    """Says that the open alerts, or else the latest, were a real fault. They then teach and spend nothing."""
    _refuse_if_set_aside(engine, channel)
    row, holders = engine.table.row(channel.index), engine.table.with_lanes(channel)
    watches = [
        judge.watch for holder in holders for judge in engine.table.judges(holder.index) if judge.watch.incident.count
    ]
    if not watches:
        raise UserError("there is nothing to confirm: the channel has raised no alert about its readings")
    latest = max(watches, key=lambda watch: watch.incident.ended)
    for watch in [watch for watch in watches if watch.incident.open] or [latest]:
        confirm_incident(watch, row.budget, row.clock.time)
    engine.table.changed[[holder.index for holder in holders]] = True


def learn_again(engine: Engine, channel: Channel) -> list[Alert]:
    """Forgets the baseline and the trend of every mode, as after a repair."""
    if engine.quarantine.holds(channel):
        return engine.quarantine.release(channel, "relearnt", engine.table.row(channel.index).clock.stamp)
    holders = engine.table.with_lanes(channel)
    return [alert for holder in holders for alert in engine.restart_learning(holder, RELEARNT, None)]
