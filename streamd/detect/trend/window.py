"""Sliding windows in time, in constant memory: samples are gathered into buckets.

A bucket keeps sums centred on itself and is never subtracted from, so precision does not wear away.
"""

import math
from typing import Annotated

from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Record, Single

WINDOW, PAST = 40, 16  # buckets


class Bucket(Record):
    time: float  # means
    value: float
    count: Single
    time_squares: Single  # sums of products about the means
    products: Single
    value_squares: Single


class Gathering(Record):
    """The open bucket: plain sums about its first sample, which cost no division."""

    count: int
    first_time: float
    first_value: float
    times: float
    values: float
    time_squares: float
    products: float
    value_squares: float


class Window(Record):
    total: int  # buckets ever opened
    opened: float  # when the newest was
    buckets: Annotated[list[Bucket], WINDOW]


class Past(Record):
    """What has left a window, oldest first, in buckets that are the wider the older they are."""

    used: int
    buckets: Annotated[list[Bucket], PAST]


@kernel
def gather(open_bucket: Gathering, time: float, value: float) -> None:
    if open_bucket.count == 0:
        open_bucket.first_time, open_bucket.first_value = time, value
        open_bucket.times = open_bucket.values = 0.0
        open_bucket.time_squares = open_bucket.products = open_bucket.value_squares = 0.0
    later, higher = time - open_bucket.first_time, value - open_bucket.first_value
    open_bucket.count += 1
    open_bucket.times += later
    open_bucket.values += higher
    open_bucket.time_squares += later * later
    open_bucket.products += later * higher
    open_bucket.value_squares += higher * higher


@kernel
def length(window: Window) -> int:
    return min(window.total, WINDOW)


@kernel
def bucket_at(window: Window, index: int) -> Bucket:
    """Counted from the oldest."""
    return window.buckets[(window.total - length(window) + index) % WINDOW]


@kernel
def opens_bucket(window: Window, gathered: Gathering, width: float) -> bool:
    return window.total == 0 or gathered.first_time - window.opened >= width


@kernel
def file(window: Window, gathered: Gathering, width: float) -> None:
    """Adds gathered samples to the newest bucket, or to a new one if that is `width` old."""
    if opens_bucket(window, gathered, width):
        window.total += 1
        window.opened = gathered.first_time
        fresh = bucket_at(window, length(window) - 1)
        fresh.count = fresh.time_squares = fresh.products = fresh.value_squares = 0.0
        fresh.time, fresh.value = gathered.first_time, gathered.first_value
    bucket, count = bucket_at(window, length(window) - 1), gathered.count
    later = gathered.first_time - bucket.time + gathered.times / count
    higher = gathered.first_value - bucket.value + gathered.values / count
    bucket.time_squares += gathered.time_squares - gathered.times**2 / count
    bucket.products += gathered.products - gathered.times * gathered.values / count
    bucket.value_squares += gathered.value_squares - gathered.values**2 / count
    _join(bucket, float(count), later, higher)


@kernel
def _join(bucket: Bucket, count: float, later: float, higher: float) -> None:
    """Adds samples whose means lie so far from the bucket's. Their own sums are the caller's to add."""
    share = count / (bucket.count + count)
    between = bucket.count * share
    bucket.time_squares += between * later * later
    bucket.products += between * later * higher
    bucket.value_squares += between * higher * higher
    bucket.time += share * later
    bucket.value += share * higher
    bucket.count += count


@kernel
def retire(past: Past, leaving: Bucket, now: float) -> None:
    """Makes room, if need be, by merging the two neighbours that are closest in age."""
    if past.used == PAST:
        closest, least = 0, math.inf
        for index in range(PAST - 1):
            ratio = (now - past.buckets[index].time) / (now - past.buckets[index + 1].time)
            if ratio < least:
                closest, least = index, ratio
        older, newer = past.buckets[closest], past.buckets[closest + 1]
        older.time_squares += newer.time_squares
        older.products += newer.products
        older.value_squares += newer.value_squares
        _join(older, float(newer.count), newer.time - older.time, newer.value - older.value)
        past.used -= 1
        for index in range(closest + 1, past.used):
            past.buckets[index] = past.buckets[index + 1]
    past.buckets[past.used] = leaving
    past.used += 1
