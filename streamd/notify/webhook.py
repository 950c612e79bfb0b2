"""A webhook: the alert record itself, or a message for chat."""

from collections.abc import Sequence

from streamd.config.sinks import WebhookSink
from streamd.engine.records import Alert
from streamd.notify.chat import FORMS
from streamd.notify.http import HttpSender
from streamd.notify.sender import Identity

_PAUSES = {"teams": 0.25, "discord": 0.4}  # they allow about four messages a second, and five in two


class WebhookSender(HttpSender):
    def __init__(self, settings: WebhookSink, identity: Identity) -> None:
        super().__init__(settings.url, settings)
        self._form, self._identity, self.pause = FORMS.get(settings.format), identity, _PAUSES.get(settings.format, 0.0)
        self.is_read_by_people = bool(self._form)

    async def send(self, alerts: Sequence[Alert]) -> None:
        (alert,) = alerts
        link = self._identity.link(alert)
        await self.post(
            self._form(alert, link) if self._form else alert.record() | {"dedup_key": alert.key, "url": link}
        )
