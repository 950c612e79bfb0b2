"""The journal: what went into the engine, numbered, until every channel's saved state has it."""

import sqlite3
import zlib
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
import orjson

from streamd.detect.compiling.layout import Ints
from streamd.engine.engine import Engine
from streamd.engine.records import Alert, Batch

Kind = Literal["samples", "silent", "dead", "receipts"]
_SAMPLE = np.dtype([("channel", "<i4"), ("lane", "<i4"), ("time", "<f8"), ("value", "<f8")])


class Entry(NamedTuple):
    number: int
    kind: Kind
    now: float
    deaf: float
    data: bytes


def packed(batch: Batch, lanes: Ints) -> bytes:
    samples = np.empty(len(batch), _SAMPLE)
    samples["channel"], samples["lane"] = batch.channels, lanes
    samples["time"], samples["value"] = batch.times, batch.values
    return samples.tobytes()


def append(connection: sqlite3.Connection, entries: list[Entry]) -> None:
    rows = [(*entry, zlib.crc32(entry.data)) for entry in entries]
    connection.executemany("INSERT INTO journal VALUES (?, ?, ?, ?, ?, ?)", rows)


def trim(connection: sqlite3.Connection, up_to: int, most: int = -1) -> None:
    """Drops the oldest entries."""
    oldest = "SELECT number FROM journal WHERE number <= ? ORDER BY number LIMIT ?"
    connection.execute(f"DELETE FROM journal WHERE number IN ({oldest})", (up_to, most))


def read(connection: sqlite3.Connection) -> Iterator[Entry]:
    for *fields, checksum in connection.execute("SELECT * FROM journal ORDER BY number"):
        if zlib.crc32((entry := Entry(*fields)).data) != checksum:
            raise ValueError(f"journal entry {entry.number} fails its checksum")
        yield entry


def replay(entry: Entry, engine: Engine, positions: Ints) -> list[Alert]:
    """Repeats an entry for the channels whose `positions` say that they were saved before it."""
    engine.deaf_seconds = entry.deaf
    if entry.kind == "samples":
        samples = np.frombuffer(entry.data, _SAMPLE)
        samples = samples[positions.take(samples["channel"], mode="clip") < entry.number]
        batch = Batch.of(*(samples[name].copy() for name in ("channel", "time", "value")))
        return engine.judge(batch, samples["lane"].astype(np.int64), entry.now, with_models=False, on_all_cores=True)
    named = filter(None, map(engine.table.by_name.get, orjson.loads(entry.data)))
    behind = [channel for channel in named if positions.take(channel.index, mode="clip") < entry.number]
    if entry.kind == "dead":
        return engine.declare_dead([channel.name for channel in behind], entry.now)
    return [alert for channel in behind for alert in engine.tick(entry.now, channel)]
