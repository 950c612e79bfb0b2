"""Work that touches every channel, done a slice at a time between two batches of messages."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator

from streamd.store.durable import DurableEngine

log = logging.getLogger(__name__)

WAITING = True  # what a job yields while it has nothing to do but wait
_SLICE = 0.02
_EXPIRED_AT_ONCE = 100
_MOST_CHANGED = 250  # rows, all of which the next commit has to save

Job = Iterator[bool | None]


def under(lock: threading.Lock, steps: Iterator[None]) -> Job:
    """Holds the lock for each step, and lets readers in between."""
    while True:
        with lock:
            if next(steps, True):
                return
        yield None


def change_over(store: DurableEngine, now: Callable[[], float]) -> Iterator[None]:
    while store.engine.changeover.is_pending:
        store.report(store.engine.changeover.step(now()))
        yield


def expire(store: DurableEngine, now: float) -> Iterator[None]:
    count = 0
    while expired := store.engine.expired(now, _EXPIRED_AT_ONCE):
        store.report(store.engine.remove(expired, now))
        count += len(expired)
        yield
    if count:
        log.info("%d channels have expired", count)


class Jobs:
    """They are done one after the other. Each yields wherever messages may be taken."""

    def __init__(self, changed: set[int]) -> None:
        self._changed = changed
        self._queue: deque[tuple[str, Job]] = deque()
        self.is_busy = False

    def __contains__(self, name: str) -> bool:
        return any(name == queued for queued, _ in self._queue)

    def add(self, name: str, job: Job) -> None:
        """Unless one of that name is still to be finished."""
        if name not in self:
            self._queue.append((name, job))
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
