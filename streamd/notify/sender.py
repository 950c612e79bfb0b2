"""What every sink's sender is, and how it says that something went wrong."""

from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import quote

from streamd.config.settings import Mqtt
from streamd.engine.records import Alert


class Refused(Exception):
    """The sink will never take this alert, so trying again is pointless."""


class Unavailable(Exception):
    """Worth another try. If the sink `answered`, the fault may lie with this one alert."""

    def __init__(self, reason: str, *, answered: bool = False, retry_after: float = 0.0) -> None:
        super().__init__(reason)
        self.answered, self.retry_after = answered, retry_after


@dataclass(frozen=True)
class Identity:
    """What senders need to know about this instance."""

    client_id: str
    mqtt: Mqtt
    page_url: str

    def link(self, alert: Alert) -> str:
        return f"{self.page_url.rstrip('/')}/#/channel/{quote(alert.channel, safe='')}"


class Sender:
    batch_size = 1
    pause = 0.0  # between sends, to stay under a sink's rate limit
    refresh_every: float | None = None

    async def send(self, alerts: Sequence[Alert]) -> None:
        """Returns once the sink has the alerts; raises `Refused` or `Unavailable`."""
        raise NotImplementedError

    async def refresh(self, firing: Sequence[Alert], shelved: Sequence[Alert], healthy: bool) -> None:
        """Called every `refresh_every`, for a sink that forgets what it is not told again."""

    async def close(self) -> None:
        """Lets go of any connection."""
