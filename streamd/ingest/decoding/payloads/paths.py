"""Paths into a JSON document. They pass through arrays, and `~1` stands for a slash in a key."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

_MOST_SHARED = 64  # fields, each of which every row repeats


def escaped(key: str) -> str:
    return key.replace("~", "~0").replace("/", "~1").replace("*", "~2")


def steps_of(path: str) -> tuple[str, ...]:
    return tuple(path.split("/")) if path else ()


def key_of(step: str) -> str:
    return step.replace("~2", "*").replace("~1", "/").replace("~0", "~")


def items_of(array: list[Any], room: int) -> Iterator[Any]:
    """The objects of an array at any depth, and its innermost arrays, such as pairs of a time and a value."""
    for item in array:
        if isinstance(item, list) and any(isinstance(each, dict | list) for each in item):
            yield from items_of(item, room - 1) if room else ()
        elif isinstance(item, dict | list):
            yield item


def rows_of(record: dict[str, Any], count: int) -> Iterator[dict[str, Any]]:
    """The records that one with a list of `count` times stands for.

    >>> list(rows_of({"id": "a", "t": [1, 2], "v": [5, 6], "range": [0]}, 2))
    [{'id': 'a', 't': 1, 'v': 5}, {'id': 'a', 't': 2, 'v': 6}]
    """
    columns = {key: value for key, value in record.items() if isinstance(value, list) and len(value) == count}
    shared = dict([each for each in record.items() if not isinstance(each[1], dict | list)][:_MOST_SHARED])
    return (shared | dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))


class Path(NamedTuple):
    """From a record: so many objects outward, and then down these steps."""

    up: int
    steps: tuple[str, ...]
    keys: tuple[str, ...]

    @classmethod
    def of(cls, written: str) -> "Path":
        steps = tuple(step for step in steps_of(written) if step != "..")
        return cls(steps_of(written).count(".."), steps, tuple(map(key_of, steps)))

    def find(self, chain: Sequence[Any]) -> Any:
        """`chain` is the record, after the objects around it. None if there is no such field."""
        node = chain[-1 - self.up]
        for key in self.keys:
            if isinstance(node, dict):
                node = node.get(key)
            elif isinstance(node, list) and key.isdecimal() and len(key) < 7 and int(key) < len(node):
                node = node[int(key)]
            else:
                return None
        return node


class Claims:
    """The parts of a document that are spoken for, as a tree of their steps."""

    def __init__(self) -> None:
        self._exact: dict[str, Claims] = {}
        self._patterns: dict[re.Pattern[str], Claims] = {}
        self._whole = self._containers = False

    def add(self, steps: Iterable[str], *, only_containers: bool = False) -> None:
        node = self
        for step in steps:
            if "*" in step:
                pattern = re.compile(".*".join(re.escape(key_of(part)) for part in step.split("*", 2)), re.DOTALL)
                node = node._patterns.setdefault(pattern, Claims())
            else:
                node = node._exact.setdefault(key_of(step), Claims())
        node._whole, node._containers = node._whole or not only_containers, True

    def below(self, key: str) -> list["Claims"]:
        found = [claims for pattern, claims in self._patterns.items() if pattern.fullmatch(key[:1024])]
        return [*found, self._exact[key]] if key in self._exact else found

    def takes(self, value: object) -> bool:
        return self._whole or (self._containers and isinstance(value, dict | list))


def unclaimed(node: Any, claims: Sequence[Claims]) -> Any:
    """A copy of a part of a document, without what is spoken for."""
    if not claims or not isinstance(node, dict | list):
        return node
    if isinstance(node, list) and any(isinstance(item, dict) for item in node):
        return [unclaimed(item, claims) if isinstance(item, dict) else item for item in node]
    kept = {}
    for key, value in node.items() if isinstance(node, dict) else ((str(n), item) for n, item in enumerate(node)):
        below = [each for claim in claims for each in claim.below(key)]
        if not any(each.takes(value) for each in below):
            kept[key] = unclaimed(value, below)
    return kept
