"""Excuses a trip that is like the channel's earlier ones, until it outlasts or outgrows them."""

import math

from streamd.detect.checks.sample import Sample
from streamd.detect.checks.shift.state import ShiftWatch, restart_shift
from streamd.detect.checks.variance.lessons import hush
from streamd.detect.compiling.compiled import kernel
from streamd.detect.learning.baseline import AUTO_SECONDS
from streamd.detect.learning.faulty_levels import is_faulty
from streamd.detect.learning.trips import OUTLASTS, count_like, is_its_way, longest_like, remember_trip

_BRIEF = 10  # samples, which any trip may last that goes no further than the channel does on most days
_LASTING = 16  # samples
_OUTGROWS = 1.5
_FEWEST_LIKE = 4  # trips, from which it is known how long one lasts that is no news in itself
_SLACK_PARTS = 4  # of a plain jump; by one, a trip may pass the usual range
_BACK_WITHIN = 3  # parts of the trip; within one of its start, it is over


@kernel
def excused_for(watch: ShiftWatch, size: float, landing: float, time: float, interval: float) -> float:
    """The seconds for which such a trip raises nothing."""
    precedent = watch.baseline.precedent
    if is_faulty(watch.faulty, landing):
        return 0.0
    day = precedent.day * min(precedent.age / AUTO_SECONDS, 1.0)
    like = OUTLASTS * longest_like(watch.trips, size, landing)
    if is_its_way(watch.trips, size, landing, time, day, watch.tuning.false_alarm_every):
        return max(like, _BRIEF * interval)
    slack = watch.sudden.plain / _SLACK_PARTS
    often_there = (
        abs(size) > watch.sudden.plain and precedent.recent.low - slack <= landing <= precedent.recent.high + slack
    )
    return max(like, _BRIEF * interval) if often_there else 0.0


@kernel
def excuse_trip(watch: ShiftWatch, sample: Sample, onset: float, home: float, size: float) -> bool:
    """True if it is excused."""
    shift, excuse = watch.shift, watch.shift.excuse
    excuse.began, excuse.home, excuse.size, excuse.seconds = onset, home, size, sample.time - onset
    excuse.allowed = excused_for(watch, size, home + size, sample.time, sample.interval)
    if sample.spiking:  # a few spikes in a row
        excuse.allowed = max(excuse.allowed, _BRIEF * sample.interval)
    shift.on_a_trip = shift.excused = excuse.allowed > excuse.seconds and not sample.outside
    return shift.excused


@kernel
def follow_trip(watch: ShiftWatch, sample: Sample, onset: float, home: float, size: float, plain: bool) -> None:
    """For one that is no news in itself. The other tests go on, and it is reported only if it lasts."""
    shift, excuse = watch.shift, watch.shift.excuse
    if not shift.on_a_trip:
        excuse.began, excuse.home, excuse.size, excuse.seconds = onset, home, size, sample.time - onset
        like = OUTLASTS * longest_like(watch.trips, size, home + size)
        if count_like(watch.trips, size, home + size) >= _FEWEST_LIKE:
            excuse.allowed = max(like, _BRIEF * sample.interval)
        else:
            excuse.allowed = max(like, _LASTING * sample.interval) if plain else math.inf
        shift.on_a_trip = True


@kernel
def has_lost_its_excuse(watch: ShiftWatch, sample: Sample) -> bool:
    """Follows a trip. One that comes back is remembered."""
    shift, excuse = watch.shift, watch.shift.excuse
    excuse.seconds += sample.elapsed
    share = (sample.level - excuse.home) / excuse.size
    if share < 1 / _BACK_WITHIN:
        remember_trip(watch.trips, excuse.size, excuse.home + excuse.size, excuse.seconds, sample.time)
        if shift.excused:
            watch.sudden.level = sample.level if abs(share) < 1 / _BACK_WITHIN else excuse.home
            restart_shift(shift)
            hush(watch)
        shift.on_a_trip, shift.excused, shift.came_back = False, False, True
    elif share > _OUTGROWS and shift.excused:
        excuse.size = sample.level - excuse.home
        excuse.allowed = excused_for(watch, excuse.size, sample.level, sample.time, sample.interval)
    elif share > _OUTGROWS:
        shift.on_a_trip = False
        follow_trip(watch, sample, excuse.began, excuse.home, sample.level - excuse.home, excuse.allowed < math.inf)
    elif excuse.allowed == math.inf and excuse.seconds > watch.baseline.precedent.day:
        shift.on_a_trip = False  # it has moved, by too little for any test
    return shift.on_a_trip and (excuse.seconds > excuse.allowed or (shift.excused and sample.outside))
