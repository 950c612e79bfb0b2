"""Turns a precedent into thresholds: how far beyond its own past a channel must go for that to be news.

A margin is wide while the history is short against the budget, because the channel has yet to show its extremes.
"""

import math

from streamd.config.durations import YEAR
from streamd.detect.compiling.compiled import kernel
from streamd.detect.learning.precedent import (
    DRIFT,
    LEVELS,
    READINGS,
    SPANS,
    Precedent,
    range_at,
    set_drift_threshold,
)
from streamd.detect.learning.survey import Survey, has_range
from streamd.detect.numerics import SHORTEST_INTERVAL
from streamd.detect.tuning import Tuning

FEWEST_STEPS = 2.5  # of the reading, in a jump that counts
_MARGIN = 0.6  # in widths of the range
_PLAIN_DRIFT = 1.25  # times the usual threshold; no single older event and no debt raises it further
SWINGS_OF_A_JUMP, _PLAIN_LANDING = 1.2, 0.2  # the size of a plain jump, and how far beyond the usual range it lands
_MOST_JUMP_YOUTH = 3.0
_RARE_JUMP = 3.0  # widths of the core of the survey
_PLAIN_NOISE = 5.0  # times the loudest of the last weeks; no older event and no debt raises it further
_UNSURVEYED = 0.25  # swings by which that range may pass the survey's few points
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
def memory_of(precedent: Precedent, tuning: Tuning) -> float:
    """The time over which a range fades."""
    return max(2 * tuning.false_alarm_every, _SHORTEST_MEMORY * precedent.day)


@kernel
def pace_of(precedent: Precedent, tuning: Tuning, interval: float) -> float:
    """What counts as a day of experience. A short `warmup` says that the channel shows its ways sooner."""
    if tuning.warmup.automatic:
        return precedent.day
    return min(
        precedent.day,
        max(tuning.warmup.seconds, max(tuning.warmup.samples, _SHORTEST_WARMUP) * interval, SHORTEST_INTERVAL)
        / _WARMUP_DAYS,
    )


@kernel
def _youth(precedent: Precedent, pace: float, days: float) -> float:
    return 1 + (days * pace / max(precedent.age, pace)) ** 2


@kernel
def _jump_youth(precedent: Precedent, pace: float) -> float:
    """Jumps are learnt sooner than weather, and a young channel must still notice an outage."""
    return min(_youth(precedent, pace, _WARMUP_DAYS), _MOST_JUMP_YOUTH)


@kernel
def _margin(precedent: Precedent, tuning: Tuning, pace: float, span: float) -> float:
    budget, span = tuning.false_alarm_every, max(span, pace / _SHORTEST_SPAN)
    history = max(min(precedent.age, memory_of(precedent, tuning)), SHORTEST_INTERVAL)
    lasting = math.log1p(budget / span) / math.log1p(YEAR / span)
    unseen = math.log1p(budget / history) / math.log(2 + history / span)
    return _MARGIN * (lasting + unseen) * _youth(precedent, pace, _WEATHER)


@kernel
def swing_of(precedent: Precedent, step: float) -> float:
    """The width of what the channel has covered lately, and at least two steps of the reading."""
    return max(precedent.recent.high - precedent.recent.low, 2 * step)


@kernel
def set_level_thresholds(
    precedent: Precedent, tuning: Tuning, pace: float, step: float, least: float, caution: float
) -> None:
    """`least` is the smallest change that may be news, whatever the precedent."""
    whole = precedent.readings.high - precedent.readings.low
    for place in range(LEVELS):
        extent = range_at(precedent, place)
        # A mean that happens to have lain still may yet move nearly as far as the readings have; but less so once
        # the weather has been taken out of them.
        width = max(
            extent.high - extent.low, (_RESIDUAL_WIDTH if tuning.is_residual else _MEAN_WIDTH) * whole, 2 * step
        )
        span = 0.0 if place == READINGS else SPANS[place] * precedent.day
        margin = max(_margin(precedent, tuning, pace, span) * width * caution, least)
        if whole == 0 and place != READINGS:
            margin = math.inf  # a constant's mean can only move by a fraction of a reading, which nobody can see
        extent.floor, extent.ceiling = extent.low - margin, extent.high + margin
    drift = precedent.ranges[DRIFT]
    usual = _DRIFT_SWINGS * max(precedent.recent.earlier_swing, _LEAST_SWING * step) * _youth(precedent, pace, _WEATHER)
    wary = max(usual, _NEAR_LARGEST_DRIFT * drift.high) * caution
    least = least if whole else math.inf
    precedent.wary_drift, precedent.plain_drift = max(wary, least), max(min(wary, _PLAIN_DRIFT * usual), least)
    set_drift_threshold(precedent, precedent.readings.inside)


@kernel
def set_noise_threshold(
    precedent: Precedent, tuning: Tuning, pace: float, usual: float, least: float, caution: float
) -> None:
    loudness = precedent.loudness
    wary = max(loudness.high, usual) * max(1 + _NOISE_MARGINS * _margin(precedent, tuning, pace, 0.0), 2.0) * caution
    plain = _PLAIN_NOISE * max(precedent.recent.loudest, usual) * _youth(precedent, pace, _WEATHER)
    loudness.ceiling = max(min(wary, plain) if precedent.recent.loudest else wary, least)


@kernel
def unusual_jump(precedent: Precedent, step: float) -> float:
    """The size from which a jump is unlike any that the channel has made lately."""
    return max(_UNUSUAL_JUMP * precedent.recent.jump, FEWEST_STEPS * step)


@kernel
def alarming_jump(precedent: Precedent, pace: float, step: float, steady: bool) -> float:
    """The size from which it is news: far beyond every recent jump, and a good part of the swing."""
    recent = precedent.recent
    swing = recent.high - recent.low
    size = max(_ALARMING_JUMP * recent.jump, _ALARMING_SWINGS * swing)
    if not steady:  # Wald's tests are not there to find the change that only just outdoes the swing
        size = max(min(size, SWINGS_OF_A_JUMP * swing), _UNUSUAL_JUMP * recent.jump)
    return max(size * _jump_youth(precedent, pace), FEWEST_STEPS * step)


@kernel
def plain_jump(precedent: Precedent, survey: Survey, pace: float, step: float) -> tuple[float, float, float]:
    """The size of a jump that is plainly new against the last two weeks, and the levels beyond which it must land.

    The survey leaves out what lasts only moments, so short surges do not widen this.
    """
    low, high, slack = precedent.recent.low, precedent.recent.high, (survey.high - survey.low) * _UNSURVEYED
    if has_range(survey, precedent.age):
        low, high = min(max(low, survey.low - slack), survey.low), max(min(high, survey.high + slack), survey.high)
    swing = max((high - low) * SWINGS_OF_A_JUMP, FEWEST_STEPS * step) * _jump_youth(precedent, pace)
    return swing, low - _PLAIN_LANDING * swing, high + _PLAIN_LANDING * swing


@kernel
def rare_jump(precedent: Precedent, survey: Survey, pace: float, step: float) -> float:
    """The size of a jump that leads where the channel seldom is, though it may have been there lately."""
    if not has_range(survey, precedent.age):
        return math.inf
    return _RARE_JUMP * max(survey.core_high - survey.core_low, step) * _jump_youth(precedent, pace)
