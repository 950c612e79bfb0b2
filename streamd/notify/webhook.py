"""A webhook: the alert record itself, or a message for Slack-style chat."""

import html
from collections.abc import Sequence

from streamd.config.sinks import WebhookSink
from streamd.engine.records import Alert
from streamd.notify.http import HttpSender
from streamd.notify.sender import Identity


class WebhookSender(HttpSender):
    def __init__(self, settings: WebhookSink, identity: Identity) -> None:
        super().__init__(settings.url, settings)
        self._chat, self._identity = settings.format == "slack", identity

    async def send(self, alerts: Sequence[Alert]) -> None:
        (alert,) = alerts
        link = self._identity.link(alert)
        if not self._chat:
            await self.post(alert.record() | {"dedup_key": alert.key, "url": link})
            return
        heading = alert.severity.upper() if alert.firing else "RESOLVED"
        await self.post({"text": f"*{heading}* {_plain(alert.summary)}\n<{link}|{_plain(alert.channel)}>"})


def _plain(text: str) -> str:
    """A channel's name must not become a link or mention everyone."""
    return html.escape(text, quote=False).replace("@", "@\u200b")
