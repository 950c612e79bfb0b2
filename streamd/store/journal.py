"""The journal: what went into the engine, numbered, until every channel's saved state has it."""

import sqlite3
import zlib
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import numpy as np
import orjson
from numpy.typing import NDArray

from streamd.detect.checks.stale import SILENT
from streamd.detect.compiling.layout import Ints
from streamd.engine.engine import Engine
from streamd.engine.records import Alert
from streamd.engine.stepping.steps import STEP, Steps
from streamd.store.upgrades.journals import steps_of_format_2

Kind = Literal["steps", "silent", "dead", "receipts", "samples"]  # formats 1 and 2 wrote the last in place of the first
# The fields of a step that decide what it does, once the questions have their answers.
SAVED_STEP = np.dtype(
    [
        *(
            ("kind", "i1"),
            ("suspended", "?"),
            ("is_switch", "?"),
            ("is_derived", "?"),
            ("slot", "i1"),
            ("reference_status", "i1"),
        ),
        *(("channel", "<i4"), ("mode_row", "<i4"), ("stamp", "<f8"), ("value", "<f8")),
    ]
)


class Entry(NamedTuple):
    number: int
    kind: Kind
    now: float
    downtime: float
    data: bytes


def packed(steps: Steps) -> bytes:
    return steps.records[list(SAVED_STEP.names or ())].astype(SAVED_STEP).tobytes()


def _unpacked(data: bytes) -> NDArray[np.void]:
    saved = np.frombuffer(data, SAVED_STEP)
    records = np.zeros(len(saved), STEP)
    records[list(SAVED_STEP.names or ())], records["when"] = saved, saved["stamp"]  # live, that is its date
    return records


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


def replay(entry: Entry, engine: Engine, positions: Ints, record: Callable[[Steps], None]) -> list[Alert]:
    """Repeats an entry for the channels whose `positions` say that they were saved before it."""
    engine.downtime_seconds = entry.downtime
    if entry.kind in ("steps", "samples"):
        records = _unpacked(entry.data) if entry.kind == "steps" else steps_of_format_2(entry.data)
        behind = np.flatnonzero(positions.take(records["channel"], mode="clip") < entry.number)
        steps = Steps(records.take(behind), behind)
        alerts = engine.judge(steps, entry.now, with_models=False, on_all_cores=True)
        record(steps)
        return alerts
    names = orjson.loads(entry.data)
    named = filter(None, map(engine.table.by_name.get, names))
    unsaved = [channel for channel in named if positions.take(channel.index, mode="clip") < entry.number]
    if entry.kind == "dead":
        causes = names if isinstance(names, dict) else dict.fromkeys(names, SILENT)  # formats 1 and 2 kept no cause
        return engine.declare_dead({channel.name: causes[channel.name] for channel in unsaved}, entry.now)
    return [alert for channel in unsaved for _, alerts in engine.lapses(entry.now, channel) for alert in alerts]
