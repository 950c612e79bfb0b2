"""The `inputs` section: what to subscribe to, and how to read it."""

import codecs
import functools
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from streamd.config.moments import check_zone
from streamd.config.patterns import TopicTemplate, glob
from streamd.config.section import Number, OneOrMore, Section, Text

Format = Literal["auto", "value", "json", "telegraf", "influx", "senml", "sparkplug", "collectd", "key_value"]
TimeUnit = Literal["auto", "s", "ms", "us", "ns", "m", "h", "d", "excel"]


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


Paths = Annotated[list[Text], OneOrMore, Field(max_length=256)]


class Layout(Section):
    """One entry of `readings`: where in a message records are, and what their fields are for."""

    at: Annotated[str, Field(max_length=1024)] = ""
    name: Paths = Field(default_factory=list)
    by_position: bool = False
    value: Paths = Field(default_factory=list)
    time: Paths = Field(default_factory=list)
    nanoseconds: Paths = Field(default_factory=list)
    unit: Paths = Field(default_factory=list)
    quality: Paths = Field(default_factory=list)
    good: Annotated[list[bool | float | str], OneOrMore] = Field(default_factory=list)
    skip: Paths = Field(default_factory=list)

    @model_validator(mode="after")
    def _paths_stay_in_the_message(self) -> Self:
        depth = len(self.at.split("/")) if self.at else 0
        if self.at and {"", ".."} & set(self.at.split("/")):
            raise ValueError("at is a path from the top of the message, such as data/values")
        for path in (*self.name, *self.value, *self.time, *self.nanoseconds, *self.unit, *self.quality, *self.skip):
            if path.split("/").count("..") > depth or path.split("/")[-1] == "..":
                raise ValueError(f"{path!r} leads out of the message; it is a path from the record at {self.at!r}")
        if self.good and not self.quality:
            raise ValueError("good needs the field that holds the quality")
        return self


class Input(Section):
    topic: Text = "#"
    format: Format = "auto"
    keep: Annotated[list[FieldPattern], OneOrMore] = Field(default_factory=list)
    drop: Annotated[list[FieldPattern], OneOrMore] = Field(default_factory=list)
    readings: Annotated[list[Layout], OneOrMore, Field(max_length=64)] = Field(default_factory=list)
    time_field: Text | None = None
    time_unit: TimeUnit = "auto"
    timezone: Annotated[str, AfterValidator(check_zone)] = "UTC"
    encoding: Annotated[str, AfterValidator(check_encoding)] | None = None
    scale: Annotated[dict[FieldPattern, Number], BeforeValidator(_for_every_field)] = Field(default_factory=dict)
    unit: Annotated[dict[FieldPattern, Text], BeforeValidator(_for_every_field)] = Field(default_factory=dict)
    words: dict[str, Number] = Field(default_factory=dict)
    no_reading: Annotated[list[float | str], OneOrMore] = Field(default_factory=list)
    rebirth: bool = False
    trust_aliases: bool = False

    @field_validator("topic")
    @classmethod
    def _is_a_template(cls, topic: str) -> str:
        TopicTemplate(topic)
        return topic

    @model_validator(mode="after")
    def _readings_suit_the_format(self) -> Self:
        if self.readings and self.format not in ("auto", "json", "key_value"):
            raise ValueError(f"readings describes JSON or key=value lists, not the format {self.format}")
        return self

    @property
    def template(self) -> TopicTemplate:
        return _template(self.topic)


_template = functools.cache(TopicTemplate)
