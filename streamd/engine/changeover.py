"""Brings every channel into line with new rules, or with the loss of another, a channel at a time.

Samples may come between any two steps. Each channel is then wholly under the old rules or wholly under the new.
"""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from streamd.config.rules import ALERT_KINDS, Rule
from streamd.detect.episode import RECONFIGURED
from streamd.detect.watching.state import reconsider
from streamd.engine.kernel import await_standing_value
from streamd.engine.records import Alert
from streamd.engine.retuning import retune, silence_of
from streamd.engine.table import Channel

if TYPE_CHECKING:
    from streamd.engine.engine import Engine


class Changeover:
    """First each channel takes its new rule. Then each follows the modes and flags that there now are."""

    def __init__(self, engine: "Engine") -> None:
        self._engine, self._table = engine, engine.table
        self._unfollowed: set[int] | None = set()  # None while they have yet to be listed

    @property
    def is_pending(self) -> bool:
        return bool(self._table.lagging) or self._unfollowed != set()

    def begin(self, rules: Sequence[Rule]) -> None:
        table = self._table
        assert not table.lagging, "a channel can lag by only one set of rules"
        if tuple(rules) != table.rules:
            table.use_rules(rules, table.rulebook, (holder.index for holder in table))
            self._engine.links.read_rules()
            self._engine.links.hold_switches()
            self._engine.generation += 1
            self.follow_links()

    def follow_links(self) -> None:
        self._unfollowed = None

    def finish(self, now: float) -> list[Alert]:
        alerts: list[Alert] = []
        while self.is_pending:
            alerts += self.step(now)
        return alerts

    def step(self, now: float) -> list[Alert]:
        table = self._table
        if table.lagging:
            return self._retune(table.by_name[table[table.lagging.pop()].name], now)
        if self._unfollowed is None:
            self._engine.release_switches()
            table.earlier_rulebook, self._unfollowed = table.rulebook, self._linked()
        elif self._unfollowed and (channel := table.channels[self._unfollowed.pop()]) and channel.mode is None:
            return self._follow(channel, now)
        return []

    def _retune(self, channel: Channel, now: float) -> list[Alert]:
        engine, table = self._engine, self._table
        alerts: list[Alert] = []
        for holder in table.with_lanes(channel):
            table.lagging.discard(holder.index)
            before, was_changed = holder.rule, table.changed[holder.index]
            if retuned := table.tune(holder):
                for judge in table.judges(holder.index):
                    reconsider(judge.watch)
            if holder.rule != before:
                alerts += engine.quarantine.guarded(holder, functools.partial(retune, engine, holder, before, now))
                engine.episodes.restate(channel)
            elif not retuned:
                table.changed[holder.index] = was_changed
                continue
            table.unjournaled.add(holder.index)
        if channel.rule.ignore:
            return alerts + engine.remove([channel], now)
        engine.link(channel)
        if channel.rule.derive:
            engine.inherit_standing(channel)
        return alerts

    def _linked(self) -> set[int]:
        table, links = self._table, self._engine.links
        named = filter(None, map(table.by_name.get, (*links.switches, *table.lanes)))
        suspended = np.flatnonzero(table.rows["suspended"][: len(table.channels)]).tolist()
        return {*suspended, *links.dependent(), *(channel.index for channel in named)}

    def _follow(self, channel: Channel, now: float) -> list[Alert]:
        """Without waiting for its next sample."""
        engine, table, links = self._engine, self._table, self._engine.links
        row, paused = table.row(channel.index), links.is_suspended(channel)
        changed, row.suspended = row.suspended != paused, paused
        if changed and not paused:  # silence counts afresh from here
            silence = silence_of(engine, row, now)
            row.flag_lowered, row.clock.deaf = row.clock.time + silence, row.clock.deaf - silence
            await_standing_value(row, row.flag_lowered)
        _, *idle = holders = table.with_lanes(channel)
        if links.has_mode(channel):
            idle = []
        elif row.lane != channel.index:
            changed, row.lane = True, channel.index
        unjudged = holders if channel.name in links.switches else idle
        alerts = [alert for holder in unjudged for alert in engine.close(holder, ALERT_KINDS, RECONFIGURED, now)]
        if changed or alerts:
            table.unjournaled.add(channel.index)
        return alerts
