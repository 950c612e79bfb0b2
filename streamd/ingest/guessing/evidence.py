"""What a sample shows about one field that may say whose reading a record is. Nothing is decided here."""

import itertools
import math
import re
import statistics
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

from streamd.ingest.decoding.vocabulary import (
    HARDWARE_ID,
    MEASURE,
    NUMBERING,
    QUALITY,
    SOURCE,
    STATUS,
    is_identifier,
    may_identify,
    words_of,
)
from streamd.ingest.guessing.sample import Field, Sample

Keys = Sequence[Hashable]  # for each record, its source

SEVERAL_TIMES = 3  # from which a pattern over time can be seen
MOST_COMPARED = 20  # measures, in which sources should show
_GENERATED = re.compile(r"[0-9a-f-]{16,}|(?=.*\d)[0-9a-z]{20,}", re.IGNORECASE)
_SMOOTHER = 0.25  # a source's steps, against those of the mixture
_REPEATING = 0.75  # sources for each record, up to which the labels come again
_CLASHES_REMOVED = 0.1  # the least share
ALWAYS = 0.9  # the share of neighbouring records between which the source changes
_ORDERS_A_SOURCE, _SOURCES_A_RECORD = 1.2, 0.5  # in a fixed rotation each source has one successor, and comes again


def keyed_by(keys: Keys, *fields: Field) -> Keys:
    return list(zip(keys, *(each.labels for each in fields), strict=True)) if fields else keys


def clashes(sample: Sample, keys: Keys) -> int:
    """How many records have the time of another record from the same source."""
    return len(keys) - len(set(zip(keys, sample.moments, strict=True)))


def names_a_source(each: Field) -> bool:
    parent = each.name.rpartition("/")[0]
    inside_a_source = parent == "source" or "".join(words_of(parent)[:1]) in SOURCE
    return each.name in SOURCE or (bool(parent) and inside_a_source and is_identifier(each.name))


def is_named_as_id(each: Field) -> bool:
    return is_identifier(each.name) if each.is_text else may_identify(each.name)


def is_smoother(keys: Keys, split: Keys, measures: list[Field]) -> bool:
    """Whether some measure is much smoother within the parts than across them."""

    def usual_step(by: Keys, numbers: list[float]) -> float:
        steps = (abs(numbers[b] - numbers[a]) for a, b in _neighbours(by))
        return statistics.fmean([step for step in steps if not math.isnan(step)] or [math.nan])

    compared = measures[:MOST_COMPARED]
    return any(usual_step(split, each.numbers) < _SMOOTHER * usual_step(keys, each.numbers) for each in compared)


@dataclass
class Evidence:
    """`keys` are the sources that are known so far, and `split` those that there would be with this field."""

    sample: Sample
    field: Field
    keys: Keys
    measures: list[Field]  # the others

    @cached_property
    def split(self) -> Keys:
        return keyed_by(self.keys, self.field)

    @cached_property
    def times(self) -> int:
        return len(set(self.sample.moments))

    @cached_property
    def sources_a_record(self) -> float:
        return len(set(self.split)) / max(len(self.split), 1)

    @cached_property
    def neighbours(self) -> list[tuple[int, int]]:
        return _neighbours(self.keys)

    @cached_property
    def changes(self) -> list[tuple[int, int]]:
        return [(earlier, later) for earlier, later in self.neighbours if self.split[earlier] != self.split[later]]

    @property
    def change_rate(self) -> float:
        return len(self.changes) / max(len(self.neighbours), 1)

    @property
    def parts_records(self) -> bool:
        return len(set(self.split)) > len(set(self.keys))

    @property
    def is_unique(self) -> bool:
        return len(self.field.filled) == len(self.split) and self.times >= SEVERAL_TIMES

    @property
    def repeats(self) -> bool:
        return self.sources_a_record <= _REPEATING or self.times == 1

    @property
    def shares_times(self) -> bool:
        return clashes(self.sample, self.keys) > 0

    @property
    def removes_clashes(self) -> bool:
        before = clashes(self.sample, self.keys)
        return before - clashes(self.sample, self.split) >= max(_CLASHES_REMOVED * before, 1)

    @property
    def rotates(self) -> bool:
        """Whether the labels come in a fixed order, again and again."""
        orders = {(self.split[earlier], self.split[later]) for earlier, later in self.changes}
        is_fixed = len(orders) <= _ORDERS_A_SOURCE * len(set(self.split))
        return self.change_rate >= ALWAYS and is_fixed and self.sources_a_record <= _SOURCES_A_RECORD

    @cached_property
    def smooths(self) -> bool:
        return is_smoother(self.keys, self.split, self.measures)

    @cached_property
    def restarts_time(self) -> bool:
        """Whether time starts again where one part ends and the next begins."""
        within = Counter(self._direction(*pair) for pair in set(self.neighbours) - set(self.changes))
        against = sum(self._direction(*pair) == (-1 if within[1] >= within[-1] else 1) for pair in self.changes)
        return within[1] + within[-1] > len(self.changes) and against > len(self.changes) / 2

    @property
    def numbers_messages(self) -> bool:
        """Whether it is new in every record, as an id that is drawn or counted is."""
        each, in_array = self.field, self.sample.in_array
        is_lasting = each.name in HARDWARE_ID or each.name in MEASURE or names_a_source(each)
        if is_lasting or len(each.filled) < each.filled.total():
            return False
        if each.share(lambda label: _GENERATED.fullmatch(str(label))) == 1:
            return self.times > 1 or not in_array
        numbers = [int("".join(re.findall(r"[0-9]", str(label)[:40])) or 0) for label in each.filled]
        rising = all(earlier < later for earlier, later in itertools.pairwise(numbers))
        return rising and (self.times >= SEVERAL_TIMES or not (in_array or each.is_text))

    @property
    def is_a_status(self) -> bool:
        name = self.field.name
        return name in STATUS or name in QUALITY or bool({"state", "status", "quality"} & set(words_of(name)))

    @property
    def is_a_flag(self) -> bool:
        return {str(label) for label in self.field.filled} == {"0", "1"}

    @property
    def may_be_a_numbering(self) -> bool:
        """By its name, or because it is written as text where the readings are not."""
        quoted = self.sample.in_array and _is_quoted(self.field) and not all(map(_is_quoted, self.measures))
        return self.field.name in NUMBERING or may_identify(self.field.name) or quoted

    @property
    def repeats_the_topic(self) -> bool:
        known, each = self.sample.known, self.field
        one_for_each = len(each.filled) > 1 and 1 < len(set(known)) == len(set(keyed_by(known, each)))
        first = str(each.labels[0])
        return one_for_each or (len(first) > 2 and first in str(known[0]))

    def _direction(self, earlier: int, later: int) -> int:
        moments = self.sample.moments
        return (moments[later] > moments[earlier]) - (moments[later] < moments[earlier])


def _is_quoted(each: Field) -> bool:
    return all(isinstance(value, str) for value in each.filled)


def _neighbours(keys: Keys) -> list[tuple[int, int]]:
    """The places of each two records that follow one another under one key."""
    members = defaultdict(list)
    for place, key in enumerate(keys):
        members[key].append(place)
    return [pair for places in members.values() for pair in itertools.pairwise(places)]
