"""The engine, the store and replay, with no broker."""

import os
import re
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import numpy as np
from river.drift import PageHinkley

from streamd.config.rules import Rule
from streamd.engine.engine import Engine
from streamd.engine.records import Batch
from streamd.simulate.trials import START
from streamd.store.database import Database
from streamd.store.durable import DurableEngine

RULE = Rule.model_validate({"limits": {"low": 50, "high": 150}})
_LINES = {"long": "%sZ,%s,%s\n", "jsonl": '{"time":"%sZ","channel":"%s","value":%s}\n'}
_WARM_CHANNELS, _WARM_MINUTES = 500, 7 * 1440


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The best of some tries."""
    taken = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        taken.append(time.perf_counter() - started)
    return min(taken)


def page_hinkley_update() -> float:
    values, update = np.random.default_rng(0).normal(100, 1, 300_000).tolist(), PageHinkley().update
    return seconds(lambda: [update(value) for value in values], 3) / len(values)


def _minute(channels: int, minute: int) -> Batch:
    values = np.random.default_rng(minute).normal(100, 1, channels)
    return Batch.of(np.arange(channels), np.full(channels, START + 60.0 * minute), values)


def engine_per_sample(channels: int) -> float:
    """One sample a minute with limits, a week in. Each batch has one sample of every channel, as it would live."""
    engine = Engine([RULE])
    for number in range(channels):
        engine.channel(str(number))
    for minute in range(_WARM_MINUTES):
        engine.process(_minute(_WARM_CHANNELS, minute), np.inf)
    rows = engine.table.rows
    for index in range(_WARM_CHANNELS, channels):  # copies, to spare the wait for their warm-up
        engine.table.overwrite(index, rows[index % _WARM_CHANNELS :][:1].view(np.uint8).tobytes())
        engine.table.row(index).mode_row = index
    batches = (_minute(channels, _WARM_MINUTES + minute) for minute in range(720))
    return sum(seconds(lambda batch=batch: engine.process(batch, np.inf)) for batch in batches) / (720 * channels)


def upkeep(folder: Path, channels: int) -> dict[str, float]:
    """Seconds for the work that could grow faster than the channels do. Every tenth channel has its own rule."""
    names = [f"t/site{number // 200}/unit{number // 20}/f{number % 20}" for number in range(channels)]
    rules = [RULE, *(Rule(match=name, unit="W") for name in names[::10])]
    with closing(Database(folder)) as database:
        store = DurableEngine(database, engine := Engine(), lambda _: [])
        store.recover(rules, START)
        taken = {"matching": seconds(lambda: [engine.channel(name) for name in names])}
        store.process(_minute(channels, 0), START)
        store.checkpoint()
        store.commit()
        taken["staleness"] = seconds(lambda: engine.tick(START), 5)
        minutes = iter(range(1, 100))
        taken["commit"] = seconds(lambda: (store.process(_minute(1000, next(minutes)), START), store.commit()), 10)
    return taken


def command_seconds(*arguments: object, repeats: int = 1) -> float:
    command = [sys.executable, "-m", "streamd", *map(str, arguments)]
    return seconds(lambda: subprocess.run(command, check=True, capture_output=True), repeats)


def compile_seconds(folder: Path) -> float:
    command, environment = [sys.executable, "-m", "streamd.engine.startup"], {"NUMBA_CACHE_DIR": str(folder)}
    return seconds(lambda: subprocess.run(command, check=True, capture_output=True, env=os.environ | environment))


def write_recording(path: Path, layout: str, rows: int, channels: int) -> None:
    """The same values as a `wide` table, a `long` one, or `jsonl` with one value a line."""
    names, random = [f"c{number}" for number in range(channels)], np.random.default_rng(0)
    with path.open("w") as file:
        file.write({"wide": f"time,{','.join(names)}\n", "long": "time,tag,value\n", "jsonl": ""}[layout])
        for first in range(0, rows, 1000):
            times = (np.datetime64(int(START), "s") + 60 * np.arange(first, min(first + 1000, rows))).astype(str)
            for stamp, row in zip(times, random.normal(100, 1, (len(times), channels)).round(3).tolist(), strict=True):
                if layout == "wide":
                    file.write(f"{stamp}Z,{','.join(map(str, row))}\n")
                else:
                    file.writelines(_LINES[layout] % (stamp, *cell) for cell in zip(names, row, strict=True))


def replay(folder: Path, layout: str, rows: int, channels: int) -> tuple[float, float]:
    """Seconds and peak megabytes of the whole command."""
    write_recording(path := folder / f"replay.{'jsonl' if layout == 'jsonl' else 'csv'}", layout, rows, channels)
    started, command = time.perf_counter(), [sys.executable, "-m", "streamd", "replay", str(path)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        # The peak that the system reports at its end would include this process's own.
        peak, status = 0, Path(f"/proc/{process.pid}/status")
        while process.poll() is None:
            peak = max([peak, *map(int, re.findall(r"VmHWM:\s+(\d+)", status.read_text()))])
            time.sleep(0.02)
    if process.returncode:
        raise RuntimeError(f"replay of the {layout} file failed")
    return time.perf_counter() - started, peak / 1024


def replay_per_value(folder: Path, layout: str, rows: int, channels: int) -> float:
    """Start-up apart: what a file takes beyond one of a hundred rows."""
    start_up = min(replay(folder, layout, 100, channels)[0] for _ in range(2))
    return (replay(folder, layout, rows, channels)[0] - start_up) / ((rows - 100) * channels)
