"""The local hours of the week at which a channel has been in each of its states."""

from typing import Annotated

import numpy as np

from streamd.config.durations import HOUR
from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Bytes, Record
from streamd.detect.learning.states import MOST_STATES

_HOURS, _WEEKS = 7 * 24, 7
_USUAL = 2  # times; one holiday makes no timetable
_FEWEST_DAYS, _FEWEST_WEEKS = 9, 3  # for a daily timetable, and for a weekly one
_REGULAR = 0.7  # the share of the hours that must have only one usual state
_HOURS_A_DAY = 24


class Timetable(Record):
    hour: float  # the latest that was noted, counted from 1970
    hours: float  # noted in all
    regular: bool
    weeks: Annotated[Bytes, _HOURS, MOST_STATES]  # a bit for each of the last weeks, the present one lowest


@kernel
def note_hour(timetable: Timetable, local_time: float, state: int) -> None:
    hour = local_time // HOUR
    slot = timetable.weeks[int(hour % _HOURS)]
    if hour != timetable.hour:
        timetable.hour, timetable.hours = hour, timetable.hours + 1
        for each in range(MOST_STATES):
            slot[each] = int(slot[each]) << 1 & (2 << _WEEKS) - 1
        if timetable.hours % _HOURS_A_DAY == 0:
            timetable.regular = _is_regular(timetable)
    if state < MOST_STATES:
        slot[state] |= 1


@kernel
def _times_seen(timetable: Timetable, slot: int, state: int) -> int:
    """Before the present hour. Until weeks can be compared, it counts that hour of every day."""
    weekly, count = timetable.hours >= _FEWEST_WEEKS * _HOURS, 0
    for each in range(slot if weekly else slot % _HOURS_A_DAY, _HOURS, _HOURS if weekly else _HOURS_A_DAY):
        bits = int(timetable.weeks[each, state]) >> (each == timetable.hour % _HOURS)
        while bits:
            count, bits = count + (bits & 1), bits >> 1
    return count


@kernel
def _is_regular(timetable: Timetable) -> bool:
    plain, usual_hours, odd_hours = 0, np.zeros(MOST_STATES), np.zeros(MOST_STATES)
    for slot in range(_HOURS):
        usual = odd = 0
        for state in range(MOST_STATES):
            seen = _times_seen(timetable, slot, state)
            usual_hours[state] += seen >= _USUAL
            odd_hours[state] += 0 < seen < _USUAL
            usual, odd = usual + (seen >= _USUAL), odd + (0 < seen < _USUAL)
        plain += usual == 1 and (odd == 0 or timetable.hours >= (_WEEKS - 1) * _HOURS)
    with_hours = 0
    for state in range(MOST_STATES):
        if odd_hours[state] > usual_hours[state] > 0:
            return False  # it comes when it likes, and has met some hours twice by chance
        with_hours += usual_hours[state] > 0
    return with_hours > 1 and timetable.hours >= _FEWEST_DAYS * _HOURS_A_DAY and plain >= _REGULAR * _HOURS


@kernel
def is_out_of_hours(timetable: Timetable, state: int) -> bool:
    """Whether the hour that was noted last seldom or never has this state."""
    return timetable.regular and _times_seen(timetable, int(timetable.hour % _HOURS), state) < _USUAL
