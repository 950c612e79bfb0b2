"""Sorts the fields of a record, other than its times: names, measures, their unit and quality, and bookkeeping."""

import itertools
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass

from streamd.ingest import quality
from streamd.ingest.inference.identity import Identity, find_identity
from streamd.ingest.inference.sample import Field, Sample
from streamd.ingest.units import is_unit
from streamd.ingest.values import is_reading
from streamd.ingest.vocabulary import (
    DESCRIPTION,
    LESSER_VALUE,
    MEASURE,
    NUMBERING,
    QUALITY,
    SEQUENCE,
    SOURCE,
    STATUS,
    SUBSECOND,
    UNIT,
    VALUE,
    Kind,
    may_identify,
    words_of,
)

_PLAIN_QUALITY = Kind(".*quality.*|qc|statuscode|validity|qualität|качество")
_USUAL_GOOD_CODES = {0, 1, 2, 3, 128, *range(192, 196), *range(216, 220)}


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
    qualities = {mark: owner for mark, owner in _qualities(fields, numeric, values) if not is_wanted(mark.name)}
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


def _qualities(
    fields: list[Field], numeric: list[Field], values: Collection[Field]
) -> Iterator[tuple[Field, Field | None]]:
    lone_value = bool(values) or sum(not _holds_marks(each) for each in numeric) == 1
    by_name = {_name_apart(each.name, "value"): each for each in reversed(fields)}
    for each in (each for each in fields if each not in values):
        # Beside a reading that has a name of its own, a steady 192 may well be another.
        telling = bool(values) or each.is_text or len(each.filled) > 1 or each.name.isdigit()
        owner = _owner(each, by_name)
        if _is_quality(each, owner, tagged=bool(values)) or (lone_value and telling and _holds_marks(each)):
            yield each, owner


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
    if each.name in ("t", "ts", "time", "timestamp") and sample.live:
        return set(each.filled) == {0} and each.filled.total() > 2  # a clock that was never set
    if each.name.rpartition("/")[2] in ("time", "timestamp") and "/" in each.name:
        return max(map(abs, each.numbers)) > 1e6  # the ticks of some part's own clock
    if each.name in SUBSECOND:
        return tagged
    if each.name in SEQUENCE or each.name in NUMBERING:
        steps = [later - earlier for earlier, later in itertools.pairwise(each.numbers)]
        certain = tagged or (sample.live and each.name in SEQUENCE)
        return certain or max(steps.count(1), steps.count(-1)) >= 0.9 * len(steps) > 0
    bare = len(words_of(each.name)) == 1 and (each.name in SOURCE or each.name in MEASURE)
    return may_identify(each.name) and (tagged or not bare)


def _holds_marks(each: Field) -> bool:
    """Whether its values are those of a quality, whatever it is called."""
    if each.share(quality.is_quality_code) == 1:
        return each.share(_is_opc_good) >= 0.5
    return (
        each.share(
            lambda mark: str(mark).casefold().startswith("good") or (each.is_text and quality.is_plainly_bad(mark))
        )
        == 1
    )


def _is_opc_good(mark: object) -> bool:
    return quality.code_of(mark) == 192


def _name_apart(name: str, without: str) -> tuple[str, ...]:
    """Its parent, and its own words."""
    return name.rpartition("/")[0], *(word for word in words_of(name) if word != without)


def _owner(each: Field, by_name: dict[tuple[str, ...], Field]) -> Field | None:
    """The field after which a quality is named, as `power` is for `power_quality`."""
    words = words_of(each.name)
    if len(words) < 2 or not (marks := [word for word in (words[-1], words[0]) if word in QUALITY or word in STATUS]):
        return None
    return by_name.get(_name_apart(each.name, marks[0]))


def _is_quality(each: Field, owner: Field | None, *, tagged: bool) -> bool:
    name = next(word for word in words_of(each.name)[::-1] if word in QUALITY or word in STATUS) if owner else each.name
    beside_value = tagged or bool(owner)
    if not (name in _PLAIN_QUALITY and name in QUALITY) and not (beside_value and (name in QUALITY or name in STATUS)):
        return name in QUALITY and each.share(quality.is_quality_code) == 1 and each.share(_is_opc_good) >= 0.5
    if beside_value and quality.is_inverted(name) and each.is_whole:
        return True
    if any(isinstance(value, dict) for value in each.values) or not each.filled:
        return name in QUALITY
    codes = {code for mark in each.filled if (code := quality.code_of(mark)) is not None}
    if each.share(lambda mark: quality.code_of(mark) is not None) < 0.5:
        truths = each.share(lambda mark: str(mark).casefold() in ("true", "false", "yes", "no")) > 0
        if name not in QUALITY and (owner or not truths) and each.share(quality.is_plainly_bad):
            return True
        if name not in QUALITY:  # it may tell of the equipment, whose reading then matters most
            return (
                not owner and each.share(quality.is_quality_word) > 0.25 and (quality.is_inverted(name) or not truths)
            )
        return each.share(quality.is_quality_word) > (0 if beside_value else 0.99)
    plainly_opc = each.share(quality.is_quality_code) == 1 and (192 in codes or max(map(abs, codes)) >= 2**30)
    usual = quality.code_of(each.filled.most_common(1)[0][0]) in _USUAL_GOOD_CODES and len(codes) <= 8
    usual = usual or all(code % 4 == 0 and quality.is_quality_code(code) for code in codes)
    return plainly_opc or (beside_value and name in QUALITY and usual)
