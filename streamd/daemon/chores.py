"""Work that touches every channel, done a slice at a time between two batches of messages."""

import time
from collections import deque
from collections.abc import Iterator

WAITING = True  # what a chore yields while it has nothing to do but wait
_SLICE = 0.02
_MOST_CHANGED = 250  # rows, all of which the next commit has to save

Chore = Iterator[bool | None]


class Chores:
    """They are done one after the other. Each yields wherever messages may be taken."""

    def __init__(self, changed: set[int]) -> None:
        self._changed = changed
        self._queue: deque[tuple[str, Chore]] = deque()
        self.is_busy = False

    def __contains__(self, name: str) -> bool:
        return any(name == queued for queued, _ in self._queue)

    def add(self, name: str, chore: Chore) -> None:
        """Unless one of that name is still to be finished."""
        if name not in self:
            self._queue.append((name, chore))
            self.is_busy = True

    def do_a_slice(self) -> None:
        ends = time.monotonic() + _SLICE
        while self._queue and time.monotonic() < ends and len(self._changed) < _MOST_CHANGED:
            try:
                if next(self._queue[0][1]) is WAITING:
                    self.is_busy = False
                    return
            except StopIteration:
                self._queue.popleft()
        self.is_busy = bool(self._queue)
