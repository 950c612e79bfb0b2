"""What operators did while the samples were recorded, for a replay to repeat."""

import itertools
import sqlite3
from collections.abc import Container
from typing import Any, NamedTuple

import orjson


class PastAction(NamedTuple):
    message: int  # the last before it
    record: dict[str, Any]
    channels: list[str]


def read_actions(connection: sqlite3.Connection | None, names: Container[str]) -> list[PastAction]:
    """Those on these channels, and on windows, in order. One on many channels comes in several parts."""
    if not (connection and connection.execute("SELECT 1 FROM sqlite_master WHERE name = 'acted'").fetchone()):
        return []
    records = {number: orjson.loads(text) for number, text in connection.execute("SELECT number, record FROM actions")}
    rows = connection.execute("SELECT message, action, channel FROM acted WHERE message IS NOT NULL ORDER BY rowid")
    actions = []
    for (message, number), group in itertools.groupby(rows, lambda row: row[:2]):
        own = [name for *_, name in group if name in names]
        if number in records and (own or "plan" in records[number]):
            actions.append(PastAction(message, records[number], own))
    return actions


def read_windows(connection: sqlite3.Connection | None, actions: list[PastAction]) -> dict[str, Any]:
    """The stored ones whose beginning is no longer on record."""
    begun = {each.record["window"] for each in actions if each.record["action"] == "maintenance"}
    rows = connection.execute("SELECT name, value FROM notes WHERE kind = 'window'") if connection else ()
    return {name: orjson.loads(value) for name, value in rows if name not in begun}
