"""E-mail to one recipient. Each has a queue of its own, so that one who is refused costs the others nothing."""

import asyncio
import contextlib
import re
import ssl
import textwrap
import time
from collections.abc import Sequence
from email import policy
from email.header import Header
from email.message import EmailMessage
from email.utils import formataddr, formatdate, parseaddr

import aiosmtplib

from streamd.config.errors import printable
from streamd.config.moments import moment
from streamd.config.mqtt_client import explain_failure
from streamd.config.sinks import EmailSink
from streamd.engine.records import Alert
from streamd.notify.chat import heading_of, members_of
from streamd.notify.pace import Patience
from streamd.notify.sender import Identity, Refused, Sender, Unavailable

_LONGEST_SUBJECT, _MEMBERS_LISTED, _LONGEST_NAME = 200, 50, 200
_STEPS_BEFORE_DATA = 6  # in timeouts
_LONGEST_ACCEPTANCE, _FAREWELL = 600.0, 1.0  # the first is RFC 5321's; giving up sooner makes duplicates
# A refusal for its size or its content. Any other, such as a full mailbox, may pass, so the message is kept.
_OF_THE_MESSAGE = re.compile(
    r"^(?!.*(?:\b5\.2\.2\b|quota|\bfull\b|storage)).*(?:\b5\.(?:3\.4|2\.3|6\.\d)\b|too (?:large|big)|message size)",
    re.IGNORECASE | re.DOTALL,
)
_POLICY = policy.SMTP.clone(refold_source="none", cte_type="7bit")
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
        self._patience = Patience(settings.timeout)

    def sent_again(self, alert: Alert, now: float) -> Alert:
        """A mailbox drops a second message with the same id."""
        return alert.with_details(sent_again=round(now))

    async def send(self, alerts: Sequence[Alert]) -> None:
        (alert,), settings, relay = alerts, self._settings, self._relay
        username, password = settings.username or relay.username, settings.password or relay.password
        # A password goes unencrypted only where the settings say so.
        starttls = "always" if username and settings.starttls == "auto" else settings.starttls
        client = aiosmtplib.SMTP(
            hostname=relay.host,
            port=relay.port,
            local_hostname=_domain_of(settings.sender),  # looking this host's name up can take long offline
            username=username,
            password=(password.get_secret_value() if password else "") if username else None,
            use_tls=relay.encrypted,
            start_tls=False if relay.encrypted else _STARTTLS[starttls],
            tls_context=self._context,
            timeout=self._patience.seconds,
        )
        started = time.monotonic()
        try:
            async with asyncio.timeout(_STEPS_BEFORE_DATA * self._patience.seconds):
                await client.connect()
                await client.mail(parseaddr(settings.sender)[1])
                await client.rcpt(self._recipient)
            self._patience.answered_after(time.monotonic() - started)
            await client.data(compose(alert, settings, self._identity).as_bytes(), timeout=_LONGEST_ACCEPTANCE)
            with contextlib.suppress(aiosmtplib.SMTPException, OSError):  # it has the message
                await client.quit(timeout=_FAREWELL)
        except (aiosmtplib.SMTPException, OSError, ValueError) as error:
            if isinstance(error, TimeoutError):
                self._patience.ran_out()
            raise self._explained(error) from None
        finally:
            client.close()

    def _explained(self, error: BaseException) -> Exception:
        """A refusal's words are shown, except those of the login, which may repeat a secret."""
        relay = self._relay
        match error:
            case aiosmtplib.SMTPAuthenticationError():
                return Unavailable(f"{relay} refused the login ({error.code}); check the username and the password")
            case aiosmtplib.SMTPRecipientRefused():
                return Unavailable(
                    f"{relay} refused the recipient {self._recipient} ({error.code} {printable(error.message)})"
                )
            case aiosmtplib.SMTPDataError() if error.code >= 500 and _OF_THE_MESSAGE.search(error.message):
                return Refused(f"{relay} refused the message ({error.code} {printable(error.message)})", certain=False)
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


def _written(mailbox: str) -> str:
    name, address = parseaddr(mailbox)
    name = name[:_LONGEST_NAME]
    return formataddr((name, address)) if name.isascii() else f"{Header(name, 'utf-8').encode()} <{address}>"


def compose(alert: Alert, settings: EmailSink, identity: Identity) -> EmailMessage:
    message, start = EmailMessage(_POLICY), f"<{alert.id}@{_domain_of(settings.sender)}>"
    for header, mailboxes in (("From", [settings.sender]), ("To", settings.to)):
        message.set_raw(
            header, ",\n ".join(map(_written, mailboxes))
        )  # the library's folding drops a long name's quotes
    message["Date"] = formatdate(usegmt=True)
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
    members = [f"- {line}" for line in members_of(alert).first(_MEMBERS_LISTED)]
    members += [f"- {name}" for name in alert.details.get("examples", ())]
    advice = " ".join([_COMMON_CAUSE] * ("members" in alert.details) + [_ADVICE[alert.alert]])
    facts = {"Channel": alert.channel, "Alert": f"{alert.alert}, {alert.severity}", **alert.labels}
    facts |= {
        name: f"{moment(seconds):%Y-%m-%d %H:%M:%S} UTC"
        for name, seconds in (("Onset", alert.onset), ("Raised" if alert.firing else "Ended", alert.time))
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
