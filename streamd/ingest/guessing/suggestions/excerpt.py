"""Keeps enough of a recording to study: all of it if it is small, else samples spread over the whole."""

from typing import NamedTuple

import numpy as np

from streamd.detect.compiling.layout import Doubles, Ints
from streamd.engine.records import LARGEST_VALUE, Batch

MOST_SAMPLES = 4_000_000


class Series(NamedTuple):
    times: Doubles
    values: Doubles


class Excerpt:
    """Thinning drops every other sample of each channel, so that slow channels keep their share."""

    def __init__(self) -> None:
        self._parts: list[tuple[Batch, Ints]] = []  # with each sample's number in its channel
        self._seen, self._held, self._every = np.zeros(0, np.int64), 0, 1

    def take(self, batch: Batch) -> None:
        batch = batch[np.flatnonzero(batch.values <= LARGEST_VALUE)]  # nothing is suggested for words
        counts = np.bincount(batch.channels, minlength=len(self._seen))
        order, numbers = np.argsort(batch.channels, kind="stable"), np.empty(len(batch), np.int64)
        self._seen = np.pad(self._seen, (0, len(counts) - len(self._seen)))
        numbers[order] = np.arange(len(batch)) + np.repeat(self._seen - np.cumsum(counts) + counts, counts)
        self._seen += counts
        self._parts.append(self._thinned(batch, numbers))
        self._held += len(self._parts[-1][0])
        if self._held > MOST_SAMPLES:
            self._every *= 2
            self._parts = [self._thinned(*part) for part in self._parts]
            self._held = sum(len(part) for part, _ in self._parts)

    def _thinned(self, batch: Batch, numbers: Ints) -> tuple[Batch, Ints]:
        kept = np.flatnonzero(numbers % self._every == 0)
        return batch[kept], numbers[kept]

    def by_channel(self) -> dict[int, Series]:
        channels, times, values = (np.concatenate([part.columns[n] for part, _ in self._parts]) for n in range(3))
        order = np.lexsort((times, channels))
        runs = np.split(order, np.flatnonzero(np.diff(channels[order])) + 1)
        return {int(channels[run[0]]): Series(times[run], values[run]) for run in runs if len(run)}
