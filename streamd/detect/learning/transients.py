"""Remembers a channel's transients: the times that its level jumped away and came back.

What it has done before suppresses only what is like that in direction, size, landing and length.
"""

import math
from typing import Annotated

from streamd.config.durations import DAY
from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Record, Single

_KEPT, _MOST_ALIKE = 24, 6
_SMALLER, _LARGER = 0.5, 1.5  # times the size of a known transient, between which another is like it
# A transient recurs after like ones on two days of the last six weeks, or on four of a whole budget period.
_FEW_DAYS, _LATELY, _MANY_DAYS = 2, 45, 4
_TOWARD_SMALLER = 3  # the power of the latitude; missing a smaller one costs less than missing a larger
OUTLASTS = 2.0  # times the longest like one
_ODD = 4.0  # one that was so much longer than all others suppresses nothing


class Transient(Record):
    ended: float  # zero where there is none
    landing: float
    size: Single
    seconds: Single


class Transients(Record):
    transients: Annotated[list[Transient], _KEPT]


@kernel
def _is_like(transient: Transient, size: float, landing: float, latitude: float) -> bool:
    """`latitude` is one, or more while such transients outrun the budget. It widens mostly toward smaller ones."""
    ratio = size / transient.size if transient.ended else 0.0
    if not _SMALLER / latitude**_TOWARD_SMALLER <= ratio <= _LARGER * latitude:
        return False
    return (
        abs((landing - size) - (transient.landing - transient.size))
        <= max(abs(size), abs(transient.size)) / 2 * latitude
    )


@kernel
def remember_transient(memory: Transients, size: float, landing: float, seconds: float, time: float) -> None:
    """It takes the place of the oldest; or, where there are many like it, of the shortest of those."""
    oldest = shortest = alike = 0
    for place in range(_KEPT):
        transient = memory.transients[place]
        oldest = place if transient.ended < memory.transients[oldest].ended else oldest
        if _is_like(transient, size, landing, 1.0) and time - transient.ended < _LATELY * DAY:
            shortest = place if alike == 0 or transient.seconds < memory.transients[shortest].seconds else shortest
            alike += 1
    transient = memory.transients[shortest if alike >= _MOST_ALIKE else oldest]
    transient.ended, transient.landing, transient.size, transient.seconds = time, landing, size, seconds


@kernel
def longest_like(memory: Transients, size: float, landing: float, latitude: float) -> float:
    """In seconds; zero if there has been none."""
    longest = second = 0.0
    for transient in memory.transients:
        if _is_like(transient, size, landing, latitude):
            longest, second = max(longest, transient.seconds), max(second, min(longest, transient.seconds))
    return second if longest > _ODD * second > 0 else longest


@kernel
def is_recurring(
    memory: Transients, size: float, landing: float, time: float, day: float, period: float, latitude: float
) -> bool:
    """Whether it has made such a transient on enough days. `day` is shortened while the channel is young."""
    days, before = 0, math.inf
    while days < _MANY_DAYS:
        latest = 0.0
        for transient in memory.transients:
            if latest < transient.ended < before and _is_like(transient, size, landing, latitude):
                latest = transient.ended
        if not latest or time - latest > max(period, _LATELY * max(day, DAY)):
            return False
        days, before = days + 1, latest - day / 2
        if days >= _FEW_DAYS and time - latest <= _LATELY * max(day, DAY):
            return True
    return True


@kernel
def forget_transients(memory: Transients, since: float) -> None:
    for transient in memory.transients:
        transient.ended = 0.0 if transient.ended >= since else transient.ended


@kernel
def count_like(memory: Transients, size: float, landing: float) -> int:
    count = 0
    for transient in memory.transients:
        count += _is_like(transient, size, landing, 1.0)
    return count
