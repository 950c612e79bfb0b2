"""One channel of every kind, each called `u/x`, among the channels that it needs."""

from dataclasses import dataclass, field

import numpy as np

from streamd.engine.records import Batch
from tests.series import START, noise

NAME = "u/x"


@dataclass(frozen=True)
class Kind:
    rule: dict = field(default_factory=dict)
    traits: dict = field(default_factory=dict)
    counts: bool = False
    switches: bool = False


KINDS = {
    "plain": Kind(),
    "derived": Kind({"derive": {"sum": ["./a", "./b"]}}),
    "with modes": Kind({"mode_from": "./mode"}),
    "explained": Kind({"explained_by": "./swing"}),
    "counter": Kind({"counter": True, "rate_per": "1m"}, counts=True),
    "taken for a counter": Kind(counts=True),
    "failure log": Kind({"failures": {"kind": "counter"}}, counts=True),
    "with states": Kind(switches=True),
    "on change": Kind(traits={"on_change": True}),
}


def send(engine, kind, levels, minutes, now=None):
    """One message for each of the minutes. `levels` has an entry for every minute since the start."""
    count = len(levels)
    swing = np.sin(np.arange(count) / 20)
    readings = levels + noise(count, 1, 0, 0.2) + swing * ("explained_by" in kind.rule)
    readings += kind.switches * 4 * (np.arange(count) // 9 % 2)
    columns = {
        "u/mode": np.arange(count) // 70 % 2,
        "u/flag": np.zeros(count),
        "u/swing": swing + noise(count, 2, 0, 0.02),
        "u/a": readings - 1,
        "u/b": noise(count, 3, 1, 0.01),
        NAME: np.cumsum(np.abs(readings)).round() if kind.counts else readings,
    }
    if engine.table.rule_for(NAME).derive:
        del columns[NAME]
    indices = {name: engine.channel(name, {}, kind.traits) for name in columns}
    columns = {indices[name]: values[minutes] for name, values in columns.items() if indices[name] >= 0}
    rows = np.repeat(minutes, len(columns))
    values = np.column_stack(list(columns.values())).ravel()
    batch = Batch.of(np.tile(list(columns), len(minutes)), START + 60.0 * rows, values, rows)
    return [alert for alert in engine.process(batch, now or batch.times[-1]) if alert.channel == NAME]
