"""Writes and reads one of the recorder's files. Its rows go by channel, so that a chart reads only a few groups."""

import errno
import os
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from streamd.engine.recorder.rows import (
    POINT_COLUMNS,
    SAMPLE_COLUMNS,
    SAVED_TRACE,
    WHOLE_COLUMNS,
    Described,
    Rows,
    Selection,
)
from streamd.store.recorder.files import SUMMARIES, UNFINISHED, Extent, File

_GROUP, _SUMMARY_GROUP = 1 << 16, 1 << 13  # rows
_SYNCED_AT_ONCE = 2 << 20  # bytes; with more, the daemon's next commit would wait for the disk
_INDEX, _CHECKSUM = b"streamd_groups", b"streamd_checksum"  # of each group: its first and last key, and its times
_TIMES, _RISING = ("time", "last"), ("message", "time", "last")
_TEXT = pa.dictionary(pa.int32(), pa.string())


class Damaged(Exception):
    def __init__(self, file: File, cause: object) -> None:
        super().__init__(f"{file.path} is damaged ({' '.join(str(cause).split())[:200]})")
        self.file = file


def columns_of(kind: str) -> Sequence[str]:
    return POINT_COLUMNS if kind == SUMMARIES else SAMPLE_COLUMNS


def _type_of(column: str) -> Any:
    if column == "trace":
        return pa.binary()
    return pa.timestamp("us", "UTC") if column in _TIMES else pa.int64() if column in WHOLE_COLUMNS else pa.float64()


def write(folder: Path, kind: str, extent: Extent, parts: Iterable[Rows]) -> None:
    """The file gets its name only when all of it is on the disk."""
    (folder := folder / kind).mkdir(parents=True, exist_ok=True, mode=0o700)
    path, columns = folder / (extent.file_name + UNFINISHED), columns_of(kind)
    schema = pa.schema([*((name, _TEXT) for name in Described._fields), *((name, _type_of(name)) for name in columns)])
    options = {
        "compression": "zstd",
        "use_dictionary": [name for name in schema.names if name not in (*_RISING, "trace")],
        "column_encoding": {name: "DELTA_BINARY_PACKED" for name in columns if name in _RISING},
        "write_statistics": ["time"],
        "write_page_checksum": True,
        "write_batch_size": 1 << 13,
        "store_schema": False,
    }
    try:
        with path.open("wb") as file:
            with pq.ParquetWriter(str(path), schema, **options) as writer:
                index, synced = [], 0
                for group in _regrouped(parts, _SUMMARY_GROUP if kind == SUMMARIES else _GROUP, columns):
                    writer.write_table(pa.Table.from_arrays(list(_arrays(group, columns)), schema=schema))
                    last = group.columns.get("last", group["time"])
                    index.append([int(each) for each in (*group["key"][[0, -1]], group["time"].min(), last.max())])
                    if (size := os.fstat(file.fileno()).st_size) > synced + _SYNCED_AT_ONCE:
                        os.fdatasync(file.fileno())
                        synced = size
                packed = orjson.dumps(index)
                writer.add_key_value_metadata({_INDEX: packed, _CHECKSUM: str(zlib.crc32(packed))})
            os.fsync(file.fileno())
        path.rename(folder / extent.file_name)
        _sync(folder)
    finally:
        path.unlink(missing_ok=True)


def _sync(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _regrouped(parts: Iterable[Rows], size: int, columns: Sequence[str]) -> Iterator[Rows]:
    waiting, count = list[Rows](), 0
    for part in parts:
        while count + len(part) >= size:
            head, part = part.at(slice(size - count)).described(), part.at(slice(size - count, None))
            yield Rows.joined([*waiting, head], columns) if waiting else head
            waiting, count = [], 0
        waiting.append(part.described())
        count += len(part)
    if count:
        yield Rows.joined(waiting, columns)


def _arrays(rows: Rows, columns: Sequence[str]) -> Iterator[Any]:
    starts = rows.starts()
    places = np.repeat(np.arange(len(starts), dtype=np.int32), np.diff(starts, append=len(rows)))
    for texts in zip(*(rows.channels[key] for key in rows["key"][starts].tolist()), strict=True):
        distinct = pa.array(texts, pa.string()).dictionary_encode()
        yield pa.DictionaryArray.from_arrays(distinct.indices.take(places), distinct.dictionary, safe=False)
    for name in columns:
        if name == "trace":
            has_one, offsets = rows[name] >= 0, np.zeros(len(rows) + 1, np.int32)
            np.cumsum(has_one * np.int32(SAVED_TRACE.itemsize), out=offsets[1:])
            parts = (np.packbits(has_one, bitorder="little"), offsets, rows.traced()[1].view(np.uint8))
            yield pa.Array.from_buffers(pa.binary(), len(rows), list(map(pa.py_buffer, parts)))
        elif name in WHOLE_COLUMNS or name == "value":
            yield pa.array(rows[name], _type_of(name))
        else:
            yield pa.array(rows[name], mask=rows[name] == rows["value"] if name == "reading" else np.isnan(rows[name]))


@contextmanager
def _opened(file: File) -> Iterator[Any]:
    try:
        with pq.ParquetFile(file.path, read_dictionary=Described._fields, page_checksum_verification=True) as opened:
            yield opened
    except MemoryError:
        raise
    except (OSError, pa.ArrowException, ValueError, KeyError, TypeError, IndexError) as error:
        if getattr(error, "errno", None) not in (None, errno.EIO):
            raise
        raise Damaged(file, error) from None


def read(file: File, selection: Selection, columns: Sequence[str], *, named: bool = False) -> Iterator[Rows]:
    """The selected channels' rows in each group that reaches into the selected times. Raises `Damaged`."""
    with _opened(file) as opened:
        for group, count in _groups(opened.metadata, selection):
            wanted = [*columns, *Described._fields * named]
            table = opened.read_row_group(group, wanted, use_threads=False)
            _check_count(len(table), count)
            if not (chosen := selection.has_keys(table["key"].to_numpy())).all():
                table = table.take(np.flatnonzero(chosen))
            if len(table):
                yield _as_rows(table, columns, named)


def _check_count(read: int, stated: int) -> None:
    """Parquet has no checksum for its own counts, and gives fewer rows in silence where one is damaged."""
    if read != stated:
        raise ValueError(f"{read} rows were read in place of {stated}")


def _groups(about: Any, selection: Selection) -> list[tuple[int, int]]:
    """Each with the number of its rows."""
    metadata, counts = about.metadata, [about.row_group(group).num_rows for group in range(about.num_row_groups)]
    _check_count(sum(counts), about.num_rows)
    if zlib.crc32(metadata[_INDEX]) != int(metadata[_CHECKSUM]):
        raise ValueError("its index fails its checksum")
    first, last, start, end = np.array(orjson.loads(metadata[_INDEX]), np.int64).reshape(-1, 4).T
    wanted = selection.overlaps(start, end)
    if selection.keys is not None:
        wanted &= selection.keys.searchsorted(first) < selection.keys.searchsorted(last, "right")
    return [(group, counts[group]) for group in np.flatnonzero(wanted).tolist()]


def _as_rows(table: Any, columns: Sequence[str], named: bool) -> Rows:
    arrays: dict[str, NDArray[Any]] = {}
    traces = np.zeros(0, SAVED_TRACE)
    for name in columns:
        column = table[name].chunk(0) if table[name].num_chunks == 1 else table[name].combine_chunks()
        if name == "trace":
            arrays[name], has_one = np.full(len(column), -1), column.is_valid().to_numpy(zero_copy_only=False)
            traces = np.frombuffer(column.drop_null().buffers()[2] or b"", SAVED_TRACE, int(has_one.sum()))
            arrays[name][has_one] = np.arange(len(traces))
        elif name == "reading" and column.null_count == len(column):
            arrays[name] = arrays["value"]
        else:
            column = column.fill_null(pa.array(arrays["value"])) if name == "reading" else column
            arrays[name] = (column.view(pa.int64()) if name in _TIMES else column).to_numpy(zero_copy_only=False)
    if not named:
        return Rows(arrays, {}, traces)
    starts = Rows(arrays).starts()
    texts = (table[name].take(starts).cast(pa.string()).to_numpy() for name in Described._fields)
    return Rows(arrays, dict(zip(arrays["key"][starts].tolist(), map(Described, *texts), strict=True)), traces)


def read_all(file: File, at_once: int = _GROUP) -> Iterator[Rows]:
    with _opened(file) as opened:
        for group, count in _groups(opened.metadata, Selection()):
            found = 0
            for batch in opened.iter_batches(at_once, [group], use_threads=False):
                found += len(batch)
                yield _as_rows(pa.Table.from_batches([batch]), columns_of(file.kind), named=True)
            _check_count(found, count)
