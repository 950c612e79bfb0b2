"""The real daemon beside a real Mosquitto, with state and every default detector on."""

import json
import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.speed.in_process import command_seconds, seconds
from benchmarks.speed.load import Load
from tests.services import Mosquitto, Process, Streamd, fetch, wait_for

_RELOADED = "the settings are reloaded"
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
    probes: dict[str, float] = field(default_factory=dict)  # when each was sent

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
def bench(channels: int, fields: int = 20, rounds: int = 120, *, recorder: bool = True) -> Iterator[Bench]:
    """After `rounds` samples of every channel."""
    with (
        TemporaryDirectory() as name,
        closing(Mosquitto(Path(name) / "broker", "max_inflight_messages 2000").start()) as broker,
    ):
        settings = {"inputs": [{"topic": "t/{site}/#"}], "channels": _RULES, "sinks": [{"type": "mqtt"}]}
        settings["recorder"] = {"enabled": recorder}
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


def delays_during(made: Bench, rate: int, work: Callable[[], object]) -> np.ndarray:
    """Seconds from a deciding sample to its alert on MQTT, ten times a second, for as long as some work takes."""
    first, started = len(made.probes), time.monotonic()

    def probe() -> None:
        if len(made.probes) - first < 10 * (time.monotonic() - started):
            made.probes[topic := f"t/probe/{len(made.probes)}"] = time.monotonic()
            made.load.publish(topic, b"999")

    def heard() -> dict[str, float]:
        return {json.loads(each.payload)["channel"]: each.timestamp for each in list(listener.messages)[::-1]}

    with closing(made.broker.client("streamd/alerts")) as listener, ThreadPoolExecutor(1) as beside:
        working = beside.submit(lambda: (time.sleep(0.5), work(), time.sleep(1)))
        while not working.done():
            made.load.run(rate // 5, rate, probe) if rate else (probe(), time.sleep(0.01))
        working.result()
        made.settle()
        sent = dict(list(made.probes.items())[first:])
        wait_for(lambda: sent.keys() <= heard().keys())
    return np.array([time - sent[topic] for topic, time in heard().items() if topic in sent])


def alert_delays(made: Bench, rate: int) -> tuple[np.ndarray, float]:
    """For a minute with a scrape every 15 s; and the slowest scrape."""
    scrapes: list[float] = []

    def scrape() -> None:
        for _ in range(4):
            time.sleep(15)
            scrapes.append(seconds(lambda: made.daemon.get("/metrics")))

    return delays_during(made, rate, scrape), max(scrapes)


def reload(made: Bench, *rules: dict[str, object]) -> None:
    done = made.daemon.log.count(_RELOADED)
    made.daemon.configure(channels=[*_RULES, *rules])
    made.daemon.reload()
    wait_for(lambda: made.daemon.log.count(_RELOADED) > done, 300)


def _on_all(made: Bench, action: str, **more: str) -> None:
    made.daemon.done(action, **{"match": "t/site*/**"} | more)


def hold_ups(made: Bench, rate: int) -> Iterator[tuple[str, float]]:
    """The longest delay of an alert during each piece of work that touches every channel. The last removes them."""
    units = [{"match": f"t/site{unit // 10}/unit{unit}/*", "unit": "W"} for unit in range(1000)]
    works = {
        "a reload that changes every channel": lambda: reload(made, {"lead_time": "2d"}, *units),
        "a window for all": lambda: made.daemon.done("maintenance", match="t/site*/**", duration="5s", reason="work"),
        "shelving all": lambda: _on_all(made, "shelve", duration="1h", reason="work"),
        "`relearn` of all": lambda: _on_all(made, "relearn"),
        "renaming all": lambda: _on_all(made, "rename", to="t/site*/was/**"),
        "`forget` of all": lambda: _on_all(made, "forget", match="t/site*/was/**"),
        "a backup": lambda: command_seconds("backup", made.daemon.folder / "copy.db", "--config", made.daemon.config),
    }
    for name, work in works.items():
        yield name, delays_during(made, rate, work).max()

    def expire() -> None:
        reload(made, {"match": "t/site*/**", "expire_after": "1s"})
        made.daemon.wait_for_log("channels have expired", 300)

    yield "the expiry of them all", delays_during(made, 0, expire).max()


def stop_and_start(made: Bench) -> tuple[float, float]:
    """Seconds for a stop under load, and from the next start until it is ready."""
    return seconds(made.daemon.stop), seconds(made.daemon.start)


def soak(made: Bench, rate: int, minutes: int) -> list[float]:
    """Megabytes at the end of each minute. Each has scrapes, page views and 20 episodes; every fifth has a reload."""
    sizes = []
    for minute in range(minutes):
        for turn, value in enumerate((999, *[100] * 11)):
            for number in range(20):
                made.load.publish(f"t/probe/soak{number}", b"%d" % value)
            made.load.run(5 * rate, rate)
            made.daemon.get(("/metrics", "/api/v1/overview", "/api/v1/alerts")[turn % 3])
        if minute % 5 == 0:
            reload(made, {"lead_time": f"{24 + minute % 2}h"})
        sizes.append(made.megabytes())
    return sizes
