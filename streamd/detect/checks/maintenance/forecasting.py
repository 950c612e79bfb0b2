"""Makes the forecast that a channel has asked for, and says when it is to ask again."""

import math
from collections.abc import Sequence

from streamd.detect.checks.maintenance import drift
from streamd.detect.checks.maintenance.state import Maintenance, MaintenanceWatch, drop_forecast, has_forecast
from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Doubles
from streamd.detect.learning.budget import FORECAST, Budget, threshold_factor
from streamd.detect.learning.readings import resolution
from streamd.detect.numerics import MEDIAN
from streamd.detect.tuning import ADAPTIVE, Tuning
from streamd.detect.wear.history import trace_history
from streamd.detect.wear.model_average import weigh
from streamd.detect.wear.past_errors import check_forecast
from streamd.detect.wear.posterior import (
    Posterior,
    allow_for_errors,
    chance_beyond,
    level_at,
    normal_score,
    sum_up,
    time_by,
    time_by_laws,
)
from streamd.detect.wear.sisters import Life, consult_sisters

_TAIL = 0.05  # on either side of the interval
_FEWEST_POINTS = 5
_DOUBT_TO_BEGIN, _DOUBT_TO_END = 0.1, 0.5  # that the drift is wear at all
_LIKELY, _IMMINENT = 0.5, 1.5  # wear that is this likely counts, if it is this many lead times from the limit
_LEAST_RISK, _USUAL_RISK = 0.001, 0.06  # of being too late
_FAR_OFF = 4.0  # lead times
_SPEEDING = 0.8  # the chance from which the alert says so
_WIDEST_RATIO = 100  # of the median to the interval's early end, so that its logarithm is finite
_LOOKS_ON_THE_WAY = 8  # a new forecast is due when the level has gone this part of the way that was left
_LOOKS_IN_TIME_LEFT = 3  # and when this part of the time that was left has passed
_LOOKS_IN_AGE = 8  # and when the drift has grown older by this part
_LOOKS_WHILE_FIRING = 4  # in a lead time, at most; the warning has been given, so little depends on them
_LOOKS_IN_A_LIFE = 16  # at most, where there is no warning to time: each costs a millisecond
_RISK_POWER = 5  # so that the risk is the usual one from about 2.3 lead times on
_LOOKS_IN_DOUBT = 8  # in a lead time, while it is not sure that there is wear
_SLOPE_PARTS = 64  # of a lead time; the slope is measured over one
_CHART_ERRORS = 4  # standard errors that the search for a chart's level must take in
_BISECTIONS = 16  # which give a level finer than a pixel


@kernel
def make_forecast(
    watch: MaintenanceWatch, budget: Budget, posterior: Posterior, lives: Sequence[Life], time: float, interval: float
) -> bool:
    """If one is wanted. True if the episode began or ended."""
    state, tuning = watch.maintenance, watch.tuning
    if not state.wanted:
        return False
    state.wanted = False
    _fit_models(watch, posterior, lives, time)
    left = time_by_laws(posterior, MEDIAN) if posterior.wear > 1 - _DOUBT_TO_END else math.inf
    if 0 < left < math.inf:
        stated = math.log(left / max(time_by_laws(posterior, _TAIL), left / _WIDEST_RATIO)) / -normal_score(_TAIL)
        check_forecast(state.past_errors, time, left, stated, tuning.lead_time)
    allow_for_errors(posterior, state.past_errors)
    _set_forecast(state, posterior, tuning, time, drift.next_look(tuning, interval), threshold_factor(budget, FORECAST))
    return drift.decide(state, watch, budget, tuning, time, interval, False)


@kernel
def _fit_models(watch: MaintenanceWatch, posterior: Posterior, lives: Sequence[Life], time: float) -> None:
    """Finds no wear while the present life has too few readings."""
    state, readings, lead_time = watch.maintenance, watch.baseline.readings, watch.tuning.lead_time
    trace_history(posterior.average.history, watch.trend, time, state.life_began, state.direction)
    posterior.limit, posterior.lead_time, posterior.wear = state.direction * state.limit, lead_time, 0.0
    posterior.fleet.trust = posterior.fleet.middle = posterior.fleet.spread = posterior.speeding = (
        posterior.irregular
    ) = 0.0
    if posterior.average.history.used >= _FEWEST_POINTS:
        step = readings.least_change if resolution(readings) else 0.0
        weigh(posterior.average, state.direction * (state.limit - state.level), step, lead_time)
        sum_up(posterior)
        consult_sisters(posterior.fleet, posterior.average, posterior.limit, lives, state.direction)


@kernel
def _set_forecast(
    state: Maintenance, posterior: Posterior, tuning: Tuning, time: float, next_look: float, factor: float
) -> None:
    lead = tuning.lead_time
    state.seen, state.leeway = state.level, max(abs(state.limit - state.level) / _LOOKS_ON_THE_WAY, 2 * state.error)
    doubtful = 1 - posterior.wear > (_DOUBT_TO_END if has_forecast(state) else _DOUBT_TO_BEGIN / factor)
    if doubtful and posterior.wear > _LIKELY * factor:  # little time is left in which to become surer
        doubtful = time_by(posterior, MEDIAN) > _IMMINENT * (lead + next_look)
    left = math.inf if doubtful else time_by(posterior, MEDIAN)
    if math.isinf(left):
        _doubt(state, time, lead, posterior.average.history.used >= _FEWEST_POINTS)
        return
    _describe(state, posterior, time, left)
    if tuning.strategy != ADAPTIVE or state.episode.firing:
        state.soonest, state.due = (
            state.earliest,
            time + max(min(left / _LOOKS_IN_TIME_LEFT, posterior.age / _LOOKS_IN_AGE), lead / _LOOKS_WHILE_FIRING),
        )
        state.leeway = max(state.leeway, abs(state.limit - state.origin) / _LOOKS_IN_A_LIFE)
        return
    # The further off the limit probably is, the more life an early warning throws away, and the more risk is taken.
    leads = max(left / (lead + next_look), 1.0)
    risk = min(_LEAST_RISK * leads**_RISK_POWER, _USUAL_RISK * max(leads / _FAR_OFF, 1.0) ** 2)
    soonest, first_doubt = time_by(posterior, min(risk * factor**2, MEDIAN)), time_by(posterior, _LEAST_RISK)
    if state.may_be_daily and 2 * posterior.age > time - state.reversals.since:
        # It has hardly done anything else, and a cycle's flank bends too. So neither doubt nor a bend counts yet.
        soonest = first_doubt = max(left, (state.limit - state.level) / state.slope)
    state.soonest = time + soonest
    state.due = time + min(
        ((soonest + first_doubt) / 2 - lead - next_look) / _LOOKS_IN_TIME_LEFT, posterior.age / _LOOKS_IN_AGE
    )


@kernel
def _doubt(state: Maintenance, time: float, lead_time: float, weighed: bool) -> None:
    """A forecast stands through a short recovery, but raises nothing meanwhile."""
    state.soonest = math.nan
    if time - state.verified > lead_time / 2:
        drop_forecast(state)
    pause = (
        lead_time / _LOOKS_IN_DOUBT
        if has_forecast(state)
        else max(lead_time / _LOOKS_IN_DOUBT, (time - state.suspected) / _LOOKS_IN_A_LIFE)
    )
    state.due = time + pause * weighed


@kernel
def _describe(state: Maintenance, posterior: Posterior, time: float, left: float) -> None:
    direction, moment = state.direction, posterior.lead_time / _SLOPE_PARTS
    state.level = direction * level_at(posterior, 0.0)
    state.slope = (state.level - direction * level_at(posterior, -moment)) / moment
    state.threshold = direction * min(level_at(posterior, left - posterior.lead_time), posterior.limit)
    if not state.episode.firing:
        state.onset, state.origin = time - posterior.age, direction * level_at(posterior, -posterior.age)
        state.furthest = state.furthest if has_forecast(state) else state.level
    state.earliest, state.latest = time + time_by(posterior, _TAIL), time + time_by(posterior, 1 - _TAIL)
    state.reaches, state.verified, state.speeding = time + left, time, posterior.speeding > _SPEEDING


@kernel
def draw_forecast(
    watch: MaintenanceWatch, posterior: Posterior, lives: Sequence[Life], time: float, fan: Doubles
) -> None:
    """Each row has a horizon, and gets the level with its interval. Far beyond the limit that would flatten a chart."""
    _fit_models(watch, posterior, lives, time)
    if posterior.wear <= 0:
        return
    state = watch.maintenance
    allow_for_errors(posterior, state.past_errors)
    whole = abs(state.limit - state.origin) + abs(state.level - state.origin) + _CHART_ERRORS * state.error
    for column in range(1, 4):
        chance = MEDIAN + (2 - column) * (MEDIAN - _TAIL)
        pace = time_by_laws(posterior, chance) / time_by(
            posterior, chance
        )  # so that it meets the limit when the alert says
        for row in range(len(fan)):
            level_at(posterior, fan[row, 0] * (pace if 0 < pace < math.inf else 1.0))
            level, reach = posterior.limit - whole / 2, whole
            for _ in range(_BISECTIONS):
                reach /= 2
                level += reach if chance_beyond(posterior, level) > chance else -reach
            fan[row, column if state.direction > 0 else 4 - column] = state.direction * level
