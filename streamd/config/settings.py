"""The whole settings file."""

import hashlib
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, SecretStr, ValidationInfo, field_validator, model_validator

from streamd.config.connections import (
    BROKER_SCHEMES,
    LocalPath,
    OptionalSecret,
    Secret,
    ServerAddress,
    ServerTls,
    Tls,
    listen_address,
)
from streamd.config.durations import DAY, Duration
from streamd.config.inputs import Input
from streamd.config.meanings import plain
from streamd.config.references import refuse_cycles
from streamd.config.rules import Rule
from streamd.config.section import OneOrMore, Section, Text
from streamd.config.shards import Shard, levels_that_rules_allow
from streamd.config.sinks import Heartbeat, MqttSink, Sink
from streamd.config.sizes import Size
from streamd.config.windows import IN_SETTINGS, MOST_WINDOWS, Plan, Window, settled, zones_of

TOKEN_FILE = "action-token"  # in state_dir
_WORD_LISTS = ("in_mode", "healthy_words")


class Mqtt(Section):
    url: Secret = SecretStr("mqtt://127.0.0.1:1883")
    client_id: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    username: Text | None = None
    password: OptionalSecret = None
    tls: Tls = Tls()
    protocol: Literal["auto", "5", "3.1.1"] = "auto"
    keepalive: Annotated[Duration, Field(ge=1, le=65535)] = 30.0
    session_expiry: Duration = 30 * DAY
    alert_after: Duration = 30.0

    @field_validator("protocol", mode="before")
    @classmethod
    def _as_text(cls, written: object) -> str:
        return str(written).removesuffix(".0")

    @field_validator("url")
    @classmethod
    def _is_a_broker(cls, url: SecretStr) -> SecretStr:
        ServerAddress.parse(url.get_secret_value(), BROKER_SCHEMES)
        return url

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.tls.model_fields_set and not self.address.encrypted:
            raise ValueError("tls is set, but the url is not encrypted; start it with mqtts:// or wss://")
        if self.password and not (self.username or self.address.username):
            raise ValueError("a password needs a username")
        return self

    @property
    def address(self) -> ServerAddress:
        return ServerAddress.parse(self.url.get_secret_value(), BROKER_SCHEMES)


class Http(Section):
    listen: str = "127.0.0.1:9877"
    tls: ServerTls | None = None
    token: OptionalSecret = None
    action_token: OptionalSecret = None
    action_tokens: dict[Annotated[str, Field(min_length=1, max_length=100)], Secret] = Field(
        default_factory=dict, max_length=1000
    )
    external_url: Annotated[str, Field(pattern=r"^https?://[^\s<>|]+$")] | None = None

    @field_validator("listen")
    @classmethod
    def _is_an_address(cls, text: str) -> str:
        listen_address(text)
        return text

    @field_validator("tls", mode="before")
    @classmethod
    def _is_not_blank(cls, written: object) -> object:
        return {} if written is None else written

    @model_validator(mode="after")
    def _a_token_names_one_person(self) -> Self:
        named = [each.get_secret_value() for each in self.action_tokens.values()]
        others = {each.get_secret_value() for each in (self.token, self.action_token) if each}
        if len({*named, *others}) < len(named) + len(others):
            raise ValueError("each of action_tokens must differ from every other token")
        return self

    def url_at(self, address: str) -> str:
        return f"http{'s' * bool(self.tls)}://{address}"

    def page_url(self, address: str) -> str:
        """For the links in alerts."""
        return self.external_url or self.url_at(address)


class Capacity(Section):
    channels: Annotated[int, Field(ge=1)] = 200_000
    payload_bytes: Annotated[int, Field(ge=1)] = 1 << 20
    nesting: Annotated[int, Field(ge=1, le=200)] = 32
    name_length: Annotated[int, Field(ge=1, le=65535)] = 512
    queued_alerts: Annotated[int, Field(ge=1)] = 1_000_000


class Metrics(Section):
    per_channel: Literal["all", "basic", "none"] = "all"


class Recorder(Section):
    enabled: bool = True
    keep: Duration = 90 * DAY
    max_size: Size = 5_000_000_000

    @model_validator(mode="before")
    @classmethod
    def _may_be_a_switch(cls, written: Any) -> Any:
        return {"enabled": written} if isinstance(written, bool | str) else written


class Settings(Section):
    mqtt: Mqtt = Mqtt()
    inputs: Annotated[list[Input], OneOrMore, Field(max_length=1000)] = Field(default_factory=list)
    channels: Annotated[list[Rule], OneOrMore, Field(max_length=20_000)] = Field(default_factory=list)
    sinks: Annotated[list[Sink], OneOrMore, Field(max_length=64)] = Field(default_factory=list)
    heartbeat: Heartbeat = Heartbeat()
    http: Http = Http()
    metrics: Metrics = Metrics()
    capacity: Capacity = Capacity()
    recorder: Recorder = Recorder()
    maintenance: Annotated[list[Plan], OneOrMore, Field(max_length=MOST_WINDOWS)] = Field(default_factory=list)
    state_dir: LocalPath = Field(Path("state"), validate_default=True)
    history_retention: Duration = 400 * DAY
    shard: str | None = None
    shard_levels: Annotated[int, Field(ge=1)] | None = None

    @field_validator("shard")
    @classmethod
    def _is_a_shard(cls, text: str | None) -> str | None:
        found = re.fullmatch(r"(\d{1,4})/(\d{1,4})", text or "1/1")
        if not found or not 1 <= int(found[1]) <= int(found[2]):
            raise ValueError("must look like 2/4: this instance's number, from 1, and how many there are")
        return text

    @field_validator("channels")
    @classmethod
    def _no_cycle(cls, rules: list[Rule]) -> list[Rule]:
        refuse_cycles(rules)
        return rules

    @field_validator("channels")
    @classmethod
    def _words_are_their_numbers_too(cls, rules: list[Rule], info: ValidationInfo) -> list[Rule]:
        """The engine sees only the number that an input's `words` makes of a word."""
        numbers = [(plain(word), f"{n:g}") for each in info.data.get("inputs", ()) for word, n in each.words.items()]

        def completed(words: list[str]) -> list[str]:
            return list(dict.fromkeys([*words, *(number for word, number in numbers if word in words)]))

        return [
            rule.model_copy(update={key: completed(words) for key in _WORD_LISTS if (words := getattr(rule, key))})
            if numbers
            else rule
            for rule in rules
        ]

    @field_validator("maintenance")
    @classmethod
    def _each_has_a_zone(cls, plans: list[Plan], info: ValidationInfo) -> list[Plan]:
        _windows(plans, info.data.get("channels", ()))
        return plans

    @field_validator("sinks")
    @classmethod
    def _names_differ(cls, sinks: list[Sink]) -> list[Sink]:
        names = _names(sinks)
        if len(set(names)) < len(names):
            raise ValueError("two sinks have the same name")
        return sinks

    @model_validator(mode="after")
    def _shards_keep_linked_channels_together(self) -> Self:
        allowed = levels_that_rules_allow(self.channels) if self.shard else None
        if allowed == 0 and not self.shard_levels:
            raise ValueError("shard cannot tell which channels depend on each other; set shard_levels")
        if allowed and self.shard_levels and self.shard_levels > allowed:
            raise ValueError(f"shard_levels above {allowed} would part channels from those that they depend on")
        return self

    @property
    def subscriptions(self) -> list[Input]:
        return self.inputs or [Input()]

    @property
    def windows(self) -> list[Window]:
        return _windows(self.maintenance, self.channels)

    @property
    def named_sinks(self) -> dict[str, Sink]:
        return dict(zip(_names(self.sinks), self.sinks, strict=True))

    @property
    def own_topics(self) -> list[str]:
        """Topics at or below which streamd itself publishes."""
        topics = [sink.topic for sink in self.sinks if isinstance(sink, MqttSink)]
        return [*topics, MqttSink(type="mqtt").topic, *filter(None, [self.heartbeat.topic])]

    @property
    def own_shard(self) -> Shard:
        number, count = map(int, (self.shard or "1/1").split("/"))
        return Shard(number, count, self.shard_levels or levels_that_rules_allow(self.channels))


def _windows(plans: Sequence[Plan], rules: Sequence[Rule]) -> list[Window]:
    """An id outlasts an edit of the reason or of an end."""
    zones = zones_of(rules) if plans else set()
    ids = (hashlib.sha256(repr((plan.selection, plan.start, plan.every)).encode()).hexdigest()[:8] for plan in plans)
    return [settled(plan, IN_SETTINGS + name, zones) for plan, name in zip(plans, ids, strict=True)]


def _names(sinks: list[Sink]) -> list[str]:
    """A sink without a name is called by its type: webhook, webhook-2, ..."""
    names = []
    for place, sink in enumerate(sinks):
        earlier = sum(other.type == sink.type and not other.name for other in sinks[:place])
        names.append(sink.name or (f"{sink.type}-{earlier + 1}" if earlier else sink.type))
    return names
