"""One Alertmanager peer. An alert's labels are its identity there, so two instances page once."""

import time
from collections.abc import Callable, Sequence
from typing import Any

from pydantic import SecretStr

from streamd.config.moments import rfc3339
from streamd.config.sinks import AlertmanagerSink
from streamd.engine.records import Alert, digest
from streamd.notify.http import HttpSender
from streamd.notify.sender import Identity, Refused

_PATH = "/api/v2/alerts"
_BEATS_MISSED = 3
_WELL_PAST = 300.0  # an end that is still ahead by Alertmanager's clock would not shorten the alert
_SKEW_THAT_MATTERS = 2.0
_IDENTITY = ("alertname", "alert", "channel", "severity")


class AlertmanagerSender(HttpSender):
    batch_size = 200
    merges_repeats = True
    certain_refusals = (400, *HttpSender.certain_refusals)  # it has no key, and takes the valid alerts of a batch

    def __init__(self, peer: SecretStr, settings: AlertmanagerSink, identity: Identity) -> None:
        super().__init__(SecretStr(peer.get_secret_value().rstrip("/").removesuffix(_PATH) + _PATH), settings)
        self._settings, self._identity = settings, identity
        self.refresh_every = settings.resend_every

    def identify(self, alert: Alert) -> str:
        return digest(sorted(_labels(alert).items()))

    async def send(self, alerts: Sequence[Alert]) -> None:
        await self._post_by_its_clock(lambda now: [self._body(alert, now) for alert in alerts])

    async def refresh(self, shown: Sequence[Alert], healthy: bool) -> None:
        beats = self._settings.heartbeat and healthy
        await self._post_by_its_clock(lambda now: [self._heartbeat(now)] if beats else [])
        for start in range(0, len(shown), self.batch_size):
            await self.send(shown[start : start + self.batch_size])

    async def survey(self) -> list[Alert]:
        try:
            listed = await self.get()
            return [_alert(each) for each in listed if each["annotations"].get("sent_by") == self._identity.client_id]
        except (KeyError, TypeError, ValueError, AttributeError):
            raise Refused("it does not list its alerts") from None

    async def _post_by_its_clock(self, bodies: Callable[[float], list[dict[str, Any]]]) -> None:
        assumed = self.clock_ahead
        await self.post(sent := bodies(time.time() + assumed))
        if sent and abs(self.clock_ahead - assumed) > _SKEW_THAT_MATTERS:
            await self.post(bodies(time.time() + self.clock_ahead))

    def _body(self, alert: Alert, now: float) -> dict[str, Any]:
        facts = {name: str(value) for name, value in alert.details.items() if value not in (None, "")}
        notes = {"summary": alert.summary, "id": alert.id, "onset": rfc3339(alert.onset)}
        # A distant end keeps a dead streamd from looking like a recovery.
        ends = now + max(self._settings.hold, 4 * self._settings.resend_every) if alert.firing else now - _WELL_PAST
        return {
            "labels": _labels(alert),
            "annotations": facts | notes | {"sent_by": self._identity.client_id},
            "startsAt": rfc3339(min(alert.time, now, ends - 1)),  # the data's clock may run ahead of this one
            "endsAt": rfc3339(ends),
            "generatorURL": self._identity.link(alert),
        }

    def _heartbeat(self, now: float) -> dict[str, Any]:
        return {
            "labels": {"alertname": "StreamdHeartbeat", "instance": self._identity.client_id, "severity": "none"},
            "annotations": {"summary": "streamd is watching. Route this to a dead man's switch."},
            "startsAt": rfc3339(now),
            "endsAt": rfc3339(now + _BEATS_MISSED * self._settings.resend_every),
        }


def _labels(alert: Alert) -> dict[str, str]:
    own = dict(zip(_IDENTITY, (alert.alert, alert.alert, alert.channel, alert.severity), strict=True))
    return {name: value for name, value in (alert.labels | own).items() if value}  # it drops an empty label


def _alert(listed: dict[str, Any]) -> Alert:
    labels, notes = listed["labels"], listed["annotations"]
    record = {name: labels[name] for name in ("alert", "channel", "severity")}
    record |= {name: notes[name] for name in ("id", "onset", "summary")}
    others = {name: value for name, value in labels.items() if name not in _IDENTITY}
    return Alert.from_record(record | {"time": listed["startsAt"], "state": "firing", "labels": others})
