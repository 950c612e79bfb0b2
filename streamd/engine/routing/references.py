"""Puts a batch in the order that `explained_by` needs, and has each explained sample ask its references first."""

import logging
from collections.abc import Container
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamd.config.errors import printable
from streamd.config.references import Cycle, depth_of, references_of
from streamd.detect.compiling.layout import Ints
from streamd.detect.explaining.references import ABSENT
from streamd.engine.channels.table import Channel, ChannelTable
from streamd.engine.stepping.steps import ANSWER, QUESTION, SAMPLE, STEP, Steps

log = logging.getLogger(__name__)


class _Arrays(NamedTuple):
    # By channel.
    depths: Ints
    counts: Ints  # of its references
    firsts: Ints  # where its questions begin
    questions: NDArray[np.void]


class References:
    def __init__(self, table: ChannelTable, switches: Container[str]) -> None:
        self._table, self._switches = table, switches
        self._named: dict[int, list[str]] = {}
        self._depths: dict[int, int] = {}
        self._arrays: _Arrays | None = None

    def register(self, channel: Channel) -> None:
        self.unregister(channel)
        if not (names := references_of(channel.name, channel.rule)):
            return
        try:
            self._depths[channel.index] = depth_of(channel.name, self._table.rule_for)
        except Cycle as cycle:
            log.warning("%s is judged alone: %s", printable(channel.name), printable(str(cycle), 2000))
            self._depths[channel.index], names = 1, [""] * len(names)
        self._named[channel.index] = names

    def unregister(self, channel: Channel) -> None:
        self._arrays = None
        self._named.pop(channel.index, None)
        self._depths.pop(channel.index, None)

    def look_up_again(self) -> None:
        self._arrays = None

    def _by_channel(self) -> _Arrays:
        if self._arrays is None or len(self._arrays.depths) != len(self._table.channels):
            depths, counts, firsts = np.zeros((3, len(self._table.channels)), np.int64)
            asked: list[tuple[int, int, int, int, bool, int]] = []
            for index, names in self._named.items():
                depths[index], counts[index], firsts[index] = self._depths[index], len(names), len(asked)
                asked += (self._question(index, slot, name) for slot, name in enumerate(names))
            questions = np.zeros(len(asked), STEP)
            questions[["kind", "channel", "slot", "reference", "is_switch", "reference_status"]] = asked
            questions["mode_row"] = questions["channel"]
            self._arrays = _Arrays(depths, counts, firsts, questions)
        return self._arrays

    def _question(self, index: int, slot: int, name: str) -> tuple[int, int, int, int, bool, int]:
        """One to a channel that does not exist has its answer at once."""
        if reference := self._table.by_name.get(name):
            return QUESTION, index, slot, reference.index, name in self._switches, ABSENT
        return ANSWER, index, slot, index, False, ABSENT

    def interdependent(self) -> NDArray[np.bool_] | None:
        """By channel, whether it asks another or is asked; None if none does."""
        if not self._named:
            return None
        arrays = self._by_channel()
        marks = arrays.counts > 0
        marks[arrays.questions["reference"]] = True
        return marks

    def route(self, steps: Steps) -> Steps:
        """An explained sample goes after its references' in the same message, whatever the order of the fields."""
        if not self._named:
            return steps
        (depths, counts, firsts, questions), records = self._by_channel(), steps.records
        if not (depth := depths[records["channel"]]).any():
            return steps
        order = np.lexsort((depth, np.cumsum(np.diff(steps.messages, prepend=steps.messages[0]) != 0)))
        asks = (counts[records["channel"]] * ((records["kind"] == SAMPLE) & ~records["suspended"]))[order]
        steps = steps[np.repeat(order, asks + 1)]
        slots = np.arange(len(steps)) - np.repeat(np.cumsum(asks + 1) - asks - 1, asks + 1)
        asking = slots < np.repeat(asks, asks + 1)
        steps.records[asking] = questions[firsts[steps.records["channel"][asking]] + slots[asking]]
        return steps
