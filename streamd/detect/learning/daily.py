"""The daily profile: a few harmonics of the day, fitted to the reference's buckets."""

import math
from typing import Annotated

import numpy as np

from streamd.config.durations import DAY
from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Cold, Doubles, Floats, Record, Shorts
from streamd.detect.learning.series_stats import BUCKETS, SeriesStats, haar_variance
from streamd.detect.numerics import NEXT_TO_NOTHING

HARMONICS = 4
TERMS = 2 * HARMONICS
_FULL = 32000.0  # phases are stored as 16-bit integers
_SIGNIFICANT = 8.0  # power of a harmonic over that of the noise around its frequency
_LEAST_SPAN = 1.95 * DAY
_WIDEST_BUCKET = DAY / 5
_LEAST_PHASE_POWER = 0.45  # about what two buckets in a period leave
_BUCKETS_A_PERIOD = 2.4  # a harmonic needs more than two
_ROUNDS = 8  # the terms are nearly orthogonal, so these settle the fit
_RIDGE = 1e-3  # keeps a term small whose hours were hardly seen
_WIDEST_SCALE = 1.2  # periods; the noise is measured from about the period
_FINEST_SCALE = 8  # down to this part of it
_HALF_HOURS = 48  # at which the profile's extremes are looked for


class Daily(Record):
    active: bool
    closed: bool  # the buckets have grown too wide to say more
    weights: Annotated[Doubles, TERMS]
    open_sums: Annotated[Doubles, TERMS]
    lowest: Cold[float]
    highest: Cold[float]
    kept: Cold[Annotated[Shorts, HARMONICS]]
    phases: Cold[Annotated[Shorts, BUCKETS, TERMS]]  # each bucket's mean of every term


@kernel
def restart_profile(daily: Daily) -> None:
    daily.active = daily.closed = False
    daily.lowest = daily.highest = 0.0
    for term in range(TERMS):
        daily.weights[term] = daily.open_sums[term] = 0
        daily.kept[term // 2] = 0


@kernel
def day_angle(time: float) -> tuple[float, float]:
    angle = (time / DAY - math.floor(time / DAY)) * 2 * math.pi
    return math.cos(angle), math.sin(angle)


@kernel
def profile_at(daily: Daily, cosine: float, sine: float) -> float:
    if not daily.active:
        return 0.0
    total, real, imaginary = 0.0, cosine, sine
    for harmonic in range(HARMONICS):
        total += daily.weights[2 * harmonic] * real + daily.weights[2 * harmonic + 1] * imaginary
        real, imaginary = real * cosine - imaginary * sine, real * sine + imaginary * cosine
    return total


@kernel
def note_phase(daily: Daily, cosine: float, sine: float, opens_bucket: bool) -> None:
    real, imaginary = cosine, sine
    keep = 0.0 if opens_bucket else 1.0
    for harmonic in range(HARMONICS):
        daily.open_sums[2 * harmonic] = keep * daily.open_sums[2 * harmonic] + real
        daily.open_sums[2 * harmonic + 1] = keep * daily.open_sums[2 * harmonic + 1] + imaginary
        real, imaginary = real * cosine - imaginary * sine, real * sine + imaginary * cosine


@kernel
def close_phase(daily: Daily, stats: SeriesStats) -> None:
    for term in range(TERMS):
        daily.phases[stats.used - 1, term] = daily.open_sums[term] * _FULL / (1 << stats.depth)


@kernel
def widen_phases(daily: Daily) -> None:
    for index in range(BUCKETS // 2):
        for term in range(TERMS):
            pair = float(daily.phases[2 * index, term]) + float(daily.phases[2 * index + 1, term])
            daily.phases[index, term] = pair / 2


@kernel
def refit(daily: Daily, stats: SeriesStats, interval: float) -> float:
    """Moves what repeats daily from the buckets into the profile. Returns the variance moved."""
    count, bucket_seconds = stats.trusted, interval * (1 << stats.depth)
    if bucket_seconds > _WIDEST_BUCKET:
        daily.closed = stats.depth > 0
        return 0.0
    if count * bucket_seconds < _LEAST_SPAN or count < 2 * TERMS:
        return 0.0
    resolved = min(HARMONICS, int(DAY / bucket_seconds / _BUCKETS_A_PERIOD))
    wanted = np.zeros(HARMONICS)
    for harmonic in range(resolved):
        wanted[harmonic] = _phase_power(daily, harmonic, count) >= _LEAST_PHASE_POWER
    left = np.empty(count, np.float32)
    change = _fit(daily, stats, wanted, left)
    for harmonic in range(resolved):
        power = (change[2 * harmonic] ** 2 + change[2 * harmonic + 1] ** 2) * count / 4
        if wanted[harmonic] and power > _SIGNIFICANT * _noise_power(left, DAY / (harmonic + 1) / bucket_seconds) > 0:
            daily.kept[harmonic] = 1
            daily.active = True
        wanted[harmonic] *= daily.kept[harmonic]
    return _apply(daily, stats, _fit(daily, stats, wanted, left)) if daily.active else 0.0


@kernel
def _phase_power(daily: Daily, harmonic: int, count: int) -> float:
    """One where each bucket has its own hour. A state's buckets span more time than their samples do."""
    total = 0.0
    for index in range(count):
        total += (daily.phases[index, 2 * harmonic] / _FULL) ** 2 + (daily.phases[index, 2 * harmonic + 1] / _FULL) ** 2
    return total / count


@kernel
def _fit(daily: Daily, stats: SeriesStats, wanted: Doubles, left: Floats) -> Doubles:
    """Least squares, one term at a time: the terms are nearly orthogonal, so a few rounds settle it."""
    count = len(left)
    change = np.zeros(TERMS)
    for index in range(count):
        left[index] = stats.buckets[index]
    for _ in range(_ROUNDS):
        mean = 0.0
        for index in range(count):
            mean += left[index] / count
        for index in range(count):
            left[index] -= mean
        for term in range(TERMS):
            if not wanted[term // 2]:
                continue
            product, square = 0.0, _RIDGE * count
            for index in range(count):
                phase = daily.phases[index, term] / _FULL
                product += phase * left[index]
                square += phase * phase
            change[term] += product / square
            for index in range(count):
                left[index] -= product / square * daily.phases[index, term] / _FULL
    return change


@kernel
def _noise_power(left: Floats, period: float) -> float:
    """The power of what the fit leaves, from the scales around a period given in buckets."""
    power, width = NEXT_TO_NOTHING, 1
    while width <= _WIDEST_SCALE * period and 2 * width <= len(left):
        if width >= period / _FINEST_SCALE:
            power = max(power, haar_variance(left, len(left), width) * 2 * width)
        width *= 2
    return power


@kernel
def _apply(daily: Daily, stats: SeriesStats, change: Doubles) -> float:
    moved = 0.0
    for term in range(TERMS):
        daily.weights[term] += change[term]
        moved += change[term] ** 2 / 2
        for index in range(stats.used):
            stats.buckets[index] -= change[term] * daily.phases[index, term] / _FULL
    stats.filled = 0  # the open bucket was measured against the old profile
    daily.lowest = daily.highest = 0.0
    for step in range(_HALF_HOURS):
        cosine, sine = day_angle(step * DAY / _HALF_HOURS)
        daily.lowest = min(daily.lowest, profile_at(daily, cosine, sine))
        daily.highest = max(daily.highest, profile_at(daily, cosine, sine))
    return moved


def move_profile(daily: Daily, seconds: float) -> None:
    """For clocks that are so much further ahead. What the profile expects at each moment stays the same."""
    turns = np.exp(2j * np.pi * np.arange(1, HARMONICS + 1) * seconds / DAY)
    for terms in (daily.weights, daily.open_sums, daily.phases):
        turned = (terms[..., 0::2] + 1j * terms[..., 1::2]) * turns
        terms[..., 0::2], terms[..., 1::2] = turned.real, turned.imag
