"""Answers a channel's request for a forecast, and draws a standing one for charts.

It is compiled apart from the loop that takes samples, which it would make far slower to compile.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np
from numpy.typing import NDArray

from streamd.detect.compiling.compiled import entry_point
from streamd.detect.compiling.layout import Doubles, dtype_of, view
from streamd.detect.explaining.explanation import worst_expected
from streamd.detect.forecast.maintenance import is_on_course
from streamd.detect.forecast.outlook import decide, next_look
from streamd.detect.learning import phase as phases
from streamd.detect.learning.budget import FORECAST, caution
from streamd.detect.wear.foresight import draw_fan, foresee, survey
from streamd.detect.wear.prospect import Prospect
from streamd.engine.row import Row
from streamd.engine.table import ChannelTable

_FAN_POINTS = 16
_NO_FAN = np.empty((0, 4))


def forecast(table: ChannelTable, index: int) -> bool:
    """Finishes the sample on which a channel asked. True if `maintenance_due` began or ended."""
    lane = table.rows["lane"][index]
    row, own, *annex = table.rows[index : index + 1], table.rows[lane : lane + 1], *table.annex.parts(lane)
    ready = annex and phases.has_precedent(annex[0]["watch"]["baseline"]["phase"][0])
    changed = _ask(row, own, annex[0] if ready else row, _NO_FAN)
    return _ask(row, annex[0], row, _NO_FAN) | changed if annex else changed


def fan_of(table: ChannelTable, index: int) -> list[list[float]]:
    """Points of time, low, middle and high. A residual's is drawn on what its references usually give at worst."""
    row = table.row(index)
    lane, raised = table.rows[row.lane : row.lane + 1], 0.0
    if (explanation := table.annex.explanation(row.lane)) and explanation.in_charge:
        lane = table.annex.parts(row.lane)[0]
        raised = worst_expected(explanation, view(lane, 0, Row).maintenance.direction)
    state, lead, now = view(lane, 0, Row).maintenance, row.tuning.lead_time, row.clock.time
    if not (view(lane, 0, Row).trend.known and is_on_course(state)):
        return []
    fan = np.full((_FAN_POINTS, 4), np.nan)
    fan[:, 0] = np.linspace(0, min(max(1.3 * (state.reaches - now), lead / 2), 3 * lead), _FAN_POINTS)
    _ask(table.rows[index : index + 1], lane, lane, fan)
    fan += [now - row.clock.offset, raised, raised, raised]
    return fan.tolist() if np.isfinite(fan).all() else []


def _ask(row: NDArray[np.void], lane: NDArray[np.void], payer: NDArray[np.void], fan: Doubles) -> bool:
    rows = (cast(Sequence[Row], each) for each in (row, lane, payer))
    return _consult(next(rows), next(rows), next(rows), cast(Sequence[Prospect], np.empty(1, dtype_of(Prospect))), fan)


@entry_point
def _consult(
    rows: Sequence[Row], lanes: Sequence[Row], payers: Sequence[Row], prospects: Sequence[Prospect], fan: Doubles
) -> bool:
    """Of each array, the first. It draws the fan if there is one to draw, and then changes nothing."""
    lane, budget, prospect, time, interval = (
        lanes[0],
        payers[0].budget,
        prospects[0],
        rows[0].clock.time,
        rows[0].cadence.interval,
    )
    state, tuning = lane.maintenance, lane.tuning
    if not (len(fan) or state.wanted):
        return False
    survey(prospect, lane.trend, state, lane.watch.baseline.readings, tuning.lead_time, time)
    if len(fan):
        if prospect.wear > 0:
            draw_fan(fan, state, prospect)
        return False
    state.wanted = False
    foresee(state, prospect, tuning, time, next_look(tuning, interval), caution(budget, FORECAST))
    return decide(state, lane.watch, budget, tuning, time, interval, False)
