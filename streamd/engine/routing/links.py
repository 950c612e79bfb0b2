"""Channels that depend on other channels: operating modes, maintenance flags and derived values."""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from streamd.config.errors import printable
from streamd.config.patterns import fill, glob, referenced
from streamd.config.rules import Rule, spelling_of
from streamd.detect.compiling.layout import Ints
from streamd.detect.words import code_of, is_word, key_of
from streamd.engine.channels.table import Channel, ChannelTable

_Users = dict[str, dict[int, Channel]]
_RAISING_WORDS = {key_of(code_of(word)) for word in ("maintenance", "service", "active")}


def is_raised(flag: float) -> bool:
    """Of a maintenance flag. Most words leave it down, so that no unforeseen one blinds a channel."""
    return key_of(flag) in _RAISING_WORDS if is_word(flag) else abs(flag) > 0


@dataclass(frozen=True, slots=True)
class Needs:
    mode: str | None
    flag: str | None
    inputs: tuple[str, ...]

    @property
    def switches(self) -> list[str]:
        return [name for name in (self.mode, self.flag) if name]

    @property
    def sources(self) -> list[str]:
        return [*self.switches, *self.inputs]


def needs_of(channel: str, rule: Rule) -> Needs | None:
    if not (rule.mode_from or rule.maintenance_from or rule.derive):
        return None
    mode, flag = (name and referenced(channel, name) for name in (rule.mode_from, rule.maintenance_from))
    return Needs(mode, flag, tuple(referenced(channel, name) for name in rule.derive.inputs) if rule.derive else ())


class Links:
    """Which channels need which."""

    def __init__(self, table: ChannelTable) -> None:
        self._table = table
        self.needs: dict[int, Needs] = {}
        # Each of these has, by a channel's name, the channels that need it, by their indices.
        self.sources: _Users = {}
        self.switches: _Users = {}  # modes and flags: they are meant to change, so they are not judged
        self.feeds: _Users = {}
        self.flagged: _Users = {}
        self.moded: _Users = {}
        self._indices: tuple[Ints, Ints, Ints] | None = None  # None once the links have changed
        self._held: set[str] = set()
        self.read_rules()

    def read_rules(self) -> None:
        self._deriving = [(pattern, rule.match) for rule in self._table.rules for pattern in rule.input_patterns()]

    def hold_switches(self) -> None:
        """While the rules change, one that has lost its last user may yet get a new one."""
        self._held = set(self.switches)

    def release_switches(self) -> None:
        for users, name in itertools.product((self.sources, self.switches), self._held):
            if not users.get(name):
                users.pop(name, None)
        self._held, self._indices = set(), None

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

    def holds_value(self, name: str) -> bool:
        """Whether a channel's last value is its present one, however old."""
        channel, rows = self._table.by_name.get(name), self._table.rows
        return bool(channel and rows["tuning"]["holds"][channel.index])

    def inputs_stand(self, derived: Channel) -> bool:
        names = derived.rule.derive.inputs if derived.rule.derive else []
        inputs = [referenced(derived.name, name) for name in names]
        return all(self.holds_value(name) for name in inputs if name in self._table.by_name)

    def register(self, channel: Channel) -> None:
        """For a channel that is new, or has a new rule."""
        if channel.name in self.sources:
            self._indices = None
        if (needs := needs_of(channel.name, channel.rule)) == self.needs.get(channel.index):
            return
        self.unregister(channel)
        if needs:
            self.needs[channel.index], self._indices = needs, None
            for users, name in self._entries(needs):
                users.setdefault(name, {})[channel.index] = channel

    def unregister(self, channel: Channel) -> None:
        if self.involves(channel):
            self._indices = None
        for users, name in self._entries(needs) if (needs := self.needs.pop(channel.index, None)) else ():
            users.get(name, {}).pop(channel.index, None)
            if not users.get(name) and not (name in self._held and (users is self.switches or users is self.sources)):
                users.pop(name, None)

    def _entries(self, needs: Needs) -> list[tuple[_Users, str]]:
        tables = (self.sources, self.switches, self.feeds, self.flagged, self.moded)
        names = (needs.sources, needs.switches, needs.inputs, filter(None, [needs.flag]), filter(None, [needs.mode]))
        return [(users, name) for users, own in zip(tables, names, strict=True) for name in own]

    def involves(self, channel: Channel) -> bool:
        return channel.index in self.needs or channel.name in self.sources

    def neighbours(self, channel: Channel) -> list[str]:
        """Its inputs, and those of what it feeds."""
        derived = [channel.index, *self.feeds.get(channel.name, ())]
        return [name for index in derived if index in self.needs for name in self.needs[index].inputs]

    def indices(self) -> tuple[Ints, Ints, Ints]:
        """Of the channels that need or are needed; of those that are needed; and of the switches among them."""
        if self._indices is None:
            needed, switches = (
                [channel.index for channel in filter(None, map(self._table.by_name.get, names))]
                for names in (self.sources, self.switches)
            )
            self._indices = (
                np.array([*self.needs, *needed], np.int64),
                np.array(needed, np.int64),
                np.array(switches, np.int64),
            )
        return self._indices

    def dependent(self) -> Iterable[int]:
        """The channels that are under a maintenance flag, up or down."""
        return (index for channels in self.flagged.values() for index in channels)

    def is_suspended(self, channel: Channel, value_of: Callable[[str], float] | None = None) -> bool:
        """`value_of` gives a flag's value by its name, where that is not yet in its row."""
        needs, value_of = self.needs.get(channel.index), value_of or self.last_value
        return channel.name in self.switches or bool(needs and needs.flag and is_raised(value_of(needs.flag)))

    def last_value(self, name: str) -> float:
        channel, clocks = self._table.by_name.get(name), self._table.rows["clock"]
        return float(clocks["value"][channel.index]) if channel and clocks["samples"][channel.index] else math.nan

    def idle_limits(self) -> list[str]:
        """Says where limits hold in no mode that has been heard so far."""
        mode_rows = self._table.mode_rows
        unheard = {
            name: user.rule.in_mode
            for name, users in self.moded.items()
            for user in users.values()
            if user.rule.in_mode
            and not any(spelling_of(mode) in user.rule.in_mode for mode in mode_rows.get(user.name, ()))
        }
        return [
            f"{printable(name)} has not been {printable(' or '.join(modes))} so far, so its limits have not held"
            for name, modes in unheard.items()
        ]

    def has_mode(self, channel: Channel) -> bool:
        needs = self.needs.get(channel.index)
        return bool(needs and needs.mode and needs.mode in self._table.by_name)
