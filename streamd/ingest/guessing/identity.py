"""Finds the fields that say whose reading a record is. All evidence for and against a field is weighed here."""

import itertools
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

from streamd.ingest.decoding.vocabulary import (
    HARDWARE_ID,
    LASTING_ID,
    MEASURE,
    SEQUENCE,
    SOURCE,
    SUBSECOND,
    VALUE,
    words_of,
)
from streamd.ingest.guessing.evidence import (
    ALWAYS,
    MOST_COMPARED,
    SEVERAL_TIMES,
    Evidence,
    Keys,
    clashes,
    is_named_as_id,
    is_smoother,
    keyed_by,
    names_a_source,
)
from streamd.ingest.guessing.sample import Field, Sample

_OFTEN = 0.25  # a share of the records
_ENOUGH_TURNS, _ENOUGH_TURNS_OF_TEXT = 5, 7  # fewer changes of a label may be chance
_LONGEST_NUMBER, _MOST_PAIRED = 4, 6  # digits in a source's number; and fields that are tried in pairs
_FULL_GRID = 1.5  # sources times moments, for each record: nearly every source reports at every time


@dataclass
class Identity:
    names: list[Field] = field(default_factory=list)
    keys: Keys = ()  # of each record's source
    clashes: bool = False  # records of one source still share a time
    doubt: str = ""  # why there may be more sources than `names` tells


def find_identity(
    sample: Sample, candidates: list[Field], measures: list[Field], given: Sequence[Field], *, tagged: bool
) -> Identity:
    """`given` fields name a source for certain. `tagged` records hold one value, so something should name it."""
    found = Identity(list(given), keyed_by(sample.known, *given))
    for each in sorted((each for each in candidates if each not in given), key=_rank):
        others = [other for other in measures[: MOST_COMPARED + 1] if other is not each]
        if _identifies(seen := Evidence(sample, each, found.keys, others), found.names, tagged=tagged):
            found.names, found.keys = [*found.names, each], seen.split
    if not sample.in_array and clashes(sample, found.keys) >= max(_OFTEN * len(found.keys), 2):
        _try_numbers(sample, found, measures)
    found.clashes = clashes(sample, found.keys) > 0
    return found


def _rank(each: Field) -> tuple[bool, bool, bool, int]:
    """Names that people can read come first."""
    readable = names_a_source(each) or each.name in MEASURE
    return not is_named_as_id(each), not readable, not each.is_text, each.name.count("/")


def _identifies(seen: Evidence, chosen: list[Field], *, tagged: bool) -> bool:
    """Where more sources may yet come, a field's name is enough. Elsewhere the records must behave as several do."""
    each, sample = seen.field, seen.sample
    trusts_names = is_named_as_id(each) and (sample.live or tagged)
    if seen.numbers_messages or (seen.is_unique and chosen):
        return False
    if not seen.parts_records:
        is_needed = trusts_names and not (sample.is_named or seen.repeats_the_topic)
        return is_needed and _adds_to_the_name(seen, chosen, tagged=tagged)
    is_unmistakable = is_named_as_id(each) and names_a_source(each) and (each.is_text or len(words_of(each.name)) > 1)
    if trusts_names or is_unmistakable:
        return each.is_text or seen.sources_a_record < 1 or sample.in_array or each.name not in SOURCE
    if seen.is_a_status:
        return False
    if each.is_text:
        return _behaves_as_sources(seen)
    # A number needs more evidence than a text, because it may be a reading.
    if not seen.may_be_a_numbering:
        return not sample.in_array and ((seen.rotates and not seen.is_a_flag and seen.smooths) or seen.restarts_time)
    is_supported = seen.restarts_time or seen.shares_times or sample.in_array or seen.smooths
    return (seen.rotates and len(seen.neighbours) >= _ENOUGH_TURNS) or (is_supported and _behaves_as_sources(seen))


def _adds_to_the_name(seen: Evidence, chosen: list[Field], *, tagged: bool) -> bool:
    """A name needs one source and one measure at most, or else one lasting id."""
    each, nested = seen.field, "/" in seen.field.name
    if names_a_source(each):
        return not any(map(names_a_source, chosen))
    if each.name in MEASURE and (tagged or (not nested and (each.is_text or seen.sample.in_array))):
        return not any(other.name in MEASURE for other in chosen)
    return not chosen and (tagged or each.name in HARDWARE_ID or (each.name in LASTING_ID and not nested))


def _behaves_as_sources(seen: Evidence) -> bool:
    """Whether the records that a field parts share times, go back in time, or take turns."""
    sample, measures = seen.sample, seen.measures
    if sample.in_array and seen.shares_times:
        return seen.repeats and not clashes(sample, seen.split) and "mode" not in words_of(seen.field.name)
    if seen.repeats and (seen.removes_clashes or seen.restarts_time):
        return True
    has_one_named_reading = len(measures) == 1 and measures[0].name not in VALUE
    is_convincing = sample.live or len(seen.neighbours) >= _ENOUGH_TURNS_OF_TEXT or not has_one_named_reading
    takes_turns = (seen.change_rate >= ALWAYS and is_convincing) or (seen.change_rate >= _OFTEN and seen.smooths)
    return seen.sources_a_record <= 1 / 2 and takes_turns


def _try_numbers(sample: Sample, found: Identity, measures: list[Field]) -> None:
    """Records share times and no name says why: a small number may count the sources, or they are fast samples."""
    moments = len(set(sample.moments))
    others = [each for each in measures if each.name not in VALUE]
    others = others if len(others) < len(measures) else measures[:-1]  # the last is surely a reading
    small = [
        each for each in others if each.is_whole and all(len(str(label)) <= _LONGEST_NUMBER for label in each.filled)
    ]
    for chosen in (
        *([each] for each in small[:MOST_COMPARED]),
        *map(list, itertools.combinations(small[:_MOST_PAIRED], 2)),
    ):
        split = keyed_by(found.keys, *chosen)
        if moments < 2 or clashes(sample, split) or len(set(split)) * moments > _FULL_GRID * len(split):
            continue
        if any(each.name in SUBSECOND or each.name in SEQUENCE for each in chosen):
            return
        if is_smoother(found.keys, split, [each for each in measures if each not in chosen]):
            found.names, found.keys = [*found.names, *chosen], split
        else:
            found.doubt = f"{chosen[0].name!r} may number their sources, or be a reading"
        return
    seen: Counter[Hashable] = Counter()
    turns = []
    for key in zip(found.keys, sample.moments, strict=True):
        seen[key] += 1
        turns.append(seen[key])
    if moments >= SEVERAL_TIMES and is_smoother(found.keys, keyed_by(found.keys, Field("", turns)), measures):
        found.doubt = "their values take turns like those of several sources, which no column names"
