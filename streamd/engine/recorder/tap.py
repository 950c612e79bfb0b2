"""Picks the samples that were taken out of the engine's steps, with as little work as can be."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamd.detect.words import FIRST_WORD
from streamd.engine.channels.table import ChannelTable
from streamd.engine.recorder.rows import MICROS, TRACED, Described, Rows, key_for
from streamd.engine.stepping.steps import Steps

# The state holds both as they are, so a change needs a migration.
TAKEN = np.dtype(
    [("key", "<i8"), ("message", "<i8"), ("date", "<f8"), ("value", "<f8"), ("reading", "<f8"), ("is_traced", "?")]
)
SAVED_TRACE = np.dtype(
    [(name, "<f8") for name in ("evidence", "baseline", "usual_noise", "noise", "expected", "low_limit", "high_limit")]
)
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


def as_rows(tapped: Tapped, channels: Mapping[int, Described], chosen: NDArray[np.bool_] | None = None) -> Rows:
    """Sorted by channel, and then in the order of arrival."""
    samples, traces = tapped
    places = np.arange(len(samples)) if chosen is None else np.flatnonzero(chosen)
    places = places[np.argsort(samples["key"][places], kind="stable")]
    columns = {name: samples[name][places] for name in ("key", "message", "value", "reading")}
    columns["time"] = np.rint(samples["date"][places] * MICROS).astype(np.int64)
    np.copyto(columns["reading"], columns["value"], where=columns["value"] >= FIRST_WORD)
    traced = np.flatnonzero(samples["is_traced"][places])
    figures = _rounded(traces[np.cumsum(samples["is_traced"])[places[traced]] - 1])
    for name in TRACED:
        columns[name] = np.full(len(places), np.nan)
        columns[name][traced] = np.where(np.isfinite(figures[name]), figures[name], np.nan)
    return Rows(columns, channels)


def _rounded(traces: NDArray[np.void]) -> NDArray[np.void]:
    with np.errstate(all="ignore"):
        step = 2.0 ** np.floor(np.log2(traces["usual_noise"] / _LEVELS_IN_NOISE))
        for name in ("baseline", "expected"):
            traces[name] = np.where(step > 0, np.rint(traces[name] / step) * step, traces[name])
        for name in ("usual_noise", "noise"):
            fraction, power = np.frexp(traces[name])
            traces[name] = np.ldexp(np.rint(np.ldexp(fraction, _NOISE_BITS)), power - _NOISE_BITS)
    traces["evidence"] = np.floor(np.nan_to_num(traces["evidence"]) * _EVIDENCE_STEPS) / _EVIDENCE_STEPS
    return traces
