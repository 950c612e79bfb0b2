"""Brings one destination to what it should show: in order for each fault, with backoff, never stuck on one alert."""

import asyncio
import contextlib
import logging
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from streamd.config.errors import printable
from streamd.config.rules import SEVERITIES
from streamd.engine.outbox import Delivery, Ledger, Outbox, QueueState, Rewrite, Told
from streamd.engine.records import ACKNOWLEDGED, Alert
from streamd.notify import reconciling, summaries
from streamd.notify.backlog import Backlog
from streamd.notify.destinations import Destination
from streamd.notify.pace import Rate
from streamd.notify.sender import Refused, Unavailable

log = logging.getLogger(__name__)

_FIRST_BACKOFF, _LONGEST_BACKOFF = 0.5, 30.0
_TRIES_BEFORE_OTHERS, _BETWEEN_PARDONS = 3, 30.0
_LONGEST_DELAY = 3.0  # that a service's rate may cause, before alerts are summed up in one message
_READ_AT_ONCE = 2000
_WHOLE_QUEUE = 2**31
_LONGEST_HANDOVER = 5.0
_LONGEST_FAREWELL = 3600.0  # for which a destination that has left the settings is tried with its endings


class Watcher(Protocol):
    """What a worker asks of the daemon."""

    def is_watching(self) -> bool: ...

    def has_channel(self, name: str) -> bool: ...


@dataclass
class Office:
    """What all the workers share."""

    outbox: Outbox
    ledger: Ledger
    watcher: Watcher
    own_labels: Mapping[str, str] = field(default_factory=dict)
    unrecorded: Sequence[Alert] = ()  # firing, though the store cannot take them
    bequests: dict[str, str] = field(default_factory=dict)  # by new destination, the one whose name it has taken
    workers: dict[str, "Worker"] = field(default_factory=dict)  # with those that have left and still owe endings


class Worker:
    def __init__(self, destination: Destination, office: Office, *, restored: bool = False) -> None:
        """After the state was `restored`, the destination may show alerts of which nothing is known here."""
        self.destination, self._office, self._must_survey = destination, office, restored
        self._working_on = destination
        self._backlog = Backlog(destination.id, destination.name, office.outbox, office.ledger)
        self.outcomes: Counter[str] = Counter(delivered=0, refused=0, failed=0, dropped=0)
        self.problem = ""
        self._woken = asyncio.Event()
        self._backoff, self._rate = _FIRST_BACKOFF, Rate(destination.sender.pause, destination.sender.at_once)
        self._failures: Counter[str] = Counter()  # by fault, where the sink answered with an error
        self._next_pardon = 0.0
        self._doubted: dict[str, int] = {}  # by fault, how many were delivered when it was last refused
        self._must_reconcile, self._next_refresh, self._gives_up = True, 0.0, 0.0
        self.idle = self._reconciles_when_idle = False
        self._owes_acknowledgements = False  # perhaps; one can follow only a page that has been sent
        self._hired = time.monotonic()
        self._maybe_ended: set[str] = set()  # by a retired destination that may be the same service

    def reconcile_when_idle(self) -> None:
        """After its queue has overflowed; any sooner would only fill it again."""
        self._reconciles_when_idle = True
        self.wake()

    def wake(self, *, reconcile: bool = False) -> None:
        self.idle = False
        self._must_reconcile |= reconcile
        self._woken.set()

    def configure(self, destination: Destination) -> None:
        """Takes effect between two sends."""
        if not self.destination.is_retired:
            self._gives_up = time.monotonic() + _LONGEST_FAREWELL
        self.destination, self._backoff = destination, _FIRST_BACKOFF
        self.wake(reconcile=True)

    @property
    def still_shown(self) -> int:
        return len(self._backlog.told)

    async def run(self) -> None:
        """Returns once a retired destination has had its endings, or has been given up."""
        try:
            while not self.is_done:
                try:
                    await self._round()
                except Unavailable as error:
                    await self._back_off(str(error), error.retry_after, patient=not error.answered)
                except OSError as error:
                    await self._back_off(str(error), 0.0, patient=False)
                except Exception as error:  # a dead worker would lose every later page
                    log.debug("sink %s failed", self.destination.name, exc_info=True)
                    await self._back_off(f"unexpected {type(error).__name__}", 0.0, patient=True)
        finally:
            await self._working_on.sender.close()

    @property
    def is_done(self) -> bool:
        return self.destination.is_retired and (self.idle or time.monotonic() > self._gives_up)

    async def _back_off(self, problem: str, retry_after: float, *, patient: bool) -> None:
        """A new alert cuts the wait short unless it is `patient`, and new settings always do."""
        if problem != self.problem:
            removed = " (removed)" * self.destination.is_retired
            log.warning("sink %s%s: %s; its alerts are kept and tried again", self.destination.name, removed, problem)
        self.problem = problem
        self.outcomes["failed"] += 1
        until, self._backoff = (
            time.monotonic() + max(self._backoff, retry_after),
            min(2 * self._backoff, _LONGEST_BACKOFF),
        )
        await asyncio.sleep(_FIRST_BACKOFF)
        while time.monotonic() < until and self.destination is self._working_on:
            if self._woken.is_set() and not patient:
                return
            await asyncio.sleep(min(0.1, until - time.monotonic()))

    def _succeeded(self) -> None:
        if self.problem:
            log.info("sink %s works again", self.destination.name)
        self.problem, self._backoff = "", _FIRST_BACKOFF

    async def _round(self) -> None:
        self._woken.clear()
        await self._take_new_settings()
        await self._tell_unrecorded()
        sender = self._working_on.sender
        while self._maybe_ended:
            if told := self._backlog.told.get(identity := self._maybe_ended.pop()):
                self._backlog.note(identity, Told(told.alert, False))
        if self._must_survey:
            await self._survey()
        if self._must_reconcile and not await self._reconcile():
            await asyncio.sleep(0.05)
            return
        plan = await asyncio.to_thread(self._plan)
        if plan.changes:
            await asyncio.to_thread(self._backlog.rewrite, plan.changes)
        elif plan.ready and self._awaits_handover():
            await asyncio.sleep(0.05)
        elif plan.ready:
            await self._deliver(plan.ready)
            self._reconciles_when_idle |= self._owes_acknowledgements
        elif self._reconciles_when_idle:
            self._reconciles_when_idle, self._must_reconcile = False, True
        elif sender.refresh_every and time.monotonic() >= self._next_refresh and not self.destination.is_retired:
            await self._refresh()
            self._next_refresh = time.monotonic() + sender.refresh_every
        else:
            refresh_in = self._next_refresh - time.monotonic() if sender.refresh_every else None
            self.idle = not self._woken.is_set()
            with contextlib.suppress(TimeoutError):
                soon = plan.waiting or not self._backlog.is_saved
                await asyncio.wait_for(self._woken.wait(), 0 if self.is_done else 0.5 if soon else refresh_in)

    def _of_my_kind(self) -> list["Worker"]:
        """Two addresses may lead to one service, as a proxy's does, and nothing tells whether they do."""
        kind = type(self.destination.sender)
        return [each for each in self._office.workers.values() if type(each.destination.sender) is kind]

    def _awaits_handover(self) -> bool:
        """A new destination lets the endings of a retired one go first, lest they close the pages that it opens."""
        if self.destination.is_retired or time.monotonic() > self._hired + _LONGEST_HANDOVER:
            return False
        return any(each.destination.is_retired and not (each.is_done or each.problem) for each in self._of_my_kind())

    def _have_others_make_sure(self, ended: set[str]) -> None:
        for each in self._of_my_kind():
            if each.destination.sender.merges_repeats and not each.destination.is_retired:
                each._maybe_ended |= ended & each._backlog.told.keys()
                each.wake(reconcile=True)

    async def _take_new_settings(self) -> None:
        earlier, self._working_on = self._working_on, self.destination
        self._backlog.name = self._working_on.name
        if earlier.sender is not self._working_on.sender:
            self._next_refresh = 0.0
            await earlier.sender.close()

    async def _tell_unrecorded(self) -> None:
        for alert in filter(self._working_on.accepts, self._office.unrecorded):
            known = self._backlog.told.get(self._working_on.sender.identify(alert))
            if not (known and known.sure and known.alert.id == alert.id):
                await self._send([Delivery(0, 0.0, alert)])

    async def _survey(self) -> None:
        sender = self._working_on.sender
        with contextlib.suppress(Refused):
            for alert in await sender.survey():
                if self._office.watcher.has_channel(alert.channel) and sender.identify(alert) not in self._backlog.told:
                    self._backlog.note(sender.identify(alert), Told(alert, False))
        self._must_survey = False

    async def _reconcile(self) -> bool:
        """False while it has to wait for its heir to take its part of the queue."""
        destination, office, backlog = self._working_on, self._office, self._backlog
        if destination.is_retired and destination.id in office.bequests.values():
            return False

        def settle() -> None:
            if earlier := office.bequests.get(destination.id):
                episodes = reconciling.whole_episodes(office.outbox.queued(earlier, _WHOLE_QUEUE), destination)
                office.outbox.move(episodes, destination.id)
            backlog.settle(decide)

        def decide(queues: QueueState) -> Rewrite:
            is_any = any(ACKNOWLEDGED in alert.details for alert, _ in queues.firing)
            self._owes_acknowledgements = destination.sender.takes_acknowledgements and is_any
            changes = reconciling.difference(destination, backlog.told, queues, office.unrecorded, time.time())
            self._owes_acknowledgements &= bool(queues.queued or queues.folded)
            return changes

        self._must_reconcile = False
        try:
            await asyncio.to_thread(settle)
        except OSError:
            self._must_reconcile = True
            raise
        office.bequests.pop(destination.id, None)
        return True

    def _plan(self) -> summaries.Plan:
        self._backlog.save()
        queued, folding = self._backlog.queued(_READ_AT_ONCE), self._working_on.folding
        # A full page of alerts hides those behind it, so it does not wait for more.
        impatience = 8 * folding.wait * (len(queued) >= _READ_AT_ONCE)
        folded = self._backlog.queued(_WHOLE_QUEUE, folded=True)
        told = {each.alert.id for each in self._backlog.told.values()}
        return summaries.plan(queued, folded, told, time.time() + impatience, folding, self._office.own_labels)

    async def _refresh(self) -> None:
        shown = [told.alert for told in self._backlog.told.values()]
        with contextlib.suppress(Refused):  # it has taken the valid ones, and the rest were reported when first sent
            await self._working_on.sender.refresh(shown, self._office.watcher.is_watching())
        self._succeeded()

    async def _deliver(self, ready: list[Delivery]) -> None:
        sender, waiting = self._working_on.sender, {each.alert.key for each in ready}
        self._failures = Counter({key: count for key, count in self._failures.items() if key in waiting})
        self._doubted = {key: count for key, count in self._doubted.items() if key in waiting}
        is_slow, gravest = sender.pause or sender.is_read_by_people, Counter[str]()
        for alert in (each.alert for each in ready if is_slow and each.alert.firing):
            gravest[alert.key] = max(gravest[alert.key], 1 + SEVERITIES.index(alert.severity))
        # A fault whose alert keeps drawing errors goes to the back. The sort is stable, so its own order holds.
        ready.sort(key=lambda each: (self._failures[each.alert.key] // _TRIES_BEFORE_OTHERS, -gravest[each.alert.key]))
        if wait := self._rate.wait_for(1):
            await asyncio.sleep(min(wait, _LONGEST_DELAY))
            return  # to plan again, since what comes meanwhile may be graver
        while ready:
            outruns = sender.sums_up and self._rate.wait_for(len(ready)) > _LONGEST_DELAY
            trusted = sum(self._failures[each.alert.key] < _TRIES_BEFORE_OTHERS for each in ready) if outruns else 0
            if outruns and (trusted == len(ready) or not self.problem):
                size = max(trusted, 1)
            else:  # one at a time shows which alert draws the errors
                size = 1 if self._failures else sender.batch_size
            batch, ready = ready[:size], ready[size:]
            await self._send(batch)
            await self._tell_unrecorded()
            if self._pardon() or self._must_reconcile or (is_slow and self._woken.is_set()) or self._rate.wait_for(1):
                return

    def _pardon(self) -> bool:
        """The errors may have been the sink's own. So once it works, those that went to the back get one more try."""
        blamed = [key for key, count in self._failures.items() if count >= _TRIES_BEFORE_OTHERS]
        if self.problem or not blamed or time.monotonic() < self._next_pardon:
            return False
        self._next_pardon = time.monotonic() + _BETWEEN_PARDONS
        for key in blamed:
            self._failures[key] = _TRIES_BEFORE_OTHERS - 1
        return True

    async def _send(self, batch: Sequence[Delivery]) -> None:
        sender, first, taken = self._working_on.sender, batch[0].alert, True
        alerts = [(sender.identify(each.alert), each.alert) for each in batch]
        await asyncio.to_thread(self._backlog.note_attempt, alerts)
        await asyncio.sleep(self._rate.wait_for(1))
        self._rate.spend()
        try:
            await sender.send([each.alert for each in batch])
            self.outcomes["delivered"] += len(batch)
            self._succeeded()
        except Unavailable as error:
            if error.answered:
                self._failures[first.key] += 1
            raise
        except Refused as error:
            if len(batch) > 1:
                for each in batch:
                    await self._send([each])
                return
            self._blame_the_alert(first, error)
            taken = False
        self._failures.pop(first.key, None)
        self._doubted.pop(first.key, None)
        if self._working_on.is_retired:
            self._have_others_make_sure({identity for identity, _ in alerts})
        numbers = [each.number for each in batch if each.number]
        await asyncio.to_thread(self._backlog.note_answer, alerts, numbers, taken=taken)

    def _blame_the_alert(self, alert: Alert, error: Refused) -> None:
        """A wrong key and a bad alert draw the same answer. It was the alert if another has got through meanwhile."""
        delivered = self.outcomes["delivered"]
        if not error.certain and self._doubted.setdefault(alert.key, delivered) == delivered:
            self._failures[alert.key] += _TRIES_BEFORE_OTHERS
            raise Unavailable(f"{error}; check the address and the key", answered=True)
        self.outcomes["refused"] += 1
        if error.certain:  # so nothing has shown that it takes any
            self.problem = f"{error}; that alert is lost to this sink"
        log.error(
            "sink %s refused alert %s of %s: %s", self.destination.name, alert.id, printable(alert.channel), error
        )
