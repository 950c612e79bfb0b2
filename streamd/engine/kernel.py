"""The compiled loop that takes samples through every detector."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from streamd.config.rules import MOST_REFERENCES
from streamd.detect.checks import failure_rate
from streamd.detect.checks.tolerance import await_delay, end_delay
from streamd.detect.checks.variance import noise_from_surprise
from streamd.detect.compiling.compiled import entry_point, kernel
from streamd.detect.compiling.layout import Doubles, Ints, hot_lines
from streamd.detect.compiling.prefetching import prefetch
from streamd.detect.episode import RETURNED, fire, resolve
from streamd.detect.explaining import references as standings
from streamd.detect.explaining.explanation import Explanation
from streamd.detect.learning import phase as phases
from streamd.detect.learning.bearing import unwrap
from streamd.detect.learning.counting import rate_of, weigh_counting
from streamd.detect.learning.daily import day_angle
from streamd.detect.timing import clock as clocks
from streamd.detect.timing.cadence import doubt_cadence, learn_gap, longest_silence
from streamd.detect.timing.history import LONGEST_SPAN, file_point, remember
from streamd.detect.tuning import EVENTS, HOURS_BETWEEN, MEASUREMENT
from streamd.detect.watching.failures import watch_failures
from streamd.detect.watching.thresholds import shift_evidence
from streamd.engine.measuring import check_limits, is_troubled, measure, measure_explained
from streamd.engine.row import Row

# In place of a lane: a sample under a maintenance flag; and no sample, only word that the flag has changed.
SUSPENDED, FLAG_RAISED, FLAG_LOWERED = -1, -2, -3
# A question to a reference, less its slot. The kernel writes the answer over it, so that the journal can keep that.
ASK = -8
_ANSWER, NO_SUCH_CHANNEL = ASK - MOST_REFERENCES, -1
# Why the loop has stopped at a sample. After a silence, which was the news, that sample has yet to be taken.
CHANGED, WANTS_FORECAST, SILENCE = 1, 2, 4
_ROWS_IN_CACHE = 256
# The next row is asked for in two parts, because the processor stalls with too many requests under way.
_FIRST_LINES, _OTHER_LINES = np.split(np.array(hot_lines(Row)), [12])
_STEP_BACK = 5.0  # by which a clock may be put right, and its next change still be the latest
_RETURN_WITHIN = 30.0  # after maintenance, for a source that went off during it


@entry_point
def take_samples(
    rows: Sequence[Row],
    residuals: Sequence[Row],
    explanations: Sequence[Explanation],
    channels: Ints,
    lanes: Ints,
    stamps: Doubles,
    values: Doubles,
    verdicts: NDArray[np.int8],
    start: int,
    now: float,
    live: bool,
    deaf: float,
) -> tuple[int, int]:
    """Takes samples from `start` until one begins or ends an episode, or wants a forecast. Its index, and which."""
    day_time, day = math.nan, (0.0, 0.0)
    for index in range(start, len(channels)):
        row, stamp, value = rows[channels[index]], stamps[index], values[index]
        clock, cadence = row.clock, row.cadence
        coming = rows[channels[min(index + 1, len(channels) - 1)]]
        if len(rows) > _ROWS_IN_CACHE:
            prefetch(coming, _FIRST_LINES)
        verdicts[index] = clocks.SET_ASIDE  # also how the caller finds the sample at which an error arose
        if row.set_aside:
            continue
        if lanes[index] <= ASK:
            if lanes[index] > _ANSWER:
                standing, stamps[index], values[index] = _answer(rows, residuals, explanations, int(value))
                lanes[index] -= (1 + standing) * MOST_REFERENCES
            verdicts[index], (told, slot) = clocks.NO_SAMPLE, divmod(_ANSWER - lanes[index], MOST_REFERENCES)
            if row.tuning.references:
                reference = explanations[row.annex].references[slot]
                reference.told, reference.told_stamp, reference.told_value = told, stamps[index], values[index]
            continue
        if lanes[index] < SUSPENDED:
            verdicts[index], silence = clocks.NO_SAMPLE, stamp - clock.stamp - (deaf - clock.deaf)
            if clock.samples and notice_silence(row, silence):
                return index, SILENCE
            row.suspended = lanes[index] == FLAG_RAISED
            if not row.suspended:
                clock.deaf -= max(silence, 0.0)  # silence counts afresh from here
                row.flag_lowered = stamp + clock.offset
                await_standing_value(row, row.flag_lowered)
            continue
        if row.tuning.holds and max(clock.stamp - _STEP_BACK, 0.0) <= stamp < clock.stamp and value != clock.value:
            stamp = stamp if stamp == clock.earlier_stamp else clock.stamp  # no later sample would mend its loss
        if row.awaited and stamp < clock.stamp:
            clocks.disown_future(clock, stamp, now, cadence.interval)
        repeats = row.tuning.failure_kind == EVENTS or row.tuning.failure_kind == HOURS_BETWEEN
        verdict = clocks.admit(clock, stamp, value, now, cadence.interval, repeats, live)
        verdicts[index] = verdict
        if verdict != clocks.TAKEN and verdict != clocks.RESET:
            continue
        time = stamp + clock.offset
        gap = time - clock.time if clock.samples else 0.0
        heard_gap = gap - (deaf - clock.deaf)
        if clock.samples and verdict == clocks.TAKEN and notice_silence(row, heard_gap):
            return index, SILENCE

        changed = cadence.episode.firing
        if changed:
            resolve(cadence.episode, RETURNED, value)
        if row.awaited:  # the time since the recording is no gap, and live samples may come at another pace
            row.awaited, row.live_since, gap = False, time, cadence.interval
            doubt_cadence(cadence)
        elapsed = learn_gap(cadence, gap) if clock.samples else 0.0
        clocks.take(clock, stamp, value, now if live else stamp, deaf)
        row.suspended, row.dead = lanes[index] == SUSPENDED, False
        if row.suspended:
            row.tolerance.held = False
        else:
            row.lane = lanes[index]
        lane, wanted = rows[row.lane], False
        if row.tuning.wraps_at:
            value = unwrap(row.bearing, row.tuning, value)
        if row.tuning.rate_per:
            value = rate_of(row.counting.evidence, value, time, row.tuning.rate_per)
        judged = not (row.suspended or math.isnan(value))
        if judged and row.tuning.may_count and not row.counting.is_level:
            measured = phases.is_measured(lane.watch.baseline.phase)
            changed |= weigh_counting(row.counting, value, time, row.tuning.named_as_counter, measured)
            judged = not (row.counting.is_counter and measured)  # it warms up, in case it proves to be a level
        if judged and row.tuning.failure_kind != MEASUREMENT:
            changed |= watch_failures(row.failures, row.watch, row.budget, row.tuning, value, time, gap)
        elif judged:
            daily = lane.watch.baseline.daily
            if time != day_time and (daily.active or not daily.closed or row.tuning.references):
                day_time, day = time, day_angle(time)
            changed |= check_limits(row, lane, value, time)
            if row.tuning.references:
                residual, own, shared = residuals[lane.annex], explanations[lane.annex], explanations[row.annex]
                changed |= measure_explained(row, lane, residual, own, shared, value, time, day, elapsed)
                wanted = residual.maintenance.wanted
            else:
                changed |= measure(row, lane, row.tuning, row.budget, value, time, day, elapsed)
        if len(rows) > _ROWS_IN_CACHE:
            prefetch(coming, _OTHER_LINES)
        if not math.isnan(value) and remember(row.history, time, value, cadence.interval):
            # A call would count references to the arrays, at a twentieth of a sample's whole cost.
            judge = in_charge(lane, residuals, explanations) if lane.tuning.references else lane
            noise = noise_from_surprise(judge.watch.variance.recent_size)
            file_point(row.history, evidence_of(judge), noise, max(LONGEST_SPAN, 4 * row.tuning.lead_time))
        wanted |= lane.maintenance.wanted
        if changed or wanted:
            return index, CHANGED * changed | WANTS_FORECAST * wanted
    return len(channels), 0


@kernel
def in_charge(lane: Row, residuals: Sequence[Row], explanations: Sequence[Explanation]) -> Row:
    """The row whose watch and forecast speak for a lane just now."""
    return residuals[lane.annex] if lane.tuning.references and explanations[lane.annex].in_charge else lane


@kernel
def _answer(
    rows: Sequence[Row], residuals: Sequence[Row], explanations: Sequence[Explanation], asked: int
) -> tuple[int, float, float]:
    """How a reference stands, and its latest time and value."""
    row, is_switch = rows[max(asked, -2 - asked, 0)], asked < NO_SUCH_CHANNEL
    value, away = (
        latest_value(row),
        row.set_aside or row.awaited or row.cadence.episode.firing or (row.suspended and not is_switch),
    )
    if asked == NO_SUCH_CHANNEL or away or not row.clock.samples or math.isnan(value):
        return standings.ABSENT, 0.0, 0.0
    if is_troubled(row, rows[row.lane], residuals, explanations):
        return standings.ALERTING, row.clock.stamp, value
    return standings.STANDING if row.tuning.holds or is_switch else standings.LIVE, row.clock.stamp, value


@kernel
def await_standing_value(row: Row, time: float) -> None:
    """Holds the last value against the limits from `time` on, where no other sample need come."""
    if row.tuning.holds and row.tuning.watch_limits and row.clock.samples and not row.suspended:
        value = unwrap(row.bearing, row.tuning, row.clock.value) if row.tuning.wraps_at else latest_value(row)
        if not math.isnan(value):
            await_delay(row.tolerance, row.tuning, value, time, row.cadence.interval)


@kernel
def latest_value(row: Row) -> float:
    """As it is judged: for a counter whose rate is watched, that rate."""
    if row.tuning.rate_per:
        return row.counting.evidence.rate if row.counting.evidence.samples > 1 else math.nan
    return row.clock.value


@kernel
def is_taken_for_counter(row: Row) -> bool:
    return row.tuning.may_count and row.counting.is_counter


@kernel
def evidence_of(lane: Row) -> float:
    if lane.tuning.failure_kind != MEASUREMENT:
        return failure_rate.failure_evidence(lane.failures)
    return shift_evidence(lane.watch)


@kernel
def notice_silence(row: Row, silence: float) -> bool:
    """Makes the one change, if any, that this long a silence calls for."""
    if row.awaited:
        return False
    failing = row.tuning.failure_kind == EVENTS and row.failures.episode.firing
    if failing and silence > failure_rate.quiet_needed(row.failures, row.tuning):
        row.lapsed = row.clock.time + failure_rate.quiet_needed(row.failures, row.tuning)
        failure_rate.end_after_quiet(row.failures, row.tuning)
        return True
    if row.cadence.episode.firing or row.suspended:
        return False
    longest, tolerance = _RETURN_WITHIN if row.dead else longest_silence(row.cadence, row.tuning), row.tolerance
    awaited = row.tuning.holds and row.tuning.watch_limits and tolerance.held
    if awaited and min(silence, longest) > tolerance.due - _heard_from(row):
        row.lapsed = tolerance.due
        end_delay(tolerance)
        return True
    if silence <= longest:
        return False
    fire(row.cadence.episode, _heard_from(row) + longest, row.clock.time, row.clock.value, math.nan)
    return True


@kernel
def _heard_from(row: Row) -> float:
    """The time from which its silence counts."""
    return max(row.clock.time, row.flag_lowered)


@entry_point
def find_silence(rows: Sequence[Row], start: int, now: float, deaf: float) -> int:
    """The next row from `start` that its silence has changed, or the number of rows."""
    for index in range(start, len(rows)):
        clock = rows[index].clock
        if (
            clock.samples
            and not rows[index].set_aside
            and notice_silence(rows[index], now - clock.arrival - (deaf - clock.deaf))
        ):
            return index
    return len(rows)
