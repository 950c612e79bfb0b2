"""Recorded samples, or points that sum them up, as columns. Times are whole microseconds since 1970."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import orjson
from numpy.typing import NDArray

from streamd.config.moments import LATEST_TIME
from streamd.engine.channels.known_words import WORDS, with_earlier_words
from streamd.engine.channels.table import Channel

Ints = NDArray[np.int64]
Doubles = NDArray[np.float64]
MICROS = 1_000_000
# The state and the files hold it as it is, so a change needs a migration.
TRACED = ("evidence", "baseline", "usual_noise", "noise", "expected", "low_limit", "high_limit")
SAVED_TRACE = np.dtype([(name, "<f8") for name in TRACED])
# `key` stands for the channel. `message` rises in the order of arrival, and the samples of one message share it.
VALUE_COLUMNS = ("key", "message", "time", "value")
SAMPLE_COLUMNS = (*VALUE_COLUMNS, "reading", "trace")  # the last is a place among the `traces`, or −1
# A point sums up `count` readings from `time` to `last`. The two `held` extremes are those of two readings in a row.
POINT_COLUMNS = ("key", "time", "last", "count", "low", "median", "high", "held_low", "held_high", *TRACED)
WHOLE_COLUMNS = ("key", "message", "time", "last", "count", "trace")


def key_for(name: str) -> int:
    return int.from_bytes(hashlib.blake2b(name.encode(errors="replace"), digest_size=8).digest(), signed=True)


def micros(seconds: float) -> int:
    return round(min(max(seconds, -2 * LATEST_TIME), 2 * LATEST_TIME) * MICROS)


class Described(NamedTuple):
    """All that a replay must know of a channel."""

    name: str
    description: str

    @classmethod
    def of(cls, channel: Channel) -> Self:
        facts = {"labels": channel.labels, "traits": channel.traits, "derived": bool(channel.rule.derive)}
        return cls(channel.name, orjson.dumps(facts).decode())

    @property
    def facts(self) -> dict[str, Any]:
        return dict(orjson.loads(self.description))


def description_after(earlier: str, later: str) -> str:
    """The later one, but with the words that a channel spoke before it was forgotten."""
    if earlier == later or WORDS not in earlier or WORDS not in (traits := orjson.loads(earlier)["traits"]):
        return later
    facts = orjson.loads(later)
    return orjson.dumps(facts | {"traits": with_earlier_words(facts["traits"], traits)}).decode()


def describe_anew(channels: dict[int, Described], later: Mapping[int, Described]) -> None:
    for key, each in later.items():
        if (earlier := channels.setdefault(key, each)) != each:
            channels[key] = each._replace(description=description_after(earlier.description, each.description))


class Selection(NamedTuple):
    """Both ends belong to it."""

    keys: Ints | None = None  # sorted; None for every channel
    start: int = micros(-np.inf)
    end: int = micros(np.inf)

    @classmethod
    def of(cls, names: Iterable[str] | None, start: float = -np.inf, end: float = np.inf) -> Self:
        keys = None if names is None else np.unique(np.fromiter(map(key_for, names), np.int64))
        return cls(keys, micros(start), micros(end))

    def has_keys(self, keys: Ints) -> NDArray[np.bool_]:
        return np.ones(len(keys), np.bool_) if self.keys is None else np.isin(keys, self.keys)

    def overlaps(self, first: Any, last: Any) -> Any:
        return (last >= self.start) & (first <= self.end)


@dataclass(frozen=True, slots=True)
class Rows:
    columns: Mapping[str, NDArray[Any]]
    channels: Mapping[int, Described] = field(default_factory=dict)  # by key; only where they were asked for
    traces: NDArray[np.void] = field(default_factory=lambda: np.zeros(0, SAVED_TRACE))

    @classmethod
    def joined(cls, parts: Iterable["Rows"], columns: Iterable[str]) -> "Rows":
        parts = list(parts)
        nothing = {name: np.zeros(0, np.int64 if name in WHOLE_COLUMNS else float) for name in columns}
        channels: dict[int, Described] = {}
        for part in parts:
            describe_anew(channels, part.channels)
        joined = {name: np.concatenate([empty, *(part[name] for part in parts)]) for name, empty in nothing.items()}
        if "trace" not in joined:
            return cls(joined, channels)
        traces = np.concatenate([np.zeros(0, SAVED_TRACE), *(part.traced()[1] for part in parts)])
        joined["trace"][joined["trace"] >= 0] = np.arange(len(traces))
        return cls(joined, channels, traces)

    def __len__(self) -> int:
        return len(self.columns["key"])

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.columns[name]

    def at(self, places: slice | NDArray[Any]) -> "Rows":
        if not isinstance(places, slice) and places.dtype == np.bool_:
            places = slice(None) if places.all() else np.flatnonzero(places)
        return Rows({name: column[places] for name, column in self.columns.items()}, self.channels, self.traces)

    def sorted_by(self, *names: str) -> "Rows":
        """Equal rows keep their order."""
        return self.at(np.lexsort([self[name] for name in reversed(names)]))

    def starts(self) -> Ints:
        """Where each channel's rows begin."""
        return starts_of(self["key"])

    def described(self) -> "Rows":
        """Without the descriptions of channels that it has no row of."""
        return Rows(self.columns, {key: self.channels[key] for key in self["key"][self.starts()].tolist()}, self.traces)

    def traced(self) -> tuple[Ints, NDArray[np.void]]:
        """The rows that have a trace, and those traces. Unlike a sample, a point has a column for each figure."""
        if "trace" in self.columns:
            return (places := np.flatnonzero(self["trace"] >= 0)), self.traces.take(self["trace"][places])
        traces = np.empty(len(places := np.flatnonzero(~np.isnan(self["evidence"]))), SAVED_TRACE)
        for name in TRACED:
            traces[name] = self[name][places]
        return places, traces


def starts_of(*columns: NDArray[Any]) -> Ints:
    """The first row, and each in which one of the columns changes."""
    changes = np.zeros(len(columns[0]), np.bool_)
    for column in columns:
        changes[1:] |= column[1:] != column[:-1]
    changes[:1] = True
    return np.flatnonzero(changes)
