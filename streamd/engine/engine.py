"""The engine: batches of samples and the current time in, alert records out."""

import functools
import itertools
import sys
import threading
from collections import Counter
from collections.abc import Container, Mapping, Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from streamd.config.rules import ALERT_KINDS, AlertKind, Rule
from streamd.detect.checks.failure_rate import relearn_failures
from streamd.detect.compiling.layout import Ints
from streamd.detect.episode import COUNTS, FORGOTTEN, fire
from streamd.detect.explaining.explanation import Explanation
from streamd.detect.forecast.maintenance import forget_wear
from streamd.detect.forecast.trend import restart_trend
from streamd.detect.timing import clock
from streamd.detect.tuning import MEASUREMENT
from streamd.detect.watching.actions import start_again
from streamd.engine import sharing
from streamd.engine.changeover import Changeover
from streamd.engine.episodes import Episodes
from streamd.engine.forecasts import forecast
from streamd.engine.kernel import (
    CHANGED,
    SILENCE,
    WANTS_FORECAST,
    find_silence,
    is_taken_for_counter,
    take_samples,
)
from streamd.engine.links import Links
from streamd.engine.models import Models
from streamd.engine.quarantine import Quarantine
from streamd.engine.records import Alert, Batch
from streamd.engine.references import References
from streamd.engine.retuning import await_from_now
from streamd.engine.row import Row
from streamd.engine.table import Channel, ChannelTable

IGNORED, FULL = -1, -2  # in place of a channel's index
LEARNT_KINDS: list[AlertKind] = ["shift", "variance", "stuck", "maintenance_due", "failure_rate"]
_VERDICTS = {clock.REPEATED: "repeated", clock.LATE: "late", clock.FUTURE: "future", clock.SET_ASIDE: "set_aside"}
_UNREACHED = -1  # in place of a verdict

# The clocks' verdict on each sample, and the alerts, each with the place of the sample that brought it.
Taken = tuple[NDArray[np.int8], list[tuple[int, Alert]]]


class Engine:
    """Runs every detector on every channel. It opens no socket, file or clock, and is not thread-safe.

    >>> engine = Engine([Rule.model_validate({"warmup": 200})])
    >>> noise = np.random.default_rng(0).normal(size=400)
    >>> values = 100 + noise + 5 * (np.arange(400) >= 300)
    >>> batch = Batch.of([engine.channel("power")] * 400, 60.0 * np.arange(400), values)
    >>> [(alert.alert, alert.onset / 60) for alert in engine.process(batch, now=24_000)]
    [('shift', 300.0)]
    """

    def __init__(self, rules: Sequence[Rule] = (), *, capacity: int = 200_000, live: bool = False) -> None:
        """A `live` engine measures silence on the clock passed as `now`; otherwise on the samples' own."""
        self.table = ChannelTable(rules)
        self.episodes = Episodes(self.table)
        self.quarantine = Quarantine(self.table, self.episodes)
        self.live = live
        self.deaf_seconds = 0.0  # time in which no sample could have been heard, so silence proves nothing
        self.taken = self.clock_resets = 0
        self.skipped: Counter[str] = Counter()
        self.generation = 0  # changes whenever an index given out earlier may no longer hold
        self.links = Links(self.table, capacity, self.skipped)
        self._references = References(self.table, self.links.switches)
        self.models = Models(self.table, self.episodes)
        self.changeover = Changeover(self)
        self._wording = threading.Lock()  # while a batch is shared out, only the kernels run side by side

    @property
    def capacity(self) -> int:
        return self.links.capacity

    @capacity.setter
    def capacity(self, channels: int) -> None:
        self.links.capacity = channels

    def channel(
        self, name: str, labels: Mapping[str, str] | None = None, traits: Mapping[str, Any] | None = None
    ) -> int:
        """The index of a channel, which is made if new; or IGNORED, or FULL."""
        if known := self.table.by_name.get(name):
            return known.index
        if self.table.rulebook.ruling(name, counts=True).rule.ignore:
            return IGNORED
        if len(self.table) >= self.capacity:
            return FULL
        channel = self.table.add(name, labels or {}, traits=traits)
        self.link(channel)
        return channel.index

    def describe(self, channel: Channel, labels: Mapping[str, str], traits: Mapping[str, Any]) -> None:
        """Changes what the source says of a channel. Its open alerts follow."""
        if channel.labels == labels and channel.traits == traits:
            return
        for holder in self.table.with_lanes(channel):
            holder.labels, holder.traits = labels, traits
            if self.table.tune(holder):
                self.table.unjournaled.add(holder.index)
            self.table.relabelled.add(holder.index)
        self.episodes.restate(channel)

    @property
    def switches(self) -> Container[str]:
        """Names of the channels that serve others as a mode or a maintenance flag."""
        return self.links.switches

    def link(self, channel: Channel) -> None:
        self.links.register(channel)
        self._references.register(channel)
        self.models.register(channel)
        for name in self.links.derived_from(channel.name):
            inherited = {
                trait: channel.traits[trait] for trait in ("topic", "payload_labels") if trait in channel.traits
            }
            if (index := self.channel(name, channel.labels, {"topic": name} | inherited)) >= 0:
                self.inherit_standing(self.table[index])

    def inherit_standing(self, derived: Channel) -> None:
        """What is derived from channels that all report on change does so too."""
        standing = self.links.inputs_stand(derived)
        if derived.rule.derive and standing != derived.traits.get("on_change", False):
            self.describe(derived, derived.labels, {**derived.traits, "on_change": standing})

    def release_switches(self) -> None:
        self.links.release_switches()
        self._references.look_up_again()

    def relink(self) -> None:
        """For channels that were put straight into the table."""
        self.links.read_rules()
        for channel in list(self.table.by_name.values()):
            self.link(channel)

    def process(self, batch: Batch, now: float, *, on_all_cores: bool = False) -> list[Alert]:
        """Takes a batch. The alerts do not depend on how samples are split into batches, nor on the cores."""
        return self.judge(*self.route(batch), now, on_all_cores=on_all_cores)

    def route(self, batch: Batch) -> tuple[Batch, Ints]:
        """The batch with its derived samples, and each sample's lane.

        Once `judge` has written the references' answers into these, no channel depends on another.
        """
        if len(batch) and not 0 <= batch.channels.min() <= batch.channels.max() < len(self.table.channels):
            raise ValueError("a batch names channels by the indices that `channel` gave")
        return self._references.route(*self.links.route(batch))

    def judge(
        self, batch: Batch, lanes: Ints, now: float, *, with_models: bool = True, on_all_cores: bool = False
    ) -> list[Alert]:
        shares = sharing.shares(batch.channels, self._references.entangled()) if on_all_cores else []
        verdicts, found = self._share_out(batch, lanes, now, shares) if shares else self._take(batch, lanes, now)
        return [alert for _, alert in found] + self._conclude(batch, lanes, verdicts, with_models=with_models)

    def _share_out(self, batch: Batch, lanes: Ints, now: float, shares: list[Ints]) -> Taken:
        verdicts = np.empty(len(batch), np.int8)

        def take(share: Ints) -> list[tuple[int, Alert]]:
            verdicts[share], found = self._take(batch[share], lanes[share], now)
            return [(share[place], alert) for place, alert in found]

        return verdicts, sorted(itertools.chain(*sharing.workers().map(take, shares)), key=lambda each: each[0])

    def _take(self, batch: Batch, lanes: Ints, now: float) -> Taken:
        verdicts = np.full(len(batch), _UNREACHED, np.int8)
        annex = (
            cast(Sequence[Row], self.table.annex.residuals),
            cast(Sequence[Explanation], self.table.annex.explanations),
        )
        arrays = (self._rows(), *annex, batch.channels, lanes, batch.times, batch.values, verdicts)
        found: list[tuple[int, Alert]] = []
        place = 0
        while True:
            try:
                place, news = take_samples(*arrays, place, float(now), self.live, self.deaf_seconds)
                if news & WANTS_FORECAST and forecast(self.table, batch.channels[place]):
                    news |= CHANGED
            except Exception as error:
                if verdicts[place] == _UNREACHED:
                    raise  # no channel's doing
                place = int(np.flatnonzero(verdicts != _UNREACHED)[-1])
                with self._wording:
                    alerts = self.quarantine.set_aside(self.table[batch.channels[place]], error)
                found += [(place, alert) for alert in alerts]
                continue
            if place == len(batch):
                return verdicts, found
            with self._wording:
                found += [(place, alert) for alert in self._news_of(batch.channels[place], lanes[place], news)]
            place += news != SILENCE

    def _news_of(self, index: int, lane: int, news: int) -> list[Alert]:
        if news == SILENCE:
            return self._collect_silence(self.table[index])
        holders = [self.table[each] for each in ([index, lane] if 0 <= lane != index else [index]) if news & CHANGED]
        return [
            a for holder in holders for a in self.quarantine.guarded(holder, functools.partial(self._collect, holder))
        ]

    def _conclude(self, batch: Batch, lanes: Ints, verdicts: NDArray[np.int8], *, with_models: bool) -> list[Alert]:
        self.table.changed[batch.channels] = True
        if lanes is not batch.channels:
            self.table.changed[lanes[lanes >= 0]] = True
        self._count(np.bincount(verdicts, minlength=clock.SET_ASIDE + 1).tolist())
        if not (self.models and with_models):
            return []
        return self.models.update(batch, ((verdicts == clock.TAKEN) | (verdicts == clock.RESET)) & (lanes >= 0))

    def _collect(self, holder: Channel) -> list[Alert]:
        alerts = self.episodes.collect(holder)
        learnt = any(kind in LEARNT_KINDS for kind, _ in self.episodes.open.get(holder.name, ()))
        if learnt and is_taken_for_counter(self.table.row((channel := self.table.by_name[holder.name]).index)):
            for each in self.table.with_lanes(channel):
                alerts += self.restart_learning(each, COUNTS, None)
        return alerts

    def _collect_silence(self, channel: Channel) -> list[Alert]:
        return self.quarantine.guarded(channel, lambda: self.episodes.collect_silence(channel))

    def _rows(self) -> Sequence[Row]:
        return cast(Sequence[Row], self.table.rows[: len(self.table.channels)])

    def _count(self, verdicts: list[int]) -> None:
        self.taken += verdicts[clock.TAKEN] + verdicts[clock.RESET]
        self.clock_resets += verdicts[clock.RESET]
        for verdict, reason in _VERDICTS.items():
            if verdicts[verdict]:
                self.skipped[reason] += verdicts[verdict]

    def tick(self, now: float, only: Channel | None = None, most: int = sys.maxsize) -> list[Alert]:
        """Reports the channels that have been silent for too long by `now`. Past `most` alerts, the rest wait."""
        alerts: list[Alert] = []
        rows, index = (self._rows()[: only.index + 1], only.index) if only else (self._rows(), 0)
        while (found := find_silence(rows, index, float(now), self.deaf_seconds)) < len(rows):
            self.table.changed[index := found] = True
            alerts += self._collect_silence(self.table[index])
            if len(alerts) >= most:
                rows = rows[: index + 1]
        return alerts

    def declare_dead(self, names: Sequence[str], now: float) -> list[Alert]:
        """Makes channels stale at once, because their source has announced its own loss."""
        alerts: list[Alert] = []
        for channel in filter(None, map(self.table.by_name.get, names)):
            row = self.table.row(channel.index)
            if not row.clock.samples or row.awaited or row.cadence.episode.firing or "stale" in channel.rule.disable:
                continue
            self.table.changed[channel.index], row.dead = True, row.suspended
            if not row.suspended:
                time = row.clock.time + max(now - row.clock.arrival, 0.0)
                fire(row.cadence.episode, time, row.clock.time, row.clock.value, np.nan)
                alerts += self.quarantine.guarded(channel, functools.partial(self.episodes.collect, channel))
        return alerts

    def expired(self, now: float, most: int | None = None) -> list[Channel]:
        """The channels that have been silent for longer than their `expire_after`, with derived ones last."""
        rows = self.table.rows[: len(self.table.channels)]
        clocks = rows["clock"]
        silences = np.where(clocks["samples"] > 0, now - clocks["arrival"] - (self.deaf_seconds - clocks["deaf"]), 0)
        # Silence is normal for a channel that reports on change while its source lives, and for a failure log.
        standing = (rows["tuning"]["holds"] | rows["suspended"]) & ~rows["cadence"]["episode"]["firing"]
        silences[standing | rows["set_aside"] | (rows["tuning"]["failure_kind"] != MEASUREMENT)] = 0
        shortest = min(rule.expire_after for rule in (Rule(), *self.table.rules))
        candidates = np.flatnonzero(silences > shortest).tolist()
        overdue = (
            channel
            for derived in (False, True)
            for channel in map(self.table.__getitem__, candidates)
            if bool(channel.rule.derive) == derived and silences[channel.index] > channel.rule.expire_after
        )
        return list(itertools.islice((channel for channel in overdue if channel.name not in self.switches), most))

    def remove(self, channels: Sequence[Channel], now: float) -> list[Alert]:
        """What this means for the channels that needed them is left to the changeover."""
        alerts: list[Alert] = []
        neighbours: list[str] = []
        for channel in channels:
            for holder in self.table.with_lanes(channel):
                alerts += self.close(holder, ALERT_KINDS, FORGOTTEN, now)
            alerts += self.episodes.abandon(channel, "forgotten", "the channel was removed", now)
            if self.links.involves(channel):
                neighbours += self.links.neighbours(channel)
                self.changeover.follow_links()
            self.links.unregister(channel)
            self._references.unregister(channel)
            self.models.drop(channel.name)
            self.table.remove(channel)
            self.generation += 1
        for neighbour in filter(None, map(self.table.by_name.get, dict.fromkeys(neighbours))):
            self.link(neighbour)
        return alerts

    def forget(self, channels: Sequence[Channel], now: float) -> list[Alert]:
        return self.remove(channels, now) + self.changeover.finish(now)

    def close(self, holder: Channel, kinds: Sequence[AlertKind], ending: int, now: float) -> list[Alert]:
        if holder.name not in self.episodes.open:
            return []
        return self.quarantine.guarded(holder, lambda: self.episodes.close(holder, list(kinds), ending, now))

    def restart_learning(self, holder: Channel, ending: int, now: float | None) -> list[Alert]:
        alerts = self.episodes.close(holder, LEARNT_KINDS, ending, now)
        row = self.table.row(holder.index)
        start_again(row.watch, row.budget)
        restart_trend(row.trend)
        relearn_failures(row.failures)
        forget_wear(row.maintenance)
        self.forget_explanation(holder)
        return alerts

    def forget_explanation(self, holder: Channel) -> None:
        if holder.index in self.table.annex.slots:
            self.table.annex.release(holder.index)
            self.table.tune(holder)

    def reconfigure(self, rules: Sequence[Rule], now: float) -> list[Alert]:
        """Applies new rules, keeping all that was learnt and still holds."""
        alerts = self.changeover.finish(now)
        self.changeover.begin(rules)
        return alerts + self.changeover.finish(now)

    def standing(self) -> list[Channel]:
        """The channels whose last value stands for as long as they are silent."""
        holds = self.table.rows["tuning"]["holds"]
        return [channel for channel in self.table.by_name.values() if holds[channel.index]]

    def await_standing_values(self, now: float) -> None:
        """For a state from a release that judged a value only when it arrived."""
        for row in (self.table.row(channel.index) for channel in self.standing()):
            if not row.tolerance.held:
                await_from_now(self, row, now)
