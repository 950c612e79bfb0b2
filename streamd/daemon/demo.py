"""The daemon, an embedded broker and the simulated site, in one process and on the site's clock."""

import logging
import socket
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import closing

from streamd.config.connections import listen_address
from streamd.config.durations import HOUR
from streamd.config.loading import load_settings
from streamd.config.settings import Http
from streamd.daemon.background import Background
from streamd.daemon.daemon import Daemon
from streamd.engine.history import Filter
from streamd.engine.records import Alert
from streamd.simulate import site
from streamd.simulate.broker import EmbeddedBroker
from streamd.simulate.publisher import Publisher

# The clock hurries through the warm-up and the four faults, then slows so that there is time to look.
_SPEEDS = ((site.WARMUP, 10_000.0), (15.5 * HOUR, 2400.0), (float("inf"), 60.0))


def _free_address() -> str:
    try:
        socket.create_server(listen_address(Http().listen)).close()
    except OSError:
        return "127.0.0.1:0"
    return Http().listen


class Demo:
    def __init__(self, listen: str | None, duration: float | None) -> None:
        self._broker, self._listen, self._duration = EmbeddedBroker(), listen or _free_address(), duration
        self._stopped = threading.Event()
        self._start = self._now = (time.time() // HOUR - 16) * HOUR
        self._failure: Exception | None = None

    def stop(self) -> None:
        self._stopped.set()

    def run(
        self, on_loaded: Callable[[], None], on_ready: Callable[[str, str], None], on_alert: Callable[[Alert], None]
    ) -> None:
        logging.getLogger("streamd.daemon").setLevel(logging.ERROR)  # the alerts are shown, not logged
        logging.getLogger("streamd.ingest").setLevel(logging.WARNING)
        with tempfile.TemporaryDirectory(prefix="streamd-demo-") as folder:
            written = {
                "mqtt": {"url": self._broker.address, "protocol": "3.1.1"},
                "inputs": [{"topic": site.TOPIC}],
                "channels": site.rules(),
                "sinks": [{"type": "mqtt"}],
                "http": {"listen": self._listen},
                "state_dir": folder,
            }
            daemon = Daemon(lambda: load_settings(None, written), lambda: self._now)
            background = Background()
            background.run(self._broker.start())
            player = threading.Thread(target=self._play, args=(daemon, on_ready, on_alert), daemon=True)
            player.start()
            try:
                daemon.run(on_loaded)
            finally:
                self.stop()
                player.join()
                background.run(self._broker.stop())
                background.stop()
        if self._failure:
            raise self._failure

    def _play(self, daemon: Daemon, on_ready: Callable[[str, str], None], on_alert: Callable[[Alert], None]) -> None:
        try:
            while not (daemon.address and daemon.is_watching()):
                if self._stopped.wait(0.05):
                    return
            on_ready(daemon.address, daemon.action_token)
            with closing(Publisher(daemon.settings.mqtt)) as publisher:
                self._publish(publisher, daemon, on_alert)
        except Exception as error:
            self._failure = None if self._stopped.is_set() else error
        finally:
            daemon.stop()

    def _publish(self, publisher: Publisher, daemon: Daemon, on_alert: Callable[[Alert], None]) -> None:
        due = started = time.monotonic()
        published, shown = self._start, 0
        for message in site.messages(self._start):
            if message.time > published:
                speed = next(speed for until, speed in _SPEEDS if message.time - self._start < until)
                due = max(due + (message.time - published) / speed, time.monotonic() - 0.1)
                if self._stopped.wait(max(due - time.monotonic(), 0.0)) or due - started > (self._duration or due):
                    return
                # The daemon's clock follows what it has taken, so a slow machine cannot make a channel look silent.
                with daemon.reading() as engine:
                    self._now = float(engine.table.rows["clock"]["stamp"].max(initial=self._start))
                published = message.time
                recent = daemon.history.records(Filter(), 20)
                for number, record in reversed(recent):
                    if number > shown:
                        shown = number
                        on_alert(Alert.from_record(record))
            publisher.publish(message)
