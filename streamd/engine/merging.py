"""Joins several streams of batches into one, by time. Each stream keeps its own order."""

import dataclasses
from collections.abc import Iterable, Iterator

import numpy as np

from streamd.detect.compiling.layout import Doubles
from streamd.engine.records import Batch


def merged(streams: list[Iterator[Batch]]) -> Iterator[Batch]:
    return streams[0] if len(streams) == 1 else _merged(streams)


def _keyed(batches: Iterable[Batch], number: int, files: int) -> Iterator[tuple[Doubles, Batch]]:
    """Gives each sample a key that never falls, so that merging keeps a file's own order."""
    latest = -np.inf
    for batch in batches:
        # Looking ahead keeps one wild time from holding back the rest of its file. One in the past hurries nothing.
        ahead = np.minimum.accumulate(np.where(batch.times < latest, np.inf, batch.times)[::-1])[::-1]
        keys = np.maximum.accumulate(np.where(ahead < np.inf, ahead, latest))
        latest = keys[-1]
        yield keys, dataclasses.replace(batch, messages=batch.messages * files + number)


def _merged(streams: list[Iterator[Batch]]) -> Iterator[Batch]:
    keyed = [_keyed(stream, number, len(streams)) for number, stream in enumerate(streams)]
    waiting = {number: held for number, stream in enumerate(keyed) if (held := next(stream, None))}
    while waiting:
        horizon = min(keys[-1] for keys, _ in waiting.values())
        due_keys, due = [], []
        for number, (keys, batch) in list(waiting.items()):
            count = int(np.searchsorted(keys, horizon, "right"))
            due_keys.append(keys[:count])
            due.append([column[:count] for column in batch.columns])
            if count < len(keys):
                waiting[number] = (keys[count:], batch[count:] if count else batch)
            elif held := next(keyed[number], None):
                waiting[number] = held
            else:
                del waiting[number]
        together = Batch.of(*map(np.concatenate, zip(*due, strict=True)))
        yield together[np.argsort(np.concatenate(due_keys), kind="stable")]
