"""PagerDuty's Events API, version 2."""

from collections.abc import Sequence
from typing import Any

from streamd.config.moments import rfc3339
from streamd.config.sinks import PagerDutySink
from streamd.engine.records import ACKNOWLEDGED, Alert
from streamd.notify.http import HttpSender
from streamd.notify.sender import IS_SHOWN, Identity

_LONGEST_SUMMARY = 1024


class PagerDutySender(HttpSender):
    pause = 0.5  # it allows about 120 events a minute for one key
    merges_repeats = takes_acknowledgements = True

    def __init__(self, settings: PagerDutySink, identity: Identity) -> None:
        super().__init__(settings.url, settings)
        self._key, self._identity = settings.routing_key, identity

    async def send(self, alerts: Sequence[Alert]) -> None:
        (alert,) = alerts
        event = {"routing_key": self._key.get_secret_value(), "dedup_key": f"streamd-{alert.key}"}
        if not alert.firing:
            await self.post(event | {"event_action": "resolve"})
        elif IS_SHOWN not in alert.details:
            await self.post(event | {"event_action": "trigger"} | self._page(alert))
        if ACKNOWLEDGED in alert.details:
            await self.post(event | {"event_action": "acknowledge"})

    def _page(self, alert: Alert) -> dict[str, Any]:
        payload = {
            "summary": f"{alert.summary} [{alert.channel}]"[:_LONGEST_SUMMARY],
            "source": alert.channel[:255],
            "severity": alert.severity,
            "timestamp": rfc3339(alert.time),
            "class": alert.alert,
            "custom_details": alert.record(),
        }
        return {"payload": payload, "client": "streamd", "client_url": self._identity.link(alert)}
