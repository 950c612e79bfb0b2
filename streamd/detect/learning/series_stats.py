"""Learns what a healthy series looks like: its centre, its shape and its variance at every time scale.

Short scales are tallied as samples pass. Long scales come from a fixed number of buckets that
double in width. A bucket counts only once the series has come back to its centre: wander comes
back and is learnt, a creeping fault does not and is never learnt.
"""

import math
from typing import Annotated

import numpy as np

from streamd.detect.compiling.compiled import hot_kernel, kernel
from streamd.detect.compiling.layout import Doubles, Floats, Record
from streamd.detect.learning.readings import rounding_error

CLIP = 3.5  # in units of `scale`: the most that one sample can weigh
SEED = 12  # samples whose median and spread start the learning
BUCKETS = 96
DEPTH = 20  # buckets stop widening at 2**DEPTH samples
SCALES = DEPTH + 7
BIN_WIDTH = 0.25
BINS = round(2 * CLIP / BIN_WIDTH) + 1
# The shape changes slowly. After so many samples, one stretch of samples in every few is enough to follow it.
_SHAPE_KNOWN, _STRETCH, _STRETCHES = 8192, 32, 8
_THREE_QUARTERS = 1.15  # standard deviations, within which three quarters of normal noise lie
_RECENT_PARTS = 8  # of the trusted buckets; the mean over as many as one part must cross the centre
_OVERLAP = 1.4  # overlapping stretches carry this many times the information of separate ones


class SeriesStats(Record):
    centre: float
    scale: float
    count: int  # samples learnt
    depth: int  # a bucket is the mean of 2**depth samples
    filled: int  # samples in the open bucket
    used: int
    trusted: int  # the buckets from here on wait for the series to return
    recent_above: bool
    shape: Annotated[Floats, BINS]  # histogram of the clipped residuals
    halves: Annotated[Doubles, DEPTH]  # per scale, the first half of the open block
    squares: Annotated[Doubles, DEPTH]  # per scale, summed squares of half the gap between halves
    pairs: Annotated[Floats, DEPTH]
    buckets: Annotated[Floats, BUCKETS]  # relative to the centre


@kernel
def clip(z: float) -> float:
    return min(max(z, -CLIP), CLIP)


@kernel
def restart(stats: SeriesStats) -> None:
    stats.count = stats.depth = stats.filled = stats.used = stats.trusted = 0
    forget_short_scales(stats)


@kernel
def forget_short_scales(stats: SeriesStats) -> None:
    for index in range(BINS):
        stats.shape[index] = 0
    for scale in range(DEPTH):
        stats.squares[scale] = 0
        stats.pairs[scale] = 0


@hot_kernel
def learn(stats: SeriesStats, value: float) -> bool:
    """Takes a healthy sample. True if it closed a bucket."""
    stats.count += 1
    if stats.count <= SEED:
        stats.halves[stats.used] = value
        stats.centre = value
        stats.used += 1
        if stats.count == SEED:
            _seed(stats)
        return True
    mean = _clipped_residual(stats, value)
    if stats.count < _SHAPE_KNOWN:
        _tally_shape(stats, mean, 1.0)
    elif stats.count % (_STRETCHES * _STRETCH) < _STRETCH:
        _tally_shape(stats, mean, float(_STRETCHES))
    position = stats.filled
    stats.filled += 1
    for scale in range(stats.depth):
        if not position >> scale & 1:
            stats.halves[scale] = mean
            return False
        half_gap = (mean - stats.halves[scale]) / 2
        stats.squares[scale] += half_gap * half_gap
        stats.pairs[scale] += 1
        mean -= half_gap
    stats.buckets[stats.used] = mean
    stats.used += 1
    stats.filled = 0
    return True


@kernel
def _tally_shape(stats: SeriesStats, residual: float, weight: float) -> None:
    place = (clip(residual / stats.scale) + CLIP) / BIN_WIDTH
    index = min(int(place), BINS - 2)
    # Splitting the count between two bins keeps the histogram's mean exact.
    stats.shape[index] += weight * (index + 1 - place)
    stats.shape[index + 1] += weight * (place - index)


@kernel
def _clipped_residual(stats: SeriesStats, value: float) -> float:
    return min(max(value - stats.centre, -CLIP * stats.scale), CLIP * stats.scale)


@kernel
def _seed(stats: SeriesStats) -> None:
    values = np.empty(SEED)
    for index in range(SEED):
        values[index] = stats.halves[index]
    stats.centre = ranked(values, SEED // 2)
    for index in range(SEED):
        values[index] = abs(values[index] - stats.centre)
    stats.scale = max(ranked(values, 3 * SEED // 4 - 1) / _THREE_QUARTERS, rounding_error(stats.centre))
    for index in range(SEED):
        stats.buckets[index] = residual = _clipped_residual(stats, stats.halves[index])
        _tally_shape(stats, residual, 1.0)


@kernel
def ranked(values: Doubles, rank: int) -> float:
    """The value that has `rank` others below it."""
    # np.sort would add seconds to the compilation.
    best = math.inf
    for candidate in values:
        not_above = 0
        for value in values:
            not_above += value <= candidate
        if not_above > rank:
            best = min(best, candidate)
    return best


@kernel
def bucket_mean(stats: SeriesStats, start: int, stop: int) -> float:
    total = 0.0
    for index in range(start, stop):
        total += stats.buckets[index]
    return total / max(stop - start, 1)


@kernel
def bucket_spread(stats: SeriesStats, start: int, stop: int) -> float:
    mean = bucket_mean(stats, start, stop)
    total = 0.0
    for index in range(start, stop):
        total += (stats.buckets[index] - mean) ** 2
    return math.sqrt(total / max(stop - start, 1))


@kernel
def trust_if_returned(stats: SeriesStats) -> None:
    """Accepts the waiting buckets if their recent mean has just crossed the centre."""
    recent = max(stats.trusted // _RECENT_PARTS, 1)
    mean = bucket_mean(stats, max(stats.used - recent, 0), stats.used)
    if (mean > 0) != stats.recent_above or mean == 0:
        stats.trusted = stats.used
    stats.recent_above = mean > 0


@kernel
def drop_untrusted(stats: SeriesStats) -> None:
    if stats.count >= SEED:
        stats.used = stats.trusted
        stats.filled = 0


@kernel
def widen(stats: SeriesStats) -> None:
    """Merges the buckets in pairs. The scale that they lose passes to the running tally."""
    for index in range(BUCKETS // 2):
        first, second = float(stats.buckets[2 * index]), float(stats.buckets[2 * index + 1])
        if stats.depth < DEPTH and 2 * index + 1 < stats.trusted:
            stats.squares[stats.depth] += ((first - second) / 2) ** 2
            stats.pairs[stats.depth] += 1
        stats.buckets[index] = (first + second) / 2
    stats.used = BUCKETS // 2
    stats.trusted //= 2
    stats.depth = min(stats.depth + 1, DEPTH)


@kernel
def recentre(stats: SeriesStats) -> None:
    offset = bucket_mean(stats, 0, stats.trusted)
    moved = (stats.centre + offset) - stats.centre  # what the centre can represent
    stats.centre += moved
    for index in range(stats.used):
        stats.buckets[index] -= offset
    for scale in range(stats.depth):
        stats.halves[scale] -= offset


@kernel
def haar_variance(values: Floats, count: int, width: int) -> float:
    """Mean square of half the gap between the means of adjacent stretches of `width` values."""
    gap = 0.0
    for index in range(width):
        gap += float(values[width + index]) - values[index]
    total = gap * gap
    for start in range(count - 2 * width):
        gap += float(values[start + 2 * width]) - 2.0 * values[start + width] + values[start]
        total += gap * gap
    return total / (count - 2 * width + 1) / (2 * width) ** 2


@kernel
def scale_variances(stats: SeriesStats, variances: Doubles, freedoms: Doubles) -> int:
    """Fills in each scale's share of the variance and its degrees of freedom; returns how many scales."""
    scales, width = stats.depth, 1
    while 2 * width <= stats.trusted:
        variances[scales] = haar_variance(stats.buckets, stats.trusted, width)
        freedoms[scales] = 1 + _OVERLAP * (stats.trusted / (2 * width) - 1)
        scales += 1
        width *= 2
    for scale in range(stats.depth - 1, -1, -1):
        pairs = float(stats.pairs[scale])
        variances[scale] = stats.squares[scale] / pairs if pairs else 2 * variances[scale + 1]
        freedoms[scale] = max(pairs, 1.0)
    return scales
