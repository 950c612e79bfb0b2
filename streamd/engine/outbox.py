"""What waits for each destination and what each was told, as the store keeps them and the senders see them."""

from collections.abc import Callable, Mapping, Sequence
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
    """Changes to one destination's queue that happen together or not at all."""

    remove: list[int] = field(default_factory=list)
    fold: dict[int, str | None] = field(default_factory=dict)
    add: list[tuple[Alert, str | None]] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.remove or self.fold or self.add)


class QueueState(NamedTuple):
    """One destination's queue and the record of alerts, at one moment."""

    queued: Sequence[Delivery]
    folded: Sequence[Delivery]
    firing: Sequence[tuple[Alert, bool]]  # each with whether it is shelved
    ending_of: Callable[[str], Alert | None]  # by id


class Told(NamedTuple):
    """A firing alert that a destination shows; or may show, if it is not `sure`."""

    alert: Alert
    sure: bool


class Outbox(Protocol):
    """Every method may raise OSError, as when the disk is full."""

    def queued(self, destination: str, limit: int, /, *, folded: bool = False) -> Sequence[Delivery]: ...

    def rewrite(self, destination: str, changes: Rewrite, /) -> None: ...

    def settle(self, destination: str, decide: Callable[[QueueState], Rewrite], /) -> None:
        """Reads, decides and rewrites, with no commit in between."""
        ...

    def move(self, numbers: Sequence[int], destination: str, /) -> None: ...

    def backlog(self) -> dict[str, tuple[int, float]]: ...


class Ledger(Protocol):
    """What each destination was told, by the identity that an alert has there. Writing may raise OSError."""

    def names(self) -> dict[str, str]:
        """The name that each destination last had."""
        ...

    def read(self, destination: str) -> dict[str, Told]: ...

    def write(self, destination: str, name: str, changes: Mapping[str, Told | None]) -> None: ...

    def drop(self, destination: str) -> None: ...
