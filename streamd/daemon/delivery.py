"""Joins the store to the sinks, from the main thread."""

import logging
import time
from collections.abc import Sequence

from streamd.config.settings import Settings
from streamd.daemon.background import Background
from streamd.engine.records import Alert
from streamd.notify.destinations import Destination, destinations
from streamd.notify.notifier import Notifier
from streamd.notify.sender import Identity
from streamd.notify.worker import Office, Watcher
from streamd.store.durable import DurableEngine
from streamd.store.ledger import FileLedger
from streamd.web.backend import SinkHealth

log = logging.getLogger(__name__)


class Delivery:
    def __init__(
        self, store: DurableEngine, ledger: FileLedger, background: Background, watcher: Watcher, labels: dict[str, str]
    ) -> None:
        self._store, self._ledger, self._background = store, ledger, background
        self._notifier = Notifier(Office(store.log, ledger, watcher, labels), [])
        self._restored = False
        self._coming: Sequence[Destination] | None = None  # during a reload
        self._begun_meanwhile: set[str] = set()
        self._ids: dict[str, str] = store.notes("session").get("destinations", {})

    def build(self, settings: Settings, identity: Identity) -> list[Destination]:
        return destinations(settings, identity, self._ids)

    def _remember(self, built: Sequence[Destination]) -> None:
        self._ids = {destination.login: destination.id for destination in built}
        self._store.note("session", "destinations", self._ids)

    def route(self, alert: Alert) -> list[str]:
        """An episode that begins in a reload may have its old labels or its new ones, so it takes both ways."""
        places = self._notifier.route(alert)
        if self._coming is not None and (alert.firing or alert.id in self._begun_meanwhile):
            self._begun_meanwhile.add(alert.id)
            places += [each.id for each in self._coming if each.id not in places and each.accepts(alert)]
        return places

    def prepare(self, settings: Settings, identity: Identity, disowned: Sequence[Alert], unsure: Alert | None) -> None:
        """Squares the ledger with the state, before the first commit. `unsure` may have been sent unrecorded."""
        store, notifier, ledger = self._store, self._notifier, self._ledger
        notifier.destinations, session = self.build(settings, identity), store.notes("session")
        self._remember(notifier.destinations)
        left = {alert.id for alert in disowned}
        # A new shard starts from a copy too, but the destinations show just what the copy says.
        split = not ledger.is_complete and (bool(left) or session.get("shard", settings.shard) != settings.shard)
        if inherited := session.get("kept_no_ledger") or split:
            endings = map(store.log.ending_of, session.get("paged_without_ledger", ()))
            notifier.assume_told(left, list(filter(None, endings)))
        ledger.disown(left)
        if unsure:
            notifier.assume_maybe_told(unsure)
        self._restored = "client_id" in session and not (ledger.is_complete or inherited)
        if self._restored and settings.sinks:
            log.warning(
                "the state was restored or moved, so the alerts that fire are sent again; "
                "a page that was opened after the backup may have to be closed by hand"
            )
        store.note("session", "kept_no_ledger", False)
        store.note("session", "paged_without_ledger", [])
        store.note("session", "shard", settings.shard)

    def start(self, settings: Settings, identity: Identity) -> None:
        notifier = self._notifier
        self._background.run(notifier.configure(notifier.destinations, settings, identity, restored=self._restored))

    def expect(self, new: Sequence[Destination]) -> None:
        """Until `configure`, some channels have their new labels and others their old, so nothing is withdrawn."""
        self._coming = new

    def configure(self, new: Sequence[Destination], settings: Settings, identity: Identity) -> None:
        self._coming, self._begun_meanwhile = None, set()
        self._remember(new)
        self._background.run(self._notifier.configure(new, settings, identity))

    def wake(self, reconcile: bool) -> None:
        self._background.soon(self._notifier.wake, reconcile and self._coming is None)

    def tell_unrecorded(self, alerts: Sequence[Alert]) -> None:
        self._background.soon(self._notifier.tell_unrecorded, alerts)

    def tidy(self, settings: Settings) -> None:
        """Drops what is past its retention or its limit. Raises OSError if the disk is full."""
        workers, older_than = self._notifier.workers, time.time() - settings.history_retention
        self._ledger.prune(older_than, workers)
        dropped = self._store.log.prune(older_than, settings.capacity.queued_alerts, list(workers))
        for place, count in dropped.items():
            workers[place].outcomes["dropped"] += count
            log.error(
                "the queue of sink %s is full; its %d oldest alerts were dropped",
                workers[place].destination.name,
                count,
            )
            self._background.soon(workers[place].reconcile_when_idle)

    def health(self) -> list[SinkHealth]:
        backlog, now, workers, sinks = self._store.log.backlog(), time.time(), self._notifier.workers, []
        for worker in filter(None, (workers.get(destination.id) for destination in self._notifier.destinations)):
            queued, oldest = backlog.get(worker.destination.id, (0, now))
            for name in worker.destination.names:
                sinks.append(SinkHealth(name, worker.problem, queued, now - oldest, dict(worker.outcomes)))
        return sinks

    def stop(self) -> None:
        if self._coming is not None:  # the next start will not know the addresses that the reload removes
            self._background.soon(self._notifier.retire_all_but, self._coming)
        self._background.run(self._notifier.stop(patience=2.0))
