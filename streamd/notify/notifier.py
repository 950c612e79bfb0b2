"""Runs a worker for every destination, and the heartbeat, on an event loop."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Sequence
from dataclasses import replace

from streamd.config.errors import counted
from streamd.config.settings import Settings
from streamd.engine.outbox import QueueState, Rewrite, Told
from streamd.engine.records import Alert
from streamd.notify import heartbeat, reconciling
from streamd.notify.destinations import Destination
from streamd.notify.sender import Identity
from streamd.notify.worker import Office, Worker

log = logging.getLogger(__name__)


class Notifier:
    def __init__(self, office: Office, destinations: Sequence[Destination]) -> None:
        self._office, self.destinations = office, destinations
        self._tasks: set[asyncio.Task[None]] = set()
        self._heartbeat: asyncio.Task[None] | None = None

    @property
    def workers(self) -> dict[str, Worker]:
        return self._office.workers

    def route(self, alert: Alert) -> list[str]:
        """Safe to call from any thread."""
        return [destination.id for destination in self.destinations if destination.accepts(alert)]

    def assume_told(self, disowned: set[str], ended_unsent: Sequence[Alert]) -> None:
        """For a state that comes from an earlier release or from another shard, before anything is added to it."""
        outbox, ledger = self._office.outbox, self._office.ledger
        shown_still = [(replace(ending, state="firing"), False) for ending in ended_unsent]
        for destination in self.destinations:
            for name in destination.names:  # format 1 kept a queue under its sink's name
                rows = [*outbox.queued(name, 2**31), *outbox.queued(name, 2**31, folded=True)]
                outbox.move([each.number for each in rows], destination.id)

            def note(queues: QueueState, destination: Destination = destination) -> Rewrite:
                firing = [each for each in (*queues.firing, *shown_still) if each[0].id not in disowned]
                own = queues._replace(firing=firing)
                ledger.write(destination.id, destination.name, reconciling.assumed(destination, own))
                return Rewrite()

            outbox.settle(destination.id, note)

    def assume_maybe_told(self, alert: Alert) -> None:
        """For an alert that was sent while nothing could be written down. Before the workers start."""
        for each in self.destinations:
            if each.accepts(alert):
                self._office.ledger.write(each.id, each.name, {each.sender.identify(alert): Told(alert, False)})

    async def configure(
        self, destinations: Sequence[Destination], settings: Settings, identity: Identity, *, restored: bool = False
    ) -> None:
        """Starts, changes and retires workers to match the settings. No send is interrupted."""
        office, wanted = self._office, {destination.id: destination for destination in destinations}
        known = office.ledger.names() | {place: worker.destination.name for place, worker in self.workers.items()}
        gone = {place: name for place, name in known.items() if place not in wanted}
        fresh = {
            each.id: Worker(each, office, restored=restored) for each in destinations if each.id not in self.workers
        }
        office.bequests = {heir: place for heir, place in office.bequests.items() if heir in wanted and place in gone}
        # A new address under an old name is a correction, and gets what could not be sent to the old one.
        left = {name: place for place, name in gone.items()}
        office.bequests |= {new.id: left[new.name] for new in destinations if new.id not in known and new.name in left}
        self.destinations = destinations
        for place, worker in self.workers.items():
            worker.configure(wanted.get(place) or worker.destination.retired())
        if not self._heartbeat:
            self._report_the_unreachable(gone)
        office.workers = self.workers | fresh
        for worker in fresh.values():
            if note := worker.destination.sender.note:
                log.info("sink %s: %s", worker.destination.name, note)
            self._tasks.add(task := asyncio.create_task(self._employ(worker)))
            task.add_done_callback(self._tasks.discard)
        if self._heartbeat:
            self._heartbeat.cancel()
        self._heartbeat = asyncio.create_task(heartbeat.beat(settings.heartbeat, identity, office.watcher))

    def retire_all_but(self, staying: Sequence[Destination]) -> None:
        """One whose name stays keeps its queue, for the new address to inherit."""
        for place, worker in self.workers.items():
            if not any(place == each.id or worker.destination.name == each.name for each in staying):
                worker.configure(worker.destination.retired())

    async def _employ(self, worker: Worker) -> None:
        while not worker.is_done:  # it may be put back while it closes
            await worker.run()
        destination = worker.destination
        self._office.workers = {place: other for place, other in self.workers.items() if other is not worker}
        if worker.still_shown:
            _warn_of_open_pages(destination.name, worker.still_shown)
        else:
            with contextlib.suppress(OSError):  # it is pruned in time
                self._office.ledger.drop(destination.id)

    def _report_the_unreachable(self, gone: dict[str, str]) -> None:
        """Addresses are secrets and are not stored, so one that left the settings during a stop cannot be told."""
        for place, name in gone.items():
            if shown := len(self._office.ledger.read(place)):
                _warn_of_open_pages(name, shown)
        in_use = {destination.id for destination in self.destinations} | set(self._office.bequests.values())
        for place, (count, _) in self._office.outbox.backlog().items():
            if place not in in_use:
                log.warning(
                    "%d alerts wait for the sink %s, which the settings no longer have", count, gone.get(place, place)
                )

    def wake(self, reconcile: bool) -> None:
        for worker in self.workers.values():
            worker.wake(reconcile=reconcile)

    def tell_unrecorded(self, alerts: Sequence[Alert]) -> None:
        """Pages alerts that the store cannot take. Those that are left out of a later call are ended."""
        self._office.unrecorded = alerts
        self.wake(reconcile=not alerts)

    async def stop(self, patience: float) -> None:
        """Gives working sinks a moment to finish. What is left stays queued."""
        deadline = time.monotonic() + patience
        while time.monotonic() < deadline and not all(each.idle or each.problem for each in self.workers.values()):
            await asyncio.sleep(0.02)
        tasks = {*self._tasks, *filter(None, [self._heartbeat])}
        while tasks:  # a library may swallow a cancellation that comes together with its answer
            for task in tasks:
                task.cancel()
            _, tasks = await asyncio.wait(tasks, timeout=1)


def _warn_of_open_pages(name: str, count: int) -> None:
    log.warning(
        "the sink %s is no longer in the settings at its old address, and the ending of %s cannot be sent there; "
        "close what is still open there by hand",
        name,
        counted(count, "alert"),
    )
