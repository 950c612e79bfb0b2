"""Keeps a fine and a coarse window, both scaled to the lead time, and the curve that they support."""

import math
from typing import Annotated

import numpy as np

from streamd.detect.compiling.compiled import hot_kernel, kernel
from streamd.detect.compiling.layout import Cold, Doubles, Record, Short
from streamd.detect.numerics import LARGEST_EXPONENT, SHORTEST_INTERVAL
from streamd.detect.trend.heteroskedasticity import running_index
from streamd.detect.trend.regression import FEWEST_POINTS, Curve, choose_stretch, fit_from, scale_errors, value_at
from streamd.detect.trend.window import (
    WINDOW,
    Gathering,
    Past,
    Window,
    bucket_at,
    file,
    gather,
    length,
    opens_bucket,
    retire,
)
from streamd.detect.tuning import TREND_SHARE, Tuning

FINE_PER_LEAD, COARSE_PER_LEAD = 32, 4  # buckets in one lead time
_SPIKE, _MOST_HELD = 8.0, 2  # a jump of this many usual jumps waits for so many more samples to confirm it
_BACK_WITHIN = 3  # parts of a spike
_SPIKE_GROWTH = 1.05  # of the usual jump at each spike, so that a channel which has become noisy is followed
_JUMPS_OVER = 32  # samples
_YOUNG_BUCKETS = 8  # in a young channel's age
_NEXT_SAMPLE = 1.01  # intervals, with room for rounding
_TESTS_A_WINDOW = 4  # independent tests while a window slides by its own length
_LEAST_EVIDENCE = 4.0  # log-odds of a trend, however short the budget


class Trend(Record):
    samples: int
    profiles: int  # of the baseline's daily profiles, the one that its samples were read against
    last_value: float
    usual_jump: float
    held: Short  # samples that wait to be confirmed
    held_times: Cold[Annotated[Doubles, _MOST_HELD]]
    held_values: Cold[Annotated[Doubles, _MOST_HELD]]
    closes: float  # when the open bucket does
    gathering: Gathering
    born: float
    fitted: Cold[float]  # when the curve last was
    known: Cold[bool]  # the curve is there to read
    significant: Cold[bool]
    index: Cold[float]  # of heteroskedasticity
    index_error: Cold[float]
    curve: Cold[Curve]
    fine: Cold[Window]
    coarse: Cold[Window]
    past: Cold[Past]


@kernel
def retire_windows(trend: Trend, time: float) -> None:
    """Starts the curve afresh, but keeps the past for forecasts."""
    for index in range(length(trend.coarse)):
        retire(trend.past, bucket_at(trend.coarse, index), time)
    trend.samples = trend.gathering.count = trend.fine.total = trend.coarse.total = trend.held = 0
    trend.known = trend.significant = False
    trend.usual_jump = 0.0


@hot_kernel
def add_to_trend(trend: Trend, lead_time: float, time: float, value: float, interval: float) -> bool:
    """Takes a sample, unless it is a wild one or two. True if a bucket closed."""
    jump = abs(value - trend.last_value) if trend.samples else 0.0
    if trend.held:
        wild = jump > abs(trend.held_values[0] - trend.last_value) / _BACK_WITHIN
    else:
        wild = trend.samples > FEWEST_POINTS and jump > _SPIKE * trend.usual_jump
    if wild and trend.held < _MOST_HELD:
        trend.held_times[trend.held], trend.held_values[trend.held] = time, value
        trend.held, trend.usual_jump = trend.held + 1, _SPIKE_GROWTH * trend.usual_jump
        return False
    for index in range(trend.held if wild else 0):
        gather(trend.gathering, trend.held_times[index], trend.held_values[index])
        if interval >= lead_time / COARSE_PER_LEAD:  # where samples are few, each is a point
            _close(trend, lead_time)
        jump = min(jump, abs(value - trend.held_values[index]))
    trend.held = 0
    if trend.samples == 0:
        trend.born, trend.closes = time, -math.inf
    trend.samples += 1
    trend.usual_jump += (jump - trend.usual_jump) / min(trend.samples, _JUMPS_OVER)
    trend.last_value = value
    # A young channel gets narrow buckets, so that it has a curve after a handful of samples.
    width = min(lead_time / FINE_PER_LEAD, (time - trend.born) / _YOUNG_BUCKETS)
    closed = False
    if trend.gathering.count and time - trend.gathering.first_time > 2 * max(width, interval):
        _close(trend, lead_time)  # a bucket must not straddle a gap
        closed = True
    gather(trend.gathering, time, value)
    if time + _NEXT_SAMPLE * interval - trend.gathering.first_time >= width and time > trend.closes:
        _close(trend, lead_time)
        trend.closes = time
        closed = True
    return closed


@kernel
def _close(trend: Trend, lead_time: float) -> None:
    width = lead_time / COARSE_PER_LEAD
    if trend.coarse.total >= WINDOW and opens_bucket(trend.coarse, trend.gathering, width):
        retire(trend.past, bucket_at(trend.coarse, 0), trend.gathering.first_time)
    file(trend.fine, trend.gathering, 0.0)
    file(trend.coarse, trend.gathering, width)
    trend.gathering.count = 0


@kernel
def fit_trend(trend: Trend, tuning: Tuning, time: float, known_noise: float, since: float) -> None:
    """Fits the fine window `since` a time, and prefers the coarse one where the same regime reaches further back.

    `known_noise` is the variance of a long healthy mean times its length; zero if that is not known.
    """
    trend.fitted = time
    trend.known = length(trend.fine) - _count_before(trend.fine, since) >= FEWEST_POINTS
    if not trend.known:
        return
    _fit_window(trend, trend.fine, known_noise, since)
    fine_start = trend.curve.start
    older = _count_before(trend.coarse, since)
    reaches_back = (
        older <= max(length(trend.coarse) - FEWEST_POINTS, 0) and bucket_at(trend.coarse, older).time < fine_start
    )
    if reaches_back and not trend.curve.broken:
        _fit_window(trend, trend.coarse, known_noise, since)
        if trend.curve.start >= fine_start or trend.curve.points < FEWEST_POINTS:
            _fit_window(trend, trend.fine, known_noise, since)
    curve = trend.curve
    chances = tuning.false_alarm_every / TREND_SHARE / max((time - curve.start) / _TESTS_A_WINDOW, SHORTEST_INTERVAL)
    needed = curve.freedom * math.expm1(
        min(2 * max(math.log(chances), _LEAST_EVIDENCE) / curve.freedom, LARGEST_EXPONENT)
    )
    strength = curve.slope**2 / curve.slope_variance if curve.slope_variance > 0 else math.inf
    if curve.bend_variance > 0:
        strength += curve.bend**2 / curve.bend_variance
    trend.significant = curve.points >= FEWEST_POINTS and curve.beats_step and strength > needed
    if not trend.significant:
        trend.index = trend.index_error = math.nan


@kernel
def _count_before(window: Window, time: float) -> int:
    count = 0
    while time and count < length(window) and bucket_at(window, count).time < time:
        count += 1
    return count


@kernel
def _fit_window(trend: Trend, window: Window, known_noise: float, since: float) -> None:
    older = _count_before(window, since)
    count, curve = length(window) - older, trend.curve
    times, values, weights = np.empty(count), np.empty(count), np.empty(count)
    for index in range(count):
        bucket = bucket_at(window, older + index)
        times[index], values[index], weights[index] = bucket.time, bucket.value, bucket.count
    first, bent = choose_stretch(curve, times, values, weights, known_noise)
    fit_from(curve, times, values, weights, first, bent)
    trend.index, trend.index_error = running_index(window, older + first, curve)
    if abs(trend.index) > 2 * trend.index_error:
        for index in range(count):
            level = value_at(curve, max(times[index], curve.start))
            weights[index] *= (curve.level / level) ** trend.index
        # Noise that grows can pass for a break, so the stretch is chosen again with the weights.
        first, bent = choose_stretch(curve, times, values, weights, known_noise)
        fit_from(curve, times, values, weights, first, bent)
    scale_errors(curve, times, values, weights, first, known_noise)
    if curve.points < FEWEST_POINTS:
        curve.slope = curve.slope_variance = 0.0
