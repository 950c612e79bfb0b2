"""What the daemon has noticed that calls for a change of its settings."""

import logging
import time

from streamd.config.errors import printable
from streamd.engine.engine import Engine
from streamd.ingest.intake import Intake

log = logging.getLogger(__name__)

_MOST_NAMED = 1000
_TIME_TO_MATCH = 10.0  # from the first channel under new rules until the log names those that have matched none


class Advice:
    def __init__(self, engine: Engine, intake: Intake) -> None:
        self._engine, self._intake = engine, intake
        self._rules: object = None
        self._due = 0.0

    def unmatched_rules(self) -> list[str]:
        return self._engine.table.unmatched()[:_MOST_NAMED] if len(self._engine.table) else []

    def mixed_channels(self) -> int:
        return sum(len(mixture.channels) for mixture in self._intake.collector.mixing.found.values())

    def notices(self, unmatched_rules: list[str]) -> list[str]:
        mixed = [mixture.advice for mixture in self._intake.collector.mixing.found.values()]
        topics = [f"Nothing has been heard on {printable(each)} so far" for each in sorted(self._intake.unheard)]
        modes = self._engine.links.idle_limits()[:_MOST_NAMED]
        return [*mixed, *self._intake.sparkplug.notices(), *map(_unmatched, unmatched_rules), *topics, *modes]

    def log_unmatched_rules(self) -> None:
        """Once for each set of rules."""
        if self._rules is not self._engine.table.rules and len(self._engine.table):
            self._rules, self._due = self._engine.table.rules, time.monotonic() + _TIME_TO_MATCH
        elif 0 < self._due <= time.monotonic():
            self._due = 0.0
            for pattern in self.unmatched_rules():
                log.warning("%s", _unmatched(pattern))


def _unmatched(pattern: str) -> str:
    return f"The rule {printable(pattern)} has matched no channel so far"
