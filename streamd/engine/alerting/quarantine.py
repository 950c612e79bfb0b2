"""Sets aside a channel on which an error has arisen, so that the others stay watched."""

import logging
from collections.abc import Callable

from streamd.config.errors import printable
from streamd.detect.checks.stale import SILENT, give_up
from streamd.detect.timing.clock import date_of
from streamd.engine.alerting.episodes import Episodes
from streamd.engine.channels.table import Channel, ChannelTable
from streamd.engine.records import Alert, digest

log = logging.getLogger(__name__)


class Quarantine:
    def __init__(self, table: ChannelTable, episodes: Episodes) -> None:
        self._table, self._episodes = table, episodes

    def holds(self, channel: Channel) -> bool:
        return bool(self._table.rows["set_aside"][self._table.by_name[channel.name].index])

    def guarded(self, holder: Channel, work: Callable[[], list[Alert]]) -> list[Alert]:
        """The alerts of some work on one channel; or, if that fails, the one that says so."""
        try:
            return [] if self.holds(holder) else work()
        except Exception as error:
            return self.set_aside(holder, error)

    def set_aside(self, holder: Channel, error: Exception) -> list[Alert]:
        """Its open alerts stay open, as nothing more is known of them. On-call is told by a `stale` alert."""
        channel = self._table.by_name[holder.name]
        row, cause = self._table.row(channel.index), printable(repr(error))
        row.set_aside = self._table.changed[channel.index] = True
        log.error("%s is set aside, and no longer watched, after an internal error: %s", printable(channel.name), cause)
        log.debug("the error arose here", exc_info=error)
        if ("stale", None) in self._episodes.open.get(channel.name, {}):
            return []
        give_up(row, row.clock.time, SILENT)
        self._episodes.forget_series(channel, "stale")
        alert = Alert(
            id=digest(channel.name, "set aside", row.clock.time),
            time=date_of(row.clock),
            state="firing",
            channel=channel.name,
            labels=channel.all_labels(),
            alert="stale",
            severity=channel.rule.severity_of("stale"),
            onset=date_of(row.clock),
            summary=f"{channel.name} is no longer watched, after an internal error in streamd. Let it relearn",
            details={"set_aside": cause},
        )
        return [self._episodes.keep(alert)]
