"""Learns the silences that a channel keeps at the same time of each day, or of each week."""

from typing import Annotated

from streamd.config.durations import DAY, HOUR
from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Record, Short, Single

_HABITS = 8
_WEEK = 7 * DAY
_MOST_SLACK, _SLACK = 1.5 * HOUR, 0.25  # the second is a share of the silence
_DAILY_WITHIN = 4  # days; a weekend may lie between two nights
_WEEKS_KEPT = 3  # so that holidays do not end a weekly habit
_WEEK_DAYS = 7
_MOST_TIMES = 100  # that are counted, to keep the field small


class Habit(Record):
    began: float  # the latest time, on the clocks of the channel's zone
    length: Single
    times: Short
    daily: bool


class Silences(Record):
    habits: Annotated[list[Habit], _HABITS]


@kernel
def _slack(habit: Habit) -> float:
    return min(_SLACK * habit.length, _MOST_SLACK)


@kernel
def _is_kept(habit: Habit, time: float) -> bool:
    """A daily habit is forgotten sooner."""
    return time - habit.began <= (_DAILY_WITHIN + 1 if habit.daily else _WEEKS_KEPT * _WEEK_DAYS + 1) * DAY


@kernel
def note_silence(silences: Silences, began: float, length: float) -> None:
    weakest = silences.habits[0]
    for place in range(_HABITS):
        habit = silences.habits[place]
        if began < habit.began or not _is_kept(habit, began):
            habit.times = 0
        days = round((began - habit.began) / DAY) if habit.times else 0
        late = began - habit.began - days * DAY
        alike = days > 0 and max(abs(late), abs(late + length - habit.length)) <= _slack(habit)
        if alike and (habit.daily or days <= _DAILY_WITHIN or days % _WEEK_DAYS == 0):
            habit.began, habit.length, habit.times = began, length, min(habit.times + 1, _MOST_TIMES)
            habit.daily |= days % _WEEK_DAYS != 0
            return
        if (min(habit.times, 2), habit.length) < (min(weakest.times, 2), weakest.length):
            weakest = habit
    weakest.began, weakest.length, weakest.times, weakest.daily = began, length, 1, False


@kernel
def usual_silence(silences: Silences, began: float) -> float:
    """For how long a silence that begins at this time is one of the channel's habits."""
    longest = 0.0
    for place in range(_HABITS):
        habit = silences.habits[place]
        if habit.times >= 2 and _is_kept(habit, began):
            into = (began - habit.began + _slack(habit)) % (DAY if habit.daily else _WEEK) - _slack(habit)
            longest = max(longest, habit.length + _slack(habit) - into if into < habit.length else 0.0)
    return longest
