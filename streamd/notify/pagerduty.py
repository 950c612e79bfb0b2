"""PagerDuty's Events API, version 2."""

from collections.abc import Sequence
from typing import Any

from streamd.config.moments import rfc3339
from streamd.config.sinks import PagerDutySink
from streamd.engine.records import Alert
from streamd.notify.http import HttpSender
from streamd.notify.sender import Identity

_LONGEST_SUMMARY = 1024


class PagerDutySender(HttpSender):
    pause = 0.5  # it allows about 120 events a minute for one key
    merges_repeats = True

    def __init__(self, settings: PagerDutySink, identity: Identity) -> None:
        super().__init__(settings.url, settings)
        self._key, self._identity = settings.routing_key, identity

    async def send(self, alerts: Sequence[Alert]) -> None:
        (alert,) = alerts
        event: dict[str, Any] = {
            "routing_key": self._key.get_secret_value(),
            "dedup_key": f"streamd-{alert.key}",
            "event_action": "trigger" if alert.firing else "resolve",
        }
        if alert.firing:
            event["payload"] = {
                "summary": f"{alert.summary} [{alert.channel}]"[:_LONGEST_SUMMARY],
                "source": alert.channel[:255],
                "severity": alert.severity,
                "timestamp": rfc3339(alert.time),
                "class": alert.alert,
                "custom_details": alert.record(),
            }
            event |= {"client": "streamd", "client_url": self._identity.link(alert)}
        await self.post(event)
