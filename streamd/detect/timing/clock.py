"""Decides whether a sample's time can be believed, and keeps a channel's time moving forward.

Detectors see the sample's time plus an offset, which is zero until the device's clock steps back.
"""

from typing import Annotated

from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Cold, Doubles, Floats, Record

TAKEN, REPEATED, LATE, FUTURE, RESET, NO_SAMPLE, SET_ASIDE = range(7)
_LANDMARKS = 40
_FEWEST_FOR_RESET = 3
_LEAP = 100  # usual intervals
_CLOCK_SKEW = 300.0
_LONGEST_BACKLOG = 30 * 86400.0


class Clock(Record):
    samples: int
    time: float  # of the last sample taken, with the offset
    value: float
    stamp: float  # the same, as the device gave it
    earlier_stamp: float
    offset: float
    arrival: float
    deaf: float  # how long the driver had been unable to listen, in all, at that arrival
    late_run: int
    late_first: Cold[float]
    late_last: Cold[float]
    late_arrival: Cold[float]
    resending: Cold[bool]
    future_stamp: float
    leapt_from: Cold[float]  # the stretch that the last leap passed over
    leapt_to: Cold[float]
    leapt_wildly: Cold[bool]  # into the future, or further than any backlog reaches
    first_stamp: Cold[float]
    first_value: Cold[float]
    # Past samples at ages that double, to tell a resend from a clock that stepped back.
    landmark_stamps: Cold[Annotated[Doubles, _LANDMARKS]]
    landmark_values: Cold[Annotated[Floats, _LANDMARKS]]


@kernel
def admit(clock: Clock, stamp: float, value: float, now: float, interval: float, repeats: bool, live: bool) -> int:
    """The verdict on a sample. `repeats` allows the same time and value twice, as failure events do."""
    if clock.samples == 0:
        clock.first_stamp, clock.first_value = stamp, value
        return TAKEN
    if stamp < clock.stamp:
        if not _has_stepped_back(clock, stamp, value, now, interval, live):
            return LATE
        clock.offset = clock.time + interval - stamp
        clock.first_stamp, clock.first_value = stamp, value
        clock.leapt_from = clock.leapt_to = 0.0
        for index in range(_LANDMARKS):
            clock.landmark_stamps[index] = 0
        return RESET
    if stamp == clock.stamp and (clock.late_run > 0 or (value == clock.value and not repeats)):
        return REPEATED
    leap = stamp - clock.stamp
    if leap > _LEAP * interval and leap > _CLOCK_SKEW:
        # A leap past the present is believed only when the next sample carries on from it.
        if stamp > now + _CLOCK_SKEW and not clock.stamp < clock.future_stamp < stamp:
            clock.future_stamp = stamp
            return FUTURE
        clock.leapt_from, clock.leapt_to = clock.stamp, stamp
        clock.leapt_wildly = stamp > now + _CLOCK_SKEW or leap > _LONGEST_BACKLOG
        clock.offset = max(clock.offset - (leap - interval), 0.0)  # the clock may have been put right
    return TAKEN


@kernel
def _has_stepped_back(clock: Clock, stamp: float, value: float, now: float, interval: float, live: bool) -> bool:
    if clock.late_run == 0 or stamp < clock.late_last:
        clock.late_run, clock.resending = 0, False
        clock.late_first, clock.late_arrival = stamp, now
    clock.late_run += 1
    clock.late_last = stamp
    clock.resending |= stamp == clock.first_stamp and value == clock.first_value
    passed_landmark = clock.late_first <= clock.first_stamp
    for index in range(_LANDMARKS):
        landmark = clock.landmark_stamps[index]
        if landmark == stamp and abs(clock.landmark_values[index] - value) <= 1e-6 * abs(value):
            clock.resending = True
        passed_landmark |= clock.late_first <= landmark < stamp
    if clock.late_run < _FEWEST_FOR_RESET or stamp == clock.late_first:
        return False
    # A resend or a backlog comes in a burst, or between live samples; a wrong clock ticks in real time.
    waited = now - clock.late_arrival
    if waited >= max(10.0, 1.5 * interval) and 0.8 * waited <= stamp - clock.late_first <= 1.25 * waited:
        return True
    was_right = live and abs(clock.stamp - clock.arrival) <= _CLOCK_SKEW
    if clock.resending or (was_right and clock.stamp - stamp <= _LONGEST_BACKLOG):
        return False
    if clock.leapt_from < clock.late_first < clock.leapt_to and clock.leapt_wildly:
        return True
    # A file has no arrival times, so there one stamp out of line is taken for a wild one.
    lone_wild_stamp = not live and clock.late_first > clock.earlier_stamp
    return lone_wild_stamp or (passed_landmark and not clock.leapt_from < clock.late_first < clock.leapt_to)


@kernel
def disown_future(clock: Clock, stamp: float, now: float, interval: float) -> None:
    """For a channel taught from a recording that ends in the future, as one in another time zone may."""
    if clock.stamp > now + _CLOCK_SKEW:
        clock.offset, clock.stamp = clock.time + interval - stamp, stamp - max(interval, 1e-3)


@kernel
def take(clock: Clock, stamp: float, value: float, arrival: float, deaf: float) -> None:
    clock.samples += 1
    clock.earlier_stamp, clock.stamp, clock.value = clock.stamp, stamp, value
    clock.time = stamp + clock.offset
    clock.arrival, clock.deaf = arrival, deaf
    clock.late_run, clock.future_stamp = 0, 0.0
    if clock.samples & 3 == 0:
        level, rest = 0, clock.samples >> 2
        while rest & 1 == 0 and level < _LANDMARKS // 2 - 1:
            level, rest = level + 1, rest >> 1
        slot = 2 * level + (rest >> 1 & 1)
        clock.landmark_stamps[slot], clock.landmark_values[slot] = stamp, value
