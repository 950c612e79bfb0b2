"""What the web layer asks of the daemon."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol

from streamd.config.moments import rfc3339
from streamd.config.settings import Settings
from streamd.engine.engine import Engine
from streamd.engine.history import Filter, PastAlert, Place, Remark
from streamd.engine.recorder.rows import Described, Rows, Selection
from streamd.engine.records import Alert
from streamd.web.action import Action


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


class History(Protocol):
    def records(
        self, wanted: Filter, limit: int, *, history: bool = True, before: int = ...
    ) -> list[tuple[int, dict[str, Any]]]: ...

    def episode(self, episode: str) -> list[dict[str, Any]]: ...

    def actions(self, wanted: Filter, limit: int) -> list[dict[str, Any]]: ...

    def actions_on(self, place: Place, limit: int) -> list[dict[str, Any]]: ...

    def entries(self, wanted: Filter, skipped: int, limit: int) -> list[dict[str, Any]]: ...

    def past_alerts(self, start: float, end: float) -> list[PastAlert]: ...

    def remarks(self, since: float) -> list[Remark]: ...

    def downtime_spans(self) -> list[tuple[float, float]]: ...


class Recorded(Protocol):
    def points(self, names: Sequence[str], start: float, end: float, count: int) -> dict[str, Rows]: ...

    def first(self, selection: Selection, count: int) -> Rows: ...

    def last(self, selection: Selection, count: int) -> Rows: ...

    def channels(self, selection: Selection) -> dict[str, Described]: ...

    def export(self, channels: Mapping[str, Described], start: float, end: float) -> Iterator[bytes]: ...


class State(Protocol):
    """What can be read of a daemon's state, whether it runs or not."""

    @property
    def settings(self) -> Settings: ...

    @property
    def history(self) -> History: ...

    def recorded(self) -> Recorded: ...

    def now(self) -> float: ...

    def reading(self) -> AbstractContextManager[Engine]:
        """Holds the engine still. Intake waits meanwhile, so copy and leave."""
        ...


class Backend(State, Protocol):
    @property
    def action_token(self) -> str: ...

    def try_rule(self, rule: dict[str, Any], name: str, until: float) -> Any:
        """Takes seconds, and changes nothing."""
        ...

    def is_alive(self) -> bool: ...

    def is_watching(self) -> bool: ...

    def problem(self) -> str: ...

    def health(self) -> Health: ...

    def request(self, action: Action, client: str) -> "Future[dict[str, Any]]":
        """Done once the action is safely stored. Fails with KeyError, UserError or OSError."""
        ...


def site_facts(backend: Backend) -> dict[str, Any]:
    """What every view of the page shows at its top."""
    zones = sorted({rule.timezone for rule in backend.settings.channels})
    http = backend.settings.http
    tokens = "named" if http.action_tokens else "settings" if http.action_token else "file"
    return {
        "ready": backend.is_watching(),
        "problem": backend.problem(),
        "now": rfc3339(backend.now()),
        "zones": zones,
        "tokens": tokens,
    }
