"""Channels that depend on other channels: operating modes, maintenance flags and derived values."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from streamd.config.patterns import fill, glob, referenced
from streamd.detect.compiling.layout import Ints
from streamd.engine.kernel import FLAG_LOWERED, FLAG_RAISED, SUSPENDED
from streamd.engine.records import LARGEST_VALUE, Batch
from streamd.engine.table import Channel, ChannelTable

MOST_MODES = 16
_Users = dict[str, dict[int, Channel]]
_OPERATIONS: dict[str, Callable[[list[float]], float]] = {
    "product": math.prod,
    "sum": math.fsum,
    "difference": lambda values: values[0] - values[1],
    "ratio": lambda values: values[0] / values[1] if values[1] else math.nan,
}


@dataclass(frozen=True, slots=True)
class _Needs:
    mode: str | None
    flag: str | None
    inputs: tuple[str, ...]

    @property
    def switches(self) -> list[str]:
        return [name for name in (self.mode, self.flag) if name]

    @property
    def sources(self) -> list[str]:
        return [*self.switches, *self.inputs]


def _needs_of(channel: Channel) -> _Needs | None:
    rule = channel.rule
    if not (rule.mode_from or rule.maintenance_from or rule.derive):
        return None
    mode, flag = (name and referenced(channel.name, name) for name in (rule.mode_from, rule.maintenance_from))
    return _Needs(
        mode, flag, tuple(referenced(channel.name, name) for name in rule.derive.inputs) if rule.derive else ()
    )


class Links:
    """Decides which lane takes each sample, and adds the derived samples to a batch."""

    def __init__(self, table: ChannelTable, capacity: int, skipped: Counter[str]) -> None:
        self._table, self.capacity, self._skipped = table, capacity, skipped
        self._needs: dict[int, _Needs] = {}
        # Each of these has, by a channel's name, the channels that need it, by their indices.
        self._sources: _Users = {}
        self.switches: _Users = {}  # modes and flags: they are meant to change, so they are not judged
        self._feeds: _Users = {}
        self._flagged: _Users = {}
        self._linked: Ints | None = None  # the channels that need or are needed; None once that has changed
        self._latest: dict[str, tuple[float, float]] = {}  # while a batch is routed
        self._held: set[str] = set()
        self.read_rules()

    def read_rules(self) -> None:
        self._deriving = [(pattern, rule.match) for rule in self._table.rules for pattern in rule.input_patterns()]

    def hold_switches(self) -> None:
        """While the rules change, one that has lost its last user may yet get a new one."""
        self._held = set(self.switches)

    def release_switches(self) -> None:
        for users, name in itertools.product((self._sources, self.switches), self._held):
            if not users.get(name):
                users.pop(name, None)
        self._held, self._linked = set(), None

    def derived_from(self, name: str) -> Iterable[str]:
        """Names of the derived channels that a channel of this name feeds."""
        fed = [(match, found) for pattern, match in self._deriving if (found := glob(pattern).fullmatch(name))]
        return [fill(match, found.groups()) for match, found in fed if match not in self._rules_behind(name, ())]

    def _rules_behind(self, name: str, passed: tuple[str, ...]) -> set[str]:
        """The rules that made a channel. None takes its own result again, which would never end."""
        behind = set(passed)
        for pattern, match in self._deriving:
            found = match not in passed and glob(match).fullmatch(name)
            if found and (source := fill(pattern, found.groups())) in self._table.by_name:
                behind |= self._rules_behind(source, (*passed, match))
        return behind

    def _stands(self, name: str) -> bool:
        """Whether a channel's last value is its present one, however old."""
        channel, rows = self._table.by_name.get(name), self._table.rows
        return bool(channel and rows["tuning"]["holds"][channel.index])

    def inputs_stand(self, derived: Channel) -> bool:
        names = derived.rule.derive.inputs if derived.rule.derive else []
        inputs = [referenced(derived.name, name) for name in names]
        return all(self._stands(name) for name in inputs if name in self._table.by_name)

    def register(self, channel: Channel) -> None:
        """For a channel that is new, or has a new rule."""
        if channel.name in self._sources:
            self._linked = None
        if (needs := _needs_of(channel)) == self._needs.get(channel.index):
            return
        self.unregister(channel)
        if needs:
            self._needs[channel.index], self._linked = needs, None
            for users, name in self._entries(needs):
                users.setdefault(name, {})[channel.index] = channel

    def unregister(self, channel: Channel) -> None:
        if self.involves(channel):
            self._linked = None
        for users, name in self._entries(needs) if (needs := self._needs.pop(channel.index, None)) else ():
            users.get(name, {}).pop(channel.index, None)
            if not users.get(name) and not (name in self._held and (users is self.switches or users is self._sources)):
                users.pop(name, None)

    def _entries(self, needs: _Needs) -> list[tuple[_Users, str]]:
        tables = (self._sources, self.switches, self._feeds, self._flagged)
        names = (needs.sources, needs.switches, needs.inputs, [needs.flag] if needs.flag else [])
        return [(users, name) for users, own in zip(tables, names, strict=True) for name in own]

    def involves(self, channel: Channel) -> bool:
        return channel.index in self._needs or channel.name in self._sources

    def neighbours(self, channel: Channel) -> list[str]:
        """Its inputs, and those of what it feeds."""
        derived = [channel.index, *self._feeds.get(channel.name, ())]
        return [name for index in derived if index in self._needs for name in self._needs[index].inputs]

    def route(self, batch: Batch) -> tuple[Batch, Ints]:
        """The batch with its derived samples, and the lane of every sample."""
        if not self._sources:
            return batch, batch.channels
        if self._linked is None:
            sources = filter(None, map(self._table.by_name.get, self._sources))
            self._linked = np.array([*self._needs, *(source.index for source in sources)], np.int64)
        places = np.flatnonzero(np.isin(batch.channels, self._linked))
        lanes = batch.channels.copy()
        added: list[tuple[int, int, int, float, float, int]] = []
        columns = (batch.messages[places], places, batch.channels[places], batch.times[places], batch.values[places])
        for message, group in itertools.groupby(zip(*(c.tolist() for c in columns), strict=True), lambda s: s[0]):
            samples = [(place, self._table[index], time, value) for _, place, index, time, value in group]
            # A mode or flag applies to its whole message, wherever in it the field stands.
            for _, channel, time, value in samples:
                if self._note(channel.name, time, value):
                    word = FLAG_RAISED if value else FLAG_LOWERED
                    silent = self._covered_by(channel.name, {sample[1].name for sample in samples})
                    added += [(samples[-1][0] + 1, index, word, time, value, message) for index in silent]
            for place, channel, _, _ in samples:
                lanes[place] = self._lane(channel)
            for channel, time, value in self._derive([sample[1] for sample in samples]):
                added.append((samples[-1][0] + 1, channel.index, self._lane(channel), time, value, message))
        self._latest.clear()
        if not added:
            return batch, lanes
        after, *extra = zip(*added, strict=True)
        whole = (batch.channels, lanes, batch.times, batch.values, batch.messages)
        channels, lanes, times, values, messages = (np.insert(a, after, b) for a, b in zip(whole, extra, strict=True))
        return Batch.of(channels, times, values, messages), lanes.astype(np.int64)

    def _covered_by(self, flag: str, reported: set[str]) -> list[int]:
        """The channels under a flag that are not in its message. They may be silent, and must hear of it too."""
        return [c.index for c in self._flagged[flag].values() if c.name not in reported and c.name not in self.switches]

    def _reading(self, name: str) -> tuple[float, float]:
        """A channel's latest time and value, counting this batch so far."""
        if name in self._latest:
            return self._latest[name]
        channel, clocks = self._table.by_name.get(name), self._table.rows["clock"]
        if not channel or not (clock := clocks[channel.index])["samples"]:
            return -math.inf, math.nan
        return float(clock["stamp"]), float(clock["value"])

    def _note(self, name: str, time: float, value: float) -> bool:
        """True if this raises or lowers a maintenance flag."""
        if name not in self._sources or time < (earlier := self._reading(name))[0]:
            return False
        self._latest[name] = (time, value)
        return name in self._flagged and (abs(earlier[1]) > 0) != bool(value)

    def dependent(self) -> Iterable[int]:
        """The channels that are under a maintenance flag, up or down."""
        return (index for channels in self._flagged.values() for index in channels)

    def is_suspended(self, channel: Channel) -> bool:
        needs = self._needs.get(channel.index)
        return channel.name in self.switches or bool(needs and needs.flag and abs(self._reading(needs.flag)[1]) > 0)

    def has_mode(self, channel: Channel) -> bool:
        needs = self._needs.get(channel.index)
        return bool(needs and needs.mode and needs.mode in self._table.by_name)

    def _lane(self, channel: Channel) -> int:
        needs = self._needs.get(channel.index)
        if self.is_suspended(channel):
            return SUSPENDED
        if not (needs and needs.mode):
            return channel.index
        value = self._reading(needs.mode)[1]
        if math.isnan(value):
            return channel.index  # the mode is not known yet
        mode, lanes = f"{value:g}", self._table.lanes.get(channel.name, _NO_LANES)
        if mode in lanes:
            return lanes[mode].index
        if len(lanes) >= MOST_MODES or len(self._table) >= self.capacity:
            self._skipped["too_many_modes"] += 1
            return channel.index
        return self._table.add(channel.name, channel.labels, mode, channel.traits).index

    def _derive(self, reported: list[Channel]) -> Iterable[tuple[Channel, float, float]]:
        """A derived sample is made once every input has reported since the last, within `max_age`, or stands."""
        undefined: set[str] = set()
        made: set[str] = set()
        for source in reported:  # grows as derived channels feed others
            for channel in self._feeds.get(source.name, _NO_USERS).values():
                derive, inputs = channel.rule.derive, self._needs[channel.index].inputs
                times, values = zip(*map(self._reading, inputs), strict=True)
                last = self._reading(channel.name)[0]
                if not derive or min(times) == -math.inf or max(times) < last:
                    continue
                old = (n for n, t in zip(inputs, times, strict=True) if t <= last or max(times) - t > derive.max_age)
                if not all(map(self._stands, old)) or (max(times) == last and channel.name in made):
                    continue
                value = _OPERATIONS[derive.operation](list(values))
                if not abs(value) <= LARGEST_VALUE:
                    self._skipped["not_finite"] += channel.name not in undefined
                    undefined.add(channel.name)
                    continue
                self._latest[channel.name] = (max(times), value)
                made.add(channel.name)
                reported.append(channel)
                yield channel, max(times), value


_NO_LANES: Mapping[str, Channel] = {}
_NO_USERS: Mapping[int, Channel] = {}
