"""Paces the saving of rows: a few with each commit, round and round, so that no commit is ever long."""

import time
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamd.detect.compiling.layout import Ints
from streamd.engine.channels.row import ROW

_ROW_BYTES_PER_JOURNAL_BYTE = 2  # more shortens the recovery from a crash, and wears the disk
_SMALLEST_ROUND = 1 << 20  # journal bytes
_LONGEST_ROUND = 900.0
_MOST_AT_ONCE = 400


class Step(NamedTuple):
    rows: Ints
    finishes_round: bool


class Sweep:
    def __init__(self) -> None:
        self.restart(0)

    def restart(self, position: int) -> None:
        """Once the new round is finished, every saved row has the journal up to `position`."""
        self.covers, self._next_row, self._saved = position, 0, 0
        self._journal_bytes, self._began = 0, time.monotonic()

    def earn(self, journal_bytes: int) -> None:
        self._journal_bytes += journal_bytes

    def step(self, changed: NDArray[np.bool_]) -> Step:
        share = (time.monotonic() - self._began) / _LONGEST_ROUND
        earned = max(self._journal_bytes * _ROW_BYTES_PER_JOURNAL_BYTE // ROW.itemsize, int(share * len(changed)))
        if (count := min(earned - self._saved, _MOST_AT_ONCE)) <= 0 and share < 1:
            return Step(np.zeros(0, np.int64), False)
        waiting = self._next_row + np.flatnonzero(changed[self._next_row :])
        ripe = self._journal_bytes >= _SMALLEST_ROUND or share >= 1
        return Step(waiting[: max(count, 0)], ripe and len(waiting) <= max(count, 0))

    def advance(self, step: Step) -> None:
        if len(step.rows):
            self._next_row, self._saved = int(step.rows[-1]) + 1, self._saved + len(step.rows)
