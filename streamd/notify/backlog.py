"""One destination's books: what it was told and what waits for it. They go on in memory while the disk is full."""

import contextlib
from collections.abc import Callable, Iterable, Sequence

from streamd.engine.outbox import Delivery, Ledger, Outbox, QueueState, Rewrite, Told
from streamd.engine.records import ACKNOWLEDGED, Alert


class Backlog:
    """Its methods wait for the disk, so they are called off the event loop, one at a time."""

    def __init__(self, destination: str, name: str, outbox: Outbox, ledger: Ledger) -> None:
        self.name, self._destination, self._outbox, self._ledger = name, destination, outbox, ledger
        self.told = ledger.read(destination)
        self._unwritten: dict[str, Told | None] = {}
        self._sent: set[int] = set()  # and still in the queue

    def queued(self, limit: int, *, folded: bool = False) -> list[Delivery]:
        queued = self._outbox.queued(self._destination, limit + len(self._sent), folded=folded)
        return [each for each in queued if each.number not in self._sent]

    def rewrite(self, changes: Rewrite) -> None:
        self._outbox.rewrite(self._destination, changes)

    def settle(self, decide: Callable[[QueueState], Rewrite]) -> None:
        self.save(surely=True)
        self._outbox.settle(self._destination, decide)

    def note(self, identity: str, told: Told | None) -> None:
        self._unwritten[identity] = told
        if told:
            self.told[identity] = told
        else:
            self.told.pop(identity, None)

    def note_attempt(self, alerts: Iterable[tuple[str, Alert]]) -> None:
        """Before a send, because one that seems to fail may yet have got through."""
        for identity, alert in alerts:
            if alert.firing and (identity not in self.told or ACKNOWLEDGED in alert.details):
                self.note(identity, Told(alert, False))
        self.save()

    def note_answer(self, alerts: Iterable[tuple[str, Alert]], numbers: Sequence[int], *, taken: bool) -> None:
        """What was refused stays in doubt, so the next reconciliation tries it again."""
        for identity, alert in alerts:
            if alert.firing:
                self.note(identity, Told(alert, taken))
            elif taken:
                self.note(identity, None)
        self._sent.update(numbers)
        self.save()

    @property
    def is_saved(self) -> bool:
        return not (self._unwritten or self._sent)

    def save(self, *, surely: bool = False) -> None:
        with contextlib.nullcontext() if surely else contextlib.suppress(OSError):
            if self._unwritten or surely:
                self._ledger.write(self._destination, self.name, self._unwritten)
                self._unwritten.clear()
            if self._sent:
                self.rewrite(Rewrite(remove=list(self._sent)))
                self._sent.clear()
