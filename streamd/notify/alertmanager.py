"""One Alertmanager peer. An alert's labels are its identity there, so two instances page once."""

import time
from collections.abc import Sequence
from typing import Any

from pydantic import SecretStr

from streamd.config.sinks import AlertmanagerSink
from streamd.engine.records import Alert, rfc3339
from streamd.notify.http import HttpSender
from streamd.notify.sender import Identity

_PATH = "/api/v2/alerts"
_BEATS_MISSED = 3


class AlertmanagerSender(HttpSender):
    batch_size = 200

    def __init__(self, peer: SecretStr, settings: AlertmanagerSink, identity: Identity) -> None:
        super().__init__(SecretStr(peer.get_secret_value().rstrip("/").removesuffix(_PATH) + _PATH), settings)
        self._settings, self._identity = settings, identity
        self.refresh_every = settings.resend_every

    async def send(self, alerts: Sequence[Alert]) -> None:
        await self.post([self._body(alert, ended=not alert.firing) for alert in alerts])

    async def refresh(self, firing: Sequence[Alert], shelved: Sequence[Alert], healthy: bool) -> None:
        bodies = [self._body(alert, ended=False) for alert in firing]
        bodies += [self._body(alert, ended=True, prefix="Shelved: ") for alert in shelved]
        if self._settings.heartbeat and healthy:
            bodies.append(self._heartbeat())
        for start in range(0, len(bodies), self.batch_size):
            await self.post(bodies[start : start + self.batch_size])

    def _body(self, alert: Alert, *, ended: bool, prefix: str = "") -> dict[str, Any]:
        now = time.time()
        identity = {
            "alertname": alert.alert,
            "alert": alert.alert,
            "channel": alert.channel,
            "severity": alert.severity,
        }
        facts = {name: str(value) for name, value in alert.details.items() if value not in (None, "")}
        return {
            "labels": alert.labels | identity,
            "annotations": facts | {"summary": prefix + alert.summary, "id": alert.id, "onset": rfc3339(alert.onset)},
            # The data's clock may run ahead of this one.
            "startsAt": rfc3339(min(alert.time, now - 0.002)),
            # A distant end keeps a dead streamd from looking like a recovery.
            "endsAt": rfc3339(
                now - 0.001 if ended else now + max(self._settings.hold, 4 * self._settings.resend_every)
            ),
            "generatorURL": self._identity.link(alert),
        }

    def _heartbeat(self) -> dict[str, Any]:
        now = time.time()
        return {
            "labels": {"alertname": "StreamdHeartbeat", "instance": self._identity.client_id, "severity": "none"},
            "annotations": {"summary": "streamd is watching. Route this to a dead man's switch."},
            "startsAt": rfc3339(now),
            "endsAt": rfc3339(now + _BEATS_MISSED * self._settings.resend_every),
        }
