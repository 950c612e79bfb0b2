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
from streamd.detect.learning.readings import dust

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


class Reference(Record):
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
def restart(reference: Reference) -> None:
    reference.count = reference.depth = reference.filled = reference.used = reference.trusted = 0
    forget_short_scales(reference)


@kernel
def forget_short_scales(reference: Reference) -> None:
    for index in range(BINS):
        reference.shape[index] = 0
    for scale in range(DEPTH):
        reference.squares[scale] = 0
        reference.pairs[scale] = 0


@hot_kernel
def learn(reference: Reference, value: float) -> bool:
    """Takes a healthy sample. True if it closed a bucket."""
    reference.count += 1
    if reference.count <= SEED:
        reference.halves[reference.used] = value
        reference.centre = value
        reference.used += 1
        if reference.count == SEED:
            _seed(reference)
        return True
    mean = _clipped_residual(reference, value)
    if reference.count < _SHAPE_KNOWN:
        _tally_shape(reference, mean, 1.0)
    elif reference.count % (_STRETCHES * _STRETCH) < _STRETCH:
        _tally_shape(reference, mean, float(_STRETCHES))
    position = reference.filled
    reference.filled += 1
    for scale in range(reference.depth):
        if not position >> scale & 1:
            reference.halves[scale] = mean
            return False
        half_gap = (mean - reference.halves[scale]) / 2
        reference.squares[scale] += half_gap * half_gap
        reference.pairs[scale] += 1
        mean -= half_gap
    reference.buckets[reference.used] = mean
    reference.used += 1
    reference.filled = 0
    return True


@kernel
def _tally_shape(reference: Reference, residual: float, weight: float) -> None:
    place = (clip(residual / reference.scale) + CLIP) / BIN_WIDTH
    index = min(int(place), BINS - 2)
    # Splitting the count between two bins keeps the histogram's mean exact.
    reference.shape[index] += weight * (index + 1 - place)
    reference.shape[index + 1] += weight * (place - index)


@kernel
def _clipped_residual(reference: Reference, value: float) -> float:
    return min(max(value - reference.centre, -CLIP * reference.scale), CLIP * reference.scale)


@kernel
def _seed(reference: Reference) -> None:
    values = np.empty(SEED)
    for index in range(SEED):
        values[index] = reference.halves[index]
    reference.centre = ranked(values, SEED // 2)
    for index in range(SEED):
        values[index] = abs(values[index] - reference.centre)
    reference.scale = max(ranked(values, 3 * SEED // 4 - 1) / _THREE_QUARTERS, dust(reference.centre))
    for index in range(SEED):
        reference.buckets[index] = residual = _clipped_residual(reference, reference.halves[index])
        _tally_shape(reference, residual, 1.0)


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
def bucket_mean(reference: Reference, start: int, stop: int) -> float:
    total = 0.0
    for index in range(start, stop):
        total += reference.buckets[index]
    return total / max(stop - start, 1)


@kernel
def bucket_spread(reference: Reference, start: int, stop: int) -> float:
    mean = bucket_mean(reference, start, stop)
    total = 0.0
    for index in range(start, stop):
        total += (reference.buckets[index] - mean) ** 2
    return math.sqrt(total / max(stop - start, 1))


@kernel
def trust_if_returned(reference: Reference) -> None:
    """Accepts the waiting buckets if their recent mean has just crossed the centre."""
    recent = max(reference.trusted // _RECENT_PARTS, 1)
    mean = bucket_mean(reference, max(reference.used - recent, 0), reference.used)
    if (mean > 0) != reference.recent_above or mean == 0:
        reference.trusted = reference.used
    reference.recent_above = mean > 0


@kernel
def drop_untrusted(reference: Reference) -> None:
    if reference.count >= SEED:
        reference.used = reference.trusted
        reference.filled = 0


@kernel
def widen(reference: Reference) -> None:
    """Merges the buckets in pairs. The scale that they lose passes to the running tally."""
    for index in range(BUCKETS // 2):
        first, second = float(reference.buckets[2 * index]), float(reference.buckets[2 * index + 1])
        if reference.depth < DEPTH and 2 * index + 1 < reference.trusted:
            reference.squares[reference.depth] += ((first - second) / 2) ** 2
            reference.pairs[reference.depth] += 1
        reference.buckets[index] = (first + second) / 2
    reference.used = BUCKETS // 2
    reference.trusted //= 2
    reference.depth = min(reference.depth + 1, DEPTH)


@kernel
def recentre(reference: Reference) -> None:
    offset = bucket_mean(reference, 0, reference.trusted)
    moved = (reference.centre + offset) - reference.centre  # what the centre can represent
    reference.centre += moved
    for index in range(reference.used):
        reference.buckets[index] -= offset
    for scale in range(reference.depth):
        reference.halves[scale] -= offset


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
def scale_variances(reference: Reference, variances: Doubles, freedoms: Doubles) -> int:
    """Fills in each scale's share of the variance and its degrees of freedom; returns how many scales."""
    scales, width = reference.depth, 1
    while 2 * width <= reference.trusted:
        variances[scales] = haar_variance(reference.buckets, reference.trusted, width)
        freedoms[scales] = 1 + _OVERLAP * (reference.trusted / (2 * width) - 1)
        scales += 1
        width *= 2
    for scale in range(reference.depth - 1, -1, -1):
        pairs = float(reference.pairs[scale])
        variances[scale] = reference.squares[scale] / pairs if pairs else 2 * variances[scale + 1]
        freedoms[scale] = max(pairs, 1.0)
    return scales
