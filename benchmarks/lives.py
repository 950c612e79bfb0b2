"""`maintenance_due` on real lives, beside two simple rules: python -m benchmarks.lives FOLDER

The folder has a table for each set, with a time column and a column for each unit. Its `sets.json` gives each set's
`limits` and `lead_time`, and under `units` the hours after which each crossed, as `crosses_h`.
A life is judged by its first warning, unless it has fewer than five readings by one lead time before its end.
"""

import argparse
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.report import print_table
from streamd.config.durations import HOUR
from streamd.config.rules import Rule
from streamd.detect.compiling.layout import Doubles
from streamd.engine.engine import Engine
from streamd.engine.records import Batch

ELDERS = 8  # lives of a fleet that are not judged


class Life(NamedTuple):
    times: Doubles
    values: Doubles
    ends: float  # infinite for a unit that never crosses


class Outcome(NamedTuple):
    leads: float  # lead times from the first warning to the end; negative without one
    covered: float = np.nan
    vague: float = np.nan


Method = Callable[[list[Life], Rule], list[Outcome]]


def read_set(folder: Path, name: str) -> tuple[list[Life], Rule]:
    about = json.loads((folder / "sets.json").read_text())[name]
    table = pd.read_csv(folder / f"{name}.csv", index_col=0, parse_dates=True)
    lives = []
    for unit, facts in about["units"].items():
        column = table[unit].dropna()
        times = (column.index - column.index[0]).total_seconds().to_numpy()
        lives.append(Life(times, column.to_numpy(), HOUR * (facts["crosses_h"] or np.inf)))
    settings = {"limits": about["limits"], "lead_time": about["lead_time"], "expire_after": "never"}
    return lives, Rule.model_validate(settings)


def is_judged(life: Life, rule: Rule) -> bool:
    return bool(np.isfinite(life.ends) and np.sum(life.times <= life.ends - rule.lead_time) >= 5)


def streamd(lives: list[Life], rule: Rule, apart: float = 0.0) -> list[Outcome]:
    """Each life starts so long after the one before."""
    engine = Engine([rule])
    channels = np.concatenate([np.full(len(life.times), engine.channel(str(n))) for n, life in enumerate(lives)])
    times = 1e9 + np.concatenate([life.times + n * apart for n, life in enumerate(lives)])
    batch = Batch.of(channels, times, np.concatenate([life.values for life in lives]))[np.argsort(times, kind="stable")]
    alerts = [a for a in engine.process(batch, times.max()) if a.alert == "maintenance_due" and a.firing]
    first = {int(alert.channel): alert for alert in reversed(alerts)}
    return [
        _outcome(1e9 + n * apart + life.ends - first[n].time, first[n].details, rule) if n in first else Outcome(-1)
        for n, life in enumerate(lives)
    ]


def _outcome(left: float, details: dict[str, Any], rule: Rule) -> Outcome:
    low, high = details["seconds_to_limit_low"] or 0.0, details["seconds_to_limit_high"] or np.inf
    return Outcome(left / rule.lead_time, low <= left <= high, high > 10 * low) if left > 0 else Outcome(-1)


def in_a_fleet(lives: list[Life], rule: Rule) -> list[Outcome]:
    apart = float(np.median([life.times[-1] for life in lives])) // 3
    found = streamd(lives, rule.model_copy(update={"fleet": "all"}), apart)
    return [Outcome(np.nan)] * min(ELDERS, len(lives)) + found[ELDERS:]


def _by_share(warns: Callable[[Doubles, Doubles, float], Doubles]) -> Method:
    """`warns` is given the times, the share of the way to the limit that is gone, and the lead time."""

    def method(lives: list[Life], rule: Rule) -> list[Outcome]:
        limit = rule.limits.high if rule.limits.low is None else rule.limits.low
        firsts = (
            life.times[warns(life.times, (life.values - life.values[0]) / (limit - life.values[0]), rule.lead_time) > 0]
            for life in lives
        )
        return [
            Outcome((life.ends - first[0]) / rule.lead_time if len(first) else -1)
            for life, first in zip(lives, firsts, strict=True)
        ]

    return method


def _line_reaches(times: Doubles, gone: Doubles, lead: float) -> Doubles:
    """Through the last two lead times, and at least five readings; read a lead time past the next reading."""
    reaches, ahead = np.zeros(len(times)), lead + np.median(np.diff(times))
    for last in range(4, len(times)):
        recent = slice(min(np.searchsorted(times, times[last] - 2 * lead), last - 4), last + 1)
        reaches[last] = np.polyval(np.polyfit(times[recent] - times[last], gone[recent], 1), ahead) >= 1
    return reaches


METHODS: dict[str, Method] = {
    "streamd": streamd,
    "streamd, in a fleet": in_a_fleet,
    "A straight line": _by_share(_line_reaches),
    "Pre-alarm at 75%": _by_share(lambda times, gone, lead: 1.0 * (gone >= 0.75)),
}


def judged(method: Method, lives: list[Life], rule: Rule) -> list[Outcome]:
    pairs = zip(lives, method(lives, rule), strict=True)
    return [outcome for life, outcome in pairs if is_judged(life, rule) and not np.isnan(outcome.leads)]


def cells(outcomes: list[Outcome]) -> list[str]:
    leads, covered, vague = np.array(outcomes, float).T
    shares = [leads >= 1, leads > 4, covered[~np.isnan(covered)], vague[~np.isnan(vague)]]
    return [str(len(leads)), *(f"{each.mean():.0%}" if len(each) else "" for each in shares)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    sets = {name: read_set(folder, name) for name in json.loads((folder / "sets.json").read_text())}
    for lives, _ in sets.values():
        np.random.default_rng(0).shuffle(lives)
    columns = ["Lives", "In time", "Early", "Covered", "Vague"]
    rows = (
        [name, *cells([o for each in sets.values() for o in judged(method, *each)])] for name, method in METHODS.items()
    )
    print_table("All sets", ["Method", *columns], rows)
    print_table("streamd", ["Set", *columns], ([name, *cells(judged(streamd, *each))] for name, each in sets.items()))


if __name__ == "__main__":
    main()
