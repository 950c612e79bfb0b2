"""Reads an angle as a level that does not jump where the scale wraps round."""

import math

from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Record
from streamd.detect.tuning import Tuning

_OPPOSITE = 0.4  # of a turn from the anchor
_ALL_ROUND = 0.8  # of a turn; limits that span more leave no room to read an angle beyond half a turn


class Bearing(Record):
    anchor: float  # an angle is read within half a turn of this; NaN to take the first
    angle: float  # the last one, so read


@kernel
def unwrap(bearing: Bearing, tuning: Tuning, value: float) -> float:
    if math.isnan(bearing.anchor):
        bearing.anchor = bearing.angle = value
    turn = tuning.wraps_at
    angle = value - turn * math.floor((value - bearing.anchor) / turn + 0.5)
    # Noise about half a turn must not throw the reading from one side to the other.
    opposite = min(abs(angle - bearing.anchor), abs(bearing.angle - bearing.anchor)) > _OPPOSITE * turn
    if opposite and abs(angle - bearing.angle) > turn / 2 and not _ALL_ROUND * turn < tuning.high - tuning.low <= turn:
        angle += math.copysign(turn, bearing.angle - angle)
    bearing.angle = angle
    return angle
