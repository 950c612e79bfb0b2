"""Planned maintenance. A window acts as a maintenance flag that goes up and down on each channel's own time.

It only marks samples and adds steps. The journal keeps those, so no row has to know of a window.
"""

import functools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import orjson
from numpy.typing import NDArray

from streamd.config.durations import DAY
from streamd.config.moments import parse_time
from streamd.config.scope import Scope
from streamd.config.windows import Span, Window
from streamd.detect.compiling.layout import Doubles, Ints
from streamd.detect.timing.clock import Present
from streamd.engine.channels.table import FORMERLY, Channel, ChannelTable
from streamd.engine.routing.links import Links, is_raised
from streamd.engine.routing.router import predict
from streamd.engine.spans import united
from streamd.engine.stepping.steps import FLAG, SAMPLE, STEP, Steps

Marks = NDArray[np.bool_]
_BACKLOG_PAUSE, _LONGEST_BACKLOG = 5.0, 600.0  # seconds after which one is over; and for which one is waited for
_FURTHEST_AHEAD = 30 * DAY  # a later stamp is that of a wrong clock


class Planned:
    def __init__(self, table: ChannelTable, links: Links) -> None:
        self._table, self._links = table, links
        self.windows: dict[str, Window] = {}
        self._members: dict[str, tuple[int, Marks]] = {}  # by selection: an edition of the table, and marks by row
        self._spans_in = functools.lru_cache(8)(self._spans_in_days)
        self._reached = np.zeros(0)  # by row, up to when the channel has been told of the edges
        self._is_changed = False
        self._downtime, self._downtime_at = 0.0, -math.inf

    def use(self, windows: Iterable[Window]) -> None:
        self.windows, self._is_changed = {window.id: window for window in windows}, True
        self._members = {key: self._members[key] for key in map(_key, self.windows.values()) if key in self._members}
        self._spans_in.cache_clear()

    def covering(self, channel: Channel) -> list[Window]:
        return [window for window in self.windows.values() if is_covered(window, channel)]

    def route(self, steps: Steps, present: Present) -> Steps:
        """Marks the samples that lie in a window. Each edge of a window becomes a step before the next sample."""
        if not (self.windows and len(steps)):
            return steps
        records = steps.records
        times = np.concatenate([records["stamp"], self._last_times(np.unique(records["channel"]), present)])
        latest = present.now if present.live else -math.inf
        if not (near := self._near(np.nanmin(times), max(np.nanmax(times), latest), present)):
            return steps
        places = np.flatnonzero(np.isin(records["kind"], (SAMPLE, FLAG)) & ~records["is_switch"])
        groups = self._alike(records["channel"][places], near)
        added = [self._mark(steps, places[chosen], edges, present) for chosen, edges in groups]
        if not sum(len(before) for before, _ in added):
            return steps
        before, flagged = map(np.concatenate, zip(*added, strict=True))
        return Steps(np.insert(records, before, flagged), np.insert(steps.messages, before, steps.messages[before]))

    def _mark(self, steps: Steps, places: Ints, edges: Doubles, present: Present) -> tuple[Ints, NDArray[np.void]]:
        """Of samples and changes of flags. Returns steps for the edges, each with the place that it is to go before."""
        records = steps.records
        places = places[np.argsort(records["channel"][places], kind="stable")]
        times, counts = records["stamp"][places], records["kind"][places] == FLAG
        predicted = predict(self._table, steps[places[samples := np.flatnonzero(~counts)]], present)
        times[samples], counts[samples] = predicted.records["when"], predicted.taken()
        places, times = places[counts], times[counts]
        channels, earlier, was_held = (
            records["channel"][places],
            np.roll(times, 1),
            np.roll(records["suspended"][places], 1),
        )
        firsts = np.flatnonzero(np.diff(channels, prepend=-1))
        earlier[firsts], was_held[firsts] = (
            self._since(channels[firsts], times[firsts], present),
            self._held(channels[firsts]),
        )
        self._reached[channels] = times
        owners, flags = _crossings(edges, channels, earlier, times)
        flags["suspended"] |= was_held[owners]
        records["suspended"][places] |= _is_inside(edges, times)
        return places[owners], flags

    def in_silence(self, present: Present, only: Channel | None = None) -> Steps | None:
        """Steps for the edges that channels have passed since their last samples, and for changes of the windows."""
        table = self._table
        if present.downtime != self._downtime:
            self._downtime, self._downtime_at = present.downtime, present.now
        if not (self.windows or self._is_changed):
            return None
        self._is_changed &= only is not None
        rows = table.rows[: len(table.channels)]
        indices = np.array([only.index]) if only else np.flatnonzero(rows["clock"]["samples"])
        if not len(indices := indices[~rows["awaited"][indices] & (rows["clock"]["samples"][indices] > 0)]):
            return None
        # A channel whose samples come late is as far behind now.
        last, arrivals = self._last_times(indices, present), rows["clock"]["arrival"][indices]
        times = last + np.maximum(present.now - arrivals, 0.0)
        earlier, held = self._since(indices, times, present), self._held(indices)
        wanted, is_up = held.copy(), rows["suspended"][indices]
        flags = []
        for chosen, edges in self._alike(indices, self._near(earlier.min(), times.max(), present)):
            chosen = chosen[~held[chosen]]
            if present.live:
                times[chosen] = self._allowing_for_a_backlog(
                    edges, earlier[chosen], times[chosen], last[chosen], arrivals[chosen], present.now
                )
            owners, crossed = _crossings(edges, indices[chosen], earlier[chosen], times[chosen])
            wanted[chosen] = _is_inside(edges, times[chosen])
            is_up[chosen[owners]] = wanted[chosen[owners]]
            flags.append(crossed)
        self._reached[indices] = times
        amiss = np.flatnonzero((is_up != wanted) & ~held)
        records = np.concatenate([*flags, _flags(indices[amiss], times[amiss], wanted[amiss])])
        return Steps(records, np.arange(len(records))) if len(records) else None

    def _allowing_for_a_backlog(
        self, edges: Doubles, earlier: Doubles, times: Doubles, last: Doubles, arrivals: Doubles, now: float
    ) -> Doubles:
        """A window that is over ends for its silent channels once no more samples come from inside it."""
        coming_from = last[now - arrivals < _BACKLOG_PAUSE].min(initial=np.inf)
        coming_from = -np.inf if now - self._downtime_at < _BACKLOG_PAUSE else coming_from
        ends = np.append(edges, [np.inf, np.inf])[edges.searchsorted(earlier, "right") | 1]
        waits = (coming_from < ends) & (now - np.maximum(arrivals, self._downtime_at) < _LONGEST_BACKLOG)
        is_overdue = _is_inside(edges, times) & (times < ends) & (ends <= now)
        return np.where(waits, np.minimum(times, np.nextafter(ends, 0)), np.where(is_overdue, ends, times))

    def _held(self, indices: Ints) -> Marks:
        """Those that a flag suspends, or that are switches."""
        links = self._links
        raised = (users for flag, users in links.flagged.items() if is_raised(links.last_value(flag)))
        return np.isin(indices, [*links.indices()[2].tolist(), *(index for users in raised for index in users)])

    def _last_times(self, indices: Ints, present: Present) -> Doubles:
        """NaN for a channel that has not been heard."""
        rows, offset = self._table.rows, "date_offset" if present.live else "real_offset"
        times = rows["clock"]["stamp"][indices] + rows["clock"][offset][indices]
        return np.where((rows["clock"]["samples"][indices] > 0) & ~rows["awaited"][indices], times, np.nan)

    def _since(self, indices: Ints, times: Doubles, present: Present) -> Doubles:
        """Up to when these channels know of the edges, as they now come to these times."""
        if missing := len(self._table.rows) - len(self._reached):
            self._reached = np.pad(self._reached, (0, missing))
        last, reached = self._last_times(indices, present), self._reached[indices]
        return np.where(np.isnan(last), times, np.where(reached <= times, np.maximum(last, reached), last))

    def _near(self, first: float, last: float, present: Present) -> list[tuple[Window, list[Span]]]:
        last = min(last, present.now + _FURTHEST_AHEAD)
        spans = self._spans_in(math.floor(min(first, last) / DAY), math.floor(last / DAY) + 1)
        return [(window, own) for window, own in spans if any(start <= last and end > first for start, end in own)]

    def _spans_in_days(self, first: int, beyond: int) -> list[tuple[Window, list[Span]]]:
        return [(each, spans) for each in self.windows.values() if (spans := each.spans(first * DAY, beyond * DAY))]

    def _alike(self, indices: Ints, near: Sequence[tuple[Window, list[Span]]]) -> Iterator[tuple[Ints, Doubles]]:
        """Places among `indices` that the same windows cover, and the starts and ends of those in turn."""
        kinds, covers = np.zeros(len(indices), np.int64), list[tuple[Marks, list[Span]]]()
        for window, spans in near:
            if (marks := self._covered_by(window)[indices]).any():
                kinds = np.unique(2 * kinds + marks, return_inverse=True)[1]
                covers.append((marks, spans))
        for kind in range(kinds.max() + 1 if covers else 0):
            chosen = np.flatnonzero(kinds == kind)
            if spans := [span for marks, own in covers if marks[chosen[0]] for span in own]:
                yield chosen, united(spans).ravel()

    def _covered_by(self, window: Window) -> Marks:
        table = self._table
        edition, marks = self._members.get(key := _key(window), (0, np.zeros(0, np.bool_)))
        if edition != table.edition or len(marks) != len(table.rows):
            marks = np.pad(marks, (0, len(table.rows) - len(marks)))
            news = np.flatnonzero(table.editions > edition)
            marks[news] = [bool(each and is_covered(window, each)) for each in map(table.channels.__getitem__, news)]
            self._members[key] = table.edition, marks
        return marks


def is_covered(scope: Scope, channel: Channel) -> bool:
    """A window also follows a channel that has been renamed since it was planned."""
    labels = channel.all_labels() if scope.labels and channel.rule.labels else channel.labels
    if scope.covers(channel.name, labels):
        return True
    if not (FORMERLY in channel.traits and isinstance(scope, Window)):
        return False
    since = parse_time(scope.declared) if scope.declared else -math.inf
    return any(
        time >= since and scope.covers(name, labels) for time, name, labels in orjson.loads(channel.traits[FORMERLY])
    )


def _key(window: Window) -> str:
    return repr((window.selection, window.declared))


def _is_inside(edges: Doubles, times: Doubles) -> Marks:
    return np.asarray(edges.searchsorted(times, "right") % 2 == 1)


def _crossings(edges: Doubles, channels: Ints, earlier: Doubles, times: Doubles) -> tuple[Ints, NDArray[np.void]]:
    """A step for each edge after an `earlier` time and up to the later one, with the place of those times."""
    passed = edges.searchsorted(earlier, "right")
    counts = np.maximum(edges.searchsorted(times, "right") - passed, 0)
    owners = np.repeat(np.arange(len(counts)), counts)
    crossed = passed[owners] + np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
    return owners, _flags(channels[owners], edges[crossed], crossed % 2 == 0)


def _flags(channels: Ints, times: Doubles, raised: Marks) -> NDArray[np.void]:
    records = np.zeros(len(channels), STEP)
    records["kind"], records["channel"], records["mode_row"] = FLAG, channels, channels
    records["stamp"], records["suspended"] = times, raised
    return records
