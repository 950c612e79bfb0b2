"""Decides whether a sample's stamp can be believed, and what its time is. Nothing else reads a stamp as a time.

A sample has three times. Each is its stamp plus an offset, which is zero while the device's clock is right.

- Its *time* never runs backward. The checks measure durations on it.
- Its *real time* is the best estimate of when it was measured, and gives the time of day.
- Its *date* is what alerts and pages show. A recording keeps its own stamps, so that its rows can be found.
"""

from typing import Annotated, NamedTuple

from streamd.detect.compiling.compiled import hot_kernel, kernel
from streamd.detect.compiling.layout import Cold, Doubles, Floats, Record
from streamd.detect.numerics import is_about

TAKEN, REPEATED, LATE, FUTURE, RESET, NO_SAMPLE, SET_ASIDE = range(VERDICTS := 7)
CLOCK_SKEW = 300.0  # seconds by which a right clock may differ from ours
_OLD_SAMPLES = 40
_FEWEST_FOR_RESET = 3
_LEAP = 100  # usual intervals
_LONGEST_BACKLOG = 30 * 86400.0
_EARLIEST_LIVE = 631_152_000.0  # 1990; a clock that has lost its time starts from 1970 or 1980
_HALF_HOUR, _FURTHEST_ZONE = 1800.0, 15 * 3600.0
_PROMPT = 30.0  # seconds within which a live sample arrives
_TICK = 0.001  # the finest difference of dates
_STEP_BACK = 5.0  # by which a clock may be put right, and its next change still be the latest
_SINGLE_ERROR = 1e-6  # of a value that was kept in single precision
_LEAST_WAIT = 10.0  # seconds, which no burst of old messages lasts
_INTERVALS_WAITED = 1.5  # so that at least two samples have come in real time


class Present(NamedTuple):
    """The driver's clock."""

    now: float
    live: bool  # samples come as they are measured, so `now` is also their time of arrival
    downtime: float  # how long the driver has been unable to listen, in all


class Clock(Record):
    samples: int
    time: float  # of the last sample taken
    value: float
    stamp: float  # of that sample, as the device gave it
    earlier_stamp: float
    offset: float  # from a stamp to its time
    real_offset: float
    date_offset: float  # not zero while a live device's clock is known to be wrong
    arrival: float
    downtime: float  # the driver's downtime at that arrival
    late_run: int
    late_first: Cold[float]
    late_last: Cold[float]
    late_arrival: Cold[float]
    resending: Cold[bool]
    future_stamp: float
    last_right: Cold[float]  # the last stamp before the clock went wrong
    leapt_from: Cold[float]  # the stretch that the last leap passed over
    leapt_to: Cold[float]
    leapt_after: Cold[int]  # so many samples
    leapt_wildly: Cold[bool]  # into the future, or further than any backlog reaches
    first_stamp: Cold[float]
    first_value: Cold[float]
    # Past samples at ages that double, to tell a resend from a clock that stepped back.
    old_sample_stamps: Cold[Annotated[Doubles, _OLD_SAMPLES]]
    old_sample_values: Cold[Annotated[Floats, _OLD_SAMPLES]]


@kernel
def date_of(clock: Clock) -> float:
    return clock.stamp + clock.date_offset


@kernel
def real_time_of(clock: Clock) -> float:
    return clock.stamp + clock.real_offset


@kernel
def when(clock: Clock, live: bool) -> float:
    """The last sample's place on the driver's clock, by which the samples of different channels are compared."""
    return date_of(clock) if live else real_time_of(clock)


def as_date(clock: Clock, time: float) -> float:
    return time - (clock.offset - clock.date_offset)


@kernel
def silence_at(clock: Clock, present: Present) -> float:
    """Since the last sample, less the time in which none could have been heard."""
    return present.now - clock.arrival - (present.downtime - clock.downtime)


@kernel
def latest_stamp(clock: Clock, stamp: float, value: float) -> float:
    """For a channel that reports on change: a new value that is only just older still counts as its latest."""
    if max(clock.stamp - _STEP_BACK, 0.0) <= stamp < clock.stamp and value != clock.value:
        return stamp if stamp == clock.earlier_stamp else clock.stamp
    return stamp


@hot_kernel
def admit(
    clock: Clock, stamp: float, value: float, present: Present, interval: float, repeats: bool, holds_value: bool
) -> int:
    """The verdict on a sample. It sets the offsets for one that is to be taken.

    `repeats` allows the same time and value twice, as failure events do. `holds_value` says that the value holds
    until it changes, so that no later sample would mend its loss.
    """
    if clock.samples == 0:
        clock.first_stamp, clock.first_value = stamp, value
    elif stamp < clock.stamp:
        stepped_back = _has_stepped_back(clock, stamp, value, present, interval)
        if not (stepped_back or (holds_value and _cannot_be_old(clock, stamp, value, present))):
            return LATE
        _follow_jump(clock, clock.late_first, stamp, value, present, interval)
        return RESET
    elif stamp == clock.stamp and (clock.late_run > 0 or (value == clock.value and not repeats)):
        return REPEATED
    elif clock.date_offset:
        return _admit_wrong(clock, stamp, value, present, interval)
    elif stamp - clock.stamp > max(_LEAP * interval, CLOCK_SKEW):
        return _admit_leap(clock, stamp, value, present, interval, holds_value)
    if present.live and (
        _is_absurd(stamp, present.now) or (holds_value and clock.samples == 0 and stamp > present.now + CLOCK_SKEW)
    ):
        clock.date_offset, clock.last_right = present.now - stamp, _EARLIEST_LIVE
        clock.real_offset = clock.real_offset if clock.samples else clock.date_offset
    return TAKEN


@kernel
def _cannot_be_old(clock: Clock, stamp: float, value: float, present: Present) -> bool:
    """Whether one older sample shows by itself that the clock has stepped back, and is no resend and no backlog."""
    if clock.resending or stamp == clock.earlier_stamp:
        return False
    if stamp < clock.first_stamp - _LONGEST_BACKLOG or (
        clock.leapt_wildly and clock.leapt_from < stamp < clock.leapt_to
    ):
        return clock.stamp - stamp > _LONGEST_BACKLOG
    # A clock that has changed its zone is behind by whole half hours, and its message comes alone.
    behind, alone = present.now - stamp, present.now - clock.arrival > _PROMPT and present.downtime == clock.downtime
    by_a_zone = _HALF_HOUR / 2 < behind < _FURTHEST_ZONE and (behind + _PROMPT) % _HALF_HOUR < 2 * _PROMPT
    return present.live and alone and by_a_zone and value != clock.value and clock.late_run == 1


@kernel
def _admit_wrong(clock: Clock, stamp: float, value: float, present: Present, interval: float) -> int:
    """For a later stamp of a clock that is known to be wrong. A backlog of it is dated by its arrival, in order."""
    early = stamp + clock.date_offset - present.now
    if early > _LONGEST_BACKLOG or (early > CLOCK_SKEW and _is_right_again(clock, stamp, present.now)):
        _follow_jump(clock, stamp, stamp, value, present, interval)
    elif early > 0:
        clock.date_offset = max(present.now, date_of(clock) + min(stamp - clock.stamp, _TICK)) - stamp
    return TAKEN


@kernel
def _admit_leap(clock: Clock, stamp: float, value: float, present: Present, interval: float, holds_value: bool) -> int:
    leap, now = stamp - clock.stamp, present.now
    is_future, carries_on = stamp > now + CLOCK_SKEW, clock.stamp < clock.future_stamp < stamp
    goes_wrong = stamp > now + _LONGEST_BACKLOG >= real_time_of(clock) or (is_future and holds_value and present.live)
    if is_future and not (carries_on or (goes_wrong and holds_value)):
        clock.future_stamp = stamp
        return FUTURE
    if goes_wrong:
        _follow_jump(clock, clock.future_stamp if carries_on else stamp, stamp, value, present, interval)
        return RESET
    if clock.samples == 1 and clock.stamp < _EARLIEST_LIVE <= stamp:  # it had yet to be set, and no time has passed
        clock.offset = clock.time - stamp
        return TAKEN
    clock.leapt_from, clock.leapt_to, clock.leapt_after = clock.stamp, stamp, clock.samples
    clock.leapt_wildly = is_future or leap > _LONGEST_BACKLOG
    # The leap may be a clock that was put right.
    clock.offset -= min(max(clock.offset, 0.0), leap - interval)
    clock.real_offset -= min(max(clock.real_offset, 0.0), leap - interval)
    return TAKEN


@kernel
def _is_absurd(stamp: float, now: float) -> bool:
    return not _EARLIEST_LIVE <= stamp <= now + _LONGEST_BACKLOG


@kernel
def _is_right_again(clock: Clock, stamp: float, now: float) -> bool:
    return min(clock.last_right, now - CLOCK_SKEW) <= stamp <= now + CLOCK_SKEW


@kernel
def _follow_jump(clock: Clock, first: float, stamp: float, value: float, present: Present, interval: float) -> None:
    """Carries the times on across a jump of the device's clock. `first` is the first stamp after that jump."""
    # It may only be back from a stretch of wild stamps, or from a lone one, and then it is the clock that it was.
    is_lone = clock.earlier_stamp < first < clock.stamp and clock.real_offset > -_LONGEST_BACKLOG
    returns = is_lone or clock.leapt_from < first < clock.leapt_to
    if present.live and _has_jumped_wrong(clock, stamp, present.now, returns):
        clock.last_right = clock.last_right if clock.date_offset else clock.stamp
        clock.date_offset = clock.real_offset = present.now - stamp
    elif clock.date_offset:
        clock.date_offset = clock.real_offset = 0.0
    elif not returns:
        clock.real_offset = real_time_of(clock) + interval - first
    clock.offset = clock.time + interval - stamp
    clock.first_stamp, clock.first_value = stamp, value
    clock.leapt_from = clock.leapt_to = 0.0
    for index in range(_OLD_SAMPLES):
        clock.old_sample_stamps[index] = 0


@kernel
def _was_right(clock: Clock) -> bool:
    return abs(clock.stamp - clock.arrival) <= CLOCK_SKEW


@kernel
def _has_jumped_wrong(clock: Clock, stamp: float, now: float, returns: bool) -> bool:
    """A live device may be sending old samples, so a stamp that is not of now is no proof by itself."""
    if clock.date_offset:
        return not _is_right_again(clock, stamp, now)
    far_back = clock.stamp - stamp > _LONGEST_BACKLOG and not returns
    return abs(stamp - now) > CLOCK_SKEW and (_is_absurd(stamp, now) or stamp > now or _was_right(clock) or far_back)


@kernel
def _has_stepped_back(clock: Clock, stamp: float, value: float, present: Present, interval: float) -> bool:
    if clock.late_run == 0 or stamp < clock.late_last:
        clock.late_run, clock.resending = 0, False
        clock.late_first, clock.late_arrival = stamp, present.now
    clock.late_run += 1
    clock.late_last = stamp
    clock.resending |= stamp == clock.first_stamp and value == clock.first_value
    passed_old_sample = clock.late_first <= clock.first_stamp
    for index in range(_OLD_SAMPLES):
        old_sample = clock.old_sample_stamps[index]
        if old_sample == stamp and abs(clock.old_sample_values[index] - value) <= _SINGLE_ERROR * abs(value):
            clock.resending = True
        passed_old_sample |= clock.late_first <= old_sample < stamp
    if clock.date_offset < -CLOCK_SKEW and _is_right_again(clock, stamp, present.now):
        return True
    if clock.late_run < _FEWEST_FOR_RESET or stamp == clock.late_first:
        return False
    # A resend or a backlog comes in a burst, or between live samples; a wrong clock ticks in real time.
    waited = present.now - clock.late_arrival
    if waited >= max(_LEAST_WAIT, _INTERVALS_WAITED * interval) and is_about(stamp - clock.late_first, waited):
        return True
    if clock.resending or (present.live and _was_right(clock) and clock.stamp - stamp <= _LONGEST_BACKLOG):
        return False
    fills_a_gap = clock.leapt_from < clock.late_first < clock.leapt_to
    # A file has no arrival times, so there the stamps that are out of line are taken for wild once they are fewer.
    outnumbered = clock.late_first > clock.earlier_stamp or (
        fills_a_gap and clock.late_run > clock.samples - clock.leapt_after
    )
    return (outnumbered and not present.live) or (clock.leapt_wildly if fills_a_gap else passed_old_sample)


@kernel
def adopt_times(clock: Clock, date: float, real_time: float, value: float, interval: float) -> int:
    """As `admit`, for a sample that is made of others. Their clocks have decided its times already."""
    if clock.samples and date == clock.stamp and value == clock.value:
        return REPEATED
    stepped_back = clock.samples > 0 and date < clock.stamp
    leapt = (
        clock.samples > 0 and clock.real_offset - (real_time - date) > CLOCK_SKEW
    )  # their clocks did, and no time has passed
    if stepped_back or leapt:
        clock.offset = clock.time + interval - date
    clock.real_offset, clock.date_offset = real_time - date, 0.0
    return RESET if stepped_back else TAKEN


@kernel
def disown_future(clock: Clock, stamp: float, now: float, interval: float) -> None:
    """For a channel taught from a recording that ends in the future, as one in another time zone may."""
    if stamp < clock.stamp > now + CLOCK_SKEW:
        clock.offset, clock.stamp = clock.time + interval - stamp, stamp - max(interval, _TICK)


def resume_recording(clock: Clock, present: Present) -> None:
    """For a clock that a recording has set. Live samples from that time are a backlog, and no clock that fell back."""
    clock.leapt_from, clock.leapt_to, clock.leapt_wildly = (
        max(clock.first_stamp - _LONGEST_BACKLOG, 0.0),
        clock.stamp,
        False,
    )
    clock.leapt_after = 0
    clock.arrival, clock.downtime, clock.late_run = present.now, present.downtime, 0


def follow_on(clock: Clock, time: float) -> None:
    """For a live clock whose channel has been taught up to `time`, on the times of day that the stamps give."""
    ahead = max(time - clock.time, 0.0)
    clock.time, clock.offset, clock.real_offset = clock.time + ahead, clock.offset + ahead, clock.date_offset


@hot_kernel
def take(clock: Clock, stamp: float, value: float, present: Present) -> None:
    clock.samples += 1
    clock.earlier_stamp, clock.stamp, clock.value = clock.stamp, stamp, value
    clock.time = stamp + clock.offset
    clock.arrival, clock.downtime = present.now if present.live else real_time_of(clock), present.downtime
    clock.late_run, clock.future_stamp = 0, 0.0
    if clock.samples & 3 == 0:
        level, rest = 0, clock.samples >> 2
        while rest & 1 == 0 and level < _OLD_SAMPLES // 2 - 1:
            level, rest = level + 1, rest >> 1
        slot = 2 * level + (rest >> 1 & 1)
        clock.old_sample_stamps[slot], clock.old_sample_values[slot] = stamp, value
