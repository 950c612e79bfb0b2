"""The longest of something that recurs, such as a stay, and from that how long is too long."""

import math
from typing import Annotated

from streamd.config.durations import DAY
from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Doubles, Floats, Record, Single

_KEPT = 3
_MEMORY = 90 * DAY
_ALIKE = 2.0  # the longest counts only if the next is at least half as long: one odd case must hide no later one
_LEAST_MARGIN = 2.0


class Longest(Record):
    count: Single  # of all that were noted
    sizes: Annotated[Floats, _KEPT]  # the largest first
    times: Annotated[Doubles, _KEPT]


@kernel
def note_size(longest: Longest, size: float, time: float) -> None:
    longest.count += 1
    for place in range(_KEPT):
        if time - longest.times[place] > _MEMORY:  # it halves, so that a rare thing is not forgotten all at once
            longest.sizes[place], longest.times[place] = longest.sizes[place] / 2, time
    for place in range(_KEPT):
        if size >= longest.sizes[place]:
            longest.sizes[place], size = size, float(longest.sizes[place])
            longest.times[place], time = time, longest.times[place]


@kernel
def largest_usual(longest: Longest) -> float:
    first, second = float(longest.sizes[0]), float(longest.sizes[1])
    return first if longest.count < _KEPT or first <= _ALIKE * second else second


@kernel
def too_long(longest: Longest, between_alarms: float) -> float:
    """A size that comes once in so many times, if sizes scatter as waiting times do. Infinite until two are known."""
    if longest.count < 2:
        return math.inf
    return largest_usual(longest) * max(math.log(max(between_alarms, 1.0)) / math.log(longest.count + 1), _LEAST_MARGIN)
