"""Derives from a sample the reading that is judged: an angle unwrapped, a counter as its rate, or none."""

import math

from streamd.detect.checks.sample import Sample
from streamd.detect.checks.tolerance import await_delay
from streamd.detect.compiling.compiled import hot_kernel, kernel
from streamd.detect.learning import phase as phases
from streamd.detect.learning.bearing import unwrap
from streamd.detect.learning.counting import rate_of, weigh_counting
from streamd.detect.learning.watch import holds_value
from streamd.detect.words import is_word
from streamd.engine.channels.row import Row


@hot_kernel
def derive_reading(row: Row, mode_row: Row, sample: Sample) -> bool:
    """True if this sample shows the channel to be a counter, which ends its alerts."""
    tuning, sample.value, sample.of_a_flag = row.tuning, row.clock.value, not row.analogue
    if is_word(sample.value):
        sample.value, sample.judged = math.nan, False
        return False
    row.analogue |= sample.value != 0 and sample.value != 1
    if tuning.wraps_at:
        sample.value = unwrap(row.bearing, tuning, sample.value)
    if tuning.rate_per:
        sample.value = rate_of(row.counting.evidence, sample.value, sample.time, tuning.rate_per)
    sample.judged = not (row.suspended or math.isnan(sample.value))
    if not (sample.judged and tuning.may_count) or row.counting.is_level:
        return False
    measured = phases.is_measured(mode_row.baseline.phase)
    proved = weigh_counting(row.counting, sample.value, sample.time, tuning.named_as_counter, measured)
    sample.judged = not (row.counting.is_counter and measured)  # it warms up, in case it proves to be a level
    return proved


@kernel
def latest_value(row: Row) -> float:
    """As it is judged: for a counter whose rate is watched, that rate. A word has none."""
    if is_word(row.clock.value):
        return math.nan
    if row.tuning.rate_per:
        return row.counting.evidence.rate if row.counting.evidence.samples > 1 else math.nan
    return row.clock.value


@kernel
def is_taken_for_counter(row: Row) -> bool:
    return row.tuning.may_count and row.counting.is_counter


@kernel
def await_held_value(row: Row, time: float) -> None:
    """Holds the last value against the limits from `time` on, where no other sample need come."""
    if holds_value(row) and row.tuning.watch_limits and row.clock.samples and not row.suspended:
        value = latest_value(row)
        if not math.isnan(value):
            await_delay(row, unwrap(row.bearing, row.tuning, value) if row.tuning.wraps_at else value, time)
