"""The record of alerts, and each sink's queue."""

import sqlite3
import time
from collections.abc import Callable, Sequence
from typing import Any

import orjson

from streamd.engine.outbox import Delivery, QueueState, Rewrite
from streamd.engine.records import Alert
from streamd.store import actions
from streamd.store.database import Database

MOST_RECORDS = 1_000_000


def _alert(record: bytes) -> Alert:
    return Alert.from_record(orjson.loads(record))


def enqueue(connection: sqlite3.Connection, alert: Alert, sinks: Sequence[str], folded_into: str | None = None) -> None:
    row = (time.time(), folded_into, orjson.dumps(alert.record()))
    connection.executemany(
        "INSERT INTO outbox (sink, queued, folded_into, record) VALUES (?, ?, ?, ?)", [(sink, *row) for sink in sinks]
    )


def record_alert(connection: sqlite3.Connection, alert: Alert, sinks: Sequence[str], *, shelved: bool) -> bool:
    """Keeps an alert and queues it. False if it is on record already, as when the journal is replayed."""
    held = shelved
    if not alert.firing:  # a shelved alert has been ended everywhere already
        start = connection.execute("SELECT held FROM alerts WHERE id = ? AND state = 'firing'", (alert.id,)).fetchone()
        held = bool(start and start[0])
        connection.execute("UPDATE alerts SET open = 0 WHERE id = ?", (alert.id,))
    added = connection.execute(
        "INSERT OR IGNORE INTO alerts (id, state, channel, stored, open, held, record) VALUES (?, ?, ?, ?, ?, ?, ?)",
        (alert.id, alert.state, alert.channel, time.time(), alert.firing, held, orjson.dumps(alert.record())),
    ).rowcount
    if added and not held:
        enqueue(connection, alert, sinks)
    return bool(added)


def restate_alert(connection: sqlite3.Connection, alert: Alert, *, shelved: bool) -> None:
    """Brings a firing alert's record up to date. The destinations learn of it when they are next reconciled."""
    record = orjson.dumps(alert.record())
    connection.execute("UPDATE alerts SET held = ?, record = ? WHERE id = ? AND open", (shelved, record, alert.id))


def _rewrite(connection: sqlite3.Connection, sink: str, changes: Rewrite) -> None:
    folds = [(group, number, sink) for number, group in changes.fold.items()]
    connection.executemany("UPDATE outbox SET folded_into = ? WHERE number = ? AND sink = ?", folds)
    connection.executemany("DELETE FROM outbox WHERE number = ? AND sink = ?", [(n, sink) for n in changes.remove])
    for alert, group in changes.add:
        enqueue(connection, alert, [sink], group)


class AlertLog:
    """Implements `Outbox`."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def _rows(self, query: str, *arguments: Any) -> list[Any]:
        with self._database.reading() as connection:
            return connection.execute(query, arguments).fetchall()

    def queued(self, sink: str, limit: int, *, folded: bool = False) -> Sequence[Delivery]:
        rows = self._rows(
            "SELECT number, queued, record, folded_into FROM outbox "
            "WHERE sink = ? AND (folded_into IS NOT NULL) = ? ORDER BY number LIMIT ?",
            sink, folded, limit,
        )  # fmt: skip
        return [Delivery(number, queued, _alert(record), group) for number, queued, record, group in rows]

    def rewrite(self, sink: str, changes: Rewrite) -> None:
        with self._database.transaction() as connection:
            _rewrite(connection, sink, changes)

    def settle(self, sink: str, decide: Callable[[QueueState], Rewrite]) -> None:
        with self._database.transaction() as connection:
            queued, folded = self.queued(sink, -1), self.queued(sink, -1, folded=True)
            _rewrite(connection, sink, decide(QueueState(queued, folded, self.firing(), self.ending_of)))

    def move(self, numbers: Sequence[int], sink: str) -> None:
        with self._database.transaction() as connection:
            connection.executemany("UPDATE outbox SET sink = ? WHERE number = ?", [(sink, n) for n in numbers])

    def ending_of(self, episode: str) -> Alert | None:
        rows = self._rows("SELECT record FROM alerts WHERE id = ? AND state = 'resolved'", episode)
        return _alert(rows[0][0]) if rows else None

    def firing(self) -> Sequence[tuple[Alert, bool]]:
        rows = self._rows("SELECT record, held FROM alerts WHERE open ORDER BY number")
        return [(_alert(record), bool(held)) for record, held in rows]

    def backlog(self) -> dict[str, tuple[int, float]]:
        """For each sink, how many alerts wait and when the oldest was queued."""
        rows = self._rows("SELECT sink, count(*), min(queued) FROM outbox WHERE folded_into IS NULL GROUP BY sink")
        return {sink: (count, oldest) for sink, count, oldest in rows}

    def prune(self, older_than: float, most_queued: int, sinks: Sequence[str]) -> dict[str, int]:
        """Drops history past its retention. Returns how many alerts each overfull queue lost, oldest first."""
        dropped = {}
        with self._database.transaction() as connection:
            # An episode goes as a whole, once its ending is old.
            connection.execute(
                "DELETE FROM alerts WHERE id IN (SELECT id FROM alerts WHERE state = 'resolved' "
                "AND (stored < ? OR number <= (SELECT max(number) FROM alerts) - ?))",
                (older_than, MOST_RECORDS),
            )
            actions.prune(connection, older_than, MOST_RECORDS)
            connection.execute("DELETE FROM old_charts WHERE stored < ?", (older_than,))
            for sink, (count, _) in self.backlog().items():
                if sink not in sinks:
                    connection.execute("DELETE FROM outbox WHERE sink = ? AND queued < ?", (sink, older_than))
                elif count > most_queued:
                    dropped[sink] = connection.execute(
                        "DELETE FROM outbox WHERE number IN (SELECT number FROM outbox "
                        "WHERE sink = ? AND folded_into IS NULL ORDER BY number LIMIT ?)",
                        (sink, count - most_queued),
                    ).rowcount
        return dropped
