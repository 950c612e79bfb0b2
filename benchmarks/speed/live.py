"""The real daemon beside a real Mosquitto, with state and every default detector on."""

import json
import os
import re
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.speed.in_process import seconds
from benchmarks.speed.load import Load
from tests.services import Mosquitto, Process, Streamd, fetch, wait_for

_RULES = [
    {"limits": {"low": 50, "high": 150}, "warmup": 100, "stale_after": "1h"},
    {"match": "t/probe/*", "on_delay": 1},
]


@dataclass
class Bench:
    broker: Mosquitto
    daemon: Streamd
    load: Load
    fields: int

    def megabytes(self, figure: str = "VmRSS") -> float:
        return (
            int(re.search(rf"{figure}:\s+(\d+)", Path(f"/proc/{self.daemon.process.pid}/status").read_text())[1]) / 1024
        )

    def cpu(self) -> float:
        ticks = Path(f"/proc/{self.daemon.process.pid}/stat").read_text().split()[13:15]
        return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")

    def settle(self) -> None:
        """Waits until the daemon has taken all that was sent, by watching for one last message."""
        self.load.publish("t/end", str(self.load.sent).encode())

        def arrived() -> bool:
            status, text = fetch(f"{self.daemon.url}/api/v1/channel?name=t/end")
            return status == 200 and json.loads(text)["last_value"] == self.load.sent

        wait_for(arrived, 600)


@contextmanager
def bench(channels: int, fields: int = 20, rounds: int = 120) -> Iterator[Bench]:
    """After `rounds` samples of every channel."""
    with (
        TemporaryDirectory() as name,
        closing(Mosquitto(Path(name) / "broker", "max_inflight_messages 2000").start()) as broker,
    ):
        settings = {"inputs": [{"topic": "t/{site}/#"}], "channels": _RULES, "sinks": [{"type": "mqtt"}]}
        with closing(Streamd(Path(name) / "streamd", broker, **settings).start()) as daemon:
            made = Bench(broker, daemon, Load(broker.port, channels, fields), fields)
            with closing(made.load):
                made.load.run(rounds * channels // fields, 6000)
                made.settle()
                yield made


def cpu_per_message(fields: int, rate: int = 2500, messages: int = 50_000) -> tuple[float, float]:
    """The daemon's, and the bare subscriber's, one after the other at the same rate."""
    with bench(10_000 if fields > 1 else 1000, fields) as made:
        before = made.cpu()
        made.load.run(messages, rate)
        made.settle()
        ours = (made.cpu() - before) / messages
        made.daemon.close()
        with (
            closing(Mosquitto(made.broker.folder / "bare", "max_inflight_messages 2000").start()) as broker,
            closing(Process()) as bare,
        ):
            bare.launch(sys.executable, "-m", "benchmarks.speed.bare_subscriber", str(broker.port), str(messages))
            bare.wait_for_log("subscribed")
            with closing(Load(broker.port, 1000, fields)) as load:
                load.run(messages, rate)
            return ours, float(bare.wait_for_log(r"per message (\S+)\n", 60)[1])


def flood(made: Bench, messages: int = 300_000) -> dict[str, float]:
    """Offers far more than the daemon can take, and times how it works that off."""
    taken, size = made.daemon.metric("streamd_samples_total"), made.megabytes()
    started = time.monotonic()
    made.load.run(messages, 20_000)
    lag = made.daemon.metric("streamd_lag_seconds")
    made.settle()
    rate = messages * made.fields / (time.monotonic() - started)
    lost = messages * made.fields + 1 - (made.daemon.metric("streamd_samples_total") - taken)
    return {"rate": rate, "lost": lost, "lag": lag, "growth": made.megabytes() - size}


def alert_delays(made: Bench, rate: int, duration: int = 60) -> tuple[np.ndarray, float]:
    """Seconds from a deciding sample to its alert on MQTT, and the slowest scrape. It is scraped every 15 s."""
    listener, sent, scrapes, done = made.broker.client("streamd/alerts"), {}, [], threading.Event()
    started = time.monotonic()

    def probe() -> None:
        if len(sent) < 10 * (time.monotonic() - started):
            sent[topic := f"t/probe/{len(sent)}"] = time.monotonic()
            made.load.publish(topic, b"999")

    def scrape() -> None:
        while not done.wait(15):
            scrapes.append(seconds(lambda: made.daemon.get("/metrics")))

    threading.Thread(target=scrape).start()
    try:
        made.load.run(rate * duration, rate, probe)
    finally:
        done.set()
    made.settle()

    def heard() -> dict[str, float]:
        return {json.loads(each.payload)["channel"]: each.timestamp for each in list(listener.messages)}

    wait_for(lambda: sent.keys() <= heard().keys())
    return np.array([time - sent[topic] for topic, time in heard().items() if topic in sent]), max(scrapes)


def seconds_to_ready(made: Bench) -> float:
    def restart() -> float:
        made.daemon.stop()
        return seconds(made.daemon.start)

    return min(restart() for _ in range(3))


def soak(made: Bench, rate: int, minutes: int) -> list[float]:
    """Megabytes at the end of each minute, with a scrape in each."""
    sizes = []
    for _ in range(minutes):
        made.load.run(60 * rate, rate)
        made.daemon.get("/metrics")
        sizes.append(made.megabytes())
    return sizes
