"""Runs a worker for every sink, and the heartbeat, on an event loop."""

import asyncio
import time
from collections.abc import Iterator

from streamd.config.connections import host_of
from streamd.config.settings import Settings
from streamd.config.sinks import AlertmanagerSink, FileSink, MqttSink, PagerDutySink, Sink, WebhookSink
from streamd.engine.outbox import Outbox
from streamd.engine.records import Alert
from streamd.notify import heartbeat
from streamd.notify.alertmanager import AlertmanagerSender
from streamd.notify.jsonl import FileSender
from streamd.notify.mqtt import MqttSender
from streamd.notify.pagerduty import PagerDutySender
from streamd.notify.sender import Identity, Sender
from streamd.notify.webhook import WebhookSender
from streamd.notify.worker import Watcher, Worker, accepts


def senders(settings: Settings, identity: Identity) -> Iterator[tuple[str, Sink, Sender]]:
    """One for each queue. Every Alertmanager peer has its own, so one that is down delays no other."""
    for name, sink in settings.named_sinks.items():
        match sink:
            case AlertmanagerSink():
                hosts = [host_of(url) for url in sink.urls]
                for place, (host, url) in enumerate(zip(hosts, sink.urls, strict=True)):
                    peer = f"{host}#{place + 1}" if host in hosts[:place] else host
                    yield f"{name}@{peer}", sink, AlertmanagerSender(url, sink, identity)
            case PagerDutySink():
                yield name, sink, PagerDutySender(sink, identity)
            case WebhookSink():
                yield name, sink, WebhookSender(sink, identity)
            case MqttSink():
                yield name, sink, MqttSender(name, sink.topic, sink.timeout, identity)
            case FileSink():
                yield name, sink, FileSender(sink.path)


class Notifier:
    def __init__(self, settings: Settings, identity: Identity, outbox: Outbox, watcher: Watcher) -> None:
        self._heartbeat = (settings.heartbeat, identity, watcher)
        self.workers = [
            Worker(name, sender, sink.only, _summary_wait(sink), outbox, watcher)
            for name, sink, sender in senders(settings, identity)
        ]
        self._tasks: list[asyncio.Task[None]] = []

    def route(self, alert: Alert) -> list[str]:
        """Safe to call from any thread."""
        return [worker.name for worker in self.workers if accepts(worker.route, alert)]

    async def start(self) -> None:
        jobs = [*(worker.run() for worker in self.workers), heartbeat.beat(*self._heartbeat)]
        self._tasks = [asyncio.create_task(job) for job in jobs]

    def wake(self, refresh: bool) -> None:
        for worker in self.workers:
            worker.wake(refresh=refresh)

    async def stop(self, patience: float) -> None:
        """Gives working sinks a moment to finish. What is left stays queued."""
        deadline = time.monotonic() + patience
        while time.monotonic() < deadline and not all(worker.idle or worker.problem for worker in self.workers):
            await asyncio.sleep(0.02)
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)


def _summary_wait(sink: Sink) -> float | None:
    return sink.summary_wait if isinstance(sink, PagerDutySink | WebhookSink) and sink.summarise else None
