"""What every sink's sender is, and how it says that something went wrong."""

from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import quote

from streamd.config.settings import Mqtt
from streamd.engine.records import OWN_CHANNELS, Alert

IS_SHOWN = "is_shown"  # a detail of an alert that is sent again only for its acknowledgement


class Refused(Exception):
    """The sink will not take this alert. Unless that is `certain`, it may refuse every alert, as for a wrong key."""

    def __init__(self, reason: str, *, certain: bool = True) -> None:
        super().__init__(reason)
        self.certain = certain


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
        """To the alert on the view of its channel or its equipment. Any other leads to the overview."""
        view = f"channel/{quote(alert.channel, safe='')}?alert={quote(alert.id, safe='')}"
        if alert.channel.startswith(OWN_CHANNELS):
            members = alert.details.get("members")
            view = f"equipment/?alert={members[0]['id']}" if members else ""
        return f"{self.page_url.rstrip('/')}/#/{view}"


class Sender:
    batch_size = 1
    pause = 0.0  # between sends, to stay under a sink's rate limit
    at_once = 1  # sends that may go with no pause, after a quiet time
    sums_up = False  # alerts that would outrun its rate, in one message
    refresh_every: float | None = None
    merges_repeats = False  # so that telling it again pages nobody again
    is_read_by_people = False
    takes_acknowledgements = False
    success = "delivered and resolved"  # what a test can say of it
    note = ""  # what the user must know to set the other end up

    def identify(self, alert: Alert) -> str:
        """What the destination knows an alert by."""
        return alert.key

    def sent_again(self, alert: Alert, now: float) -> Alert:
        """The form of a firing alert that the destination may have had before."""
        return alert

    async def send(self, alerts: Sequence[Alert]) -> None:
        """Returns once the sink has the alerts; raises `Refused` or `Unavailable`."""
        raise NotImplementedError

    async def refresh(self, shown: Sequence[Alert], healthy: bool) -> None:
        """Called every `refresh_every`, to try the sink and to remind one that forgets what it is not told again."""

    async def survey(self) -> list[Alert]:
        """This instance's alerts that the destination shows, where it can be asked."""
        return []

    async def close(self) -> None:
        """Lets go of any connection."""
