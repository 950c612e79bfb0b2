"""Saves and loads channels: their descriptions, their rows of state and their open episodes."""

import functools
import sqlite3
import time
import zlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from streamd.config.rules import DEFAULT_RULE
from streamd.detect.checks.check import Depth
from streamd.detect.compiling.layout import Ints
from streamd.engine.alerting.series import Series
from streamd.engine.channels.residuals import EXPLANATION
from streamd.engine.channels.row import ROW
from streamd.engine.channels.table import Channel, ChannelTable
from streamd.engine.engine import Engine
from streamd.engine.records import Alert
from streamd.store import layouts
from streamd.store.recorder import old_charts
from streamd.store.upgrades import Damaged, upgrade

NO_CHANNEL = np.iinfo(np.int64).max  # in place of a position, so that no entry is repeated for it
LAYOUTS = {"layout": layouts.describe(ROW), "explanation_layout": layouts.describe(EXPLANATION)}


def is_current(books: Mapping[str, Any]) -> bool:
    return all(books.get(name) == layout for name, layout in LAYOUTS.items())


def save_descriptions(connection: sqlite3.Connection, table: ChannelTable) -> None:
    for index in table.relabelled:
        if channel := table.channels[index]:
            parts = [channel.name, channel.labels, channel.mode, channel.traits, channel.shelved_for]
            connection.execute("INSERT OR REPLACE INTO channels VALUES (?, ?)", (index, orjson.dumps(parts)))
        else:
            connection.execute("DELETE FROM channels WHERE row = ?", (index,))
            connection.execute("DELETE FROM states WHERE row = ?", (index,))


def with_their_mode_rows(table: ChannelTable, indices: Iterable[int]) -> list[Channel]:
    """A channel and its mode rows take the same samples, so they are saved together."""
    names = dict.fromkeys(holder.name for index in indices if (holder := table.channels[index]))
    return [holder for name in names for holder in table.with_mode_rows(table.by_name[name])]


def save_states(connection: sqlite3.Connection, engine: Engine, holders: Iterable[Channel], position: int) -> None:
    """`position` is the number of the last journal entry that they have taken."""

    def row(holder: Channel) -> tuple[Any, ...]:
        episodes = _packed_episodes(engine, holder.name) if holder.mode is None else None
        own, *residual = (part.data for part in engine.table.memory(holder.index))
        state = b"".join([own, *residual]) if residual else own
        return holder.index, state, zlib.crc32(state), position, episodes

    connection.executemany(
        "INSERT INTO states VALUES (?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET state = excluded.state, "
        "checksum = excluded.checksum, position = excluded.position, episodes = excluded.episodes",
        map(row, holders),
    )


def _packed_episodes(engine: Engine, name: str) -> bytes | None:
    """The records of its open alerts, and then each series as a list: its kind, its mode and itself."""
    alerts = [alert.record() for alert in engine.episodes.open.get(name, {}).values()]
    series = [[*key, each] for key, each in engine.episodes.series.get(name, {}).items()]
    return orjson.dumps([*alerts, *series]) if alerts or series else None


def _unpack_episodes(engine: Engine, name: str, packed: bytes) -> None:
    for entry in orjson.loads(packed):
        if isinstance(entry, dict):
            engine.episodes.keep(Alert.from_record(entry))
        else:
            engine.episodes.series.setdefault(name, {})[entry[0], entry[1]] = Series(**entry[2])


def load(connection: sqlite3.Connection, engine: Engine, books: Mapping[str, Any]) -> Ints:
    """Fills an empty engine, and returns each row's position in the journal, with a last one for all rows beyond."""
    table, count = engine.table, connection.execute("SELECT coalesce(max(row), 0) + 1 FROM channels").fetchone()[0]
    table.reserve(count)
    older = None if is_current(books) else [layouts.rebuild(books.get(name, now)) for name, now in LAYOUTS.items()]
    positions = np.full(count + 1, NO_CHANNEL, np.int64)
    # Neighbours have equal labels and traits, and one copy serves them all.
    shared: Callable[[Any], dict[str, Any]] = functools.cache(dict)
    query = "SELECT row, description, state, checksum, position, episodes FROM channels LEFT JOIN states USING (row)"
    for index, description, state, checksum, position, episodes in connection.execute(f"{query} ORDER BY row"):
        name, labels, mode, traits, shelved_for = orjson.loads(description)
        channel = Channel(index, name, shared(tuple(labels.items())), DEFAULT_RULE, mode, shared(tuple(traits.items())))
        table.seat(channel).shelved_for, positions[index] = shelved_for, position or 0
        if state is not None and zlib.crc32(state) != checksum:
            raise ValueError(f"the state of channel {index} fails its checksum")
        if state is not None and older is None and len(state) == ROW.itemsize and not channel.rule.explained_by:
            table.overwrite(index, state)
        else:
            table.blank(channel)
            if state is not None:
                restore(table, channel, state, *(older or (ROW, EXPLANATION)))
                table.changed[index] = older is not None
        if episodes:
            _unpack_episodes(engine, name, episodes)
    table.lengthen(books.get("rows", 0))
    engine.relink()
    return positions


def had_charts(books: Mapping[str, Any]) -> bool:
    return "history" in (layouts.rebuild(books["layout"]).names or ())


def carry_charts_over(connection: sqlite3.Connection, books: Mapping[str, Any]) -> None:
    """From the saved rows of an earlier format, before they are replaced."""
    layout = layouts.rebuild(books["layout"])
    query = "SELECT description, state FROM channels JOIN states USING (row)"
    for description, state in connection.execute(query):
        name, _, mode, *_ = orjson.loads(description)
        row, *residual = np.frombuffer(state, layout, min(len(state) // layout.itemsize, 2))
        clock = row["clock"]
        offset = (clock["date_offset"] if "date_offset" in clock.dtype.names else 0.0) - clock["offset"]
        if mode is None and (points := old_charts.from_rows(row, next(iter(residual), None), offset)):
            connection.execute("INSERT OR REPLACE INTO old_charts VALUES (?, ?, ?)", (name, time.time(), points))


def restore(
    table: ChannelTable, channel: Channel, state: bytes, row: np.dtype[Any], explanation: np.dtype[Any] = EXPLANATION
) -> None:
    """A state is its row, and then the two parts of its residual if it has one."""
    parts, start = list[tuple[NDArray[np.void], NDArray[np.void]]](), 0
    layout_pairs = ((row, ROW), (row, ROW), (explanation, EXPLANATION))
    for memory, (layout, current) in zip(table.memory(channel.index), layout_pairs, strict=False):
        if start < len(state):
            saved, start = np.frombuffer(state, layout, 1, start), start + layout.itemsize
            memory[:] = (saved if layout == current else layouts.convert(saved, current)).view(np.uint8)
            parts.append((saved, memory.view(current)))
    table.tune(channel)
    try:
        for saved, restored in parts[:2]:
            upgrade(saved, restored)
    except (ArithmeticError, Damaged):
        table.reset(channel, Depth.EVERYTHING)  # it learns afresh, rather than keep the others from opening
