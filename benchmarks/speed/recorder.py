"""What the recorder costs, and how quickly it draws: python -m benchmarks.speed.recorder [--data FOLDER]

It takes about 45 minutes, and 3 GB of disk.
"""

import argparse
import functools
import json
import shutil
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import urlencode

import numpy as np

from benchmarks.report import print_table
from benchmarks.speed import live
from benchmarks.speed.in_process import command_seconds, seconds
from streamd.config.moments import rfc3339
from streamd.config.settings import Settings
from streamd.engine.recorder.rows import SAVED_TRACE, Described, key_for
from streamd.engine.recorder.tap import TAKEN, Tapped
from streamd.store.recorder.files import LIVE, Listing
from streamd.store.recorder.filing import file_samples
from streamd.store.recorder.upkeep import Upkeep
from tests.services import Mosquitto, Streamd

_START = 1.7e9
_RATE = 2500  # messages a second
_ROUNDS = 8
_A_FILE = 1_000_000
SHAPES = ((20, 0.25), (500, 5.0), (10_000, 60.0))  # channels, and seconds between their samples


def _costs() -> Iterator[list[str]]:
    """Two daemons take turns, because the machine's speed varies. The one that waits may finish its merging."""
    # The first lasts until 16 million samples have been merged and summed up.
    for channels, fields, length in ((10_000, 20, 42), (1000, 1, 8)):
        with live.bench(channels, fields, recorder=True) as on, live.bench(channels, fields, recorder=False) as off:
            before, delays = [on.cpu(), off.cpu()], [list[float](), list[float]()]
            for turn in range(2 * _ROUNDS):
                made = (on, off)[which := (turn + turn // 2) % 2]
                delays[which] += live.delays_during(made, _RATE, functools.partial(time.sleep, length)).tolist()
            each = [
                (m.cpu() - cpu) / (m.load.sent - 120 * channels // fields) / fields
                for m, cpu in zip((on, off), before, strict=True)
            ]
            yield [
                f"Processor time a sample, {fields} to a message",
                "1.15 × off",
                f"{each[0] / each[1]:.2f} × ({each[0] * 1e6:.1f} µs against {each[1] * 1e6:.1f})",
            ]
            with_it, without = (
                "{:.0f}, {:.0f} and {:.0f} ms".format(*1000 * np.percentile(d, [50, 99, 100])) for d in delays
            )
            yield ["Delay of an alert then: median, 99% and longest", "as with it off", f"{with_it}, against {without}"]
            yield ["Memory then", "", f"{on.megabytes('VmHWM'):.0f} MB at most, against {off.megabytes('VmHWM'):.0f}"]


def _sizes(data: Path, folder: Path) -> Iterator[list[str]]:
    (config := folder / "streamd.yaml").write_text("inputs: [{topic: '#'}]")
    found = {}
    for path in (path for path in sorted(data.glob("*.csv")) if path.stat().st_size > 100_000):
        command_seconds("learn", path, "--map", "*=t/*", "--config", config)
        files = Listing(folder / "state" / "recorder")
        found[path.stem] = files.size, sum(file.extent.samples for file in files.samples)
        shutil.rmtree(folder / "state")
    size, count = np.sum(list(found.values()), axis=0)
    worst = max(found, key=lambda name: found[name][0] / found[name][1])
    result = f"{size / count:.1f}; at most {found[worst][0] / found[worst][1]:.1f} ({worst})"
    yield [f"Bytes a sample, on {len(found)} real recordings", "6", result]


def fill(state_dir: Path, channels: int, interval: float, total: int) -> float:
    """Files samples as the daemon does, but without judging them. Returns the seconds that they span."""
    described = {
        key_for(f"t/{n}"): Described(f"t/{n}", json.dumps({"labels": {}, "traits": {}})) for n in range(channels)
    }
    upkeep, random, rows = Upkeep(state_dir, Settings()), np.random.default_rng(0), _A_FILE // channels
    for first in range(0, total // channels, rows):
        samples, steps = np.zeros(rows * channels, TAKEN), np.repeat(first + np.arange(rows), channels)
        samples["key"], samples["message"], samples["date"] = (
            np.tile(list(described), rows),
            steps + 1,
            _START + interval * steps,
        )
        samples["value"] = samples["reading"] = random.normal(100, 1, len(samples)).round(2)
        samples["is_traced"] = steps % max(8, int(20 / interval)) == 0
        traces = random.uniform(0.9, 1, samples["is_traced"].sum() * len(SAVED_TRACE)).view(SAVED_TRACE)
        file_samples(upkeep.folder, LIVE, Tapped(samples, traces), described, time.time(), time.time())
        while upkeep.step(time.time()):
            pass
    return total / channels * interval


def _charts(folder: Path, total: int) -> Iterator[list[str]]:
    random = np.random.default_rng(0)
    for channels, interval in SHAPES:
        (state_dir := folder / "streamd" / "state").mkdir(parents=True)
        span = fill(state_dir, channels, interval, total)
        with (
            closing(Mosquitto(folder / "broker").start()) as broker,
            closing(Streamd(folder / "streamd", broker)) as daemon,
        ):
            made = live.Bench(broker, daemon.start(), None, 1)
            broker.client().publish([(f"t/{n}", "100") for n in range(20)])
            daemon.wait_for_samples("t/19", 1)
            idle, taken, sizes = made.megabytes(), [], []
            for length in np.tile(np.geomspace(10 * interval, span, 30), 3):
                start = _START + random.uniform(0, span - length)
                query = {
                    "channel": f"t/{random.integers(20)}",
                    "from": rfc3339(start),
                    "to": rfc3339(start + length),
                    "points": 1100,
                }
                taken.append(seconds(lambda query=query: daemon.get(f"/api/v1/chart?{urlencode(query)}")))
                sizes.append(made.megabytes() - idle)
        shutil.rmtree(state_dir.parent)
        growth = ", ".join(f"{max(third):+.0f}" for third in np.array_split(sizes, 3))
        yield [
            f"A chart among {total // 10**6} million samples of {channels:,} channels",
            "0.5 s, flat memory",
            f"{max(taken):.2f} s at most (median {np.median(taken):.2f}); {growth} MB after 30, 60 and 90 charts",
        ]


def rows(data: Path | None, total: int = 500_000_000, *, costs: bool = True) -> Iterator[list[str]]:
    with TemporaryDirectory() as name:
        yield from _costs() if costs else ()
        yield from _sizes(data, Path(name)) if data else ()
        yield from _charts(Path(name), total) if total else ()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed.recorder", description=__doc__)
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="of real recordings, as CSV")
    parser.add_argument("--millions", type=int, default=500, help="of samples to draw charts from; 0 leaves that out")
    parser.add_argument("--no-load", action="store_true", help="leave out the daemons under load")
    options = parser.parse_args()
    found = rows(options.data, options.millions * 10**6, costs=not options.no_load)
    print_table("The recorder", ["Measure", "Target", "Result"], found)


if __name__ == "__main__":
    main()
