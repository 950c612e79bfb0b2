"""Counts what could not be read, by reason, and says so without flooding the log."""

import logging
import time
from collections import Counter

from streamd.config.errors import printable

log = logging.getLogger(__name__)

_LOG_EVERY = 60.0  # seconds, for each reason
MOST_EXAMPLES = 5


class Unreadable(Exception):
    """The fault of a message or a cell, not of the caller. `reason` comes from a small fixed set."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason, self.detail = reason, detail


def quoted(value: object) -> str:
    """A short, safe sight of a value for a message."""
    return printable(repr(value[:60] if isinstance(value, str | bytes) else value), 70)


class Problems:
    def __init__(self, what: str, *, logged: bool = False) -> None:
        self.counts: Counter[str] = Counter()
        self.examples: dict[str, list[str]] = {}
        self._what, self._logged = what, logged
        self._quiet_until: dict[str, float] = {}

    def note(self, place: str, problem: Unreadable) -> None:
        reason = problem.reason
        self.counts[reason] += 1
        examples = self.examples.setdefault(reason, [])
        due = self._logged and time.monotonic() >= self._quiet_until.get(reason, 0.0)
        if len(examples) >= MOST_EXAMPLES and not due:
            return
        text = f"{printable(place)}: {printable(problem.detail)}"
        if len(examples) < MOST_EXAMPLES and text not in examples:
            examples.append(text)
        if due:
            self._quiet_until[reason] = time.monotonic() + _LOG_EVERY
            log.warning("skipped a %s (%s, %d so far): %s", self._what, reason, self.counts[reason], text)
