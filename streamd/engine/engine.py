"""The engine: batches of samples and the current time in, alert records out."""

import functools
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np

from streamd.config.references import references_of
from streamd.config.rules import ALERT_KINDS, AlertKind, Rule
from streamd.detect.checks.failure_rate import relearn_failures
from streamd.detect.compiling.layout import Ints
from streamd.detect.episode import COUNTS, FORGOTTEN, RECONFIGURED, fire
from streamd.detect.explaining.explanation import Explanation
from streamd.detect.forecast.maintenance import drop_forecast, forget_wear
from streamd.detect.forecast.trend import restart_trend
from streamd.detect.timing import clock
from streamd.detect.watching.actions import start_again
from streamd.detect.watching.state import reconsider
from streamd.engine.episodes import Episodes
from streamd.engine.forecasts import forecast
from streamd.engine.kernel import (
    CHANGED,
    SILENCE,
    WANTS_FORECAST,
    await_standing_value,
    find_silence,
    is_taken_for_counter,
    take_samples,
)
from streamd.engine.links import Links
from streamd.engine.models import Models
from streamd.engine.quarantine import Quarantine
from streamd.engine.records import Alert, Batch
from streamd.engine.references import References
from streamd.engine.row import ROW, Row
from streamd.engine.table import Channel, ChannelTable

IGNORED, FULL = -1, -2  # in place of a channel's index
LEARNT_KINDS: list[AlertKind] = ["shift", "variance", "stuck", "maintenance_due", "failure_rate"]
_VERDICTS = {clock.REPEATED: "repeated", clock.LATE: "late", clock.FUTURE: "future", clock.SET_ASIDE: "set_aside"}
_UNREACHED = -1  # in place of a verdict
# What was learnt under one value of these settings does not hold under another.
_BASELINE_SETTINGS = ("nominal", "noise", "wraps_at", "mode_from", "derive", "failures", "counter", "rate_per")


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
        self.capacity, self.live = capacity, live
        self.deaf_seconds = 0.0  # time in which no sample could have been heard, so silence proves nothing
        self.taken = self.clock_resets = 0
        self.skipped: Counter[str] = Counter()
        self.generation = 0  # changes whenever an index given out earlier may no longer hold
        self._links = Links(self.table, capacity, self.skipped)
        self._references = References(self.table, self._links.switches)
        self.models = Models(self.table, self.episodes)

    def channel(
        self, name: str, labels: Mapping[str, str] | None = None, traits: Mapping[str, Any] | None = None
    ) -> int:
        """The index of a channel, which is made if new; or IGNORED, or FULL."""
        if known := self.table.by_name.get(name):
            return known.index
        if self.table.rule_for(name).ignore:
            self.table.note_match(name)
            return IGNORED
        if len(self.table) >= self.capacity:
            return FULL
        channel = self.table.add(name, labels or {}, traits=traits)
        self._link(channel)
        return channel.index

    def describe(self, channel: Channel, labels: Mapping[str, str], traits: Mapping[str, Any]) -> None:
        """Changes what the source says of a channel. Its open alerts follow."""
        if channel.labels == labels and channel.traits == traits:
            return
        for holder in self.table.with_lanes(channel):
            holder.labels, holder.traits = labels, traits
            self.table.tune(holder)
            self.table.relabelled.add(holder.index)
        self.episodes.restate(channel)

    @property
    def switches(self) -> set[str]:
        """Names of the channels that serve others as a mode or a maintenance flag."""
        return self._links.switches

    def _link(self, channel: Channel) -> None:
        self._links.register(channel)
        self._references.register(channel)
        self.models.register(channel)
        for name in self._links.derived_from(channel.name):
            inherited = {
                trait: channel.traits[trait] for trait in ("topic", "payload_labels") if trait in channel.traits
            }
            if (index := self.channel(name, channel.labels, {"topic": name} | inherited)) >= 0:
                self._inherit_standing(self.table[index])

    def _inherit_standing(self, derived: Channel) -> None:
        """What is derived from channels that all report on change does so too."""
        standing = self._links.inputs_stand(derived)
        if derived.rule.derive and standing != derived.traits.get("on_change", False):
            self.describe(derived, derived.labels, {**derived.traits, "on_change": standing})

    def relink(self) -> None:
        """Rebuilds what depends on the set of channels and their rules."""
        self.generation += 1
        self._links = Links(self.table, self.capacity, self.skipped)
        self._references = References(self.table, self._links.switches)
        for channel in list(self.table.by_name.values()):
            self._link(channel)

    def process(self, batch: Batch, now: float) -> list[Alert]:
        """Takes a batch. The alerts do not depend on how samples are split into batches."""
        return self.judge(*self.route(batch), now)

    def route(self, batch: Batch) -> tuple[Batch, Ints]:
        """The batch with its derived samples, and each sample's lane.

        Once `judge` has written the references' answers into these, no channel depends on another.
        """
        if len(batch) and not 0 <= batch.channels.min() <= batch.channels.max() < len(self.table.channels):
            raise ValueError("a batch names channels by the indices that `channel` gave")
        return self._references.route(*self._links.route(batch))

    def judge(self, batch: Batch, lanes: Ints, now: float, *, with_models: bool = True) -> list[Alert]:
        verdicts = np.full(len(batch), _UNREACHED, np.int8)
        annex = (
            cast(Sequence[Row], self.table.annex.residuals),
            cast(Sequence[Explanation], self.table.annex.explanations),
        )
        arrays = (self._rows(), *annex, batch.channels, lanes, batch.times, batch.values, verdicts)
        alerts: list[Alert] = []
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
                alerts += self.quarantine.set_aside(self.table[batch.channels[place]], error)
                continue
            if place == len(batch):
                break
            channel = self.table[batch.channels[place]]
            if news == SILENCE:
                alerts += self._collect_silence(channel)
                continue
            in_lane = [self.table[lanes[place]]] if 0 <= lanes[place] != channel.index else []
            for holder in (channel, *in_lane) if news & CHANGED else ():
                alerts += self.quarantine.guarded(holder, functools.partial(self._collect, holder))
            place += 1
        self.table.changed[batch.channels] = True
        if lanes is not batch.channels:
            self.table.changed[lanes[lanes >= 0]] = True
        self._count(np.bincount(verdicts, minlength=clock.SET_ASIDE + 1).tolist())
        if self.models and with_models:
            taken = (verdicts == clock.TAKEN) | (verdicts == clock.RESET)
            alerts += self.models.update(batch, taken & (lanes >= 0))
        return alerts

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

    def tick(self, now: float, only: Channel | None = None) -> list[Alert]:
        """Reports the channels that have been silent for too long by `now`."""
        alerts: list[Alert] = []
        rows, index = (self._rows()[: only.index + 1], only.index) if only else (self._rows(), 0)
        while (index := find_silence(rows, index, float(now), self.deaf_seconds)) < len(rows):
            self.table.changed[index] = True
            alerts += self._collect_silence(self.table[index])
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

    def expired(self, now: float) -> list[Channel]:
        """The channels that have been silent for longer than their `expire_after`."""
        clocks = self.table.rows["clock"][: len(self.table.channels)]
        silences = np.where(clocks["samples"] > 0, now - clocks["arrival"] - (self.deaf_seconds - clocks["deaf"]), 0)
        shortest = min(rule.expire_after for rule in (Rule(), *self.table.rules))
        candidates = (self.table[index] for index in np.flatnonzero(silences > shortest).tolist())
        return [c for c in candidates if silences[c.index] > c.rule.expire_after and not self._may_be_silent(c)]

    def _may_be_silent(self, channel: Channel) -> bool:
        """As a failure log is while all is well, or a channel that reports on change while its source lives."""
        row = self.table.row(channel.index)
        standing = (row.tuning.holds or row.suspended) and not row.cadence.episode.firing
        return bool(channel.rule.failures or channel.name in self.switches or standing or row.set_aside)

    def forget(self, channels: Sequence[Channel], now: float) -> list[Alert]:
        alerts: list[Alert] = []
        for channel in channels:
            for holder in self.table.with_lanes(channel):
                alerts += self._close(holder, ALERT_KINDS, FORGOTTEN, now)
            alerts += self.episodes.abandon(channel, "forgotten", "the channel was removed", now)
            self.models.drop(channel.name)
            self.table.remove(channel)
        self.relink()
        return alerts + self._follow_links(now)

    def _close(self, holder: Channel, kinds: Sequence[AlertKind], ending: int, now: float) -> list[Alert]:
        if holder.name not in self.episodes.open:
            return []
        return self.quarantine.guarded(holder, lambda: self.episodes.close(holder, list(kinds), ending, now))

    def _follow_links(self, now: float) -> list[Alert]:
        """Brings channels into line with the modes and flags that there now are, without waiting for their samples."""
        alerts: list[Alert] = []
        table, suspended = self.table, np.flatnonzero(self.table.rows["suspended"][: len(self.table.channels)])
        for channel in {
            c.name: c for c in (*map(table.__getitem__, suspended.tolist()), *self._links.dependent())
        }.values():
            row, paused = table.row(channel.index), self._links.is_suspended(channel)
            lowered = row.suspended and not paused
            table.changed[channel.index] |= row.suspended != paused
            row.suspended = paused
            if lowered:  # silence counts afresh from here
                silence = self._silence_of(row, now)
                row.flag_lowered, row.clock.deaf = row.clock.time + silence, row.clock.deaf - silence
                await_standing_value(row, row.flag_lowered)
        for switch in filter(None, map(table.by_name.get, self.switches)):
            table.row(switch.index).suspended = table.changed[switch.index] = True
            for holder in table.with_lanes(switch):
                alerts += self._close(holder, ALERT_KINDS, RECONFIGURED, now)
        for name, lanes in table.lanes.items():
            if not self._links.has_mode(channel := table.by_name[name]):
                table.row(channel.index).lane, table.changed[channel.index] = channel.index, True
                alerts += [
                    alert for lane in lanes.values() for alert in self._close(lane, ALERT_KINDS, RECONFIGURED, now)
                ]
        return alerts

    def restart_learning(self, holder: Channel, ending: int, now: float | None) -> list[Alert]:
        alerts = self.episodes.close(holder, LEARNT_KINDS, ending, now)
        row = self.table.row(holder.index)
        start_again(row.watch, row.budget)
        restart_trend(row.trend)
        relearn_failures(row.failures)
        forget_wear(row.maintenance)
        self._forget_explanation(holder)
        return alerts

    def _forget_explanation(self, holder: Channel) -> None:
        if holder.index in self.table.annex.slots:
            self.table.annex.release(holder.index)
            self.table.tune(holder)

    def reconfigure(self, rules: Sequence[Rule], now: float) -> list[Alert]:
        """Applies new rules, keeping all that was learnt and still holds."""
        if tuple(rules) == self.table.rules:
            return []
        self.table.use_rules(rules)
        alerts: list[Alert] = []
        for holder in list(self.table):
            before = holder.rule
            if self.table.tune(holder):
                for judge in self.table.judges(holder.index):
                    reconsider(judge.watch)
            if holder.rule != before:
                alerts += self.quarantine.guarded(holder, functools.partial(self._retune, holder, before, now))
                self.episodes.restate(self.table.by_name[holder.name])
        return alerts + self.forget([c for c in self.table.by_name.values() if c.rule.ignore], now)

    def _retune(self, holder: Channel, before: Rule, now: float) -> list[Alert]:
        rule, row = holder.rule, self.table.row(holder.index)
        alerts: list[Alert] = []
        if any(getattr(rule, name) != getattr(before, name) for name in _BASELINE_SETTINGS):
            alerts += self.restart_learning(holder, RECONFIGURED, now)
        if references_of(holder.name, rule) != references_of(holder.name, before):
            alerts += self.episodes.close_explained(holder, now)
            self._forget_explanation(holder)
        if (rule.counter, rule.rate_per) != (before.counter, before.rate_per):
            self.table.rows["counting"][holder.index] = np.zeros((), ROW["counting"])
            if True in (rule.counter, before.counter):  # its readings so far are in another unit
                self.table.rows["history"][holder.index] = np.zeros((), ROW["history"])
                alerts += self.episodes.close(holder, ["out_of_tolerance"], RECONFIGURED, now)
        elif before.limits != rule.limits and rule.counter is None and row.counting.is_counter:
            alerts += self.restart_learning(holder, RECONFIGURED, now)  # its baseline has stood still meanwhile
        moot = set(rule.disable)
        if any(getattr(rule, name) != getattr(before, name) for name in ("lead_time", "limits", "strategy")):
            for judge in self.table.judges(holder.index):
                judge.trend.fitted = judge.maintenance.due = 0.0
                drop_forecast(judge.maintenance)
            side, direction = (
                ("high", 1)
                if self.episodes.speaker(holder, "maintenance_due").maintenance.direction > 0
                else ("low", -1)
            )
            was, now_is = getattr(before.limits, side), getattr(rule.limits, side)
            if was is not None and (now_is is None or direction * (now_is - was) > 0):
                moot.add("maintenance_due")  # it comes again if the wider limit is near too
        if not row.tuning.watch_limits or rule.failures:
            moot.add("out_of_tolerance")
        if not row.tuning.watch_trend:
            moot.add("maintenance_due")
        if rule.stale_after == np.inf:
            moot.add("stale")
        if rule.model != before.model:
            moot.add("model")
        excursion = self.episodes.speaker(holder, "shift").watch.shift.excursion
        if not (row.tuning.watch_up if excursion.direction > 0 else row.tuning.watch_down):
            moot.add("shift")
        if rule.min_shift != before.min_shift and abs(excursion.held) < (rule.min_shift or 0):
            moot.add("shift")
        if holder.name in self.episodes.open:
            alerts += self.episodes.close(holder, sorted(moot), RECONFIGURED, now)
        self._await_from_now(row, now)
        return alerts

    def _await_from_now(self, row: Row, now: float) -> None:
        await_standing_value(row, max(row.clock.time, row.flag_lowered) + self._silence_of(row, now))

    def _silence_of(self, row: Row, now: float) -> float:
        return max(now - row.clock.arrival - (self.deaf_seconds - row.clock.deaf), 0.0)

    def standing(self) -> list[Channel]:
        """The channels whose last value stands for as long as they are silent."""
        holds = self.table.rows["tuning"]["holds"]
        return [channel for channel in self.table.by_name.values() if holds[channel.index]]

    def await_standing_values(self, now: float) -> None:
        """For a state from a release that judged a value only when it arrived."""
        for row in (self.table.row(channel.index) for channel in self.standing()):
            if not row.tolerance.held:
                self._await_from_now(row, now)
