"""How an episode's learning widens the envelope. Each check decides what its own episodes teach."""

from streamd.detect.compiling.compiled import kernel
from streamd.detect.learning.budget import Budget, overspent_by, threshold_factor
from streamd.detect.learning.envelope import DRIFT, Envelope, Range, calm_means, range_at, set_range, teach
from streamd.detect.learning.readings import present_level, resolution
from streamd.detect.learning.watch import Watch


@kernel
def teach_levels(envelope: Envelope, most: float) -> None:
    for place in range(DRIFT + 1):
        teach(range_at(envelope, place), most)


@kernel
def raise_to(extent: Range, size: float) -> None:
    set_range(extent, 0.0, max(extent.high, size))


@kernel
def most_taught(budget: Budget, test_group: int, width: float, size: float) -> float:
    """How far an episode of this size may widen a range.

    The first at most doubles it, so that a fault far beyond is found again. One that outruns the budget teaches more.
    """
    return max(width * threshold_factor(budget, test_group), size * overspent_by(budget, test_group) / 2)


@kernel
def known_width(watch: Watch) -> float:
    known = watch.baseline.envelope.readings
    return max(known.high - known.low, 2 * resolution(watch.baseline.readings))


@kernel
def close_incident(watch: Watch, time: float) -> None:
    """Drops whatever is still set aside: no episode has shown that it was harmless."""
    envelope = watch.baseline.envelope
    watch.incident.open, watch.incident.ended = False, time
    teach_levels(envelope, 0.0)
    teach(envelope.noise_size, 0.0)
    calm_means(envelope, present_level(watch.baseline.readings))
    watch.next_review = 0
