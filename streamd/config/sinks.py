"""The `sinks` section: where alerts go."""

import re
from email.utils import getaddresses
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, SecretStr, ValidationInfo, field_validator, model_validator

from streamd.config.connections import (
    MAIL_SCHEMES,
    SNMP_SCHEMES,
    LocalPath,
    OptionalAddress,
    OptionalProxy,
    OptionalSecret,
    Secret,
    ServerAddress,
    Tls,
    WebAddress,
)
from streamd.config.durations import DAY, MINUTE, Duration
from streamd.config.rules import AlertKind, Severity
from streamd.config.section import Label, OneOrMore, Section, Text


def _check_publishable(topic: str) -> str:
    if re.search(r"[+#\0]", topic):
        raise ValueError("a topic to publish on cannot hold + or #")
    return topic.rstrip("/") or topic


def _check_mailbox(written: str) -> str:
    found = getaddresses([written]) if written.isprintable() else []
    if len(found) != 1 or not re.fullmatch(r"[\w.!#$%&'*+/=?^`{|}~-]+@[\w-]+(\.[\w-]+)*", found[0][1], re.ASCII):
        raise ValueError("must be one address in ASCII, such as crew@example.org or Crew <crew@example.org>")
    return written


def _check_engine_id(written: str) -> str:
    if not re.fullmatch("([0-9a-f]{2}){5,32}", digits := re.sub("^0x|[: ]", "", written.lower())):
        raise ValueError("must be 5 to 32 bytes in hexadecimal, such as 0x80007ed9050102030405")
    return digits


def _check_oid(written: str) -> str:
    if not re.fullmatch(r"\.?[012]\.[1-3]?[0-9](\.[0-9]{1,9}){1,100}", written):
        raise ValueError("must be numbers parted by points, such as 1.3.6.1.4.1.32473.1")
    return written.lstrip(".")


Topic = Annotated[Text, AfterValidator(_check_publishable)]
Mailbox = Annotated[Text, AfterValidator(_check_mailbox)]
_SHORTEST_SNMP_PASSWORD = 8


class Route(Section):
    """An alert must meet every condition that is given."""

    severity: Annotated[list[Severity], OneOrMore] = Field(default_factory=list)
    alert: Annotated[list[AlertKind], OneOrMore] = Field(default_factory=list)
    labels: dict[Text, Annotated[list[Text], OneOrMore]] = Field(default_factory=dict)


class _Sink(Section):
    name: Annotated[str, Field(pattern=r"^[\w.-]{1,64}$")] | None = None
    only: Route = Route()
    timeout: Duration = 10.0


class _WithLogin(_Sink):
    username: Text | None = None
    password: OptionalSecret = None

    @model_validator(mode="after")
    def _password_has_its_user(self) -> Self:
        if self.password and not self._user:
            raise ValueError("a password needs a username")
        return self

    @property
    def _user(self) -> str | None:
        return self.username


class WebSink(_WithLogin):
    token: OptionalSecret = None
    tls: Tls = Tls()
    proxy: OptionalProxy = None

    @model_validator(mode="after")
    def _one_login(self) -> Self:
        if self.token and self.username:
            raise ValueError("give a token, or a username and password, but not both")
        return self


class Summarising(_Sink):
    """A sink that reaches people with no Alertmanager in between to group the alerts."""

    summarise: bool = True
    summary_wait: Duration = 10.0
    group_by: Annotated[list[Label], OneOrMore, Field(max_length=8)] | None = None

    @property
    def grouping(self) -> list[str]:
        return ["site", "equipment"] if self.group_by is None else self.group_by


class AlertmanagerSink(WebSink):
    type: Literal["alertmanager"]
    urls: Annotated[list[WebAddress], OneOrMore, Field(min_length=1, max_length=16)]
    resend_every: Duration = MINUTE
    hold: Duration = DAY
    heartbeat: bool = False


class PagerDutySink(WebSink, Summarising):
    type: Literal["pagerduty"]
    routing_key: Secret
    url: WebAddress = SecretStr("https://events.pagerduty.com/v2/enqueue")


class WebhookSink(WebSink, Summarising):
    type: Literal["webhook"]
    url: WebAddress
    format: Literal["json", "slack", "teams", "discord"] = "json"

    @property
    def grouping(self) -> list[str]:
        """Programs read the records, and expect each alert by itself."""
        return self.group_by or [] if self.format == "json" else super().grouping


class EmailSink(_WithLogin, Summarising):
    type: Literal["email"]
    url: Secret
    sender: Mailbox = Field(alias="from")
    to: Annotated[list[Mailbox], OneOrMore, Field(min_length=1, max_length=32)]
    starttls: Literal["auto", "always", "never"] = "auto"
    tls: Tls = Tls()

    @field_validator("url")
    @classmethod
    def _is_a_relay(cls, url: SecretStr) -> SecretStr:
        ServerAddress.parse(url.get_secret_value(), MAIL_SCHEMES)
        return url

    @model_validator(mode="after")
    def _user_has_its_password(self) -> Self:
        if self._user and not (self.password or self.relay.password):
            raise ValueError("a username needs a password")
        return self

    @property
    def relay(self) -> ServerAddress:
        return ServerAddress.parse(self.url.get_secret_value(), MAIL_SCHEMES)

    @property
    def _user(self) -> str | None:
        return self.username or self.relay.username


class SnmpSink(_WithLogin, Summarising):
    type: Literal["snmp"]
    address: Text
    version: Literal["2c", "3"] = "2c"
    community: Secret = SecretStr("public")
    authentication: Literal["MD5", "SHA", "SHA-224", "SHA-256", "SHA-384", "SHA-512"] = "SHA"
    privacy: Literal["AES", "AES-192", "AES-256"] = "AES"
    privacy_password: OptionalSecret = None
    engine_id: Annotated[str, AfterValidator(_check_engine_id)] | None = None
    inform: bool = False
    resend_every: Annotated[Duration, Field(ge=1)] | None = None
    oid: Annotated[str, AfterValidator(_check_oid)] = "1.3.6.1.4.1.32473.1"
    summarise: bool = False  # a manager keeps its own list of alarms, one for each key

    @field_validator("version", mode="before")
    @classmethod
    def _as_text(cls, written: object) -> str:
        return str(written).lower().removeprefix("v")

    @field_validator("address")
    @classmethod
    def _is_a_manager(cls, address: str) -> str:
        ServerAddress.parse(address, SNMP_SCHEMES)
        return address

    @model_validator(mode="after")
    def _suits_its_version(self, info: ValidationInfo) -> Self:
        only_in_3 = {"username", "password", "authentication", "privacy", "privacy_password", "engine_id"}
        if misplaced := sorted(self.model_fields_set & (only_in_3 if self.version == "2c" else {"community"})):
            raise ValueError(f"{misplaced[0]} is not for version {self.version}; check version")
        if self.version == "3" and not (self.username and self.password and len(self.username.encode()) <= 32):
            raise ValueError("version 3 needs a username of at most 32 characters, and a password")
        if "privacy" in self.model_fields_set and not self.privacy_password:
            raise ValueError("privacy needs a privacy_password")
        for secret in filter(None, (self.password, self.privacy_password)):
            if len(secret.get_secret_value()) < _SHORTEST_SNMP_PASSWORD and (info.context or {}).get("secrets", True):
                raise ValueError(f"SNMP's passwords have at least {_SHORTEST_SNMP_PASSWORD} characters")
        return self

    @property
    def manager(self) -> ServerAddress:
        return ServerAddress.parse(self.address, SNMP_SCHEMES)


class MqttSink(_Sink):
    type: Literal["mqtt"]
    topic: Topic = "streamd/alerts"


class FileSink(_Sink):
    type: Literal["file"]
    path: LocalPath


Sink = Annotated[
    AlertmanagerSink | PagerDutySink | WebhookSink | EmailSink | SnmpSink | MqttSink | FileSink,
    Field(discriminator="type"),
]


class Heartbeat(Section):
    url: OptionalAddress = None
    topic: Topic | None = None
    every: Duration = MINUTE
    tls: Tls = Tls()
    proxy: OptionalProxy = None
