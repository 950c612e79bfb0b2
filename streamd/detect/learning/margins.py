"""Turns an envelope into thresholds: how far beyond its own past a channel must go for that to be news.

A margin is wide while the history is short against the budget, because the channel has yet to show its extremes.
"""

import math

from streamd.config.durations import YEAR
from streamd.detect.compiling.compiled import kernel
from streamd.detect.learning.envelope import (
    DRIFT,
    LEVELS,
    READINGS,
    SPANS,
    Envelope,
    range_at,
    set_drift_threshold,
)
from streamd.detect.learning.subsample import Subsample, has_range
from streamd.detect.numerics import SHORTEST_INTERVAL
from streamd.detect.tuning import Tuning

FEWEST_STEPS = 2.5  # of the reading, in a jump that counts
_MARGIN = 0.6  # in widths of the range
_PLAIN_DRIFT = 1.25  # times the usual threshold; no single older event and no debt raises it further
SWINGS_OF_A_JUMP, _PLAIN_LANDING = 1.2, 0.2  # the size of a plain jump, and how far beyond the usual range it lands
_MOST_JUMP_YOUTH = 3.0
_RARE_JUMP = 3.0  # widths of the core of the subsample
_PLAIN_NOISE = 5.0  # times the noisiest of the last weeks; no older event and no debt raises it further
_UNSAMPLED = 0.25  # swings by which that range may pass the subsample's few points
_SHORTEST_MEMORY = 14  # days
_WEATHER = 7  # days that one spell of it may last: a channel younger than that has seen next to none
_SHORTEST_WARMUP = 20  # samples
_WARMUP_DAYS = 3  # that the automatic warm-up takes
_SHORTEST_SPAN = 4  # parts of a day; a quicker figure has no more independent extremes than one over that
_RESIDUAL_WIDTH = 0.3  # of the readings' range, that a mean of a residual may yet cover
_MEAN_WIDTH = 0.75  # the same for any other mean
_DRIFT_SWINGS = 1.2  # a day's mean that has moved by more than the whole earlier swing is no wander
_LEAST_SWING = 3  # steps of the reading
_NEAR_LARGEST_DRIFT = 0.9  # of the largest yet, which was learnt with some headroom
_NOISE_MARGINS = 3  # noise has a longer tail than a level
_UNUSUAL_JUMP = 1.5  # times the largest recent jump
_ALARMING_JUMP = 2.5  # the same, from which a jump alerts
_ALARMING_SWINGS = 0.4  # a smaller jump is lost in what the channel does anyway


@kernel
def memory_of(envelope: Envelope, tuning: Tuning) -> float:
    """The time over which a range fades."""
    return max(2 * tuning.false_alarm_every, _SHORTEST_MEMORY * envelope.day)


@kernel
def pace_of(envelope: Envelope, tuning: Tuning, interval: float) -> float:
    """What counts as a day of experience. A short `warmup` says that the channel shows its behaviour sooner."""
    if tuning.warmup.automatic:
        return envelope.day
    return min(
        envelope.day,
        max(tuning.warmup.seconds, max(tuning.warmup.samples, _SHORTEST_WARMUP) * interval, SHORTEST_INTERVAL)
        / _WARMUP_DAYS,
    )


@kernel
def _youth(envelope: Envelope, pace: float, days: float) -> float:
    return 1 + (days * pace / max(envelope.age, pace)) ** 2


@kernel
def _jump_youth(envelope: Envelope, pace: float) -> float:
    """Jumps are learnt sooner than weather, and a young channel must still notice an outage."""
    return min(_youth(envelope, pace, _WARMUP_DAYS), _MOST_JUMP_YOUTH)


@kernel
def _margin(envelope: Envelope, tuning: Tuning, pace: float, span: float) -> float:
    budget, span = tuning.false_alarm_every, max(span, pace / _SHORTEST_SPAN)
    history = max(min(envelope.age, memory_of(envelope, tuning)), SHORTEST_INTERVAL)
    lasting = math.log1p(budget / span) / math.log1p(YEAR / span)
    unseen = math.log1p(budget / history) / math.log(2 + history / span)
    return _MARGIN * (lasting + unseen) * _youth(envelope, pace, _WEATHER)


@kernel
def swing_of(envelope: Envelope, step: float) -> float:
    """The width of what the channel has covered lately, and at least two steps of the reading."""
    return max(envelope.recent.high - envelope.recent.low, 2 * step)


@kernel
def set_level_thresholds(
    envelope: Envelope, tuning: Tuning, pace: float, step: float, least: float, threshold_factor: float
) -> None:
    """`least` is the smallest change that may be news, whatever the envelope."""
    whole = envelope.readings.high - envelope.readings.low
    for place in range(LEVELS):
        extent = range_at(envelope, place)
        # A mean that happens to have lain still may yet move nearly as far as the readings have; but less so once
        # the weather has been taken out of them.
        width = max(
            extent.high - extent.low, (_RESIDUAL_WIDTH if tuning.is_residual else _MEAN_WIDTH) * whole, 2 * step
        )
        span = 0.0 if place == READINGS else SPANS[place] * envelope.day
        margin = max(_margin(envelope, tuning, pace, span) * width * threshold_factor, least)
        if whole == 0 and place != READINGS:
            margin = math.inf  # a constant's mean can only move by a fraction of a reading, which nobody can see
        extent.floor, extent.ceiling = extent.low - margin, extent.high + margin
    drift = envelope.ranges[DRIFT]
    usual = _DRIFT_SWINGS * max(envelope.recent.earlier_swing, _LEAST_SWING * step) * _youth(envelope, pace, _WEATHER)
    factor = max(usual, _NEAR_LARGEST_DRIFT * drift.high) * threshold_factor
    least = least if whole else math.inf
    envelope.raised_drift, envelope.plain_drift = max(factor, least), max(min(factor, _PLAIN_DRIFT * usual), least)
    set_drift_threshold(envelope, envelope.readings.inside)


@kernel
def set_noise_threshold(
    envelope: Envelope, tuning: Tuning, pace: float, usual: float, least: float, threshold_factor: float
) -> None:
    noise_size = envelope.noise_size
    factor = (
        max(noise_size.high, usual)
        * max(1 + _NOISE_MARGINS * _margin(envelope, tuning, pace, 0.0), 2.0)
        * threshold_factor
    )
    plain = _PLAIN_NOISE * max(envelope.recent.noisiest, usual) * _youth(envelope, pace, _WEATHER)
    noise_size.ceiling = max(min(factor, plain) if envelope.recent.noisiest else factor, least)


@kernel
def unusual_jump(envelope: Envelope, step: float) -> float:
    """The size from which a jump is unlike any that the channel has made lately."""
    return max(_UNUSUAL_JUMP * envelope.recent.jump, FEWEST_STEPS * step)


@kernel
def alarming_jump(envelope: Envelope, pace: float, step: float, steady: bool) -> float:
    """The size from which it is news: far beyond every recent jump, and a good part of the swing."""
    recent = envelope.recent
    swing = recent.high - recent.low
    size = max(_ALARMING_JUMP * recent.jump, _ALARMING_SWINGS * swing)
    if not steady:  # Wald's tests are not there to find the change that only just outdoes the swing
        size = max(min(size, SWINGS_OF_A_JUMP * swing), _UNUSUAL_JUMP * recent.jump)
    return max(size * _jump_youth(envelope, pace), FEWEST_STEPS * step)


@kernel
def plain_jump(envelope: Envelope, subsample: Subsample, pace: float, step: float) -> tuple[float, float, float]:
    """The size of a jump that is plainly new against the last two weeks, and the levels beyond which it must land.

    The subsample leaves out what lasts only moments, so short surges do not widen this.
    """
    low, high, slack = envelope.recent.low, envelope.recent.high, (subsample.high - subsample.low) * _UNSAMPLED
    if has_range(subsample, envelope.age):
        low, high = (
            min(max(low, subsample.low - slack), subsample.low),
            max(min(high, subsample.high + slack), subsample.high),
        )
    swing = max((high - low) * SWINGS_OF_A_JUMP, FEWEST_STEPS * step) * _jump_youth(envelope, pace)
    return swing, low - _PLAIN_LANDING * swing, high + _PLAIN_LANDING * swing


@kernel
def rare_jump(envelope: Envelope, subsample: Subsample, pace: float, step: float) -> float:
    """The size of a jump that leads where the channel seldom is, though it may have been there lately."""
    if not has_range(subsample, envelope.age):
        return math.inf
    return _RARE_JUMP * max(subsample.core_high - subsample.core_low, step) * _jump_youth(envelope, pace)
