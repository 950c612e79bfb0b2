"""Learns how often a channel reports, and from that how long a silence is too long."""

import math

from streamd.config.durations import DAY, HOUR
from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Byte, Record, Single
from streamd.detect.numerics import is_about
from streamd.detect.tuning import Tuning

_FEWEST_GAPS = 5
_MEMORY = 256
_SHORTEST_SILENCE = 30.0  # networks hiccup, however fast the channel is
_SLOW_GAPS, _SLOW_KEPT, _SLOW_MARGIN = 3, 15 * DAY, 2.5  # like gaps in a row make a slow pace; for how long it holds
_AT_ONCE, _LONGEST_FIRST_BATCH = 2.0, HOUR
_JITTERS = 25  # mean deviations, which cover the tail of arrivals that are wholly random
_MISSED = 5  # intervals; a few lost messages are no fault
_REGULAR = 4  # parts of the interval; a regular channel's jitter is under one
_BURST = 4  # parts of the wait; a batch arrives within one
_LONGEST_MEMORIES = 8  # a long gap is rare, so it is kept longer than the mean


class Cadence(Record):
    gaps: int
    interval: float
    jitter: float  # mean distance of a gap from the interval
    longest: float  # the longest gap that raised nothing, slowly forgotten
    overdue: Byte  # stale gaps in a row
    resuming: bool  # after a recording, so the next gap says nothing of the pace
    alike: Byte  # gaps in a row like the last
    last_gap: Single
    slow: Single  # the slowest pace that it has kept lately, or the time between its batches
    batch_wait: Single  # before the latest batch, and the time that samples have taken to arrive since
    since_batch: Single
    batched: bool  # there has been such a wait
    slow_left: float  # seconds until `slow` is forgotten


@kernel
def learnt_silence(cadence: Cadence) -> float:
    if cadence.gaps < _FEWEST_GAPS or cadence.interval <= 0:
        return math.inf
    irregular = cadence.interval + _JITTERS * cadence.jitter
    return max(
        _MISSED * cadence.interval, irregular, 2 * cadence.longest, _SLOW_MARGIN * cadence.slow, _SHORTEST_SILENCE
    )


@kernel
def longest_silence(cadence: Cadence, tuning: Tuning) -> float:
    return learnt_silence(cadence) if math.isnan(tuning.stale_after) else tuning.stale_after


@kernel
def doubt_cadence(cadence: Cadence) -> None:
    """Live samples may come at another pace than recorded ones. A few gaps outweigh the interval that is known."""
    cadence.gaps, cadence.longest, cadence.resuming = min(cadence.gaps, 1), 0.0, True
    cadence.slow = 0.0


@kernel
def is_regular(cadence: Cadence) -> bool:
    return cadence.gaps >= _FEWEST_GAPS and cadence.jitter < cadence.interval / _REGULAR


@kernel
def _note_pace(cadence: Cadence, pause: float, kept: float) -> None:
    if pause >= cadence.slow or is_about(pause, cadence.slow):
        cadence.slow, cadence.slow_left = pause, max(kept, cadence.slow_left)


@kernel
def learn_arrival(cadence: Cadence, waited: float, gap: float) -> None:
    """Takes the time since the last sample arrived. Samples that are stored, and sent together, wait far longer."""
    if waited > max(2 * gap, _SHORTEST_SILENCE / 2):
        follows_a_batch = cadence.since_batch < waited / _BURST and (
            cadence.batched or cadence.batch_wait <= _LONGEST_FIRST_BATCH
        )
        if follows_a_batch and waited / 2 <= cadence.batch_wait <= 2 * waited:
            _note_pace(cadence, waited, _SLOW_KEPT)
        cadence.batch_wait, cadence.since_batch, cadence.batched = waited, 0.0, True
        return
    cadence.since_batch += max(waited, 0.0)
    if not cadence.batched and cadence.since_batch < _AT_ONCE:  # all that has come so far may be the first batch
        cadence.batch_wait += gap
        if cadence.slow <= cadence.batch_wait:
            cadence.slow = cadence.batch_wait if cadence.batch_wait <= _LONGEST_FIRST_BATCH else 0.0
            cadence.slow_left = 2 * cadence.slow


@kernel
def learn_gap(cadence: Cadence, gap: float) -> float:
    """Takes the time since the last sample. Returns the part of it that was ordinary."""
    if cadence.resuming:
        cadence.resuming = False
        return cadence.interval
    cadence.alike = min(cadence.alike + 1, _SLOW_GAPS) if is_about(gap, cadence.last_gap) else 1
    cadence.last_gap, cadence.slow_left = gap, cadence.slow_left - gap
    if cadence.slow_left < 0:
        cadence.slow = cadence.slow_left = 0.0
    if cadence.alike == _SLOW_GAPS:
        _note_pace(cadence, gap, _SLOW_KEPT)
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
    cadence.longest = max(cadence.longest * (1 - 1 / (_LONGEST_MEMORIES * _MEMORY)), gap)
    return gap
