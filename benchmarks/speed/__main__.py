"""Takes about two hours, 60 of them the soak. `--soak MINUTES` changes that; 0 leaves it out."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.report import print_table
from benchmarks.speed import in_process, live, recorder
from streamd.engine.startup import load_kernels

SIZES = (1000, 10_000, 100_000)
HALF_LOAD, LIGHT_LOAD = 2500, 250  # messages of 20 fields a second


def _offline(folder: Path, engine: float) -> Iterator[list[str]]:
    yardstick = in_process.page_hinkley_update()
    yield [
        "Engine per sample, 10,000 channels",
        "0.5 × PageHinkley",
        f"{engine / yardstick:.2f} × ({engine * 1e9:.0f} ns against {yardstick * 1e9:.0f})",
    ]
    wide = in_process.replay_per_value(folder, "wide", 50_000, 200)
    yield [
        "Replay of 200 columns, a value",
        "0.3 × PageHinkley",
        f"{wide / yardstick:.2f} × ({wide * 1e9:.0f} ns; {1 / wide:,.0f} values/s)",
    ]
    for layout, name in (("long", "a long table"), ("jsonl", "JSON Lines")):
        other = in_process.replay_per_value(folder, layout, 25_000, 200)
        yield [f"The same as {name}", "3 × that", f"{other / wide:.1f} × ({other * 1e9:.0f} ns)"]
    (small, less), (large, more) = (in_process.replay(folder, "long", rows, 200) for rows in (10_000, 100_000))
    yield [
        "A long table of 2 and of 20 million rows",
        "10 × the time, flat memory",
        f"{small:.1f} and {large:.1f} s; {less:.0f} and {more:.0f} MB",
    ]
    alone = in_process.replay_per_value(folder, "wide", 5_000_000, 1)
    yield ["Replay of one channel, a value", "1 × PageHinkley", f"{alone / yardstick:.2f} × ({alone * 1e9:.0f} ns)"]
    yield ["First start after an install", "25 s", f"{in_process.compile_seconds(folder / 'kernels'):.0f} s"]
    yield ["`--help`", "0.3 s", f"{in_process.command_seconds('--help', repeats=5):.2f} s"]


def _online(soak_minutes: int) -> Iterator[list[str]]:
    for fields, target in ((20, 2), (1, 1.5)):
        ours, bare = live.cpu_per_message(fields)
        yield [
            f"CPU per {fields}-field message",
            f"{target} × bare paho",
            f"{ours / bare:.2f} × ({ours * 1e6:.0f} µs against {bare * 1e6:.0f})",
        ]
    with live.bench(20, rounds=1) as made:
        yield ["Memory, idle", "250 MB", f"{made.megabytes():.0f} MB"]
        yield ["Start to ready", "3 s", f"{live.stop_and_start(made)[1]:.1f} s"]
    with live.bench(50_000, rounds=30) as made:
        for work, longest in live.hold_ups(made, LIGHT_LOAD):
            yield [f"Longest delay of an alert at 50,000 channels, during {work}", "0.5 s", f"{longest:.2f} s"]
    with live.bench(10_000) as made:
        delays, scrape = live.alert_delays(made, HALF_LOAD)
        median, slow = 1000 * np.percentile(delays, [50, 99])
        yield ["Sample to alert at 50,000 samples/s, 99%", "250 ms", f"{slow:.0f} ms (median {median:.0f})"]
        yield ["`/metrics` at 10,000 channels, under that load", "1 s", f"{scrape:.2f} s"]
        flood = live.flood(made)
        yield ["Sustained intake", "100,000 samples/s", f"{flood['rate']:,.0f} samples/s, {flood['lost']:.0f} lost"]
        yield [
            "Offered 400,000 samples/s for 15 s",
            "bounded memory",
            f"{flood['growth']:+.0f} MB; the lag metric read {flood['lag']:.0f} s",
        ]
    if soak_minutes:
        with live.bench(10_000) as made:  # a new one, in which no flood has left room to grow into
            sizes = live.soak(made, HALF_LOAD, soak_minutes)
        fifths = ", ".join(f"{np.mean(part):.0f}" for part in np.array_split(sizes, min(5, soak_minutes)))
        yield [
            f"Memory over {soak_minutes} minutes at 50,000 samples/s",
            "flat",
            f"{sizes[0]:.0f} MB after a minute; by fifths {fifths}; {max(sizes):.0f} at most",
        ]


def _scaling(folder: Path, engines: dict[int, float]) -> Iterator[list[str]]:
    with live.bench(20, rounds=1) as made:
        idle = made.megabytes()
    for channels in SIZES:
        upkeep = in_process.upkeep(folder / str(channels), channels)
        with live.bench(channels, rounds=30) as made:
            size, scrape = made.megabytes(), in_process.seconds(lambda made=made: made.daemon.get("/metrics"))
            overview = in_process.seconds(lambda made=made: made.daemon.get("/api/v1/overview"))
            stop, ready = live.stop_and_start(made)
        yield [
            f"{channels:,}",
            f"{engines[channels] * 1e9:.0f} ns",
            f"{size:.0f} MB",
            f"{(size - idle) * 1024 / channels:.1f} KB",
            f"{upkeep['matching'] / channels * 1e6:.0f} µs",
            *(f"{upkeep[name] * 1000:.2g} ms" for name in ("staleness", "commit")),
            *(f"{taken:.2f} s" for taken in (scrape, overview, stop, ready)),
        ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("--soak", type=int, default=60, metavar="MINUTES")
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="of real recordings, for the recorder's size")
    soak_minutes = (options := parser.parse_args()).soak
    load_kernels()
    engines = {channels: in_process.engine_per_sample(channels) for channels in SIZES}
    with TemporaryDirectory() as name:
        headers = ["Measure", "Target", "Result"]
        print_table("Without a broker", headers, _offline(Path(name), engines[10_000]))
        scaling = ["Channels", "Engine, a sample", "Memory", "A channel", "Making a channel", "Staleness check"]
        scaling += ["Commit of 1,000 samples", "Scrape", "Overview", "Stop", "Start to ready"]
        print_table("Scaling", scaling, _scaling(Path(name), engines))
        print_table("Through Mosquitto, at QoS 1 with state on", headers, _online(soak_minutes))
    print_table("The recorder", headers, recorder.rows(options.data))


if __name__ == "__main__":
    main()
