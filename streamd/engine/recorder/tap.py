"""Picks the samples that were taken out of the engine's steps, with as little work as can be."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamd.detect.words import FIRST_WORD
from streamd.engine.channels.table import ChannelTable
from streamd.engine.recorder.rows import MICROS, SAVED_TRACE, TRACED, Described, Ints, Rows, key_for
from streamd.engine.stepping.steps import Steps

# The state holds it as it is, so a change needs a migration.
TAKEN = np.dtype(
    [("key", "<i8"), ("message", "<i8"), ("date", "<f8"), ("value", "<f8"), ("reading", "<f8"), ("is_traced", "?")]
)
_AT_ONCE = 1 << 16
_LEVELS_IN_NOISE, _NOISE_BITS, _EVIDENCE_STEPS = 64, 6, 50  # as fine as a chart shows; the rest would not compress


class Tapped(NamedTuple):
    samples: NDArray[np.void]
    traces: NDArray[np.void]  # one for each sample that `is_traced`


class Tap:
    def __init__(self, table: ChannelTable) -> None:
        self._table = table
        self._keys = np.zeros(0, np.int64)  # by row; zero for one that has yet to be described
        self._seen: dict[int, tuple[str, object, object]] = {}
        self.last_message = 0
        # The news, which the caller clears.
        self.described: dict[int, Described] = {}
        self.removed: set[int] = set()

    def take(self, steps: Steps) -> Tapped:
        self.review()
        records, messages = steps.records, steps.messages
        if not (taken := steps.taken()).all():
            records, messages = records[taken], messages[taken]
        samples = np.empty(len(records), TAKEN)
        if len(records):
            samples["key"], samples["message"][0] = self._keys_of(records["channel"]), self.last_message + 1
            samples["message"][1:] = np.cumsum(messages[1:] != messages[:-1]) + (self.last_message + 1)
            self.last_message = int(samples["message"][-1])
        for name in ("date", "value", "reading", "is_traced"):
            samples[name] = records[name]
        return Tapped(samples, records["trace"][records["is_traced"]].astype(SAVED_TRACE, copy=False))

    def review(self) -> None:
        """Notices the channels that were removed or described anew, before the table forgets which they are."""
        for index in self._table.relabelled & self._seen.keys():
            channel = self._table.channels[index]
            if not channel or self._seen[index] != (channel.name, channel.labels, channel.traits):
                if self._seen.pop(index)[0] not in self._table.by_name:
                    self.removed.add(int(self._keys[index]))
                self._keys[index] = 0

    def _keys_of(self, indices: NDArray[np.int32]) -> NDArray[np.int64]:
        if len(self._keys) < len(self._table.channels):
            self._keys = np.pad(self._keys, (0, len(self._table.rows) - len(self._keys)))
        if (keys := self._keys[indices]).all():
            return keys
        for channel in map(self._table.__getitem__, np.unique(indices[keys == 0]).tolist()):
            self._keys[channel.index] = key = key_for(channel.name)
            self._seen[channel.index] = (channel.name, channel.labels, channel.traits)
            self.described[key] = Described.of(channel)
            self.removed.discard(key)
        return self._keys[indices]


def by_channel(keys: Ints) -> Ints:
    """As a stable `argsort`, but several times quicker: it sorts the keys' upper bits, with the places below them."""
    bits = len(keys).bit_length()
    places = np.sort(keys >> bits << bits | np.arange(len(keys))) & (1 << bits) - 1
    ordered = keys[places]
    return places if (ordered[1:] >= ordered[:-1]).all() else np.argsort(keys, kind="stable")


def as_rows(tapped: Tapped, channels: Mapping[int, Described], places: Ints) -> Iterator[Rows]:
    """The samples at these places, in pieces."""
    traces, numbers = _rounded(tapped.traces.copy()), np.cumsum(tapped.samples["is_traced"], dtype=np.int32) - 1
    for some in (places[start : start + _AT_ONCE] for start in range(0, len(places), _AT_ONCE)):
        samples = tapped.samples.view(f"V{TAKEN.itemsize}").take(some).view(TAKEN)
        columns = {name: samples[name].copy() for name in ("key", "message", "value", "reading")}
        columns["time"] = np.rint(samples["date"] * MICROS).astype(np.int64)
        np.copyto(columns["reading"], columns["value"], where=columns["value"] >= FIRST_WORD)
        columns["trace"], traced = np.full(len(some), -1), np.flatnonzero(samples["is_traced"])
        columns["trace"][traced] = numbers[some[traced]]
        yield Rows(columns, channels, traces)


def _rounded(traces: NDArray[np.void]) -> NDArray[np.void]:
    for name in TRACED:
        traces[name][~np.isfinite(traces[name])] = np.nan
    with np.errstate(all="ignore"):
        step = 2.0 ** np.floor(np.log2(traces["usual_noise"] / _LEVELS_IN_NOISE))
        for name in ("baseline", "expected"):
            traces[name] = np.where(step > 0, np.rint(traces[name] / step) * step, traces[name])
        for name in ("usual_noise", "noise"):
            fraction, power = np.frexp(traces[name])
            traces[name] = np.ldexp(np.rint(np.ldexp(fraction, _NOISE_BITS)), power - _NOISE_BITS)
    traces["evidence"] = np.floor(np.nan_to_num(traces["evidence"]) * _EVIDENCE_STEPS) / _EVIDENCE_STEPS
    return traces
