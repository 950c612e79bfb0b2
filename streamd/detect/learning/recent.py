"""The last three weeks, a day at a time: how widely the channel swings now, and how far it jumps.

Its figures leave out the two most extreme days, so that one large event, old or new, blinds nothing.
"""

import math
from typing import Annotated

import numpy as np

from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Cold, Record, Word
from streamd.detect.learning.series_stats import ranked

DAYS = 21
_LATELY = 14  # days that give the swing
_LAG = 6  # days between the present and the earlier level
FEWEST_IN_A_DAY = 8  # samples; a slower channel's days are stretched to hold them
_LEFT_OUT, _DAYS_FOR_EACH = 2, 5
_FEWEST_DAYS = 4  # into which a young channel's age is parted
_DAYS_FOR_ONE_LEFT_OUT = 3  # at least, so that a range is left


class Day(Record):
    """Shorter than a day while the channel is young."""

    low: float
    high: float
    jump: float
    noisiest: float
    total: float
    samples: float
    seconds: float
    ended: float


class Recent(Record):
    today: Day
    length: float  # that today will have, in seconds
    used: Cold[Word]
    unbroken: Cold[Word]  # days since the level was last adopted
    low: Cold[float]
    high: Cold[float]
    jump: Cold[float]
    noisiest: Cold[float]  # zero while that is not known of every day
    earlier_level: Cold[float]  # one to three weeks ago; NaN until that is known
    earlier_swing: Cold[float]
    days: Cold[Annotated[list[Day], DAYS]]  # newest first


@kernel
def restart_recent(recent: Recent) -> None:
    recent.used = recent.unbroken = 0
    recent.length = recent.low = recent.high = recent.jump = recent.noisiest = 0.0
    recent.earlier_level = math.nan
    drop_today(recent)


@kernel
def drop_today(recent: Recent) -> None:
    recent.today.samples = 0


@kernel
def note_recent(recent: Recent, level: float, jump: float, seconds: float) -> bool:
    """True once today is complete, and `close_day` is due."""
    today = recent.today
    if today.samples == 0:
        today.low = today.high = level
        today.jump = today.noisiest = today.total = today.seconds = 0.0
    today.low, today.high, today.jump = min(today.low, level), max(today.high, level), max(today.jump, jump)
    today.total += level
    today.samples += 1
    today.seconds += seconds
    return today.seconds >= recent.length and today.samples >= FEWEST_IN_A_DAY


@kernel
def note_noise_size(recent: Recent, noise_size: float) -> None:
    recent.today.noisiest = max(recent.today.noisiest, noise_size)


@kernel
def allow_noise_size(recent: Recent, noise_size: float) -> None:
    for index in range(recent.used):
        recent.days[index].noisiest = max(recent.days[index].noisiest, noise_size)
    recent.noisiest = max(recent.noisiest, noise_size)


@kernel
def _copy(source: Day, target: Day) -> None:
    target.low, target.high, target.jump, target.ended = source.low, source.high, source.jump, source.ended
    target.total, target.samples, target.seconds = source.total, source.samples, source.seconds
    target.noisiest = source.noisiest


@kernel
def close_day(recent: Recent, time: float, age: float, day: float) -> None:
    recent.used, recent.unbroken = min(recent.used + 1, DAYS), min(recent.unbroken + 1, DAYS)
    for index in range(recent.used - 1, 0, -1):
        _copy(recent.days[index - 1], recent.days[index])
    recent.today.ended = time
    _copy(recent.today, recent.days[0])
    drop_today(recent)
    recent.length = min(day, age / _FEWEST_DAYS)
    _summarise(recent, age / day)


@kernel
def drop_days(recent: Recent, start: float, end: float) -> None:
    """Forgets the days that overlap a stretch of time, unless nothing else is known."""
    kept = 0
    for index in range(recent.used):
        day = recent.days[index]
        if day.ended < start or day.ended - day.seconds > end:
            _copy(day, recent.days[kept])
            kept += 1
    recent.used = kept or recent.used
    recent.unbroken = min(recent.unbroken, recent.used)
    drop_today(recent)


@kernel
def move_recent(recent: Recent, change: float) -> None:
    for index in range(recent.used):
        day = recent.days[index]
        day.low, day.high, day.total = day.low + change, day.high + change, day.total + change * day.samples
    recent.low, recent.high = recent.low + change, recent.high + change
    recent.earlier_level += change
    drop_today(recent)


@kernel
def widen_recent(recent: Recent, low: float, high: float, jump: float) -> None:
    for index in range(recent.used):
        day = recent.days[index]
        day.low, day.high, day.jump = min(day.low, low), max(day.high, high), max(day.jump, jump)
    recent.low, recent.high, recent.jump = min(recent.low, low), max(recent.high, high), max(recent.jump, jump)
    recent.earlier_swing = max(recent.earlier_swing, high - low)


@kernel
def _summarise(recent: Recent, age_in_days: float) -> None:
    used = int(recent.used)
    lows, highs, jumps, noises, means = np.empty(used), np.empty(used), np.empty(used), np.empty(used), np.empty(used)
    for index in range(used):
        day = recent.days[index]
        lows[index], highs[index], jumps[index], means[index] = day.low, day.high, day.jump, day.total / day.samples
        noises[index] = day.noisiest
    lately = min(used, _LATELY)
    if lately:
        left_out = min(_LEFT_OUT, int(age_in_days / _DAYS_FOR_EACH), lately // _DAYS_FOR_ONE_LEFT_OUT)
        recent.low, recent.high = ranked(lows[:lately], left_out), ranked(highs[:lately], lately - 1 - left_out)
        recent.jump = ranked(jumps[:lately], lately - 1 - left_out)
        recent.noisiest = ranked(noises[:lately], lately - 1 - left_out) * (ranked(noises[:lately], 0) > 0)
    recent.earlier_level = math.nan
    if recent.unbroken >= _LATELY and age_in_days >= 2 * _LAG:
        stop = int(recent.unbroken)
        recent.earlier_level = ranked(means[_LAG:stop], (stop - _LAG) // 2)
        recent.earlier_swing = ranked(highs[_LAG:stop], stop - _LAG - 2) - ranked(lows[_LAG:stop], 1)
