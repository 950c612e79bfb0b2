"""This checkout's engine beside another's, in one run: `python -m benchmarks.speed.beside FOLDER`.

A machine's speed varies from second to second. So the two take short turns, and the ratio is the median of the pairs.
"""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

_WARM_CHANNELS, _WARM_MINUTES, _TURNS = 100, 7 * 1440, 40
_SAMPLES_A_TURN = 100_000
# Channels, and whether a batch is a long stretch of them all, as in `replay`, or one sample of each, as it is live.
_CASES = {
    "Live, 10,000 channels": (10_000, False),
    "Live, 100 channels": (100, False),
    "Replay, 100 channels": (100, True),
}


def turns(channels: int, replaying: bool) -> Iterator[float]:
    """Seconds for each sample, a week in, with limits. It runs on either checkout's engine."""
    from streamd.config.rules import Rule
    from streamd.engine.engine import Engine
    from streamd.engine.records import Batch

    engine, random = Engine([Rule.model_validate({"limits": {"low": 50, "high": 150}})]), np.random.default_rng(0)

    def batch(count: int, first: int, minutes: int) -> Batch:
        times = np.repeat(1.7e9 + 60.0 * np.arange(first, first + minutes), count)
        return Batch.of(np.tile(np.arange(count), minutes), times, random.normal(100, 1, len(times)))

    for number in range(channels):
        engine.channel(str(number))
    engine.process(batch(_WARM_CHANNELS, 0, _WARM_MINUTES), np.inf)
    own_row = "lane" if "lane" in engine.table.rows.dtype.names else "mode_row"  # the first in earlier releases
    for index in range(_WARM_CHANNELS, channels):  # copies, to spare the wait for their warm-up
        engine.table.overwrite(index, engine.table.rows[index % _WARM_CHANNELS :][:1].view(np.uint8).tobytes())
        setattr(engine.table.row(index), own_row, index)
    minutes = _SAMPLES_A_TURN // channels
    for first in range(_WARM_MINUTES, sys.maxsize, minutes):
        length = minutes if replaying else 1
        batches = [batch(channels, start, length) for start in range(first, first + minutes, length)]
        started = time.perf_counter()
        for each in batches:
            engine.process(each, np.inf, on_all_cores=replaying)
        yield (time.perf_counter() - started) / _SAMPLES_A_TURN


def compare(checkouts: list[Path], case: str) -> np.ndarray:
    """For each turn, the time of each checkout."""
    with ExitStack() as stack:
        command, pipes = (
            [sys.executable, "-P", __file__, "--serve", case],
            dict.fromkeys(("stdin", "stdout"), subprocess.PIPE),
        )
        sides = [
            stack.enter_context(
                subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(each)}, text=True, **pipes)
            )
            for each in checkouts
        ]

        def turn(side: subprocess.Popen[str]) -> float:
            print(file=side.stdin, flush=True)
            return float(side.stdout.readline())

        return np.array([[turn(side) for side in sides] for _ in range(_TURNS)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, nargs="?", help="a checkout of the commit to compare with")
    parser.add_argument("--serve", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        for _, seconds in zip(sys.stdin, turns(*_CASES[options.serve]), strict=False):
            print(seconds, flush=True)
        return
    if not (options.other and (options.other / "streamd").is_dir()):
        parser.error("give the folder of another checkout")
    print("| Nanoseconds a sample | The other | This checkout | Ratio |\n|---|---|---|---|")
    for case in _CASES:
        theirs, ours = 1e9 * compare([options.other, Path(__file__).parents[2]], case).T
        print(
            f"| {case} | {np.median(theirs):.0f} | {np.median(ours):.0f} | {np.median(ours / theirs):.2f} |", flush=True
        )


if __name__ == "__main__":
    main()
