"""Says what a detector found: one sentence for a technician, and the figures behind it."""

import math
from collections.abc import Callable
from typing import Any

from streamd.config.durations import DAY, HOUR, format_duration
from streamd.config.rules import AlertKind
from streamd.detect import episode as endings
from streamd.detect.episode import Episode
from streamd.detect.forecast import maintenance
from streamd.detect.learning import phase as phases
from streamd.detect.learning.baseline import usual_level
from streamd.detect.learning.readings import least_visible, present_level, resolution
from streamd.engine.precision import decimals_apart, decimals_for, decimals_of, written
from streamd.engine.records import Alert, finite_or_none, moment, rfc3339
from streamd.engine.row import Row
from streamd.engine.table import Channel

Account = tuple[str, dict[str, Any]]

STAGES = {maintenance.NORMAL: "normal", maintenance.WATCH: "watch", maintenance.PLAN: "plan", maintenance.ACT: "act"}
REASONS = {
    endings.RETURNED: "returned",
    endings.ADOPTED: "adopted",
    endings.ACCEPTED: "accepted",
    endings.RELEARNT: "relearnt",
    endings.RECONFIGURED: "reconfigured",
    endings.FORGOTTEN: "forgotten",
    endings.SUPERSEDED: "superseded",
    endings.COUNTS: "counter",
    endings.UNEXPLAINED: "unexplained",
}
_ADMINISTRATIVE = {
    endings.ACCEPTED: "an operator accepted the present state as the baseline",
    endings.RELEARNT: "the baseline is being learnt again",
    endings.RECONFIGURED: "the settings changed",
    endings.FORGOTTEN: "the channel was removed",
    endings.SUPERSEDED: "a sudden, larger change has taken its place",
    endings.COUNTS: "it has proved to be a counter, which is meant to rise",
    endings.UNEXPLAINED: "its references can no longer be relied on, so it is judged alone",
}


class Wording:
    """The accounts of one episode. `row` is the channel's, `lane` the one that holds the episode."""

    def __init__(self, channel: Channel, row: Row, lane: Row, episode: Episode) -> None:
        self.channel, self.row, self.lane, self.episode = channel, row, lane, episode
        self.name = channel.name.rsplit("/", 1)[-1] or channel.name
        if channel.rule.counter is True:
            self.name = f"the rate of {self.name}"
        if channel.mode is not None:
            self.name += f" (mode {channel.mode})"
        self.unit = f" {channel.unit}" if channel.unit else ""
        self.before, self.after = float(episode.before), float(episode.after)
        readings = lane.watch.baseline.readings
        latest = [readings.last, readings.second, readings.third, readings.fourth, readings.fifth]
        step = resolution(readings)
        self.read_to = decimals_of([*latest, step] if readings.count else [row.clock.value])
        self._show(abs(self.after - self.before) or abs(self.after) / 100)

    def _show(self, size: float) -> None:
        """Sets the decimals to those in which a difference of this size shows, but no finer than the readings."""
        self.decimals = min(decimals_for(size), self.read_to)

    def firing(self, kind: AlertKind) -> Account:
        describe: Callable[[], Account] = getattr(self, f"_{kind}")
        sentence, details = describe()
        return sentence, self._figures(kind) | details

    def superseded(self, earlier: Alert) -> Account:
        """The ending of an episode whose place the row has already given to another."""
        figures = {name: earlier.details.get(name) for name in ("before", "after", "unit")}
        sentence = f"{self.name}: {earlier.alert} closed because {_ADMINISTRATIVE[endings.SUPERSEDED]}"
        return sentence, figures | {"reason": REASONS[endings.SUPERSEDED]}

    def resolved(self, kind: AlertKind) -> Account:
        ending = int(self.episode.ending)
        details = self._figures(kind) | {"reason": REASONS[ending]}
        if self.lane.watch.incident.confirmed and self.lane.watch.incident.onset <= self.episode.fired:
            details["confirmed"] = True
        if ending in _ADMINISTRATIVE:
            return f"{self.name}: {kind} closed because {_ADMINISTRATIVE[ending]}", details
        if ending == endings.ADOPTED:
            held = format_duration(self.channel.rule.adopt_after)
            now = {
                "variance": f"noise of {self.after:.3g}{self.unit}",
                "failure_rate": f"a failure every {self._every(self.after)}",
            }.get(kind) or self._standing().removeprefix("at ")
            return f"{self.name} has held {now} for {held}; that is now its baseline", details
        self._show(max(abs(self.after - self.before), self._noise()))
        sentence = {
            "shift": self._is_back(),
            "variance": "is as steady as usual again",
            "maintenance_due": f"is no longer heading for its limit; it stands {self._standing()}",
            "out_of_tolerance": f"is back within its limits, at {self._level(self.after)}",
            "stale": "is reporting again",
            "stuck": "is changing again",
            "failure_rate": "is back to its usual failure rate",
            "model": "looks usual to its model again",
        }[kind]
        watch = self.lane.watch
        if (
            kind == "shift"
            and watch.shift.excursion.abrupt
            and watch.shift.excursion.teaches
            and not watch.incident.real
        ):
            sentence += ". It has jumped like this so often that it will not be reported again, unless you confirm it"
        return f"{self.name} {sentence}", details

    def _standing(self) -> str:
        return f"at {self._level(self.after)}"

    def _is_back(self) -> str:
        return f"is back at its usual level, {self._level(self.after)}"

    def _noise(self) -> float:
        baseline = self.lane.watch.baseline
        audible = phases.is_measured(baseline.phase) and baseline.level.scale > least_visible(baseline.level.centre)
        return float(f"{baseline.level.scale:.3g}") if audible else 0.0

    def _figures(self, kind: AlertKind) -> dict[str, Any]:
        before, after = self.before, self.after
        if kind == "failure_rate":
            before, after = before / HOUR, after / HOUR
        elif kind == "variance":
            before, after = (round(size, decimals_for(max(before, after)) + 1) for size in (before, after))
        else:
            decimals = decimals_apart(before, after, self.read_to) if kind == "shift" else self.read_to
            before, after = (round(self._wrapped(round(level, decimals)), decimals) for level in (before, after))
        unit = "h" if kind == "failure_rate" else self.channel.unit
        return {"before": finite_or_none(before), "after": finite_or_none(after), "unit": unit}

    def _wrapped(self, value: float) -> float:
        return shown_angle(self.channel, value)

    def _number(self, value: float) -> str:
        # Rounded before it is wrapped, so that an angle just under zero is not shown as a whole turn.
        return written(self._wrapped(round(value, self.decimals)), self.decimals)

    def _level(self, value: float) -> str:
        return self._number(value) + self.unit

    def _onset(self) -> str:
        onset, fired = (moment(time - self.row.clock.offset) for time in (self.episode.onset, self.episode.fired))
        return onset.strftime("%H:%M UTC" if onset.date() == fired.date() else "%Y-%m-%d %H:%M UTC")

    @staticmethod
    def _every(seconds: float) -> str:
        return f"{seconds / HOUR:,.0f} h" if seconds >= 10 * HOUR else format_duration(seconds)

    def _shift(self) -> Account:
        self.decimals = decimals_apart(self.before, self.after, self.decimals)
        verb = "rose" if self.after > self.before else "fell"
        change = f"{verb} from {self._number(self.before)} to {self._level(self.after)}"
        details = {"direction": "up" if verb == "rose" else "down", "noise": self._noise()}
        return f"{self.name} {change}, starting about {self._onset()}", details

    def _variance(self) -> Account:
        decimals = decimals_apart(self.before, self.after, min(decimals_for(self.after), self.read_to + 1))
        audible = self.before > 10**-self.read_to / 20 and self.before > self.after / 1000
        decimals = max(decimals, decimals_for(self.before) - 1) if audible else decimals
        grown = f"{self.after / self.before:.1f} times as noisy" if audible else "noisy"
        sizes = f"±{written(self.before, decimals)} to ±{written(self.after, decimals)}{self.unit}"
        sentence = f"{self.name} has become {grown}, from {sizes}, starting about {self._onset()}"
        level = self._wrapped(round(usual_level(self.lane.watch.baseline), self.read_to))
        return f"{sentence}; look for a loose connection or an unsteady supply", {"level": level}

    def _out_of_tolerance(self) -> Account:
        above = self.after > self.row.tuning.high
        limit = self.channel.rule.limits.high if above else self.channel.rule.limits.low
        passed = float(self.row.tuning.high if above else self.row.tuning.low)
        self._show(min(abs(self.after - passed), abs(self.after) / 100 or 1))
        self.decimals = decimals_apart(passed, self.after, self.decimals)
        side = "above its high" if above else "below its low"
        sentence = f"{self.name} is {self._level(self.after)}, {side} limit of {limit:.10g}{self.unit}"
        return f"{sentence}, since {self._onset()}", {"limit": limit}

    def _stale(self) -> Account:
        silence = float(self.episode.fired - self.episode.onset)
        sentence = f"{self.name} has sent nothing for {format_duration(silence)}, since {self._onset()}"
        if self.row.cadence.interval > 0:
            sentence += f"; it usually reports every {format_duration(self.row.cadence.interval)}"
        return f"{sentence}. Check the sensor and its link", {"stale_after_seconds": silence}

    def _stuck(self) -> Account:
        run = int(self.lane.watch.stuck.run)
        self.decimals = self.read_to
        sentence = f"{self.name} has read exactly {self._level(self.after)} for {run} samples"
        return f"{sentence}, since {self._onset()}. Check whether the sensor has frozen", {"samples": run}

    def _maintenance_due(self) -> Account:
        state, limits = self.lane.maintenance, self.channel.rule.limits
        side, limit = ("high", limits.high) if state.direction > 0 else ("low", limits.low)
        self._show(max(abs(self.after - self.before), abs(float(state.limit - state.level))) / 10)
        left, earliest, latest = (
            float(time - self.episode.fired) for time in (state.reaches, state.earliest, state.latest)
        )
        details = {
            "limit": limit,
            "seconds_to_limit": finite_or_none(left),
            "seconds_to_limit_low": finite_or_none(earliest),
            "seconds_to_limit_high": finite_or_none(latest),
            "limit_time": rfc3339(state.reaches - self.row.clock.offset) if math.isfinite(left) else None,
            "slope_per_hour": float(state.slope) * HOUR,
            "threshold": finite_or_none(self._wrapped(float(state.threshold))),
            "speeding_up": bool(state.speeding),
            "lead_time_seconds": self.channel.rule.lead_time,
            "strategy": self.channel.rule.strategy,
            "stage": STAGES[int(state.stage)],
        }
        target = f"its {side} limit of {limit:.10g}{self.unit}"
        if not math.isfinite(left):
            level = present_level(self.lane.watch.baseline.readings)
            beyond = state.direction * (level - (self.row.tuning.high if side == "high" else self.row.tuning.low)) > 0
            sentence = f"{self.name} has reached {self._level(level)}, {'past' if beyond else 'near'} {target}"
            return f"{sentence}. Plan maintenance now", details
        return (
            f"{self._heading(target, _time_left(left, earliest, latest) if left > 0 else '')}. Plan maintenance now",
            details,
        )

    def _heading(self, target: str, when: str) -> str:
        arrival = f"will reach {target} {when}" if when else f"has reached {target}"
        return f"{self.name} is at {self._level(self.after)}, {self._pace()}, and {arrival}"

    def _pace(self) -> str:
        state = self.lane.maintenance
        period, span = ("an hour", HOUR) if self.channel.rule.lead_time < DAY else ("a day", DAY)
        verb, size = "rising" if state.slope > 0 else "falling", abs(state.slope) * span
        return f"{verb} {written(size, decimals_for(size))}{self.unit} {period}{' and speeding up' * state.speeding}"

    def _failure_rate(self) -> Account:
        ratio = self.before / self.after if self.after > 0 else math.inf
        pace = f"about every {self._every(self.after)}" if self.after > 0 else "several times at once"
        sentence = f"{self.name} now fails {pace}, against every {self._every(self.before)} before"
        details = {"rate_ratio": finite_or_none(ratio), "rate_per_hour": finite_or_none(ratio * HOUR / self.before)}
        return f"{sentence}, starting about {self._onset()}", details

    def _model(self) -> Account:
        model = self.channel.rule.model
        name = model.river if model else "model"
        sentence = f"{self.name} looks unusual to {name} at {self._level(self.after)}, from about {self._onset()}"
        return sentence, {"model": name}


def _time_left(left: float, earliest: float, latest: float) -> str:
    if math.isinf(latest) and earliest < 1:
        return f"at any time now, though probably in about {format_duration(left)}"
    if math.isinf(latest):
        return f"no sooner than {format_duration(earliest)} from now, probably in about {format_duration(left)}"
    return f"in about {format_duration(left)} ({format_duration(earliest)} to {format_duration(latest)})"


def shown_angle(channel: Channel, value: float) -> float:
    """An angle as its user writes it: from zero, unless the channel's own settings are negative."""
    rule = channel.rule
    if not rule.wraps_at or any(mark is not None and mark < 0 for mark in (rule.limits.low, rule.nominal)):
        return value
    return value % rule.wraps_at
