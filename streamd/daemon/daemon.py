"""Wires the parts together, and runs the main loop."""

import logging
import queue
import secrets
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from typing import Any

from streamd.config.errors import UserError
from streamd.config.settings import Settings
from streamd.daemon import operator, systemd
from streamd.daemon.background import Background
from streamd.daemon.outage import BROKER, Outage
from streamd.daemon.pipeline import Pipeline
from streamd.engine.engine import Engine
from streamd.engine.startup import check_models, load_kernels
from streamd.notify.notifier import Notifier
from streamd.notify.sender import Identity
from streamd.store.alerts import AlertLog
from streamd.store.database import Database, StoreError
from streamd.store.durable import DurableEngine
from streamd.web.backend import Action, Health, SinkHealth
from streamd.web.server import Server

log = logging.getLogger(__name__)

_TICK_EVERY, _TIDY_EVERY = 0.5, 600.0
_STALLED_AFTER = 120.0
_MOST_WAITING_ACTIONS = 100


class Daemon:
    """`run` blocks. `stop`, `reload` and the methods that the web layer calls are safe from any thread."""

    def __init__(self, load_settings: Callable[[], Settings], clock: Callable[[], float] | None = None) -> None:
        """A `clock` stands in for the real one, and must be the one that stamps the samples."""
        self._load_settings, self._clock = load_settings, clock or time.time
        self.settings = load_settings()
        check_models(self.settings.channels)
        self._engine = Engine(capacity=self.settings.capacity.channels, live=clock is None)
        self._lock = threading.Lock()
        self._requests: queue.Queue[tuple[Action, str, Future[dict[str, Any]]]] = queue.Queue(_MOST_WAITING_ACTIONS)
        self._stopping = self._reloading = False
        self._settings_ok = True
        self._turned = self._next_tick = self._next_tidy = time.monotonic()
        self._busy = 0.0
        self.address = ""  # of the HTTP server

    def stop(self) -> None:
        self._stopping = True

    def reload(self) -> None:
        self._reloading = True

    def run(self, on_loaded: Callable[[], None] = lambda: None) -> None:
        """`on_loaded` is called after the kernels, which can take long, and before any state is touched."""
        with ExitStack() as running:
            database = Database(self.settings.state_dir)
            running.callback(database.close)
            load_kernels()
            on_loaded()
            self._start(database, running)
            while not self._stopping:
                self._turn()
            systemd.notify("STOPPING=1")
            self._store.last_active = self.now()
            self._store.changed_directly()
            self._pipeline.commit()
        log.info("stopped")

    def _start(self, database: Database, running: ExitStack) -> None:
        settings, self._turned = self.settings, time.monotonic()
        self._store = store = DurableEngine(database, self._engine, lambda alert: self._notifier.route(alert))
        store.recover(settings.channels, self.now())
        self._leave_other_shards()
        self._stored_token = operator.stored_token(settings.state_dir)
        self._own_id = store.notes("session").get("client_id") or f"streamd-{secrets.token_hex(4)}"
        store.note("session", "client_id", self._own_id)
        lost = next((alert for alert, _ in store.log.firing() if alert.channel == BROKER), None)
        self._outage = Outage(self.now(), lost)
        self._pipeline = Pipeline(store, settings, self._client_id, self._lock, self.now, self._wake_sinks)
        running.callback(lambda: self._pipeline.subscriber.close())

        self._background = Background()
        running.callback(self._background.stop)
        self._notifier = Notifier(Settings(), self._identity(), store.log, self)
        server = Server(self)
        running.callback(lambda: self._background.run(server.stop()))
        self.address = self._background.run(server.start(settings.http.listen))
        self._start_sinks()
        running.callback(lambda: self._background.run(self._notifier.stop(patience=2.0)))
        self._pipeline.commit()
        log.info(
            "%d channels restored; the status page is at http://%s/", len(self._engine.table.by_name), self.address
        )
        systemd.notify("READY=1")

    @property
    def _client_id(self) -> str:
        number = self.settings.own_shard.number  # shards that start from one copy of the state have one stored id
        return self.settings.mqtt.client_id or self._own_id + (f"-{number}" if number > 1 else "")

    def _identity(self) -> Identity:
        return Identity(
            self._client_id, self.settings.mqtt, self.settings.http.external_url or f"http://{self.address}"
        )

    def _start_sinks(self) -> None:
        self._background.run(self._notifier.stop(patience=1.0))
        self._notifier = Notifier(self.settings, self._identity(), self._store.log, self)
        self._background.run(self._notifier.start())
        for name, (count, _) in self._store.log.backlog().items():
            if name not in [worker.name for worker in self._notifier.workers]:
                log.warning("%d alerts wait for the sink %s, which the settings no longer have", count, name)

    def _wake_sinks(self, refresh: bool = False) -> None:
        self._background.soon(self._notifier.wake, refresh)

    def _leave_other_shards(self) -> None:
        """A copy of another instance's state becomes this shard's by dropping what it does not own."""
        shard, engine = self.settings.own_shard, self._engine
        others = [c for c in engine.table.by_name.values() if not shard.owns(c.traits.get("topic", c.name))]
        if others:
            # Their owner carries the episodes on, so no ending is sent.
            self._store.disown(engine.forget(others, self.now()))
            log.info("left %d channels to other shards", len(others))

    def _turn(self) -> None:
        pipeline, self._turned, started = self._pipeline, time.monotonic(), time.thread_time()
        if pipeline.storage_problem:
            pipeline.subscriber.keep_alive()
            time.sleep(0.5)
        else:
            pipeline.gather()
        self._account_for_deafness()
        pipeline.judge()
        if time.monotonic() >= self._next_tick:
            self._next_tick = time.monotonic() + _TICK_EVERY
            self._tick()
        if pipeline.commit():
            self._serve_requests()
            if self._reloading:
                self._reload()
        self._busy += time.thread_time() - started

    def _last_heard(self) -> float:
        return self.now() - max(time.monotonic() - self._pipeline.subscriber.heard, 0.0)

    def _account_for_deafness(self) -> None:
        self._engine.deaf_seconds += self._outage.update(self.is_watching(), self.now(), self._last_heard())

    def _tick(self) -> None:
        store, now = self._store, self.now()
        systemd.notify(f"WATCHDOG=1\nSTATUS={self.problem() or 'watching'}")
        if self._pipeline.storage_problem:
            return
        with self._lock:
            if self.is_watching():
                store.tick(self._last_heard())
            unshelved = operator.end_expired_shelving(store, now)
            severity = self._engine.table.rule_for(BROKER).severity_of("stale")
            store.report(
                self._outage.alerts(now, self.settings.mqtt.alert_after, self.problem(), self._client_id, severity)
            )
        if unshelved and self._pipeline.commit():
            self._wake_sinks(refresh=True)
        if time.monotonic() >= self._next_tidy:
            self._next_tidy = time.monotonic() + _TIDY_EVERY
            self._tidy(now)

    def _tidy(self, now: float) -> None:
        with self._lock:
            if expired := self._engine.expired(now):
                log.info("%d channels have expired", len(expired))
                self._store.changed_directly(self._engine.forget(expired, now))
        workers = {worker.name: worker for worker in self._notifier.workers}
        try:
            older_than = time.time() - self.settings.history_retention
            dropped = self._store.log.prune(older_than, self.settings.capacity.queued_alerts, list(workers))
        except StoreError:
            return  # the next commit reports it
        for name, count in dropped.items():
            workers[name].outcomes["dropped"] += count
            log.error("the queue of sink %s is full; its %d oldest alerts were dropped", name, count)

    def _serve_requests(self) -> None:
        while not self._requests.empty():
            action, client, answer = self._requests.get()
            if not answer.set_running_or_notify_cancel():
                continue
            try:
                with self._lock:
                    record = operator.perform(self._store, action, client, self.now())
            except (KeyError, UserError) as error:
                answer.set_exception(error)
                continue
            if not self._pipeline.commit():
                answer.set_exception(StoreError(self._pipeline.storage_problem))
                return
            answer.set_result(record)
            self._wake_sinks(refresh=True)

    def _reload(self) -> None:
        self._reloading = False
        try:
            new = self._load_settings()
            check_models(new.channels)
        except UserError as error:
            log.error("the new settings are refused, and the old ones stay in force:\n%s", error)
            self._settings_ok = False
            return
        old, pipeline = self.settings, self._pipeline
        fixed = {"state_dir": old.state_dir, "shard": old.shard, "shard_levels": old.own_shard.levels}
        if (new.state_dir, new.http.listen, new.shard) != (old.state_dir, old.http.listen, old.shard):
            log.warning("state_dir, http.listen and shard change only at a restart")
        self.settings, self._settings_ok = new.model_copy(update=fixed), True
        with self._lock:
            self._engine.capacity = new.capacity.channels
            self._store.changed_directly(self._engine.reconfigure(new.channels, self.now()))
        if new.mqtt == old.mqtt and not new.mqtt.address.encrypted:  # certificates may have been renewed
            pipeline.configure(self.settings)
        else:
            pipeline.subscriber.close()
            pipeline.connect(self.settings, self._client_id)
        self._start_sinks()
        pipeline.commit()
        log.info("the settings are reloaded")

    def now(self) -> float:
        return self._clock()

    @property
    def action_token(self) -> str:
        token = self.settings.http.action_token
        return token.get_secret_value() if token else self._stored_token

    @property
    def history(self) -> AlertLog:
        return self._store.log

    @contextmanager
    def reading(self) -> Iterator[Engine]:
        with self._lock:
            yield self._engine

    def is_alive(self) -> bool:
        return time.monotonic() - self._turned < _STALLED_AFTER

    def is_watching(self) -> bool:
        return self._pipeline.subscriber.ready and not self._pipeline.storage_problem and self.is_alive()

    def is_shelved(self, channel: str) -> bool:
        found = self._engine.table.by_name.get(channel)
        return bool(found and found.shelved_for)

    def problem(self) -> str:
        return self._pipeline.storage_problem or self._pipeline.subscriber.problem

    def request(self, action: Action, client: str) -> Future[dict[str, Any]]:
        answer: Future[dict[str, Any]] = Future()
        if self._pipeline.storage_problem or self._requests.full():
            raise StoreError("no action can be stored just now")
        self._requests.put((action, client, answer))
        return answer

    def health(self) -> Health:
        pipeline, intake, engine = self._pipeline, self._pipeline.intake, self._engine
        backlog, now = self._store.log.backlog(), time.time()
        sinks = []
        for worker in self._notifier.workers:
            queued, oldest = backlog.get(worker.name, (0, now))
            sinks.append(SinkHealth(worker.name, worker.problem, queued, now - oldest, dict(worker.outcomes)))
        with self._lock:
            rejected = intake.rejected.counts + Counter(resent=pipeline.resent)
            skipped = intake.skipped.counts + engine.skipped + Counter(no_reading=intake.collector.no_readings)
        return Health(
            ready=self.is_watching(),
            problem=self.problem(),
            broker=str(self.settings.mqtt.address),
            broker_connected=pipeline.subscriber.connected,
            connections=pipeline.subscriber.connections,
            storage_ok=not pipeline.storage_problem,
            settings_ok=self._settings_ok,
            messages=intake.messages + pipeline.resent,
            ignored=intake.ignored,
            rejected=rejected,
            samples=engine.taken,
            skipped=skipped,
            clock_resets=engine.clock_resets,
            lag_seconds=pipeline.lag,
            busy_seconds=self._busy,
            commits=self._store.commits,
            sinks=sinks,
            own_alerts=[self._outage.alert] if self._outage.alert else [],
        )
