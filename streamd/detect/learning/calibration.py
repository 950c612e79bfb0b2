"""Turns a false-alarm budget and a healthy reference into bounds on the mean of n samples.

For each n = 1, 2, 4, ... the bound is the value that a healthy mean passes no more often than the
budget allows. It comes from the measured variance at that scale (autocorrelation, cycles, wander),
the measured moment generating function (skew, tails, coarse steps) and how well both are known.
"""

import math
from typing import NamedTuple

import numpy as np

from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Doubles
from streamd.detect.learning.series_stats import BIN_WIDTH, BINS, CLIP, SCALES, SeriesStats, scale_variances
from streamd.detect.numerics import LARGEST_EXPONENT, SHORTEST_INTERVAL

_OCTAVES = 8  # time scales that share one direction's budget
_UNSEEN = 0.5  # samples imagined at each clip: a short history has not met its tails yet
_MOST_DOUBT = 1.5  # cap on the widening for a short history
_FLAT_Z = 2.5
_WELL_MEASURED = 24  # degrees of freedom
_WILDER = 3.0  # white noise passes this ratio of powers about once in 100,000 times
_WILDER_AT_ONE_SCALE, _STEADY_Z = 1.5, 3.0
_SHORT_MEMORY, _SHORT_SECONDS = 4.0, 4000.0
_TILTS = 0.03 * 1.25 ** np.arange(32)
_BIN_VALUES = np.arange(BINS) * BIN_WIDTH - CLIP
_TILTED = np.exp(np.outer(_TILTS, _BIN_VALUES))
_LAST_SCALE = 3  # times its own variance: once for itself, once for longer scales, once for the centre
_WHITE_WEIGHT = 3  # against the measured variance, where the scales look white
_LEAST_EVIDENCE = 3.0  # log-odds; the formula for the rate of a scan holds only in the tail


class Scales(NamedTuple):
    """The variance of a healthy mean of 1, 2, 4, ... samples, and its degrees of freedom."""

    variances: Doubles
    freedoms: Doubles
    used: int


@kernel
def mean_variances(stats: SeriesStats, variances: Doubles, freedoms: Doubles) -> int:
    """Fills in the variance of (mean of 2**j samples − learnt centre) and its degrees of freedom."""
    parts, part_freedoms = np.zeros(SCALES), np.zeros(SCALES)
    scales = scale_variances(stats, parts, part_freedoms)
    total = doubt = 0.0
    for scale in range(scales - 1, -1, -1):
        part = parts[scale] * (_LAST_SCALE if scale == scales - 1 else 1)
        total += part
        doubt += part * part / part_freedoms[scale]
        variances[scale] = total
        freedoms[scale] = total * total / doubt if doubt > 0 else part_freedoms[scale]
    _pool_white_scales(parts, part_freedoms, scales, variances, freedoms)
    return scales


@kernel
def _pool_white_scales(
    parts: Doubles, part_freedoms: Doubles, scales: int, variances: Doubles, freedoms: Doubles
) -> None:
    """Long scales are poorly measured. Where they look like white noise, shorter ones stand in for them."""
    for first in range(scales - 2):
        power = pooled = 0.0
        for scale in range(first, scales):
            power += parts[scale] * (2 << scale) * part_freedoms[scale]
            pooled += part_freedoms[scale]
        power /= pooled
        if power <= 0 or not _looks_white(parts, part_freedoms, first, scales, power):
            continue
        for scale in range(first, scales):
            white = power * (1 / (1 << scale) + 1 / (1 << scales))
            variances[scale] = (_WHITE_WEIGHT * white + variances[scale]) / (_WHITE_WEIGHT + 1)
            freedoms[scale] = max(freedoms[scale], min((_WHITE_WEIGHT + 1) * part_freedoms[scale], pooled))
        return


@kernel
def _cube_root_variance(freedom: float) -> float:
    """By Wilson and Hilferty, the cube root of a chi-square over its degrees of freedom is nearly normal."""
    return 2 / (9 * freedom)


@kernel
def _looks_white(parts: Doubles, part_freedoms: Doubles, first: int, scales: int, power: float) -> bool:
    measured = pooled = 0.0
    for scale in range(scales - 1, first, -1):
        measured += parts[scale] * (2 << scale) * part_freedoms[scale]
        pooled += part_freedoms[scale]
        spread = _cube_root_variance(pooled)
        if abs((measured / pooled / power) ** (1 / 3) - 1 + spread) > _FLAT_Z * math.sqrt(spread):
            return False
    return True


@kernel
def doubted(evidence: float, freedom: float) -> float:
    """The log-odds to demand when the variance is an estimate: the tail of Student's t."""
    widened = freedom / 2 * math.expm1(min(2 * evidence / freedom, LARGEST_EXPONENT))
    return min(widened, _MOST_DOUBT**2 * evidence)


@kernel
def _evidence_needed(samples_between_alarms: float, length: float) -> float:
    """Log-odds at which windows of about this length, scanned at every sample, keep to their share."""
    chances = samples_between_alarms * _OCTAVES / length
    evidence = max(math.log(chances), _LEAST_EVIDENCE)
    for _ in range(2):
        # Siegmund and Venkatraman's rate for a scan over window lengths, per octave.
        z = math.sqrt(2 * evidence)
        clumps = z**3 * math.log(2) / (4 * math.sqrt(2 * math.pi)) * math.exp(-1.166 * z / math.sqrt(length))
        evidence = max(math.log(chances * max(clumps, 1 / (2.5 * z))), _LEAST_EVIDENCE)
    return evidence


@kernel
def is_steady(stats: SeriesStats, interval: float) -> bool:
    """Whether the series soon forgets its past, so that its long means are no wilder than its short ones foretell.

    Only then do the bounds below hold for stretches that have not been seen yet.
    """
    parts, freedoms = np.zeros(SCALES), np.zeros(SCALES)
    scales = scale_variances(stats, parts, freedoms)
    reach = max(_SHORT_MEMORY, _SHORT_SECONDS / max(interval, SHORTEST_INTERVAL))  # in samples
    short_power = long_power = pooled = 0.0
    for scale in range(scales):
        power, freedom = parts[scale] * (2 << scale), freedoms[scale]
        if scale == 0 or (freedom >= _WELL_MEASURED and 1 << scale <= reach):
            short_power = max(short_power, power)
            continue
        if power > _WILDER_AT_ONE_SCALE * short_power * (1 + _STEADY_Z * math.sqrt(_cube_root_variance(freedom))) ** 3:
            return False
        long_power, pooled = long_power + power * freedom, pooled + freedom
    long_power /= max(pooled, 1.0)
    return long_power <= _WILDER * short_power


@kernel
def mean_bounds(stats: SeriesStats, scales: Scales, upward: bool, samples_between_alarms: float) -> Doubles:
    """Chernoff bounds on the clipped mean of 1, 2, 4, ... samples, in units of the reference's scale."""
    shares = np.empty(BINS)
    total = mean = square = 0.0
    for index in range(BINS):
        shares[index] = stats.shape[index if upward else BINS - 1 - index]
        if index == 0 or index == BINS - 1:
            shares[index] += _UNSEEN
        total += shares[index]
        mean += shares[index] * _BIN_VALUES[index]
        square += shares[index] * _BIN_VALUES[index] ** 2
    mean /= total
    shape_variance = square / total - mean * mean
    unseen_variance = 2 * _UNSEEN * CLIP**2 / total

    cumulants = np.empty(len(_TILTS))
    for tilt in range(len(_TILTS)):
        moment = 0.0
        for index in range(BINS):
            moment += shares[index] * _TILTED[tilt, index]
        cumulants[tilt] = math.log(moment / total) - _TILTS[tilt] * mean

    bounds = np.empty(scales.used)
    bound = CLIP
    for scale in range(scales.used):
        length = float(1 << scale)
        variance = scales.variances[scale] / stats.scale**2 + unseen_variance / length
        independent_samples = min(shape_variance, 1 + unseen_variance) / variance
        evidence = doubted(_evidence_needed(samples_between_alarms, length), scales.freedoms[scale])
        # A long mean cannot pass a bound unless one of its shorter parts does.
        for tilt in range(len(_TILTS)):
            bound = min(bound, (cumulants[tilt] + evidence / independent_samples) / _TILTS[tilt])
        bounds[scale] = bound
    return bounds
