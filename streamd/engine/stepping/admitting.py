"""Admits a sample: has the channel's clock decide its time, and notices the silence before it."""

from collections.abc import Sequence

from streamd.detect.checks import listed as checks
from streamd.detect.checks.sample import Sample
from streamd.detect.compiling.compiled import entry_point, hot_kernel, kernel
from streamd.detect.learning.watch import holds_value, silent_since
from streamd.detect.timing import clock as clocks
from streamd.detect.timing.cadence import doubt_cadence, learn_arrival, learn_gap
from streamd.detect.timing.clock import Present
from streamd.detect.tuning import EVENTS, HOURS_BETWEEN
from streamd.engine.channels.row import Row
from streamd.engine.stepping.reading import await_held_value
from streamd.engine.stepping.steps import Step


@hot_kernel
def decide(row: Row, step: Step, present: Present) -> None:
    """Gives a sample its verdict."""
    clock, tuning, interval = row.clock, row.tuning, row.cadence.interval
    if step.is_derived:
        step.verdict = clocks.adopt_times(clock, step.stamp, step.when, step.value, interval)
    else:
        if tuning.holds:
            step.stamp = clocks.latest_stamp(clock, step.stamp, step.value)
        if row.awaited:
            clocks.disown_future(clock, step.stamp, present.now, interval)
        repeats, holds = tuning.failure_kind in (EVENTS, HOURS_BETWEEN), tuning.holds or step.is_switch
        step.verdict = clocks.admit(clock, step.stamp, step.value, present, interval, repeats, holds)
    if row.awaited and step.verdict != clocks.FUTURE:
        _go_live(row, step, present)


@kernel
def is_taken(step: Step) -> bool:
    return step.verdict in (clocks.TAKEN, clocks.RESET)


@kernel
def _go_live(row: Row, step: Step, present: Present) -> None:
    """A taught channel is heard, if only by a repeat of its last sample. The time since then was no silence."""
    clock = row.clock
    row.awaited = row.expected = False
    clock.arrival, clock.downtime = clocks.when(clock, present.live), present.downtime
    away = step.stamp + clock.offset - clock.time if is_taken(step) else present.now - clock.arrival
    count_silence_afresh(row, away, present)
    row.live_since = row.heard_from
    doubt_cadence(row.cadence)


@kernel
def count_silence_afresh(row: Row, waited: float, present: Present) -> None:
    """From so many seconds after the channel's last sample."""
    row.clock.downtime, row.heard_from = min(row.clock.downtime, present.downtime - waited), row.clock.time + waited
    await_held_value(row, silent_since(row))


@hot_kernel
def notice_silence(row: Row, waited: float, present: Present) -> bool:
    """Makes the one change, if any, that a wait of so many seconds since the last sample calls for."""
    if (row.awaited and not row.expected) or row.clock.samples == 0:
        return False
    silence = waited - (present.downtime - row.clock.downtime)
    return checks.wait(row, silence) or (row.wakes and _wake(row, silence))


@kernel
def _wake(row: Row, silence: float) -> bool:
    """Any other channel is woken by its next sample."""
    if not (holds_value(row) or row.stale.episode.firing) or silent_since(row) + silence <= row.wakes_at:
        return False
    row.lapsed, row.wakes = row.wakes_at, False
    return True


def expect(row: Row, present: Present) -> None:
    """Has the silence of a taught channel count from now."""
    clock = row.clock
    row.expected, clock.arrival, clock.downtime = True, present.now, present.downtime
    row.heard_from = clock.time + max(present.now - clocks.date_of(clock), 0.0)


@kernel
def gap_before(row: Row, step: Step) -> float:
    return step.stamp + row.clock.offset - row.clock.time if row.clock.samples else 0.0


@hot_kernel
def take(row: Row, step: Step, sample: Sample, present: Present) -> None:
    """Moves the channel's clock on, and gives the sample its times."""
    clock, cadence = row.clock, row.cadence
    sample.gap, resuming = gap_before(row, step), cadence.resuming
    sample.elapsed = learn_gap(cadence, sample.gap) if clock.samples else 0.0
    if present.live and clock.samples and not resuming:
        learn_arrival(cadence, clocks.silence_at(clock, present), sample.gap)
    clocks.take(clock, step.stamp, step.value, present)
    if resuming:  # a backlog may be older than the moment at which the channel was first heard
        row.live_since = row.heard_from = clock.time
    sample.time, sample.interval = clock.time, cadence.interval
    step.time, step.date, step.when = clock.time, clocks.date_of(clock), clocks.when(clock, present.live)


@entry_point
def predict_times(
    rows: Sequence[Row], scratch: list[Row], samples: Sequence[Sample], steps: Sequence[Step], present: Present
) -> None:
    """Gives samples the verdicts and times that they will get, and changes no row. They come channel by channel."""
    for place in range(len(steps)):
        step = steps[place]
        if place == 0 or step.channel != steps[place - 1].channel:
            scratch[0] = rows[step.channel]
        decide(scratch[0], step, present)
        if is_taken(step):
            take(scratch[0], step, samples[0], present)


@entry_point
def find_silence(rows: Sequence[Row], start: int, present: Present) -> int:
    """The next row from `start` that its silence has changed, or the number of rows."""
    for index in range(start, len(rows)):
        row = rows[index]
        if not row.set_aside and notice_silence(row, present.now - row.clock.arrival, present):
            return index
    return len(rows)
