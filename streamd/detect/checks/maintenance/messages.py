"""What `maintenance_due` says."""

import math

from streamd.config.durations import DAY, HOUR, format_duration
from streamd.config.moments import rfc3339
from streamd.detect.checks.maintenance.state import STAGES, Maintenance, MaintenanceWatch
from streamd.detect.checks.wording import Description, Wording
from streamd.detect.learning.readings import present_level
from streamd.detect.precision import decimals_for, finite_or_none, written

_PARTS_SHOWN = 10  # of the drift, which the figures must tell apart


def tell(watch: MaintenanceWatch, wording: Wording) -> Description:
    state, rule = watch.maintenance, wording.rule
    side, limit = ("high", rule.limits.high) if state.direction > 0 else ("low", rule.limits.low)
    wording.show(max(abs(wording.after - wording.before), abs(state.limit - state.level)) / _PARTS_SHOWN)
    left, earliest, latest = (time - state.episode.fired for time in (state.reaches, state.earliest, state.latest))
    details = {
        "limit": limit,
        "seconds_to_limit": finite_or_none(left),
        "seconds_to_limit_low": finite_or_none(earliest),
        "seconds_to_limit_high": finite_or_none(latest),
        "limit_time": rfc3339(wording.date(state.reaches)) if math.isfinite(left) else None,
        "slope_per_hour": state.slope * HOUR,
        "threshold": finite_or_none(wording.wrapped(wording.as_reading(state.threshold, state.direction))),
        "speeding_up": state.speeding,
        "lead_time_seconds": rule.lead_time,
        "strategy": rule.strategy,
        "stage": STAGES[state.stage],
    }
    target = f"its {side} limit of {limit:.10g}{wording.unit}"
    if math.isfinite(left):
        when = _time_left(left, earliest, latest) if left > 0 else ""
        sentence = wording.heading(_pace(state, wording), target, when)
    else:
        level = present_level(watch.baseline.readings)
        beyond = state.direction * (level - (watch.tuning.high if side == "high" else watch.tuning.low)) > 0
        sentence = f"{wording.name} has reached {wording.level(level)}, {'past' if beyond else 'near'} {target}"
    return f"{sentence}. Plan maintenance now", details


def _pace(state: Maintenance, wording: Wording) -> str:
    period, span = ("an hour", HOUR) if wording.rule.lead_time < DAY else ("a day", DAY)
    verb, size = "rising" if state.slope > 0 else "falling", abs(state.slope) * span
    return f"{verb} {written(size, decimals_for(size))}{wording.unit} {period}{' and speeding up' * state.speeding}"


def _time_left(left: float, earliest: float, latest: float) -> str:
    if math.isinf(latest) and earliest < 1:
        return f"at any time now, though probably in about {format_duration(left)}"
    if math.isinf(latest):
        return f"no sooner than {format_duration(earliest)} from now, probably in about {format_duration(left)}"
    return f"in about {format_duration(left)} ({format_duration(earliest)} to {format_duration(latest)})"
