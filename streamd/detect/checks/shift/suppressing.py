"""Suppresses a transient that is like the channel's earlier ones, until it outlasts or outgrows them."""

import math

from streamd.detect.checks.sample import Sample
from streamd.detect.checks.shift.state import OpenTransient, ShiftWatch, restart_shift
from streamd.detect.checks.variance.ending import reset_recent_noise
from streamd.detect.compiling.compiled import kernel
from streamd.detect.learning.baseline import AUTO_SECONDS
from streamd.detect.learning.budget import SUDDEN, Budget, threshold_factor
from streamd.detect.learning.faulty_levels import is_faulty
from streamd.detect.learning.transients import OUTLASTS, count_like, is_recurring, longest_like, remember_transient

_BRIEF = 10  # samples, which any transient may last that goes no further than the channel does on most days
_LASTING = 16  # samples
_OUTGROWS = 1.5
_LATELY = 14  # days
_FREE_FACTOR = 1.6  # about four alerts owed, up to which a debt widens no likeness
_FEWEST_LIKE = 4  # transients, from which it is known how long one lasts that is no news in itself
_SLACK_PARTS = 4  # of a plain jump; by one, a transient may pass the usual range
_BACK_WITHIN = 3  # parts of the transient; within one of its start, it is over


@kernel
def _latitude(watch: ShiftWatch, budget: Budget, time: float) -> float:
    """Above one while unlike transients keep outrunning the budget. An older debt widens nothing."""
    lately = time - watch.shift.episode.fired < _LATELY * watch.baseline.envelope.day
    return max(threshold_factor(budget, SUDDEN) / _FREE_FACTOR, 1.0) if lately else 1.0


@kernel
def _time_allowed(watch: ShiftWatch, size: float, landing: float, latitude: float) -> float:
    return OUTLASTS * latitude * longest_like(watch.transients, size, landing, latitude)


@kernel
def _begin(transient: OpenTransient, onset: float, start_level: float, size: float, time: float) -> None:
    transient.began, transient.start_level, transient.size, transient.seconds = onset, start_level, size, time - onset


@kernel
def suppressed_for(
    watch: ShiftWatch, budget: Budget, size: float, landing: float, time: float, interval: float
) -> float:
    """The seconds for which such a transient raises nothing."""
    envelope, latitude = watch.baseline.envelope, _latitude(watch, budget, time)
    if is_faulty(watch.faulty, landing):
        return 0.0
    day = envelope.day * min(envelope.age / AUTO_SECONDS, 1.0)
    like = _time_allowed(watch, size, landing, latitude)
    if is_recurring(watch.transients, size, landing, time, day, watch.tuning.false_alarm_every, latitude):
        return max(like, _BRIEF * interval)
    slack = watch.sudden.plain / _SLACK_PARTS
    often_there = (
        abs(size) > watch.sudden.plain and envelope.recent.low - slack <= landing <= envelope.recent.high + slack
    )
    return max(like, _BRIEF * interval) if often_there else 0.0


@kernel
def suppress_transient(
    watch: ShiftWatch, budget: Budget, sample: Sample, onset: float, start_level: float, size: float
) -> bool:
    """True if it is suppressed."""
    shift, transient = watch.shift, watch.shift.transient
    _begin(transient, onset, start_level, size, sample.time)
    transient.allowed = suppressed_for(watch, budget, size, start_level + size, sample.time, sample.interval)
    if sample.spiking:  # a few spikes in a row
        transient.allowed = max(transient.allowed, _BRIEF * sample.interval)
    shift.in_a_transient = shift.suppressed = transient.allowed > transient.seconds and not sample.outside
    return shift.suppressed


@kernel
def follow_transient(
    watch: ShiftWatch, budget: Budget, sample: Sample, onset: float, start_level: float, size: float, plain: bool
) -> None:
    """For one that is no news in itself. The other tests go on, and it is reported only if it lasts."""
    shift, transient = watch.shift, watch.shift.transient
    if not shift.in_a_transient:
        _begin(transient, onset, start_level, size, sample.time)
        like = _time_allowed(watch, size, start_level + size, _latitude(watch, budget, sample.time))
        if count_like(watch.transients, size, start_level + size) >= _FEWEST_LIKE:
            transient.allowed = max(like, _BRIEF * sample.interval)
        else:
            transient.allowed = max(like, _LASTING * sample.interval) if plain else math.inf
        shift.in_a_transient = True


@kernel
def outruns_its_suppression(watch: ShiftWatch, budget: Budget, sample: Sample) -> bool:
    """Follows a transient. One that comes back is remembered."""
    shift, transient = watch.shift, watch.shift.transient
    transient.seconds += sample.elapsed
    share = (sample.level - transient.start_level) / transient.size
    if share < 1 / _BACK_WITHIN:
        remember_transient(
            watch.transients, transient.size, transient.start_level + transient.size, transient.seconds, sample.time
        )
        if shift.suppressed:
            watch.sudden.level = sample.level if abs(share) < 1 / _BACK_WITHIN else transient.start_level
            restart_shift(shift)
            reset_recent_noise(watch)
        shift.in_a_transient, shift.suppressed, shift.came_back = False, False, True
    elif share > _OUTGROWS and shift.suppressed:
        transient.size = sample.level - transient.start_level
        transient.allowed = suppressed_for(watch, budget, transient.size, sample.level, sample.time, sample.interval)
    elif share > _OUTGROWS:
        shift.in_a_transient = False
        follow_transient(
            watch,
            budget,
            sample,
            transient.began,
            transient.start_level,
            sample.level - transient.start_level,
            transient.allowed < math.inf,
        )
    elif transient.allowed == math.inf and transient.seconds > watch.baseline.envelope.day:
        shift.in_a_transient = False  # it has moved, by too little for any test
    return shift.in_a_transient and (transient.seconds > transient.allowed or (shift.suppressed and sample.outside))
