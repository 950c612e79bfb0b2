"""Copies of the engine's state for readers: a snapshot of many channels, and the outlook of one."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamd.config.durations import HOUR
from streamd.config.moments import rfc3339
from streamd.config.references import references_of
from streamd.config.rules import Bounds
from streamd.detect.checks.maintenance.state import STAGES
from streamd.detect.checks.tolerance import limits_of
from streamd.detect.checks.wording import shown_angle
from streamd.detect.precision import finite_or_none
from streamd.engine.alerting.residual_wording import REFERENCE_STATUSES, short_names
from streamd.engine.channels.known_words import word_for
from streamd.engine.channels.table import Channel
from streamd.engine.records import ACKNOWLEDGED, Alert
from streamd.engine.registry import Registry
from streamd.engine.showing.figures import figures_of
from streamd.engine.stepping.forecasts import fan_of

_SEVERITIES = {"info": 1, "warning": 2, "critical": 3}
_STATE_FIGURES = ("set_aside", "shelved_until", "suspended", "awaited", "warmup")


@dataclass(frozen=True)
class Snapshot:
    """Safe to read while the engine moves on."""

    channels: Sequence[Channel]
    figures: NDArray[np.void]
    firing: dict[str, list[Alert]]
    limits: dict[str, Bounds]  # in force, where they go by mode

    def urgency(self) -> NDArray[np.float64]:
        """Higher is worse: firing severity first, then nearness of the limit, then evidence."""
        severity = [
            max((_SEVERITIES[alert.severity] for alert in self.firing.get(channel.name, ())), default=0)
            for channel in self.channels
        ]
        nearness = np.nan_to_num(1 / (2 + self.figures["to_limit"] / HOUR))
        awake = self.figures["shelved_until"] == 0
        return np.asarray(
            np.array(severity) * np.where(awake, 1.0, 0.1) + nearness + (self.figures["warmup"] < 1) * 1e-9
        )

    def states(self) -> list[str]:
        columns = (self.figures[name].tolist() for name in _STATE_FIGURES)
        return [
            _state(self.firing.get(channel.name, []), *figures)
            for channel, *figures in zip(self.channels, *columns, strict=True)
        ]

    def describe(self, order: int) -> dict[str, Any]:
        """A channel as the API gives it."""
        channel, values = self.channels[order], self.figures[order].tolist()
        figure = dict(zip(self.figures.dtype.names or (), values, strict=True))
        alerts = self.firing.get(channel.name, [])
        numbers = {
            "last_value": figure["last_value"],
            "warmup": figure["warmup"],
            "expected": shown_angle(channel.rule, figure["expected"]),
            "baseline": shown_angle(channel.rule, figure["baseline"]),
            "noise": figure["usual_noise"],
            "evidence": figure["evidence"],
            "smallest_sudden_change": figure["smallest_sudden"],
            "smallest_slow_change": figure["smallest_slow"],
            "slope_per_hour": figure["slope"] * HOUR,
            "threshold": shown_angle(channel.rule, figure["threshold"]),
            "seconds_to_limit": figure["to_limit"],
            "seconds_to_limit_low": figure["to_limit_low"],
            "seconds_to_limit_high": figure["to_limit_high"],
            "heteroskedasticity": figure["index"],
            "heteroskedasticity_error": figure["index_error"],
            "mtbf_hours": figure["mtbf"] / HOUR,
            "mttr_hours": figure["mttr"] / HOUR,
            "availability": figure["availability"],
        }
        shelved = figure["shelved_until"]
        return {
            "name": channel.name,
            "state": _state(alerts, *(figure[name] for name in _STATE_FIGURES)),
            "last_word": word_for(channel.traits, figure["last_given"]) if figure["samples"] else None,
            "samples": int(figure["samples"]),
            "last_time": rfc3339(figure["last_time"]) if figure["samples"] else None,
            "labels": channel.all_labels(),
            "unit": channel.unit,
            "limits": self.limits.get(channel.name, channel.rule.limits).model_dump(),
            "alerts": [
                {"alert": a.alert, "severity": a.severity, "time": rfc3339(a.time), "summary": a.summary}
                | ({ACKNOWLEDGED: a.details[ACKNOWLEDGED]} if ACKNOWLEDGED in a.details else {})
                for a in alerts
            ],
            "budget": {
                "false_alarm_seconds": channel.rule.false_alarm_every,
                "watched_seconds": figure["alerts_allowed"] * channel.rule.false_alarm_every,
                "alerts_raised": int(figure["alerts_raised"]),
                "alerts_allowed": figure["alerts_allowed"],
                "threshold_factor": figure["threshold_factor"],
            },
            "explained_by": _explanation(channel, figure),
            "awaited": bool(figure["awaited"]),
            "counter": bool(figure["counter"]),
            "confirmable": bool(figure["confirmable"]),
            "stage": None if math.isnan(figure["stage"]) else STAGES[int(figure["stage"])],
            "shelved": {"until": rfc3339(shelved), "reason": channel.shelved_for} if shelved else None,
        } | {name: finite_or_none(number) for name, number in numbers.items()}


def _explanation(channel: Channel, figure: dict[str, float]) -> dict[str, Any] | None:
    if math.isnan(figure["reference_status"]) or not (names := references_of(channel.name, channel.rule)):
        return None
    state, problem = REFERENCE_STATUSES[int(figure["reference_status"])]
    reason = f"{short_names(channel)[int(figure['culprit'])]} {problem}" if problem else None
    return {
        "references": names,
        "state": "alone" if problem else state,
        "cause": state if problem else None,
        "reason": reason,
    }


def _state(
    alerts: list[Alert], set_aside: float, shelved_until: float, suspended: float, awaited: float, warmup: float
) -> str:
    if set_aside:
        return "set_aside"
    if shelved_until:
        return "shelved"
    if suspended:
        return "maintenance"
    if alerts:
        return "stale" if all(alert.alert == "stale" for alert in alerts) else "alerting"
    return "awaited" if awaited else "warming_up" if warmup < 1 else "ok"


def snapshot(engine: Registry, channels: Iterable[Channel] | None = None) -> Snapshot:
    chosen = list(engine.table.by_name.values() if channels is None else channels)
    figures = figures_of(engine.table, np.array([channel.index for channel in chosen], np.int64))
    switches = [order for order, channel in enumerate(chosen) if channel.name in engine.switches]
    figures["suspended"][switches], figures["warmup"][switches] = 0, 1
    firing = {name: list(alerts.values()) for name, alerts in engine.episodes.open.items()}
    mode_rows = engine.table.rows["mode_row"]
    limits = {each.name: engine.table[mode_rows[each.index]].rule.limits for each in chosen if each.rule.in_mode}
    return Snapshot(chosen, figures, firing, limits)


def outlook(engine: Registry, channel: Channel) -> dict[str, Any]:
    """What a chart draws beside the recorded samples: the forecast, and today's limits. Times are Unix seconds."""
    row = engine.table.row(channel.index)
    judge, raised = engine.table.in_charge(row.mode_row), engine.table.forecast_offset(row.mode_row)
    lines = {
        **dict(zip(("low", "high"), limits_of(row), strict=True)),
        "threshold": judge.maintenance.threshold + raised if judge.trend.known else math.nan,
    }
    return {
        "fan": fan_of(engine.table, channel.index, engine.fleets.packed(channel)),
        "sisters": engine.fleets.curves(channel),
        "lines": {name: finite_or_none(value) for name, value in lines.items()},
    }
