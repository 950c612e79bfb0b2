"""Drives the engine over recorded batches, on the data's own clock."""

import time
from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from streamd.engine.engine import Engine
from streamd.engine.records import Alert, Batch

_ROWS_TO_AGREE = 3  # one wild time must not make every other channel look silent


class Backtest:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._latest_rows: deque[float] = deque(maxlen=_ROWS_TO_AGREE)
        self.first, self.last = np.inf, -np.inf

    def run(self, batches: Iterable[Batch]) -> Iterator[list[Alert]]:
        """The alerts of each batch, in time order."""
        yield from map(self.take, batches)
        standing = (channel for channel in self._engine.standing() if channel.rule.stale_after in (None, np.inf))
        if alerts := [alert for channel in standing for alert in self._engine.tick(self.last, channel)]:
            yield sorted(alerts, key=lambda alert: alert.time)

    def take(self, batch: Batch) -> list[Alert]:
        alerts = self._engine.process(batch, time.time(), on_all_cores=True)
        row_starts = np.flatnonzero(np.diff(batch.messages, prepend=-1))
        self._latest_rows.extend(batch.times[row_starts[-_ROWS_TO_AGREE:]].tolist())
        self.first, self.last = min(self.first, batch.times.min()), max(self.last, batch.times.max())
        alerts += self._engine.tick(min(self._latest_rows))
        return sorted(alerts, key=lambda alert: alert.time)
