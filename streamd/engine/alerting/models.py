"""Feeds river models the samples that the kernel has taken, and keeps their `model` episodes.

A model is never saved. Its latest samples are, and a new one is brought up to date by taking them again.
"""

import itertools
import logging
import math
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamd.config.errors import printable
from streamd.config.patterns import referenced
from streamd.detect.checks.model import RiverModel, note_finding
from streamd.engine.alerting.episodes import Episodes
from streamd.engine.channels.table import Channel, ChannelTable
from streamd.engine.records import LARGEST_VALUE, Alert
from streamd.engine.stepping.steps import Steps

log = logging.getLogger(__name__)

_CHUNK, _CHUNKS = 64, 64  # samples that are saved together, and how many of those are kept


@dataclass
class _Running:
    model: RiverModel
    inputs: list[str]
    kept: deque[list[float]] = field(default_factory=lambda: deque(maxlen=_CHUNK * _CHUNKS))
    taken: int = 0
    saved: int = 0

    def take(self, readings: list[float]) -> bool:
        self.kept.append(readings)
        self.taken += 1
        return self.model.update(readings[0], dict(zip(self.inputs, readings[1:], strict=True)))


class Models:
    def __init__(self, table: ChannelTable, episodes: Episodes) -> None:
        self._table, self._episodes = table, episodes
        self._running: dict[str, _Running] = {}
        self._latest: dict[str, float] = {}
        self._dropped: set[str] = set()  # whose saved samples are still to be deleted

    def __bool__(self) -> bool:
        return bool(self._running)

    def register(self, channel: Channel) -> None:
        """Starts, keeps or drops a channel's model, to match its rule."""
        wanted, earlier = (
            None if "model" in channel.rule.disable else channel.rule.model,
            self._running.get(channel.name),
        )
        if not wanted:
            self.drop(channel.name)
        elif not earlier or earlier.model.settings != wanted:
            inputs = [referenced(channel.name, name) for name in wanted.inputs]
            self._running[channel.name] = _Running(RiverModel(wanted), inputs)
            for name in (channel.name, *inputs):
                self._latest.setdefault(name, math.nan)
            if earlier:
                self._start_from(channel.name, earlier.inputs, list(earlier.kept))

    def drop(self, name: str) -> None:
        if self._running.pop(name, None):
            self._dropped.add(name)

    def rename(self, earlier: str, name: str) -> None:
        if running := self._running.pop(earlier, None):
            self._dropped |= {earlier, name}
            running.inputs = [referenced(name, each) for each in running.model.settings.inputs]
            self._running[name], kept = running, list(running.kept)
            self._latest |= {each: math.nan for each in (name, *running.inputs) if each not in self._latest}
            self._start_from(name, running.inputs, kept)

    def inherit(self, name: str, other: "Models") -> None:
        if name in self._running and (source := other._running.get(name)):
            self._start_from(name, source.inputs, list(source.kept))

    def _start_from(self, name: str, inputs: list[str], samples: list[list[float]]) -> None:
        running = self._running[name] = _Running(
            RiverModel(self._running[name].model.settings), self._running[name].inputs
        )
        self._dropped.add(name)
        for readings in samples if inputs == running.inputs else ():
            if self._guarded(name, readings) is None:
                return

    def unsaved(self) -> Iterator[tuple[str, Any]]:
        """Notes to save, by their names, and None for those to delete."""
        for name in self._dropped:
            yield from ((f"{slot} {name}", None) for slot in range(_CHUNKS))
        self._dropped.clear()
        for name, running in self._running.items():
            oldest = running.taken - len(running.kept)
            for first in range(
                max(running.saved, oldest) // _CHUNK * _CHUNK, running.taken * (running.saved < running.taken), _CHUNK
            ):
                newest_first = itertools.islice(
                    reversed(running.kept), max(running.taken - first - _CHUNK, 0), running.taken - first
                )
                yield f"{first // _CHUNK % _CHUNKS} {name}", [first, running.inputs, list(newest_first)[::-1]]
            running.saved = running.taken

    def restore(self, notes: Mapping[str, Any]) -> None:
        chunks: dict[str, list[Any]] = {}
        for key, note in sorted(notes.items(), key=lambda each: each[1][0]):
            chunks.setdefault(key.partition(" ")[2], []).append(note)
        for name, own in chunks.items():
            self._dropped.add(name)
            if name in self._running:
                self._start_from(name, own[-1][1], [readings for _, _, samples in own for readings in samples])

    def update(self, steps: Steps) -> list[Alert]:
        """From steps that the kernel has been through."""
        by_name, records = self._table.by_name, steps.records
        watched = [by_name[name].index for name in self._latest if name in by_name]
        usable = (
            steps.taken()
            & ~records["suspended"]
            & (records["value"] <= LARGEST_VALUE)
            & np.isin(records["channel"], watched)
        )
        samples = zip(
            steps.messages[usable].tolist(), records[usable][["channel", "value", "time", "date"]].tolist(), strict=True
        )
        alerts: list[Alert] = []
        for _, message in itertools.groupby(samples, lambda sample: sample[0]):
            own = [(self._table[index], *rest) for _, (index, *rest) in message]
            self._latest |= {channel.name: value for channel, value, _, _ in own}
            alerts += [alert for channel, _, time, date in own for alert in self._step(channel, time, date)]
        return alerts

    def _guarded(self, name: str, readings: list[float]) -> bool | None:
        """Whether the model finds something; None if it has failed."""
        try:
            return self._running[name].take(readings)
        except Exception as error:  # river's own code, on parameters that a user chose
            log.error("the model of %s failed and is off until a reload: %r", printable(name), error)
            self.drop(name)
            return None

    def _step(self, channel: Channel, time: float, date: float) -> list[Alert]:
        running = self._running.get(channel.name)
        readings = [self._latest[name] for name in (channel.name, *running.inputs)] if running else [math.nan]
        if not running or any(map(math.isnan, readings)) or (found := self._guarded(channel.name, readings)) is None:
            return []
        row, series = self._table.row(channel.index), self._episodes.series.get(channel.name, {}).get(("model", None))
        firing = row.finding.episode.firing
        if found != firing and not (firing and running.model.quiet < running.model.settings.hold):
            note_finding(row, found, time, readings[0])
        elif not (series and series.due is not None and time >= series.due):
            return []
        self._table.unjournaled.add(channel.index)
        return self._episodes.collect_finding(channel, date, time)
