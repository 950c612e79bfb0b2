"""Saves the rules that the saved rows are under: during a changeover, the old as well as the new."""

import base64
from collections.abc import Mapping
from typing import Any

import numpy as np

from streamd.config.rules import Rule
from streamd.engine.channels.rulebook import Rulebook
from streamd.engine.engine import Engine


class SavedRules:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._rulebook: Rulebook | None = None
        self._was_pending = False

    @property
    def unsaved(self) -> bool:
        return (
            self._was_pending or self._engine.changeover.is_pending or self._rulebook is not self._engine.table.rulebook
        )

    def notes(self) -> dict[str, Any]:
        table, notes = self._engine.table, dict[str, Any]()
        if self._rulebook is not table.rulebook:
            notes["rules"] = table.rulebook.written
            notes["earlier_rules"] = table.earlier_rulebook.written if table.lagging else []
        if self.unsaved:
            marks = np.zeros(len(table.channels), np.bool_)
            marks[np.fromiter(table.lagging, np.int64)] = True
            pending = self._engine.changeover.is_pending
            notes["lagging"] = base64.b64encode(np.packbits(marks).tobytes()).decode() if pending else None
        return notes

    def saved(self) -> None:
        self._rulebook, self._was_pending = self._engine.table.rulebook, self._engine.changeover.is_pending

    def load(self, notes: Mapping[str, Any]) -> None:
        rules, packed = [Rule.model_validate(rule) for rule in notes["rules"]], notes.get("lagging")
        if packed is None:
            self._engine.table.use_rules(rules)
        else:
            earlier = Rulebook([Rule.model_validate(rule) for rule in notes.get("earlier_rules", ())])
            lagging = np.flatnonzero(np.unpackbits(np.frombuffer(base64.b64decode(packed), np.uint8)))
            self._engine.table.use_rules(rules, earlier, lagging.tolist())
            self._engine.links_changed = True
        self.saved()
