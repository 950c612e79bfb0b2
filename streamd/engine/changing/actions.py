"""What an operator can do to a channel."""

import itertools
from collections.abc import Mapping
from typing import Any

from streamd.config.durations import DAY
from streamd.config.errors import UserError
from streamd.detect.checks import listed as checks
from streamd.detect.checks.check import Depth
from streamd.detect.checks.maintenance.state import hand_life_over
from streamd.detect.checks.status import confirm_status
from streamd.detect.checks.stays.state import NO_STATE
from streamd.detect.episode import ACCEPTED, RELEARNT, REPLACED
from streamd.detect.learning.faulty_levels import add_level, remove_level
from streamd.detect.learning.incident import refund_incident
from streamd.detect.learning.states import REACH
from streamd.detect.learning.subsample import drop_points
from streamd.detect.learning.watch import confirm_incident
from streamd.engine.changing.states import assign_state_rows, share_faulty_levels, strike_state
from streamd.engine.channels.row import Row
from streamd.engine.channels.table import Channel
from streamd.engine.records import Alert
from streamd.engine.registry import Registry
from streamd.engine.stepping.switching import note_ending

LONGEST_SHELF = 90 * DAY
_ACCEPTABLE = [kind for kind, (check, *_) in checks.BY_KIND.items() if check.accept]


def shelve(engine: Registry, channel: Channel, until: float, reason: str) -> None:
    """Detection goes on; the driver holds the channel's alerts back. An `until` of zero ends the shelving."""
    engine.table.row(channel.index).shelved_until = until
    channel.shelved_for = reason
    engine.table.changed[channel.index] = True
    engine.table.relabelled.add(channel.index)
    engine.episodes.restate(channel)


def _refuse_if_set_aside(engine: Registry, channel: Channel) -> None:
    if engine.quarantine.holds(channel):
        raise UserError("the channel is set aside after an error; let it relearn")


def accept(engine: Registry, channel: Channel) -> list[Alert]:
    """Takes the present level, noise or failure rate as the present mode's baseline. Its alerts spend no budget."""
    _refuse_if_set_aside(engine, channel)
    row = engine.table.row(channel.index)
    open_alerts = engine.episodes.open.get(channel.name, {})
    holders = [
        each
        for each in engine.table.with_mode_rows(channel)
        if each.is_state or each.index in (channel.index, row.mode_row)
    ]
    if not (holders := [each for each in holders if any((kind, each.mode) in open_alerts for kind in _ACCEPTABLE)]):
        *others, last = _ACCEPTABLE
        raise UserError(f"there is nothing to accept: no {', '.join(others)} or {last} alert is firing")
    shifted = [holder.index for holder in holders if engine.table.row(holder.index).shift.episode.firing]
    for judge in (judge for holder in holders for judge in engine.table.judges(holder.index)):
        refund_incident(judge.incident, row.budget)
        for check in reversed(checks.CHECKS):
            if check.accept and check.episode(judge).firing:
                check.accept(judge, row.budget, row.clock.time)
                for levels in (row.faulty.struck, row.faulty.confirmed) if check.kind == "shift" else ():
                    remove_level(levels, check.episode(judge).after)
        checks.restart_if_outdated(judge)
    for holder, check in itertools.product(holders, (check for check in checks.CHECKS if check.accept)):
        engine.episodes.end(holder, check, ACCEPTED)  # those that are held open too
    for state in range(row.states.count):
        if (mode_row := row.states.levels[state].mode_row) in shifted:
            note_ending(row, engine.table.row(mode_row), state)
    share_faulty_levels(engine.table, channel)
    engine.table.changed[[channel.index, *(holder.index for holder in holders)]] = True
    return [alert for holder in holders for alert in engine.episodes.collect(holder)] + assign_state_rows(
        engine, channel
    )


def confirm(engine: Registry, channel: Channel) -> None:
    """Says that the open alerts, or else the latest, were a real fault. They then teach and spend nothing."""
    _refuse_if_set_aside(engine, channel)
    row, holders = engine.table.row(channel.index), engine.table.with_mode_rows(channel)
    judges = [judge for holder in holders for judge in engine.table.judges(holder.index) if judge.incident.count]
    engine.table.changed[[holder.index for holder in holders]] = True
    if confirm_status(row) and not any(judge.incident.open for judge in judges):
        return
    if not judges:
        raise UserError("there is nothing to confirm: the channel has raised no alert about its readings")
    latest = max(judges, key=lambda judge: judge.incident.ended)
    for judge in [judge for judge in judges if judge.incident.open] or [latest]:
        confirm_incident(judge, row.budget, row.clock.time)
        drop_points(row.subsample, judge.incident.onset)
        if row.tuning.finds_states and (move := _move_of(judge)):
            add_level(row.faulty.confirmed, move[1], REACH * abs(move[1] - move[0]))
    share_faulty_levels(engine.table, channel)


def _move_of(judge: Row) -> tuple[float, float] | None:
    """From which level to which the latest incident jumped, if it did."""
    stays, excursion = judge.stays, judge.shift.excursion
    if stays.finding == NO_STATE and stays.episode.fired >= judge.incident.onset:
        return stays.episode.before, stays.found_level
    if excursion.abrupt and judge.shift.episode.fired >= judge.incident.onset:
        return excursion.landing - excursion.leap, excursion.landing
    return None


def strike(engine: Registry, channel: Channel, level: float) -> list[Alert]:
    """Says that one of the channel's states is not healthy."""
    _refuse_if_set_aside(engine, channel)
    return strike_state(engine, channel, level)


def learn_again(engine: Registry, channel: Channel) -> list[Alert]:
    """Forgets the baseline and the trend of every mode, as after a repair."""
    return engine.start_afresh(channel, Depth.BASELINE, RELEARNT)


def note_replacement(engine: Registry, channel: Channel) -> list[Alert]:
    """A new part has its own level and its own wear. The fleet keeps the old part's life if that was nearly over."""
    row = engine.table.row(channel.index)
    if row.tuning.in_fleet and not engine.quarantine.holds(channel):
        mode_row = engine.table.row(row.mode_row)
        hand_life_over(mode_row.maintenance, mode_row.tuning, row.clock.time)
        engine.fleets.note(channel)
    return engine.start_afresh(channel, Depth.BASELINE, REPLACED)


def is_open_to(engine: Registry, action: str, channel: Channel) -> bool:
    """Whether an action on many channels has anything to do on this one."""
    alerts = engine.episodes.open.get(channel.name, ())
    match action:
        case "unshelve":
            return bool(channel.shelved_for)
        case "acknowledge":
            return bool(alerts)
        case "accept":
            return any(kind in _ACCEPTABLE for kind, _ in alerts)
        case "confirm":
            return bool(engine.table.rows["budget"]["confirmable"][channel.index])
        case "strike":
            return channel.name in engine.table.mode_rows
    return True


def correct(engine: Registry, channel: Channel, record: Mapping[str, Any], now: float) -> list[Alert]:
    """Performs an action that changes how a channel is judged, as the log has it. Any other does nothing."""
    match record["action"]:
        case "confirm":
            confirm(engine, channel)
        case "accept" if "window" in record and not is_open_to(engine, "accept", channel):
            return learn_again(engine, channel)  # its new level has raised no alert yet
        case "accept":
            return accept(engine, channel)
        case "replaced":
            return note_replacement(engine, channel)
        case "acknowledge":
            who = {"by": record["by"] or record["client"], "time": record["time"], "reason": record["reason"]}
            engine.episodes.acknowledge(channel, who, record.get("alert"))
        case "strike":
            return strike(engine, channel, record["level"])
        case "relearn":
            return learn_again(engine, channel)
        case "forget":
            return engine.remove([channel], now)
    return []
