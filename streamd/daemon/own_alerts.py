"""Alerts about streamd's own sight: a lost broker, topics that bring nothing, and a state that cannot be saved."""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from streamd.config.durations import MINUTE, format_duration
from streamd.config.errors import printable
from streamd.config.rules import Severity
from streamd.config.settings import Mqtt
from streamd.detect.checks.check import Fault
from streamd.engine.alerting.series import Series
from streamd.engine.records import OWN_CHANNELS, Alert, digest

BROKER, STORAGE = f"{OWN_CHANNELS}broker", f"{OWN_CHANNELS}storage"
_LONGEST_GRACE = 60.0
_MARK = "cannot-save-"
_FIRST_MESSAGE_WITHIN = 5 * MINUTE  # unless `alert_after` is set
_FILTERS, _MOST_NAMED = "filters", 10
_RECEIVING = "streamd is receiving telemetry again"


class Sight(NamedTuple):
    """What an alert about the broker says."""

    instance: str
    severity: Severity
    problem: str
    unheard: list[str]  # all of the filters, if nothing has ever come on any


class Outage:
    """Keeps the time for which the daemon could not listen, or has listened in vain, and makes that one alert."""

    def __init__(self, now: float, alert: Alert | None, labels: dict[str, str]) -> None:
        self.alert, self._labels = alert, labels
        self._since: float | None = now
        self._counted_to = now
        self._in_vain: tuple[Sequence[str], float] = (), now  # the filters, and since when
        self._series = Series(starts=bool(alert), first=now, began=now)

    def update(self, listening: bool, now: float, last_heard: float) -> float:
        """Returns the seconds of deafness to add since the last call."""
        if self._since is None:
            if listening:
                return 0.0
            self._since = self._counted_to = last_heard
        downtime, self._counted_to = max(now - self._counted_to, 0.0), now
        if listening:
            # Publishers back off too, and need about as long again to come back.
            downtime += min(now - self._since, _LONGEST_GRACE)
            self._since, self._in_vain = None, ((), now)
        return downtime

    def alerts(self, now: float, mqtt: Mqtt, sight: Sight) -> list[Alert]:
        if self._in_vain[0] != sight.unheard:
            self._in_vain = sight.unheard, now
        if self.alert and _FILTERS in self.alert.details:
            still = self.alert.details[_FILTERS] == sight.unheard[:_MOST_NAMED]
            return (
                [] if still else self._end(now, "the topics of streamd have changed" if sight.unheard else _RECEIVING)
            )
        if self._since is not None:
            return self._lose(now, self._since, sight) if now - self._since >= mqtt.alert_after else []
        if self.alert:
            return self._regain(now, sight)
        patience = mqtt.alert_after if "alert_after" in mqtt.model_fields_set else _FIRST_MESSAGE_WITHIN
        if not sight.unheard or now - self._in_vain[1] < patience:
            return []
        named = ", ".join(sight.unheard[:_MOST_NAMED]) + ", ..." * (len(sight.unheard) > _MOST_NAMED)
        advice = "Check the topics in its settings, and the broker's access list"
        news = f"has never heard anything on {printable(named, 1000)}, so nothing is being watched. {advice}"
        return self._begin(now, self._in_vain[1], sight, news, {_FILTERS: sight.unheard[:_MOST_NAMED]})

    def _lose(self, now: float, since: float, sight: Sight) -> list[Alert]:
        series = self._series
        news = f"has had no telemetry for {format_duration(now - since)}, so nothing is being watched: {sight.problem}"
        if self.alert and not series.is_held:
            if series.due is None or now < series.due:
                return []
            series.due = None
            ended = self._end(now, "the broker no longer comes and goes, but stays away", "superseded")
            return ended + self._begin(now, since, sight, news, {}, now)
        series.begin(now, 0.0)
        series.await_stay(0.0, Fault())
        remark = series.coming_and_going() if series.comes_and_goes else ""
        return [] if self.alert else self._begin(now, since, sight, news + remark, {})

    def _regain(self, now: float, sight: Sight) -> list[Alert]:
        series = self._series
        if not series.is_held:
            series.end(now, 0.0)
        if series.due is not None and now < series.due:
            return []
        series.due, news = None, "streamd is connected again" if sight.unheard else _RECEIVING
        return self._end(now, news + (series.come_and_gone() if series.comes_and_goes else ""))

    def _begin(
        self, now: float, since: float, sight: Sight, news: str, details: dict[str, Any], *apart: object
    ) -> list[Alert]:
        self.alert = Alert(
            id=digest(BROKER, sight.instance, since, *details, *apart),
            time=now,
            state="firing",
            channel=BROKER,
            labels=self._labels,
            alert="stale",
            severity=sight.severity,
            onset=since,
            summary=f"streamd ({sight.instance}) {news}",
            details=details,
        )
        return [self.alert]

    def _end(self, now: float, summary: str, reason: str = "returned") -> list[Alert]:
        firing, self.alert = self.alert, None
        return [firing.ended(now, summary, reason=reason)] if firing else []


class FullDisk:
    """The alert that lives in memory. An empty file, which needs no room, tells a later run to end it."""

    def __init__(self, folder: Path, instance: str, labels: dict[str, str], severity: Severity) -> None:
        self._folder, self._instance, self._labels, self._severity = folder, instance, labels, severity
        marks = (mark.name.removeprefix(_MARK) for mark in folder.glob(f"{_MARK}*"))
        since = next((int(mark) for mark in marks if mark.isascii() and mark.isdigit()), None)
        self.alert = None if since is None else self._alert(since, "cannot save the state")

    def begin(self, now: float, problem: str) -> Alert:
        self.alert = self._alert(int(1000 * now), problem)
        with contextlib.suppress(OSError):
            (self._folder / f"{_MARK}{int(1000 * now)}").touch()
        return self.alert

    def _alert(self, millisecond: int, problem: str) -> Alert:
        return Alert(
            id=digest(STORAGE, self._instance, millisecond),
            time=millisecond / 1000,
            state="firing",
            channel=STORAGE,
            labels=self._labels,
            alert="stale",
            severity=self._severity,
            onset=millisecond / 1000,
            summary=f"streamd ({self._instance}) is watching nothing, because it {problem}. Free some disk space",
        )

    def clear(self) -> None:
        self.alert = None
        for mark in self._folder.glob(f"{_MARK}*"):
            with contextlib.suppress(OSError):
                mark.unlink()
