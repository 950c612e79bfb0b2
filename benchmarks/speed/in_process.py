"""The engine, the store and replay, with no broker."""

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
    for start in range(_WARM_CHANNELS, channels, _WARM_CHANNELS):  # copies, to spare the wait for their warm-up
        rows[start : start + _WARM_CHANNELS] = rows[:_WARM_CHANNELS]
    rows["lane"][:channels] = np.arange(channels)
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
        taken["checkpoint"] = seconds(store.commit)
        taken["staleness"] = seconds(lambda: engine.tick(START), 5)
        minutes = iter(range(1, 100))
        taken["commit"] = seconds(lambda: (store.process(_minute(1000, next(minutes)), START), store.commit()), 10)
    return taken


def command_seconds(*arguments: object, repeats: int = 1) -> float:
    command = [sys.executable, "-m", "streamd", *map(str, arguments)]
    return seconds(lambda: subprocess.run(command, check=True, capture_output=True), repeats)


def replay_per_value(folder: Path, rows: int, columns: int) -> float:
    """The whole command, with its start-up."""
    times = (np.datetime64(int(START), "s") + 60 * np.arange(rows)).astype(str)
    cells = np.random.default_rng(0).normal(100, 1, (rows, columns)).round(3).tolist()
    with (path := folder / "replay.csv").open("w") as file:
        file.write(f"time,{','.join(f'c{number}' for number in range(columns))}\n")
        file.writelines(f"{time}Z,{','.join(map(str, row))}\n" for time, row in zip(times, cells, strict=True))
    return command_seconds("replay", path) / (rows * columns)
