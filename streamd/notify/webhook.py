"""A webhook: the alert record itself, or a message for chat."""

from collections.abc import Sequence
from urllib.parse import parse_qsl, urlencode, urlsplit

from streamd.config.sinks import WebhookSink
from streamd.engine.records import Alert
from streamd.notify.chat import FORMS, digest_of, post_of
from streamd.notify.http import HttpSender
from streamd.notify.sender import Identity

# The pause, and how many may go at once. Slack allows one a second, Teams 25 in five minutes, Discord 30 in one.
RATES = {"slack": (1.05, 1), "teams": (14.5, 4), "discord": (2.4, 4)}


class WebhookSender(HttpSender):
    def __init__(self, settings: WebhookSink, identity: Identity) -> None:
        super().__init__(settings.url, settings)
        self._form, self._identity = FORMS.get(settings.format), identity
        if self._form:
            self.is_read_by_people = self.sums_up = True
            (self.pause, self.at_once), self.when_gone = RATES[settings.format], (401, 403, 404, 410)
        if settings.format == "discord":  # which otherwise says yes before it has tried
            parts = urlsplit(self.address)
            self.address = parts._replace(query=urlencode(dict(parse_qsl(parts.query)) | {"wait": "true"})).geturl()

    async def send(self, alerts: Sequence[Alert]) -> None:
        first, link = alerts[0], self._identity.link(alerts[0])
        if not self._form:
            await self.post(first.record() | {"dedup_key": first.key, "url": link})
        else:
            await self.post(
                self._form(digest_of(alerts, self._identity.page_url) if alerts[1:] else post_of(first, link))
            )
