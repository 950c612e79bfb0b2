"""Puts a batch in the order that `explained_by` needs, and has each explained sample ask its references first."""

import logging
from collections.abc import Container

import numpy as np
from numpy.typing import NDArray

from streamd.config.errors import printable
from streamd.config.references import Cycle, depth_of, references_of
from streamd.detect.compiling.layout import Ints
from streamd.engine.kernel import ASK, NO_SUCH_CHANNEL
from streamd.engine.records import Batch
from streamd.engine.table import Channel, ChannelTable

log = logging.getLogger(__name__)


class References:
    def __init__(self, table: ChannelTable, switches: Container[str]) -> None:
        self._table, self._switches = table, switches
        self._named: dict[int, list[str]] = {}
        self._depths: dict[int, int] = {}
        self._arrays: tuple[Ints, Ints, Ints, Ints] | None = None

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

    def _asked(self, name: str) -> int:
        """What the kernel is to look up. A mode or a flag is never judged, and is sound all the same."""
        channel = self._table.by_name.get(name)
        return NO_SUCH_CHANNEL if not channel else -2 - channel.index if name in self._switches else channel.index

    def _by_channel(self) -> tuple[Ints, Ints, Ints, Ints]:
        """Depths, counts of references, and where among the last of the four those begin."""
        if self._arrays is None or len(self._arrays[0]) != len(self._table.channels):
            depths, counts, firsts = np.zeros((3, len(self._table.channels)), np.int64)
            asked: list[int] = []
            for index, names in self._named.items():
                depths[index], counts[index], firsts[index] = self._depths[index], len(names), len(asked)
                asked += map(self._asked, names)
            self._arrays = depths, counts, firsts, np.array(asked, np.int64)
        return self._arrays

    def entangled(self) -> NDArray[np.bool_] | None:
        """By channel, whether it asks another or is asked; None if none does."""
        if not self._named:
            return None
        _, counts, _, asked = self._by_channel()
        marks = counts > 0
        marks[np.maximum(asked, -2 - asked)[asked != NO_SUCH_CHANNEL]] = True
        return marks

    def route(self, batch: Batch, lanes: Ints) -> tuple[Batch, Ints]:
        """An explained sample goes after its references' in the same message, whatever the order of the fields."""
        if not self._named:
            return batch, lanes
        depths, counts, firsts, asked = self._by_channel()
        if not (depth := depths[batch.channels]).any():
            return batch, lanes
        order = np.lexsort((depth, np.cumsum(np.diff(batch.messages, prepend=batch.messages[0]) != 0)))
        questions = (counts[batch.channels] * (lanes >= 0))[order]
        places = np.repeat(order, questions + 1)
        slots = np.arange(len(places)) - np.repeat(np.cumsum(questions + 1) - questions - 1, questions + 1)
        batch, lanes, asking = batch[places], lanes[places], slots < np.repeat(questions, questions + 1)
        lanes[asking], batch.values[asking] = ASK - slots[asking], asked[firsts[batch.channels[asking]] + slots[asking]]
        return batch, lanes
