"""Keeps the lives that the channels of each fleet have finished, for their sisters to learn from."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamd.config.moments import rfc3339
from streamd.detect.checks.maintenance.state import is_on_course, take_life_end
from streamd.detect.compiling.layout import Doubles, dtype_of
from streamd.detect.timing.clock import as_date
from streamd.detect.trend.trend import Trend
from streamd.detect.trend.window import bucket_at, length
from streamd.detect.wear.sisters import POINTS, Life
from streamd.engine.channels.table import Channel, ChannelTable

MOST_LIVES, MOST_FLEETS = 24, 1000
_FEWEST_POINTS = 4
NO_LIVES = np.zeros(0, dtype_of(Life))


class Finished(NamedTuple):
    channel: str
    ended: float  # as a date
    direction: float
    times: list[float]
    distances: list[float]


class Fleets:
    def __init__(self, table: ChannelTable) -> None:
        self._table = table
        self.lives: dict[str, list[Finished]] = {}  # by fleet, the oldest first
        self._packed: dict[str, NDArray[np.void]] = {}
        self._unsaved: set[str] = set()

    def packed(self, channel: Channel) -> NDArray[np.void]:
        """The lives of its fleet, for kernels."""
        return self._packed.get(channel.rule.fleet or "", NO_LIVES)

    def members(self) -> NDArray[np.bool_]:
        """By channel."""
        return self._table.rows["tuning"]["in_fleet"][: len(self._table.channels)]

    def note(self, channel: Channel) -> None:
        """Files the life that has just ended in its present mode, if one has."""
        row = self._table.row(channel.index)
        mode_row = self._table.row(row.mode_row)
        state = mode_row.maintenance
        if not (ends := take_life_end(state)) or not channel.rule.fleet:
            return
        since, until = (state.life_began, np.inf) if state.life_ended else (state.earlier_life, state.life_began)
        times, levels = _points(mode_row.trend, since or -np.inf, until)
        if life := _life(times, state.direction * (state.limit - levels), ends):
            self.add(channel.rule.fleet, Finished(channel.name, as_date(row.clock, ends), state.direction, *life))

    def add(self, fleet: str, life: Finished) -> None:
        if fleet not in self.lives and len(self.lives) >= MOST_FLEETS:
            self._keep(min(self.lives, key=lambda name: self.lives[name][-1].ended), [])
        others = [each for each in self.lives.get(fleet, ()) if not _is_the_same(each, life)]
        self._keep(fleet, sorted([*others, life], key=lambda each: each.ended)[-MOST_LIVES:])
        # The journal cannot say which samples came before this life was known, so none may be left to it.
        members = np.flatnonzero(self.members()).tolist()
        self._table.unjournaled.update(index for index in members if self._table[index].rule.fleet == fleet)

    def _keep(self, fleet: str, lives: list[Finished]) -> None:
        self._unsaved.add(fleet)
        self.lives[fleet], self._packed[fleet] = lives, np.array([each[2:] for each in lives], dtype_of(Life))
        if not lives:
            del self.lives[fleet], self._packed[fleet]

    def inherit(self, name: str, other: "Fleets") -> None:
        for fleet, lives in other.lives.items():
            for life in (each for each in lives if each.channel == name):
                self.add(fleet, life)

    def curves(self, channel: Channel) -> list[dict[str, Any]]:
        """Its sisters' lives, placed so that each reaches this channel's limit when the forecast does."""
        row = self._table.row(channel.index)
        judge = self._table.in_charge(row.mode_row)
        state = judge.maintenance
        if not (judge.tuning.in_fleet and judge.trend.known and is_on_course(state)):
            return []
        return [
            {
                "channel": life.channel,
                "ended": rfc3339(round(life.ended)),
                "time": [as_date(row.clock, state.reaches) - before for before in reversed(life.times)],
                "value": [state.limit - state.direction * distance for distance in reversed(life.distances)],
            }
            for life in self.lives.get(channel.rule.fleet or "", ())
            if life.direction == state.direction
        ]

    def unsaved(self) -> Iterator[tuple[str, Any]]:
        """Notes to save, by their names, and None for those to delete."""
        while self._unsaved:
            fleet = self._unsaved.pop()
            yield fleet, [list(each) for each in self.lives.get(fleet, ())] or None

    def restore(self, notes: Mapping[str, Any]) -> None:
        for fleet, lives in notes.items():
            self._keep(fleet, [Finished(*each) for each in lives])
        self._unsaved.clear()


def _is_the_same(one: Finished, other: Finished) -> bool:
    """As when a recording is taught twice."""
    return one.channel == other.channel and abs(one.ended - other.ended) < min(one.times[-1], other.times[-1]) / 2


def _points(trend: Trend, since: float, until: float) -> tuple[Doubles, Doubles]:
    """Times and levels, from the finest of the trend's windows that holds each stretch."""
    past = [trend.past.buckets[index] for index in range(trend.past.used)]
    coarse, fine = (
        [bucket_at(window, index) for index in range(length(window))] for window in (trend.coarse, trend.fine)
    )
    buckets = [each for each in (*past, *coarse) if not fine or each.time < fine[0].time] + fine
    points = np.array([(each.time, each.value) for each in buckets if since <= each.time < until]).reshape(-1, 2)
    return points[:, 0], points[:, 1]


def _life(times: Doubles, distances: Doubles, ends: float) -> tuple[list[float], list[float]] | None:
    """Smoothed so that it only ever nears its limit. If it has not got there, it does at `ends`."""
    from scipy.optimize import isotonic_regression  # slow to import

    if len(times) < _FEWEST_POINTS:
        return None
    fitted = isotonic_regression(distances, increasing=False)
    middles = np.add.reduceat(times, fitted.blocks[:-1]) / np.diff(fitted.blocks)
    times, distances = np.append(times[0], middles), np.append(fitted.x[0], fitted.x[fitted.blocks[:-1]])
    if distances[-1] <= 0:
        ends = float(np.interp(0, distances[::-1], times[::-1]))
    kept = (distances > 0) & (times < ends)
    if kept.sum() < _FEWEST_POINTS:
        return None
    before = (ends - times[0]) * np.linspace(0, 1, POINTS) ** 1.5  # closer together toward the end
    history = np.interp(before, np.append(0, ends - times[kept][::-1]), np.append(0, distances[kept][::-1]))
    return before.tolist(), history.tolist()
