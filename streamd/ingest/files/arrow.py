"""Parses lines into columns with Apache Arrow. It is slow to import, so only a large file loads it."""

import contextlib
import math
from collections.abc import Hashable, Mapping, Sequence
from datetime import UTC
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv, json

from streamd.config.moments import LATEST_TIME
from streamd.detect.compiling.layout import Doubles, Ints
from streamd.ingest.decoding.problems import Unreadable
from streamd.ingest.decoding.times import TimeReader
from streamd.ingest.files.source import Parsed

_EARLIEST = 1e8  # a smaller time may be a duration, or a clock that was never set
_SHORTEST_ISO = len("2026-03-01T10:15")
_TYPES = {str: pa.string(), float: pa.float64(), int: pa.int64(), bool: pa.bool_()}
pa.set_memory_pool(pa.system_memory_pool())  # its own keeps what it has once had


def parse_table(
    texts: list[str], delimiter: str, decimal: str, width: int, roles: Mapping[str, Sequence[int]], times: TimeReader
) -> Parsed | None:
    """`roles` has the columns of the `time`, the `labels` and the `values`."""
    names = [str(column) for column in range(width)]
    kinds = {"labels": pa.binary(), "time": pa.string(), "values": pa.float64()}
    types = {names[column]: kind for role, kind in kinds.items() for column in roles[role]}
    data = _encoded(texts)
    with contextlib.suppress(pa.ArrowException, ValueError):
        table = csv.read_csv(
            pa.BufferReader(data),
            csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=names),
            csv.ParseOptions(delimiter=delimiter),
            csv.ConvertOptions(
                column_types=types, include_columns=list(types), null_values=[""], decimal_point=decimal
            ),
        )
        if len(table) == len(texts):
            time, labels, values = (
                [table[names[column]].chunk(0) for column in roles[role]] for role in ("time", "labels", "values")
            )
            return Parsed("table", *_kinds(labels, len(texts)), _times(time, times), _numbers(values))
    return None


def parse_records(
    texts: list[str], fields: Mapping[tuple[str, ...], type], roles: Mapping[str, Sequence[int]], times: TimeReader
) -> Parsed | None:
    """`fields` has the type at each path, and `roles` the places among them, as for a table."""
    data = _encoded(texts)
    if data.count(b"}\n{") != len(texts) - 1 or b"null" in data:
        return None
    with contextlib.suppress(pa.ArrowException, ValueError):
        table = json.read_json(
            pa.BufferReader(data),
            json.ReadOptions(use_threads=False, block_size=len(data) + 1),
            json.ParseOptions(pa.schema(_nested(fields)), unexpected_field_behavior="error"),
        )
        if len(table) == len(texts):
            leaves = [_leaf(table[path[0]].chunk(0), path[1:]) for path in fields]
            time, labels, values = ([leaves[place] for place in roles[role]] for role in ("time", "labels", "values"))
            numbers = _numbers([value.cast(pa.float64()) for value in values])
            # Which fields a record has can change what the others are called.
            absent = np.packbits(np.isnan(numbers), axis=1)
            return Parsed(tuple(fields.items()), *_kinds(labels, len(texts), absent), _times(time, times), numbers)
    return None


def _encoded(texts: list[str]) -> bytes:
    return ("\n".join(texts) + "\n").encode(errors="surrogatepass")


def _nested(fields: Mapping[tuple[str, ...], type]) -> list[Any]:
    return [
        pa.field(key, _TYPES[fields[key,]])
        if (key,) in fields
        else pa.field(key, pa.struct(_nested({path[1:]: kind for path, kind in fields.items() if path[0] == key})))
        for key in dict.fromkeys(path[0] for path in fields)
    ]


def _leaf(column: Any, path: tuple[str, ...]) -> Any:
    return _leaf(column.flatten()[column.type.get_field_index(path[0])], path[1:]) if path else column


def _viewed(column: Any, dtype: type) -> Any:
    """Arrow's own `to_numpy` would import pandas. Where there is a null, the result holds anything."""
    return np.frombuffer(column.buffers()[1], dtype, column.offset + len(column))[column.offset :]


def _numbers(columns: Sequence[Any]) -> Doubles:
    numbers = np.stack([_viewed(column, np.float64) for column in columns], axis=1)
    numbers[np.isnan(numbers)] = np.inf
    for place, column in enumerate(columns):
        if column.null_count:
            numbers[_viewed(column.is_null().cast(pa.uint8()), np.bool_), place] = np.nan
    return numbers


def _kinds(labels: Sequence[Any], rows: int, marks: Any = None) -> tuple[list[Hashable], Ints]:
    """The combinations of labels and marks that occur, and which of them each row has."""
    coded = [column.dictionary_encode(null_encoding="encode") for column in labels]
    parts = [(each.dictionary.to_pylist(), _viewed(each.indices, np.int32)) for each in coded]
    if marks is not None:
        whole = np.ascontiguousarray(marks).view(f"V{marks.shape[1]}").ravel()
        seen, codes = np.unique(whole, return_inverse=True) if marks.any() else (whole[:1], np.zeros(rows, np.int64))
        parts.append((seen.tolist(), codes))
    kinds, kind_of = list[Hashable]([()]), np.zeros(rows, np.int64)
    for names, codes in parts:
        if len(kinds) == 1 or len(names) == 1:
            pairs, kind_of = np.arange(len(kinds) * len(names)), kind_of + codes
        else:
            pairs, kind_of = np.unique(kind_of * len(names) + codes, return_inverse=True)
        kinds = [(kinds[pair // len(names)], names[pair % len(names)]) for pair in pairs.tolist()]
    return kinds, kind_of


def _times(columns: Sequence[Any], reader: TimeReader) -> Doubles:
    times = _plain_times(columns[0], reader) if len(columns) == 1 and not columns[0].null_count else None
    if times is None:
        kinds, kind_of = _kinds(columns, len(columns[0]))
        times = np.array([_read(kind, reader) for kind in kinds])[kind_of]
    return np.where((times >= _EARLIEST) & (times <= LATEST_TIME), times, np.nan)


def _plain_times(column: Any, reader: TimeReader) -> Doubles | None:
    with contextlib.suppress(pa.ArrowException):
        if not pa.types.is_string(column.type) or column[0].as_py().replace(".", "", 1).isdigit():
            numbers = _viewed(column.cast(pa.float64(), safe=False), np.float64)
            return reader.read_numbers(numbers) if numbers.min() >= _EARLIEST else None
    if pa.types.is_string(column.type):
        offsets = np.frombuffer(column.buffers()[1], np.int32, column.offset + len(column) + 1)[column.offset :]
        for zone in ("UTC", *[None] * (reader.zone is UTC)) if np.diff(offsets).min() >= _SHORTEST_ISO else ():
            with contextlib.suppress(pa.ArrowException):
                column[:1].cast(pa.timestamp("us", zone))  # failing on all of them would take long
                return np.asarray(_viewed(column.cast(pa.timestamp("us", zone)), np.int64) / 1e6)
    return None


def _read(kind: Any, reader: TimeReader) -> float:
    """The time in one cell, or in a date's and a time of day's."""
    earlier, cell = kind
    with contextlib.suppress(Unreadable):
        if cell and not earlier:
            return reader.read(cell)
        if cell and cell.strip():
            return reader.read(f"{earlier[1].strip()} {cell.strip()}")
    return math.nan
