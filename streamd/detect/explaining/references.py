"""What a channel knows of each of its references: its reading, its recent past, and whether it is to be believed."""

import math
from typing import Annotated

from streamd.config.durations import DAY, HOUR
from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Doubles, Record
from streamd.detect.learning.margins import FEWEST_STEPS
from streamd.detect.learning.readings import MEDIAN_OF, Readings, least_visible, note_reading, present_level
from streamd.detect.numerics import OUTLIER_CAP

# How a reference stands. The first two are sound, and the first four are for its own row to say.
LIVE, HELD, ABSENT, ALERTING, SILENT, WILD, FROZEN, STILL, BEYOND, RESUMING, LEARNING = range(11)
LAGS = 5
_SHORTEST_LAG, _LONGEST_LAG, _LONGEST_LAG_IN_SAMPLES = 2, 6 * HOUR, 48
_WILD = 10.0  # usual deviations
_LIVELY = 24  # samples between changes, on average; one that holds longer is a setting, which cannot look frozen
_OVERDUE, _FROZEN = 3.5, 12.0  # usual gaps between samples, and between changes
_MEMORY, _TOO_NOISY = 64.0, 3.0
REGULAR_LEAPS, _LEAPS_REMEMBERED = 3.5, 30 * DAY  # leaps, as of a load that is switched
_FEWEST_STEPS_IN_A_READING = 10  # a larger change is an outage, and no step
_UNFILLED = 4  # samples before the median is filled
_FROZEN_RUN = 8  # equal readings, which say nothing of the noise
_FIRST_DEVIATION = 100  # parts of the reading; the first deviation that is learnt is at most one
_NOISE_CAP = 3  # times that growth, to which one deviation is cut, so that it alone is not enough
_LATELY_OVER = 8  # samples
_LONG_MEMORIES = 32  # so that a growth of the noise stands out for thousands of samples
_CHANGE_MEMORIES = 4  # changes scatter more than deviations do
_FEWEST_CHANGES = 3  # from which the time between them is known
_UNDONE_WITHIN = 4  # parts of a leap
_SIGN_OF_LIFE = 4  # parts of the usual change; less than one is flicker in the last digit


class Scatter(Record):
    """How far a series' readings usually lie from the median of its last five."""

    readings: Readings
    samples: int
    usual: float
    wild: bool
    lately: float  # over a few samples, and over thousands
    ever: float
    too_noisy: bool  # it has become far noisier


class Reference(Record):
    told: int  # what its row said for the sample at hand
    told_stamp: float
    told_value: float
    stamp: float
    heard: float  # these times are on the explained channel's clock, so the two clocks need not agree
    changed: float
    changed_to: float
    usual_change: float
    changes: int
    returned: float  # from a silence, over which any move is natural
    usual_gap: float
    usual_hold: float
    scatter: Scatter
    lagged_at: float
    lagged: Annotated[Doubles, LAGS]
    leap: float  # the latest wild move that lasted, and when
    leapt: float
    leaps: float  # of late
    missed: float  # the length of the latest stretch in which it was not sound, and its end
    resumed: float
    reference_status: int


@kernel
def note_scatter(scatter: Scatter, value: float, time: float) -> None:
    """A wild reading stays wild until two more have borne it out."""
    readings = scatter.readings
    deviation = abs(note_reading(readings, value, time) - present_level(readings))
    scatter.samples += 1
    step = (
        min(readings.least_change, abs(present_level(readings)) / _FEWEST_STEPS_IN_A_READING)
        if readings.flickers > 1
        else 0.0
    )
    scatter.wild = scatter.samples < MEDIAN_OF or deviation > max(
        _WILD * scatter.usual, FEWEST_STEPS * step, least_visible(value)
    )
    if scatter.samples >= MEDIAN_OF and (readings.run < _FROZEN_RUN or step):
        bound = (
            OUTLIER_CAP * scatter.usual
            if scatter.usual
            else min(deviation, abs(present_level(readings)) / _FIRST_DEVIATION or math.inf)
        )
        scatter.usual += (min(deviation, max(bound, step)) - scatter.usual) / min(scatter.samples - _UNFILLED, _MEMORY)
        scatter.lately += (
            min(deviation, _NOISE_CAP * _TOO_NOISY * scatter.ever if scatter.ever else scatter.usual) - scatter.lately
        ) / _LATELY_OVER
        scatter.ever += (scatter.usual - scatter.ever) / min(scatter.samples - _UNFILLED, _LONG_MEMORIES * _MEMORY)
        scatter.too_noisy = (
            scatter.samples > 2 * _MEMORY
            and scatter.lately > (_TOO_NOISY - scatter.too_noisy) * scatter.ever + step / 2
        )


@kernel
def lag_time(lag: int, interval: float) -> float:
    shortest, longest = _SHORTEST_LAG * interval, max(_LONGEST_LAG, _LONGEST_LAG_IN_SAMPLES * interval)
    return float(shortest * (longest / shortest) ** (lag / (LAGS - 1)))


@kernel
def is_lively(reference: Reference, interval: float) -> bool:
    changes_often = reference.usual_hold < _LIVELY * max(interval, reference.usual_gap)
    return reference.told == LIVE and reference.changes > _FEWEST_CHANGES and changes_often


@kernel
def follow_reference(reference: Reference, time: float, interval: float) -> None:
    """Takes what it was told, and sets its status."""
    if reference.told != ABSENT and (reference.told_stamp != reference.stamp or reference.told == HELD):
        _hear(reference, time, interval)
    reference_status, pace = reference.told, max(reference.usual_gap, interval)
    if reference_status == LIVE and time - reference.heard > _OVERDUE * pace:
        reference_status = SILENT
    elif reference_status <= HELD and (
        reference.scatter.wild or (reference.scatter.too_noisy and reference.leaps < REGULAR_LEAPS)
    ):
        reference_status = WILD
    elif is_lively(reference, interval) and time - reference.changed > _FROZEN * max(reference.usual_hold, pace):
        reference_status = FROZEN
    reference.reference_status = reference_status
    if reference_status > HELD and reference_status != FROZEN:
        return
    passed, value = time - reference.lagged_at, reference.scatter.readings.last
    if passed > (_OVERDUE + 1) * pace and reference.scatter.samples > MEDIAN_OF:
        reference.missed, reference.resumed = passed, time
    for lag in range(LAGS):
        kept = math.exp(-passed / lag_time(lag, interval)) if reference.lagged_at else 0.0
        reference.lagged[lag] = value + kept * (reference.lagged[lag] - value)
    reference.lagged_at = time


@kernel
def _hear(reference: Reference, time: float, interval: float) -> None:
    scatter = reference.scatter
    if scatter.samples > _UNFILLED and time - reference.heard > _OVERDUE * max(reference.usual_gap, interval):
        reference.returned = time
    if scatter.samples:
        gap = min(time - reference.heard, _OVERDUE * reference.usual_gap if scatter.samples > _UNFILLED else math.inf)
        reference.usual_gap += (max(gap, interval) - reference.usual_gap) / min(scatter.samples, _MEMORY)
    level, was_wild = present_level(scatter.readings), scatter.wild
    note_scatter(scatter, reference.told_value, time)
    leap = present_level(scatter.readings) - level
    settled = scatter.samples > MEDIAN_OF and time - reference.returned > _OVERDUE * reference.usual_gap
    if was_wild and settled and abs(leap) > _WILD * scatter.usual / 2 and abs(leap) > least_visible(level):
        undone = abs(leap + reference.leap) < abs(leap) / _UNDONE_WITHIN and reference.leaps < REGULAR_LEAPS
        reference.leaps = reference.leaps * math.exp((reference.leapt - time) / _LEAPS_REMEMBERED) + 1
        reference.leap, reference.leapt = 0.0 if undone else leap, time
        if undone:  # it was no true reading in between
            reference.lagged_at = 0.0
    reference.stamp, reference.heard = reference.told_stamp, time
    change = abs(scatter.readings.last - reference.changed_to)
    if change > reference.usual_change / _SIGN_OF_LIFE or scatter.samples == 1:
        reference.changed_to = scatter.readings.last
        if reference.changes and not scatter.wild:
            tamed = min(change, OUTLIER_CAP * reference.usual_change or math.inf, _WILD * scatter.usual)
            reference.usual_change += (tamed - reference.usual_change) / min(
                reference.changes, _CHANGE_MEMORIES * _MEMORY
            )
        if reference.changes:
            held = min(
                time - reference.changed,
                _FROZEN * reference.usual_hold if reference.changes > _FEWEST_CHANGES else math.inf,
            )
            reference.usual_hold += (held - reference.usual_hold) / min(reference.changes, _CHANGE_MEMORIES * _MEMORY)
        reference.changed, reference.changes = time, reference.changes + 1
