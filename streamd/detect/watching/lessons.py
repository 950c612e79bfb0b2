"""What an episode teaches once it is known how it ended.

One that ends by itself, or is adopted, was the channel's way, and widens its precedent. One that began abruptly looks
like a fault and teaches nothing, until such alerts outrun the budget. A real fault never teaches.
"""

import math

from streamd.detect.checks.shift import restart_shift
from streamd.detect.checks.sudden import note_abrupt_episode
from streamd.detect.checks.wald import restart_tests
from streamd.detect.compiling.compiled import kernel
from streamd.detect.episode import ACCEPTED, ADOPTED, RETURNED, resolve
from streamd.detect.learning import phase as phases
from streamd.detect.learning.baseline import move_level
from streamd.detect.learning.budget import FORECAST, LEVEL, NOISE, SUDDEN, Budget, caution, overspent_by
from streamd.detect.learning.precedent import (
    DAY_MEAN,
    DRIFT,
    FALL,
    GROWTH,
    JUMP,
    LEVELS,
    RISE,
    Precedent,
    Range,
    calm_means,
    move_precedent,
    range_at,
    set_range,
    teach,
)
from streamd.detect.learning.readings import present_level, resolution
from streamd.detect.learning.recent import drop_days, widen_recent
from streamd.detect.watching.state import Watch, measure_afresh


@kernel
def is_teaching(watch: Watch) -> bool:
    """Whether what the channel does just now may yet become precedent."""
    if watch.incident.open and watch.incident.real:
        return False
    return not watch.shift.episode.firing or watch.shift.excursion.teaches


@kernel
def _teach_levels(precedent: Precedent, most: float) -> None:
    for place in range(DRIFT + 1):
        teach(range_at(precedent, place), most)


@kernel
def _raise_to(extent: Range, size: float) -> None:
    set_range(extent, 0.0, max(extent.high, size))


@kernel
def _most_taught(budget: Budget, spender: int, width: float, size: float) -> float:
    """How far an episode of this size may widen a range.

    The first at most doubles it, so that a fault far beyond is found again. One that outruns the budget teaches more.
    """
    overspent = overspent_by(budget, spender) - (2 if spender == SUDDEN else 0)
    return max(width * caution(budget, spender), size * overspent / 2)


@kernel
def _width(watch: Watch) -> float:
    known = watch.baseline.precedent.readings
    return max(known.high - known.low, 2 * resolution(watch.baseline.readings))


@kernel
def _hush(watch: Watch) -> None:
    """Takes what is left of an episode out of the measure of the noise."""
    variance = watch.variance
    variance.slow_swing, variance.slow_lean = min(variance.slow_swing, watch.baseline.precedent.loudness.high), 0.0
    variance.started = False


@kernel
def held_level(watch: Watch) -> float:
    excursion = watch.shift.excursion
    return (watch.baseline.level.centre if excursion.steady else excursion.home) + excursion.held


@kernel
def _was_more_than_chance(watch: Watch, budget: Budget) -> bool:
    """Wald's tests are meant to spend the budget on noise now and then, and that must not dull them."""
    excursion = watch.shift.excursion
    plain = excursion.peak > 2 * watch.shift.up.allowances[0] * watch.baseline.level.scale
    return bool(excursion.repeated and plain) or overspent_by(budget, LEVEL) > 2


@kernel
def conclude_shift(watch: Watch, budget: Budget, time: float) -> None:
    baseline, episode, excursion = watch.baseline, watch.shift.episode, watch.shift.excursion
    precedent, returned = baseline.precedent, episode.ending == RETURNED
    teaches = excursion.teaches and not watch.incident.real and episode.ending != ACCEPTED
    most = _most_taught(budget, excursion.spender, _width(watch), excursion.peak) if teaches else 0.0
    if excursion.abrupt and not watch.incident.real:
        note_abrupt_episode(watch.sudden, episode.fired, precedent.day)
    if teaches and excursion.abrupt:
        habit, size = precedent.ranges[JUMP], abs(excursion.first)
        set_range(habit, min(habit.low, size / 2) if habit.high else size / 2, max(habit.high, 1.25 * size))
    if excursion.steady and excursion.peak <= most and (not returned or _was_more_than_chance(watch, budget)):
        for place in (RISE, FALL):
            if not returned or (place == RISE) == (excursion.direction > 0):
                _raise_to(precedent.ranges[place], 1.25 * excursion.peak)
    drift = precedent.ranges[DRIFT]
    if drift.highest > drift.high:  # its threshold has no margin of its own
        _raise_to(drift, min(1.3 * drift.highest, drift.high + 2 * most))
    _teach_levels(precedent, math.inf if teaches and not returned else most)
    if not watch.variance.episode.firing:
        teach(precedent.loudness, precedent.loudness.high if teaches else 0.0)
        if returned:
            _hush(watch)
    if not returned:
        _adopt_level(watch, time, teaches)
    calm_means(precedent, present_level(watch.baseline.readings))
    restart_shift(watch.shift)
    watch.next_review = 0


@kernel
def _adopt_level(watch: Watch, time: float, widened: bool) -> None:
    baseline, episode, excursion = watch.baseline, watch.shift.episode, watch.shift.excursion
    precedent, change, level = baseline.precedent, excursion.held, held_level(watch)
    livelier = excursion.abrupt and excursion.highest - excursion.lowest > 1.5 * _width(watch)
    if widened or abs(change) < _width(watch):  # the old level stays known beside the new one
        _widen(precedent, min(excursion.lowest, level), max(excursion.highest, level))
        precedent.recent.unbroken, precedent.recent.earlier_level = 0, math.nan
    else:
        if not (excursion.steady or excursion.teaches) and time - episode.fired >= precedent.day:
            change = level - precedent.means[DAY_MEAN].value  # day against day, whatever the hour of the step
        drop_days(precedent.recent, episode.onset, time)
        move_precedent(precedent, change)
        _widen(precedent, level, level)
        if livelier:
            _widen(precedent, excursion.lowest, excursion.highest)
            widen_recent(precedent.recent, excursion.lowest, excursion.highest, excursion.jump)
    for place in range(LEVELS):
        precedent.means[place].value = level
    move_level(baseline, level - baseline.level.centre, excursion.held_count)
    if excursion.abrupt and time - episode.fired >= precedent.day and (livelier or _is_noisier(watch)):
        _adopt_noise(watch)


@kernel
def _widen(precedent: Precedent, low: float, high: float) -> None:
    for place in range(LEVELS):
        extent = range_at(precedent, place)
        set_range(extent, min(extent.low, low), max(extent.high, high))


@kernel
def _is_noisier(watch: Watch) -> bool:
    baseline = watch.baseline
    usual = 1.6 * baseline.noise.centre if baseline.steady_noise else baseline.precedent.loudness.high
    return watch.variance.slow_swing > max(usual, watch.variance.least_size)


@kernel
def _adopt_noise(watch: Watch) -> None:
    precedent = watch.baseline.precedent
    _raise_to(precedent.loudness, 1.5 * max(watch.variance.recent_size, watch.variance.slow_swing))
    set_range(precedent.ranges[GROWTH], 0.0, 0.0)
    watch.baseline.nominal = math.nan
    measure_afresh(watch, phases.OUTGROWN)


@kernel
def conclude_variance(watch: Watch, budget: Budget) -> None:
    variance, baseline = watch.variance, watch.baseline
    precedent, ending = baseline.precedent, variance.episode.ending
    restart_tests(variance.tests)
    watch.next_review = 0
    if ending in (ADOPTED, ACCEPTED):
        _teach_levels(precedent, math.inf)
        _adopt_noise(watch)
        return
    restart_shift(watch.shift)  # its sums were weighed against the wrong noise
    teaches = ending == RETURNED and is_teaching(watch)
    teach(precedent.loudness, _most_taught(budget, NOISE, precedent.loudness.high, variance.peak) if teaches else 0.0)
    _hush(watch)
    real = variance.repeated or variance.peak > 2.2 * baseline.noise.centre or overspent_by(budget, NOISE) > 1
    if teaches and variance.steady and real:
        known, growth = max(precedent.ranges[GROWTH].high, 1.0), variance.peak / baseline.noise.centre
        _raise_to(precedent.ranges[GROWTH], min(growth, known + _most_taught(budget, NOISE, known, growth)))
    if teaches and not watch.shift.episode.firing:
        _teach_levels(precedent, _width(watch))


@kernel
def conclude_wear(watch: Watch, budget: Budget, size: float) -> None:
    """A drift that was warned of has ended by itself. One that is still a `shift` will teach when that ends."""
    if not watch.shift.episode.firing:
        _teach_levels(watch.baseline.precedent, _most_taught(budget, FORECAST, _width(watch), size))
        watch.next_review = 0


@kernel
def abandon_episodes(watch: Watch, ending: int, time: float) -> None:
    """Ends `shift` and `variance` without any lesson."""
    resolve(watch.shift.episode, ending, watch.shift.episode.after)
    resolve(watch.variance.episode, ending, watch.variance.episode.after)
    restart_shift(watch.shift)
    restart_tests(watch.variance.tests)
    _hush(watch)
    close_incident(watch, time)


@kernel
def close_incident(watch: Watch, time: float) -> None:
    """Drops whatever is still set aside: no episode has vouched for it."""
    precedent = watch.baseline.precedent
    watch.incident.open, watch.incident.ended = False, time
    _teach_levels(precedent, 0.0)
    teach(precedent.loudness, 0.0)
    calm_means(precedent, present_level(watch.baseline.readings))
    watch.next_review = 0
