"""What `learn` on the first half of a recording does for the second: python -m benchmarks.learning FILE.csv...

The files and the faults are those of `benchmarks.recordings`. Each begins in the second half's first two days.
"""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.recordings import FAULTS, WEEK, channels_of
from benchmarks.report import print_table
from streamd.config.durations import DAY
from streamd.detect.compiling.layout import Doubles
from streamd.engine.changing.teaching import teach
from streamd.engine.engine import Engine
from streamd.engine.records import Batch

CASES = 6  # of each fault in each channel


def _take(engine: Engine, times: Doubles, values: Doubles) -> set[float]:
    alerts = engine.process(Batch.of(np.full(len(times), engine.channel("x")), times, values), np.inf)
    return {alert.time for alert in alerts if alert.firing and alert.alert not in ("stale", "stuck")}


def second_half(times: Doubles, values: Doubles, taught: bool, seed: int) -> list[float]:
    """Its alerts, and the share of each fault that is found."""
    half, recorded, random = len(times) // 2, Engine(), np.random.default_rng(seed)
    _take(recorded, times[:half], values[:half])

    def alerts(readings: Doubles, stop: int) -> set[float]:
        live = Engine()
        if taught:
            teach(live, recorded, "x", times[half])
        return _take(live, times[half:stop], readings[half:stop])

    usual, fortnight = alerts(values, len(times)), values[np.searchsorted(times, times[half] - 2 * WEEK) : half]
    swing, figures = max(np.ptp(np.percentile(fortnight, [1, 99])), 3 * np.diff(np.unique(values)).min()), [len(usual)]
    for fault in FAULTS.values():
        found = []
        for first in random.integers(half + 3, np.searchsorted(times, times[half] + 2 * DAY), CASES):
            since = times[first:] - times[first]
            faulty = values + np.append(np.zeros(first), random.choice([-swing, swing]) * fault.added(since))
            started = alerts(faulty, first + np.searchsorted(since, fault.deadline(since), "right")) - usual
            found.append(any(start >= times[first] for start in started))
        figures.append(np.mean(found))
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--no-reading", type=float, default=np.nan, help="a value that stands for no reading")
    options, rows = parser.parse_args(), []
    for path in options.files:
        channels = list(channels_of(path, options.no_reading))
        without, taught = (
            np.array([second_half(*channel, each, seed) for seed, channel in enumerate(channels)])
            for each in (False, True)
        )
        found = (f"{without[:, n].mean():.0%} → {taught[:, n].mean():.0%}" for n in range(1, 1 + len(FAULTS)))
        rows.append([path.stem, f"{without[:, 0].sum():.0f}", f"{taught[:, 0].sum():.0f}", *found])
    print_table("The second half", ["Recording", "Alerts without", "With `learn`", *FAULTS], rows)


if __name__ == "__main__":
    main()
