"""The alert record, and the batch of samples that drivers hand to the engine."""

import dataclasses
import hashlib
from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np

from streamd.config.moments import LATEST_TIME, parse_time, rfc3339
from streamd.config.rules import AlertKind, Severity
from streamd.detect.compiling.layout import Doubles, Ints
from streamd.detect.words import FIRST_WORD, LAST_WORD

LARGEST_VALUE = 1e30
OWN_CHANNELS = "streamd/"  # what the names of alerts about streamd's own sight start with

# Details of a firing alert: who is on it, and the name under which it was raised if its channel has another now.
ACKNOWLEDGED, FIRST_CHANNEL = "acknowledged", "first_channel"


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@dataclass(frozen=True, slots=True)
class Alert:
    """The start or the end of an episode. Times are Unix seconds."""

    id: str
    time: float
    state: Literal["firing", "resolved"]
    channel: str
    labels: dict[str, str]
    alert: AlertKind
    severity: Severity
    onset: float
    summary: str
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def firing(self) -> bool:
        return self.state == "firing"

    @property
    def key(self) -> str:
        """Names the fault and not the episode, so two instances agree on it even if they decide apart."""
        own = self.channel.startswith(OWN_CHANNELS)
        parts = [(name, self.labels[name]) for name in ("shard", "outage") if own and name in self.labels]
        return digest(self.details.get(FIRST_CHANNEL, self.channel), self.alert, self.labels.get("mode"), *parts)

    def record(self) -> dict[str, Any]:
        """The public form."""
        return dataclasses.asdict(self) | {"time": rfc3339(self.time), "onset": rfc3339(self.onset)}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        times = {name: parse_time(record[name]) for name in ("time", "onset")}
        return cls(**record | times)

    @property
    def first_name(self) -> dict[str, Any]:
        """The details that its key rests on."""
        return {FIRST_CHANNEL: self.details[FIRST_CHANNEL]} if FIRST_CHANNEL in self.details else {}

    def with_details(self, **details: Any) -> "Alert":
        """None takes one away."""
        kept = {name: value for name, value in (self.details | details).items() if details.get(name, True) is not None}
        return dataclasses.replace(self, details=kept)

    def ended(self, time: float, summary: str, **details: Any) -> "Alert":
        details |= {"fired": rfc3339(self.time)} | self.first_name
        return dataclasses.replace(self, state="resolved", time=max(time, self.time), summary=summary, details=details)


@dataclass(frozen=True, slots=True)
class Batch:
    """Samples in order of arrival. Those of one message or table row share a number in `messages`."""

    channels: Ints
    times: Doubles
    values: Doubles
    messages: Ints

    def __post_init__(self) -> None:
        if not len(self.channels) == len(self.times) == len(self.values) == len(self.messages):
            raise ValueError("a batch's arrays must be equally long")
        others = self.values[~(np.abs(self.values) <= LARGEST_VALUE)]
        if not (((others >= FIRST_WORD) & (others < LAST_WORD)).all() and (np.abs(self.times) <= LATEST_TIME).all()):
            raise ValueError("a batch holds only finite times, and values that are finite or words")

    @classmethod
    def of(cls, channels: Any, times: Any, values: Any, messages: Any = None) -> Self:
        """From anything array-like. Without `messages`, each sample is its own."""
        return cls(
            np.require(channels, np.int64, ("C", "W")),
            np.require(times, np.float64, ("C", "W")),
            np.require(values, np.float64, ("C", "W")),
            np.arange(len(channels)) if messages is None else np.ascontiguousarray(messages, np.int64),
        )

    def __len__(self) -> int:
        return len(self.channels)

    @property
    def columns(self) -> tuple[Ints, Doubles, Doubles, Ints]:
        return self.channels, self.times, self.values, self.messages

    def __getitem__(self, chosen: slice | Ints) -> "Batch":
        return Batch.of(*(column[chosen] for column in self.columns))
