"""Takes an acknowledgement back where the fault has grown with no step, which no check would report anew."""

import itertools

from streamd.detect.checks.tolerance import limits_of
from streamd.engine.alerting.episodes import Episodes
from streamd.engine.alerting.residual_wording import EXPLAINED
from streamd.engine.channels.table import ChannelTable
from streamd.engine.records import ACKNOWLEDGED, Alert

_AT_ONCE = 500
_GRAVER = 2.0


def lapse_acknowledgements(table: ChannelTable, episodes: Episodes) -> None:
    for place in list(itertools.islice(episodes.acknowledged, _AT_ONCE)):
        del episodes.acknowledged[place]
        alert = episodes.open.get(place[0], {}).get(place[1])
        if alert and ACKNOWLEDGED in alert.details:
            if _has_grown(table, alert):
                episodes.restate_as(alert.with_details(**{ACKNOWLEDGED: None}))
            else:
                episodes.acknowledged[place] = None


def _has_grown(table: ChannelTable, alert: Alert) -> bool:
    """By each of the last three readings, so that no spike does it."""
    row, then = table.row(table.by_name[alert.channel].index), alert.details[ACKNOWLEDGED].get("reading")
    mode_row, is_as_sent = (
        table.row(row.mode_row),
        not (row.tuning.rate_per or row.tuning.wraps_at or row.tuning.has_words),
    )
    if then is None or row.suspended or not is_as_sent or EXPLAINED in alert.details:
        return False
    if alert.alert == "out_of_tolerance":  # it has gone over to the other limit
        (low, high), now = limits_of(row), row.tolerance.episode.after
        return bool((then > high and now < low) or (then < low and now > high))
    readings, before, after = mode_row.baseline.readings, alert.details.get("before"), alert.details.get("after")
    if before is None or after is None or table[row.mode_row].mode != alert.labels.get("mode"):
        return False
    known = max(abs(then - before), abs(after - before)) + alert.details.get("noise", 0.0)
    return all(abs(each - before) > _GRAVER * known for each in (readings.last, readings.second, readings.third))
