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
LIVE, STANDING, ABSENT, ALERTING, SILENT, WILD, FROZEN, STILL, BEYOND, RESUMING, LEARNING = range(11)
LAGS = 5
_SHORTEST_LAG, _LONGEST_LAG, _LONGEST_LAG_IN_SAMPLES = 2, 6 * HOUR, 48
_WILD = 10.0  # usual strays
_LIVELY = 24  # samples between changes, on average; one that holds longer is a setting, which cannot look frozen
_OVERDUE, _FROZEN = 3.5, 12.0  # usual gaps between samples, and between changes
_MEMORY, _UNRULY = 64.0, 3.0
HABIT, _HABIT_LASTS = 3.5, 30 * DAY  # leaps, as of a load that is switched
_FEWEST_STEPS_IN_A_READING = 10  # a larger change is an outage, and no step
_UNFILLED = 4  # samples before the median is filled
_FROZEN_RUN = 8  # equal readings, which say nothing of the noise
_FIRST_STRAY = 100  # parts of the reading; the first stray that is learnt is at most one
_UNRULY_CAP = 3  # times that growth, to which one stray is cut, so that it alone is not enough
_LATELY_OVER = 8  # samples
_LONG_MEMORIES = 32  # so that a growth of the noise stands out for thousands of samples
_CHANGE_MEMORIES = 4  # changes scatter more than strays do
_FEWEST_CHANGES = 3  # from which the time between them is known
_UNDONE_WITHIN = 4  # parts of a leap
_SIGN_OF_LIFE = 4  # parts of the usual change; less than one is flicker in the last digit


class Strays(Record):
    """How far a series' readings usually lie from the median of its last five."""

    readings: Readings
    samples: int
    usual: float
    wild: bool
    lately: float  # over a few samples, and over thousands
    ever: float
    unruly: bool  # it has become far noisier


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
    strays: Strays
    lagged_at: float
    lagged: Annotated[Doubles, LAGS]
    leap: float  # the latest wild move that lasted, and when
    leapt: float
    leaps: float  # of late
    missed: float  # the length of the latest stretch in which it was not sound, and its end
    resumed: float
    standing: int


@kernel
def note_stray(strays: Strays, value: float, time: float) -> None:
    """A wild reading stays wild until two more have borne it out."""
    readings = strays.readings
    stray = abs(note_reading(readings, value, time) - present_level(readings))
    strays.samples += 1
    step = (
        min(readings.least_change, abs(present_level(readings)) / _FEWEST_STEPS_IN_A_READING)
        if readings.flickers > 1
        else 0.0
    )
    strays.wild = strays.samples < MEDIAN_OF or stray > max(
        _WILD * strays.usual, FEWEST_STEPS * step, least_visible(value)
    )
    if strays.samples >= MEDIAN_OF and (readings.run < _FROZEN_RUN or step):
        bound = (
            OUTLIER_CAP * strays.usual
            if strays.usual
            else min(stray, abs(present_level(readings)) / _FIRST_STRAY or math.inf)
        )
        strays.usual += (min(stray, max(bound, step)) - strays.usual) / min(strays.samples - _UNFILLED, _MEMORY)
        strays.lately += (
            min(stray, _UNRULY_CAP * _UNRULY * strays.ever if strays.ever else strays.usual) - strays.lately
        ) / _LATELY_OVER
        strays.ever += (strays.usual - strays.ever) / min(strays.samples - _UNFILLED, _LONG_MEMORIES * _MEMORY)
        strays.unruly = (
            strays.samples > 2 * _MEMORY and strays.lately > (_UNRULY - strays.unruly) * strays.ever + step / 2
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
    """Takes what it was told, and sets its standing."""
    if reference.told != ABSENT and (reference.told_stamp != reference.stamp or reference.told == STANDING):
        _hear(reference, time, interval)
    standing, pace = reference.told, max(reference.usual_gap, interval)
    if standing == LIVE and time - reference.heard > _OVERDUE * pace:
        standing = SILENT
    elif standing <= STANDING and (reference.strays.wild or (reference.strays.unruly and reference.leaps < HABIT)):
        standing = WILD
    elif is_lively(reference, interval) and time - reference.changed > _FROZEN * max(reference.usual_hold, pace):
        standing = FROZEN
    reference.standing = standing
    if standing > STANDING and standing != FROZEN:
        return
    passed, value = time - reference.lagged_at, reference.strays.readings.last
    if passed > (_OVERDUE + 1) * pace and reference.strays.samples > MEDIAN_OF:
        reference.missed, reference.resumed = passed, time
    for lag in range(LAGS):
        kept = math.exp(-passed / lag_time(lag, interval)) if reference.lagged_at else 0.0
        reference.lagged[lag] = value + kept * (reference.lagged[lag] - value)
    reference.lagged_at = time


@kernel
def _hear(reference: Reference, time: float, interval: float) -> None:
    strays = reference.strays
    if strays.samples > _UNFILLED and time - reference.heard > _OVERDUE * max(reference.usual_gap, interval):
        reference.returned = time
    if strays.samples:
        gap = min(time - reference.heard, _OVERDUE * reference.usual_gap if strays.samples > _UNFILLED else math.inf)
        reference.usual_gap += (max(gap, interval) - reference.usual_gap) / min(strays.samples, _MEMORY)
    level, was_wild = present_level(strays.readings), strays.wild
    note_stray(strays, reference.told_value, time)
    leap = present_level(strays.readings) - level
    settled = strays.samples > MEDIAN_OF and time - reference.returned > _OVERDUE * reference.usual_gap
    if was_wild and settled and abs(leap) > _WILD * strays.usual / 2 and abs(leap) > least_visible(level):
        undone = abs(leap + reference.leap) < abs(leap) / _UNDONE_WITHIN and reference.leaps < HABIT
        reference.leaps = reference.leaps * math.exp((reference.leapt - time) / _HABIT_LASTS) + 1
        reference.leap, reference.leapt = 0.0 if undone else leap, time
        if undone:  # it was no true reading in between
            reference.lagged_at = 0.0
    reference.stamp, reference.heard = reference.told_stamp, time
    change = abs(strays.readings.last - reference.changed_to)
    if change > reference.usual_change / _SIGN_OF_LIFE or strays.samples == 1:
        reference.changed_to = strays.readings.last
        if reference.changes and not strays.wild:
            tamed = min(change, OUTLIER_CAP * reference.usual_change or math.inf, _WILD * strays.usual)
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
