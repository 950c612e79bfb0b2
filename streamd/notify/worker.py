"""Empties one sink's queue: in order for each fault, with backoff, and never stuck on one alert."""

import asyncio
import contextlib
import logging
import time
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Protocol

from streamd.config.errors import printable
from streamd.config.patterns import glob
from streamd.config.sinks import Route
from streamd.engine.outbox import Delivery, Outbox, Rewrite
from streamd.engine.records import Alert
from streamd.notify import summaries
from streamd.notify.sender import Refused, Sender, Unavailable

log = logging.getLogger(__name__)

_FIRST_BACKOFF, _LONGEST_BACKOFF = 0.5, 30.0
_TRIES_BEFORE_OTHERS = 3
_READ_AT_ONCE = 2000
_MOST_FOLDED = 1_000_000


class Watcher(Protocol):
    """What a worker asks of the daemon."""

    def is_shelved(self, channel: str) -> bool: ...

    def is_watching(self) -> bool: ...


def accepts(route: Route, alert: Alert) -> bool:
    facts = alert.labels | {"channel": alert.channel}
    return (
        (not route.severity or alert.severity in route.severity)
        and (not route.alert or alert.alert in route.alert)
        and all(
            name in facts and any(glob(pattern).fullmatch(facts[name]) for pattern in patterns)
            for name, patterns in route.labels.items()
        )
    )


class Worker:
    def __init__(
        self, name: str, sender: Sender, route: Route, summary_wait: float | None, outbox: Outbox, watcher: Watcher
    ) -> None:
        self.name, self.route = name, route
        self._sender, self._summary_wait, self._outbox, self._watcher = sender, summary_wait, outbox, watcher
        self.outcomes: Counter[str] = Counter(delivered=0, refused=0, failed=0, dropped=0)
        self.problem = ""
        self._woken = asyncio.Event()
        self._backoff = _FIRST_BACKOFF
        self._failures: Counter[str] = Counter()  # by fault, where the sink answered with an error
        self._next_refresh = 0.0
        self.idle = False

    def wake(self, *, refresh: bool = False) -> None:
        self.idle = False
        self._woken.set()
        if refresh:
            self._next_refresh = 0.0

    async def run(self) -> None:
        try:
            while True:
                try:
                    await self._round()
                except Unavailable as error:
                    await self._back_off(str(error), error.retry_after)
                except OSError as error:
                    await self._back_off(str(error), 0.0)
                except Exception as error:  # a dead worker would lose every later page
                    log.debug("sink %s failed", self.name, exc_info=True)
                    await self._back_off(f"unexpected {type(error).__name__}", 0.0)
        finally:
            await self._sender.close()

    async def _back_off(self, problem: str, retry_after: float) -> None:
        if problem != self.problem:
            log.warning("sink %s: %s; its alerts are kept and tried again", self.name, problem)
        self.problem = problem
        self.outcomes["failed"] += 1
        await asyncio.sleep(max(self._backoff, retry_after))
        self._backoff = min(2 * self._backoff, _LONGEST_BACKOFF)

    def _succeeded(self) -> None:
        if self.problem:
            log.info("sink %s works again", self.name)
        self.problem, self._backoff = "", _FIRST_BACKOFF

    async def _round(self) -> None:
        self._woken.clear()
        plan = await asyncio.to_thread(self._plan)
        if plan.changes:
            await asyncio.to_thread(self._outbox.rewrite, self.name, plan.changes)
        elif plan.ready:
            await self._deliver(plan.ready)
        elif self._sender.refresh_every and time.monotonic() >= self._next_refresh:
            await self._refresh()
            self._next_refresh = time.monotonic() + self._sender.refresh_every
        else:
            refresh_in = self._next_refresh - time.monotonic() if self._sender.refresh_every else None
            self.idle = not self._woken.is_set()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._woken.wait(), 0.5 if plan.waiting else refresh_in)

    def _plan(self) -> summaries.Plan:
        queued = self._outbox.queued(self.name, _READ_AT_ONCE)
        if self._summary_wait is None:
            return summaries.Plan(ready=list(queued))
        folded = self._outbox.queued(self.name, _MOST_FOLDED, folded=True)
        # A full page of alerts hides those behind it, so it does not wait for more.
        return summaries.plan(queued, folded, time.time(), self._summary_wait * (len(queued) < _READ_AT_ONCE))

    async def _refresh(self) -> None:
        sent = [a for a, held in await asyncio.to_thread(self._outbox.firing) if not held and accepts(self.route, a)]
        awake = [alert for alert in sent if not self._watcher.is_shelved(alert.channel)]
        shelved = [alert for alert in sent if self._watcher.is_shelved(alert.channel)]
        with contextlib.suppress(Refused):  # it has taken the valid ones, and the rest were reported when first sent
            await self._sender.refresh(awake, shelved, self._watcher.is_watching())
        if sent:
            self._succeeded()

    async def _deliver(self, ready: list[Delivery]) -> None:
        # A fault whose alert keeps drawing errors goes to the back. The sort is stable, so its own order holds.
        ready.sort(key=lambda each: self._failures[each.alert.key] // _TRIES_BEFORE_OTHERS)
        size = 1 if self._failures else self._sender.batch_size
        for start in range(0, len(ready), size):
            await self._send(ready[start : start + size])
            if self._sender.pause:
                await asyncio.sleep(self._sender.pause)

    async def _send(self, batch: Sequence[Delivery]) -> None:
        first = batch[0].alert
        try:
            await self._sender.send([each.alert for each in batch])
            self.outcomes["delivered"] += len(batch)
            self._succeeded()
        except Unavailable as error:
            self._failures[first.key] += error.answered
            self._failures += Counter()  # drops the zeros
            raise
        except Refused as error:
            if len(batch) > 1:
                for each in batch:
                    await self._send([each])
                return
            self.outcomes["refused"] += 1
            log.error("sink %s refused alert %s of %s: %s", self.name, first.id, printable(first.channel), error)
        self._failures.pop(first.key, None)
        await _persistently(lambda: self._outbox.rewrite(self.name, Rewrite(remove=[each.number for each in batch])))


async def _persistently(write: Callable[[], None]) -> None:
    """A full disk must not make a delivered alert go out again and again."""
    while True:
        with contextlib.suppress(OSError):
            return await asyncio.to_thread(write)
        await asyncio.sleep(1)
