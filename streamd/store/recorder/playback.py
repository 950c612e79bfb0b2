"""Feeds recorded samples to an engine as they first came: in their order, and message by message."""

import functools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import orjson

from streamd.config.errors import UserError
from streamd.config.moments import parse_time
from streamd.config.patterns import glob, wildcards
from streamd.config.references import references_of
from streamd.config.rules import Rule
from streamd.config.windows import in_force
from streamd.detect.learning.watch import holds_value
from streamd.engine.changing.actions import correct
from streamd.engine.engine import Engine
from streamd.engine.merging import merged
from streamd.engine.recorder.rows import MICROS, Described, Selection, key_for, starts_of
from streamd.engine.records import Alert, Batch
from streamd.engine.routing.links import needs_of
from streamd.store.recorder.files import LIVE
from streamd.store.recorder.past_actions import PastAction, read_actions, read_windows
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
        with recorded.state() as connection:
            self._actions = read_actions(connection, channels)
            self._planned, self._windows = (
                list(engine.planned.windows.values()),
                read_windows(connection, self._actions),
            )
        self.rows = 0
        self.live_from = np.inf  # the date of the first sample that the daemon took, and not `learn`

    def __iter__(self) -> Iterator[Batch]:
        self._engine.planned.use(in_force(self._planned, self._windows))
        for batch in merged([self._stream(source) for source in self._recorded.sources()]):
            self.rows += len(starts_of(batch.messages))
            done = 0
            for mark in np.flatnonzero(batch.channels < 0).tolist():
                yield from self._seated(batch[done:mark])
                self._repeat(self._actions[~batch.channels[mark]], float(batch.times[mark]))
                done = mark + 1
            yield from self._seated(batch[done:])

    def _stream(self, source: str) -> Iterator[Batch]:
        """A channel is still given as its place among the selected. A negative one marks an action."""
        assert self._selection.keys is not None
        moments, done = np.array([each.message for each in self._actions], np.int64), 0
        for rows in self._recorded.by_arrival(self._selection, source):
            channels = self._selection.keys.searchsorted(rows["key"])
            batch = Batch.of(channels, rows["time"] / MICROS, rows["value"], rows["message"])
            if source == LIVE:
                self.live_from = min(self.live_from, batch.times.min())
                due = np.arange(done, done := max(done, int(moments.searchsorted(batch.messages[-1]))))
                before = batch.messages.searchsorted(moments[due], "right")
                marks = (~due, *(column[before] for column in batch.columns[1:]))
                batch = Batch.of(*map(np.insert, batch.columns, [before] * len(marks), marks))
            yield batch

    def _seated(self, batch: Batch) -> Iterator[Batch]:
        indices = np.zeros(len(self._channels), np.int64)
        for place in np.flatnonzero(np.bincount(batch.channels)).tolist():
            name, facts = self._channels[place].name, self._channels[place].facts
            indices[place] = self._engine.channel(name, facts["labels"], facts["traits"])
        seated = Batch.of(indices[batch.channels], *batch.columns[1:])
        if len(seated := seated[np.flatnonzero(seated.channels >= 0)]):
            yield seated

    def _repeat(self, action: PastAction, now: float) -> None:
        engine, record = self._engine, action.record
        if "plan" in record:
            self._windows[record["window"]] = record["plan"]
            engine.planned.use(in_force(self._planned, self._windows))
        if not self._on_alerts:
            return
        for channel in filter(None, map(engine.table.by_name.get, action.channels)):
            if holds_value(engine.table.row(channel.index)) and channel.rule.stale_after in (None, np.inf):
                self._on_alerts(engine.tick(min(parse_time(record["time"]), now), channel))
            with suppress(UserError):  # under other rules there may be nothing to accept
                self._on_alerts(correct(engine, channel, record, now))
        self._on_alerts(engine.changeover.finish(now))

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
