"""Puts the samples of one table in time order, in bounded memory, through a temporary file."""

import itertools
import os
import tempfile
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamd.config.durations import DAY
from streamd.config.errors import UserError
from streamd.detect.compiling.layout import Doubles
from streamd.engine.recorder.rows import starts_of
from streamd.engine.records import Batch

_ROW = np.dtype([("time", "<f8"), ("message", "<i8"), ("samples", "<i4")])
_SORTED_AT_ONCE, _PIECE, _HANDED_ON = 1 << 20, 1 << 10, 1 << 16  # samples
_FAR = 30 * DAY  # from all others, a time is that of a wrong clock
_RUN, _CROWDED = 3, 0.8  # late samples to each step back, and the share of them that falls among others


class Kept(NamedTuple):
    """Where a batch lies in the file."""

    offset: int
    rows: int
    samples: int
    first: float  # the time of its first sample


class Shelf:
    """Batches in a temporary file, at about 12 bytes a sample."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self._size = 0
        self.taken = self.handed_on = 0  # samples

    def put(self, batch: Batch) -> Kept:
        rows = np.empty(len(starts := starts_of(batch.messages, batch.times)), _ROW)
        rows["time"], rows["message"], rows["samples"] = (
            batch.times[starts],
            batch.messages[starts],
            np.diff(starts, append=len(batch)),
        )
        data, offset = (
            memoryview(rows.tobytes() + batch.values.tobytes() + batch.channels.astype("<i4").tobytes()),
            self._size,
        )
        try:
            while data:
                self._size += (written := self._file.write(data))
                data = data[written:]
        except OSError as error:
            raise UserError(f"cannot sort the rows in {tempfile.gettempdir()}: {error.strerror}; set TMPDIR") from None
        return Kept(offset, len(rows), len(batch), float(batch.times[0]))

    def get(self, kept: Kept) -> Batch:
        data = os.pread(self._file.fileno(), (start := kept.rows * _ROW.itemsize) + 12 * kept.samples, kept.offset)
        rows, values = np.frombuffer(data, _ROW, kept.rows), np.frombuffer(data, "<f8", kept.samples, start)
        channels = np.frombuffer(data, "<i4", kept.samples, start + values.nbytes)
        return Batch.of(channels, rows["time"].repeat(rows["samples"]), values, rows["message"].repeat(rows["samples"]))

    def close(self) -> None:
        self._file.close()


def oldest_first(batches: Iterator[Batch], shelf: Shelf) -> Iterator[Batch]:
    """Turns round an export that starts with its newest row."""
    if (first := next(batches, None)) is None:
        return
    by_channel = first[np.argsort(first.channels, kind="stable")]
    steps = np.diff(by_channel.times)[np.diff(by_channel.channels) == 0]
    if (steps < 0).sum() <= 2 * (steps > 0).sum():
        yield from itertools.chain([first], batches)
        return
    kept = [shelf.put(each[np.argsort(-each.messages, kind="stable")]) for each in itertools.chain([first], batches)]
    yield from map(shelf.get, reversed(kept))


def in_time_order(batches: Iterable[Batch], shelf: Shelf) -> Iterator[Batch]:
    """Rows that are out of order are sorted. Those of a clock that was set back keep their order, to be followed."""
    kept, latest, steps_back = list[Kept](), np.zeros(0), np.zeros(0, np.int64)
    for batch in batches:
        kept.append(shelf.put(batch))
        shelf.taken += len(batch)
        if (more := int(batch.channels.max()) + 1 - len(latest)) > 0:
            latest, steps_back = np.append(latest, np.full(more, -np.inf)), np.pad(steps_back, (0, more))
        is_rising = (np.diff(batch.times) >= 0).all() and (batch.times >= latest[batch.channels]).all()
        if not is_rising:
            own = batch[np.argsort(batch.channels, kind="stable")]
            before, firsts = np.roll(own.times, 1), starts_of(own.channels)
            before[firsts] = latest[own.channels[firsts]]
            steps_back += np.bincount(own.channels[own.times < before], minlength=len(latest))
        latest[batch.channels] = batch.times
    sorts = steps_back.any() and _is_unsorted(_times_of(int(steps_back.argmax()), map(shelf.get, kept)))
    for batch in _sorted(map(shelf.get, kept), shelf) if sorts else map(shelf.get, kept):
        shelf.handed_on += len(batch)
        yield batch


def _times_of(channel: int, batches: Iterable[Batch]) -> Doubles:
    """Of very many, those around its first step back."""
    times = np.zeros(0)
    for batch in batches:
        times = np.append(times, batch.times[batch.channels == channel])
        if len(times) > 2 * _SORTED_AT_ONCE:
            if (np.diff(times[: -_SORTED_AT_ONCE // 2]) < 0).any():
                break
            times = times[-_SORTED_AT_ONCE:]
    return times


def _is_unsorted(times: Doubles) -> bool:
    """A clock that was set back gives a run of samples that fall among earlier ones, or far from them all."""
    ordered = np.unique(times)
    usual = float(np.median(np.diff(ordered))) if len(ordered) > 1 else 0.0
    stretches = np.split(ordered, 1 + np.flatnonzero(np.diff(ordered) > max(_FAR, 100 * usual)))
    largest = max(stretches, key=len)
    times = times[(times >= largest[0]) & (times <= largest[-1])]
    is_late: NDArray[np.bool_] = times < np.maximum.accumulate(times)
    late, timely = times[is_late], times[~is_late]
    if len(late) < _RUN * (np.diff(times) < 0).sum() or not len(late):
        return bool(len(late))
    after = timely.searchsorted(late)
    apart = np.minimum(np.abs(timely[after] - late), np.abs(late - timely[np.maximum(after - 1, 0)]))
    return bool(np.mean(apart <= 0.55 * usual) < _CROWDED)


def _in_order(parts: list[Batch]) -> Batch:
    whole = Batch.of(*map(np.concatenate, zip(*(part.columns for part in parts), strict=True)))
    return whole[np.argsort(whole.times, kind="stable")]


def _sorted(batches: Iterator[Batch], shelf: Shelf) -> Iterator[Batch]:
    """Sorts as much as fits into runs of small pieces, and then takes the pieces by their first times."""
    pieces: list[Kept] = []
    for run in _gathered(batches, _SORTED_AT_ONCE):
        pieces += [shelf.put(run[start : start + _PIECE]) for start in range(0, len(run), _PIECE)]
    pieces.sort(key=lambda each: each.first)
    held, at_once = list[Batch](), _HANDED_ON // _PIECE
    for start in range(0, len(pieces), at_once):
        whole = _in_order([*held, *map(shelf.get, pieces[start : start + at_once])])
        coming = pieces[start + at_once].first if start + at_once < len(pieces) else np.inf
        due = int(whole.times.searchsorted(coming))
        held = [whole[due:]]
        if due:
            ready = whole[:due]
            yield ready[np.lexsort((ready.messages, ready.times))]


def _gathered(batches: Iterator[Batch], size: int) -> Iterator[Batch]:
    parts: list[Batch] = []
    for batch in batches:
        parts.append(batch)
        if sum(map(len, parts)) >= size:
            yield _in_order(parts)
            parts = []
    yield from [_in_order(parts)] if parts else ()
