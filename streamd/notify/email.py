"""E-mail to one recipient. Each has a queue of its own, so that one who is refused costs the others nothing."""

import asyncio
import ssl
import textwrap
from collections.abc import Sequence
from email import policy
from email.message import EmailMessage
from email.utils import formatdate, parseaddr

import aiosmtplib

from streamd.config.errors import printable
from streamd.config.moments import moment
from streamd.config.mqtt_client import explain_failure
from streamd.config.sinks import EmailSink
from streamd.engine.records import Alert
from streamd.notify.chat import heading_of, member_lines
from streamd.notify.sender import Identity, Refused, Sender, Unavailable

_LONGEST_SUBJECT, _MEMBERS_LISTED, _TOO_LARGE = 200, 50, 552
_STEPS_IN_A_SEND = 3  # in timeouts
_STARTTLS = {"auto": None, "always": True, "never": False}
_ADVICE = {
    "out_of_tolerance": "Check the equipment against its monitor now.",
    "maintenance_due": "Plan a visit before the limit is reached.",
    "shift": "Look at what happened at the onset. If it was meant, accept the new level; if not, confirm it.",
    "variance": "Look for a loose connection or an unsteady supply.",
    "stuck": "Check the sensor, and the bridge that publishes it.",
    "stale": "Check the link, the power and the sensor.",
    "failure_rate": "Look for a common cause of the failures since the onset.",
    "model": "Look at the channel's chart from the onset on.",
}
_COMMON_CAUSE = "Look first for what they have in common, such as the cooling or the supply."


class EmailSender(Sender):
    is_read_by_people = True

    def __init__(self, settings: EmailSink, recipient: str, identity: Identity) -> None:
        self._settings, self._recipient, self._identity = settings, parseaddr(recipient)[1], identity
        self._relay, self._context = settings.relay, settings.tls.context

    def sent_again(self, alert: Alert, now: float) -> Alert:
        """A mailbox drops a second message with the same id."""
        return alert.with_details(sent_again=round(now))

    async def send(self, alerts: Sequence[Alert]) -> None:
        (alert,), settings, relay = alerts, self._settings, self._relay
        username, password = settings.username or relay.username, settings.password or relay.password
        # A password goes unencrypted only where the settings say so.
        starttls = "always" if username and settings.starttls == "auto" else settings.starttls
        try:
            async with asyncio.timeout(_STEPS_IN_A_SEND * settings.timeout):
                await aiosmtplib.send(
                    compose(alert, settings, self._identity),
                    sender=parseaddr(settings.sender)[1],
                    recipients=[self._recipient],
                    hostname=relay.host,
                    port=relay.port,
                    local_hostname=_domain_of(settings.sender),  # looking this host's name up can take long offline
                    username=username,
                    password=(password.get_secret_value() if password else "") if username else None,
                    use_tls=relay.encrypted,
                    start_tls=False if relay.encrypted else _STARTTLS[starttls],
                    tls_context=self._context,
                    timeout=settings.timeout,
                )
        except (aiosmtplib.SMTPException, OSError, ValueError) as error:
            raise self._explained(error) from None

    def _explained(self, error: BaseException) -> Exception:
        """A refusal's words are shown, except those of the login, which may repeat a secret."""
        relay = self._relay
        match error:
            case aiosmtplib.SMTPAuthenticationError():
                return Unavailable(f"{relay} refused the login ({error.code}); check the username and the password")
            case aiosmtplib.SMTPRecipientsRefused():
                code, words = error.recipients[0].code, printable(error.recipients[0].message)
                return Unavailable(f"{relay} refused the recipient {self._recipient} ({code} {words})")
            case aiosmtplib.SMTPDataError() if error.code >= 500:
                return Refused(
                    f"{relay} refused the message ({error.code} {printable(error.message)})",
                    certain=error.code == _TOO_LARGE,
                )
            case aiosmtplib.SMTPResponseException():
                return Unavailable(
                    f"{relay} answered {error.code} {printable(error.message)}",
                    answered=isinstance(error, aiosmtplib.SMTPDataError),
                )
            case TimeoutError():
                return Unavailable(
                    f"{relay} did not answer in time" + "; does it need smtps://?" * (not relay.encrypted)
                )
        if "STARTTLS" in str(error):
            return Unavailable(f"{relay} does not offer STARTTLS; set starttls: never to send without it")
        cause = error.__cause__ if isinstance(error.__cause__, OSError | ssl.SSLError) else error
        return Unavailable(f"cannot reach {relay}: {explain_failure(cause)}")


def _domain_of(address: str) -> str:
    return parseaddr(address)[1].rpartition("@")[2]


def compose(alert: Alert, settings: EmailSink, identity: Identity) -> EmailMessage:
    message, start = EmailMessage(policy.SMTP), f"<{alert.id}@{_domain_of(settings.sender)}>"
    message["From"], message["To"], message["Date"] = settings.sender, ", ".join(settings.to), formatdate(usegmt=True)
    message["Subject"] = _subject(alert)
    again = alert.details.get("sent_again") if alert.firing else f"ended.{round(alert.time)}"
    message["Message-ID"] = start.replace("@", f".{again}@") if again else start
    if again:
        message["In-Reply-To"] = message["References"] = start
    message["Auto-Submitted"] = "auto-generated"
    message.set_content(_body(alert, identity), cte="quoted-printable")
    return message


def _subject(alert: Alert) -> str:
    """How grave, where and what, in that order. It is one line of plain text, whatever the names hold."""
    labelled = "/".join(filter(None, (alert.labels.get("site"), alert.labels.get("equipment"))))
    place = "" if alert.channel.startswith("streamd/") else labelled or alert.channel.rpartition("/")[0]
    text = f"{heading_of(alert)} {place}".strip() + f": {alert.summary}"
    text = " ".join("".join(mark if mark.isprintable() else " " for mark in text).split())
    # An encoded word would be decoded, line breaks and all.
    return text.replace("=?", "= ?")[:_LONGEST_SUBJECT]


def _body(alert: Alert, identity: Identity) -> str:
    members = [f"- {line}" for line in member_lines(alert, _MEMBERS_LISTED)]
    members += [f"- {name}" for name in alert.details.get("examples", ())]
    advice = " ".join([_COMMON_CAUSE] * ("members" in alert.details) + [_ADVICE[alert.alert]])
    facts = {"Channel": alert.channel, "Alert": f"{alert.alert}, {alert.severity}", **alert.labels}
    facts |= {
        name: f"{moment(time):%Y-%m-%d %H:%M:%S} UTC"
        for name, time in (("Onset", alert.onset), ("Raised" if alert.firing else "Ended", alert.time))
    }
    paragraphs = (
        printable(alert.summary, 2000) + ".",
        "\n".join(printable(line, 1000) for line in members),
        textwrap.fill(f"What to do: {advice}", 76) if alert.firing else "",
        identity.link(alert),
        "\n".join(printable(f"{name}: {value}", 1000) for name, value in facts.items()),
        f"Sent by {identity.client_id}. streamd advises; the certified monitor decides.",
    )
    return "\n\n".join(filter(None, paragraphs)) + "\n"
