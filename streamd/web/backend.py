"""What the web layer asks of the daemon."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Literal, Protocol

from pydantic import Field, model_validator

from streamd.config.durations import Duration, format_duration
from streamd.config.moments import rfc3339
from streamd.config.section import Number, Section
from streamd.config.settings import Settings
from streamd.engine.changing.actions import LONGEST_SHELF
from streamd.engine.engine import Engine
from streamd.engine.recorder.rows import Described, Rows, Selection
from streamd.engine.records import Alert


@dataclass(frozen=True)
class SinkHealth:
    name: str
    problem: str
    queued: int
    oldest_seconds: float
    outcomes: Mapping[str, int]


@dataclass(frozen=True)
class RecorderHealth:
    problem: str = ""
    size: int = 0
    damaged_files: Sequence[str] = ()
    dropped: int = 0


@dataclass(frozen=True)
class Health:
    ready: bool
    problem: str
    broker: str
    broker_connected: bool
    connections: int
    refused_filters: int
    storage_ok: bool
    settings_ok: bool
    messages: int
    ignored: int
    rejected: Mapping[str, int]
    samples: int
    skipped: Mapping[str, int]
    clock_resets: int
    lag_seconds: float
    busy_seconds: float
    commits: int
    sinks: list[SinkHealth]
    own_alerts: list[Alert]
    unmatched_rules: list[str]
    mixed_channels: int
    notices: list[str]
    recorder: RecorderHealth


class Action(Section):
    action: Literal["shelve", "unshelve", "confirm", "accept", "strike", "relearn", "forget"]
    channel: str = Field(min_length=1, max_length=65535)
    reason: str = Field("", max_length=500)
    duration: Duration | None = None
    level: Number | None = None
    by: str = Field("", max_length=100)

    @model_validator(mode="after")
    def _shelving_is_explained_and_ends(self) -> "Action":
        if self.action == "shelve" and not (self.reason.strip() and self.duration):
            raise ValueError("shelving needs a reason and a duration")
        if self.duration and self.duration > LONGEST_SHELF:
            raise ValueError(f"shelving lasts at most {format_duration(LONGEST_SHELF)}")
        return self

    @model_validator(mode="after")
    def _striking_names_a_level(self) -> "Action":
        if (self.action == "strike") != (self.level is not None):
            raise ValueError("strike needs the level of the state, and no other action takes a level")
        return self


class History(Protocol):
    def records(
        self, *, state: str | None, channel: str | None, history: bool, before: int, limit: int
    ) -> list[tuple[int, dict[str, Any]]]: ...

    def actions(self, channel: str | None, limit: int) -> list[dict[str, Any]]: ...

    def episode(self, episode: str) -> list[dict[str, Any]]: ...


class Recorded(Protocol):
    def points(self, names: Sequence[str], start: float, end: float, count: int) -> dict[str, Rows]: ...

    def first(self, selection: Selection, count: int) -> Rows: ...

    def last(self, selection: Selection, count: int) -> Rows: ...

    def channels(self, selection: Selection) -> dict[str, Described]: ...

    def export(self, channels: Mapping[str, Described], start: float, end: float) -> Iterator[bytes]: ...


class Backend(Protocol):
    @property
    def settings(self) -> Settings: ...

    @property
    def action_token(self) -> str: ...

    @property
    def history(self) -> History: ...

    def recorded(self) -> Recorded: ...

    def try_rule(self, rule: dict[str, Any], name: str, until: float) -> Any:
        """Takes seconds, and changes nothing."""
        ...

    def now(self) -> float: ...

    def reading(self) -> AbstractContextManager[Engine]:
        """Holds the engine still. Intake waits meanwhile, so copy and leave."""
        ...

    def is_alive(self) -> bool: ...

    def is_watching(self) -> bool: ...

    def problem(self) -> str: ...

    def health(self) -> Health: ...

    def request(self, action: Action, client: str) -> "Future[dict[str, Any]]":
        """Done once the action is safely stored. Fails with KeyError, UserError or OSError."""
        ...


def standing(backend: Backend) -> dict[str, Any]:
    """What every view of the page shows at its top."""
    zones = sorted({rule.timezone for rule in backend.settings.channels})
    return {"ready": backend.is_watching(), "problem": backend.problem(), "now": rfc3339(backend.now()), "zones": zones}
