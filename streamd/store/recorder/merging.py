"""Joins small files into large ones, so that a chart opens few of them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from streamd.engine.recorder.rows import Rows
from streamd.store.recorder import parquet
from streamd.store.recorder.files import Extent, File

# At a high rate a sample is written twice, and at a low one a few times more. Some twenty files are small.
_AT_ONCE, _GROWTH, _LAST_GROWTH = 16, 6, 3
_LARGEST = 200_000_000  # bytes
_MOST_SAMPLES = 32_000_000
_HELD_OF_EACH = 1 << 13  # rows


class Bounds(NamedTuple):
    """Of one file. Files are deleted whole, so each must be a small part of what is kept."""

    size: int
    seconds: float
    counts_samples: bool

    def allow(self, files: Sequence[File]) -> bool:
        extent, size = Extent.over([file.extent for file in files]), sum(file.size for file in files)
        few = extent.samples <= _MOST_SAMPLES or not self.counts_samples
        return few and size <= min(self.size, _LARGEST) and extent.until - extent.since <= self.seconds


def worth_merging(neighbours: Sequence[File], bounds: Bounds) -> Sequence[File]:
    """The first files that would make a far larger one, or as large a one as they ever can."""
    for start in range(len(neighbours)):
        stop = start + 1
        while stop < min(len(neighbours), start + _AT_ONCE) and bounds.allow(neighbours[start : stop + 1]):
            stop += 1
        files = neighbours[start:stop]
        growth = sum(file.size for file in files) / max(1, *(file.size for file in files))
        if growth >= _GROWTH if len(files) == _AT_ONCE else growth >= _LAST_GROWTH and stop < len(neighbours):
            return files
    return []


def merged(files: Sequence[File]) -> Iterator[Rows]:
    """By channel, and then in the order of the files."""
    columns = parquet.columns_of(files[0].kind)
    readers = [parquet.read_all(file, _HELD_OF_EACH) for file in files]
    held = {place: rows for place, reader in enumerate(readers) if (rows := next(reader, None))}
    while held:
        # All rows up to this channel of this file are at hand.
        key, ends_in = min((rows["key"][-1], place) for place, rows in held.items())
        due = []
        for place, rows in list(held.items()):
            count = int(rows["key"].searchsorted(key, "right" if place <= ends_in else "left"))
            due.append(rows.at(slice(count)).described())
            held[place] = rows.at(slice(count, None))
            if len(held[place]) < _HELD_OF_EACH / 2 and (more := next(readers[place], None)):
                held[place] = Rows.joined([held[place].described(), more], columns)
            if not held[place]:
                del held[place]
        yield Rows.joined(due, columns).sorted_by("key")
