"""Whether a drift goes beyond what the channel has done before and come back from. A warm week does not."""

import math

from streamd.detect.checks.shift.state import ShiftWatch
from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Record
from streamd.detect.learning import phase as phases
from streamd.detect.learning.precedent import LEVELS, READINGS, range_at
from streamd.detect.learning.readings import present_level

_DWARFS = 3.0  # times the largest comeback
_CLEAR = 2.0  # standard errors


class Ways(Record):
    """The fitted level's extremes in the present life, and how far it has ever come back from one.

    The precedent takes a young channel's every move for its way, wear included. This does not.
    """

    begun: bool
    since: float
    lowest: float
    highest: float
    largest_fall: float
    largest_rise: float


@kernel
def note_ways(ways: Ways, level: float, error: float, time: float) -> None:
    least, most = level - _CLEAR * error, level + _CLEAR * error
    if not ways.begun:
        ways.begun, ways.since, ways.lowest, ways.highest = True, time, most, least
    ways.lowest, ways.highest = min(ways.lowest, most), max(ways.highest, least)
    ways.largest_fall = max(ways.largest_fall, ways.highest - most)
    ways.largest_rise = max(ways.largest_rise, least - ways.lowest)


@kernel
def dwarfs_its_comebacks(
    ways: Ways, level: float, error: float, direction: float, caution: float, trifle: float
) -> bool:
    """A move of no more than a `trifle` does not, even where there has been no comeback."""
    gone, comeback = (
        (level - ways.lowest, ways.largest_fall) if direction > 0 else (ways.highest - level, ways.largest_rise)
    )
    return gone - _CLEAR * error > max(_DWARFS * caution * comeback, trifle)


@kernel
def has_left_its_precedent(watch: ShiftWatch, level: float, limit: float, direction: float, caution: float) -> bool:
    """By the margin of `shift`, or by half of the way that is left to the limit if that is less."""
    baseline, precedent, excursion = watch.baseline, watch.baseline.precedent, watch.shift.excursion
    if not phases.has_precedent(baseline.phase):
        return False
    usual = precedent.readings.high if direction > 0 else precedent.readings.low
    shifted = (
        watch.shift.episode.firing and excursion.direction == direction and (excursion.steady or not excursion.abrupt)
    )
    if shifted and direction * (level - usual) > 0:
        return True
    room = direction * (limit - usual)
    for place in range(LEVELS):
        if place == READINGS or place >= precedent.shortest:
            extent = range_at(precedent, place)
            figure = present_level(baseline.readings) if place == READINGS else precedent.means[place].value
            edge, news = (extent.high, extent.ceiling) if direction > 0 else (extent.low, extent.floor)
            if direction * (figure - edge) > min(abs(news - edge), caution * room / 2 if room > 0 else math.inf):
                return True
    return False
