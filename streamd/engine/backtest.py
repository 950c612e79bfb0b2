"""Drives the engine over recorded batches, on the data's own clock."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from streamd.engine.engine import Engine
from streamd.engine.records import Alert, Batch
from streamd.engine.stepping.steps import Steps

_ROWS_TO_AGREE = 3  # one wild time must not make every other channel look silent
_SAMPLES_A_ROUND = 1 << 17


class Backtest:
    """It looks for silent channels after each round of so many samples, so nothing depends on the batches."""

    def __init__(self, engine: Engine, record: Callable[[Steps], None] = lambda steps: None) -> None:
        """`record` is given all steps, once they are judged."""
        self._engine, self._record, self._now = engine, record, time.time()
        self._latest_rows: deque[float] = deque(maxlen=_ROWS_TO_AGREE)
        self._left = _SAMPLES_A_ROUND
        self._found: list[Alert] = []
        self.first, self.last = np.inf, -np.inf  # the dates of the samples that were taken

    def run(self, batches: Iterable[Batch], until: float = -np.inf) -> Iterator[list[Alert]]:
        """After each batch, the alerts of the rounds that it has completed, in time order.

        Values that are sent only on change stand to the last row, or `until` if that is later.
        """
        yield from map(self.take, batches)
        if self._latest_rows:
            self._found += self._engine.tick(min(self._latest_rows))
            for channel in self._engine.on_change():
                if channel.rule.stale_after in (None, np.inf):
                    self._found += self._engine.tick(max(self._latest_rows[-1], until), channel)
        yield self._hand_over()

    def take(self, batch: Batch) -> list[Alert]:
        alerts: list[Alert] = []
        start = 0
        while len(batch) - start >= self._left:
            last = start + self._left - 1
            stop = last + int(np.argmax(np.append(batch.messages[last:] != batch.messages[last], True)))
            self._judge(batch[start:stop])
            self._found += self._engine.tick(min(self._latest_rows, default=-np.inf))
            alerts += self._hand_over()
            start, self._left = stop, _SAMPLES_A_ROUND
        if start < len(batch):
            self._judge(batch[start:] if start else batch)
            self._left -= len(batch) - start
        return alerts

    def add(self, alerts: list[Alert]) -> None:
        """For what the driver has done to the engine between two batches."""
        self._found += alerts

    def _judge(self, batch: Batch) -> None:
        steps = self._engine.route(batch, self._now)
        self._found += self._engine.judge(steps, self._now, on_all_cores=True)
        self._record(steps)
        if len(taken := np.flatnonzero(steps.taken())):
            dates, row_starts = steps.records["date"][taken], np.flatnonzero(np.diff(steps.messages[taken], prepend=-1))
            self._latest_rows.extend(steps.records["when"][taken[row_starts[-_ROWS_TO_AGREE:]]].tolist())
            self.first, self.last = min(self.first, float(dates.min())), max(self.last, float(dates.max()))

    def _hand_over(self) -> list[Alert]:
        found, self._found = self._found, []
        return sorted(found, key=lambda alert: alert.time)
