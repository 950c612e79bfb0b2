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
from streamd.engine.roster import Roster
from streamd.engine.stepping.admitting import count_silence_afresh


class Changeover:
    """First each channel takes its new rule. Then each follows the modes and flags that there now are."""

    def __init__(self, roster: Roster) -> None:
        self._roster, self._table = roster, roster.table
        self._unfollowed: set[int] = set()

    @property
    def is_pending(self) -> bool:
        return bool(self._table.lagging or self._roster.links_changed or self._unfollowed)

    def begin(self, rules: Sequence[Rule]) -> None:
        roster, table = self._roster, self._table
        assert not table.lagging, "a channel can lag by only one set of rules"
        if as_written(rules) != table.rulebook.written:
            table.use_rules(rules, table.rulebook, (holder.index for holder in table))
            roster.links.read_rules()
            roster.links.hold_switches()
            roster.generation, roster.links_changed = roster.generation + 1, True

    def finish(self, now: float) -> list[Alert]:
        alerts: list[Alert] = []
        while self.is_pending:
            alerts += self.step(now)
        return alerts

    def step(self, now: float) -> list[Alert]:
        roster, table = self._roster, self._table
        if table.lagging:
            return retune(roster, table.by_name[table[table.lagging.pop()].name], now)
        if roster.links_changed:
            roster.release_switches()
            table.earlier_rulebook, roster.links_changed, self._unfollowed = table.rulebook, False, self._linked()
        elif self._unfollowed and (channel := table.channels[self._unfollowed.pop()]) and channel.mode is None:
            return self._follow(channel, now)
        return []

    def _linked(self) -> set[int]:
        table, links = self._table, self._roster.links
        named = filter(None, map(table.by_name.get, (*links.switches, *table.lanes)))
        suspended = np.flatnonzero(table.rows["suspended"][: len(table.channels)]).tolist()
        return {*suspended, *links.dependent(), *(channel.index for channel in named)}

    def _follow(self, channel: Channel, now: float) -> list[Alert]:
        """Without waiting for its next sample."""
        roster, table, links = self._roster, self._table, self._roster.links
        row = table.row(channel.index)
        paused = links.is_suspended(channel) or bool(row.suspended and roster.planned.covering(channel))
        changed, row.suspended = row.suspended != paused, paused
        if changed and not paused:
            count_silence_afresh(row, max(now - row.clock.arrival, 0.0), roster.present(now))
        _, *idle = holders = table.with_lanes(channel)
        if links.has_mode(channel) or row.states.count:
            idle = []
        elif row.lane != channel.index:
            changed, row.lane = True, channel.index
        unjudged = holders if channel.name in links.switches else idle
        alerts = [alert for holder in unjudged for alert in roster.close(holder, CHECKS, RECONFIGURED, now)]
        if changed or alerts:
            table.unjournaled.add(channel.index)
        return alerts
