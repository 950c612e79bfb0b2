"""Which channels an action or a maintenance window is for."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from streamd.config.patterns import check_pattern, glob
from streamd.config.section import Label, Section, Text

Name = Annotated[str, Field(min_length=1, max_length=65535)]
MOST_LISTED = 1000


class Scope(Section):
    channel: Name | None = None
    names: Annotated[list[Name], Field(min_length=1, max_length=MOST_LISTED)] | None = None
    match: Text | None = None
    labels: Annotated[dict[Label, Text], Field(min_length=1, max_length=16)] | None = None

    @field_validator("match")
    @classmethod
    def _is_a_pattern(cls, pattern: str | None) -> str | None:
        return pattern and check_pattern(pattern)

    @model_validator(mode="after")
    def _selects_in_one_way(self) -> Self:
        if len(self.selection) > 1 or not (self.selection or self._may_select_nothing()):
            raise ValueError("give one of channel, match and labels")
        return self

    def _may_select_nothing(self) -> bool:
        return False

    @property
    def selection(self) -> dict[str, Any]:
        """As it is written."""
        return {name: value for name in Scope.model_fields if (value := getattr(self, name)) is not None}

    def covers(self, name: str, labels: Mapping[str, str]) -> bool:
        if self.match:
            return bool(glob(self.match).fullmatch(name))
        if self.labels:
            return self.labels.items() <= labels.items()
        return name in (self.names or (self.channel,))

    @property
    def in_words(self) -> str:
        if self.labels:
            return ", ".join(f"{name}={value}" for name, value in self.labels.items())
        return self.channel or self.match or ", ".join(self.names or ())
