"""The engine: batches of samples and the current time in, alert records out."""

import functools
import itertools
import sys
import threading
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from streamd.config.rules import Rule
from streamd.config.settings import Settings
from streamd.detect.checks.check import Depth
from streamd.detect.checks.listed import BY_KIND
from streamd.detect.checks.stale import hear_of_loss
from streamd.detect.compiling.layout import Ints, as_records
from streamd.detect.episode import COUNTS
from streamd.detect.timing import clock
from streamd.detect.timing.clock import Present
from streamd.detect.timing.zone import look_up
from streamd.engine.changing.changeover import Changeover
from streamd.engine.changing.states import assign_state_rows
from streamd.engine.channels.table import Channel
from streamd.engine.records import Alert, Batch
from streamd.engine.registry import Registry
from streamd.engine.routing.router import Router
from streamd.engine.stepping import sharing
from streamd.engine.stepping.admitting import expect, find_silence
from streamd.engine.stepping.forecasts import forecast
from streamd.engine.stepping.kernel import (
    CHANGED,
    SILENCE,
    WANTS_FORECAST,
    WANTS_STATES,
    WANTS_ZONE,
    Round,
    new_round,
    take_samples,
)
from streamd.engine.stepping.reading import is_taken_for_counter
from streamd.engine.stepping.steps import Step, Steps

_VERDICTS = {clock.REPEATED: "repeated", clock.LATE: "late", clock.FUTURE: "future", clock.SET_ASIDE: "set_aside"}

_Found = list[tuple[int, Alert]]  # each with the place of the step that brought it


@dataclass(slots=True)
class _Share:
    """The steps of a batch that one thread takes, and how far it has come."""

    places: Ints
    rounds: NDArray[np.void]
    order: int = 0
    is_done: bool = False


class Engine(Registry):
    """Runs every check on every channel. It opens no socket, file or clock, and is not thread-safe.

    >>> engine = Engine([Rule.model_validate({"warmup": 200})])
    >>> noise = np.random.default_rng(0).normal(size=400)
    >>> values = 100 + noise + 5 * (np.arange(400) >= 300)
    >>> batch = Batch.of([engine.channel("power")] * 400, 60.0 * np.arange(400), values)
    >>> [(alert.alert, alert.onset / 60) for alert in engine.process(batch, now=24_000)]
    [('shift', 300.0)]
    """

    @classmethod
    def under(cls, settings: Settings) -> Self:
        """For recordings."""
        engine = cls(settings.channels, capacity=settings.capacity.channels)
        engine.planned.use(settings.windows)
        return engine

    def __init__(self, rules: Sequence[Rule] = (), *, capacity: int = 200_000, live: bool = False) -> None:
        """A `live` engine measures silence on the clock passed as `now`; otherwise on the samples' own."""
        super().__init__(rules, capacity, live)
        self.taken = self.clock_resets = 0
        self.skipped: Counter[str] = Counter()
        self.changeover = Changeover(self)
        self._round = new_round()
        self._wording = threading.Lock()  # while a batch is shared out, only the kernels run side by side

    def process(self, batch: Batch, now: float, *, on_all_cores: bool = False) -> list[Alert]:
        """Takes a batch. The alerts do not depend on how samples are split into batches, nor on the cores."""
        return self.judge(self.route(batch, now), now, on_all_cores=on_all_cores)

    def route(self, batch: Batch, now: float) -> Steps:
        """Once `judge` has answered the questions among these steps, no channel depends on another."""
        if len(batch) and batch.channels.view(np.uint64).max() >= len(self.table.channels):  # or one is negative
            raise ValueError("a batch names channels by the indices that `channel` gave")
        steps = Steps.of(batch)
        if self.links.sources:
            steps = Router(self.table, self.links, self.capacity, self.skipped, self.present(now)).route(steps)
        return self.references.route(self.planned.route(steps, self.present(now)))

    def judge(self, steps: Steps, now: float, *, with_models: bool = True, on_all_cores: bool = False) -> list[Alert]:
        """Takes the steps, and writes into them what became of each."""
        channels, present = steps.records["channel"], self.present(now)
        shares = sharing.shares(channels.copy(), self._interdependent()) if on_all_cores else []
        waiting = [_Share(places, new_round()) for places in shares] or [_Share(np.arange(len(steps)), self._round)]
        found: _Found = []
        while waiting:
            each = sharing.workers().map if len(waiting) > 1 else map
            found += itertools.chain(*each(functools.partial(self._take, steps, present), waiting))
            # New mode rows may move the table, so they are made while no kernel runs.
            for share in (waiting := [share for share in waiting if not share.is_done]):
                channel = self.table[channels[place := share.places[share.order - 1]]]
                found += [
                    (place, a)
                    for a in self.quarantine.guarded(channel, functools.partial(assign_state_rows, self, channel))
                ]
        found.sort(key=lambda each: each[0])
        return [alert for _, alert in found] + (self.models.update(steps) if self.models and with_models else [])

    def _interdependent(self) -> NDArray[np.bool_] | None:
        """By channel, whether it depends on the order of others' samples, or they on its."""
        explaining, in_fleets = self.references.interdependent(), self.fleets.members()
        if not any(rule.fleet for rule in self.table.rules):
            return explaining
        return in_fleets if explaining is None else explaining | in_fleets

    def _take(self, steps: Steps, present: Present, share: _Share) -> _Found:
        """Until the share is done, or the channel of its last step wants its states changed."""
        records, table, places = steps.records, self.table, share.places
        arrays = (table.records, *table.residual_table.records, table.changed, as_records(share.rounds, Round))
        found: _Found = []
        while True:
            try:
                order, news = take_samples(*arrays, as_records(records, Step), places, share.order, present)
                if news & WANTS_FORECAST:
                    channel = table[records["channel"][places[order]]]
                    news |= CHANGED * forecast(table, channel.index, self.fleets.packed(channel))
            except Exception as error:
                if not records["reached"][places[share.order]]:
                    raise  # no channel's doing
                share.order = int(np.flatnonzero(records["reached"][places])[-1])
                with self._wording:
                    alerts = self.quarantine.set_aside(table[records["channel"][places[share.order]]], error)
                found += [(places[share.order], alert) for alert in alerts]
                continue
            with self._wording:
                if order == len(places):
                    self._count(share.rounds["verdicts"][0].tolist())
                    share.is_done = True
                    return found
                found += [(places[order], alert) for alert in self._news_of(records[places[order]], news)]
            share.order = order + (news < SILENCE)
            if news & WANTS_STATES:
                return found

    def _news_of(self, step: np.void, news: int) -> list[Alert]:
        channel = self.table[step["channel"]]
        if news == WANTS_ZONE:
            row = self.table.row(channel.index)
            look_up(row.zone, channel.rule.timezone, step["stamp"] + row.clock.real_offset)
        if news == SILENCE:
            return self._collect_silence(channel)
        if not news & CHANGED:
            return []
        return self.quarantine.guarded(channel, functools.partial(self._collect, channel))

    def _collect(self, channel: Channel) -> list[Alert]:
        row = self.table.row(channel.index)
        if row.tuning.in_fleet:
            self.fleets.note(channel)
        alerts = self.episodes.collect_all(channel)
        learnt = (BY_KIND[kind][0].rests_on == Depth.BASELINE for kind, _ in self.episodes.open.get(channel.name, ()))
        if any(learnt) and is_taken_for_counter(row):
            alerts += self.start_afresh(channel, Depth.BASELINE, COUNTS)
        return alerts

    def _collect_silence(self, channel: Channel) -> list[Alert]:
        return self.quarantine.guarded(channel, lambda: self.episodes.collect_all(channel, after_silence=True))

    def _count(self, verdicts: list[int]) -> None:
        self.taken += verdicts[clock.TAKEN] + verdicts[clock.RESET]
        self.clock_resets += verdicts[clock.RESET]
        for verdict, reason in _VERDICTS.items():
            if verdicts[verdict]:
                self.skipped[reason] += verdicts[verdict]

    def tick(self, now: float, only: Channel | None = None) -> list[Alert]:
        """Reports the channels that have been silent for too long by `now`."""
        edges = self.planned.in_silence(self.present(now), only)
        before = self.judge(edges, now) if edges else []
        return before + [alert for _, alerts in self.lapses(now, only) for alert in alerts]

    def lapses(self, now: float, only: Channel | None = None, most: int = sys.maxsize) -> list[tuple[str, list[Alert]]]:
        """Each change that silence has made by `now`: its channel, and its alerts. Past `most`, the rest wait."""
        changes: list[tuple[str, list[Alert]]] = []
        rows, index = (self.table.records[: only.index + 1], only.index) if only else (self.table.records, 0)
        while (found := find_silence(rows, index, self.present(now))) < len(rows):
            self.table.changed[index := found] = True
            changes.append((self.table[index].name, self._collect_silence(self.table[index])))
            if len(changes) >= most:
                rows = rows[: index + 1]
        return changes

    def expect_taught(self, now: float, is_own: Callable[[str], bool]) -> None:
        """For when samples have come. From now on, the silence of a channel that was only taught counts."""
        rows = self.table.rows[: len(self.table.channels)]
        for channel in map(self.table.__getitem__, np.flatnonzero(rows["awaited"] & ~rows["expected"]).tolist()):
            if channel.mode is None and is_own(channel.name):
                expect(self.table.row(channel.index), self.present(now))
                self.table.unjournaled.add(channel.index)

    def declare_dead(self, causes: Mapping[str, int], now: float) -> list[Alert]:
        """Makes channels stale at once, because their source has announced their loss."""
        alerts: list[Alert] = []
        for channel in filter(None, map(self.table.by_name.get, causes)):
            row = self.table.row(channel.index)
            if not row.clock.samples or row.awaited or row.stale.episode.firing or "stale" in channel.rule.disable:
                continue
            self.table.changed[channel.index] = True
            hear_of_loss(row, row.clock.time + max(now - row.clock.arrival, 0.0), causes[channel.name])
            alerts += self.quarantine.guarded(channel, functools.partial(self.episodes.collect, channel))
        return alerts

    def forget(self, channels: Sequence[Channel], now: float) -> list[Alert]:
        return self.remove(channels, now) + self.changeover.finish(now)

    def reconfigure(self, rules: Sequence[Rule], now: float) -> list[Alert]:
        """Applies new rules, keeping all that was learnt and still holds."""
        alerts = self.changeover.finish(now)
        self.changeover.begin(rules)
        return alerts + self.changeover.finish(now)
