"""The compiled loop that takes samples through every check."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from streamd.detect.checks import listed as checks
from streamd.detect.checks.sample import Sample
from streamd.detect.checks.tolerance import follow_mode, limits_of
from streamd.detect.compiling.compiled import entry_point, hot_kernel, kernel
from streamd.detect.compiling.layout import CACHE_LINE, Ints, Record, dtype_of
from streamd.detect.compiling.prefetching import prefetch
from streamd.detect.explaining.explanation import Explanation
from streamd.detect.learning.daily import day_angle
from streamd.detect.learning.watch import local_time
from streamd.detect.timing import clock as clocks
from streamd.detect.timing.clock import Present
from streamd.detect.timing.zone import covers
from streamd.detect.tuning import MEASUREMENT
from streamd.detect.watching.stepping import measure
from streamd.engine.channels.row import HOT_LINES, Row
from streamd.engine.stepping import admitting
from streamd.engine.stepping.explained import consult_reference, measure_explained
from streamd.engine.stepping.reading import await_held_value, derive_reading
from streamd.engine.stepping.steps import ANSWER, FLAG, MODE, QUESTION, SAMPLE, Step
from streamd.engine.stepping.switching import choose_mode_row, learn_states
from streamd.engine.stepping.tracing import is_worth_a_look, trace

# Why the loop has stopped at a step. After either of the last two, that step has yet to be taken.
CHANGED, WANTS_FORECAST, WANTS_STATES, SILENCE, WANTS_ZONE = 1, 2, 4, 8, 16
_ROWS_IN_CACHE = 256
_STEPS_AHEAD, _STEP_LINES = 8, np.array([0, CACHE_LINE - 1])  # a shared batch is not taken in the order of its memory
# The next row is asked for in two parts, because the processor stalls with too many requests under way.
_FIRST_LINES, _OTHER_LINES = np.split(np.array(HOT_LINES), [12])


class Round(Record):
    """What one thread works with while it takes steps."""

    sample: Sample
    verdicts: Annotated[Ints, clocks.VERDICTS]  # how many of each there were, once all steps are taken


def new_round() -> NDArray[np.void]:
    rounds = np.zeros(1, dtype_of(Round))
    rounds["sample"]["day_time"] = np.nan
    return rounds


@entry_point
def take_samples(
    rows: Sequence[Row],
    residuals: Sequence[Row],
    explanations: Sequence[Explanation],
    changed_rows: NDArray[np.bool_],
    rounds: Sequence[Round],
    steps: Sequence[Step],
    places: Ints,
    start: int,
    present: Present,
) -> tuple[int, int]:
    """Takes the steps at `places[start:]` until one has news for Python. Returns how far it came, and the news."""
    sample, crowded = rounds[0].sample, len(rows) > _ROWS_IN_CACHE
    for order in range(start, len(places)):
        step, coming = steps[places[order]], rows[steps[places[min(order + 1, len(places) - 1)]].channel]
        row = rows[step.channel]
        prefetch(steps[places[min(order + _STEPS_AHEAD, len(places) - 1)]], _STEP_LINES)
        if crowded:
            prefetch(coming, _FIRST_LINES)

        news = _admit(row, step, sample, present)
        if news:
            return order, news
        if not admitting.is_taken(step):
            if step.kind in (QUESTION, ANSWER) and not row.set_aside:
                consult_reference(rows, residuals, explanations, step)
            elif step.kind == MODE and not row.set_aside:
                _enter_mode(row, rows[step.mode_row], step, present)
            continue

        changed = derive_reading(row, rows[row.mode_row], sample)
        choose_mode_row(row, sample)
        mode_row = rows[row.mode_row]

        limits = limits_of(row)
        changed |= checks.take(row, mode_row, sample) or (row.wakes and sample.time >= row.wakes_at)
        wanted = revise = False
        if sample.judged and row.tuning.failure_kind == MEASUREMENT:
            _set_time_of_day(row, mode_row, sample)
            changed |= _measure(row, mode_row, residuals, explanations, sample)
            wanted = mode_row.maintenance.wanted or (
                row.tuning.references > 0 and residuals[mode_row.residual_slot].maintenance.wanted
            )
            revise = learn_states(row, mode_row, sample)
        if crowded:
            prefetch(coming, _OTHER_LINES)

        step.reading = sample.value
        is_news = changed or (row.tuning.limits_by_mode and limits != limits_of(row))
        if is_worth_a_look(row, sample.time, is_news):
            trace(row, mode_row, residuals, explanations, step, is_news)
        if changed or wanted or revise:
            return order, CHANGED * changed | WANTS_FORECAST * wanted | WANTS_STATES * revise
    _tally(steps, places, changed_rows, rounds[0].verdicts)
    return len(places), 0


@hot_kernel
def _measure(
    row: Row, mode_row: Row, residuals: Sequence[Row], explanations: Sequence[Explanation], sample: Sample
) -> bool:
    """Numba would compile `measure` a second time if the entry point called it directly."""
    if row.tuning.references:
        own, shared = explanations[mode_row.residual_slot], explanations[row.residual_slot]
        return measure_explained(row, mode_row, residuals[mode_row.residual_slot], own, shared, sample)
    return sample.in_a_state and measure(mode_row, row.budget, sample)


@kernel
def _tally(steps: Sequence[Step], places: Ints, changed_rows: NDArray[np.bool_], verdicts: Ints) -> None:
    for verdict in range(len(verdicts)):
        verdicts[verdict] = 0
    for place in places:
        step = steps[place]
        verdicts[step.verdict] += 1
        changed_rows[step.channel] = changed_rows[step.mode_row] = True


@hot_kernel
def _admit(row: Row, step: Step, sample: Sample, present: Present) -> int:
    """Sets the verdict, and takes a sample that passes. Returns the news that Python must have before that, if any."""
    is_new, step.reached = not step.reached, True
    if row.set_aside:
        step.verdict = clocks.SET_ASIDE
        return 0
    if step.kind != SAMPLE:
        step.verdict = clocks.NO_SAMPLE
        return SILENCE * (step.kind in (FLAG, MODE) and _hear_switch(row, step, present))
    if is_new:
        admitting.decide(row, step, present)
    if not admitting.is_taken(step):
        return 0
    if step.verdict == clocks.TAKEN and admitting.notice_silence(row, admitting.gap_before(row, step), present):
        return SILENCE
    if row.tuning.has_zone and not covers(row.zone, step.stamp + row.clock.real_offset):
        return WANTS_ZONE
    admitting.take(row, step, sample, present)
    row.suspended, row.dead, sample.local_time = step.suspended, False, local_time(row)
    if not (step.suspended or row.states.count):
        row.mode_row = step.mode_row
    return 0


@kernel
def _hear_switch(row: Row, step: Step, present: Present) -> bool:
    """True if the silence before it must be reported first."""
    waited = step.stamp - clocks.when(row.clock, present.live)
    if admitting.notice_silence(row, waited, present):
        return True
    if step.kind == FLAG:
        row.suspended = step.suspended
        if not row.suspended:
            admitting.count_silence_afresh(row, waited, present)
            if present.live:  # in a backlog that time has passed, though its last sample has only just come
                row.clock.arrival = min(row.clock.arrival, present.now - waited)
    return False


@kernel
def _enter_mode(row: Row, mode_row: Row, step: Step, present: Present) -> None:
    """Holds the value that stands against the limits of the new mode."""
    row.mode_row = step.mode_row
    follow_mode(row, mode_row)
    await_held_value(row, row.clock.time + max(step.stamp - clocks.when(row.clock, present.live), 0.0))


@hot_kernel
def _set_time_of_day(row: Row, mode_row: Row, sample: Sample) -> None:
    """A sine is dear, so it is kept for the next channel, and left out where nothing needs it."""
    daily, time = mode_row.baseline.daily, sample.local_time
    if time != sample.day_time and (daily.active or not daily.closed or row.tuning.references):
        sample.day_time, (sample.day_cosine, sample.day_sine) = time, day_angle(time)
