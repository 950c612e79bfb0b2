"""Puts the suggestions together as rules, each with its reason."""

import posixpath
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from streamd.config.durations import HOUR
from streamd.config.errors import counted
from streamd.config.rules import Rule
from streamd.engine.channels.table import Channel
from streamd.engine.engine import Engine
from streamd.engine.records import Batch
from streamd.engine.stepping.reading import is_taken_for_counter
from streamd.ingest.guessing.suggestions.excerpt import Excerpt, Series
from streamd.ingest.guessing.suggestions.kinds import may_be_a_mode, stand_ins, states_of, turn_of
from streamd.ingest.guessing.suggestions.modes import best_flag
from streamd.ingest.guessing.suggestions.relations import Explainer, explainers

MOST_RULES = 5000
_OFTEN = 10  # changes of a status


class Suggestion(NamedTuple):
    reason: str
    rule: dict[str, Any] | None  # None for a rule that was tried, and did more harm than good


class Suggestions(NamedTuple):
    no_readings: dict[float, str]  # with their reasons
    rules: list[Suggestion]


def suggest(excerpt: Excerpt, engine: Engine) -> Suggestions:
    """`engine` has taken the whole recording."""
    recorded = {engine.table[index].name: series for index, series in excerpt.by_channel().items()}
    missing = stand_ins(recorded)
    series = {
        name: Series(*(column[~np.isin(each.values, list(missing))] for column in each))
        for name, each in recorded.items()
    }
    # A pattern has no way to spell these.
    series = {
        name: each
        for name, each in series.items()
        if len(each.values) > 1 and "*" not in name and not {"+", "#"} & set(name.split("/"))
    }
    rules = {
        name: rule for name, each in series.items() if (rule := _by_kind(engine, engine.table.by_name[name], each))
    }
    readings: dict[str, dict[str, Series]] = defaultdict(dict)
    flags: dict[str, dict[str, Series]] = defaultdict(dict)
    for name in sorted(series):
        equipment = _equipment_of(engine.table.by_name[name])
        if may_be_a_mode(name, series[name].values):
            flags[equipment][name] = series[name]
        if name not in rules:
            readings[equipment][name] = series[name]
    related: list[Suggestion] = []
    for equipment, group in readings.items():
        switched = dict(_by_mode(group, flags[equipment]))
        related += [*switched.values(), *_by_relation({n: each for n, each in group.items() if n not in switched})]
    reasons = {
        value: f'{value:.10g} stands for "no reading": {counted(sum(users.values()), "time")} in {_some(list(users))}'
        for value, users in missing.items()
    }
    return Suggestions(reasons, [*rules.values(), *sorted(related, key=lambda each: each.reason)][:MOST_RULES])


def _equipment_of(channel: Channel) -> str:
    labels = channel.labels
    return repr([labels.get("site"), labels["equipment"]]) if "equipment" in labels else posixpath.dirname(channel.name)


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


def _by_kind(engine: Engine, channel: Channel, series: Series) -> Suggestion | None:
    name, (times, values) = channel.name, series
    if states := states_of(name, values):
        changes, listed = int(np.count_nonzero(np.diff(values))), ", ".join(map(str, states))
        if changes >= _OFTEN:
            reason = f"A status ({listed}) that changes as a rule, {changes:,} times here"
            return Suggestion(reason, {"match": name, "disable": ["shift", "variance", "stuck"]})
        reason = f"A status ({listed}): a change of it is news, but it has no noise and cannot freeze"
        return Suggestion(reason, {"match": name, "counter": False, "disable": ["variance", "stuck"]})
    if turn := turn_of(name, values):
        reason = (
            f"An angle: it passes through a whole turn {counted(turn[1], 'time')}"
            if turn[1]
            else "An angle, by its name"
        )
        return Suggestion(reason, {"match": name, "wraps_at": float(f"{turn[0]:.9g}")})
    if is_taken_for_counter(engine.table.row(channel.index)) or channel.rule.counter:
        per_hour = float(np.maximum(np.diff(values), 0).sum() / max(times[-1] - times[0], 1e-3) * HOUR)
        reason = f"A counter: it only rises, by about {float(f'{per_hour:.2g}'):g} an hour. This watches that rate"
        return Suggestion(reason, {"match": name, "counter": True, "rate_per": "1s" if per_hour > HOUR / 2 else "1h"})
    return None


def _by_mode(series: Mapping[str, Series], flags: Mapping[str, Series]) -> Iterator[tuple[str, Suggestion]]:
    for name, each in series.items():
        if name not in flags and (modes := best_flag(each, flags)):
            levels = ", ".join(f"{level:.4g} while it is {mode}" for mode, level in modes.levels.items())
            rule = {"match": name, "mode_from": _reference(name, modes.flag)}
            yield name, Suggestion(f"{modes.flag} explains the levels of {name}: {levels}", rule)


def _by_relation(series: Mapping[str, Series]) -> Iterator[Suggestion]:
    """Each is tried on the recording, and kept only if it raises no more alerts than the channel alone."""
    found = explainers(series)
    rules = {name: {"match": name, "explained_by": [_reference(name, each.name)]} for name, each in found.items()}
    involved = {
        name: series[name] for name in series if name in found or any(each.name == name for each in found.values())
    }
    alone, explained = (
        (_alerts(involved, tried) for tried in ([], list(rules.values()))) if found else (Counter(), Counter())
    )
    for name, explainer in found.items():
        if explained[name] > alone[name]:
            more = f"it would raise {counted(explained[name], 'alert')} here, against {alone[name]} alone"
            yield Suggestion(f"{_reason(name, explainer)}. Left out: {more}", None)
        else:
            yield Suggestion(_reason(name, explainer), rules[name])


def _reason(name: str, explainer: Explainer) -> str:
    reason = f"{explainer.name} explains {min(explainer.share, 0.99):.0%} of {name}"
    return reason + ". They look like twins: a fault of both would show on the reference only" * explainer.is_twin


def _reference(name: str, other: str) -> str:
    folder, field = posixpath.split(other)
    return f"./{field}" if folder == posixpath.dirname(name) and posixpath.normpath(other) == other else other


def _alerts(series: Mapping[str, Series], rules: Sequence[Mapping[str, Any]]) -> Counter[str]:
    engine = Engine([Rule.model_validate(rule) for rule in rules])
    channels = np.repeat([engine.channel(name) for name in series], [len(each.times) for each in series.values()])
    times, values = (np.concatenate(columns) for columns in zip(*series.values(), strict=True))
    order = np.argsort(times, kind="stable")
    batch = Batch.of(channels[order], times[order], values[order], np.unique(times[order], return_inverse=True)[1])
    return Counter(alert.channel for alert in engine.process(batch, float(times.max())) if alert.firing)
