"""Learns how often a channel reports, and from that how long a silence is too long."""

import math

from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Record
from streamd.detect.tuning import Tuning

_FEWEST_GAPS = 5
_MEMORY = 256
_SHORTEST_SILENCE = 30.0  # networks hiccup, however fast the channel is


class Cadence(Record):
    gaps: int
    interval: float
    jitter: float  # mean distance of a gap from the interval
    longest: float  # the longest gap that raised nothing, slowly forgotten
    overdue: int  # stale gaps in a row
    resuming: bool  # after a recording, so the next gap says nothing of the pace


@kernel
def learnt_silence(cadence: Cadence) -> float:
    if cadence.gaps < _FEWEST_GAPS or cadence.interval <= 0:
        return math.inf
    # 25 mean deviations cover the tail of arrivals that are wholly random.
    irregular = cadence.interval + 25 * cadence.jitter
    return max(5 * cadence.interval, irregular, 2 * cadence.longest, _SHORTEST_SILENCE)


@kernel
def longest_silence(cadence: Cadence, tuning: Tuning) -> float:
    return learnt_silence(cadence) if math.isnan(tuning.stale_after) else tuning.stale_after


@kernel
def doubt_cadence(cadence: Cadence) -> None:
    """Live samples may come at another pace than recorded ones. A few gaps outweigh the interval that is known."""
    cadence.gaps, cadence.longest, cadence.resuming = min(cadence.gaps, 1), 0.0, True


@kernel
def learn_gap(cadence: Cadence, gap: float) -> float:
    """Takes the time since the last sample. Returns the part of it that was ordinary."""
    if cadence.resuming:
        cadence.resuming = False
        return cadence.interval
    if gap > learnt_silence(cadence):
        cadence.overdue += 1
        if cadence.overdue < 2:
            return cadence.interval
        cadence.gaps, cadence.longest = 0, 0.0  # twice in a row is a new cadence
    cadence.overdue = 0
    cadence.gaps += 1
    weight = 1 / min(cadence.gaps, _MEMORY)
    cadence.interval += weight * (gap - cadence.interval)
    cadence.jitter += weight * (abs(gap - cadence.interval) - cadence.jitter)
    cadence.longest = max(cadence.longest * (1 - 1 / (8 * _MEMORY)), gap)
    return gap
