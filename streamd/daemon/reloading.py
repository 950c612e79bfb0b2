"""Puts new settings in force, while messages keep coming."""

import logging
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import NamedTuple

from streamd.config.errors import UserError, printable
from streamd.config.settings import Settings
from streamd.daemon.delivery import Delivery
from streamd.daemon.jobs import WAITING, Job, change_over, under
from streamd.daemon.pipeline import Pipeline
from streamd.daemon.windows import Windows
from streamd.engine.startup import check_models
from streamd.notify.destinations import Destination
from streamd.notify.sender import Identity
from streamd.store.durable import DurableEngine

log = logging.getLogger(__name__)

_QUICK_READING = 0.02  # of the settings, for which it is not worth taking another turn


class Parts(NamedTuple):
    """What a reload changes, and what it needs for that."""

    store: DurableEngine
    pipeline: Pipeline
    delivery: Delivery
    windows: Windows
    lock: threading.Lock
    now: Callable[[], float]
    identity: Callable[[Settings], Identity]
    commit: Callable[[], object]


class _Prepared(NamedTuple):
    written: Settings
    applied: Settings
    sinks: list[Destination]


class Reloader:
    def __init__(self, load: Callable[[], Settings]) -> None:
        self._load = load
        self.settings = self._read()
        self.is_asked_for = False
        self.is_current = True  # the latest reload, if any, was neither refused nor put off

    def _read(self) -> Settings:
        settings = self._load()
        check_models(settings.channels)
        return settings

    def put_off(self) -> None:
        if self.is_asked_for and self.is_current:
            log.error("the reload waits until the state can be saved again")
            self.is_current = False

    def reload(self, parts: Parts) -> Job:
        """Builds all that the new settings need, and only then changes anything."""
        self.is_asked_for = False
        preparing: Future[_Prepared] = Future()
        threading.Thread(target=self._prepare, args=[parts, preparing], name="settings", daemon=True).start()
        wait([preparing], _QUICK_READING)
        while not preparing.done():
            yield WAITING
        try:
            prepared = preparing.result()
            with parts.lock:
                parts.pipeline.intake.configure(prepared.applied)
        except Exception as error:
            cause = error if isinstance(error, UserError) else printable(repr(error))
            log.error("the new settings are refused, and the old ones stay in force:\n%s", cause)
            self.is_current = False
            return
        yield from self._apply(parts, *prepared)
        log.info("the settings are reloaded")

    def _prepare(self, parts: Parts, result: Future[_Prepared]) -> None:
        """On a thread of its own, since many rules take seconds."""
        try:
            written, old = self._read(), self.settings
            fixed = {"state_dir": old.state_dir, "shard": old.shard, "shard_levels": old.own_shard.levels}
            new = written.model_copy(update=fixed)
            result.set_result(_Prepared(written, new, parts.delivery.build(new, parts.identity(new))))
        except Exception as error:
            result.set_exception(error)

    def _apply(self, parts: Parts, written: Settings, new: Settings, sinks: list[Destination]) -> Job:
        old, engine, pipeline = self.settings, parts.store.engine, parts.pipeline
        if (written.state_dir, written.http.listen, written.shard) != (old.state_dir, old.http.listen, old.shard):
            log.warning("state_dir, http.listen and shard change only at a restart")
        self.settings, self.is_current = new, True
        parts.store.recent.is_on = new.recorder.enabled
        parts.delivery.expect(sinks)
        with parts.lock:
            engine.capacity = new.capacity.channels
            parts.windows.configure(new)
            engine.changeover.begin(new.channels)
        if new.mqtt == old.mqtt and not new.mqtt.address.encrypted:  # certificates may have been renewed
            pipeline.subscribe(new)
        else:
            pipeline.subscriber.close()
            pipeline.connect(new, parts.identity(new).client_id)
        yield from under(parts.lock, change_over(parts.store, parts.now))
        if new.inputs != old.inputs:
            yield from under(parts.lock, pipeline.intake.relabel())
        parts.commit()  # first, or the new routes would be applied to the old labels
        parts.delivery.configure(sinks, new, parts.identity(new))
