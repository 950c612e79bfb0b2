"""Learns the silences that a channel keeps at the same time of each day, or of each week."""

from typing import Annotated

from streamd.config.durations import DAY, HOUR
from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Record, Short, Single

_MOST_KEPT = 8
_WEEK = 7 * DAY
_MOST_SLACK, _SLACK = 1.5 * HOUR, 0.25  # the second is a share of the silence
_DAILY_WITHIN = 4  # days; a weekend may lie between two nights
_WEEKS_KEPT = 3  # so that holidays do not end a weekly silence
_WEEK_DAYS = 7
_MOST_TIMES = 100  # that are counted, to keep the field small


class RegularSilence(Record):
    began: float  # the latest time, on the clocks of the channel's zone
    length: Single
    times: Short
    daily: bool


class Silences(Record):
    regular: Annotated[list[RegularSilence], _MOST_KEPT]


@kernel
def _slack(silence: RegularSilence) -> float:
    return min(_SLACK * silence.length, _MOST_SLACK)


@kernel
def _is_kept(silence: RegularSilence, time: float) -> bool:
    """A daily silence is forgotten sooner."""
    return time - silence.began <= (_DAILY_WITHIN + 1 if silence.daily else _WEEKS_KEPT * _WEEK_DAYS + 1) * DAY


@kernel
def note_silence(silences: Silences, began: float, length: float) -> None:
    weakest = silences.regular[0]
    for place in range(_MOST_KEPT):
        silence = silences.regular[place]
        if began < silence.began or not _is_kept(silence, began):
            silence.times = 0
        days = round((began - silence.began) / DAY) if silence.times else 0
        late = began - silence.began - days * DAY
        alike = days > 0 and max(abs(late), abs(late + length - silence.length)) <= _slack(silence)
        if alike and (silence.daily or days <= _DAILY_WITHIN or days % _WEEK_DAYS == 0):
            silence.began, silence.length, silence.times = began, length, min(silence.times + 1, _MOST_TIMES)
            silence.daily |= days % _WEEK_DAYS != 0
            return
        if (min(silence.times, 2), silence.length) < (min(weakest.times, 2), weakest.length):
            weakest = silence
    weakest.began, weakest.length, weakest.times, weakest.daily = began, length, 1, False


@kernel
def usual_silence(silences: Silences, began: float) -> float:
    """For how long a silence that begins at this time is one of the channel's regular silences."""
    longest = 0.0
    for place in range(_MOST_KEPT):
        silence = silences.regular[place]
        if silence.times >= 2 and _is_kept(silence, began):
            into = (began - silence.began + _slack(silence)) % (DAY if silence.daily else _WEEK) - _slack(silence)
            longest = max(longest, silence.length + _slack(silence) - into if into < silence.length else 0.0)
    return longest
