"""The samples that are in no file yet. The commit that takes one saves it, so no crash loses or doubles it."""

import sqlite3
import time
from collections import deque
from typing import NamedTuple

import numpy as np
import orjson

from streamd.engine.channels.table import ChannelTable
from streamd.engine.recorder.rows import SAVED_TRACE, Described, Selection, description_after, micros
from streamd.engine.recorder.tap import TAKEN, Tap, Tapped
from streamd.engine.stepping.steps import Steps

MOST_WAITING = 8_000_000  # samples
_READ_AT_ONCE = 32  # entries
_DELETED_AT_ONCE = 32  # entries; more than a commit adds


class Entry(NamedTuple):
    last: int  # message
    stored: float
    samples: int


class Recent:
    """All but `filed` and `most_waiting` belongs to the thread that commits."""

    def __init__(self, table: ChannelTable) -> None:
        self.is_on = True
        self.filed = 0  # the message up to which all are in files
        self.most_waiting = MOST_WAITING  # past this, the oldest are dropped
        self.dropped = 0
        self.entries: deque[Entry] = deque()  # that wait
        self._waiting = self._needless_to = self._deleted_to = 0
        self._tap, self._unsaved = Tap(table), list[tuple[Entry, Tapped]]()
        self._is_resumed = self._is_tidy = False

    def resume(self, connection: sqlite3.Connection, filed: int) -> None:
        query = "SELECT last, stored, count FROM recent_samples ORDER BY last"
        self.entries = deque(map(Entry._make, connection.execute(query)))
        self.filed, self._waiting = filed, sum(entry.samples for entry in self.entries)
        # The clock keeps new numbers above those of files that are away just now, as after a restore.
        self._tap.last_message = max(filed, self.entries[-1].last if self.entries else 0, micros(time.time()))
        self._is_resumed = True

    @property
    def last_message(self) -> int:
        return self._tap.last_message

    def take(self, steps: Steps) -> None:
        if self.is_on and len((tapped := self._tap.take(steps)).samples):
            self._unsaved.append((Entry(self._tap.last_message, time.time(), len(tapped.samples)), tapped))

    @property
    def unsaved(self) -> bool:
        return bool(self._unsaved) or self._deleted_to < self.filed

    def write(self, connection: sqlite3.Connection) -> None:
        self._tap.review()
        while self.entries and (self.entries[0].last <= self.filed or self._waiting > self.most_waiting):
            entry = self.entries.popleft()
            self._waiting, self._needless_to = self._waiting - entry.samples, entry.last
            self.dropped += entry.samples * (entry.last > self.filed)
        self._is_tidy = self._deleted_to >= max(self._needless_to, self.filed) or self._delete(connection)
        self._write_channels(connection)
        rows = [(*entry, *(part.tobytes() for part in tapped)) for entry, tapped in self._unsaved]
        connection.executemany("INSERT INTO recent_samples VALUES (?, ?, ?, ?, ?)", rows)

    def _delete(self, connection: sqlite3.Connection) -> bool:
        """True once all that is needless has gone."""
        self._needless_to = max(self._needless_to, self.filed)
        oldest = "SELECT last FROM recent_samples WHERE last <= ? ORDER BY last LIMIT ?"
        query = f"DELETE FROM recent_samples WHERE last IN ({oldest})"
        if connection.execute(query, (self._needless_to, _DELETED_AT_ONCE)).rowcount == _DELETED_AT_ONCE:
            return False
        connection.execute("DELETE FROM recent_channels WHERE needed_to <= ?", (self._needless_to,))
        return True

    def _write_channels(self, connection: sqlite3.Connection) -> None:
        tap = self._tap
        if self._is_resumed:  # each that is still there will be described again
            connection.execute("UPDATE recent_channels SET needed_to = ? WHERE needed_to IS NULL", (tap.last_message,))
        if tap.described or tap.removed:
            described = [(key, *each) for key, each in tap.described.items()]
            connection.create_function("description_after", 2, description_after)
            connection.executemany(
                "INSERT INTO recent_channels VALUES (?, ?, ?, NULL) ON CONFLICT (key) DO UPDATE "
                "SET description = description_after(description, excluded.description), needed_to = NULL",
                described,
            )
            removed = [(tap.last_message, key) for key in tap.removed]
            connection.executemany("UPDATE recent_channels SET needed_to = ? WHERE key = ?", removed)

    def saved(self) -> None:
        self.entries += (entry for entry, _ in self._unsaved)
        self._waiting += sum(entry.samples for entry, _ in self._unsaved)
        self._deleted_to = max(self._deleted_to, self._needless_to * self._is_tidy)
        self._is_resumed = False
        for news in (self._unsaved, self._tap.described, self._tap.removed):
            news.clear()


def read_samples(
    connection: sqlite3.Connection, after: int, up_to: int = 2**62, only: Selection | None = None
) -> Tapped:
    """With `only`, it never holds many samples of other channels."""
    query = "SELECT samples, traces FROM recent_samples WHERE last > ? AND last <= ? ORDER BY last"
    entries, samples, traces = connection.execute(query, (after, up_to)), bytearray(), bytearray()
    while some := entries.fetchmany(_READ_AT_ONCE):
        parts = [b"".join(each) for each in zip(*some, strict=True)]
        if only and only.keys is not None:
            chosen = only.has_keys((taken := np.frombuffer(parts[0], TAKEN))["key"].copy())
            parts = [
                taken[chosen].tobytes(),
                np.frombuffer(parts[1], SAVED_TRACE)[chosen[taken["is_traced"]]].tobytes(),
            ]
        samples += parts[0]
        traces += parts[1]
    return Tapped(np.frombuffer(samples, TAKEN), np.frombuffer(traces, SAVED_TRACE))


def read_channels(connection: sqlite3.Connection) -> dict[int, Described]:
    """As one row, because each would wait for the interpreter's lock."""
    query = "SELECT json_group_array(json_array(key, name, description)) FROM recent_channels"
    return {key: Described(*texts) for key, *texts in orjson.loads(connection.execute(query).fetchone()[0])}
