"""Gives a channel a new name, with all that it has learnt and its open alerts."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import orjson

from streamd.config.errors import UserError, printable
from streamd.config.patterns import fill, glob, wildcards
from streamd.config.scope import Scope
from streamd.detect.compiling.layout import copy, view
from streamd.detect.timing.clock import date_of
from streamd.detect.words import is_word
from streamd.engine.alerting.episodes import Key
from streamd.engine.changing.retuning import retune
from streamd.engine.channels.known_words import WORDS, known_words, with_word
from streamd.engine.channels.row import ROW, Row
from streamd.engine.channels.table import FORMERLY, Channel
from streamd.engine.engine import Engine
from streamd.engine.records import OWN_CHANNELS, Alert, Batch
from streamd.engine.stepping.admitting import count_silence_afresh

_UNFIT = re.compile(r"[\x00-\x1f\x7f-\x9f]|^\s|\s$|(?:^|/)[*#+]+(?:/|$)")
_PLAIN = re.compile(r"[\w/.-]+")  # much quicker to tell
_NAMES_KEPT = 4
_OUTSIDE: Key = ("out_of_tolerance", None)
LabelsOf = Callable[[str], Mapping[str, str] | None]  # those that a topic gives


def new_names(engine: Engine, scope: Scope, to: str, names: Sequence[str], longest: int) -> list[str]:
    """Raises UserError unless every one of them can be given."""
    targets = _targets(scope, to, names)
    taken = set(names)
    for target in targets:
        is_unfit = not _PLAIN.fullmatch(target) and _UNFIT.search(target)
        if len(target) > longest or is_unfit or target.startswith(OWN_CHANNELS):
            raise UserError(f"{printable(target)} cannot be the name of a channel")
        if target in taken:
            raise UserError(f"{printable(target)} would be the name of two channels, or is one that is to be renamed")
        taken.add(target)
    ignoring = [glob(rule.match) for rule in engine.table.rules if rule.ignore]
    for target in targets if ignoring else ():
        if any(each.fullmatch(target) for each in ignoring) and engine.table.rule_for(target).ignore:
            raise UserError(f"a rule ignores {printable(target)}")
    return targets


def _targets(scope: Scope, to: str, names: Sequence[str]) -> list[str]:
    if scope.match:
        if wildcards(to) != wildcards(scope.match):
            raise UserError("to needs as many wildcards as match has, such as t/new/** for t/old/**")
        return [fill(to, found.groups()) for found in map(glob(scope.match).fullmatch, names) if found]
    if not scope.labels:
        if wildcards(to):
            raise UserError("to can have wildcards only with match")
        return [to] * len(names)
    level = scope.labels.get("equipment") or list(scope.labels.values())[-1]
    if odd := next((name for name in names if name.split("/").count(level) != 1), None):
        raise UserError(f"{printable(level)} is not one level of {printable(odd)}; rename by match")
    return ["/".join(to if each == level else each for each in name.split("/")) for name in names]


def rename(engine: Engine, channel: Channel, name: str, labels_of: LabelsOf, now: float) -> list[Alert]:
    """A channel that has the name already gives up what it has learnt, and hands over how it stands now."""
    table, earlier = engine.table, channel.name
    labels, traits = _described_anew(channel, name, labels_of)
    heard, firing = None, engine.episodes.open.pop(name, {})
    if newcomer := table.by_name.get(name):
        if table.row(newcomer.index).clock.samples:
            labels, traits = newcomer.labels, _with_words_of(newcomer, {**channel.traits, **newcomer.traits}, channel)
            heard = view(table.memory(newcomer.index)[0].copy().view(ROW), 0, Row)
        engine.episodes.series.pop(name, None)
        engine.links.unregister(newcomer)
        engine.references.unregister(newcomer)
        engine.models.drop(name)
        table.remove(newcomer)
    names = [*orjson.loads(channel.traits.get(FORMERLY, "[]")), [now, earlier, channel.all_labels()]]
    traits = {**traits, FORMERLY: orjson.dumps(names[-_NAMES_KEPT:]).decode()}
    engine.links_changed |= engine.links.involves(channel) or name in engine.links.sources
    engine.links.unregister(channel)
    engine.references.unregister(channel)
    table.rename(channel, name)
    engine.episodes.rename(earlier, name)
    engine.models.rename(earlier, name)
    for holder in table.with_mode_rows(channel):
        holder.labels, holder.traits = labels, traits
    engine.generation += 1
    alerts = retune(engine, channel, now)
    if table.by_name.get(name) is channel:
        engine.episodes.restate(channel)
        alerts += _catch_up(engine, channel, heard, firing, now) if heard else []
        table.unjournaled.add(channel.index)
    why = f"it has taken over from {earlier}"
    return alerts + [a.ended(now, f"{name}: {a.alert} closed because {why}", reason="renamed") for a in firing.values()]


def _described_anew(channel: Channel, name: str, labels_of: LabelsOf) -> tuple[Mapping[str, str], Mapping[str, Any]]:
    """Until a sample of the new name says so, its topic is taken to have as many levels as the old one."""
    if not (topic := channel.traits.get("topic")):
        return channel.labels, channel.traits
    fields = channel.name.removeprefix(topic).count("/")
    topic = name.rsplit("/", fields)[0]
    return {**channel.labels, **(labels_of(topic) or {})}, {**channel.traits, "topic": topic}


def _with_words_of(newcomer: Channel, traits: Mapping[str, Any], channel: Channel) -> Mapping[str, Any]:
    if WORDS in channel.traits:
        traits = {**traits, WORDS: channel.traits[WORDS]}
    for word, value in known_words(newcomer.traits).values():
        traits = with_word(traits, word, None if is_word(value) else value)
    return traits


def _catch_up(engine: Engine, channel: Channel, heard: Row, firing: dict[Key, Alert], now: float) -> list[Alert]:
    """Gives it the newcomer's latest sample. The newcomer's alerts that still hold are taken out of `firing`."""
    row, last = engine.table.row(channel.index), heard.clock
    samples, alerts = row.clock.samples + last.samples, list[Alert]()
    if not row.clock.samples or date_of(last) > date_of(row.clock):
        count_silence_afresh(row, max(date_of(last) - date_of(row.clock), 0.0), engine.present(now))
        if _OUTSIDE in firing and row.tuning.watch_limits and not row.tolerance.episode.firing:
            copy(heard, row, ["tolerance"])
        taken, steps = engine.taken, engine.route(Batch.of([channel.index], [last.stamp], [last.value]), now)
        alerts = engine.judge(steps[np.flatnonzero(steps.records["channel"] == channel.index)], now)
        alerts += engine.episodes.collect_all(channel)
        row = engine.table.row(channel.index)  # the table may have moved
        row.clock.arrival, row.clock.downtime, engine.taken = last.arrival, last.downtime, taken
    row.clock.samples = samples
    for alert in [each for each in alerts if each.firing and (each.alert, each.labels.get("mode")) in firing]:
        alerts.remove(alert)  # on-call knows that fault by the newcomer's record
        engine.episodes.restate_as(firing.pop((alert.alert, alert.labels.get("mode"))))
    return alerts
