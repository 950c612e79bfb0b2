"""Keeps overlapping topic filters from bringing a message twice."""

import itertools
import zlib
from collections.abc import Collection, Sequence

from paho.mqtt.client import topic_matches_sub

from streamd.ingest.transport.lean_client import Message, subscription_ids

_LARGEST_ID = 268_435_455


def id_of(topic_filter: str) -> int:
    """The same in every run, since a backlog keeps the ids under which it was queued."""
    return zlib.crc32(topic_filter.encode()) % _LARGEST_ID + 1


def covers(wide: str, narrow: str) -> bool:
    """
    >>> covers("t/#", "t/+/vor"), covers("t/+/#", "t/a"), covers("t/+", "t/#"), covers("#", "$SYS/#")
    (True, True, False, False)
    """
    if narrow.startswith("$") and wide[0] in "+#":
        return False
    for own, other in itertools.zip_longest(wide.split("/"), narrow.split("/")):
        if own == "#":
            return True
        if other in (None, "#") or own not in ("+", other):
            return False
    return True


def _overlap(first: str, second: str) -> bool:
    if first.startswith("$") != second.startswith("$"):
        return False
    for own, other in itertools.zip_longest(first.split("/"), second.split("/")):
        if "#" in (own, other):
            return True
        if None in (own, other) or ("+" not in (own, other) and own != other):
            return False
    return True


def without_overlaps(wanted: Collection[str]) -> set[str]:
    """Adds, for filters that overlap in part, one that covers both, so that no message comes twice.

    >>> sorted(needed(without_overlaps(["t/north/+", "t/+/power", "u/#"]), ()))
    ['t/+/+', 'u/#']
    """
    apart: list[str] = []
    for each in sorted(each for each in needed(wanted, ()) if "+" in each or "#" in each):
        while other := next((other for other in apart if _overlap(each, other)), None):
            apart.remove(other)
            each = _covering(each, other)
        apart.append(each)
    return {*wanted, *apart}


def _covering(first: str, second: str) -> str:
    levels: list[str] = []
    for own, other in itertools.zip_longest(first.split("/"), second.split("/"), fillvalue="#"):
        if "#" in (own, other):
            return "/".join([*levels, "#"])
        levels.append(own if own == other else "+")
    return "/".join(levels)


def needed(wanted: Collection[str], refused: Collection[str]) -> set[str]:
    """The filters to subscribe to: not those that another, which the broker has not refused, brings anyway."""
    wide = [each for each in wanted if each not in refused and ("+" in each or "#" in each)]
    return {each for each in wanted if not any(other != each and covers(other, each) for other in wide)}


class Copies:
    """Where filters overlap in part, a broker may send a copy for each. The one for the oldest counts."""

    def __init__(self, oldest_first: Sequence[str]) -> None:
        wild = [each for each in oldest_first if "+" in each or "#" in each]
        self._overlapping = [each for each in wild if any(other != each and _overlap(each, other) for other in wild)]

    def is_surplus(self, message: Message) -> bool:
        if not (self._overlapping and message.properties):
            return False
        ids = subscription_ids(message.properties)
        matching = [id_of(each) for each in self._overlapping if topic_matches_sub(each, message.topic)]
        return any(each in ids for each in matching[1:]) and matching[0] not in ids
