"""Takes one sample of a measurement through its limits, its watch and its trend, and through its explanation."""

import math
from collections.abc import Sequence

from streamd.config.durations import DAY
from streamd.detect.checks.stuck import looks_frozen
from streamd.detect.checks.tolerance import is_outside, watch_limits
from streamd.detect.checks.variance import noise_from_surprise
from streamd.detect.compiling.compiled import kernel
from streamd.detect.episode import UNEXPLAINED, resolve
from streamd.detect.explaining import references as standings
from streamd.detect.explaining.explanation import Explanation, explain, learn_from
from streamd.detect.explaining.relation import drop_block
from streamd.detect.forecast.outlook import step_forecast
from streamd.detect.learning import phase as phases
from streamd.detect.learning.baseline import usual_level
from streamd.detect.learning.budget import Budget
from streamd.detect.learning.readings import resolution
from streamd.detect.timing.history import LONGEST_SPAN, file_point, remember
from streamd.detect.tuning import Tuning
from streamd.detect.watching.lessons import abandon_episodes
from streamd.detect.watching.state import is_alerting
from streamd.detect.watching.stepping import OUT_OF_TOLERANCE, SOUND, WEARING, step_watch
from streamd.engine.row import Row

_SMALLEST_SHARE = 0.05  # of the way to a limit, or of what is explained, that the default `min_shift` is
_BRIEFLY = 3600.0


@kernel
def check_limits(row: Row, lane: Row, value: float, time: float) -> bool:
    if not row.tuning.watch_limits:
        return False
    baseline, noise = lane.watch.baseline, noise_from_surprise(lane.watch.variance.recent_size)
    usual = usual_level(baseline) if phases.is_measured(baseline.phase) else math.nan
    return watch_limits(row.tolerance, row.tuning, value, time, row.cadence.interval, noise, usual)


@kernel
def measure(
    row: Row,
    lane: Row,
    tuning: Tuning,
    budget: Budget,
    value: float,
    time: float,
    day: tuple[float, float],
    elapsed: float,
) -> bool:
    """`lane` holds the watch and the trend, and `row` is the channel's. True if an episode began or ended."""
    watch, interval, condition = lane.watch, row.cadence.interval, SOUND
    if row.tuning.watch_limits and is_outside(row.tolerance):
        condition = OUT_OF_TOLERANCE
    elif lane.maintenance.episode.firing and phases.is_measured(watch.baseline.phase):
        condition = WEARING
    budget.allowed += elapsed / tuning.false_alarm_every
    changed = step_watch(watch, budget, tuning, value, time, day, interval, elapsed, condition)
    return step_forecast(lane.trend, lane.maintenance, watch, budget, tuning, value, time, interval) or changed


@kernel
def is_troubled(row: Row, lane: Row, residuals: Sequence[Row], explanations: Sequence[Explanation]) -> bool:
    """Whether a channel has an alert that makes it unfit to explain another."""
    if row.tolerance.episode.firing or lane.watch.stuck.episode.firing:
        return True
    if not row.tuning.references:
        return is_alerting(lane.watch)
    return is_alerting(residuals[lane.annex].watch) or (
        is_alerting(lane.watch) and not explanations[lane.annex].in_charge
    )


@kernel
def measure_explained(
    row: Row,
    lane: Row,
    residual: Row,
    own: Explanation,
    shared: Explanation,
    value: float,
    time: float,
    day: tuple[float, float],
    elapsed: float,
) -> bool:
    """The readings are always watched by themselves too, so that the channel can fall back on that at any time."""
    interval, ready = row.cadence.interval, phases.has_precedent(residual.watch.baseline.phase)
    left = explain(own, shared, value, time, max(interval, 1e-3), elapsed)
    # What nobody will hear of spends a budget of its own.
    changed = measure(row, lane, row.tuning, residual.budget if ready else row.budget, value, time, day, elapsed)
    if row.tuning.watch_stuck and looks_frozen(lane.watch.stuck) and own.standing == standings.LIVE:
        left, own.standing = math.nan, standings.STILL  # what is left would be only the references' own movement
    if math.isnan(left) or not (ready or phases.has_precedent(lane.watch.baseline.phase)):  # the first fits are poor
        row.budget.allowed += ready * elapsed / row.tuning.false_alarm_every
        changed |= _end_unjudged(residual, own, time)
    else:
        _tune(residual, row.tuning, own, resolution(lane.watch.baseline.readings))
        allowed = row.budget.allowed
        changed |= measure(row, residual, residual.tuning, row.budget, left, time, day, elapsed)
        row.budget.allowed = row.budget.allowed if ready else allowed
        if remember(residual.history, time, own.expected, interval):
            file_point(residual.history, 0.0, 0.0, max(LONGEST_SPAN, 4 * row.tuning.lead_time))
    own.troubled = residual.watch.incident.open
    own.in_charge = ready and time - own.explained_at <= max(_BRIEFLY, 3 * interval)

    alone = math.isnan(left) or not ready
    if residual.watch.incident.open or lane.watch.stuck.episode.firing or (alone and lane.watch.incident.open):
        drop_block(own.relation)
    else:
        learn_from(own, elapsed, lane.watch.baseline.phase >= phases.TRUSTED)
    if not ready and own.standing == standings.LIVE:
        own.standing = standings.LEARNING
    return changed


@kernel
def _tune(residual: Row, given: Tuning, own: Explanation, step: float) -> None:
    """The room that is left to a limit is what the references, at their usual worst, leave of it."""
    tuning = residual.tuning
    tuning.low, tuning.high = given.low - own.least_expected, given.high - own.most_expected
    if math.isnan(given.min_shift):
        # Unless what it leaves is plain noise, the relation is itself only nearly right.
        swing, room = (
            (own.most_expected - own.least_expected) * (not residual.watch.baseline.steady),
            min(tuning.high, -tuning.low),
        )
        tuning.min_shift = max(_SMALLEST_SHARE * max(swing, room if room < math.inf else 0.0), step)


@kernel
def _end_unjudged(residual: Row, own: Explanation, time: float) -> bool:
    """An alert about the residual cannot stand on a reference that has proved faulty, nor for ever on none."""
    patience = 0.0 if own.standing == standings.ALERTING and residual.watch.incident.onset > time - _BRIEFLY else DAY
    if time - own.explained_at < patience or not (is_alerting(residual.watch) or residual.maintenance.episode.firing):
        return False
    abandon_episodes(residual.watch, UNEXPLAINED, time)
    if residual.maintenance.episode.firing:
        resolve(residual.maintenance.episode, UNEXPLAINED, residual.maintenance.level)
    return True
