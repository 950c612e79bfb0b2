"""Works out an input's `readings` from a sample of JSON messages."""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from streamd.ingest.decoders.nested_json import TIME_KEYS
from streamd.ingest.decoders.paths import escaped, items_of, rows_of
from streamd.ingest.inference.roles import Roles, find_roles
from streamd.ingest.inference.sample import Field, Sample, rough_time
from streamd.ingest.quality import Mark
from streamd.ingest.spellings import is_dated
from streamd.ingest.values import is_nothing, is_number
from streamd.ingest.vocabulary import NANOSECONDS, QUALITY, RELAYED_TIME, STATUS, TIME, UNIT, VALUE, is_identifier
from streamd.ingest.word_fields import WordFields

_DEEPEST, _MOST_LEVELS, _MOST_RECORDS, _MOST_FIELDS, _MOST_PATHS = 8, 64, 20_000, 1000, 256
_MOST_ROWS = 200  # of one record with a list of times
_EPOCHS = (1e9, 4.2e9)  # 2001 to 2103


class Message(NamedTuple):
    source: Hashable  # its topic, or whatever else starts its channels' names
    document: Any


@dataclass
class _Record:
    fields: dict[str, Any]
    message: int
    outer: "_Record | None"
    key: Hashable  # what tells it apart, so far as is known
    in_array: bool
    moment: float = math.nan
    inner: dict[tuple[str, ...], Any] = field(default_factory=dict)  # what holds records of its own, by path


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
            for record in _records(document, number, None, source)
        ]
        return list(self._level((), records[:_MOST_RECORDS], _Outer()))[:_MOST_LEVELS]

    def _level(self, at: tuple[str, ...], records: list[_Record], outer: _Outer) -> Iterator[dict[str, Any]]:
        names = list(dict.fromkeys(name for record in records for name in record.fields))[:_MOST_FIELDS]
        fields = [Field(name, [record.fields.get(name) for record in records]) for name in names]
        stamps = [
            each
            for each in fields
            if each.name == self._time_field or _holds_times(each) or _is_near_outer(each, records)
        ]
        own_time = self._best_time(stamps, records, fields)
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
        for path, inner in _inner_levels(records).items() if len(at) < _DEEPEST else ():
            yield from self._level((*at, *path), inner, here.seen_from(len(path)))

    def _best_time(self, stamps: list[Field], records: list[_Record], fields: list[Field]) -> Field | None:
        if given := next((each for each in stamps if each.name == self._time_field), None):
            return given
        changing = any(len(each.filled) > 1 for each in fields) and records[0].message != records[-1].message
        usable = [
            each
            for each in stamps
            if (len(each.filled) > 1 or not changing or each.name in TIME_KEYS)
            and not ("/" in each.name and each.name in RELAYED_TIME and len(each.filled) == 1)
            and not _is_local_copy(each, records)
        ]
        return min(
            usable,
            key=lambda e: (
                e.filled.total() < len(records) / 2,
                "/" in e.name and e.is_whole and not e.name.rpartition("/")[2].isdigit(),
                e.name in RELAYED_TIME,
                "source" not in e.name.lower(),
                e.name not in TIME_KEYS,
                e.name.count("/"),
            ),
            default=None,
        )


def _records(node: Any, message: int, outer: _Record | None, key: Hashable) -> Iterator[_Record]:
    for item in itertools.islice(items_of(node if isinstance(node, list) else [node], _DEEPEST), _MOST_RECORDS):
        for row in _rows(item if isinstance(item, dict) else dict(zip(map(str, range(64)), item, strict=False))):
            record = _Record({}, message, outer, key, isinstance(node, list) or row is not item)
            _gather(record, row, ())
            yield record


def _rows(record: dict[str, Any]) -> list[dict[str, Any]]:
    lists = {key: value for key, value in record.items() if isinstance(value, list) and value}
    timed = (value for key, value in lists.items() if _is_time(key.rstrip("s"), value[0]) or _is_time(key, value[0]))
    times = next(timed, None)
    return list(itertools.islice(rows_of(record, len(times)), _MOST_ROWS)) if times else [record]


def _gather(record: _Record, node: dict[str, Any], path: tuple[str, ...]) -> None:
    for key, value in node.items():
        steps = (*path, escaped(key))
        if key in ("", ".."):
            continue
        if not isinstance(value, dict | list) or (isinstance(value, dict) and (key in QUALITY or _is_time(key, value))):
            record.fields["/".join(steps)] = value
        elif isinstance(value, list) and not any(isinstance(item, dict | list) for item in value):
            record.fields |= {"/".join((*steps, str(place))): item for place, item in enumerate(value[:64])}
        elif isinstance(value, list) or (key not in VALUE and _is_reading(value, node)):
            record.inner[steps] = value
        elif len(steps) < _DEEPEST:
            _gather(record, value, steps)


def _is_reading(node: dict[str, Any], holder: dict[str, Any]) -> bool:
    """Whether an object under a key is a record of its own, and not just a group of its holder's fields."""
    if any(key in VALUE and not isinstance(value, list) for key, value in node.items()):
        return any(key in TIME or key in QUALITY or key in UNIT or key in STATUS or is_identifier(key) for key in node)
    timed = [
        each for each in holder.values() if isinstance(each, dict) and any(_is_time(*pair) for pair in each.items())
    ]
    return len(timed) > 1 and any(each is node for each in timed)


def _inner_levels(records: list[_Record]) -> dict[tuple[str, ...], list[_Record]]:
    """Siblings that are alike become one level, with `*` for their keys, so that new ones are read too."""
    levels: dict[tuple[str, ...], list[_Record]] = defaultdict(list)
    for record in records:
        for path, node in record.inner.items():
            if len(levels[path]) < _MOST_RECORDS:
                levels[path] += _records(node, record.message, record, (record.key, path))
    families = defaultdict(list)
    for path, inner in levels.items():
        if inner:
            families[path[:-1]].append(path)
    merged = {}
    for parent, paths in families.items():
        shapes = [
            {
                *(name for each in levels[path] for name in each.fields),
                *(p for each in levels[path] for p in each.inner),
            }
            for path in paths
        ]
        keyed = all(
            isinstance(each.outer and each.outer.inner[path], dict) for path in paths for each in levels[path][:1]
        )
        alike = len(paths) > 1 and (
            all(shape == shapes[0] for shape in shapes) or (keyed and bool(set.intersection(*shapes)))
        )
        grouped = any(
            name.startswith("/".join((*parent, ""))) and name.count("/") > len(parent)
            for r in records[:50]
            for name in r.fields
        )
        if (
            (alike or (keyed and parent and len(paths) == 1))
            and not grouped
            and not any(len(p) > len(parent) and p[: len(parent)] == parent for p in families)
        ):
            together = sorted((each for path in paths for each in levels[path]), key=lambda each: each.message)
            merged[*parent, "*"] = together[:_MOST_RECORDS]
        else:
            merged |= {path: levels[path] for path in paths[:_MOST_LEVELS]}
    return merged


def _is_time(name: str, value: Any) -> bool:
    if isinstance(value, str) and is_dated(value.strip()):
        return True
    numeric = isinstance(value, int | float | dict) or (isinstance(value, str) and is_number(value))
    return (
        numeric and (name in TIME or name.rpartition("/")[2].isdigit()) and _EPOCHS[0] < rough_time(value) < _EPOCHS[1]
    )


def _holds_times(each: Field) -> bool:
    values = [value for value in each.values if value not in (None, "", 0)][:50]
    indexed = each.name.rpartition("/")[2].isdigit()
    if indexed and not all(1.4e9 < rough_time(value) < 2.2e9 and len(str(value)) >= 10 for value in values):
        return False
    rising = not indexed or len(set(map(str, values))) > 1 or len(values) < 3
    return rising and sum(_is_time(each.name, value) for value in values) > len(values) / 2


def _is_near_outer(each: Field, records: list[_Record]) -> bool:
    """Whether a field under any name is, each time, about the time of its message."""
    pairs = [(raw, r.outer.moment) for raw, r in zip(each.values[:50], records, strict=False) if r.outer]
    return (
        bool(pairs)
        and each.is_whole
        and all(outer > _EPOCHS[0] and abs(rough_time(raw) - outer) < 3600 for raw, outer in pairs)
    )


def _is_local_copy(stamp: Field, records: list[_Record]) -> bool:
    """Whether a time is its message's own, moved ahead by a time zone."""
    offsets = [rough_time(raw) - r.outer.moment for raw, r in zip(stamp.values[:50], records, strict=False) if r.outer]
    return bool(offsets) and all(
        1700 < offset < 15 * 3600 and abs((offset + 450) % 900 - 450) < 5 for offset in offsets
    )


def _moments_by_array(records: list[_Record]) -> list[set[float]]:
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
