"""Makes an engine survive any crash.

A commit appends what went into the engine to a journal, with the alerts that came out. Now and then
it is a checkpoint: the rows that changed are saved and the journal is emptied. After a crash the
journal is run through the engine again, which arrives at the same state and the same alerts.
"""

import sqlite3
import time
import zlib
from array import array
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import orjson

from streamd.config.rules import Rule
from streamd.detect.episode import RETURNED, fire, resolve
from streamd.engine.engine import Engine
from streamd.engine.records import Alert, Batch
from streamd.engine.table import ROW
from streamd.store import layouts
from streamd.store.alerts import AlertLog, record_action, record_alert, release_alert
from streamd.store.database import Database, StoreError, damaged
from streamd.store.receipts import Receipts

_SAMPLE = np.dtype([("channel", "<i4"), ("message", "<i4"), ("time", "<f8"), ("value", "<f8")])
_SMALLEST_JOURNAL = 4 << 20  # bytes worth a checkpoint
_CHECKPOINT_EVERY = 900.0
_BOOKS = "checkpoint"


class DurableEngine:
    """Changes are made through this, and are safe once `commit` has returned."""

    def __init__(self, database: Database, engine: Engine, route: Callable[[Alert], Sequence[str]]) -> None:
        """`route` names the sinks of an alert."""
        self._database, self.engine, self._route = database, engine, route
        self.log = AlertLog(database)
        self.receipts = Receipts()
        self.last_active = 0.0  # the latest `now` that the saved state knows of
        self._journal: list[tuple[str, float, float, bytes]] = []
        self._alerts: list[tuple[Alert, bool]] = []
        self._released: list[Alert] = []
        self._disowned: list[str] = []
        self._actions: list[dict[str, Any]] = []
        self._notes: dict[tuple[str, str], Any] = {}
        self._journal_bytes, self._checkpointed, self._must_checkpoint = 0, time.monotonic(), False
        self._next_size_check = _SMALLEST_JOURNAL
        self.commits = 0

    def process(self, batch: Batch, now: float) -> None:
        samples = np.empty(len(batch), _SAMPLE)
        samples["channel"], samples["message"] = batch.channels, batch.messages & 0x7FFFFFFF
        samples["time"], samples["value"] = batch.times, batch.values
        self._write_down("samples", now, samples.tobytes())
        self.report(self.engine.process(batch, now))

    def tick(self, now: float) -> None:
        if alerts := self.engine.tick(now):
            self._write_down("tick", now, b"")
            self.report(alerts)

    def declare_dead(self, names: list[str], now: float) -> None:
        self._write_down("dead", now, orjson.dumps(names))
        self.report(self.engine.declare_dead(names, now))

    def _write_down(self, kind: str, now: float, data: bytes) -> None:
        self._journal.append((kind, now, self.engine.deaf_seconds, data))
        self._journal_bytes += len(data) + 64
        self.last_active = now

    def report(self, alerts: Sequence[Alert]) -> None:
        channels = self.engine.table.by_name
        self._alerts += [(a, a.channel in channels and bool(channels[a.channel].shelved_for)) for a in alerts]

    def changed_directly(self, alerts: Sequence[Alert] = (), action: dict[str, Any] | None = None) -> None:
        """Tells of a change that the journal cannot repeat, so the next commit must be a checkpoint."""
        self._must_checkpoint = True
        self._actions += [action] if action else []
        self.report(alerts)

    def disown(self, endings: Sequence[Alert]) -> None:
        """Strikes episodes from the record without telling any sink."""
        self._must_checkpoint = True
        self._disowned += [alert.id for alert in endings]

    def release(self, channel: str) -> None:
        self._released += self.engine.episodes.open.get(channel, {}).values()

    def note(self, kind: str, name: str, value: Any) -> None:
        """Saves a small fact with the next commit."""
        self._notes[kind, name] = value

    def notes(self, kind: str) -> dict[str, Any]:
        with self._database.reading() as connection:
            rows = connection.execute("SELECT name, value FROM notes WHERE kind = ?", (kind,)).fetchall()
        return {name: orjson.loads(value) for name, value in rows}

    @property
    def unsaved(self) -> bool:
        queues = (self._journal, self._alerts, self._released, self._notes, self.receipts.unsaved)
        return self._must_checkpoint or any(queues) or bool(self.engine.table.relabelled)

    def commit(self) -> list[Alert]:
        """Saves all that is unsaved, and returns the alerts that are new. If it raises, it can be tried again."""
        if self.receipts.unsaved:
            self._write_down("receipts", self.last_active, np.asarray(self.receipts.unsaved, "<u4").tobytes())
            self.receipts.unsaved = array("I")
        checkpoint = self._must_checkpoint or self._checkpoint_pays()
        try:
            new = self._write(checkpoint)
        except StoreError:
            if not checkpoint or self._must_checkpoint:
                raise
            new, checkpoint = self._write(False), False  # the journal needs far less room
            self._checkpointed, self._next_size_check = time.monotonic(), 2 * self._journal_bytes
        for queue in (self._journal, self._alerts, self._released, self._disowned, self._actions):
            queue.clear()
        self._notes.clear()
        self.engine.table.relabelled.clear()
        self.commits += 1
        if checkpoint:
            self.engine.table.changed[:] = False
            self._journal_bytes, self._checkpointed, self._must_checkpoint = 0, time.monotonic(), False
            self._next_size_check = _SMALLEST_JOURNAL
        return new

    def _checkpoint_pays(self) -> bool:
        """Waiting until the journal outweighs the changed rows keeps the cost per sample constant."""
        if time.monotonic() - self._checkpointed > _CHECKPOINT_EVERY:
            return True
        if self._journal_bytes < self._next_size_check:
            return False
        self._next_size_check = int(np.count_nonzero(self.engine.table.changed)) * ROW.itemsize
        return self._journal_bytes >= self._next_size_check

    def _write(self, checkpoint: bool) -> list[Alert]:
        with self._database.transaction() as connection:
            self._write_channels(connection)
            if checkpoint:
                self._write_checkpoint(connection)
            elif self._journal:
                connection.executemany(
                    "INSERT INTO journal (kind, now, deaf, data, checksum) VALUES (?, ?, ?, ?, ?)",
                    [(*entry, zlib.crc32(entry[3])) for entry in self._journal],
                )
            new = [a for a, shelved in self._alerts if record_alert(connection, a, self._route(a), shelved=shelved)]
            for alert in self._released:
                release_alert(connection, alert, self._route(alert))
            for episode in self._disowned:
                connection.execute("DELETE FROM alerts WHERE id = ?", (episode,))
            for action in self._actions:
                record_action(connection, action)
            _write_notes(connection, self._notes)
        return new

    def _write_channels(self, connection: sqlite3.Connection) -> None:
        table = self.engine.table
        for index in table.relabelled:
            if channel := table.channels[index]:
                parts = [channel.name, channel.labels, channel.mode, channel.traits, channel.shelved_for]
                connection.execute("INSERT OR REPLACE INTO channels VALUES (?, ?)", (index, orjson.dumps(parts)))
            else:
                connection.execute("DELETE FROM channels WHERE row = ?", (index,))
                connection.execute("DELETE FROM states WHERE row = ?", (index,))

    def _write_checkpoint(self, connection: sqlite3.Connection) -> None:
        engine = self.engine
        raw = engine.table.rows.view(np.uint8).reshape(-1, ROW.itemsize)
        connection.execute("DELETE FROM journal")
        connection.executemany(
            "INSERT INTO states VALUES (?, ?, ?) "
            "ON CONFLICT DO UPDATE SET state = excluded.state, checksum = excluded.checksum",
            (
                (index, raw[index].data, zlib.crc32(raw[index].data))
                for index in np.flatnonzero(engine.table.changed).tolist()
            ),
        )
        books = {
            "layout": layouts.describe(ROW),
            "rules": [rule.model_dump(mode="json", exclude_unset=True) for rule in engine.table.rules],
            "episodes": [alert.record() for alert in engine.episodes],
            "clock": [float(self.last_active), engine.deaf_seconds],
            "receipts": [[place, value] for place, value in enumerate(self.receipts.table) if value],
        }
        _write_notes(connection, {(_BOOKS, name): value for name, value in books.items()})

    def recover(self, rules: Sequence[Rule], now: float) -> None:
        """Loads the saved state into the empty engine, then moves it to today's `rules`."""
        try:
            books = self.notes(_BOOKS)
            if books:
                self._load(books)
                self._replay()
                self._reconcile(now)
        except (StoreError, ValueError, KeyError, TypeError, IndexError) as error:
            raise damaged(self._database.path, error) from None
        self.engine.deaf_seconds += max(now - self.last_active, 0.0) if books else 0.0
        self.last_active = now
        if not books or tuple(rules) != self.engine.table.rules or books["layout"] != layouts.describe(ROW):
            self.changed_directly(self.engine.reconfigure(rules, now))

    def _load(self, books: dict[str, Any]) -> None:
        engine, table = self.engine, self.engine.table
        table.use_rules([Rule.model_validate(rule) for rule in books["rules"]])
        self.last_active, engine.deaf_seconds = books["clock"]
        for place, checksum in books["receipts"]:
            self.receipts.table[place] = checksum
        saved_layout = None if books["layout"] == layouts.describe(ROW) else layouts.rebuild(books["layout"])
        with self._database.reading() as connection:
            table.reserve(connection.execute("SELECT coalesce(max(row), 0) + 1 FROM channels").fetchone()[0])
            raw = table.rows.view(np.uint8).reshape(-1, ROW.itemsize)
            query = "SELECT row, description, state, checksum FROM channels LEFT JOIN states USING (row) ORDER BY row"
            for index, description, state, checksum in connection.execute(query):
                name, labels, mode, traits, shelved_for = orjson.loads(description)
                channel = table.add(name, labels, mode, traits, index)
                channel.shelved_for = shelved_for
                if state is None:
                    continue
                if zlib.crc32(state) != checksum:
                    raise ValueError(f"the state of channel {index} fails its checksum")
                if saved_layout is None:
                    raw[index], table.changed[index] = np.frombuffer(state, np.uint8), False
                else:
                    table.rows[index] = layouts.convert(np.frombuffer(state, saved_layout), ROW)[0]
                    table.tune(channel)
        table.relabelled.clear()
        for record in books["episodes"]:
            engine.episodes.keep(Alert.from_record(record))
        engine.relink()

    def _replay(self) -> None:
        engine = self.engine
        with self._database.reading() as connection:
            entries = connection.execute("SELECT number, kind, now, deaf, data, checksum FROM journal ORDER BY number")
            for number, kind, now, deaf, data, checksum in entries:
                if zlib.crc32(data) != checksum:
                    raise ValueError(f"journal entry {number} fails its checksum")
                self.last_active, engine.deaf_seconds = now, deaf
                self._journal_bytes += len(data) + 64
                if kind == "samples":
                    samples = np.frombuffer(data, _SAMPLE)
                    batch = Batch.of(*(samples[name].copy() for name in ("channel", "time", "value", "message")))
                    self.report(engine.process(batch, now, with_models=False))
                elif kind == "receipts":
                    self.receipts.replay(data)
                else:
                    self.report(engine.tick(now) if kind == "tick" else engine.declare_dead(orjson.loads(data), now))
        engine.taken = engine.clock_resets = 0
        engine.skipped.clear()

    def _reconcile(self, now: float) -> None:
        """Squares the record with the engine, for what the journal does not repeat."""
        engine = self.engine
        recorded = {alert.id: alert for alert, _ in self.log.firing()}
        replayed = {alert.id for alert, _ in self._alerts}
        for alert in list(engine.episodes):
            if alert.alert == "model" and alert.id not in recorded:
                resolve(engine.table.row(engine.table.by_name[alert.channel].index).model, RETURNED, np.nan)
                engine.episodes.keep(alert.ended(now, ""))
        known = {alert.id for alert in engine.episodes} | replayed
        for alert in recorded.values():
            if alert.id in known or not (channel := engine.table.by_name.get(alert.channel)):
                continue
            if alert.alert == "model":
                fire(engine.table.row(channel.index).model, alert.time, alert.onset, np.nan, np.nan)
                engine.episodes.keep(alert)
            else:  # a new release has judged the journal differently
                self.report([alert.ended(now, f"{alert.alert} closed by an upgrade", reason="reconfigured")])


def _write_notes(connection: sqlite3.Connection, notes: dict[tuple[str, str], Any]) -> None:
    if notes:
        rows = [(kind, name, orjson.dumps(value)) for (kind, name), value in notes.items()]
        connection.executemany("INSERT OR REPLACE INTO notes VALUES (?, ?, ?)", rows)
