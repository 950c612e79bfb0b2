"""Measures the size of each sample's innovation against a quick running level, and weighs it.

A step in the level so counts as one innovation, and not as many.
"""

import math

from streamd.detect.checks.wald import (
    Bank,
    Return,
    add,
    evidence,
    has_returned,
    leader,
    mean_since_onset,
    restart_tests,
)
from streamd.detect.compiling.compiled import hot_kernel, kernel
from streamd.detect.compiling.layout import Cold, Record
from streamd.detect.episode import RETURNED, Episode, fire, resolve
from streamd.detect.learning.envelope import Range
from streamd.detect.learning.series_stats import CLIP, SEED, SeriesStats, clip
from streamd.detect.learning.watch import Watch
from streamd.detect.numerics import OUTLIER_CAP

LEAST_ALLOWANCE = 0.35  # noise must grow by about a third to count
_MEMORY = 0.6  # share of the last innovation that the running level has not yet followed
_SUSPECT = 0.25  # evidence from which the level tests allow for more noise
_NOISE_SIZE_OVER = 32  # samples
_RAISED_OVER = 64  # samples over which a raised noise is measured
_RECENT_OVER = 8  # samples over which the present noise is measured
_SIGN_OVER = 3  # samples; so few, because a ramp must be known before Wald's tests decide
_QUICK_OVER = 4  # samples, for the same reason
_SUSPECT_GROWTH = 1.5  # times the usual noise, from which the level tests widen though that growth is no news
_RAMP_SIGN = 0.8  # four samples in a row on one side
_RAMP_IN_A_SHIFT = 0.4  # the share of the innovations that goes one way on a ramp, during a `shift`
_RAMP = 0.85  # and at other times
_FALLEN_BY = 50  # a noise that has fallen so many times is over, even on a channel that had none


class Variance(Record):
    started: bool
    leapt: bool
    level: float
    last_value: float
    innovation: float
    recent_size: float  # running mean of |innovation|
    recent_sign: float  # running mean of its sign: near ±1 on a steep ramp
    bias: float  # quick running means of the innovation and of its size: alike on a ramp
    swing: float
    slow_bias: float  # the same, slower
    slow_swing: float
    tolerated: float  # growth that is no news, from the envelope and the budget
    least_size: float  # below this it is flicker, or too small to matter
    episode: Episode
    tests: Bank
    steady: Cold[bool]  # when the episode fired
    repeated: Cold[bool]  # Wald's tests have decided a second time, which chance does not bring about
    raised: Cold[int]  # samples since it fired
    unseen: Cold[float]  # seconds of gaps since then
    peak: Cold[float]
    back: Cold[Return]


class VarianceWatch(Watch):
    variance: Variance


@kernel
def present_noise(watch: VarianceWatch) -> float:
    """The standard deviation of the last few samples."""
    return noise_from_innovation(watch.variance.recent_size)


@kernel
def noise_from_innovation(size: float) -> float:
    """The standard deviation of white noise whose innovations have this mean size."""
    return size * math.sqrt(math.pi * (1 + _MEMORY) / 4)


@hot_kernel
def measure_innovation(variance: Variance, noise: SeriesStats, value: float) -> float:
    if not variance.started:
        variance.level, variance.started, variance.leapt = value, True, False
    # After a wild sample either the old level or the new one may hold. Taking the nearer makes a
    # spike, like a step, one innovation.
    if variance.leapt and abs(value - variance.last_value) < abs(value - variance.level):
        variance.level = variance.last_value
    variance.innovation, variance.last_value = value - variance.level, value
    size = abs(variance.innovation)
    variance.leapt = noise.count >= SEED and size > noise.centre + CLIP * noise.scale * noise_growth(variance, noise)
    if not variance.leapt:
        variance.level += (1 - _MEMORY) * variance.innovation
    # Bounded growth keeps one step or spike from passing for lasting noise.
    counted = min(size, OUTLIER_CAP * max(variance.recent_size, variance.least_size)) if noise.count >= SEED else size
    if variance.episode.firing:
        variance.recent_size += (counted - variance.recent_size) / min(variance.raised + 2, _RAISED_OVER)
        variance.raised += 1
    else:
        variance.recent_size += (counted - variance.recent_size) / _RECENT_OVER
    variance.recent_sign += ((variance.innovation > 0) * 2 - 1 - variance.recent_sign) / _SIGN_OVER
    variance.bias += (variance.innovation - variance.bias) / _QUICK_OVER
    variance.swing += (size - variance.swing) / _QUICK_OVER
    if noise.count >= SEED:
        counted = min(size, OUTLIER_CAP * max(variance.slow_swing, noise.centre, variance.least_size))
        variance.slow_bias += (math.copysign(counted, variance.innovation) - variance.slow_bias) / _NOISE_SIZE_OVER
        variance.slow_swing += (counted - variance.slow_swing) / _NOISE_SIZE_OVER
    return size


@kernel
def noise_size(variance: Variance) -> float:
    """The mean size of the latest innovations, less what a ramp accounts for."""
    return variance.slow_swing - abs(variance.slow_bias)


@kernel
def noise_growth(variance: Variance, noise: SeriesStats) -> float:
    """The factor by which the level tests must widen while the noise is up."""
    if not variance.episode.firing:
        return 1.0
    # A constant channel's tests know nothing of noise, so only a change far beyond the new noise may count.
    usual = noise.centre if noise.centre > 0 else noise.scale / CLIP
    margin = 1 + 2 / math.sqrt(min(variance.raised + 1, _RAISED_OVER))  # the new size is itself an estimate
    return max(margin * variance.recent_size / usual, 1.0)


@kernel
def suspected_growth(variance: Variance, noise: SeriesStats) -> float:
    """How far the noise may have grown while its own test is still undecided, or takes that for no news."""
    suspect = evidence(variance.tests) >= _SUSPECT or (
        variance.tolerated > 1 and variance.recent_size > _SUSPECT_GROWTH * noise.centre
    )
    if variance.episode.firing or not suspect or _is_ramp(variance) or noise.centre <= 0:
        return 1.0
    return max(variance.recent_size / noise.centre, 1.0)


@kernel
def _is_ramp(variance: Variance) -> bool:
    return abs(variance.recent_sign) > _RAMP_SIGN


@kernel
def _standardised(variance: Variance, noise: SeriesStats) -> float:
    return (abs(variance.innovation) / variance.tolerated - noise.centre) / noise.scale


@hot_kernel
def weigh_innovation(variance: Variance, noise: SeriesStats, time: float, shifted: bool) -> bool:
    """Wald's tests. True if the episode began."""
    if not add(variance.tests, clip(_standardised(variance, noise)), time):
        return False
    test = leader(variance.tests)
    found = variance.tolerated * (noise.centre + mean_since_onset(variance.tests, test) * noise.scale)
    size, onset = max(found, variance.recent_size), float(variance.tests.onsets[test])
    restart_tests(variance.tests)
    if _is_ramp(variance) or abs(variance.bias) > (_RAMP_IN_A_SHIFT if shifted else _RAMP) * variance.swing:
        return False
    if size < variance.least_size:
        return False
    _fire(variance, noise, time, onset, size, True)
    return True


@kernel
def fire_noisy(variance: Variance, noise: SeriesStats, known: Range, time: float, interval: float) -> None:
    """Begins the episode for noise beyond its envelope."""
    # From a constant, the bounded means have had no time to grow to the true size.
    size = variance.swing if noise.centre < variance.least_size else variance.recent_size
    size = max(size, variance.slow_swing)
    variance.slow_swing, variance.slow_bias = size, 0.0
    _fire(variance, noise, time, max(known.inside, time - 2 * _NOISE_SIZE_OVER * interval), size, False)


@kernel
def _fire(variance: Variance, noise: SeriesStats, time: float, onset: float, size: float, steady: bool) -> None:
    fire(variance.episode, time, onset, noise_from_innovation(max(noise.centre, 0.0)), noise_from_innovation(size))
    variance.recent_size, variance.peak, variance.raised = size, size, 0
    variance.steady, variance.repeated, variance.back.total, variance.unseen = steady, False, 0.0, 0.0
    restart_tests(variance.tests)


@kernel
def follow_variance(variance: Variance, noise: SeriesStats, known: Range, time: float) -> bool:
    """True if the episode ended."""
    variance.peak = max(variance.peak, noise_size(variance))
    if not variance.steady:
        if variance.slow_swing > max(known.ceiling / 2, variance.peak / _FALLEN_BY):
            return False
        resolve(variance.episode, RETURNED, noise_from_innovation(variance.swing))
        return True
    z = _standardised(variance, noise)
    variance.repeated = variance.repeated or add(variance.tests, clip(z), time)
    # The tests were calibrated on quiet data, so the boundary stays close to the healthy size.
    if not has_returned(variance.back, variance.tests, z, LEAST_ALLOWANCE, 2 * LEAST_ALLOWANCE, 0):
        return False
    size = variance.tolerated * max(noise.centre + variance.back.mean * noise.scale, 0.0)
    resolve(variance.episode, RETURNED, noise_from_innovation(size))
    return True
