"""What a change of its rule does to one channel: what it must learn again, and which of its alerts end."""

from typing import TYPE_CHECKING

import numpy as np

from streamd.config.references import references_of
from streamd.config.rules import Rule
from streamd.detect.episode import RECONFIGURED
from streamd.detect.forecast.maintenance import drop_forecast
from streamd.engine.kernel import await_standing_value
from streamd.engine.records import Alert
from streamd.engine.row import ROW, Row
from streamd.engine.table import Channel

if TYPE_CHECKING:
    from streamd.engine.engine import Engine

# What was learnt under one value of these settings does not hold under another.
_BASELINE_SETTINGS = ("nominal", "noise", "wraps_at", "mode_from", "derive", "failures", "counter", "rate_per")


def retune(engine: "Engine", holder: Channel, before: Rule, now: float) -> list[Alert]:
    rule, row = holder.rule, engine.table.row(holder.index)
    alerts: list[Alert] = []
    if any(getattr(rule, name) != getattr(before, name) for name in _BASELINE_SETTINGS):
        alerts += engine.restart_learning(holder, RECONFIGURED, now)
    if references_of(holder.name, rule) != references_of(holder.name, before):
        alerts += engine.episodes.close_explained(holder, now)
        engine.forget_explanation(holder)
    if (rule.counter, rule.rate_per) != (before.counter, before.rate_per):
        engine.table.rows["counting"][holder.index] = np.zeros((), ROW["counting"])
        if True in (rule.counter, before.counter):  # its readings so far are in another unit
            engine.table.rows["history"][holder.index] = np.zeros((), ROW["history"])
            alerts += engine.episodes.close(holder, ["out_of_tolerance"], RECONFIGURED, now)
    elif before.limits != rule.limits and rule.counter is None and row.counting.is_counter:
        alerts += engine.restart_learning(holder, RECONFIGURED, now)  # its baseline has stood still meanwhile
    moot = set(rule.disable)
    if any(getattr(rule, name) != getattr(before, name) for name in ("lead_time", "limits", "strategy")):
        for judge in engine.table.judges(holder.index):
            judge.trend.fitted = judge.maintenance.due = 0.0
            drop_forecast(judge.maintenance)
        side, direction = (
            ("high", 1) if engine.episodes.speaker(holder, "maintenance_due").maintenance.direction > 0 else ("low", -1)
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
    excursion = engine.episodes.speaker(holder, "shift").watch.shift.excursion
    if not (row.tuning.watch_up if excursion.direction > 0 else row.tuning.watch_down):
        moot.add("shift")
    if rule.min_shift != before.min_shift and abs(excursion.held) < (rule.min_shift or 0):
        moot.add("shift")
    if holder.name in engine.episodes.open:
        alerts += engine.episodes.close(holder, sorted(moot), RECONFIGURED, now)
    await_from_now(engine, row, now)
    return alerts


def await_from_now(engine: "Engine", row: Row, now: float) -> None:
    await_standing_value(row, max(row.clock.time, row.flag_lowered) + silence_of(engine, row, now))


def silence_of(engine: "Engine", row: Row, now: float) -> float:
    return max(now - row.clock.arrival - (engine.deaf_seconds - row.clock.deaf), 0.0)
