"""Feeds recorded samples to an engine as they first came: in their order, and message by message."""

import functools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import orjson

from streamd.config.errors import UserError
from streamd.config.patterns import glob, wildcards
from streamd.config.references import references_of
from streamd.config.rules import Rule
from streamd.engine.changing.actions import correct
from streamd.engine.engine import Engine
from streamd.engine.merging import merged
from streamd.engine.recorder.rows import MICROS, Described, Selection, key_for, starts_of
from streamd.engine.records import Alert, Batch
from streamd.engine.routing.links import needs_of
from streamd.store.recorder.files import LIVE
from streamd.store.recorder.reading import Recorded

_MOST_NEEDED = 1000  # by one channel; relative references can name ever new ones


class Wanted(NamedTuple):
    pattern: str = "**"
    start: float = -np.inf
    end: float = np.inf

    def matches(self, name: str) -> bool:
        return bool(glob(self.pattern).fullmatch(name))

    def channels(self, recorded: Recorded) -> dict[str, Described]:
        names = None if wildcards(self.pattern) else [self.pattern]
        found = recorded.channels(Selection.of(names, self.start, self.end))
        return {name: each for name, each in found.items() if self.matches(name)}


def with_their_needs(names: Iterable[str], rule_for: Callable[[str], Rule]) -> set[str]:
    """Their modes, flags, inputs and references, and those of these."""
    waiting, found = deque(names), set[str]()
    most = _MOST_NEEDED * len(waiting)
    while waiting and len(found) < most:
        if (name := waiting.popleft()) not in found:
            found.add(name)
            needs = needs_of(name, rule := rule_for(name))
            waiting += [*(needs.sources if needs else ()), *references_of(name, rule)]
    return found


class Playback:
    """With `on_alerts`, it repeats what operators did to the channels, and reports the alerts of that."""

    def __init__(
        self,
        recorded: Recorded,
        engine: Engine,
        wanted: Wanted,
        on_alerts: Callable[[list[Alert]], None] | None = None,
    ) -> None:
        self._recorded, self._engine, self.wanted, self._on_alerts = recorded, engine, wanted, on_alerts
        channels = wanted.channels(recorded)
        self._wanted_names = set(channels)
        names = list(channels) if wildcards(wanted.pattern) else [wanted.pattern]
        if missing := with_their_needs(names, engine.table.rule_for) - channels.keys():
            channels |= recorded.channels(Selection.of(missing, wanted.start, wanted.end))
        # The engine derives its own.
        self._channels = sorted((c for c in channels.values() if not c.facts["derived"]), key=lambda c: key_for(c.name))
        self._selection = Selection.of((each.name for each in self._channels), wanted.start, wanted.end)
        self.rows = 0
        self.live_from = np.inf  # the date of the first sample that the daemon took, and not `learn`

    def __iter__(self) -> Iterator[Batch]:
        actions = self._actions() if self._on_alerts else {}
        for batch in merged([self._stream(source) for source in self._recorded.sources()]):
            self.rows += len(starts_of(batch.messages))
            done = 0
            for cut, place, record in sorted(self._due(batch, actions), key=lambda due: due[0]):
                yield from self._seated(batch[done:cut])
                self._repeat(place, record, float(batch.times[done := cut]))
            yield from self._seated(batch[done:])

    def _stream(self, source: str) -> Iterator[Batch]:
        """A channel is still given as its place among the selected."""
        assert self._selection.keys is not None
        for rows in self._recorded.by_arrival(self._selection, source):
            if source == LIVE:
                self.live_from = min(self.live_from, rows["time"].min() / MICROS)
            yield Batch.of(
                self._selection.keys.searchsorted(rows["key"]), rows["time"] / MICROS, rows["value"], rows["message"]
            )

    def _seated(self, batch: Batch) -> Iterator[Batch]:
        indices = np.zeros(len(self._channels), np.int64)
        for place in np.flatnonzero(np.bincount(batch.channels)).tolist():
            name, facts = self._channels[place].name, self._channels[place].facts
            indices[place] = self._engine.channel(name, facts["labels"], facts["traits"])
        seated = Batch.of(indices[batch.channels], *batch.columns[1:])
        if len(seated := seated[np.flatnonzero(seated.channels >= 0)]):
            yield seated

    def _actions(self) -> dict[int, deque[tuple[float, dict[str, Any]]]]:
        """By the channel's place, each with the date of the sample before it."""
        places = {each.name: place for place, each in enumerate(self._channels)}
        actions: dict[int, deque[tuple[float, dict[str, Any]]]] = {}
        with self._recorded.state() as connection:
            query = "SELECT channel, after, record FROM actions WHERE after IS NOT NULL ORDER BY number"
            for name, after, record in connection.execute(query) if connection else ():
                if name in places:
                    actions.setdefault(places[name], deque()).append((after + 1 / MICROS, orjson.loads(record)))
        return actions

    @staticmethod
    def _due(
        batch: Batch, actions: dict[int, deque[tuple[float, dict[str, Any]]]]
    ) -> Iterator[tuple[int, int, dict[str, Any]]]:
        """Each action comes before the message with its channel's next sample."""
        starts = starts_of(batch.messages)
        for place, waiting in actions.items():
            own = np.flatnonzero(batch.channels == place) if waiting else np.zeros(0, np.int64)
            while waiting and len(later := own[batch.times[own] > waiting[0][0]]):
                yield int(starts[starts.searchsorted(later[0], "right") - 1]), place, waiting.popleft()[1]

    def _repeat(self, place: int, record: dict[str, Any], now: float) -> None:
        channel = self._engine.table.by_name.get(self._channels[place].name)
        with suppress(UserError):  # under other rules there may be nothing to accept
            if channel and self._on_alerts:
                self._on_alerts(correct(self._engine, channel, record, now) + self._engine.changeover.finish(now))

    @functools.cached_property
    def raised(self) -> list[Alert]:
        """The records that the daemon made of the wanted channels, up to the end of the wanted period."""
        with self._recorded.state() as connection:
            rows = connection.execute("SELECT channel, record FROM alerts ORDER BY number") if connection else ()
            records = (Alert.from_record(orjson.loads(record)) for name, record in rows if name in self._wanted_names)
            return [alert for alert in records if not alert.firing or alert.time <= self.wanted.end]

    @property
    def judged_until(self) -> float:
        """The clock raises alerts too, about a value that stands. So this may be later than the last sample."""
        return max((a.time + 0.001 for a in self.raised if a.firing and a.alert != "stale"), default=-np.inf)
