"""Writes down what operators have done, and when streamd was listening."""

import sqlite3
import time
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import orjson

from streamd.engine.history import Place


class Renamed(NamedTuple):
    action: int
    earlier: str
    name: str
    until: float  # the date of the last sample under the earlier name
    labels: Mapping[str, str]


class Unsaved:
    """What the next commit adds to the logbook."""

    def __init__(self) -> None:
        self._last_number = 0
        self._actions: list[tuple[int, float, str, bytes]] = []
        self._acted: list[tuple[Any, ...]] = []
        self.renamed: list[Renamed] = []
        self.moved: dict[Place, Place] = {}  # equipment that has other labels since a rename
        self.listening: dict[float, float] = {}

    def resume(self, connection: sqlite3.Connection) -> None:
        query = "SELECT coalesce(max(seq), 0) FROM sqlite_sequence WHERE name = 'actions'"
        self._last_number = connection.execute(query).fetchone()[0]

    def add(self, record: dict[str, Any]) -> int:
        """Returns the action's number."""
        self._last_number += 1
        self._actions.append((self._last_number, time.time(), record["channel"], orjson.dumps(record)))
        return self._last_number

    def add_places(self, number: int, places: Iterable[Place], message: int) -> None:
        self._acted += [(number, *place, message) for place in places]

    def __bool__(self) -> bool:
        return bool(self._actions or self._acted or self.renamed or self.moved or self.listening)

    def write(self, connection: sqlite3.Connection) -> None:
        """After the alerts, so that a rename moves those of the same commit too."""
        if self.renamed:
            _move_history(connection, self.renamed)
        query = "UPDATE acted SET site = ?, equipment = ? WHERE channel = '' AND site IS ? AND equipment IS ?"
        connection.executemany(query, [(*place[1:], *earlier[1:]) for earlier, place in self.moved.items()])
        connection.executemany(
            "INSERT INTO actions (number, stored, channel, record) VALUES (?, ?, ?, ?)", self._actions
        )
        connection.executemany("INSERT INTO acted VALUES (?, ?, ?, ?, ?)", self._acted)
        connection.executemany("INSERT OR REPLACE INTO listening VALUES (?, ?)", self.listening.items())

    def clear(self) -> None:
        for queue in (self._actions, self._acted, self.renamed, self.moved, self.listening):
            queue.clear()


def _move_history(connection: sqlite3.Connection, renamed: list[Renamed]) -> None:
    """The recorder's files keep the earlier name, and are read through `renames`.

    One statement for each table, because every statement may have to wait for the interpreter's lock.
    """
    connection.executemany("INSERT INTO renames VALUES (?, ?, ?, ?)", [each[:4] for each in renamed])
    moves = [
        (earlier, *Place.of(name, labels), {"channel": name, "labels": labels})
        for _, earlier, name, _, labels in renamed
    ]
    fields = ("earlier", "new_name", "new_site", "new_equipment", "patch")
    columns = ", ".join(f"json_extract(value, '$[{place}]') AS {field}" for place, field in enumerate(fields))
    for update, column in (
        ("alerts SET channel = new_name, record = CAST(json_patch(CAST(record AS TEXT), patch) AS BLOB)", "channel"),
        ("acted SET channel = new_name, site = new_site, equipment = new_equipment", "channel"),
        ("OR REPLACE old_charts SET name = new_name", "name"),
    ):
        query = f"UPDATE {update} FROM (SELECT {columns} FROM json_each(?)) WHERE {column} = earlier"
        connection.execute(query, (orjson.dumps(moves).decode(),))


def prune(connection: sqlite3.Connection, older_than: float, most: int) -> None:
    connection.execute(
        "DELETE FROM actions WHERE stored < ? OR number <= (SELECT max(number) FROM actions) - ?", (older_than, most)
    )
    connection.execute("DELETE FROM acted WHERE action < (SELECT coalesce(min(number), 1e18) FROM actions)")
    connection.execute("DELETE FROM acted WHERE rowid <= (SELECT max(rowid) FROM acted) - ?", (most,))
    connection.execute("DELETE FROM renames WHERE rowid <= (SELECT max(rowid) FROM renames) - ?", (most,))
    connection.execute("DELETE FROM listening WHERE until < ?", (older_than,))
