"""Gathers readings into a batch, naming and making their channels on the way."""

import re
from array import array
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from streamd.config.settings import Capacity
from streamd.engine.engine import Engine
from streamd.engine.records import LARGEST_VALUE, Batch
from streamd.engine.registry import FULL, IGNORED
from streamd.ingest.decoding.payloads.readings import SUM, Readings, Variant, joined
from streamd.ingest.decoding.problems import Problems, Unreadable, quoted
from streamd.ingest.decoding.status_words import StatusWords
from streamd.ingest.decoding.units import factor_between
from streamd.ingest.decoding.values import PADDING, Decimal, FieldRules
from streamd.ingest.decoding.vocabulary import may_identify
from streamd.ingest.guessing.mixed_sources import Mixing

_MOST_CACHED_FIELDS = 1_000_000
# With line separators, marks that turn the writing round, and halves of characters.
_CONTROLS = re.compile("[\\x00-\\x1f\\x7f-\\x9f\\u2028-\\u202e\\u2066-\\u2069\\ud800-\\udfff]")


class _Shape(NamedTuple):
    fields: tuple[str, ...]
    channels: "array[int]"
    identifiers: tuple[str, ...]


@dataclass(slots=True)
class Origin:
    """Where readings come from: the start of their channels' names, and the settings that apply."""

    name: str
    rules: FieldRules
    labels: Mapping[str, str]
    traits: Mapping[str, Any]
    decimal: Decimal = None
    # The channels of its last message, if that was all plain numbers: the next is probably alike.
    shapes: dict[tuple[str, Variant | None, str], _Shape] | None = None


def _with_lasting_traits(traits: Mapping[str, Any], earlier: Mapping[str, Any]) -> Mapping[str, Any]:
    """A message need not repeat its unit, and a Sparkplug channel's topic changes with the type of the message."""
    merged = {**earlier, **traits}
    return merged | {"topic": earlier["topic"]} if "topic" in earlier else merged


class Collector:
    def __init__(
        self,
        engine: Engine,
        capacity: Capacity,
        skipped: Problems,
        *,
        logged: bool = False,
        rename: Callable[[str], str] = str,
    ) -> None:
        self._rename = rename
        self.mixing = Mixing(logged=logged)
        self.status_words = StatusWords(engine)
        self._engine, self.longest_name, self._skipped = engine, capacity.name_length, skipped
        self._cached_fields = 0
        self.no_readings = 0
        self._start_batch()

    def _start_batch(self) -> None:
        self._channels, self._values = array("q"), array("d")
        # One entry for each run of samples that share a time and a message.
        self._counts, self._times, self._messages = array("q"), array("d"), array("q")

    def __len__(self) -> int:
        return len(self._values)

    def name_of(self, index: int) -> str:
        return self._engine.table[index].name

    def in_own_unit(self, name: str, unit: str) -> tuple[str, float]:
        """The channel for a number that is written with a unit, and the factor to the unit that it came in first."""
        known = self._engine.table.by_name.get(self._rename(name))
        factor = factor_between(unit, known.traits.get("written_in", unit)) if known else 1.0
        return (name, factor) if factor else (f"{name}/{unit.replace('/', '_')}", 1.0)

    def _kept_apart(self, name: str, variant: Variant) -> str:
        parent, _, field = name.rpartition("/")
        other = joined(parent, variant.mark, field) if variant.before_field else f"{name}/{variant.mark}"
        channels = self._engine.table.by_name
        if other in channels and channels[other].traits.get("variant") == variant.key:
            return other
        held = channels[name].traits.get("variant", variant.key) if name in channels else variant.key
        unstated = not (held and variant.key) and SUM.key not in (held, variant.key)
        return name if held == variant.key or unstated else other

    def channel(self, name: str, origin: Origin, readings: Readings | None = None, unit: str = "") -> int:
        """The index of a channel, made if new, or IGNORED. Its first sample under these settings describes it."""
        name = self._rename(name)
        if variant := readings and readings.variant:
            name = self._kept_apart(name, variant)
        known = self._engine.table.by_name.get(name)
        news: dict[str, str] = {}
        if unit and not (known and "written_in" in known.traits):
            news |= {"unit": unit, "written_in": unit}
        held = known.traits.get("variant") if known else None
        if variant and (held is None or (variant.key and not held)):
            news["variant"] = variant.key
        if known and known.described_by is origin.rules and not news:
            return known.index
        if len(name) > self.longest_name:
            raise Unreadable("name_too_long", f"{quoted(name)} is longer than {self.longest_name} characters")
        if _CONTROLS.search(name) or not name:
            raise Unreadable("bad_name", f"{quoted(name)} is empty or holds control characters")
        labels, traits = origin.labels, {**origin.traits, **news} if news else origin.traits
        if readings and readings.labels:
            labels, traits = {**readings.labels, **labels}, {**traits, "payload_labels": ",".join(readings.labels)}
        if readings and readings.traits:
            traits = {**traits, **readings.traits}
        if stated := origin.rules.unit(name):
            traits = {**traits, "unit": stated}
        if _CONTROLS.search(str(traits.get("unit", ""))):
            raise Unreadable("bad_name", "the unit holds control characters")
        index = self._engine.channel(name, labels, traits)
        if index == FULL:
            raise Unreadable("too_many_channels", f"there are {self._engine.capacity} channels already")
        if index != IGNORED:
            channel = self._engine.table[index]
            if known and not channel.rule.derive:
                self._engine.describe(channel, labels, _with_lasting_traits(traits, channel.traits))
            channel.described_by = origin.rules
        return index

    def words(
        self, name: str, origin: Origin, texts: Sequence[str], readings: Readings | None = None
    ) -> tuple[int, list[float]] | None:
        """The channel for texts that are no numbers, and their codes. None if they are not the words of a status."""
        texts = [text.strip(PADDING) for text in texts]
        is_topic = name == origin.traits.get("topic")
        if not self.status_words.takes_words(self._rename(name), texts, origin.rules, is_topic=is_topic):
            return None
        if (index := self.channel(name, origin, readings)) == IGNORED:
            return index, [0.0] * len(texts)
        codes = {text: self.status_words.code(self._engine.table[index], text) for text in dict.fromkeys(texts)}
        return index, [codes[text] for text in texts]

    def spell(self, index: int, raw: Any, number: float) -> None:
        """Notes the word that a channel's number was given as."""
        self.status_words.note_number(
            self._engine.table[index], raw if isinstance(raw, bool) else raw.strip(PADDING), number
        )

    def add(self, origin: Origin, readings: Readings, time: float, message: int, place: str) -> int:
        """Adds what can be read, and returns how many samples that is."""
        fields, before = readings.fields, len(self._values)
        shape = origin.shapes.get((readings.path, readings.variant, readings.unit)) if origin.shapes else None
        if (
            shape
            and not readings.is_retained
            and shape.fields == tuple(fields)
            and self._add_plain(fields, shape.channels, origin)
        ):
            for field in shape.identifiers:
                self.mixing.note(joined(origin.name, readings.path), field, fields)
        else:
            self._add_each(origin, readings, place)
        if count := len(self._values) - before:
            self._counts.append(count)
            self._times.append(time)
            self._messages.append(message)
        return count

    def _add_plain(self, fields: dict[str, Any], channels: "array[int]", origin: Origin) -> bool:
        try:
            values = array("d", fields.values())
        except (TypeError, OverflowError):
            return False
        # NaN spoils the sum, so this passes only finite values.
        if not sum(map(abs, values)) <= LARGEST_VALUE:
            return False
        if origin.rules.no_readings and not origin.rules.no_readings.isdisjoint(values):
            return False
        self._channels.extend(channels)
        self._values.extend(values)
        return True

    def _add_each(self, origin: Origin, readings: Readings, place: str) -> None:
        rules, prefix, before = origin.rules, joined(origin.name, readings.path), len(self._values)
        scaled = False
        for field, raw in readings.fields.items():
            name = f"{prefix}/{field}" if prefix and field else prefix or field or "value"
            if field and (isinstance(raw, str) or may_identify(field)):
                self.mixing.note(prefix, field, readings.fields)
            try:
                if rules.selective and not rules.wants(name[-self.longest_name :]):
                    continue
                index, value, factor = self._read(name, raw, origin, readings)
                scaled |= factor != 1
                if index != IGNORED and not (readings.is_retained and self._is_present(index, value)):
                    self._channels.append(index)
                    self._values.append(value)
            except Unreadable as problem:
                self._skipped.note(f"{place} {field[:100]}".strip(), problem)
        count = len(self._values) - before
        if count == len(readings.fields) and not scaled and self._cached_fields < _MOST_CACHED_FIELDS:
            origin.shapes = origin.shapes or {}
            earlier = origin.shapes.get(key := (readings.path, readings.variant, readings.unit))
            self._cached_fields += count + 1 - (len(earlier.fields) + 1 if earlier else 0)
            names = tuple(readings.fields)
            origin.shapes[key] = _Shape(names, self._channels[before:], tuple(filter(may_identify, names)))

    def _read(self, name: str, raw: Any, origin: Origin, readings: Readings) -> tuple[int, float, float]:
        """A field's channel, which is IGNORED if it gives no sample; its value; and the factor that is in that."""
        rules = origin.rules
        read = rules.read(raw, origin.decimal)
        if isinstance(read, Unreadable) or (read[0] is None and self.status_words.means_none(name, raw)):
            if words := self.words(name, origin, [raw], readings):
                return words[0], words[1][0], 1.0
            if isinstance(read, Unreadable):
                raise read
        value, unit = read
        if value is None:
            self.no_readings += 1
            return IGNORED, 0.0, 1.0
        factor = rules.scale(name[-self.longest_name :]) if rules.scaling else 1.0
        if unit := unit or readings.unit:
            name, conversion = self.in_own_unit(name, unit)
            factor *= conversion
        if not abs(value := value * factor) <= LARGEST_VALUE:
            raise Unreadable("not_finite", "the scaled value is too large")
        if (index := self.channel(name, origin, readings, unit)) != IGNORED and rules.maps(raw):
            self.spell(index, raw, value)
        return index, value, factor

    def _is_present(self, index: int, value: float) -> bool:
        """Whether a channel that has been heard holds this value already."""
        row = self._engine.table.row(index)
        return row.clock.samples > 0 and row.clock.value == value and not row.awaited and index not in self._channels

    def forget_shapes(self) -> None:
        """For when the caller has dropped its origins."""
        self._cached_fields = 0

    def take(self) -> Batch:
        counts = np.asarray(self._counts)
        batch = Batch.of(
            self._channels, np.repeat(self._times, counts), self._values, np.repeat(self._messages, counts)
        )
        self._start_batch()
        return batch
