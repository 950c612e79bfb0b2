"""This checkout's engine against another commit's, taking turns in one run: `python -m benchmarks.speed.beside COMMIT`.

A machine's speed varies from minute to minute, so only figures that were taken side by side can be compared.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
# Each is worked out by that checkout's own `in_process`.
MEASURES = {
    "Engine at 10,000 channels, ns a sample": "1e9 * engine_per_sample(10_000)",
    "Engine at 500 channels, ns a sample": "1e9 * engine_per_sample(500)",
    "Wide replay, ns a value": "1e9 * replay_per_value(folder, 'wide', 40_000, 200)",
}


def measure(checkout: Path, folder: Path, expression: str) -> float:
    script = f"from benchmarks.speed.in_process import *; folder = Path({str(folder)!r}); print({expression})"
    environment = os.environ | {"PYTHONPATH": str(checkout), "NUMBA_CACHE_DIR": str(folder)}
    return float(subprocess.check_output([sys.executable, "-c", script], cwd=checkout, env=environment))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--turns", type=int, default=3, help="of which the best counts")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        other = Path(name, "other")
        subprocess.run(["git", "clone", "--quiet", ROOT, other], check=True)
        subprocess.run(["git", "checkout", "--quiet", options.commit], cwd=other, check=True)
        sides = [(checkout, Path(tempfile.mkdtemp(dir=name))) for checkout in (other, ROOT)]
        print(f"| Measure | {options.commit} | This checkout | Ratio |\n|---|---|---|---|")
        rows = [
            ("First compile, s", "compile_seconds(folder)", 1),
            *((*each, options.turns) for each in MEASURES.items()),
        ]
        for title, expression, turns in rows:
            taken = [[measure(*side, expression) for side in sides] for _ in range(turns)]
            theirs, ours = map(min, zip(*taken, strict=True))
            print(f"| {title} | {theirs:.0f} | {ours:.0f} | {ours / theirs:.2f} |", flush=True)


if __name__ == "__main__":
    main()
