"""Questions about the past, and what the logbook answers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import inf
from typing import Any, NamedTuple


@dataclass(frozen=True)
class Filter:
    """Both ends belong to the period."""

    start: float = -inf
    end: float = inf
    channel: str | None = None
    match: str | None = None
    labels: Mapping[str, str] = field(default_factory=dict)
    fields: Mapping[str, str] = field(default_factory=dict)  # of an alert's record


class Place(NamedTuple):
    """A channel, or with an empty name the whole of a piece of equipment."""

    channel: str
    site: str | None
    equipment: str | None

    @classmethod
    def of(cls, name: str, labels: Mapping[str, str]) -> "Place":
        return cls(name, labels.get("site"), labels.get("equipment"))


class Remark(NamedTuple):
    """An action that has a text, with one of the places that it is about."""

    number: int
    time: float
    place: Place
    record: dict[str, Any]


class PastAlert(NamedTuple):
    id: str
    channel: str
    alert: str
    onset: float
    raised: float
    ended: float  # infinite while it fires
