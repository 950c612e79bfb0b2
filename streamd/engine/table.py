"""The channel table: names, their rules, and one row of state each."""

import contextlib
import logging
import math
import mmap
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from streamd.config.durations import Span, format_duration
from streamd.config.errors import printable
from streamd.config.patterns import PatternIndex
from streamd.config.references import references_of
from streamd.config.rules import DEFAULT_RULE, Bounds, Rule, combine
from streamd.detect import tuning as tunings
from streamd.detect.compiling.layout import dtype_of, view
from streamd.detect.tuning import Length, Tuning
from streamd.engine.annex import Annex
from streamd.engine.counter_names import counts_by_name
from streamd.engine.records import OWN_CHANNELS
from streamd.engine.row import ROW, Row

log = logging.getLogger(__name__)

_TUNING_OFFSET = cast(Mapping[str, Any], ROW.fields)["tuning"][1]
_MOVED_AT_ONCE = 2 << 20  # bytes, when the table grows
_STRATEGIES = {"adaptive": tunings.ADAPTIVE, "fixed": tunings.FIXED, "three_level": tunings.THREE_LEVEL}
_FAILURE_KINDS = {
    "events": tunings.EVENTS,
    "counter": tunings.COUNTER,
    "status": tunings.STATUS,
    "hours_between": tunings.HOURS_BETWEEN,
}


@dataclass(slots=True)
class Channel:
    """A channel, or with `mode` set, the lane that holds one operating mode of the channel so named."""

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

    def all_labels(self) -> dict[str, str]:
        return {**self.labels, **self.rule.labels} | ({} if self.mode is None else {"mode": self.mode})


class ChannelTable:
    def __init__(self, rules: Sequence[Rule]) -> None:
        self._memory, self.rows = _zeroed_rows(16)
        self.changed = np.zeros(16, np.bool_)  # rows whose state differs from what was last saved
        self.relabelled: set[int] = set()  # rows added, removed or described anew since then
        self.channels: list[Channel | None] = []
        self.by_name: dict[str, Channel] = {}
        self.lanes: dict[str, dict[str, Channel]] = {}
        self.annex = Annex()
        self._free: list[int] = []
        self.use_rules(rules)

    def use_rules(self, rules: Sequence[Rule]) -> None:
        self.rules = tuple(rules)
        self._patterns = PatternIndex(rule.match for rule in rules)
        self._combined: dict[tuple[int, ...], tuple[Rule, bytes, float]] = {}
        self._matched: set[tuple[int, ...]] = set()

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
        return view(self.rows, index, Row)

    def judges(self, index: int) -> list[Row]:
        """A row, and after it the one that watches its residual, if it has that."""
        return [self.row(index), *filter(None, [self.annex.residual(index)])]

    def with_lanes(self, channel: Channel) -> list[Channel]:
        return [channel, *self.lanes.get(channel.name, {}).values()]

    def rule_for(self, name: str) -> Rule:
        return self._resolve(name, self._patterns.matching(name))[0]

    def note_match(self, name: str) -> tuple[int, ...]:
        self._matched.add(matches := self._patterns.matching(name))
        return matches

    def unmatched(self) -> list[str]:
        """The patterns that no channel has matched since these rules came into force."""
        own = [self._patterns.matching(f"{OWN_CHANNELS}{name}") for name in ("broker", "storage")]
        used = {place for places in self._matched for place in places}
        used |= {place for places in own for place in places if self.rules[place].match.startswith(OWN_CHANNELS)}
        return list(dict.fromkeys(rule.match for place, rule in enumerate(self.rules) if place not in used))

    def _resolve(self, name: str, matches: tuple[int, ...]) -> tuple[Rule, bytes, float]:
        if matches not in self._combined:
            rule = combine([self.rules[index] for index in matches])
            if problem := rule.contradiction():
                log.warning("the rules that match %s conflict: %s", printable(name), problem)
                rule = _without_conflicts(rule)
            self._combined[matches] = (rule, *_tuning_of(rule))
        return self._combined[matches]

    def add(
        self,
        name: str,
        labels: Mapping[str, str],
        mode: str | None = None,
        traits: Mapping[str, Any] | None = None,
        index: int | None = None,
    ) -> Channel:
        """`index` is given only when restoring, in rising order."""
        if index is None:
            index = self._free.pop() if self._free else len(self.channels)
        if index >= len(self.rows):
            self._grow(index + 1 + len(self.rows) // 2)
        self._free.extend(range(len(self.channels), index))
        self.channels.extend([None] * (index + 1 - len(self.channels)))
        channel = self.channels[index] = Channel(index, name, labels, DEFAULT_RULE, mode, traits or _NO_TRAITS)
        if mode is None:
            self.by_name[name] = channel
        else:
            self.lanes.setdefault(name, {})[mode] = channel
        self.rows["in_use"][index], self.rows["lane"][index] = True, index
        self.rows["bearing"]["anchor"][index] = math.nan
        self.tune(channel)
        self.relabelled.add(index)
        return channel

    def tune(self, channel: Channel) -> bool:
        """Applies the current rules to a channel's row. True if that changes how it is judged."""
        channel.rule, tuning, anchor = self._resolve(channel.name, self.note_match(channel.name))
        start = channel.index * ROW.itemsize + _TUNING_OFFSET
        earlier = self._memory[start : start + len(tuning)]
        self._memory[start : start + len(tuning)] = tuning  # far quicker than NumPy's field-by-field copy
        if channel.traits.get("on_change"):
            self.rows["tuning"]["holds"][channel.index] = True
            if channel.rule.stale_after is None:
                self.rows["tuning"]["stale_after"][channel.index] = math.inf
        if (counts := counts_by_name(channel.name)) is not None:
            self.rows["tuning"]["named_as_counter" if counts else "may_count"][channel.index] = counts
        if not math.isnan(anchor):
            self.rows["bearing"]["anchor"][channel.index] = anchor
        if channel.rule.explained_by or channel.index in self.annex.slots:
            self._tune_annex(channel)
        self.changed[channel.index] = True
        return self._memory[start : start + len(tuning)] != earlier

    def _tune_annex(self, channel: Channel) -> None:
        """One that is no longer needed stays until the engine has ended its alerts."""
        if not (count := len(references_of(channel.name, channel.rule))):
            return
        row, slot = self.row(channel.index), self.annex.give(channel.index)
        row.annex, row.tuning.references, self.annex.explanations["count"][slot] = slot, count, count
        self.annex.residuals["tuning"][slot] = self.rows["tuning"][channel.index]
        tuning = view(self.annex.residuals, slot, Row).tuning
        tuning.nominal = tuning.noise = tuning.threshold_low = tuning.threshold_high = math.nan
        tuning.watch_stuck, tuning.references, tuning.is_residual = False, 0, True
        tuning.watch_trend &= channel.rule.strategy == "adaptive"

    def remove(self, channel: Channel) -> None:
        for each in self.with_lanes(channel):
            self.rows[each.index] = np.zeros((), ROW)
            self.annex.release(each.index)
            self.channels[each.index] = None
            self._free.append(each.index)
            self.relabelled.add(each.index)
            self.changed[each.index] = False
        del self.by_name[channel.name]
        self.lanes.pop(channel.name, None)

    def clear(self, holder: Channel) -> None:
        """Zeroes all of a row but its time, whatever state it is in."""
        row = self.rows[holder.index : holder.index + 1]
        kept = {name: row[name].copy() for name in ("clock", "shelved_until")}
        row.view(np.uint8)[:] = 0
        self.annex.release(holder.index)
        row["in_use"], row["lane"], row["bearing"]["anchor"] = True, holder.index, math.nan
        for name, value in kept.items():
            row[name] = value
        self.tune(holder)

    def reserve(self, count: int) -> None:
        if count > len(self.rows):
            self._grow(count)

    def _grow(self, capacity: int) -> None:
        """Gives the old memory back piece by piece, so that a large table is never held twice."""
        old, used = self._memory, len(self.channels)
        self._memory, self.rows = _zeroed_rows(capacity)
        for start in range(0, used * ROW.itemsize, _MOVED_AT_ONCE):
            size = min(_MOVED_AT_ONCE, used * ROW.itemsize - start)
            self._memory[start : start + size] = old[start : start + size]
            old.madvise(mmap.MADV_DONTNEED, start, size)
        self.changed = np.concatenate([self.changed[:used], np.zeros(capacity - used, np.bool_)])


def _zeroed_rows(count: int) -> tuple[mmap.mmap, NDArray[np.void]]:
    """They cost no memory until they are written to."""
    memory = mmap.mmap(-1, count * ROW.itemsize, mmap.MAP_PRIVATE)
    with contextlib.suppress(AttributeError, OSError):  # large pages spare the processor an address lookup a sample
        memory.madvise(mmap.MADV_HUGEPAGE)
    return memory, np.frombuffer(memory, ROW)


_NO_TRAITS: Mapping[str, Any] = {}


def _without_conflicts(rule: Rule) -> Rule:
    """Rules that are each valid can conflict for some name. It is still watched, without the parts at fault."""
    remedies: list[dict[str, Any]] = [
        {"noise": None},
        {"counter": None},
        {"explained_by": []},
        {"strategy": "adaptive", "threshold": Bounds()},
        {"noise": None, "strategy": "adaptive", "threshold": Bounds()},
    ]
    for remedy in remedies:
        if not (mended := rule.model_copy(update=remedy)).contradiction():
            return mended
    return rule.model_copy(update=remedies[-1] | {"limits": Bounds()})


def _tuning_of(rule: Rule) -> tuple[bytes, float]:
    """A rule as kernels read it, and the anchor for an angle (NaN to take the first value)."""
    packed = np.zeros(1, dtype_of(Tuning))
    tuning = view(packed, 0, Tuning)
    tuning.wraps_at = turn = rule.wraps_at or 0.0
    low, high = rule.limits.low, rule.limits.high
    if turn and low is not None and high is not None:
        high = low + (high - low) % turn
    marks = [limit for limit in (low, high) if limit is not None] or [_or_nan(rule.nominal)]
    anchor = sum(marks) / len(marks) if turn else math.nan

    def near_anchor(angle: float | None) -> float:
        return _or_nan(angle) if angle is None or not turn else angle - turn * round((angle - anchor) / turn)

    tuning.low, tuning.high = -math.inf if low is None else low, math.inf if high is None else high
    tuning.threshold_low, tuning.threshold_high = (near_anchor(rule.threshold.low), near_anchor(rule.threshold.high))
    tuning.nominal, tuning.noise = near_anchor(rule.nominal), _or_nan(rule.noise)
    tuning.min_shift, tuning.deadband = _or_nan(rule.min_shift), _or_nan(rule.deadband)
    tuning.false_alarm_every, tuning.adopt_after = rule.false_alarm_every, rule.adopt_after
    tuning.lead_time, tuning.strategy = rule.lead_time, _STRATEGIES[rule.strategy]
    tuning.stale_after = math.inf if "stale" in rule.disable else _or_nan(rule.stale_after)
    tuning.holds = rule.stale_after == math.inf
    _set_length(tuning.warmup, rule.warmup)
    _set_length(tuning.on_delay, rule.on_delay)
    _set_length(tuning.off_delay, rule.off_delay)
    tuning.mtbf = math.nan
    if rule.failures:
        tuning.failure_kind = _FAILURE_KINDS[rule.failures.kind]
        tuning.mtbf, tuning.up_value = _or_nan(rule.failures.mtbf), rule.failures.up
        tuning.watch_failures = "failure_rate" not in rule.disable
        if rule.stale_after is None:
            tuning.stale_after = math.inf  # no news of failures is good news
    else:
        limited = low is not None or high is not None
        tuning.may_count = rule.counter is None and not (limited or turn or rule.nominal is not None)
        tuning.rate_per = rule.rate_per if rule.counter else 0.0
        tuning.watch_up = "shift" not in rule.disable and rule.direction != "down"
        tuning.watch_down = "shift" not in rule.disable and rule.direction != "up"
        tuning.watch_variance = "variance" not in rule.disable
        tuning.watch_stuck = "stuck" not in rule.disable
        tuning.watch_limits = limited and "out_of_tolerance" not in rule.disable
        tuning.watch_trend = limited and "maintenance_due" not in rule.disable
    return packed.tobytes(), anchor


def _or_nan(number: float | None) -> float:
    return math.nan if number is None else number


def _set_length(length: Length, span: Span | None) -> None:
    length.automatic = span is None
    length.seconds, length.samples = span or Span()
