"""Keeps a channel's trend up to date, follows a drift to its end, and asks for a forecast when one is needed."""

import math

from streamd.config.durations import DAY
from streamd.detect.checks.maintenance import state as maintenance
from streamd.detect.checks.maintenance.reversals import exceeds_its_reversals, has_left_its_envelope, note_reversals
from streamd.detect.checks.maintenance.state import (
    Maintenance,
    MaintenanceWatch,
    begin_life,
    drop_forecast,
    end_life_early,
    has_forecast,
)
from streamd.detect.checks.sample import Sample
from streamd.detect.checks.variance.state import present_noise
from streamd.detect.compiling.compiled import hot_kernel, kernel
from streamd.detect.learning import phase as phases
from streamd.detect.learning.baseline import usual_level
from streamd.detect.learning.budget import FORECAST, Budget, threshold_factor
from streamd.detect.learning.incident import prove_real
from streamd.detect.learning.watch import count_alert
from streamd.detect.learning.widening import known_width, most_taught, teach_levels
from streamd.detect.trend.regression import error_at, slope_at, value_at
from streamd.detect.trend.trend import FINE_PER_LEAD, Trend, add_to_trend, fit_trend, retire_windows
from streamd.detect.tuning import Tuning
from streamd.detect.wear.past_errors import forget_forecasts

_SHORTEST_LIFE = 2  # lead times
_NEGLIGIBLE_SHARE = 0.02  # of the way to a limit; a move under that and under the noise is not worth a forecast
_QUIET_FITS = 8  # in a lead time, or in the age of a younger channel
_OVERSTATED = 1.5  # the noise power is the largest of several estimates


@hot_kernel
def step_forecast(watch: MaintenanceWatch, budget: Budget, sample: Sample) -> bool:
    """True if `maintenance_due` began or ended. Where a forecast is wanted first, `decide` is left to its maker."""
    trend, state, baseline, tuning = watch.trend, watch.maintenance, watch.baseline, watch.tuning
    time, interval = sample.time, sample.interval
    if trend.profiles != baseline.profiles:
        trend.profiles = baseline.profiles
        retire_windows(trend, time)  # they still have the daily cycle in them
        return False
    before, value = trend.last_value, sample.value - baseline.profile
    closed = add_to_trend(trend, tuning.lead_time, time, value, interval)
    if (
        tuning.watch_trend
        and state.suspected > 0
        and maintenance.is_renewed(state, tuning.lead_time, time, before, value)
    ):
        return _renew(watch, budget, time, value, interval)
    return closed and _refit(trend, state, watch, tuning, time) and _follow_curve(watch, budget, time, interval)


@kernel
def _renew(watch: MaintenanceWatch, budget: Budget, time: float, value: float, interval: float) -> bool:
    state, began = watch.maintenance, watch.maintenance.renewal.since
    state.furthest = state.furthest if has_forecast(state) else state.renewal.mark
    state.behind_since, state.level, watch.trend.known = began - min(interval, time - began) / 2, value, False
    _end_drift(state, watch, budget, watch.tuning, time, True)
    return decide(state, watch, budget, watch.tuning, time, interval, True) or state.life_ends > 0


@kernel
def _follow_curve(watch: MaintenanceWatch, budget: Budget, time: float, interval: float) -> bool:
    trend, state, tuning = watch.trend, watch.maintenance, watch.tuning
    state.level, state.error = value_at(trend.curve, time), error_at(trend.curve, time)
    fate = maintenance.GOES_ON
    if tuning.watch_trend and (has_forecast(state) or state.episode.firing):
        fate = maintenance.follow_drift(state, tuning.lead_time, time, next_look(tuning, interval))
    if fate >= maintenance.CAME_BACK:
        _end_drift(state, watch, budget, tuning, time, fate == maintenance.REPAIRED)
    if not (tuning.watch_trend and has_forecast(state)):
        _look_around(trend, state, watch, budget, tuning, time)
    if not tuning.watch_trend:
        return False
    state.limit = _limit_toward(watch, tuning, state.direction)
    state.may_be_daily = time - state.reversals.since < DAY and not state.worn and not watch.shift.episode.firing
    strayed = abs(state.level - state.seen) > state.leeway
    state.wanted = state.suspected > 0 and fate == maintenance.GOES_ON and (strayed or time >= state.due)
    at_its_limit = has_forecast(state) and state.direction * (state.level - state.limit) >= 0
    if tuning.in_fleet and at_its_limit and not state.life_ended:
        state.life_ended, state.life_ends = True, time
    changed = not state.wanted and decide(state, watch, budget, tuning, time, interval, fate >= maintenance.CAME_BACK)
    return changed or state.life_ends > 0


@kernel
def next_look(tuning: Tuning, interval: float) -> float:
    return max(interval, tuning.lead_time / FINE_PER_LEAD)


@kernel
def decide(
    state: Maintenance,
    watch: MaintenanceWatch,
    budget: Budget,
    tuning: Tuning,
    time: float,
    interval: float,
    over: bool,
) -> bool:
    """True if `maintenance_due` began or ended."""
    changed = maintenance.watch_maintenance(state, tuning, time, next_look(tuning, interval), over)
    if changed and state.episode.firing:
        count_alert(watch, budget, FORECAST, time, state.episode.onset)
    elif changed and not (watch.incident.real or watch.shift.episode.firing):  # a `shift` teaches when it ends
        size = abs(state.furthest - state.origin)
        teach_levels(watch.baseline.envelope, most_taught(budget, FORECAST, known_width(watch), size))
        watch.next_review = 0
    return changed


@kernel
def _refit(trend: Trend, state: Maintenance, watch: MaintenanceWatch, tuning: Tuning, time: float) -> bool:
    """True if there is a fresh curve."""
    baseline = watch.baseline
    measured = phases.is_measured(baseline.phase)
    # A fit costs as much as dozens of samples, so a quiet channel gets fewer.
    restless = watch.shift.episode.firing or trend.significant or state.episode.firing or state.suspected > 0
    eager = tuning.watch_trend and (restless or not measured)
    pause = 0.0 if eager else min(tuning.lead_time / _QUIET_FITS, (time - trend.born) / _QUIET_FITS)
    if trend.known and time - trend.fitted < pause:
        return False
    fit_trend(trend, tuning, time, baseline.noise_power / _OVERSTATED if measured else 0.0, state.life_began)
    if trend.significant:
        watch.trending = time
    return trend.known


@kernel
def _peak(watch: MaintenanceWatch, direction: float) -> float:
    """Of the daily cycle, which the trend leaves out, and which gets to a limit first."""
    return watch.baseline.daily.highest if direction > 0 else watch.baseline.daily.lowest


@kernel
def _limit_toward(watch: MaintenanceWatch, tuning: Tuning, direction: float) -> float:
    return (tuning.high if direction > 0 else tuning.low) - _peak(watch, direction)


@kernel
def _end_drift(
    state: Maintenance, watch: MaintenanceWatch, budget: Budget, tuning: Tuning, time: float, repaired: bool
) -> None:
    if not repaired:
        note_reversals(state.reversals, state.furthest, 0.0, time)
        drop_forecast(state)
        forget_forecasts(state.past_errors)
        state.suspected = state.behind_since = state.deepest = 0.0
        return
    if state.episode.firing and state.behind_since - state.episode.onset >= _SHORTEST_LIFE * tuning.lead_time:
        prove_real(watch.incident, budget, watch.baseline.envelope, watch.baseline.readings, time)
    end_life_early(state, tuning, state.behind_since)
    state.worn = state.direction
    begin_life(state, state.behind_since)


@kernel
def _look_around(
    trend: Trend, state: Maintenance, watch: MaintenanceWatch, budget: Budget, tuning: Tuning, time: float
) -> None:
    """While there is no forecast: learns the channel's usual behaviour, and sees whether it is leaving them."""
    curve, reversals = trend.curve, state.reversals
    drop_forecast(state)
    if not reversals.begun and state.life_began < curve.start:
        note_reversals(reversals, value_at(curve, curve.start), error_at(curve, curve.start), curve.start)
    if state.behind_since == 0:
        note_reversals(reversals, state.level, state.error, time)
    state.slope, factor, leaving = slope_at(curve, time), threshold_factor(budget, FORECAST), False
    if not state.episode.firing:
        measured = phases.is_measured(watch.baseline.phase)
        state.direction, state.onset = 1.0 if state.slope > 0 else -1.0, curve.start
        state.origin = usual_level(watch.baseline) if measured else value_at(curve, curve.start)
    grown = state.worn != 0 or time - reversals.since >= min(_SHORTEST_LIFE * tuning.lead_time, DAY)
    for direction in (state.direction, state.direction if state.episode.firing else -state.direction):
        limit = tuning.high if direction > 0 else tuning.low
        if leaving or math.isinf(limit) or not tuning.watch_trend:
            continue
        negligible = min(present_noise(watch), _NEGLIGIBLE_SHARE * direction * (limit - state.level))
        leaving = grown and exceeds_its_reversals(
            reversals, state.level, state.error, direction, factor, max(negligible, 0.0)
        )
        leaving = leaving or has_left_its_envelope(
            watch, state.level + _peak(watch, direction), limit, direction, factor
        )
        state.direction = direction if leaving else state.direction
    limit = _limit_toward(watch, tuning, state.direction)
    state.threshold = limit if math.isfinite(limit) else math.nan
    state.suspected = (state.suspected or time) if leaving else 0.0
