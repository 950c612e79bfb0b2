"""Answers a channel's request for a forecast, and draws a standing one for charts.

It is compiled apart from the loop that takes samples, which it would make far slower to compile.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from streamd.detect.checks.maintenance.forecasting import draw_forecast, make_forecast
from streamd.detect.checks.maintenance.state import is_on_course
from streamd.detect.compiling.compiled import entry_point
from streamd.detect.compiling.layout import Doubles, as_records, dtype_of
from streamd.detect.explaining.explanation import Explanation
from streamd.detect.learning import phase as phases
from streamd.detect.timing.clock import as_date
from streamd.detect.wear.posterior import Posterior
from streamd.detect.wear.sisters import Life
from streamd.engine.channels.residuals import in_charge
from streamd.engine.channels.row import Row
from streamd.engine.channels.table import ChannelTable

_FAN_POINTS = 16
_NO_FAN = np.empty((0, 4))


def forecast(table: ChannelTable, index: int, lives: NDArray[np.void]) -> bool:
    """Finishes the sample on which a channel asked. True if `maintenance_due` began or ended."""
    return _ask(table, index, lives, _NO_FAN)


def fan_of(table: ChannelTable, index: int, lives: NDArray[np.void]) -> list[list[float]]:
    """Points of time, low, middle and high. A residual's is drawn on what its references usually give at worst."""
    row = table.row(index)
    judge, raised = table.in_charge(row.mode_row), table.forecast_offset(row.mode_row)
    state, lead, now = judge.maintenance, row.tuning.lead_time, row.clock.time
    if not (judge.trend.known and is_on_course(state)):
        return []
    fan = np.full((_FAN_POINTS, 4), np.nan)
    fan[:, 0] = np.linspace(0, min(max(1.3 * (state.reaches - now), lead / 2), 3 * lead), _FAN_POINTS)
    _ask(table, index, lives, fan)
    fan += [as_date(row.clock, now), raised, raised, raised]
    return fan.tolist() if np.isfinite(fan).all() else []


def _ask(table: ChannelTable, index: int, lives: NDArray[np.void], fan: Doubles) -> bool:
    prospects = as_records(np.empty(1, dtype_of(Posterior)), Posterior)
    return _consult(table.records, *table.residual_table.records, int(index), prospects, as_records(lives, Life), fan)


@entry_point
def _consult(
    rows: Sequence[Row],
    residuals: Sequence[Row],
    explanations: Sequence[Explanation],
    index: int,
    prospects: Sequence[Posterior],
    lives: Sequence[Life],
    fan: Doubles,
) -> bool:
    """It draws the fan if there is one to draw, and then changes nothing."""
    row, posterior = rows[index], prospects[0]
    mode_row, time, interval = rows[row.mode_row], row.clock.time, row.cadence.interval
    if len(fan):
        judge = in_charge(mode_row, residuals, explanations)
        draw_forecast(judge, posterior, lives[: len(lives) * judge.tuning.in_fleet], time, fan)
        return False
    if not mode_row.tuning.references:
        return make_forecast(mode_row, row.budget, posterior, lives, time, interval)
    residual = residuals[mode_row.residual_slot]
    unheard = residual.budget if phases.has_envelope(residual.baseline.phase) else row.budget
    changed = make_forecast(mode_row, unheard, posterior, lives, time, interval)
    return make_forecast(residual, row.budget, posterior, lives[:0], time, interval) or changed
