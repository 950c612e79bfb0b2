"""Decides when maintenance is due, from the forecast or from fixed thresholds, and when it no longer is."""

import math

from streamd.detect.checks.maintenance.reversals import Reversals
from streamd.detect.checks.shift.state import ShiftWatch
from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Cold, Record
from streamd.detect.episode import RETURNED, Episode, fire, resolve
from streamd.detect.trend.trend import Trend
from streamd.detect.tuning import ADAPTIVE, THREE_LEVEL, Tuning
from streamd.detect.wear.past_errors import PastErrors, forget_forecasts

NORMAL, WATCH, PLAN, ACT = range(4)
STAGES = {NORMAL: "normal", WATCH: "watch", PLAN: "plan", ACT: "act"}
# What has become of a drift.
GOES_ON, BEHIND, CAME_BACK, REPAIRED = range(4)
_BOUGHT, _QUICKER = 3, 3  # a repair buys so many lead times at least, and undoes the wear so many times as fast
_NEARLY_OVER = 2  # lead times
_LONGEST_SWING = 4  # lead times; a cycle that is slower than this sets no warning off
_FASTEST_FOLLOWING = 4  # times the drift's own rate
_LEAST_STRIDE = 32  # parts of the drift so far, of which the furthest level may always follow one
_LEAST_REPAIR = 8  # parts of the drift, of which a repair undoes one at least
_RETREAT_BEGINS = 4  # parts of a repair; the time that it takes counts from the first
_STILL_BEHIND = 0.7  # of the retreat that was needed; a lower bound for staying keeps noise from ending it
_RETREAT_ERRORS = 4  # standard errors of the level, so that noise is no retreat
_STILL_FALLING = 16  # parts of the drift; a further retreat by one starts the wait again
_LOOKS_BEHIND = 1.5  # so that a retreat is seen twice
_GRADUAL = 4  # parts of a lead time; a retreat that takes more than one may be a cycle
_LEAST_LEAP = 4  # parts of the wear, of which the leap of a repair undoes one at least
_LEAP_ERRORS = 8  # standard errors of the level, because a single sample scatters more than that
_STAGE_ERRORS = 3  # standard errors of the level, by which a stage must be left
_STAGES_LEFT = 3  # from watch to plan is a quarter of the way, so three times as long remains
_HURRY = 1.5  # lead times; with less left than that, `three_level` acts at the second level
_STILL_NEAR = 3  # lead times from the limit, within which an open warning stays
_CALM_FOR = 4  # lead times, after which a drift that has stopped ends its warning


class Renewal(Record):
    """Samples in a row that have leapt well back, and stayed there, as they do after a repair."""

    samples: int
    since: float
    mark: float  # that they stay behind
    level: float  # that they have leapt to
    leap: float  # the least that counts


class Maintenance(Record):
    """Times are absolute; they and the threshold are NaN where there is no forecast."""

    direction: Cold[float]  # +1 toward the high limit, −1 toward the low
    limit: Cold[float]
    level: Cold[float]
    error: Cold[float]  # of the level
    slope: Cold[float]
    threshold: Cold[float]
    reaches: Cold[float]
    earliest: Cold[float]
    latest: Cold[float]
    soonest: Cold[float]  # that is worth guarding against; the warning comes a lead time before it
    speeding: Cold[bool]
    verified: Cold[float]  # when the readings last bore the forecast out
    may_be_daily: Cold[bool]  # the channel is under a day old, and only its slope speaks of wear
    onset: Cold[float]
    origin: Cold[float]  # the level before the drift
    furthest: Cold[float]
    away: Cold[float]  # seconds watched since it was last near the furthest
    behind_since: Cold[float]  # when it came to rest far behind that; zero while it is not
    deepest: Cold[float]  # that it has been behind
    quick: Cold[bool]  # it went back as only a repair or a rest does
    worn: Cold[float]  # the direction of the drift that the latest repair ended
    earlier_life: Cold[float]
    life_began: Cold[float]  # at the latest repair
    renewal: Cold[Renewal]
    past_errors: Cold[PastErrors]
    life_ends: Cold[
        float
    ]  # when the latest life reached its limit, or would have; zero unless a fleet is to hear of it
    life_ended: Cold[bool]  # the present one has
    wanted: bool  # the laws of wear are to be weighed before the next sample
    suspected: float  # since when they have been; zero if they are not
    due: Cold[float]  # when they next will be, unless the level deviations from `seen` by `leeway` before that
    seen: Cold[float]
    leeway: Cold[float]
    stage: Cold[int]
    watched_since: Cold[float]
    calm_since: Cold[float]
    reversals: Cold[Reversals]
    episode: Episode


class MaintenanceWatch(ShiftWatch):
    maintenance: Maintenance
    trend: Trend


@kernel
def has_forecast(state: Maintenance) -> bool:
    return state.reaches > 0


@kernel
def is_on_course(state: Maintenance) -> bool:
    """Whether there is a forecast, and the level has not just fallen far behind it."""
    return has_forecast(state) and state.behind_since == 0


@kernel
def drop_forecast(state: Maintenance) -> None:
    state.reaches = state.earliest = state.latest = state.soonest = math.nan
    state.speeding = False


@kernel
def end_life_early(state: Maintenance, tuning: Tuning, time: float) -> bool:
    """At a repair. True if the life was so nearly over that its fleet can learn from it."""
    teaches = tuning.in_fleet and not state.life_ended and 0 < state.reaches - time < _NEARLY_OVER * tuning.lead_time
    if teaches:
        state.life_ends = state.reaches
    return teaches


@kernel
def begin_life(state: Maintenance, time: float) -> None:
    drop_forecast(state)
    forget_forecasts(state.past_errors)
    state.earlier_life, state.life_began, state.reversals.begun = state.life_began, time, False
    state.life_ended, state.renewal.samples = False, 0
    state.suspected = state.due = state.behind_since = 0.0


@kernel
def follow_drift(state: Maintenance, lead_time: float, time: float, next_look: float) -> int:
    """A drift is over once the level has stayed far back for half a lead time. A rest is shorter."""
    # The furthest follows a leap only slowly, so that the end of a glitch is no retreat.
    stride = max(_FASTEST_FOLLOWING * abs(state.slope) * next_look, abs(state.furthest - state.origin) / _LEAST_STRIDE)
    state.furthest += state.direction * min(
        max(state.direction * (state.level - state.furthest) - state.error, 0.0), stride
    )
    retreat, drift = state.direction * (state.furthest - state.level), abs(state.furthest - state.origin)
    reversal = state.reversals.largest_fall if state.direction > 0 else state.reversals.largest_rise
    enough = min(max(_BOUGHT * lead_time * abs(state.slope), drift / _LEAST_REPAIR, 2 * reversal), drift / 2)
    state.away = state.away + next_look if retreat > enough / _RETREAT_BEGINS else 0.0
    if state.behind_since == 0:
        state.quick = retreat * (time - state.onset) > _QUICKER * drift * state.away or state.away <= 2 * next_look
    enough = enough if state.quick else drift / 2
    if retreat <= (_STILL_BEHIND * enough if state.behind_since else max(enough, _RETREAT_ERRORS * state.error)):
        state.behind_since = 0.0
        return GOES_ON
    if state.behind_since == 0 or (state.quick and retreat - state.deepest > drift / _STILL_FALLING + 2 * state.error):
        state.behind_since, state.deepest = time, retreat
    if time - state.behind_since < max(lead_time / 2, _LOOKS_BEHIND * next_look):
        return BEHIND
    gradual = state.away - (time - state.behind_since) > max(lead_time / _GRADUAL, 2 * next_look)
    swing = gradual and state.behind_since - state.onset < _LONGEST_SWING * lead_time
    return REPAIRED if state.quick and not swing else CAME_BACK


@kernel
def is_renewed(state: Maintenance, lead_time: float, time: float, before: float, value: float) -> bool:
    """Goes by the samples themselves. Where they are few, the fitted level takes a good part of a life to follow."""
    renewal, direction = state.renewal, state.direction
    if renewal.samples == 0:
        worn = direction * (state.level - (state.reversals.lowest if direction > 0 else state.reversals.highest))
        enough = max(
            min(max(2 * lead_time * abs(state.slope), worn / _LEAST_LEAP), worn / 2), _LEAP_ERRORS * state.error
        )
        if not (state.reversals.begun and direction * (before - value) > enough):
            return False
        renewal.mark, renewal.leap, renewal.level = state.level - direction * enough / 2, enough, before
    if direction * (renewal.level - value) > renewal.leap / 2:  # the new life begins where the readings come to rest
        renewal.since, renewal.level, renewal.samples = time, value, 0
    renewal.samples = renewal.samples + 1 if direction * (renewal.mark - value) > 0 else 0
    return renewal.samples > 1 and time - renewal.since >= lead_time / 2


@kernel
def _fixed_stage(state: Maintenance, tuning: Tuning, time: float, margin: float) -> tuple[int, float]:
    """The stage that the level has reached among the fixed thresholds, and on which side."""
    for direction in (1.0, -1.0):
        act = tuning.threshold_high if direction > 0 else tuning.threshold_low
        if math.isnan(act):
            continue
        beyond = direction * (state.level - act) + margin
        gap = direction * ((tuning.high if direction > 0 else tuning.low) - act)
        if beyond >= 0:
            return ACT, direction
        if tuning.strategy == THREE_LEVEL and beyond >= -gap:
            if state.stage == NORMAL:
                state.watched_since = time
            return PLAN if beyond >= -gap / 2 else WATCH, direction
    return NORMAL, state.direction


@kernel
def watch_maintenance(state: Maintenance, tuning: Tuning, time: float, next_look: float, over: bool) -> bool:
    """True if the episode began or ended. `over` says that the drift has just come to an end."""
    lead = tuning.lead_time
    stage, side = _fixed_stage(state, tuning, time, 0.0)
    if stage < state.stage:  # a stage is left only by a clear margin
        stage = min(state.stage, _fixed_stage(state, tuning, time, _STAGE_ERRORS * state.error)[0])
    hurried = stage == PLAN and state.stage < PLAN and _STAGES_LEFT * (time - state.watched_since) < _HURRY * lead
    state.stage = stage
    fixed = tuning.threshold_high if state.direction > 0 else tuning.threshold_low
    if not math.isnan(fixed) and (tuning.strategy != ADAPTIVE or not state.direction * (fixed - state.threshold) > 0):
        state.threshold = fixed

    predicted = tuning.strategy == ADAPTIVE and state.soonest > 0
    remaining = state.soonest - time - next_look if predicted else math.inf
    if state.episode.firing:
        past_limit = state.direction * (state.level - state.limit) + 2 * state.error >= 0
        if stage == ACT and side != state.direction:
            resolve(state.episode, RETURNED, state.level)  # and the next look warns of the other side
        elif remaining <= _STILL_NEAR * lead or (stage >= PLAN and side == state.direction) or past_limit:
            state.calm_since = time
        elif over or time - state.calm_since >= _CALM_FOR * lead:
            resolve(state.episode, RETURNED, state.level)
        return not state.episode.firing
    if not (stage == ACT or hurried or (remaining <= lead and state.behind_since == 0)):
        return False
    if remaining > lead:
        if side != state.direction:
            drop_forecast(state)
        state.direction, state.furthest = side, state.level
        state.limit = tuning.high if side > 0 else tuning.low
        state.threshold = tuning.threshold_high if side > 0 else tuning.threshold_low
    fire(state.episode, time, state.onset, state.origin, state.level)
    state.calm_since = time
    return True


def hand_life_over(state: Maintenance, tuning: Tuning, time: float) -> None:
    """For a part that is known to have been replaced, and whose row is about to start afresh."""
    state.life_ended |= end_life_early(state, tuning, time)


def take_life_end(state: Maintenance) -> float:
    """Zero if no life has ended since the last call."""
    ends, state.life_ends = state.life_ends, 0.0
    return ends
