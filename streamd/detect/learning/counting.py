"""Tells a counter from a level, and turns a counter into its rate.

A counter rises, and falls only to start again. Wear that is read without a fall differs in its steps: the error
of one reading makes one step long and the next short, whereas a counter keeps whatever it has counted.
"""

import math

from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Cold, Record
from streamd.detect.numerics import OUTLIER_CAP, TINY

_RISES, _RISES_IF_NAMED = 5, 1  # before it is taken for a counter
_RISES_A_FALL = 50  # a counter may have this few falls, from wild readings
_MEMORY = 1000.0  # rises
_FALLS_OF_A_LEVEL = 8.0
_LONG_FLAT = 20  # samples
_FEW_RISES, _LONG_REST = 50, 2 * 86400.0
_SEESAW, _SEESAW_SIGMAS = -0.3, 3.5  # reading errors alone give −0.5 between successive steps
_CLOCK_RATES = (1 / 86400, 1 / 3600, 1 / 60, 1.0, 10.0, 100.0, 1e3, 1e6)
_LARGEST_RATE = 1e30  # as for any reading
_RESTART = 2.5  # usual rises; a smaller fall may be noise
_RISES_A_FALL_OF_A_LEVEL = 10  # or fewer
_USUAL_OVER = 16.0  # rises
_CLOCK_ERROR = 0.002  # by which a clock's mean rate may be off


class Evidence(Record):
    samples: int
    last: float
    last_time: float
    rises: float
    falls: float
    restarts: float
    first_rise: int  # as numbers of samples
    last_rise: int
    rose_at: float
    usual_rise: float
    fractional: bool
    # Of the rises as rates, to see whether they seesaw.
    steps: int
    seconds: float
    mean: float
    squares: float
    products: float
    last_rate: float
    last_step: float
    finest: float  # the least difference between two steps
    rate: float  # the latest, where a rule says that it is a counter


class Counting(Record):
    is_level: bool  # for good
    is_counter: bool
    evidence: Cold[Evidence]


@kernel
def rate_of(evidence: Evidence, value: float, time: float, per: float) -> float:
    """NaN where there is none: at the first reading, and after a reset or a wrap."""
    if evidence.samples and time <= evidence.last_time:
        return math.nan
    known = evidence.samples > 0 and value >= evidence.last
    rate = (value - evidence.last) / (time - evidence.last_time) * per if known else math.nan
    evidence.samples, evidence.last, evidence.last_time = evidence.samples + 1, value, time
    if not rate <= _LARGEST_RATE:
        return math.nan
    evidence.rate = rate
    return rate


@kernel
def weigh_counting(counting: Counting, value: float, time: float, named: bool, has_baseline: bool) -> bool:
    """True if this reading shows the channel to be a counter. `named` says that its name suggests one."""
    evidence, was_counter = counting.evidence, counting.is_counter
    step, gap = value - evidence.last, time - evidence.last_time
    evidence.fractional |= value != math.floor(value)
    if evidence.samples and step > 0:
        # A level that stood still through its warm-up has now moved, and that is news.
        counting.is_level |= not (evidence.rises or named) and has_baseline and evidence.samples >= _LONG_FLAT
        evidence.first_rise = evidence.first_rise if evidence.rises else evidence.samples
        evidence.last_rise, evidence.rose_at = evidence.samples, time
        _note_rise(evidence, step, gap)
    elif evidence.samples and step < 0:
        restart = value <= evidence.last / 2 and -step >= _RESTART * evidence.usual_rise
        if restart and 2 * evidence.restarts < evidence.rises:
            evidence.restarts += 1
        else:
            evidence.falls += 1
    evidence.samples, evidence.last, evidence.last_time = evidence.samples + 1, value, time
    counting.is_level |= evidence.falls >= max(_FALLS_OF_A_LEVEL, evidence.rises / _RISES_A_FALL_OF_A_LEVEL)
    counting.is_level |= not named and (_seesaws(evidence) or (has_baseline and _has_settled(evidence, time)))
    enough = evidence.rises >= (_RISES_IF_NAMED if named else _RISES)
    counting.is_counter = enough and not counting.is_level and _RISES_A_FALL * evidence.falls <= evidence.rises
    return counting.is_counter and not was_counter


@kernel
def _note_rise(evidence: Evidence, step: float, gap: float) -> None:
    if evidence.rises >= _MEMORY:
        kept = 1 - 1 / _MEMORY
        evidence.rises, evidence.falls, evidence.restarts = (
            kept * evidence.rises,
            kept * evidence.falls,
            kept * evidence.restarts,
        )
    evidence.rises += 1
    tamed = min(step, OUTLIER_CAP * evidence.usual_rise) if evidence.usual_rise else step
    evidence.usual_rise += (tamed - evidence.usual_rise) / min(evidence.rises, _USUAL_OVER)
    if evidence.steps >= _MEMORY or gap <= 0:
        return
    rate, change = step / gap, abs(step - evidence.last_step)
    if evidence.steps and change > TINY * abs(evidence.last) and not 0 < evidence.finest < change:
        evidence.finest = change
    evidence.steps, evidence.seconds = evidence.steps + 1, evidence.seconds + gap
    deviation = rate - evidence.mean
    evidence.mean += deviation / evidence.steps
    evidence.squares += deviation * (rate - evidence.mean)
    evidence.products += (rate - evidence.mean) * (evidence.last_rate - evidence.mean)
    evidence.last_rate, evidence.last_step = rate, step


@kernel
def _has_settled(evidence: Evidence, time: float) -> bool:
    """As a level does that rose only while its equipment started."""
    still = evidence.samples - evidence.last_rise > 2 * (evidence.last_rise - evidence.first_rise) + _LONG_FLAT
    return evidence.rises > 0 and still and (evidence.rises < _FEW_RISES or time - evidence.rose_at > _LONG_REST)


@kernel
def _seesaws(evidence: Evidence) -> bool:
    """Rounding seesaws too, and so does a clock that is read at uneven times; neither counts."""
    if not (evidence.fractional and evidence.finest and _RISES < evidence.steps < _MEMORY):
        return False
    spread = math.sqrt(evidence.squares / evidence.steps) * evidence.seconds / evidence.steps
    if spread <= evidence.finest:
        return False
    for rate in _CLOCK_RATES:
        if abs(evidence.mean / rate - 1) < _CLOCK_ERROR:
            return False
    return evidence.products < evidence.squares * min(_SEESAW, -_SEESAW_SIGMAS / math.sqrt(evidence.steps))
