"""Whether a drift goes beyond what the channel has done before and come back from. A warm week does not."""

import math

from streamd.detect.checks.shift.state import ShiftWatch
from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Record
from streamd.detect.learning import phase as phases
from streamd.detect.learning.envelope import LEVELS, READINGS, range_at
from streamd.detect.learning.readings import present_level

_EXCEEDS = 3.0  # times the largest reversal
_CLEAR = 2.0  # standard errors


class Reversals(Record):
    """The fitted level's extremes in the present life, and how far it has ever come back from one.

    The envelope takes a young channel's every move for its way, wear included. This does not.
    """

    begun: bool
    since: float
    lowest: float
    highest: float
    largest_fall: float
    largest_rise: float


@kernel
def note_reversals(reversals: Reversals, level: float, error: float, time: float) -> None:
    least, most = level - _CLEAR * error, level + _CLEAR * error
    if not reversals.begun:
        reversals.begun, reversals.since, reversals.lowest, reversals.highest = True, time, most, least
    reversals.lowest, reversals.highest = min(reversals.lowest, most), max(reversals.highest, least)
    reversals.largest_fall = max(reversals.largest_fall, reversals.highest - most)
    reversals.largest_rise = max(reversals.largest_rise, least - reversals.lowest)


@kernel
def exceeds_its_reversals(
    reversals: Reversals, level: float, error: float, direction: float, threshold_factor: float, negligible: float
) -> bool:
    """A move of no more than a `negligible` does not, even where there has been no reversal."""
    gone, reversal = (
        (level - reversals.lowest, reversals.largest_fall)
        if direction > 0
        else (reversals.highest - level, reversals.largest_rise)
    )
    return gone - _CLEAR * error > max(_EXCEEDS * threshold_factor * reversal, negligible)


@kernel
def has_left_its_envelope(
    watch: ShiftWatch, level: float, limit: float, direction: float, threshold_factor: float
) -> bool:
    """By the margin of `shift`, or by half of the way that is left to the limit if that is less."""
    baseline, envelope, excursion = watch.baseline, watch.baseline.envelope, watch.shift.excursion
    if not phases.has_envelope(baseline.phase):
        return False
    usual = envelope.readings.high if direction > 0 else envelope.readings.low
    shifted = (
        watch.shift.episode.firing and excursion.direction == direction and (excursion.steady or not excursion.abrupt)
    )
    if shifted and direction * (level - usual) > 0:
        return True
    room = direction * (limit - usual)
    for place in range(LEVELS):
        if place == READINGS or place >= envelope.shortest:
            extent = range_at(envelope, place)
            figure = present_level(baseline.readings) if place == READINGS else envelope.means[place].value
            edge, news = (extent.high, extent.ceiling) if direction > 0 else (extent.low, extent.floor)
            if direction * (figure - edge) > min(
                abs(news - edge), threshold_factor * room / 2 if room > 0 else math.inf
            ):
                return True
    return False
