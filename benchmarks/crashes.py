"""Kills the daemon again and again under load, and counts what is lost: python -m benchmarks.crashes [KILLS]

The yardstick is the same engine, run without a break on the same samples. The recorder must hold
what was published, and a replay of it must give the same alerts.
"""

import argparse
import io
import json
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from streamd.detect.compiling.layout import Doubles
from streamd.engine.showing.views import snapshot
from tests.series import START, engine_with, messages, run_table
from tests.services import BROKERS, Mosquitto, Streamd, wait_for

RULE = {"warmup": 200}
_EXPORT, _REPLAY = ("export", "--match", "t/a/*"), ("replay", "--recorded", "--output", "jsonl")
FIELDS, BLOCK, PER_SECOND = 10, 50, 500


@dataclass(frozen=True)
class Losses:
    samples: int
    samples_lost: int
    samples_counted_twice: int
    channels_in_another_state: int  # a loss and a double count could cancel in the counts, but not here
    alerts: int
    alerts_lost: int
    alerts_extra: int
    exported_samples_missing: int
    exported_samples_extra: int
    replayed_alerts_differing: int

    @property
    def are_none(self) -> bool:
        return not any(count for name, count in vars(self).items() if name not in ("samples", "alerts"))


def _block(number: int) -> dict[str, Doubles]:
    """Every field steps away and back now and then, so that alerts are always on their way."""
    noise = np.random.default_rng(number).standard_normal((FIELDS, BLOCK)).round(3)
    return {
        f"f{field}": 100 + noise[field] + 8 * (number > 10 and (number + field) % 20 == 0) for field in range(FIELDS)
    }


def _edit_settings(daemon: Streamd, number: int) -> None:
    """Renames the sink, adds or removes another and changes the rules, in ways that change no alert."""
    first = daemon.settings["sinks"][0] | {"name": f"file-{number}"}
    other = [{"type": "file", "path": str(daemon.folder / "other.jsonl")}] * (number % 2)
    daemon.configure(sinks=[first, *other], channels=[RULE | {"expire_after": f"{100 + number}d"}])


def _kill_under_load(broker: Mosquitto, daemon: Streamd, kills: int) -> int:
    """Returns how many blocks were published."""
    client, done, published, random = broker.client(), threading.Event(), [0], np.random.default_rng(0)

    def publish() -> None:
        while not done.wait(BLOCK / PER_SECOND):
            client.publish(messages("t/a", published[0] * BLOCK, **_block(published[0])))
            published[0] += 1

    publisher = threading.Thread(target=publish)
    publisher.start()
    try:
        for kill in range(kills):
            # One in five dies while it starts or recovers, and one while it reloads; the rest at work.
            time.sleep(random.uniform(0, 2 if kill % 5 == 4 else 1))
            if kill % 5 == 1:
                _edit_settings(daemon, kill)
                daemon.reload()
                time.sleep(random.uniform(0, 0.08))
            daemon.stop(signal.SIGKILL)
            daemon.start(ready=kill % 5 != 3)
    finally:
        done.set()
        publisher.join()
    return published[0]


def _output(daemon: Streamd, *command: str) -> str:
    arguments = [sys.executable, "-m", "streamd", *command, "--config", str(daemon.config)]
    return subprocess.run(arguments, capture_output=True, text=True, check=True).stdout


def count_losses(folder: Path, kills: int, kind: str = "mosquitto") -> Losses:
    delivered = folder / "alerts.jsonl"
    with closing(BROKERS[kind](folder / "broker").start()) as broker:
        settings = {"channels": [RULE], "sinks": [{"type": "file", "path": str(delivered)}]}
        settings["recorder"] = {
            "keep": "30d",
            "max_size": f"{max(kills, 10)}MB",
        }  # small files, so that kills hit merges
        with closing(Streamd(folder / "streamd", broker, **settings).start()) as daemon:
            blocks = _kill_under_load(broker, daemon, kills)
            daemon.wait_until_ready()
            broker.client().publish([("t/end", "1")])
            daemon.wait_for_samples("t/end", 1, 120)
            wait_for(lambda: not any(sink["queued"] for sink in daemon.get("/api/v1/overview")["sinks"]))
            taken = daemon.channels()
            exported, replayed = (_output(daemon, *command) for command in (_EXPORT, _REPLAY))
    engine, expected = engine_with(RULE), []
    table = pd.read_csv(io.StringIO(exported), parse_dates=["time"], converters={"value": float})
    published = []
    for number in range(blocks):
        columns = {f"t/a/{field}": values for field, values in _block(number).items()}
        times = pd.to_datetime(START + 60 * (number * BLOCK + np.arange(BLOCK)), unit="s", utc=True)
        published.append(pd.DataFrame(columns | {"time": times}).melt("time", var_name="name"))
        expected += [json.dumps(alert.record(), sort_keys=True) for alert in run_table(engine, columns, number * BLOCK)]
    unbroken = [snapshot(engine).describe(order) for order in range(FIELDS)]
    surplus = [taken[channel["name"]]["samples"] - channel["samples"] for channel in unbroken]
    lines = [json.dumps(json.loads(line), sort_keys=True) for line in delivered.read_text().splitlines()]
    beyond = table.value_counts().sub(pd.concat(published).value_counts(), fill_value=0)
    ids = [{(each["id"], each["state"]) for each in map(json.loads, run)} for run in (lines, replayed.splitlines())]
    return Losses(
        samples=blocks * BLOCK * FIELDS,
        samples_lost=-sum(count for count in surplus if count < 0),
        samples_counted_twice=sum(count for count in surplus if count > 0),
        channels_in_another_state=sum(taken[channel["name"]] != channel for channel in unbroken),
        alerts=len(expected),
        alerts_lost=len(set(expected) - set(lines)),
        alerts_extra=len(lines) - len(set(lines) & set(expected)),
        exported_samples_missing=int(-beyond[beyond < 0].sum()),
        exported_samples_extra=int(beyond[beyond > 0].sum()),
        replayed_alerts_differing=len(ids[0] ^ ids[1]),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kills", type=int, nargs="?", default=100)
    parser.add_argument("--broker", choices=BROKERS, default="mosquitto")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        losses = count_losses(Path(folder), options.kills, options.broker)
    print(f"{options.kills} kills under {PER_SECOND * FIELDS:,} samples a second")
    for name, count in vars(losses).items():
        print(f"{count:>12,} {name.replace('_', ' ')}")
    raise SystemExit(not losses.are_none)


if __name__ == "__main__":
    main()
