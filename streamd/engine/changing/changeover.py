"""Brings every channel into line with new rules, or with the loss of another, a channel at a time.

Samples may come between any two steps. Each channel is then wholly under the old rules or wholly under the new.
"""

from collections.abc import Sequence

import numpy as np

from streamd.config.rules import Rule
from streamd.detect.checks.listed import CHECKS
from streamd.detect.episode import RECONFIGURED
from streamd.engine.changing.retuning import retune
from streamd.engine.channels.rulebook import as_written
from streamd.engine.channels.table import Channel
from streamd.engine.records import Alert
from streamd.engine.registry import Registry
from streamd.engine.stepping.admitting import count_silence_afresh


class Changeover:
    """First each channel takes its new rule. Then each follows the modes and flags that there now are."""

    def __init__(self, registry: Registry) -> None:
        self._registry, self._table = registry, registry.table
        self._unfollowed: set[int] = set()

    @property
    def is_pending(self) -> bool:
        return bool(self._table.lagging or self._registry.links_changed or self._unfollowed)

    def begin(self, rules: Sequence[Rule]) -> None:
        registry, table = self._registry, self._table
        assert not table.lagging, "a channel can lag by only one set of rules"
        if as_written(rules) != table.rulebook.written:
            table.use_rules(rules, table.rulebook, (holder.index for holder in table))
            registry.links.read_rules()
            registry.links.hold_switches()
            registry.generation, registry.links_changed = registry.generation + 1, True

    def finish(self, now: float) -> list[Alert]:
        alerts: list[Alert] = []
        while self.is_pending:
            alerts += self.step(now)
        return alerts

    def step(self, now: float) -> list[Alert]:
        registry, table = self._registry, self._table
        if table.lagging:
            return retune(registry, table.by_name[table[table.lagging.pop()].name], now)
        if registry.links_changed:
            registry.release_switches()
            table.earlier_rulebook, registry.links_changed, self._unfollowed = table.rulebook, False, self._linked()
        elif self._unfollowed and (channel := table.channels[self._unfollowed.pop()]) and channel.mode is None:
            return self._follow(channel, now)
        return []

    def _linked(self) -> set[int]:
        table, links = self._table, self._registry.links
        named = filter(None, map(table.by_name.get, (*links.switches, *table.mode_rows)))
        suspended = np.flatnonzero(table.rows["suspended"][: len(table.channels)]).tolist()
        return {*suspended, *links.dependent(), *(channel.index for channel in named)}

    def _follow(self, channel: Channel, now: float) -> list[Alert]:
        """Without waiting for its next sample."""
        registry, table, links = self._registry, self._table, self._registry.links
        row = table.row(channel.index)
        paused = links.is_suspended(channel) or bool(row.suspended and registry.planned.covering(channel))
        changed, row.suspended = row.suspended != paused, paused
        if changed and not paused:
            count_silence_afresh(row, max(now - row.clock.arrival, 0.0), registry.present(now))
        _, *idle = holders = table.with_mode_rows(channel)
        if links.has_mode(channel) or row.states.count:
            idle = []
        elif row.mode_row != channel.index:
            changed, row.mode_row = True, channel.index
        unjudged = holders if channel.name in links.switches else idle
        alerts = [alert for holder in unjudged for alert in registry.close(holder, CHECKS, RECONFIGURED, now)]
        if changed or alerts:
            table.unjournaled.add(channel.index)
        return alerts
