"""Wires the parts together, and runs the main loop."""

import logging
import math
import secrets
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from streamd.config.settings import Settings
from streamd.daemon import systemd
from streamd.daemon.advice import Advice
from streamd.daemon.background import Background
from streamd.daemon.delivery import Delivery
from streamd.daemon.jobs import Job, Jobs, change_over, expire, under
from streamd.daemon.operator import Operator, stored_token
from streamd.daemon.own_alerts import BROKER, STORAGE, FullDisk, Outage, Sight
from streamd.daemon.pipeline import Pipeline
from streamd.daemon.recorder import Recorder
from streamd.daemon.reloading import Parts, Reloader
from streamd.daemon.trial import Trials
from streamd.engine.channels.rulebook import Rulebook
from streamd.engine.engine import Engine
from streamd.engine.records import OWN_CHANNELS, Alert
from streamd.engine.startup import load_kernels
from streamd.notify.destinations import destinations
from streamd.notify.sender import Identity
from streamd.notify.startup_failure import tell_once
from streamd.store.database import Database, NoRoom, StoreError
from streamd.store.durable import DurableEngine
from streamd.store.ledger import FileLedger
from streamd.store.logbook import LISTENING_NOTED_EVERY, Logbook
from streamd.store.recorder.charting import Charts
from streamd.web.action import Action
from streamd.web.backend import Health
from streamd.web.server import Server

log = logging.getLogger(__name__)

_TICK_EVERY, _TIDY_EVERY = 0.5, 600.0
_STALLED_AFTER, _COMMIT_WITHIN = 120.0, 2.0


class Daemon:
    """`run` blocks. `stop`, `reload` and the methods that the web layer calls are safe from any thread."""

    def __init__(self, load_settings: Callable[[], Settings], clock: Callable[[], float] | None = None) -> None:
        """A `clock` stands in for the real one, and must be the one that stamps the samples."""
        self._reloader, self._clock = Reloader(load_settings), clock or time.time
        self._engine = Engine(capacity=self.settings.capacity.channels, live=clock is None)
        self._lock = threading.Lock()
        self._saved = (
            threading.Event()
        )  # readers of the state wait for it, so it has all that the engine has shown them
        self._saved.set()
        self._listening: tuple[float, float] | None = None  # since when, and when that was last noted
        self._stopping, self._trials = False, Trials()
        self._jobs = Jobs(self._engine.table.unjournaled)
        self._turned = self._next_tick = self._next_tidy = time.monotonic()
        self._busy = 0.0
        self.address = ""  # of the HTTP server

    @property
    def settings(self) -> Settings:
        return self._reloader.settings

    def stop(self) -> None:
        self._stopping = True

    def reload(self) -> None:
        self._reloader.is_asked_for = True

    def run(self, on_loaded: Callable[[], None] = lambda: None) -> None:
        """`on_loaded` is called after the kernels, which can take long, and before any state is touched."""
        try:
            self._run(on_loaded)
        except NoRoom as error:
            self._tell_of_no_room(str(error))
            raise

    def _tell_of_no_room(self, problem: str) -> None:
        """Only the first of many failed starts says so, and the next that succeeds ends the alert."""
        settings, self._own_id = self.settings, "streamd"
        severity = Rulebook(settings.channels).ruling(STORAGE).rule.severity_of("stale")
        disk = FullDisk(settings.state_dir, self._client_id, self._own_labels, severity)
        if not disk.alert:
            self.address = settings.http.listen
            tell_once(destinations(settings, self._identity(settings)), disk.begin(self.now(), problem))

    @property
    def _own_labels(self) -> dict[str, str]:
        return {"shard": self.settings.shard} if self.settings.shard else {}

    def _run(self, on_loaded: Callable[[], None]) -> None:
        with ExitStack() as running:
            database = Database(self.settings.state_dir)
            running.callback(database.close)
            load_kernels()
            on_loaded()
            self._start(database, running)
            while not self._stopping:
                self._turn()
            systemd.notify("STOPPING=1")
            self._recorder.stop()
            self._note_listening(goes_on=False)
            self._store.wind_up(self.now())
            self._pipeline.commit()
        log.info("stopped")

    def _start(self, database: Database, running: ExitStack) -> None:
        settings, self._turned = self.settings, time.monotonic()
        self._store = store = DurableEngine(database, self._engine, lambda alert: self._delivery.route(alert))
        store.recent.is_on = settings.recorder.enabled
        store.recover(settings.channels, self.now())
        disowned = self._leave_other_shards()
        self._history = Logbook(database.path)
        self._operator = Operator(store, self._history, lambda: self.settings, self._lock, self._commit)
        self._operator.resume()
        self._stored_token = stored_token(settings.state_dir)
        self._own_id = store.notes("session").get("client_id") or f"streamd-{secrets.token_hex(4)}"
        store.note("session", "client_id", self._own_id)
        labels = self._own_labels
        self._outage = Outage(self.now(), self._inherited_outage(labels), labels)
        severity = self._engine.table.rule_for(STORAGE).severity_of("stale")
        self._full_disk = FullDisk(settings.state_dir, self._client_id, labels, severity)

        ledger = FileLedger(settings.state_dir)
        running.callback(ledger.close)
        self._background = Background()
        running.callback(self._background.stop)
        self._delivery = delivery = Delivery(store, ledger, self._background, self, labels)
        self._recorder = recorder = Recorder(store, lambda: self.settings)
        self._pipeline = Pipeline(
            store, settings, self._client_id, self._lock, self.now, delivery.wake, recorder.give_way
        )
        running.callback(lambda: self._pipeline.subscriber.close())
        for _ in self._pipeline.intake.relabel():
            pass
        self._advice = Advice(self._engine, self._pipeline.intake)
        server = Server(self)
        running.callback(self._trials.stop)
        running.callback(lambda: self._background.run(server.stop()))
        self.address = self._background.run(server.start(settings.http.listen))
        delivery.prepare(settings, self._identity(settings), disowned, self._full_disk.alert)
        self._commit()
        delivery.start(settings, self._identity(settings))
        running.callback(delivery.stop)
        recorder.start()
        running.callback(recorder.stop)
        log.info(
            "%d channels restored; the status page is at %s/",
            len(self._engine.table.by_name),
            settings.http.url_at(self.address),
        )
        systemd.notify("READY=1")

    def _inherited_outage(self, labels: dict[str, str]) -> Alert | None:
        """The alert of a lost broker that is still open. One under other labels ends, to be raised anew if need be."""
        lost = next((alert for alert, _ in self._store.log.firing() if alert.channel == BROKER), None)
        if lost and lost.labels != labels:
            self._store.report([lost.ended(self.now(), "streamd has started as another shard", reason="reconfigured")])
            return None
        return lost

    @property
    def _client_id(self) -> str:
        return self._client_id_under(self.settings)

    def _client_id_under(self, settings: Settings) -> str:
        number = settings.own_shard.number  # shards that start from one copy of the state have one stored id
        return settings.mqtt.client_id or self._own_id + (f"-{number}" if number > 1 else "")

    def _identity(self, settings: Settings) -> Identity:
        return Identity(self._client_id_under(settings), settings.mqtt, settings.http.page_url(self.address))

    def _leave_other_shards(self) -> list[Alert]:
        """A copy of another instance's state becomes this shard's by dropping what it does not own."""
        shard, engine = self.settings.own_shard, self._engine
        others = [c for c in engine.table.by_name.values() if not shard.owns(c.traits.get("topic", c.name))]
        # One that was taught has no topic yet. If it is another shard's, it will expire.
        others = [c for c in others if "topic" in c.traits or not engine.table.row(c.index).awaited]
        if not others:
            return []
        # Their owner carries the episodes on, so no ending is sent.
        self._store.disown(endings := engine.forget(others, self.now()))
        log.info("left %d channels to other shards", len(others))
        return endings

    def _commit(self) -> bool:
        """False if the state cannot be written, which the sinks are then told from memory."""
        disk, saved = self._full_disk, self._pipeline.commit()
        if saved and disk.alert:
            ended = disk.alert.ended(self.now(), "streamd can save its state again", reason="returned")
            self._store.put_on_record([disk.alert, ended])
            if saved := self._pipeline.commit():
                disk.clear()
                self._delivery.tell_unrecorded([])
        elif not saved:
            self._delivery.tell_unrecorded([disk.alert or disk.begin(self.now(), self._pipeline.storage_problem)])
        return saved

    def _turn(self) -> None:
        pipeline, self._turned, started = self._pipeline, time.monotonic(), time.thread_time()
        if pipeline.storage_problem:
            pipeline.subscriber.keep_alive()
            time.sleep(0.5)
        else:
            pipeline.gather(hurried=self._jobs.is_busy or self._operator.is_busy)
        self._count_downtime()
        self._saved = threading.Event()
        pipeline.judge()
        if time.monotonic() >= self._next_tick:
            self._next_tick = time.monotonic() + _TICK_EVERY
            self._tick()
        saved = self._commit()
        self._saved.set()
        self._operator.work(self.now(), can_save=saved)
        if saved:
            self._do_jobs()
        else:
            self._reloader.put_off()
        self._busy += time.thread_time() - started

    def _do_jobs(self) -> None:
        if self._reloader.is_asked_for:
            self._jobs.add("reload", self._reload())
        if self._engine.changeover.is_pending and not self._operator.is_busy:
            self._jobs.add("changeover", under(self._lock, change_over(self._store, self.now)))
        self._jobs.do_a_slice()

    def _last_heard(self) -> float:
        return self.now() - max(time.monotonic() - self._pipeline.subscriber.heard, 0.0)

    def _count_downtime(self) -> None:
        self._engine.downtime_seconds += self._outage.update(self.is_watching(), self.now(), self._last_heard())
        self._note_listening(goes_on=self.is_watching())

    def _note_listening(self, *, goes_on: bool) -> None:
        """For the report, which cannot otherwise tell for how long a value that is sent on change was known."""
        now = self.now()
        since, noted = self._listening or (now, -math.inf)
        if abs(now - noted) >= LISTENING_NOTED_EVERY if goes_on else self._listening:
            self._store.logbook.listening[since] = noted = now
        self._listening = (since, noted) if goes_on else None

    def _tick(self) -> None:
        store, now = self._store, self.now()
        systemd.notify(f"WATCHDOG=1\nSTATUS={self.problem() or 'watching'}")
        if self._pipeline.storage_problem:
            return
        with self._lock:
            if self.is_watching():
                if store.tick(self._last_heard()):
                    self._next_tick = 0.0
                self._pipeline.tick(self._last_heard())
            self._advice.log_unmatched_rules()
            self._operator.end_expired_shelving(now)
            severity = self._engine.table.rule_for(BROKER).severity_of("stale")
            sight = Sight(self._client_id, severity, self.problem(), self._pipeline.filters_in_vain())
            store.report(self._outage.alerts(now, self.settings.mqtt, sight))
        if time.monotonic() >= self._next_tidy:
            self._next_tidy = time.monotonic() + _TIDY_EVERY
            self._jobs.add("tidy", self._tidy(now))

    def _tidy(self, now: float) -> Job:
        yield from under(self._lock, expire(self._store, now))
        with self._lock:
            self._operator.windows.prune(now)
        with suppress(StoreError):  # the next commit reports it
            self._delivery.tidy(self.settings)

    def _reload(self) -> Job:
        parts = Parts(
            self._store,
            self._pipeline,
            self._delivery,
            self._operator.windows,
            self._lock,
            self.now,
            self._identity,
            self._commit,
        )
        yield from self._reloader.reload(parts)
        if self._reloader.is_current:
            self._next_tidy = time.monotonic()

    def now(self) -> float:
        return self._clock()

    @property
    def action_token(self) -> str:
        token = self.settings.http.action_token
        return token.get_secret_value() if token else self._stored_token

    @property
    def history(self) -> Logbook:
        self._saved.wait(_COMMIT_WITHIN)
        return self._history

    def recorded(self) -> Charts:
        self._saved.wait(_COMMIT_WITHIN)
        return self._recorder.reader()

    def try_rule(self, rule: dict[str, Any], name: str, until: float) -> Any:
        return self._trials.run(self.settings, rule, name, until)

    @contextmanager
    def reading(self) -> Iterator[Engine]:
        with self._lock:
            yield self._engine

    def is_alive(self) -> bool:
        return time.monotonic() - self._turned < _STALLED_AFTER

    def is_watching(self) -> bool:
        return self._pipeline.subscriber.ready and not self._pipeline.storage_problem and self.is_alive()

    def has_channel(self, name: str) -> bool:
        return name in self._engine.table.by_name or name.startswith(OWN_CHANNELS)

    def problem(self) -> str:
        return self._pipeline.storage_problem or self._pipeline.subscriber.problem

    def request(self, action: Action, client: str) -> Future[dict[str, Any]]:
        if self._pipeline.storage_problem:
            raise StoreError("no action can be stored just now")
        return self._operator.request(action, client)

    def health(self) -> Health:
        pipeline, intake, engine = self._pipeline, self._pipeline.intake, self._engine
        with self._lock:
            rejected = intake.rejected.counts + Counter(resent=pipeline.resent)
            skipped = intake.skipped.counts + engine.skipped + Counter(no_reading=intake.collector.no_readings)
            unmatched, mixed = self._advice.unmatched_rules(), self._advice.mixed_channels()
            notices = self._advice.notices(unmatched)
        return Health(
            ready=self.is_watching(),
            problem=self.problem(),
            broker=str(self.settings.mqtt.address),
            broker_connected=pipeline.subscriber.connected,
            connections=pipeline.subscriber.connections,
            refused_filters=len(pipeline.subscriber.refused),
            storage_ok=not pipeline.storage_problem,
            settings_ok=self._reloader.is_current,
            messages=intake.messages + pipeline.resent,
            ignored=intake.ignored,
            rejected=rejected,
            samples=engine.taken,
            skipped=skipped,
            clock_resets=engine.clock_resets,
            lag_seconds=pipeline.lag,
            busy_seconds=self._busy,
            commits=self._store.commits,
            sinks=self._delivery.health(),
            own_alerts=[alert for alert in (self._outage.alert, self._full_disk.alert) if alert],
            unmatched_rules=unmatched,
            mixed_channels=mixed,
            notices=notices,
            recorder=self._recorder.health(),
        )
