"""Makes up what this release would know of an open episode that an earlier release decided."""

import math

from streamd.detect.checks.shift.state import fire_shift
from streamd.detect.episode import fire
from streamd.detect.learning.budget import LEVEL
from streamd.detect.learning.incident import open_incident
from streamd.engine.channels.row import Row


def resume_shift(watch: Row) -> None:
    excursion = watch.shift.excursion
    excursion.steady, excursion.start_level, excursion.peak = (
        watch.baseline.steady,
        watch.shift.episode.before,
        abs(excursion.held),
    )
    excursion.first = excursion.smooth = excursion.held
    excursion.test_group, excursion.abrupt = LEVEL, True
    excursion.lowest, excursion.highest, excursion.boundary = math.inf, -math.inf, abs(excursion.held) / 2


def reopen(watch: Row, kind: str, time: float, onset: float, before: float, after: float) -> None:
    """Opens a `shift` or a `variance` as its record has it, where this release would have decided otherwise."""
    if kind == "shift":
        watch.shift.episode.fired = 0.0
        fire_shift(watch.shift, time, onset, before, after - before, 3)
        watch.shift.episode.supersedes = False
        resume_shift(watch)
    else:
        fire(watch.variance.episode, time, onset, before, after)
        watch.variance.episode.supersedes = False
        watch.variance.steady, watch.variance.peak = watch.baseline.steady_noise, watch.variance.recent_size
    open_incident(watch.incident, watch.baseline.envelope, watch.baseline.readings, time, onset)
