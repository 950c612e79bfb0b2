"""The path of a message: broker, decoder, engine, state file, and only then the acknowledgement."""

import logging
import threading
import time
from collections.abc import Callable

import numpy as np

from streamd.config.errors import printable
from streamd.config.settings import Settings
from streamd.ingest.intake import Intake
from streamd.ingest.transport.lean_client import Message
from streamd.ingest.transport.subscriber import IN_FLIGHT, Subscriber
from streamd.store.database import StoreError
from streamd.store.durable import DurableEngine

log = logging.getLogger(__name__)

_LINGER = 0.04  # how long a message may wait for others to share its commit
_IDLE_WAIT, _QUIET = 0.1, 0.001
_MOST_MESSAGES, _MOST_BYTES = IN_FLIGHT // 2, 8 << 20  # in one batch
_SMALLEST_WINDOW = 10


class Pipeline:
    def __init__(
        self,
        store: DurableEngine,
        settings: Settings,
        client_id: str,
        lock: threading.Lock,
        now: Callable[[], float],
        on_commit: Callable[[bool], None],
        make_room: Callable[[], bool],
    ) -> None:
        self._make_room = make_room
        self._store, self._lock, self._now, self._on_commit = store, lock, now, on_commit
        self.intake = Intake(store.engine, settings)
        self.intake.sparkplug.nodes.restore(store.notes("sparkplug"), store.notes("sparkplug_sequence"))
        self._inbox: list[tuple[Message, float]] = []
        self._bytes = self._connection = 0
        self._deadline = 0.0
        self._window = _SMALLEST_WINDOW  # the most messages that this broker has been seen to leave unacknowledged
        self._saved_filters = list(store.notes("session").get("filters", ()))
        self._heard = set(store.notes("session").get("heard", ()))  # filters on which a message has ever come
        self.intake.unheard -= self._heard
        self._expects_taught = False
        self.storage_problem = ""
        self.lag = 0.0
        self.resent = 0
        self.connect(settings, client_id)

    def connect(self, settings: Settings, client_id: str) -> None:
        self.subscriber = Subscriber(settings.mqtt, client_id, self._receive)
        self.subscriber.held = list(self._saved_filters)
        self._connection = 0
        self.subscribe(settings)

    def subscribe(self, settings: Settings) -> None:
        self._shard = settings.own_shard
        self.subscriber.largest_payload = settings.capacity.payload_bytes
        self.subscriber.subscribe(each.template.filter for each in settings.subscriptions)

    def _receive(self, message: Message) -> None:
        if not self._inbox:
            self._deadline = time.monotonic() + _LINGER
        self._inbox.append((message, self._now()))
        self._bytes += len(message.payload)

    def _is_full(self) -> bool:
        count = len(self._inbox)
        return count > 0 and (
            count >= _MOST_MESSAGES or self._bytes >= _MOST_BYTES or time.monotonic() >= self._deadline
        )

    def gather(self, *, hurried: bool = False) -> None:
        """Waits briefly for a batch of messages; if `hurried`, only once the first has come."""
        subscriber = self.subscriber
        subscriber.poll(_QUIET if hurried else _IDLE_WAIT, self._is_full)
        while self._inbox and subscriber.connected and not self._is_full():
            # A broker with a small window sends no more until it is acknowledged, so waiting would throttle it.
            stalled = subscriber.unacknowledged >= self._window
            wait = _QUIET if stalled else max(self._deadline - time.monotonic(), 0.0)
            if not subscriber.poll(wait, self._is_full) and stalled:
                break
        self._window = max(self._window, subscriber.unacknowledged)

    def judge(self) -> None:
        """Takes the gathered messages through the engine."""
        store, intake, subscriber = self._store, self.intake, self.subscriber
        if self._connection != subscriber.connections:
            self._connection, self._window = subscriber.connections, _SMALLEST_WINDOW
            if not subscriber.resumed and any(store.receipts.table):
                log.warning("the broker has no session for this client, so what was published meanwhile is lost")
                store.forget_receipts()
        if subscriber.held != self._saved_filters:
            self._saved_filters = list(subscriber.held)
            store.note("session", "filters", self._saved_filters)
        if not self._inbox:
            return
        inbox, self._inbox, self._bytes = self._inbox, [], 0
        with self._lock:
            for (topic, payload, packet_id, resent, retained, oversize, _, surplus), arrival in inbox:
                if packet_id and not store.receipts.is_new(packet_id, resent, topic, payload):
                    self.resent += 1
                    continue
                if surplus:
                    intake.messages, intake.ignored = intake.messages + 1, intake.ignored + 1
                    continue
                intake.receive(topic, payload, arrival, retained=retained, oversize=oversize)
                self._declare_deaths(arrival)
            self._process()
        for note in intake.sparkplug.nodes.take_notes():
            store.note(*note)
        while intake.sparkplug.requests:
            subscriber.publish(*intake.sparkplug.requests.pop())

    def tick(self, now: float) -> None:
        self.intake.sparkplug.note_overdue(now)
        self._declare_deaths(now)
        if (heard := set(self.intake.filters) - self.intake.unheard) != self._heard:
            self._heard = heard
            self._store.note("session", "heard", sorted(heard))

    def filters_in_vain(self) -> list[str]:
        """All of them, if nothing has ever come on any."""
        return self.intake.filters if len(self.intake.unheard) == len(self.intake.filters) else []

    def _declare_deaths(self, now: float) -> None:
        if self.intake.sparkplug.deaths:
            self._process()
            self._store.declare_dead(self.intake.sparkplug.deaths, now)
            self.intake.sparkplug.deaths = {}

    def _process(self) -> None:
        if len(self.intake.collector):
            batch, now = self.intake.take(), self._now()
            steps = self._store.process(batch, now)
            if len(dates := steps.records["date"][steps.taken()]):
                some = np.sort(dates[:: len(dates) // 64 + 1])
                if not self._expects_taught:
                    self._expects_taught = True
                    self._store.engine.expect_taught(now, self._shard.owns)
                self.lag = max(now - float(some[len(some) // 2]), 0.0)

    def commit(self) -> bool:
        """Saves, then acknowledges. False if the state cannot be written; nothing is lost by trying again."""
        if self._store.unsaved:
            try:
                alerts = self._store.commit()
            except StoreError as error:
                if self._make_room():
                    return self.commit()
                if not self.storage_problem:
                    log.error("cannot save the state (%s); no message is taken until it can be saved", error)
                self.storage_problem = f"cannot save the state: {error}"
                return False
            if self.storage_problem:
                log.info("the state can be saved again")
            self.storage_problem = ""
            for alert in alerts:
                level = logging.WARNING if alert.firing else logging.INFO
                log.log(
                    level,
                    "%s %s %s: %s",
                    alert.state,
                    alert.alert,
                    printable(alert.channel),
                    printable(alert.summary, 500),
                )
            reconcile = self._store.must_reconcile and not self._store.is_mid_action
            self._store.must_reconcile &= not reconcile
            if alerts or reconcile:
                self._on_commit(reconcile)
        self._store.receipts.acknowledged(self.subscriber.acknowledge())
        return True
