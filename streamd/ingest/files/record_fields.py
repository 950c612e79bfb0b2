"""Sorts the fields of plain JSON records into a time, labels and values, so that they can be parsed as columns.

This is only a guess: `fast_path` uses it where the careful reading bears it out.
"""

import functools
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import orjson

from streamd.ingest.decoding.vocabulary import ARRIVAL_KEY, QUALITY_KEYS, TIME_KEYS, may_identify

_SAMPLED, _DEEPEST = 64, 4
_SPARSEST = 16  # fields in all, for each that a record has

Path = tuple[str, ...]


class Mentions(NamedTuple):
    """The last keys of the paths that the settings or the inferred layouts give a role."""

    times: Sequence[str]
    labels: Container[str]
    skipped: Container[str]


@dataclass
class Fields:
    types: dict[Path, type]
    roles: dict[str, list[int]]  # the places among those of the `time`, the `labels` and the `values`

    @functools.cached_property
    def _by_ending(self) -> dict[Path, set[int]]:
        paths, found = list(self.types), dict[Path, set[int]]()
        for column, path in enumerate(paths[place] for place in self.roles["values"]):
            for whole in {path, path[:-1] if path[-1] == "value" else path}:
                for start in range(max(len(whole), 1)):
                    found.setdefault(whole[start:], set()).add(column)
        return found

    def column_of(self, channel: str) -> int | None:
        """The one value whose path ends as the name does for longest, if there is just one."""
        levels = tuple(channel.split("/"))
        endings = (levels[start:] for start in range(len(levels) + 1))
        columns = next(filter(None, map(self._by_ending.get, endings)), set())
        return next(iter(columns)) if len(columns) == 1 else None


def fields_of(texts: list[str], mentions: Mentions) -> Fields | None:
    """None unless the records are objects of plain values, with a time and a number."""
    try:
        records = [dict(_leaves(orjson.loads(text), ())) for text in texts[:: len(texts) // _SAMPLED + 1]]
    except ValueError:
        return None
    types = {path: type(value) for record in records for path, value in record.items()}
    paths = sorted(types, key=lambda path: path[-1].casefold() == "value")  # as its sample comes last
    time = next((path for key in (*mentions.times, *TIME_KEYS, ARRIVAL_KEY) for path in paths if path[-1] == key), None)
    if not time or len(paths) * len(records) > _SPARSEST * sum(map(len, records)):
        return None
    roles: dict[str, list[int]] = {"time": [paths.index(time)], "labels": [], "values": []}
    for place, path in enumerate(paths):
        key, is_text = path[-1], types[path] is str
        if key in QUALITY_KEYS and not (is_text or key in mentions.labels):
            return None  # what such a code means depends on those before it
        if path != time and key not in mentions.skipped:
            roles["labels" if is_text or key in mentions.labels or may_identify(key) else "values"].append(place)
        if types[path] is int and place not in roles["labels"]:
            types[path] = float
    return Fields({path: types[path] for path in paths}, roles) if roles["values"] else None


def _leaves(node: Any, path: Path) -> Iterator[tuple[Path, Any]]:
    if isinstance(node, dict) and len(path) < _DEEPEST:
        for key, value in node.items():
            yield from _leaves(value, (*path, key))
    elif path and isinstance(node, str | float | int):
        yield path, node
    else:
        raise ValueError("not a plain record")
