"""The `inputs` section: what to subscribe to, and how to read it."""

import codecs
import functools
import zoneinfo
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, field_validator

from streamd.config.patterns import TopicTemplate, glob
from streamd.config.section import Number, OneOrMore, Section, Text

Format = Literal["auto", "value", "json", "telegraf", "influx", "senml", "sparkplug"]
TimeUnit = Literal["auto", "s", "ms", "us", "ns", "m", "h", "d", "excel"]


def check_zone(name: str) -> str:
    try:
        zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"{name!r} is not a time zone; write one such as UTC or Europe/Kyiv") from None
    return name


def check_encoding(name: str) -> str:
    try:
        b"\0\0\0\0".decode(name, "replace")
    except (LookupError, ValueError):
        raise ValueError(f"{name!r} is not a text encoding; write one such as utf-8 or cp1251") from None
    return codecs.lookup(name).name


def _check_field_pattern(pattern: str) -> str:
    glob(f"**/{pattern}")
    return pattern


def _for_every_field(written: Any) -> Any:
    return written if isinstance(written, dict) else {"*": written}


FieldPattern = Annotated[Text, AfterValidator(_check_field_pattern)]


class Input(Section):
    topic: Text = "#"
    format: Format = "auto"
    keep: Annotated[list[FieldPattern], OneOrMore] = Field(default_factory=list)
    drop: Annotated[list[FieldPattern], OneOrMore] = Field(default_factory=list)
    time_field: Text | None = None
    time_unit: TimeUnit = "auto"
    timezone: Annotated[str, AfterValidator(check_zone)] = "UTC"
    encoding: Annotated[str, AfterValidator(check_encoding)] | None = None
    scale: Annotated[dict[FieldPattern, Number], BeforeValidator(_for_every_field)] = Field(default_factory=dict)
    unit: Annotated[dict[FieldPattern, Text], BeforeValidator(_for_every_field)] = Field(default_factory=dict)
    words: dict[str, Number] = Field(default_factory=dict)
    no_reading: Annotated[list[float | str], OneOrMore] = Field(default_factory=list)
    rebirth: bool = False

    @field_validator("topic")
    @classmethod
    def _is_a_template(cls, topic: str) -> str:
        TopicTemplate(topic)
        return topic

    @property
    def template(self) -> TopicTemplate:
        return _template(self.topic)


_template = functools.cache(TopicTemplate)
