"""Finds the fields that say whose reading a record is: by their names, and by how the records behave."""

import itertools
import math
import re
import statistics
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

from streamd.ingest.inference.sample import Field, Sample
from streamd.ingest.vocabulary import (
    MEASURE,
    NUMBERING,
    QUALITY,
    SEQUENCE,
    SOURCE,
    STATUS,
    SUBSECOND,
    VALUE,
    Kind,
    is_identifier,
    may_identify,
    words_of,
)

Keys = Sequence[Hashable]

_LASTING_ID = Kind("id|uid|.*eui|mac|sn|serial|serialnumber|imei|addr|address|(?:node|unit|object|source)id")
_HARDWARE_ID = Kind(".*eui|mac|sn|serial|serialnumber|imei")
_GENERATED = re.compile(r"[0-9a-f-]{16,}|(?=.*\d)[0-9a-z]{20,}", re.IGNORECASE)
_MOST_COMPARED = 20  # measures, in which sources should show
_APART = 0.25  # how much smaller a source's steps are than those of the mixture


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
    found = Identity(list(given), _with(sample.known, *given))
    for each in sorted((each for each in candidates if each not in given), key=_rank):
        split = _with(found.keys, each)
        unique = len(each.filled) == len(split) and len(set(sample.moments)) >= 3
        if _numbers_messages(sample, each) or (unique and found.names):
            continue
        if len(set(split)) == len(set(found.keys)):
            wanted = _is_worth_naming(sample, each, found.names, tagged=tagged)
        elif _is_plain_identifier(each) and (
            sample.live or tagged or (_names_a_source(each) and (each.is_text or len(words_of(each.name)) > 1))
        ):
            wanted = each.is_text or len(set(split)) < len(split) or sample.in_array or each.name not in SOURCE
        else:
            others = [other for other in measures[: _MOST_COMPARED + 1] if other is not each]
            judge = _shows_sources if each.is_text else _numbers_sources
            wanted = not _is_state(each) and judge(sample, found.keys, split, others, each)
        if wanted:
            found.names, found.keys = [*found.names, each], split
    if not sample.in_array and _clashes(sample, found.keys) >= max(len(found.keys) / 4, 2):
        _try_numbers(sample, found, measures)
    found.clashes = _clashes(sample, found.keys) > 0
    return found


def _with(keys: Keys, *fields: Field) -> Keys:
    return list(zip(keys, *(each.labels for each in fields), strict=True)) if fields else keys


def _clashes(sample: Sample, keys: Keys) -> int:
    return len(keys) - len(set(zip(keys, sample.moments, strict=True)))


def _names_a_source(each: Field) -> bool:
    parent = each.name.rpartition("/")[0]
    return each.name in SOURCE or (
        bool(parent) and (parent == "source" or "".join(words_of(parent)[:1]) in SOURCE) and is_identifier(each.name)
    )


def _is_plain_identifier(each: Field) -> bool:
    return is_identifier(each.name) if each.is_text else may_identify(each.name)


def _is_state(each: Field) -> bool:
    return (
        each.name in STATUS or each.name in QUALITY or bool({"state", "status", "quality"} & set(words_of(each.name)))
    )


def _rank(each: Field) -> tuple[bool, bool, bool, int]:
    """Names that people can read come first."""
    return (
        not _is_plain_identifier(each),
        not (_names_a_source(each) or each.name in MEASURE),
        not each.is_text,
        each.name.count("/"),
    )


def _numbers_messages(sample: Sample, each: Field) -> bool:
    """Whether an id is new in every record, as one that is drawn or counted is."""
    if (
        len(each.filled) < each.filled.total()
        or each.name in _HARDWARE_ID
        or each.name in MEASURE
        or _names_a_source(each)
    ):
        return False
    moments = len(set(sample.moments))
    if each.share(lambda label: _GENERATED.fullmatch(str(label))) == 1:
        return moments > 1 or not sample.in_array
    numbers = [int("".join(re.findall(r"[0-9]", str(label)[:40])) or 0) for label in each.filled]
    rising = all(earlier < later for earlier, later in itertools.pairwise(numbers))
    return rising and (moments >= 3 or not (sample.in_array or each.is_text))


def _is_worth_naming(sample: Sample, each: Field, names: list[Field], *, tagged: bool) -> bool:
    """For a field that parts no records of the sample, though it may part those to come."""
    if sample.is_named or not ((sample.live or tagged) and _is_plain_identifier(each)):
        return False
    if (
        len(set(sample.known)) > 1
        and len(set(_with(sample.known, each))) == len(set(sample.known))
        and len(each.filled) > 1
    ):
        return False  # each topic has its own
    if any(
        str(label) in str(known)
        for known, label in zip(sample.known[:1], each.labels, strict=False)
        if len(str(label)) > 2
    ):
        return False
    if _names_a_source(each):
        return not any(map(_names_a_source, names))
    nested = "/" in each.name
    if each.name in MEASURE and (tagged or (not nested and (each.is_text or sample.in_array))):
        return not any(other.name in MEASURE for other in names)
    return not names and (tagged or each.name in _HARDWARE_ID or (each.name in _LASTING_ID and not nested))


def _numbers_sources(sample: Sample, keys: Keys, split: Keys, measures: list[Field], each: Field) -> bool:
    """A number needs more evidence than a text, since it may be a reading."""
    quoted = sample.in_array and _is_quoted(each)
    named = each.name in NUMBERING or may_identify(each.name) or (quoted and not all(map(_is_quoted, measures)))
    pairs = _neighbours(keys)
    changes = [(split[earlier], split[later]) for earlier, later in pairs if split[earlier] != split[later]]
    in_turn = len(changes) >= 0.9 * len(pairs) and len(set(changes)) <= 1.2 * len(set(split)) <= 0.6 * len(split)
    if not named:
        is_switch = {str(label) for label in each.filled} == {"0", "1"}
        taking_turns = in_turn and not is_switch and _are_apart(keys, split, measures)
        return not sample.in_array and (taking_turns or _restarts(sample, keys, split))
    shared = (
        _restarts(sample, keys, split)
        or _clashes(sample, keys) > 0
        or sample.in_array
        or _are_apart(keys, split, measures)
    )
    return (in_turn and len(pairs) >= 5) or (shared and _shows_sources(sample, keys, split, measures, each))


def _shows_sources(sample: Sample, keys: Keys, split: Keys, measures: list[Field], each: Field) -> bool:
    """Whether the records that a field parts share times, go back in time, or take turns."""
    before, after = _clashes(sample, keys), _clashes(sample, split)
    repeats = len(set(split)) <= 0.75 * len(split) or len(set(sample.moments)) == 1
    if sample.in_array and before:
        return repeats and not after and "mode" not in words_of(each.name)
    if repeats and before - after >= max(before / 10, 1):
        return True
    if repeats and _restarts(sample, keys, split):
        return True
    pairs = _neighbours(keys)
    often = sum(split[earlier] != split[later] for earlier, later in pairs) / max(len(pairs), 1)
    always = often >= 0.9 and (sample.live or len(pairs) >= 7 or len(measures) != 1 or measures[0].name in VALUE)
    return len(set(split)) <= len(split) / 2 and (always or (often >= 0.25 and _are_apart(keys, split, measures)))


def _restarts(sample: Sample, keys: Keys, split: Keys) -> bool:
    """Whether time starts again where one part ends and the next begins."""
    pairs = _neighbours(keys)
    changes = [(earlier, later) for earlier, later in pairs if split[earlier] != split[later]]
    steps = Counter(_sign(sample, *pair) for pair in pairs if split[pair[0]] == split[pair[1]])
    against = sum(_sign(sample, *pair) == (-1 if steps[1] >= steps[-1] else 1) for pair in changes)
    return steps[1] + steps[-1] > len(changes) and against > len(changes) / 2


def _is_quoted(each: Field) -> bool:
    return all(isinstance(value, str) for value in each.filled)


def _sign(sample: Sample, earlier: int, later: int) -> int:
    return (sample.moments[later] > sample.moments[earlier]) - (sample.moments[later] < sample.moments[earlier])


def _neighbours(keys: Keys) -> list[tuple[int, int]]:
    """The places of each two records that follow one another under one key."""
    members = defaultdict(list)
    for place, key in enumerate(keys):
        members[key].append(place)
    return [pair for places in members.values() for pair in itertools.pairwise(places)]


def _are_apart(keys: Keys, split: Keys, measures: list[Field]) -> bool:
    """Whether some measure is much smoother within the parts than across them."""

    def usual_step(by: Keys, numbers: list[float]) -> float:
        steps = (abs(numbers[b] - numbers[a]) for a, b in _neighbours(by))
        return statistics.fmean([step for step in steps if not math.isnan(step)] or [math.nan])

    return any(
        usual_step(split, each.numbers) < _APART * usual_step(keys, each.numbers) for each in measures[:_MOST_COMPARED]
    )


def _try_numbers(sample: Sample, found: Identity, measures: list[Field]) -> None:
    """Records share times and no name says why: a small number may count the sources, or they are fast samples."""
    moments = len(set(sample.moments))
    others = [each for each in measures if each.name not in VALUE]
    others = others if len(others) < len(measures) else measures[:-1]  # the last is surely a reading
    small = [each for each in others if each.is_whole and all(len(str(label)) <= 4 for label in each.filled)]
    for chosen in (*([each] for each in small[:20]), *map(list, itertools.combinations(small[:6], 2))):
        split = _with(found.keys, *chosen)
        if moments < 2 or _clashes(sample, split) or len(set(split)) * moments > 1.5 * len(split):
            continue
        if any(each.name in SUBSECOND or each.name in SEQUENCE for each in chosen):
            return
        if _are_apart(found.keys, split, [each for each in measures if each not in chosen]):
            found.names, found.keys = [*found.names, *chosen], split
        else:
            found.doubt = f"{chosen[0].name!r} may number their sources, or be a reading"
        return
    seen: Counter[Hashable] = Counter()
    turns = []
    for key in zip(found.keys, sample.moments, strict=True):
        seen[key] += 1
        turns.append(seen[key])
    if moments >= 3 and _are_apart(found.keys, _with(found.keys, Field("", turns)), measures):
        found.doubt = "their values take turns like those of several sources, which no column names"
