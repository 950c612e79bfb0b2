"""Takes JSON documents apart into records, level by level."""

import itertools
import math
from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any

from streamd.ingest.decoding.payloads.paths import escaped, items_of, rows_of
from streamd.ingest.decoding.time_formats import is_dated
from streamd.ingest.decoding.values import is_number
from streamd.ingest.decoding.vocabulary import (
    QUALITY,
    STATUS,
    TIME,
    UNIT,
    VALUE,
    is_identifier,
)
from streamd.ingest.guessing.sample import rough_time

DEEPEST, MOST_LEVELS, MOST_RECORDS = 8, 64, 20_000
_MOST_ROWS = 200  # of one record with a list of times
EPOCHS = (1e9, 4.2e9)  # 2001 to 2103


@dataclass
class Record:
    fields: dict[str, Any]
    message: int
    outer: "Record | None"
    key: Hashable  # what tells it apart, so far as is known
    in_array: bool
    moment: float = math.nan
    inner: dict[tuple[str, ...], Any] = field(default_factory=dict)  # what holds records of its own, by path


def records_in(node: Any, message: int, outer: Record | None, key: Hashable) -> Iterator[Record]:
    for item in itertools.islice(items_of(node if isinstance(node, list) else [node], DEEPEST), MOST_RECORDS):
        for row in _rows(item if isinstance(item, dict) else dict(zip(map(str, range(64)), item, strict=False))):
            record = Record({}, message, outer, key, isinstance(node, list) or row is not item)
            _gather(record, row, ())
            yield record


def _rows(record: dict[str, Any]) -> list[dict[str, Any]]:
    lists = {key: value for key, value in record.items() if isinstance(value, list) and value}
    timed = (value for key, value in lists.items() if is_time(key.rstrip("s"), value[0]) or is_time(key, value[0]))
    times = next(timed, None)
    return list(itertools.islice(rows_of(record, len(times)), _MOST_ROWS)) if times else [record]


def _gather(record: Record, node: dict[str, Any], path: tuple[str, ...]) -> None:
    for key, value in node.items():
        steps = (*path, escaped(key))
        if key in ("", ".."):
            continue
        if not isinstance(value, dict | list) or (isinstance(value, dict) and (key in QUALITY or is_time(key, value))):
            record.fields["/".join(steps)] = value
        elif isinstance(value, list) and not any(isinstance(item, dict | list) for item in value):
            record.fields |= {"/".join((*steps, str(place))): item for place, item in enumerate(value[:64])}
        elif isinstance(value, list) or (key not in VALUE and _is_reading(value, node)):
            record.inner[steps] = value
        elif len(steps) < DEEPEST:
            _gather(record, value, steps)


def _is_reading(node: dict[str, Any], holder: dict[str, Any]) -> bool:
    """Whether an object under a key is a record of its own, and not just a group of its holder's fields."""
    if any(key in VALUE and not isinstance(value, list) for key, value in node.items()):
        return any(key in TIME or key in QUALITY or key in UNIT or key in STATUS or is_identifier(key) for key in node)
    timed = [
        each for each in holder.values() if isinstance(each, dict) and any(is_time(*pair) for pair in each.items())
    ]
    return len(timed) > 1 and any(each is node for each in timed)


def inner_levels(records: list[Record]) -> dict[tuple[str, ...], list[Record]]:
    """Siblings that are alike become one level, with `*` for their keys, so that new ones are read too."""
    levels: dict[tuple[str, ...], list[Record]] = defaultdict(list)
    for record in records:
        for path, node in record.inner.items():
            if len(levels[path]) < MOST_RECORDS:
                levels[path] += records_in(node, record.message, record, (record.key, path))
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
            merged[*parent, "*"] = together[:MOST_RECORDS]
        else:
            merged |= {path: levels[path] for path in paths[:MOST_LEVELS]}
    return merged


def is_time(name: str, value: Any) -> bool:
    if isinstance(value, str) and is_dated(value.strip()):
        return True
    numeric = isinstance(value, int | float | dict) or (isinstance(value, str) and is_number(value))
    return numeric and (name in TIME or name.rpartition("/")[2].isdigit()) and EPOCHS[0] < rough_time(value) < EPOCHS[1]
