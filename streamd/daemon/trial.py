"""Tries a rule on one channel's last weeks. A process of the lowest priority does that, so no live alert waits."""

import os
import signal
import subprocess
import sys
from pathlib import Path
from subprocess import PIPE
from typing import Any

import numpy as np
import orjson

from streamd.config.durations import DAY
from streamd.config.errors import UserError, printable
from streamd.config.moments import rfc3339
from streamd.config.rules import Rule
from streamd.config.settings import Settings
from streamd.config.windows import Window
from streamd.engine.backtest import Backtest
from streamd.engine.channels.rulebook import Rulebook, as_written
from streamd.engine.comparing import compare
from streamd.engine.engine import Engine
from streamd.engine.recorder.rows import MICROS, POINT_COLUMNS, Rows
from streamd.engine.records import Alert
from streamd.store.recorder.charting import Charts
from streamd.store.recorder.playback import Playback, Wanted, with_their_needs

_LONGEST_PERIOD, _MOST_SAMPLES, _MOST_LISTED = 91 * DAY, 1_000_000, 200
_PATIENCE = 90  # seconds


class Trials:
    """One at a time."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None

    def run(self, settings: Settings, tried: dict[str, Any], name: str, end: float) -> Any:
        """`tried` is a rule that goes after the others."""
        question = {"state_dir": str(settings.state_dir), "tried": tried, "name": name, "end": end}
        question |= {"rules": as_written(settings.channels), "windows": [each.record() for each in settings.windows]}
        shared = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
        command = [sys.executable, "-P", "-c", f"import os; os.nice(19); from {__name__} import answer; answer()"]
        self._process = process = subprocess.Popen(
            command, stdin=PIPE, stdout=PIPE, stderr=PIPE, env=os.environ | shared
        )
        answered, complaint = process.communicate(orjson.dumps(question))
        if process.returncode < 0:
            raise UserError(
                f"the trial was given up; it may take {_PATIENCE} s, but `replay --recorded` has no such limit"
            )
        if process.returncode:
            raise RuntimeError(printable(complaint.decode(errors="replace").strip().rpartition("\n")[2]))
        return orjson.loads(answered)

    def stop(self) -> None:
        if self._process:
            self._process.kill()


def answer() -> None:
    """The whole work of that process."""
    signal.alarm(_PATIENCE)
    sys.stdout.buffer.write(orjson.dumps(try_rule(**orjson.loads(sys.stdin.buffer.read()))))


def try_rule(
    state_dir: str,
    rules: list[dict[str, Any]],
    windows: list[dict[str, Any]],
    tried: dict[str, Any],
    name: str,
    end: float,
) -> dict[str, Any]:
    """Both runs start with nothing learnt, so the rule alone makes the difference."""
    recorded, present = Charts(Path(state_dir)), [Rule.model_validate(rule) for rule in rules]
    book = Rulebook(present)
    wanted = Wanted(
        name, _start_of(recorded, with_their_needs([name], lambda n: book.ruling(n).rule), end), end + 0.001
    )
    (before, _), (after, backtest) = (
        _replay(recorded, each, list(map(Window.model_validate, windows)), wanted)
        for each in (present, [*present, Rule.model_validate(tried)])
    )
    found = compare(before, after)
    changes = {"same": found.same, "moved": [new for _, new in found.moved], "gained": found.gained, "lost": found.lost}
    listed = sorted(((a, change) for change, some in changes.items() for a in some), key=lambda each: -each[0].time)
    has_samples = backtest.first <= backtest.last
    return {
        "from": rfc3339(backtest.first) if has_samples else None,
        "to": rfc3339(backtest.last) if has_samples else None,
        "counts": {change: len(some) for change, some in changes.items()},
        "alerts": [alert.record() | {"change": change} for alert, change in listed[:_MOST_LISTED]],
    }


def _start_of(recorded: Charts, names: set[str], end: float) -> float:
    """As far back as the limit on samples allows."""
    each = recorded.points(sorted(names), end - _LONGEST_PERIOD, end, 200).values()
    points = Rows.joined(each, POINT_COLUMNS).sorted_by("time")
    beyond = np.flatnonzero(np.cumsum(points["count"][::-1])[::-1] > _MOST_SAMPLES)
    if not len(beyond):
        return end - _LONGEST_PERIOD
    first, last, count = (float(points[name][beyond[-1]]) for name in ("time", "last", "count"))
    room = _MOST_SAMPLES - points["count"][beyond[-1] + 1 :].sum()
    return float(last - (last - first) * room / count) / MICROS


def _replay(recorded: Charts, rules: list[Rule], windows: list[Window], wanted: Wanted) -> tuple[list[Alert], Backtest]:
    backtest = Backtest(engine := Engine(rules))
    engine.planned.use(windows)
    batches = Playback(recorded, engine, wanted, backtest.add)
    found = (alert for alerts in backtest.run(batches, wanted.end) for alert in alerts)
    return [alert for alert in found if alert.channel == wanted.pattern], backtest
