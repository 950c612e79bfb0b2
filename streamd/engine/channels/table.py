"""The channel table: names, their rules, and one row of state each."""

import contextlib
import math
import mmap
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from streamd.config.durations import format_duration
from streamd.config.meanings import troubled_at
from streamd.config.references import references_of
from streamd.config.rules import DEFAULT_RULE, Rule
from streamd.detect.checks import listed as checks
from streamd.detect.checks.check import Depth
from streamd.detect.compiling.layout import as_records, clear, clear_all_but, copy, read_only, view
from streamd.detect.learning.watch import forget_learning
from streamd.engine.channels.counter_names import counts_by_name
from streamd.engine.channels.known_words import WORDS, fill_word_table
from streamd.engine.channels.residuals import ResidualTable, forecast_offset, in_charge
from streamd.engine.channels.row import ROW, Row
from streamd.engine.channels.rulebook import Rulebook, Ruling

_TUNING_OFFSET = cast(Mapping[str, Any], ROW.fields)["tuning"][1]
_MOVED_AT_ONCE = 2 << 20  # bytes, when the table grows
STATE_MARK = "~"  # with its level, the name of a mode that is a state which was found
FORMERLY = "formerly"  # a trait: as JSON, the time of each of the latest renames, with the name and labels before it
_BLANK_ROW = bytes(ROW.itemsize)


@dataclass(slots=True)
class Channel:
    """A channel, or with `mode` set, the mode row that holds one operating mode of the channel so named."""

    index: int
    name: str
    labels: Mapping[str, str]
    rule: Rule
    mode: str | None = None
    # What the source said of it, which outlasts a reload: `unit`, and `on_change` for one that reports so.
    traits: Mapping[str, Any] = field(default_factory=dict)
    shelved_for: str = ""
    described_by: object = None  # the input settings under which a sample last gave its labels and traits

    @property
    def unit(self) -> str:
        unit = str(self.traits.get("unit", ""))
        if self.rule.counter:
            unit += f"/{re.sub('^1(?=[a-z]+$)', '', format_duration(self.rule.rate_per))}"
        return self.rule.unit or unit

    @property
    def is_state(self) -> bool:
        return self.mode is not None and self.mode.startswith(STATE_MARK)

    def all_labels(self) -> dict[str, str]:
        return {**self.labels, **self.rule.labels} | ({} if self.mode is None else {"mode": self.mode})


class ChannelTable:
    def __init__(self, rules: Sequence[Rule]) -> None:
        self._allocate(16)
        self.changed = np.zeros(16, np.bool_)  # rows whose state differs from what was last saved
        self.relabelled: set[int] = set()  # rows added, removed or described anew since then
        self.unjournaled: set[int] = set()  # rows changed by something other than a sample or a silence
        # For what others work out from names and labels: by row, the edition in which those may last have changed.
        self.edition, self.editions = 0, np.zeros(16, np.int64)
        self.channels: list[Channel | None] = []
        self.by_name: dict[str, Channel] = {}
        self.mode_rows: dict[str, dict[str, Channel]] = {}
        self.residual_table = ResidualTable()
        self._free: list[int] = []
        self.use_rules(rules)

    def use_rules(self, rules: Sequence[Rule], earlier: Rulebook | None = None, lagging: Iterable[int] = ()) -> None:
        """The `lagging` rows stay under the `earlier` rules until they are taken off that set."""
        self.rulebook = Rulebook(rules)
        self.earlier_rulebook, self.lagging = earlier or self.rulebook, set(lagging)

    @property
    def rules(self) -> tuple[Rule, ...]:
        return self.rulebook.rules

    def __iter__(self) -> Iterator[Channel]:
        return (channel for channel in self.channels if channel)

    def __len__(self) -> int:
        return len(self.channels) - len(self._free)

    def __getitem__(self, index: int) -> Channel:
        channel = self.channels[index]
        if channel is None:
            raise KeyError(index)
        return channel

    def row(self, index: int) -> Row:
        return view(self._rows, index, Row)

    @property
    def records(self) -> Sequence[Row]:
        """For kernels."""
        return as_records(self._rows[: len(self.channels)], Row)

    def memory(self, index: int) -> list[NDArray[np.uint8]]:
        """The bytes of a row, and then those of its residual."""
        return [self._rows[index : index + 1].view(np.uint8), *self.residual_table.memory(index)]

    def judges(self, index: int) -> list[Row]:
        """A row, and after it the one that watches its residual, if it has that."""
        return [self.row(index), *filter(None, [self.residual_table.residual(index)])]

    def in_charge(self, index: int) -> Row:
        return in_charge(self.row(index), *self.residual_table.views)

    def forecast_offset(self, index: int) -> float:
        return forecast_offset(self.row(index), *self.residual_table.views)

    def with_mode_rows(self, channel: Channel) -> list[Channel]:
        return [channel, *self.mode_rows.get(channel.name, {}).values()]

    def rule_for(self, name: str) -> Rule:
        return self.rulebook.ruling(name).rule

    def unmatched(self) -> list[str]:
        """The patterns that no channel has matched since these rules came into force."""
        return [] if self.lagging else self.rulebook.unmatched()

    def _ruling(self, channel: Channel) -> Ruling:
        book = self.earlier_rulebook if channel.index in self.lagging else self.rulebook
        return book.ruling(channel.name, channel.mode, counts=True)

    def add(
        self, name: str, labels: Mapping[str, str], mode: str | None = None, traits: Mapping[str, Any] | None = None
    ) -> Channel:
        if self._free:
            self.unjournaled.add(index := self._free.pop())  # the journal may still hold its last owner's samples
        else:
            index = len(self.channels)
        if mode is not None and self.by_name[name].index in self.lagging:
            self.lagging.add(index)
        self.blank(channel := self.seat(Channel(index, name, labels, DEFAULT_RULE, mode, traits or _NO_TRAITS)))
        self.relabelled.add(index)
        return channel

    def seat(self, channel: Channel) -> Channel:
        """Gives it its place and its rule, and leaves its row as it is. Saved ones come in rising order."""
        if channel.index >= len(self.channels):
            self.lengthen(channel.index + 1)
            self._free.pop()
        self.channels[channel.index], channel.rule = channel, self._ruling(channel).rule
        self._note_edition(channel.index)
        if channel.mode is None:
            self.by_name[channel.name] = channel
        else:
            self.mode_rows.setdefault(channel.name, {})[channel.mode] = channel
        return channel

    def _note_edition(self, index: int) -> None:
        self.editions[index] = self.edition = self.edition + 1

    def rename(self, channel: Channel, name: str) -> None:
        """Leaves its rule and its row as they are."""
        earlier, holders = channel.name, self.with_mode_rows(channel)
        self.by_name[name] = self.by_name.pop(earlier)
        if earlier in self.mode_rows:
            self.mode_rows[name] = self.mode_rows.pop(earlier)
        for holder in holders:
            holder.name, holder.described_by = name, None
            self._note_edition(holder.index)
            self.relabelled.add(holder.index)

    def lengthen(self, count: int) -> None:
        """With free rows."""
        if count > len(self.rows):
            self._grow(count + len(self.rows) // 2)
        self._free.extend(range(len(self.channels), count))
        self.channels.extend([None] * (count - len(self.channels)))

    def blank(self, channel: Channel) -> None:
        """Makes a row of zeros that of a channel with no sample yet."""
        row = self.row(channel.index)
        row.in_use, row.mode_row, row.bearing.anchor = True, channel.index, math.nan
        self.tune(channel)

    def overwrite(self, index: int, state: bytes) -> None:
        self._memory[index * ROW.itemsize : (index + 1) * ROW.itemsize] = state

    def tune(self, channel: Channel) -> bool:
        """Applies its rules to a channel's row. True if that changes how it is judged."""
        channel.rule, packed, anchor = self._ruling(channel)
        self._note_edition(channel.index)
        start = channel.index * ROW.itemsize + _TUNING_OFFSET
        earlier = self._memory[start : start + len(packed)]
        self._memory[start : start + len(packed)] = packed  # far quicker than NumPy's field-by-field copy
        tunings = self._rows["tuning"]
        if channel.traits.get("on_change"):
            tunings["holds"][channel.index] = True
            if channel.rule.stale_after is None:
                tunings["stale_after"][channel.index] = math.inf
        if (counts := counts_by_name(channel.name)) is not None:
            tunings["named_as_counter" if counts else "may_count"][channel.index] = counts
        if (value := troubled_at(channel.name.rpartition("/")[2])) is not None:
            tunings["true_in_trouble" if value else "false_in_trouble"][channel.index] = True
        spoke = WORDS in channel.traits and self._tune_words(channel)
        if not math.isnan(anchor):
            self.row(channel.index).bearing.anchor = anchor
        if channel.rule.explained_by:  # a residual that is no longer needed stays until its alerts have ended
            self._tune_residual(channel)
        self.changed[channel.index] = True
        return self._memory[start : start + len(packed)] != earlier or spoke

    def _tune_words(self, channel: Channel) -> bool:
        row, earlier = self.row(channel.index), self._rows["word_table"][channel.index].tobytes()
        row.tuning.has_words = True
        fill_word_table(row.word_table, channel.traits, channel.rule.healthy_words)
        return bool(self._rows["word_table"][channel.index].tobytes() != earlier)

    def _tune_residual(self, channel: Channel) -> None:
        if not (count := len(references_of(channel.name, channel.rule))):
            return
        row, slot = self.row(channel.index), self.residual_table.give(channel.index)
        residual, explanation = (
            self.residual_table.residual(channel.index),
            self.residual_table.explanation(channel.index),
        )
        assert residual and explanation
        row.residual_slot, row.tuning.references, explanation.count = slot, count, count
        copy(row, residual, ["tuning"])
        tuning = residual.tuning
        tuning.nominal = tuning.noise = tuning.threshold_low = tuning.threshold_high = math.nan
        tuning.watch_stuck, tuning.in_fleet, tuning.references, tuning.is_residual = False, False, 0, True
        tuning.watch_trend &= channel.rule.strategy == "adaptive"

    def remove(self, channel: Channel) -> None:
        for holder in self.with_mode_rows(channel):
            self._free_row(holder.index)
        del self.by_name[channel.name]
        self.mode_rows.pop(channel.name, None)

    def remove_mode_row(self, mode_row: Channel) -> None:
        self._free_row(mode_row.index)
        del self.mode_rows[mode_row.name][mode_row.mode or ""]
        if not self.mode_rows[mode_row.name]:
            del self.mode_rows[mode_row.name]

    def _free_row(self, index: int) -> None:
        self.overwrite(index, _BLANK_ROW)
        self.lagging.discard(index)
        self.unjournaled.discard(index)
        self.residual_table.release(index)
        self.channels[index], self.changed[index] = None, False
        self._free.append(index)
        self._note_edition(index)
        self.relabelled.add(index)

    def reset(self, holder: Channel, depth: Depth) -> None:
        """The one way in which a row starts afresh. The caller ends the alerts of the checks that this clears."""
        row = self.row(holder.index)
        if depth == Depth.EVERYTHING:  # it may be in any state, so nothing of it is read
            clear_all_but(row, "clock", "shelved_until")
            row.in_use, row.mode_row = True, holder.index
        else:
            forget_learning(row)
            checks.reset(row, depth)
        if depth >= Depth.READINGS:
            clear(row, "counting", "tracing", "analogue", "on_change")
            row.bearing.anchor, row.bearing.angle = math.nan, 0.0
        self.forget_explanation(holder)

    def forget_explanation(self, holder: Channel) -> None:
        self.residual_table.release(holder.index)
        self.tune(holder)

    def reserve(self, count: int) -> None:
        if count > len(self.rows):
            self._grow(count)

    def _allocate(self, count: int) -> None:
        """Rows cost no memory until they are written to."""
        self._memory = mmap.mmap(-1, count * ROW.itemsize, mmap.MAP_PRIVATE)
        with contextlib.suppress(AttributeError, OSError):  # large pages spare the processor an address lookup a sample
            self._memory.madvise(mmap.MADV_HUGEPAGE)
        self._rows = np.frombuffer(self._memory, ROW)
        self.rows = read_only(self._rows)

    def _grow(self, capacity: int) -> None:
        """Gives the old memory back piece by piece, so that a large table is never held twice."""
        old, used = self._memory, len(self.channels)
        self._allocate(capacity)
        for start in range(0, used * ROW.itemsize, _MOVED_AT_ONCE):
            size = min(_MOVED_AT_ONCE, used * ROW.itemsize - start)
            self._memory[start : start + size] = old[start : start + size]
            old.madvise(mmap.MADV_DONTNEED, start, size)
        self.changed = np.concatenate([self.changed[:used], np.zeros(capacity - used, np.bool_)])
        self.editions = np.pad(self.editions[:used], (0, capacity - used))


_NO_TRAITS: Mapping[str, Any] = {}
