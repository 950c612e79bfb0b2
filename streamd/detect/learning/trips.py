"""Remembers a channel's trips: the times that its level jumped away and came back.

What it has done before excuses only what is like that in direction, size, landing and length.
"""

import math
from typing import Annotated

from streamd.config.durations import DAY
from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Record, Single

_KEPT, _MOST_ALIKE = 24, 6
_SMALLER, _LARGER = 0.5, 1.5  # times the size of a known trip, between which another is like it
# A trip is the channel's way after like ones on two days of the last six weeks, or on four of a whole budget period.
_FEW_DAYS, _LATELY, _MANY_DAYS = 2, 45, 4
OUTLASTS = 2.0  # times the longest like one
_ODD = 4.0  # one that was so much longer than all others excuses nothing


class Trip(Record):
    ended: float  # zero where there is none
    landing: float
    size: Single
    seconds: Single


class Trips(Record):
    trips: Annotated[list[Trip], _KEPT]


@kernel
def _is_like(trip: Trip, size: float, landing: float) -> bool:
    ratio = size / trip.size if trip.ended else 0.0
    if not _SMALLER <= ratio <= _LARGER:
        return False
    return abs((landing - size) - (trip.landing - trip.size)) <= max(abs(size), abs(trip.size)) / 2


@kernel
def remember_trip(memory: Trips, size: float, landing: float, seconds: float, time: float) -> None:
    """It takes the place of the oldest; or, where there are many like it, of the shortest of those."""
    oldest = shortest = alike = 0
    for place in range(_KEPT):
        trip = memory.trips[place]
        oldest = place if trip.ended < memory.trips[oldest].ended else oldest
        if _is_like(trip, size, landing) and time - trip.ended < _LATELY * DAY:
            shortest = place if alike == 0 or trip.seconds < memory.trips[shortest].seconds else shortest
            alike += 1
    trip = memory.trips[shortest if alike >= _MOST_ALIKE else oldest]
    trip.ended, trip.landing, trip.size, trip.seconds = time, landing, size, seconds


@kernel
def longest_like(memory: Trips, size: float, landing: float) -> float:
    """In seconds; zero if there has been none."""
    longest = second = 0.0
    for trip in memory.trips:
        if _is_like(trip, size, landing):
            longest, second = max(longest, trip.seconds), max(second, min(longest, trip.seconds))
    return second if longest > _ODD * second > 0 else longest


@kernel
def is_its_way(memory: Trips, size: float, landing: float, time: float, day: float, period: float) -> bool:
    """Whether it has made such a trip on enough days. `day` is shorter than a real one while the channel is young."""
    days, before = 0, math.inf
    while days < _MANY_DAYS:
        latest = 0.0
        for trip in memory.trips:
            if latest < trip.ended < before and _is_like(trip, size, landing):
                latest = trip.ended
        if not latest or time - latest > max(period, _LATELY * max(day, DAY)):
            return False
        days, before = days + 1, latest - day / 2
        if days >= _FEW_DAYS and time - latest <= _LATELY * max(day, DAY):
            return True
    return True


@kernel
def forget_trips(memory: Trips, since: float) -> None:
    for trip in memory.trips:
        trip.ended = 0.0 if trip.ended >= since else trip.ended


@kernel
def count_like(memory: Trips, size: float, landing: float) -> int:
    count = 0
    for trip in memory.trips:
        count += _is_like(trip, size, landing)
    return count
