"""Sorts the fields of a record, other than its times: names, measures, their unit and quality, and bookkeeping."""

import itertools
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from streamd.ingest.decoding import quality
from streamd.ingest.decoding.units import is_unit
from streamd.ingest.decoding.values import is_reading
from streamd.ingest.decoding.vocabulary import (
    DESCRIPTION,
    LESSER_VALUE,
    MEASURE,
    NUMBERING,
    SEQUENCE,
    SOURCE,
    SUBSECOND,
    TIME_KEYS,
    UNIT,
    VALUE,
    may_identify,
    words_of,
)
from streamd.ingest.guessing.identity import Identity, find_identity
from streamd.ingest.guessing.quality_fields import find_qualities
from streamd.ingest.guessing.sample import Field, Sample


@dataclass
class Roles:
    identity: Identity
    measures: list[Field]
    values: list[Field]  # the measures that are called no more than "the value"
    unit: Field | None
    qualities: dict[Field, Field | None]  # with the one measure that each is of, if any

    def good_codes(self, mark: Field) -> list[quality.Mark]:
        measure = self.qualities[mark] or next(iter(self.values or self.measures), None)
        return quality.good_codes(mark.name, mark.values, measure.numbers if measure else [])


def find_roles(
    sample: Sample, given: Sequence[Field] = (), is_wanted: Callable[[str], bool] = lambda _: False
) -> Roles:
    """`given` fields name a source, and a field that `is_wanted` is a measure whatever it looks like."""
    fields = [each for each in sample.fields if each not in given]
    numeric = [each for each in fields if not each.is_text and not _is_bookkeeping(sample, each, tagged=True)]
    values = dict.fromkeys(_values_among(fields, numeric))
    qualities = {mark: owner for mark, owner in find_qualities(fields, numeric, values) if not is_wanted(mark.name)}
    rest = [each for each in fields if each not in qualities]
    measures = [
        each
        for each in rest
        if (each in values or not each.is_text)
        and (is_wanted(each.name) or not _is_bookkeeping(sample, each, tagged=bool(values)))
    ]
    if any(words_of(each.name) == ("v",) for each in values) and len(measures) > 1:
        values = {}  # volts
    tagged = bool(values) and not any(is_wanted(each.name) for each in values)
    measured = dict.fromkeys(measures)
    labels = [each for each in rest if _may_label(each, measured)]
    identity = find_identity(sample, labels, measures, given, tagged=tagged)
    measures = [each for each in measures if each not in identity.names] or measures
    if identity.names:
        measures = [each for each in measures if is_wanted(each.name) or not _is_kept_by_each_source(each)]
    units = [each for each in rest if each.is_text and each.name in UNIT and each not in identity.names]
    units = [each for each in units if values or (len(measures) == 1 and each.share(lambda text: is_unit(str(text))))]
    return Roles(identity, measures, list(values), next(iter(units), None), qualities)


def _values_among(fields: list[Field], numeric: list[Field]) -> list[Field]:
    plain = [each for each in fields if each.name in VALUE and (each.share(is_reading) or not each.filled)]
    lesser = [each for each in fields if each.name in LESSER_VALUE and each.share(is_reading)]
    return plain or (lesser[:1] if len(numeric) <= 2 else [])


def _may_label(each: Field, measures: Collection[Field]) -> bool:
    if not each.filled or (each in measures and (len(measures) == 1 or not _may_be_either(each))):
        return False
    if not each.is_text and (each.name in SEQUENCE or each.name in DESCRIPTION or each.name in SUBSECOND):
        return False
    return "/" not in each.name or not _is_in_some_only(each, measures)


def _is_kept_by_each_source(each: Field) -> bool:
    """As a count of its messages is, or its version."""
    return each.is_whole and (each.name in SEQUENCE or (each.name in DESCRIPTION and len(each.filled) == 1))


def _is_in_some_only(each: Field, measures: Collection[Field]) -> bool:
    """Whether there are readings without it."""
    return any(
        label is None and value is not None
        for m in itertools.islice(measures, 50)
        for label, value in zip(each.values, m.values, strict=True)
    )


def _may_be_either(each: Field) -> bool:
    """As `sensor` may be a sensor's number or its reading."""
    return (
        each.is_whole
        and each.name not in VALUE
        and (may_identify(each.name) or len(each.filled) <= each.filled.total() / 2 or each.name in NUMBERING)
    )


def _is_bookkeeping(sample: Sample, each: Field, *, tagged: bool) -> bool:
    if each.name in DESCRIPTION:
        constant = len(each.filled) == 1
        return (tagged and (sample.live or constant or each.share(lambda n: str(n) in ("0", "1")) == 1)) or (
            sample.live and constant and each.is_whole
        )
    if not each.is_whole:
        return False
    if each.name in ("t", *TIME_KEYS) and sample.live:
        return set(each.filled) == {0} and each.filled.total() > 2  # a clock that was never set
    if each.name.rpartition("/")[2] in TIME_KEYS[:2] and "/" in each.name:
        return max(map(abs, each.numbers)) > 1e6  # the ticks of some part's own clock
    if each.name in SUBSECOND:
        return tagged
    if each.name in SEQUENCE or each.name in NUMBERING:
        steps = [later - earlier for earlier, later in itertools.pairwise(each.numbers)]
        certain = tagged or (sample.live and each.name in SEQUENCE)
        return certain or max(steps.count(1), steps.count(-1)) >= 0.9 * len(steps) > 0
    bare = len(words_of(each.name)) == 1 and (each.name in SOURCE or each.name in MEASURE)
    return may_identify(each.name) and (tagged or not bare)
