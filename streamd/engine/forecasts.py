"""Answers a channel's request for a forecast, and draws a standing one for charts.

It is compiled apart from the loop that takes samples, which it would make far slower to compile.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np

from streamd.detect.compiling.compiled import entry_point
from streamd.detect.compiling.layout import Doubles, dtype_of
from streamd.detect.forecast.maintenance import is_on_course
from streamd.detect.forecast.outlook import decide, next_look
from streamd.detect.learning.budget import FORECAST, caution
from streamd.detect.wear.foresight import draw_fan, foresee, survey
from streamd.detect.wear.prospect import Prospect
from streamd.engine.kernel import Row
from streamd.engine.table import ChannelTable

_FAN_POINTS = 16
_NO_FAN = np.empty((0, 4))


def forecast(table: ChannelTable, index: int) -> bool:
    """Finishes the sample on which a channel asked. True if `maintenance_due` began or ended."""
    return _consult(cast(Sequence[Row], table.rows), index, _blank(), _NO_FAN)


def fan_of(table: ChannelTable, index: int) -> list[list[float]]:
    """Points of time, low, middle and high."""
    row = table.row(index)
    lane, lead, now = table.row(row.lane), row.tuning.lead_time, row.clock.time
    if not (lane.trend.known and is_on_course(lane.maintenance)):
        return []
    fan = np.full((_FAN_POINTS, 4), np.nan)
    fan[:, 0] = np.linspace(0, min(max(1.3 * (lane.maintenance.reaches - now), lead / 2), 3 * lead), _FAN_POINTS)
    _consult(cast(Sequence[Row], table.rows), index, _blank(), fan)
    fan[:, 0] += now - row.clock.offset
    return fan.tolist() if np.isfinite(fan).all() else []


def _blank() -> Sequence[Prospect]:
    return cast(Sequence[Prospect], np.empty(1, dtype_of(Prospect)))


@entry_point
def _consult(rows: Sequence[Row], index: int, prospects: Sequence[Prospect], fan: Doubles) -> bool:
    """Draws the fan if there is one to draw, and then changes nothing."""
    row, prospect = rows[index], prospects[0]
    state, tuning, time = rows[row.lane].maintenance, row.tuning, row.clock.time
    survey(prospect, rows[row.lane].trend, state, rows[row.lane].watch.baseline.readings, tuning.lead_time, time)
    if len(fan):
        if prospect.wear > 0:
            draw_fan(fan, state, prospect)
        return False
    state.wanted, interval = False, row.cadence.interval
    foresee(state, prospect, tuning, time, next_look(tuning, interval), caution(row.budget, FORECAST))
    return decide(state, rows[row.lane].watch, row.budget, tuning, time, interval, False)
