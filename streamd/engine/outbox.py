"""The queue of alerts for each sink, as the store keeps it and the senders see it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from streamd.engine.records import Alert


class Delivery(NamedTuple):
    number: int  # rises in the order of queueing
    queued: float
    alert: Alert
    folded_into: str | None = None  # the group whose summary stands for it


@dataclass
class Rewrite:
    """Changes to one sink's queue that happen together or not at all."""

    remove: list[int] = field(default_factory=list)
    fold: dict[int, str | None] = field(default_factory=dict)
    add: list[tuple[Alert, str | None]] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.remove or self.fold or self.add)


class Outbox(Protocol):
    """Every method may raise OSError, as when the disk is full."""

    def queued(self, sink: str, limit: int, *, folded: bool = False) -> Sequence[Delivery]: ...

    def rewrite(self, sink: str, changes: Rewrite) -> None: ...

    def firing(self) -> Sequence[tuple[Alert, bool]]:
        """Every firing alert, and whether shelving has held it back from the sinks."""
        ...
