"""The compiled loop that takes samples through every detector, and the row that it works on."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from streamd.detect.checks import failure_rate
from streamd.detect.checks.failure_rate import Failures
from streamd.detect.checks.tolerance import Tolerance, await_delay, end_delay, is_outside, watch_limits
from streamd.detect.checks.variance import noise_from_surprise
from streamd.detect.compiling.compiled import entry_point, kernel
from streamd.detect.compiling.layout import Cold, Doubles, Ints, Record
from streamd.detect.episode import RETURNED, Episode, fire, resolve
from streamd.detect.forecast.maintenance import Maintenance
from streamd.detect.forecast.outlook import step_forecast
from streamd.detect.forecast.trend import Trend
from streamd.detect.learning import phase as phases
from streamd.detect.learning.baseline import usual_level
from streamd.detect.learning.bearing import Bearing, unwrap
from streamd.detect.learning.budget import Budget
from streamd.detect.learning.counting import Counting, rate_of, weigh_counting
from streamd.detect.learning.daily import day_angle
from streamd.detect.timing import clock as clocks
from streamd.detect.timing.cadence import Cadence, learn_gap, longest_silence
from streamd.detect.timing.clock import Clock
from streamd.detect.timing.history import LONGEST_SPAN, History, file_point, remember
from streamd.detect.tuning import EVENTS, HOURS_BETWEEN, MEASUREMENT, Tuning
from streamd.detect.watching.failures import watch_failures
from streamd.detect.watching.state import Watch
from streamd.detect.watching.stepping import OUT_OF_TOLERANCE, SOUND, WEARING, step_watch
from streamd.detect.watching.thresholds import shift_evidence

# In place of a lane: a sample under a maintenance flag; and no sample, only word that the flag has changed.
SUSPENDED, FLAG_RAISED, FLAG_LOWERED = -1, -2, -3
# Why the loop has stopped at a sample. After a silence, which was the news, that sample has yet to be taken.
CHANGED, WANTS_FORECAST, SILENCE = 1, 2, 4
_STEP_BACK = 5.0  # by which a clock may be put right, and its next change still be the latest
_RETURN_WITHIN = 30.0  # after maintenance, for a source that went off during it


class Row(Record):
    """All state of one channel.

    A channel with operating modes has a further row, a lane, for each mode's watch and trend.
    Any other channel is its own lane.
    """

    in_use: bool
    suspended: bool
    set_aside: bool  # after an error on this channel, which then takes no sample
    dead: bool  # its source announced its loss during maintenance
    lapsed: Cold[float]  # when a silence last ended an episode
    flag_lowered: Cold[float]
    lane: int  # that took the last sample
    bearing: Cold[Bearing]
    counting: Counting
    tuning: Tuning
    cadence: Cadence
    clock: Clock
    budget: Budget
    tolerance: Tolerance
    history: History
    trend: Trend
    maintenance: Maintenance
    watch: Watch
    failures: Cold[Failures]
    model: Cold[Episode]
    shelved_until: Cold[float]


@entry_point
def take_samples(
    rows: Sequence[Row],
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
        verdicts[index] = clocks.SET_ASIDE  # also how the caller finds the sample at which an error arose
        if row.set_aside:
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
        elapsed = learn_gap(cadence, gap) if clock.samples else 0.0
        clocks.take(clock, stamp, value, now if live else stamp, deaf)
        row.suspended, row.dead = lanes[index] == SUSPENDED, False
        if row.suspended:
            row.tolerance.held = False
        else:
            row.lane = lanes[index]
        lane = rows[row.lane]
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
            if time != day_time and (lane.watch.baseline.daily.active or not lane.watch.baseline.daily.closed):
                day_time, day = time, day_angle(time)
            changed |= _measure(row, lane, value, time, day, elapsed)
        if not math.isnan(value) and remember(row.history, time, value, cadence.interval):
            noise = noise_from_surprise(lane.watch.variance.recent_size)
            file_point(row.history, evidence_of(lane), noise, max(LONGEST_SPAN, 4 * row.tuning.lead_time))
        if changed or lane.maintenance.wanted:
            return index, CHANGED * changed | WANTS_FORECAST * lane.maintenance.wanted
    return len(channels), 0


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


@kernel
def _measure(row: Row, lane: Row, value: float, time: float, day: tuple[float, float], elapsed: float) -> bool:
    tuning, watch, budget, interval = row.tuning, lane.watch, row.budget, row.cadence.interval
    measured, changed, condition = phases.is_measured(watch.baseline.phase), False, SOUND
    if tuning.watch_limits:
        noise = noise_from_surprise(watch.variance.recent_size)
        usual = usual_level(watch.baseline) if measured else math.nan
        changed = watch_limits(row.tolerance, tuning, value, time, interval, noise, usual)
    if tuning.watch_limits and is_outside(row.tolerance):
        condition = OUT_OF_TOLERANCE
    elif lane.maintenance.episode.firing and measured:
        condition = WEARING
    budget.allowed += elapsed / tuning.false_alarm_every
    changed |= step_watch(watch, budget, tuning, value, time, day, interval, elapsed, condition)
    return step_forecast(lane.trend, lane.maintenance, watch, budget, tuning, value, time, interval) or changed
