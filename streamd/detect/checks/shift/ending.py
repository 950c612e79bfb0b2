"""What a `shift` teaches once it is known how it ended.

One that ends by itself, or is adopted, was usual behaviour, and widens the envelope. One that began abruptly looks like
a fault and widens nothing. It is remembered as a transient, which suppresses only its like. A real fault never teaches.
"""

import math

from streamd.detect.checks.shift.state import ShiftWatch, restart_shift
from streamd.detect.checks.variance.ending import adopt_noise, is_noisier, reset_recent_noise
from streamd.detect.compiling.compiled import kernel
from streamd.detect.episode import ACCEPTED, RETURNED
from streamd.detect.learning.baseline import move_level
from streamd.detect.learning.budget import LEVEL, SUDDEN, Budget, overspent_by
from streamd.detect.learning.envelope import (
    DRIFT,
    FALL,
    LEVELS,
    RISE,
    Envelope,
    calm_means,
    move_envelope,
    range_at,
    set_range,
    teach,
)
from streamd.detect.learning.readings import present_level
from streamd.detect.learning.recent import drop_days, widen_recent
from streamd.detect.learning.transients import OUTLASTS, remember_transient
from streamd.detect.learning.widening import known_width, most_taught, raise_to, teach_levels

_LASTING_JUMPS = 1.5
_STEP_HEADROOM = 1.25  # the next harmless step may be a little larger than this one
_DRIFT_HEADROOM = 1.3  # the threshold of a drift has no margin of its own
_VARIES_MORE = 1.5  # times the old range; a new level that varies more keeps its own range


@kernel
def held_level(watch: ShiftWatch) -> float:
    excursion = watch.shift.excursion
    return (watch.baseline.level.centre if excursion.steady else excursion.start_level) + excursion.held


@kernel
def _was_more_than_chance(watch: ShiftWatch, budget: Budget) -> bool:
    """Wald's tests are meant to spend the budget on noise now and then, and that must not dull them."""
    excursion = watch.shift.excursion
    plain = excursion.peak > 2 * watch.shift.up.allowances[0] * watch.baseline.level.scale
    return bool(excursion.repeated and plain) or overspent_by(budget, LEVEL) > 2


@kernel
def conclude_shift(watch: ShiftWatch, budget: Budget, time: float) -> None:
    baseline, episode, excursion = watch.baseline, watch.shift.episode, watch.shift.excursion
    envelope, returned = baseline.envelope, episode.ending == RETURNED
    teaches = not excursion.abrupt and not watch.incident.real and episode.ending != ACCEPTED
    most = most_taught(budget, excursion.test_group, known_width(watch), excursion.peak) if teaches else 0.0
    # A jump that lasts is far more likely a fault than one that passes, so it must outrun the budget to be suppressed.
    if excursion.abrupt and not watch.incident.real and (returned or overspent_by(budget, SUDDEN) > _LASTING_JUMPS):
        _remember_as_transient(watch, time)
    if excursion.steady and excursion.peak <= most and (not returned or _was_more_than_chance(watch, budget)):
        for place in (RISE, FALL):
            if not returned or (place == RISE) == (excursion.direction > 0):
                raise_to(envelope.ranges[place], _STEP_HEADROOM * excursion.peak)
    drift = envelope.ranges[DRIFT]
    if teaches and drift.highest > envelope.plain_drift:
        envelope.drifts += 1
        envelope.drift_allowance = excursion.direction * OUTLASTS * (time - episode.onset) * returned
    if drift.highest > drift.high:
        raise_to(drift, min(_DRIFT_HEADROOM * drift.highest, drift.high + 2 * most))
    teach_levels(envelope, math.inf if teaches and not returned else most)
    if not watch.variance.episode.firing:
        teach(envelope.noise_size, envelope.noise_size.high if teaches else 0.0)
        if returned:
            reset_recent_noise(watch)
    if not returned:
        _adopt_level(watch, time, teaches)
    calm_means(envelope, present_level(watch.baseline.readings))
    restart_shift(watch.shift)
    watch.next_review = 0


@kernel
def _remember_as_transient(watch: ShiftWatch, time: float) -> None:
    episode, excursion, readings = watch.shift.episode, watch.shift.excursion, watch.baseline.readings
    back_for = excursion.back.length * (readings.last_time - readings.second_time)
    lasted = max(time - back_for - excursion.unseen - episode.onset, episode.fired - episode.onset)
    remember_transient(watch.transients, excursion.leap, excursion.landing, lasted, time)


@kernel
def _adopt_level(watch: ShiftWatch, time: float, widened: bool) -> None:
    baseline, episode, excursion = watch.baseline, watch.shift.episode, watch.shift.excursion
    envelope, change, level = baseline.envelope, excursion.held, held_level(watch)
    varies_more = excursion.abrupt and excursion.highest - excursion.lowest > _VARIES_MORE * known_width(watch)
    if widened or abs(change) < known_width(watch):  # the old level stays known beside the new one
        _widen(envelope, min(excursion.lowest, level), max(excursion.highest, level))
        envelope.recent.unbroken, envelope.recent.earlier_level = 0, math.nan
    else:
        drop_days(envelope.recent, episode.onset, time)
        move_envelope(envelope, change)
        _widen(envelope, level, level)
        if varies_more:
            _widen(envelope, excursion.lowest, excursion.highest)
            widen_recent(envelope.recent, excursion.lowest, excursion.highest, excursion.jump)
    for place in range(LEVELS):
        envelope.means[place].value = level
    move_level(baseline, level - baseline.level.centre, excursion.held_count)
    if excursion.abrupt and time - episode.fired >= envelope.day and (varies_more or is_noisier(watch)):
        adopt_noise(watch)


@kernel
def _widen(envelope: Envelope, low: float, high: float) -> None:
    for place in range(LEVELS):
        extent = range_at(envelope, place)
        set_range(extent, min(extent.low, low), max(extent.high, high))
