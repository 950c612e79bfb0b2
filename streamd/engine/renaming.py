"""Gives a channel a new name, with all that it has learnt and its open alerts."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from streamd.config.errors import UserError, printable
from streamd.config.patterns import fill, glob, wildcards
from streamd.config.scope import Scope
from streamd.detect.timing.clock import date_of
from streamd.detect.words import is_word
from streamd.engine.changing.retuning import retune
from streamd.engine.channels.spoken import WORDS, spoken, with_word
from streamd.engine.channels.table import Channel
from streamd.engine.engine import Engine
from streamd.engine.records import OWN_CHANNELS, Alert, Batch
from streamd.engine.stepping.admitting import count_silence_afresh

_UNFIT = re.compile(r"[\x00-\x1f\x7f-\x9f]")
LabelsOf = Callable[[str], Mapping[str, str] | None]  # those that a topic gives


def new_names(engine: Engine, scope: Scope, to: str, names: Sequence[str], longest: int) -> list[str]:
    """Raises UserError unless every one of them can be given."""
    targets = _targets(scope, to, names)
    taken = set(names)
    for target in targets:
        if len(target) > longest or _UNFIT.search(target) or target.startswith(OWN_CHANNELS):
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
    """A channel that has the name already gives up what it has learnt, and hands over its latest sample."""
    table, earlier, alerts = engine.table, channel.name, list[Alert]()
    labels, traits = _described_anew(channel, name, labels_of)
    if newcomer := table.by_name.get(name):
        if table.row(newcomer.index).clock.samples:
            labels, traits = newcomer.labels, _with_words_of(newcomer, {**channel.traits, **newcomer.traits}, channel)
            engine.describe(channel, channel.labels, traits)
            alerts += _catch_up(engine, channel, newcomer, now)
        alerts += engine.episodes.abandon(newcomer, "renamed", f"it has taken over from {earlier}", now)
        engine.links.unregister(newcomer)
        engine.references.unregister(newcomer)
        engine.models.drop(name)
        table.remove(newcomer)
    engine.links_changed |= engine.links.involves(channel) or name in engine.links.sources
    engine.links.unregister(channel)
    engine.references.unregister(channel)
    table.rename(channel, name)
    engine.episodes.rename(earlier, name)
    engine.models.rename(earlier, name)
    for holder in table.with_lanes(channel):
        holder.labels, holder.traits = labels, traits
    engine.generation += 1
    alerts += retune(engine, channel, now)
    if table.by_name.get(name) is channel:
        engine.episodes.restate(channel)
        table.unjournaled.add(channel.index)
    return alerts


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
    for word, value in spoken(newcomer.traits).values():
        traits = with_word(traits, word, None if is_word(value) else value)
    return traits


def _catch_up(engine: Engine, channel: Channel, newcomer: Channel, now: float) -> list[Alert]:
    """Under its old name, so that the alert about its silence ends where it was sent."""
    row, heard = engine.table.row(channel.index), engine.table.row(newcomer.index).clock
    samples, stamp, value, away = row.clock.samples + heard.samples, heard.stamp, heard.value, date_of(heard)
    alerts: list[Alert] = []
    if not row.clock.samples or away > date_of(row.clock):
        count_silence_afresh(row, max(away - date_of(row.clock), 0.0), engine.present(now))
        arrival, deaf, taken = heard.arrival, heard.deaf, engine.taken
        alerts = engine.process(Batch.of([channel.index], [stamp], [value]), now)
        row = engine.table.row(channel.index)  # the table may have moved
        row.clock.arrival, row.clock.deaf, engine.taken = arrival, deaf, taken
    row.clock.samples = samples
    return alerts
