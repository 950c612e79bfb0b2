"""Decides when maintenance is due, from the forecast or from fixed thresholds, and when it no longer is."""

import math

from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Cold, Record
from streamd.detect.episode import RETURNED, Episode, fire, resolve
from streamd.detect.forecast.ways import Ways
from streamd.detect.tuning import ADAPTIVE, THREE_LEVEL, Tuning

NORMAL, WATCH, PLAN, ACT = range(4)
# What has become of a drift.
GOES_ON, BEHIND, CAME_BACK, REPAIRED = range(4)
_LOOKS_IN_A_REPAIR = 3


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
    vouched: Cold[float]  # when the readings last bore the forecast out
    may_be_daily: Cold[bool]  # the channel is under a day old, and only its slope speaks of wear
    onset: Cold[float]
    origin: Cold[float]  # the level before the drift
    furthest: Cold[float]
    looks_away: Cold[int]  # since it was last near the furthest
    behind_since: Cold[float]  # zero unless it has gone back more than half of the way
    abrupt: Cold[bool]  # it did so at once
    life_began: Cold[float]  # at the latest repair
    wanted: bool  # the laws of wear are to be weighed before the next sample
    suspected: Cold[float]  # since when they have been; zero if they are not
    due: Cold[float]  # when they next will be, unless the level strays from `seen` by `leeway` before that
    seen: Cold[float]
    leeway: Cold[float]
    stage: Cold[int]
    watched_since: Cold[float]
    calm_since: Cold[float]
    ways: Cold[Ways]
    episode: Episode


@kernel
def has_forecast(state: Maintenance) -> bool:
    return state.reaches > 0


@kernel
def drop_forecast(state: Maintenance) -> None:
    state.reaches = state.earliest = state.latest = state.soonest = math.nan
    state.speeding = False


@kernel
def begin_life(state: Maintenance, time: float) -> None:
    drop_forecast(state)
    state.life_began, state.ways.begun = time, False
    state.suspected = state.due = state.behind_since = 0.0


def forget_wear(state: Maintenance) -> None:
    begin_life(state, 0.0)
    state.stage, state.ways.largest_fall, state.ways.largest_rise = NORMAL, 0.0, 0.0


@kernel
def follow_drift(state: Maintenance, time: float, patience: float) -> int:
    """A drift is over once the level has stayed more than halfway back for `patience`. A rest is shorter."""
    if state.direction * (state.level - state.furthest) > state.error:
        state.furthest = state.level - state.direction * state.error
    retreat, drift = state.direction * (state.furthest - state.level), abs(state.furthest - state.origin)
    state.looks_away = state.looks_away + 1 if retreat > drift / 4 else 0
    if retreat <= max(drift / 2, 4 * state.error if state.behind_since == 0 else 0.0):
        state.behind_since = 0.0
        return GOES_ON
    if state.behind_since == 0:
        state.behind_since, state.abrupt = time, state.looks_away <= _LOOKS_IN_A_REPAIR
    if time - state.behind_since < patience:
        return BEHIND
    return REPAIRED if state.abrupt else CAME_BACK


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
        stage = min(state.stage, _fixed_stage(state, tuning, time, 3 * state.error)[0])
    # From the first level to the second is a quarter of the way, so three times as long remains.
    hurried = stage == PLAN and state.stage < PLAN and 3 * (time - state.watched_since) < 1.5 * lead
    state.stage = stage
    fixed = tuning.threshold_high if state.direction > 0 else tuning.threshold_low
    if not math.isnan(fixed) and (tuning.strategy != ADAPTIVE or not state.direction * (fixed - state.threshold) > 0):
        state.threshold = fixed

    foreseen = tuning.strategy == ADAPTIVE and state.soonest > 0
    remaining = state.soonest - time - next_look if foreseen else math.inf
    if state.episode.firing:
        past_limit = state.direction * (state.level - state.limit) + 2 * state.error >= 0
        if remaining <= 3 * lead or stage >= PLAN or past_limit:
            state.calm_since = time
        elif over or time - state.calm_since >= 4 * lead:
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
