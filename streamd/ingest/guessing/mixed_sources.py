"""Notices channels that several sources feed: beside their values stands an id that takes turns."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from streamd.config.errors import printable
from streamd.ingest.decoding.payloads.readings import joined
from streamd.ingest.decoding.problems import quoted
from streamd.ingest.decoding.values import is_number, is_reading
from streamd.ingest.decoding.vocabulary import MEASURE, SOURCE, may_identify

log = logging.getLogger(__name__)

_MOST_WATCHED, MOST_REPORTED = 200_000, 1000
_RETURNS_OF_ANY_TEXT = 5
_LONG_COUNT = 100  # an id that counts up this far is the message's number
_FIRST_LOOK = 1000  # messages, after which the id that is awaited may have gone for good


class Mixture(NamedTuple):
    channels: list[str]
    advice: str


@dataclass(slots=True)
class _Turns:
    first: object
    last: object
    messages: int = 1
    changes: int = 0
    returns: int = 0
    counted: int = 0


class Mixing:
    def __init__(self, *, logged: bool) -> None:
        self._logged = logged
        self._turns: dict[tuple[str, str], _Turns] = {}
        self.found: dict[str, Mixture] = {}  # by the start of the channels' names

    def clear(self) -> None:
        self._turns, self.found = {}, {}

    def note(self, prefix: str, field: str, fields: Mapping[str, Any]) -> None:
        """`field` is text, or is named as an id."""
        if isinstance(label := fields[field], str):
            label = label[:100]
        elif not isinstance(label, int) or isinstance(label, bool):
            return
        if (turns := self._turns.get((prefix, field))) is None:
            if len(self._turns) < _MOST_WATCHED:
                self._turns[prefix, field] = _Turns(label, label)
            return
        turns.messages += 1
        if label == turns.last:
            return
        before, turns.last = turns.last, label
        turns.changes, turns.returns = turns.changes + 1, turns.returns + (label == turns.first)
        if self._takes_turns(turns, field):
            self._report(prefix, field, fields, before)
        elif turns.changes >= _FIRST_LOOK and not turns.returns and turns.changes.bit_count() == 1:
            turns.first = label
        turns.counted += isinstance(before, int) and label == before + 1

    @staticmethod
    def _takes_turns(turns: _Turns, field: str) -> bool:
        if not may_identify(field):
            return turns.returns >= _RETURNS_OF_ANY_TEXT and turns.changes >= 0.8 * turns.messages
        if any(level.isdigit() for level in field.split("/")[:-1]):
            return True  # the item at this position has another id than before
        often = turns.changes >= turns.messages / 4 or (turns.returns >= 3 and (field in SOURCE or field in MEASURE))
        return turns.returns > 0 and often and turns.counted < _LONG_COUNT * turns.returns

    def _report(self, prefix: str, field: str, fields: Mapping[str, Any], before: object) -> None:
        label, parent = fields[field], field.rpartition("/")[0]
        positional = any(level.isdigit() for level in parent.split("/"))
        source = joined(prefix, parent if positional else "")
        if source in self.found or len(self.found) >= MOST_REPORTED:
            return
        if isinstance(label, str) and is_number(label) and not may_identify(field):
            return
        beside = (name for name in fields if name != field and (not positional or name.startswith(f"{parent}/")))
        if channels := [joined(prefix, name) for name in beside if is_reading(fields[name])]:
            advice = (
                f"{printable(channels[0])} seems to mix several sources: {quoted(field)} is now {quoted(before)}, "
                f"now {quoted(label)}. Run `streamd inspect` for inputs that keep them apart"
            )
            self.found[source] = Mixture(channels, advice)
            if self._logged:
                log.warning("%s", advice)
