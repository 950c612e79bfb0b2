"""A channel's envelope: what it has done and come back from, which is no news the next time.

It is a range for each of several figures: the readings, their running means over a minute to four days, and the
sizes of drifts, jumps and noise. A new extreme is set aside, and joins the range only once the figure has come
back. Wander comes back and is learnt; a creeping fault does not, and never is.
"""

import math
from typing import Annotated

import numpy as np

from streamd.config.durations import DAY
from streamd.detect.compiling.compiled import hot_kernel, kernel
from streamd.detect.compiling.layout import Cold, Doubles, Record, Short
from streamd.detect.learning.readings import median_of_three
from streamd.detect.learning.recent import (
    FEWEST_IN_A_DAY,
    Recent,
    close_day,
    drop_today,
    move_recent,
    note_recent,
    restart_recent,
)

# Places in `Envelope.ranges`. The levels come first: the readings, then their means from the shortest on.
READINGS, DAY_MEAN, LONGEST_MEAN = 0, 6, 7
LEVELS = 8
# Sizes, from zero up. Only episodes teach the last three. One place is free, as saved rows have it.
DRIFT, NOISE_SIZE, _, RISE, FALL, GROWTH = range(LEVELS, LEVELS + 6)
RANGES = GROWTH + 1
NOTHING = -1  # in place of a range

SPANS = 4.0 ** (np.arange(LEVELS) - DAY_MEAN)  # of the means, in days
_RECURRING_DRIFTS = 1.2  # two in a budget period, of which the first has faded
_UPDATES_IN_A_SPAN = 8
_FEWEST_IN_AN_UPDATE = 4  # samples

# How a sample is learnt: at once, once the channel has come back from it, or not until an episode has ended.
AT_ONCE, ON_RETURN, SET_ASIDE = range(3)
_BACK_WITHIN = 4  # parts of an excursion; within one of the range, the figure has come back
_DRIFT_BEGINS = 3  # parts of the threshold; a drift's onset is when it passed the first
_SLACK_PARTS = 4  # of a range; a mean that is reset may lie outside by one


class Range(Record):
    low: float
    high: float
    lowest: float  # with what is still set aside
    highest: float
    floor: float  # beyond these, it is news
    ceiling: float
    inside: float  # when the figure was last within the range


class Mean(Record):
    value: float
    total: float  # gathered toward the next update
    seconds: float


class Envelope(Record):
    age: float  # seconds of samples taken
    total: float  # gathered for the shortest mean
    seconds: float
    gathered: Short
    shortest: Short  # the first mean that holds enough samples at this cadence
    day: float  # in seconds
    readings: Range
    noise_size: Range
    recent: Recent
    drift_began: Cold[float]
    drifts: Cold[float]  # that were reported and never confirmed; the count fades
    drift_allowance: Cold[float]  # seconds for which the last such one suppresses its like; negative if it fell
    raised_drift: Cold[float]  # the threshold that they and the budget call for
    plain_drift: Cold[float]  # and that for a drift unlike them
    means: Cold[Annotated[list[Mean], LEVELS]]
    ranges: Cold[Annotated[list[Range], RANGES]]
    kept_lows: Cold[Annotated[Doubles, RANGES]]  # as they were before the latest incident
    kept_highs: Cold[Annotated[Doubles, RANGES]]


@kernel
def range_at(envelope: Envelope, place: int) -> Range:
    """The two that every sample touches lie apart from the rest."""
    if place == READINGS:
        return envelope.readings
    return envelope.noise_size if place == NOISE_SIZE else envelope.ranges[place]


@kernel
def set_range(extent: Range, low: float, high: float) -> None:
    extent.low = extent.lowest = low
    extent.high = extent.highest = high


@kernel
def start_envelope(envelope: Envelope, low: float, high: float) -> None:
    """Begins again, from a channel that has been between two levels."""
    envelope.age = envelope.total = envelope.seconds = 0.0
    envelope.gathered, envelope.raised_drift, envelope.plain_drift = 0, math.inf, math.inf
    restart_recent(envelope.recent)
    for place in range(RANGES):
        extent = range_at(envelope, place)
        set_range(extent, low if place < LEVELS else 0.0, high if place < LEVELS else 0.0)
        extent.floor, extent.ceiling = -math.inf, math.inf
    for place in range(LEVELS):
        mean = envelope.means[place]
        mean.value, mean.total, mean.seconds = (low + high) / 2, 0.0, 0.0
    keep_envelope(envelope)


@kernel
def assume_envelope(envelope: Envelope, low: float, high: float, jump: float, noise: float, time: float) -> None:
    """Begins from what is known of a channel by other means than its samples."""
    start_envelope(envelope, low, high)
    set_range(envelope.noise_size, 0.0, noise)
    for place in range(RANGES):
        range_at(envelope, place).inside = time
    note_recent(envelope.recent, low, jump, 0.0)
    note_recent(envelope.recent, high, jump, 0.0)
    close_day(envelope.recent, time, 0.0, DAY)
    keep_envelope(envelope)


@kernel
def set_cadence(envelope: Envelope, interval: float) -> None:
    envelope.day = max(DAY, FEWEST_IN_A_DAY * interval)
    shortest = 1
    while shortest < DAY_MEAN and SPANS[shortest] * envelope.day < 2 * _FEWEST_IN_AN_UPDATE * interval:
        shortest += 1
    for place in range(shortest, envelope.shortest):  # they come into use, and know no better than the next one
        envelope.means[place].value = envelope.means[envelope.shortest].value
        set_range(envelope.ranges[place], envelope.readings.low, envelope.readings.high)
    envelope.shortest = shortest


@hot_kernel
def note(extent: Range, value: float, time: float, learning: int) -> bool:
    """True if the value is news."""
    if (
        extent.lowest == extent.low <= value <= extent.high == extent.highest
        and extent.floor <= value <= extent.ceiling
    ):
        extent.inside = time
        return False
    return _note_extreme(extent, value, time, learning)


@kernel
def _note_extreme(extent: Range, value: float, time: float, learning: int) -> bool:
    if value > extent.ceiling or value < extent.floor:
        learning = SET_ASIDE
    extent.lowest, extent.highest = min(extent.lowest, value), max(extent.highest, value)
    if learning != SET_ASIDE:
        # What was news but raised nothing, as on an unwatched side, has had no episode to show that it was harmless.
        if extent.lowest < extent.floor:
            extent.lowest = extent.low
        if extent.highest > extent.ceiling:
            extent.highest = extent.high
        if learning == AT_ONCE or _BACK_WITHIN * (value - extent.high) <= extent.highest - extent.high:
            extent.high, extent.ceiling = extent.highest, extent.ceiling + (extent.highest - extent.high)
        if learning == AT_ONCE or _BACK_WITHIN * (extent.low - value) <= extent.low - extent.lowest:
            extent.low, extent.floor = extent.lowest, extent.floor - (extent.low - extent.lowest)
    if extent.low <= value <= extent.high:
        extent.inside = time
    return value > extent.ceiling or value < extent.floor


@kernel
def share_of_margin(extent: Range, value: float) -> float:
    """How far a value has gone from the range toward being news: one at the threshold."""
    if extent.ceiling > extent.high < value:
        return (value - extent.high) / (extent.ceiling - extent.high)
    return (extent.low - value) / (extent.low - extent.floor) if extent.floor < extent.low > value else 0.0


@hot_kernel
def note_level(envelope: Envelope, level: float, seconds: float, time: float, learning: int) -> int:
    """Takes the present level. Returns the range of which it is news, if any."""
    envelope.age += seconds
    news = READINGS if note(envelope.readings, level, time, learning) else NOTHING
    envelope.total += level * seconds
    envelope.seconds += seconds
    envelope.gathered = min(envelope.gathered + 1, _FEWEST_IN_AN_UPDATE)
    due = SPANS[envelope.shortest] * envelope.day / _UPDATES_IN_A_SPAN
    if envelope.gathered < _FEWEST_IN_AN_UPDATE or envelope.seconds <= due:
        return news
    slow_news = _update_means(envelope, time, learning if news == NOTHING else SET_ASIDE)
    return slow_news if news == NOTHING else news


@kernel
def _update_means(envelope: Envelope, time: float, learning: int) -> int:
    """Each mean hands what it has gathered on to the next, so a sample costs the same however many there are."""
    total, seconds, news = envelope.total, envelope.seconds, NOTHING
    envelope.total = envelope.seconds = 0.0
    envelope.gathered = 0
    for place in range(envelope.shortest, LEVELS):
        mean, span = envelope.means[place], SPANS[place] * envelope.day
        total, seconds = total + mean.total, seconds + mean.seconds
        if seconds < span / _UPDATES_IN_A_SPAN:
            mean.total, mean.seconds = total, seconds
            break
        mean.total = mean.seconds = 0.0
        mean.value += (total / seconds - mean.value) * min(seconds / min(span + seconds / 2, envelope.age), 1.0)
        forming = learning == ON_RETURN and envelope.age < 2 * span  # it has had no time to come back from anything
        if note(envelope.ranges[place], mean.value, time, AT_ONCE if forming else learning) and news == NOTHING:
            news = place
        if place == DAY_MEAN and _note_drift(envelope, time, learning) and news == NOTHING:
            news = DRIFT
    return news


@kernel
def drift_of(envelope: Envelope) -> float:
    """How far today's mean lies from the level of one to three weeks ago; NaN until that is known."""
    return envelope.means[DAY_MEAN].value - envelope.recent.earlier_level


@kernel
def _note_drift(envelope: Envelope, time: float, learning: int) -> bool:
    drift, extent = drift_of(envelope), envelope.ranges[DRIFT]
    if not abs(drift) > envelope.plain_drift / _DRIFT_BEGINS:
        envelope.drift_began = time - envelope.day
    set_drift_threshold(envelope, time)
    return not math.isnan(drift) and note(extent, abs(drift), time, learning)


@kernel
def set_drift_threshold(envelope: Envelope, time: float) -> None:
    """One earlier drift suppresses only another that goes the same way, and is over as soon."""
    like = drift_of(envelope) * envelope.drift_allowance > 0 and time - envelope.drift_began < abs(
        envelope.drift_allowance
    )
    suppressed = like or envelope.drifts > _RECURRING_DRIFTS
    envelope.ranges[DRIFT].ceiling = envelope.raised_drift if suppressed else envelope.plain_drift


@kernel
def fade(envelope: Envelope, share: float, level: float) -> None:
    """Draws every range in toward the present level, so that what the channel no longer does becomes news again."""
    envelope.drifts *= 1 - share
    for place in range(RANGES):
        extent = range_at(envelope, place)
        middle = min(max(level if place < LEVELS else 0.0, extent.low), extent.high)
        above, below = share * (extent.high - middle), share * (middle - extent.low)
        extent.high, extent.highest = extent.high - above, extent.highest - above
        extent.low, extent.lowest = extent.low + below, extent.lowest + below


@kernel
def teach(extent: Range, most: float) -> None:
    """Widens a range toward what was set aside, by at most so much on each side. The rest is dropped."""
    set_range(extent, max(extent.lowest, extent.low - most), min(extent.highest, extent.high + most))


@kernel
def calm_means(envelope: Envelope, level: float) -> None:
    """Takes what is left of an episode out of the means, where it would be news a second time."""
    envelope.total = envelope.seconds = 0.0
    for place in range(1, LEVELS):
        mean, extent = envelope.means[place], envelope.ranges[place]
        slack = (extent.high - extent.low) / _SLACK_PARTS
        mean.value = median_of_three(mean.value, level, (envelope.recent.low + envelope.recent.high) / 2)
        mean.value = min(max(mean.value, extent.low - slack), extent.high + slack)
        mean.total = mean.seconds = 0.0


@kernel
def move_envelope(envelope: Envelope, change: float) -> None:
    """Carries all that is known of the channel's usual behaviour over to a new level."""
    for place in range(LEVELS):
        extent = range_at(envelope, place)
        set_range(extent, extent.low + change, extent.high + change)
        extent.floor, extent.ceiling = extent.floor + change, extent.ceiling + change
        envelope.kept_lows[place] += change
        envelope.kept_highs[place] += change
    move_recent(envelope.recent, change)


@kernel
def keep_envelope(envelope: Envelope) -> None:
    for place in range(RANGES):
        extent = range_at(envelope, place)
        envelope.kept_lows[place], envelope.kept_highs[place] = extent.low, extent.high


@kernel
def restore_envelope(envelope: Envelope, level: float) -> None:
    """Unlearns everything since `keep_envelope`."""
    for place in range(RANGES):
        set_range(range_at(envelope, place), envelope.kept_lows[place], envelope.kept_highs[place])
    drop_today(envelope.recent)
    calm_means(envelope, level)
