"""Makes an engine survive any crash.

A commit appends what went into the engine to a journal, with the alerts that came out, and saves a few
channels. After a crash each channel takes the part of the journal that came after it was saved, and so
arrives at the same state and the same alerts. A channel that changes in a way that the journal cannot repeat is saved
by that same commit. A checkpoint saves every changed channel at once.
"""

import sqlite3
import zlib
from array import array
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import orjson

from streamd.config.rules import Rule
from streamd.detect.checks.model import note_finding
from streamd.detect.timing.clock import as_date
from streamd.engine.alerting.lapsing import lapse_acknowledgements
from streamd.engine.changing.retuning import await_from_now
from streamd.engine.channels.table import Channel
from streamd.engine.engine import Engine
from streamd.engine.history import Place
from streamd.engine.records import Alert, Batch, digest
from streamd.engine.stepping.steps import Steps
from streamd.store import actions, journal, rows
from streamd.store.alerts import AlertLog, record_alert, restate_alert
from streamd.store.database import Database, StoreError, damaged
from streamd.store.receipts import Receipts
from streamd.store.recorder.files import FOLDER_NAME, Listing
from streamd.store.recorder.recent import Recent
from streamd.store.rulebooks import SavedRules
from streamd.store.sweep import Step, Sweep
from streamd.store.upgrades.episodes import reopen

_BOOKS, _MODELS, _FLEETS, WINDOWS = "checkpoint", "model", "fleet", "window"
_SILENCED_AT_ONCE = 250
_MOST_SAVED_AT_A_STOP = 10_000  # rows, which take about a second
_TRIMMED_AT_ONCE = 16  # journal entries; more than a commit adds


class DurableEngine:
    """Changes are made through this, and are safe once `commit` has returned."""

    def __init__(self, database: Database, engine: Engine, route: Callable[[Alert], Sequence[str]]) -> None:
        """`route` names the sinks of an alert."""
        self._database, self.engine, self._route = database, engine, route
        self.log = AlertLog(database)
        self.receipts = Receipts()
        self.recent = Recent(engine.table)
        self._charted_books: dict[str, Any] | None = None  # of a state whose rows still hold their charts
        self.last_active = 0.0  # the latest `now` that the saved state knows of
        self._journal: list[journal.Entry] = []
        self._alerts: list[tuple[Alert, bool]] = []
        self._unrouted: list[Alert] = []
        self._renamed: dict[str, str] = {}
        self._recovering = False
        self.must_reconcile = False  # a stored alert has changed in a way that no queue has heard of
        self.is_mid_action = False  # on many channels, so the queues had better hear of them all at once
        self._disowned: list[str] = []
        self.logbook = actions.Unsaved()
        self._notes: dict[tuple[str, str], Any] = {}
        self._position = self._needless_to = 0  # the latest entry's number, and that up to which all are saved
        self._sweep, self._must_checkpoint = Sweep(), False
        self._rules, self._must_keep_books = SavedRules(engine), False
        self.commits = 0

    def process(self, batch: Batch, now: float) -> Steps:
        alerts = self.engine.judge(steps := self.engine.route(batch, now), now)
        self._write_down("steps", now, journal.packed(steps))  # with what the references have answered
        self.recent.take(steps)
        self.report(alerts)
        return steps

    def tick(self, now: float) -> bool:
        """True if more may have fallen silent."""
        if edges := self.engine.planned.in_silence(self.engine.present(now)):
            self.report(self.engine.judge(edges, now))
            self._write_down("steps", now, journal.packed(edges))
        lapse_acknowledgements(self.engine.table, self.engine.episodes)
        if lapses := self.engine.lapses(now, most=_SILENCED_AT_ONCE):
            self._write_down("silent", now, orjson.dumps([name for name, _ in lapses]))
            self.report([alert for _, alerts in lapses for alert in alerts])
        return len(lapses) >= _SILENCED_AT_ONCE

    def declare_dead(self, causes: dict[str, int], now: float) -> None:
        self._write_down("dead", now, orjson.dumps(causes))
        self.report(self.engine.declare_dead(causes, now))

    def _write_down(self, kind: journal.Kind, now: float, data: bytes) -> None:
        self._position += 1
        self._journal.append(journal.Entry(self._position, kind, now, self.engine.downtime_seconds, data))
        self._sweep.earn(len(data) + 64)
        self.last_active = now

    def report(self, alerts: Sequence[Alert]) -> None:
        channels = self.engine.table.by_name
        for alert in alerts if self._recovering else map(self._with_a_free_id, alerts):
            self._alerts.append((alert, alert.channel in channels and bool(channels[alert.channel].shelved_for)))
        self._renamed.clear()

    def _with_a_free_id(self, alert: Alert) -> Alert:
        """The same data gives the same id. Sent again after `forget`, it is still a new episode for on-call."""
        if not alert.firing:
            return replace(alert, id=self._renamed.get(alert.id, alert.id))
        name = alert.id
        while self.log.ending_of(name):
            name = digest(name)
        if name == alert.id:
            return alert
        renamed, self._renamed[alert.id] = replace(alert, id=name), name
        if alert in self.engine.episodes.open.get(alert.channel, {}).values():
            self.engine.episodes.keep(renamed)
        if channel := self.engine.table.by_name.get(alert.channel):
            self.engine.table.unjournaled.add(channel.index)  # the journal would give the old id again
        return renamed

    def put_on_record(self, alerts: Sequence[Alert]) -> None:
        """For alerts that went to the destinations by another way."""
        self._unrouted += alerts

    def put_places_on_record(self, action: int, places: Iterable[Place]) -> None:
        """Where an action has just taken effect."""
        self.logbook.add_places(action, places, self.recent.last_message)

    def checkpoint(self) -> None:
        """Has the next commit save every changed channel, which takes long where there are many."""
        self._must_checkpoint = True

    def forget_receipts(self) -> None:
        self.receipts.clear()
        self._must_keep_books = True

    def wind_up(self, now: float) -> None:
        """Before the last commit. A large table is left to the journal, which is quicker to repeat than to save."""
        self.last_active, self._must_keep_books = now, True
        self._must_checkpoint |= self.engine.table.changed.sum() <= _MOST_SAVED_AT_A_STOP

    def disown(self, endings: Sequence[Alert]) -> None:
        """Strikes episodes from the record without telling any sink."""
        self._must_checkpoint = True
        self._disowned += [alert.id for alert in endings]

    def note(self, kind: str, name: str, value: Any) -> None:
        """Saves a small fact with the next commit."""
        self._notes[kind, name] = value

    def notes(self, kind: str) -> dict[str, Any]:
        with self._database.reading() as connection:
            rows = connection.execute("SELECT name, value FROM notes WHERE kind = ?", (kind,)).fetchall()
        return {name: orjson.loads(value) for name, value in rows}

    @property
    def unsaved(self) -> bool:
        table, flags = (
            self.engine.table,
            (self._must_checkpoint, self._must_keep_books, self._rules.unsaved, self.recent.unsaved),
        )
        queues = (self._journal, self._alerts, self._unrouted, self.logbook, self._notes, self.receipts.unsaved)
        return any((*flags, *queues, table.relabelled, table.unjournaled, self.engine.episodes.restated))

    def commit(self) -> list[Alert]:
        """Saves all that is unsaved, and returns the alerts that are new. If it raises, it can be tried again."""
        if self.receipts.unsaved:
            self._write_down("receipts", self.last_active, np.asarray(self.receipts.unsaved, "<u4").tobytes())
            self.receipts.unsaved = array("I")
        self._notes |= {(_MODELS, name): note for name, note in self.engine.models.unsaved()}
        self._notes |= {(_FLEETS, name): note for name, note in self.engine.fleets.unsaved()}
        table, checkpoint = self.engine.table, self._must_checkpoint
        changed = table.changed[: len(table.channels)]
        step = Step(np.flatnonzero(changed), True) if checkpoint else self._sweep.step(changed)
        holders = rows.with_their_mode_rows(table, [*step.rows.tolist(), *table.unjournaled])
        with self._database.transaction() as connection:
            if self._charted_books:
                rows.carry_charts_over(connection, self._charted_books)
            self.recent.write(connection)
            self._write_state(connection, holders, with_books=step.finishes_round or self._must_keep_books)
            new = self._write_alerts(connection)

        for queue in (self._journal, self._alerts, self._unrouted, self._disowned, self.logbook, table.unjournaled):
            queue.clear()
        self.must_reconcile |= bool(self.engine.episodes.restated)
        self.engine.episodes.restated.clear()
        self._notes.clear()
        self._rules.saved()
        self.recent.saved()
        self._must_keep_books, self._charted_books = False, None
        table.relabelled.clear()
        table.changed[[holder.index for holder in holders]] = False
        self._sweep.advance(step)
        if step.finishes_round:
            self._needless_to, self._must_checkpoint = self._sweep.covers, False
            self._sweep.restart(self._position)
        self.commits += 1
        return new

    def _write_state(self, connection: sqlite3.Connection, holders: list[Channel], *, with_books: bool) -> None:
        engine, books = self.engine, self._rules.notes()
        if self._must_checkpoint:
            journal.trim(connection, self._position)
            books |= rows.LAYOUTS
        else:
            journal.trim(connection, self._needless_to, _TRIMMED_AT_ONCE)
            journal.append(connection, self._journal)
        if with_books:
            books["clock"] = [float(self.last_active), engine.downtime_seconds, self._position]
            books["receipts"], books["distrust"] = self.receipts.packed(), self.receipts.distrust
        if engine.table.relabelled:
            books["rows"] = len(engine.table.channels)  # with the free ones at the end, which the journal may name
        rows.save_descriptions(connection, engine.table)
        rows.save_states(connection, engine, holders, self._position)
        notes = self._notes | {(_BOOKS, name): value for name, value in books.items()}
        written = [(kind, name, orjson.dumps(value)) for (kind, name), value in notes.items()]
        connection.executemany("INSERT OR REPLACE INTO notes VALUES (?, ?, ?)", written)
        gone = [key for key, value in notes.items() if value is None and key[0] in (_MODELS, _FLEETS, WINDOWS)]
        connection.executemany("DELETE FROM notes WHERE kind = ? AND name = ?", gone)

    def _write_alerts(self, connection: sqlite3.Connection) -> list[Alert]:
        new = [a for a, shelved in self._alerts if record_alert(connection, a, self._route(a), shelved=shelved)]
        new += [alert for alert in self._unrouted if record_alert(connection, alert, [], shelved=False)]
        for alert in self.engine.episodes.restated.values():
            if channel := self.engine.table.by_name.get(alert.channel):
                restate_alert(connection, alert, shelved=bool(channel.shelved_for))
        for episode in self._disowned:
            connection.execute("DELETE FROM alerts WHERE id = ?", (episode,))
        self.logbook.write(connection)
        return new

    def recover(self, rules: Sequence[Rule], now: float) -> None:
        """Loads the saved state into the empty engine, then moves it to today's `rules`."""
        self._recovering = True
        filed = 0
        with suppress(OSError):  # the recorder reports that
            filed = Listing(self._database.path.with_name(FOLDER_NAME)).last_message
        try:
            with self._database.reading() as connection:
                self.recent.resume(connection, filed)
                self.logbook.resume(connection)
            if books := self.notes(_BOOKS):
                self.engine.fleets.restore(self.notes(_FLEETS))
                self._load(books)
                self._reconcile(now)
                self.engine.models.restore(self.notes(_MODELS))
        except (StoreError, ValueError, KeyError, TypeError, IndexError, zlib.error) as error:
            raise damaged(self._database.path, error) from None
        self._recovering = False
        self.engine.downtime_seconds += max(now - self.last_active, 0.0) if books else 0.0
        self.last_active = now
        self._sweep.restart(self._position)
        self.report(self.engine.reconfigure(rules, now))
        if not rows.is_current(books):
            for row in (self.engine.table.row(channel.index) for channel in self.engine.on_change()):
                if not row.tolerance.held:  # format 1 judged a value only when it arrived
                    await_from_now(self.engine, row, now)
            self.checkpoint()
        for name in self.engine.episodes.open:
            self.engine.episodes.restate(self.engine.table.by_name[name])

    def _load(self, books: dict[str, Any]) -> None:
        engine = self.engine
        self._rules.load(books)
        self.last_active, downtime, self._position = books["clock"]
        self.receipts.unpack(books["receipts"], books.get("distrust", 0))
        packed_at, self._charted_books = self._position, books if rows.had_charts(books) else None
        record = self.recent.take if self._charted_books else lambda steps: None  # a later format has them already
        with self._database.reading() as connection:
            positions = rows.load(connection, engine, books)
            for entry in journal.read(connection):
                if entry.kind != "receipts":
                    self.report(journal.replay(entry, engine, positions, record))
                elif entry.number > packed_at:
                    self.receipts.replay(entry.data)
                if entry.number > packed_at:
                    self.last_active, downtime, self._position = entry.now, entry.downtime, entry.number
        engine.downtime_seconds, engine.taken, engine.clock_resets = downtime, 0, 0
        engine.skipped.clear()

    def _reconcile(self, now: float) -> None:
        """Squares the record with the engine, for what the journal does not repeat."""
        engine = self.engine
        recorded = {alert.id: alert for alert, _ in self.log.firing()}
        replayed = {alert.id for alert, _ in self._alerts}
        for alert in [alert for alert in engine.episodes if alert.id not in recorded]:
            if alert.alert == "model":
                note_finding(engine.table.row(engine.table.by_name[alert.channel].index), False, now, np.nan)
                engine.episodes.keep(alert.ended(now, ""))
            elif self.log.ending_of(alert.id):  # an earlier release has not held it open
                engine.episodes.keep(alert.ended(now, ""))
                engine.episodes.series.pop(alert.channel, None)
        known = {alert.id for alert in engine.episodes} | replayed
        for alert in recorded.values():
            if alert.id in known or not (channel := engine.table.by_name.get(alert.channel)):
                continue
            if engine.quarantine.holds(channel):
                engine.episodes.keep(alert)
            elif alert.alert == "model":
                note_finding(engine.table.row(channel.index), True, alert.time, np.nan)
                engine.episodes.keep(alert)
            elif alert.alert in ("shift", "variance") and "after_word" not in alert.details:
                # A new release has judged the journal differently.
                self._keep_open(alert)
            else:
                self.report([alert.ended(now, f"{alert.alert} closed by an upgrade", reason="reconfigured")])

    def _keep_open(self, alert: Alert) -> None:
        """On-call knows the fault by this record, so it stands in for whatever the replay made of the same samples."""
        table, mode = self.engine.table, alert.labels.get("mode")
        channel = table.by_name[alert.channel]
        holder = table.mode_rows.get(alert.channel, {}).get(mode or "", channel)
        offset = -as_date(table.row(channel.index).clock, 0.0)
        self._alerts = [(replayed, held) for replayed, held in self._alerts if replayed.key != alert.key]
        before, after = (float(alert.details[name]) for name in ("before", "after"))
        reopen(table.row(holder.index), alert.alert, alert.time + offset, alert.onset + offset, before, after)
        self.engine.episodes.forget_series(holder, alert.alert)
        self.engine.episodes.keep(alert)
