"""The channels of an engine: makes, links and removes them, and starts them afresh."""

import itertools
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from streamd.config.rules import Rule
from streamd.detect.checks.check import AnyCheck, Depth
from streamd.detect.checks.listed import CHECKS
from streamd.detect.episode import FORGOTTEN
from streamd.detect.timing.clock import Present, date_of
from streamd.detect.tuning import MEASUREMENT
from streamd.engine.alerting.episodes import Episodes
from streamd.engine.alerting.messages import REASONS
from streamd.engine.alerting.models import Models
from streamd.engine.alerting.quarantine import Quarantine
from streamd.engine.channels.table import Channel, ChannelTable
from streamd.engine.fleets import Fleets
from streamd.engine.records import Alert
from streamd.engine.routing.links import Links
from streamd.engine.routing.planned import Planned
from streamd.engine.routing.references import References

IGNORED, FULL = -1, -2  # in place of a channel's index


class Registry:
    def __init__(self, rules: Sequence[Rule], capacity: int, live: bool) -> None:
        self.table, self.capacity, self.live = ChannelTable(rules), capacity, live
        self.episodes = Episodes(self.table)
        self.quarantine = Quarantine(self.table, self.episodes)
        self.links = Links(self.table)
        self.planned = Planned(self.table, self.links)
        self.references = References(self.table, self.links.switches)
        self.models = Models(self.table, self.episodes)
        self.fleets = Fleets(self.table)
        self.downtime_seconds = 0.0  # time in which no sample could have been heard, so silence proves nothing
        self.generation = 0  # changes whenever an index given out earlier may no longer hold
        self.links_changed = False  # and the changeover has yet to see what that means for each channel

    def present(self, now: float) -> Present:
        return Present(float(now), self.live, float(self.downtime_seconds))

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
        for holder in self.table.with_mode_rows(channel):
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
        self.references.register(channel)
        self.models.register(channel)
        for name in self.links.derived_from(channel.name):
            inherited = {
                trait: channel.traits[trait] for trait in ("topic", "payload_labels") if trait in channel.traits
            }
            if (index := self.channel(name, channel.labels, {"topic": name} | inherited)) >= 0:
                self.inherit_on_change(self.table[index])
        for derived in list(self.links.feeds.get(channel.name, {}).values()):
            self.inherit_on_change(derived)

    def inherit_on_change(self, derived: Channel) -> None:
        """What is derived from channels that all report on change does so too."""
        on_change = self.links.inputs_stand(derived)
        if derived.rule.derive and on_change != derived.traits.get("on_change", False):
            self.describe(derived, derived.labels, {**derived.traits, "on_change": on_change})

    def release_switches(self) -> None:
        self.links.release_switches()
        self.references.look_up_again()

    def relink(self) -> None:
        """For channels that were put straight into the table."""
        self.links.read_rules()
        for channel in list(self.table.by_name.values()):
            self.link(channel)

    def expired(self, now: float, most: int | None = None) -> list[Channel]:
        """The channels that have been silent for longer than their `expire_after`, with derived ones last."""
        rows = self.table.rows[: len(self.table.channels)]
        clocks = rows["clock"]
        silences = np.where(
            clocks["samples"] > 0, now - clocks["arrival"] - (self.downtime_seconds - clocks["downtime"]), 0
        )
        # Silence is normal for a channel that reports on change while its source lives, and for a failure log.
        on_change = (rows["tuning"]["holds"] | rows["on_change"] | rows["suspended"]) & ~rows["stale"]["episode"][
            "firing"
        ]
        silences[on_change | rows["set_aside"] | (rows["tuning"]["failure_kind"] != MEASUREMENT)] = 0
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
            for holder in self.table.with_mode_rows(channel):
                alerts += self.close(holder, CHECKS, FORGOTTEN, now)
            alerts += self.episodes.abandon(channel, "forgotten", "the channel was removed", now)
            if self.links.involves(channel):
                neighbours += self.links.neighbours(channel)
                self.links_changed = True
            self.links.unregister(channel)
            self.references.unregister(channel)
            self.models.drop(channel.name)
            self.table.remove(channel)
            self.generation += 1
        for neighbour in filter(None, map(self.table.by_name.get, dict.fromkeys(neighbours))):
            self.link(neighbour)
        return alerts

    def on_change(self) -> list[Channel]:
        """The channels whose last value stands for as long as they are silent."""
        holds = self.table.rows["tuning"]["holds"] | self.table.rows["on_change"]
        return [channel for channel in self.table.by_name.values() if holds[channel.index]]

    def close(self, holder: Channel, checks: Iterable[AnyCheck], ending: int, now: float | None) -> list[Alert]:
        """Without `now`, the endings are dated by the channel's last sample."""
        return self.quarantine.guarded(holder, lambda: self.episodes.close(holder, checks, ending, now))

    def start_afresh(self, channel: Channel, depth: Depth, ending: int, now: float | None = None) -> list[Alert]:
        """The one way to have a channel forget, in all its modes. Returns the endings of the outdated alerts."""
        holders, outdated = self.table.with_mode_rows(channel), [check for check in CHECKS if check.rests_on <= depth]
        alerts = [alert for holder in holders for alert in self.close(holder, outdated, ending, now)]
        if self.quarantine.holds(channel):  # nothing in its row can be trusted
            depth, date = Depth.EVERYTHING, date_of(self.table.row(channel.index).clock) if now is None else now
            alerts += self.episodes.abandon(channel, REASONS[ending], "the channel had been set aside", date)
        for holder in holders:
            if holder.is_state:
                self.table.remove_mode_row(holder)
                self.table.row(channel.index).mode_row = channel.index
            else:
                self.table.reset(holder, depth)
        return alerts
