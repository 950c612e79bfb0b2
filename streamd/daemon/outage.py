"""Keeps the time for which the daemon could not listen, and makes a lost broker one alert."""

from streamd.config.durations import format_duration
from streamd.config.rules import Severity
from streamd.engine.records import Alert, digest

BROKER = "streamd/broker"
_LONGEST_GRACE = 60.0


class Outage:
    def __init__(self, now: float, alert: Alert | None) -> None:
        self.alert = alert
        self._since: float | None = now
        self._counted_to = now

    def update(self, listening: bool, now: float, last_heard: float) -> float:
        """Returns the seconds of deafness to add since the last call."""
        if self._since is None:
            if listening:
                return 0.0
            self._since = self._counted_to = last_heard
        deaf, self._counted_to = max(now - self._counted_to, 0.0), now
        if listening:
            # Publishers back off too, and need about as long again to come back.
            deaf += min(now - self._since, _LONGEST_GRACE)
            self._since = None
        return deaf

    def alerts(self, now: float, patience: float, problem: str, instance: str, severity: Severity) -> list[Alert]:
        if self._since is None and self.alert:
            ended, self.alert = (self.alert.ended(now, "streamd is receiving telemetry again", reason="returned"), None)
            return [ended]
        if self._since is None or self.alert or now - self._since < patience:
            return []
        lasted = format_duration(now - self._since)
        self.alert = Alert(
            id=digest(BROKER, instance, self._since),
            time=now,
            state="firing",
            channel=BROKER,
            labels={},
            alert="stale",
            severity=severity,
            onset=self._since,
            summary=f"streamd ({instance}) has had no telemetry for {lasted}, so nothing is being watched: {problem}",
        )
        return [self.alert]
