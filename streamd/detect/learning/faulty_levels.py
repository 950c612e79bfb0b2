"""Levels that an operator has called faulty, by striking a state out or by confirming an alert."""

from typing import Annotated

from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Byte, Doubles, Record

MOST_LEVELS = 4


class Levels(Record):
    count: Byte
    lows: Annotated[Doubles, MOST_LEVELS]  # the newest first
    highs: Annotated[Doubles, MOST_LEVELS]


class FaultyLevels(Record):
    """None of them becomes a state, or is suppressed as a transient. One that was struck out is not adopted either."""

    struck: Levels
    confirmed: Levels


@kernel
def is_among(levels: Levels, value: float) -> bool:
    found = False
    for place in range(levels.count):
        found |= levels.lows[place] <= value <= levels.highs[place]
    return found


@kernel
def is_faulty(faulty: FaultyLevels, value: float) -> bool:
    return is_among(faulty.struck, value) or is_among(faulty.confirmed, value)


def add_level(levels: Levels, level: float, reach: float) -> None:
    """With no room left, the oldest goes."""
    remove_level(levels, level)
    for column, edge in ((levels.lows, level - reach), (levels.highs, level + reach)):
        column[:] = [edge, *column[:-1]]
    levels.count = min(levels.count + 1, MOST_LEVELS)


def remove_level(levels: Levels, level: float) -> None:
    kept = [place for place in range(levels.count) if not levels.lows[place] <= level <= levels.highs[place]]
    levels.lows[: len(kept)], levels.highs[: len(kept)], levels.count = levels.lows[kept], levels.highs[kept], len(kept)
