"""Works out an input's `readings` from a sample of JSON messages."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from streamd.ingest.decoding.quality import Mark
from streamd.ingest.decoding.status_fields import WordFields
from streamd.ingest.decoding.values import is_nothing
from streamd.ingest.decoding.vocabulary import (
    NANOSECONDS,
    STATUS,
    TIME,
    TIME_KEYS,
)
from streamd.ingest.guessing.records import DEEPEST, MOST_LEVELS, MOST_RECORDS, Record, inner_levels, records_in
from streamd.ingest.guessing.roles import Roles, find_roles
from streamd.ingest.guessing.sample import Field, Sample, rough_time
from streamd.ingest.guessing.time_fields import best_time, time_fields

_MOST_FIELDS, _MOST_PATHS = 1000, 256


class Message(NamedTuple):
    source: Hashable  # its topic, or whatever else starts its channels' names
    document: Any


@dataclass(frozen=True)
class _Outer:
    """What the objects around a record give it, as paths from the one just outside."""

    names: Sequence[str] = ()
    times: Sequence[str] = ()
    skipped: Sequence[str] = ()
    by_position: bool = False
    qualities: Sequence[str] = ()
    good: Sequence[Mark] = ()

    def seen_from(self, levels: int) -> "_Outer":
        names, times, skipped, qualities = (
            ["../" * levels + each for each in paths]
            for paths in (self.names, self.times, self.skipped, self.qualities)
        )
        return _Outer(names, times, skipped, self.by_position, qualities, self.good)


class Inference:
    def __init__(
        self,
        *,
        live: bool,
        time_field: str | None = None,
        is_wanted: Callable[[str], bool] = lambda _: False,
        is_named: bool = False,
    ) -> None:
        """Where the source `is_named` well enough, a field is added to the name only if it tells records apart."""
        self._is_named = is_named
        self._live, self._time_field, self._is_wanted = live, time_field, is_wanted

    def layouts(self, messages: Sequence[Message]) -> list[dict[str, Any]]:
        """The entries of `readings`, as they are written in the settings."""
        records = [
            record
            for number, (source, document) in enumerate(messages)
            for record in records_in(document, number, None, source)
        ]
        return list(self._level((), records[:MOST_RECORDS], _Outer()))[:MOST_LEVELS]

    def _level(self, at: tuple[str, ...], records: list[Record], outer: _Outer) -> Iterator[dict[str, Any]]:
        names = list(dict.fromkeys(name for record in records for name in record.fields))[:_MOST_FIELDS]
        fields = [Field(name, [record.fields.get(name) for record in records]) for name in names]
        stamps = time_fields(fields, records, self._time_field)
        own_time = best_time(stamps, records, fields, self._time_field)
        for place, record in enumerate(records):
            inherited = record.outer.moment if record.outer else record.message
            record.moment = rough_time(own_time.values[place]) if own_time else math.nan
            record.moment = inherited if math.isnan(record.moment) else record.moment
        nanoseconds = [each for each in fields if own_time and each.name in NANOSECONDS and each.is_whole][:1]
        in_array = any(record.in_array for record in records)
        others = [each for each in fields if each not in stamps and each not in nanoseconds]
        sample = Sample(
            others,
            [r.moment for r in records],
            [r.key for r in records],
            self._live,
            in_array,
            self._is_named and not at,
        )
        roles = find_roles(sample, is_wanted=self._is_wanted)
        identity = roles.identity
        # Samples of one sensor may share a second, but not all those of every message.
        series = own_time is not None and any(len(moments) > 1 for moments in _moments_by_array(records))
        unnamed = in_array and not series and (identity.clashes or (bool(at) and not identity.names and not own_time))
        for record, key in zip(records, identity.keys, strict=True):
            record.key = key
        used = [*roles.measures, *identity.names, *roles.qualities, roles.unit, own_time, *nanoseconds]
        skipped = [each.name for each in fields if each not in used and not _may_be_a_reading(each, stamps)]
        skipped = [name for name in skipped if not _is_a_status(fields[names.index(name)])]
        shared_marks = [mark for mark, owner in roles.qualities.items() if owner is None]
        here = _Outer(
            [*outer.names, *(each.name for each in identity.names)],
            [*([own_time.name] if own_time else []), *outer.times],
            [*outer.skipped, *(name for name in skipped if name in TIME_KEYS)],
            outer.by_position or (unnamed and not identity.names and (identity.clashes or bool(roles.measures))),
            [*outer.qualities, *(mark.name for mark in shared_marks)],
            [*outer.good, *(code for mark in shared_marks for code in roles.good_codes(mark))],
        )
        if any(each.filled for each in roles.measures):
            yield _written(at, here, roles, nanoseconds, skipped)
        for path, inner in inner_levels(records).items() if len(at) < DEEPEST else ():
            yield from self._level((*at, *path), inner, here.seen_from(len(path)))


def _moments_by_array(records: list[Record]) -> list[set[float]]:
    moments = defaultdict(set)
    for record in records:
        moments[record.message, id(record.outer), record.key].add(record.moment)
    return list(moments.values())


def _may_be_a_reading(each: Field, stamps: list[Field]) -> bool:
    """As a field is whose sensor happened to be out of order."""
    faulty = each.share(
        lambda text: re.fullmatch(r"err\w*|fail\w*|fault|invalid|over\w*|\W+", str(text)[:20].casefold())
    )
    return (
        each not in stamps and each.name not in TIME and (not each.filled or (faulty > 0 and each.name not in STATUS))
    )


def _is_a_status(each: Field) -> bool:
    texts = [value for value in each.values if isinstance(value, str) and not is_nothing(value)]
    return each.is_text and WordFields().is_status(each.name, texts)


def _written(
    at: tuple[str, ...], here: _Outer, roles: Roles, nanoseconds: list[Field], skipped: list[str]
) -> dict[str, Any]:
    together = any(
        sum(value is not None for value in row) > 1 for row in zip(*(e.values for e in roles.values), strict=True)
    )
    sole = bool(roles.values) and set(roles.measures) <= set(roles.values) and not together
    if len(roles.measures) == 1 and roles.measures[0].name.rpartition("/")[2].isdigit() and here.times:
        sole = True
    marks, good = [*here.qualities], [*here.good]
    for mark, owner in roles.qualities.items():
        if owner is None:
            continue  # `here` has it
        if sole or ("/" not in mark.name and mark.name.startswith(owner.name)):
            marks.append(mark.name if sole else f"*{mark.name.removeprefix(owner.name)}")
            good += roles.good_codes(mark)
        else:
            skipped.append(mark.name)
    entry = {
        "at": "/".join(at),
        "name": here.names,
        "by_position": here.by_position,
        "value": [each.name for each in roles.measures] * sole,
        "time": here.times,
        "nanoseconds": [each.name for each in nanoseconds],
        "unit": [roles.unit.name] if roles.unit else [],
        "quality": marks,
        "good": good,
        "skip": [*([] if sole else skipped), *([] if here.times else here.skipped)],
    }
    listed = {
        key: list(dict.fromkeys(value))[:_MOST_PATHS] if isinstance(value, list) else value
        for key, value in entry.items()
    }
    return {
        key: value[0] if isinstance(value, list) and len(value) == 1 else value
        for key, value in listed.items()
        if value
    }
