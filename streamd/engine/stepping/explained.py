"""Takes a reading that references explain: asks them how they stand, and has what they leave judged."""

import math
from collections.abc import Sequence

from streamd.config.durations import DAY
from streamd.detect.checks import listed as checks
from streamd.detect.checks.sample import Sample
from streamd.detect.checks.stuck import looks_frozen
from streamd.detect.compiling.compiled import kernel
from streamd.detect.episode import UNEXPLAINED
from streamd.detect.explaining import references as statuses
from streamd.detect.explaining.explanation import Explanation, explain, learn_from
from streamd.detect.explaining.relation import drop_block
from streamd.detect.learning import phase as phases
from streamd.detect.learning.readings import resolution
from streamd.detect.learning.watch import holds_value
from streamd.detect.learning.widening import close_incident
from streamd.detect.tuning import Tuning
from streamd.detect.watching.stepping import measure
from streamd.engine.channels.residuals import in_charge
from streamd.engine.channels.row import Row
from streamd.engine.stepping.reading import latest_value
from streamd.engine.stepping.steps import ANSWER, QUESTION, Step

_SMALLEST_SHARE = 0.05  # of the way to a limit, or of what is explained, that the default `min_shift` is
_BRIEFLY = 3600.0


@kernel
def consult_reference(
    rows: Sequence[Row], residuals: Sequence[Row], explanations: Sequence[Explanation], step: Step
) -> None:
    """Answers a question, and tells the channel the answer."""
    if step.kind == QUESTION:
        asked = rows[step.reference]
        _answer(asked, step)
        if step.reference_status != statuses.ABSENT and _is_troubled(
            asked, rows[asked.mode_row], residuals, explanations
        ):
            step.reference_status = statuses.ALERTING
    row = rows[step.channel]
    if row.tuning.references:
        reference = explanations[row.residual_slot].references[step.slot]
        reference.told, reference.told_stamp, reference.told_value = step.reference_status, step.stamp, step.value


@kernel
def _answer(asked: Row, step: Step) -> None:
    """A mode or a flag is never judged, and is sound all the same."""
    away = asked.set_aside or asked.awaited or asked.stale.episode.firing or (asked.suspended and not step.is_switch)
    step.kind, step.stamp, step.value = ANSWER, asked.clock.stamp, latest_value(asked)
    if away or not asked.clock.samples or math.isnan(step.value):
        step.reference_status, step.stamp, step.value = statuses.ABSENT, 0.0, 0.0
    else:
        step.reference_status = statuses.HELD if holds_value(asked) or step.is_switch else statuses.LIVE


@kernel
def _is_troubled(row: Row, mode_row: Row, residuals: Sequence[Row], explanations: Sequence[Explanation]) -> bool:
    """Whether a channel has an alert that makes it unfit to explain another."""
    if row.tolerance.episode.firing or mode_row.stuck.episode.firing:
        return True
    if row.tuning.references and checks.halts_learning(residuals[mode_row.residual_slot]):
        return True
    return checks.halts_learning(in_charge(mode_row, residuals, explanations))


@kernel
def measure_explained(
    row: Row, mode_row: Row, residual: Row, own: Explanation, shared: Explanation, sample: Sample
) -> bool:
    """The readings are always watched by themselves too, so that the channel can fall back on that at any time."""
    reading, time, interval, elapsed = sample.value, sample.time, sample.interval, sample.elapsed
    ready = phases.has_envelope(residual.baseline.phase)
    left = explain(own, shared, reading, time, max(interval, 1e-3), elapsed)
    # What nobody will hear of spends a budget of its own.
    changed = measure(mode_row, residual.budget if ready else row.budget, sample)
    if looks_frozen(mode_row) and own.reference_status == statuses.LIVE:
        left, own.reference_status = math.nan, statuses.STILL  # what is left would be only the references' own movement
    if math.isnan(left) or not (ready or phases.has_envelope(mode_row.baseline.phase)):  # the first fits are poor
        row.budget.allowed += ready * elapsed / row.tuning.false_alarm_every
        changed |= _end_unjudged(residual, own, time)
    else:
        _tune(residual, row.tuning, own, resolution(mode_row.baseline.readings))
        allowed, sample.value = row.budget.allowed, left
        changed |= measure(residual, row.budget, sample)
        row.budget.allowed, sample.value = row.budget.allowed if ready else allowed, reading
    own.troubled = residual.incident.open
    own.in_charge = ready and time - own.explained_at <= max(_BRIEFLY, 3 * interval)

    alone = math.isnan(left) or not ready
    if residual.incident.open or mode_row.stuck.episode.firing or (alone and mode_row.incident.open):
        drop_block(own.relation)
    else:
        learn_from(own, elapsed, mode_row.baseline.phase >= phases.TRUSTED)
    if not ready and own.reference_status == statuses.LIVE:
        own.reference_status = statuses.LEARNING
    return changed


@kernel
def _tune(residual: Row, given: Tuning, own: Explanation, step: float) -> None:
    """The room that is left to a limit is what the references, at their usual worst, leave of it."""
    tuning = residual.tuning
    tuning.low, tuning.high = given.low - own.least_expected, given.high - own.most_expected
    if math.isnan(given.min_shift):
        # Unless what it leaves is plain noise, the relation is itself only nearly right.
        swing, room = (
            (own.most_expected - own.least_expected) * (not residual.baseline.steady),
            min(tuning.high, -tuning.low),
        )
        tuning.min_shift = max(_SMALLEST_SHARE * max(swing, room if room < math.inf else 0.0), step)


@kernel
def _end_unjudged(residual: Row, own: Explanation, time: float) -> bool:
    """An alert about the residual cannot stand on a reference that has proved faulty, nor for ever on none."""
    patience = 0.0 if own.reference_status == statuses.ALERTING and residual.incident.onset > time - _BRIEFLY else DAY
    if time - own.explained_at < patience or not checks.finds_in_residual(residual):
        return False
    checks.abandon(residual, UNEXPLAINED)
    close_incident(residual, time)
    return True
