"""Notices a reading outside its limits, with delays and a deadband so that one fault is one alert."""

import math

from streamd.config.rules import Rule
from streamd.detect.checks.chain import BRIEF, LONGEST_REACH, RECURRING, Chain, Recurrences, add_link, goes_on
from streamd.detect.checks.check import Check, Depth, Fault
from streamd.detect.checks.sample import Sample
from streamd.detect.checks.stale import StaleWatch, allowed_silence
from streamd.detect.checks.variance.state import VarianceWatch, noise_from_innovation, present_noise
from streamd.detect.checks.wording import Description, Wording
from streamd.detect.compiling.compiled import hot_kernel, kernel
from streamd.detect.compiling.layout import Byte, Cold, Record, Word, clear_all_but
from streamd.detect.episode import OUT_OF_MODE, RETURNED, Episode, fire, resolve
from streamd.detect.learning import phase as phases
from streamd.detect.learning.baseline import usual_level
from streamd.detect.learning.watch import holds_value, silent_since
from streamd.detect.precision import SHOWN_PARTS, decimals_apart
from streamd.detect.tuning import Length

# Unless set: enough samples to ignore a spike, but a slow channel is not kept waiting.
ON_SAMPLES, ON_SECONDS = 3, 900.0
_OFF_SAMPLES, _OFF_SECONDS = 10, 86400.0
_HELD_SECONDS, _LEAST_HELD, _UNKNOWN_INTERVAL = 900.0, 2.0, 4.0
_LONG_WITHIN = 100
_DEADBAND_NOISES = 1.5
_DEEP = 10.0  # times the noise: no chance takes a reading so far
_DENSE = 20  # samples, within which any other excursion must follow the last
_WIDEST_DEADBAND = 4  # parts of the range between the limits, so that half of it is left
_NEAR_NOISES = 6  # standard deviations from a limit, within which all faults are of one size
_NEAR_PARTS = 10  # of the limit; the same holds within one


class Tolerance(Record):
    run: Word  # samples in a row that speak for a change of state
    within: Word  # samples in a row inside the limits, if not by the deadband
    since: float
    inside: float  # the last value within the limits
    seen_inside: bool
    excursion: Byte  # samples in a row outside the limits, until that is no longer brief
    held: bool  # the last value speaks for a change of state, if it stands until `due`
    due: float
    value: float
    episode: Episode
    left: Cold[float]  # when the reading last went outside
    worst: Cold[float]
    chain: Cold[Chain]  # of brief excursions
    low: Cold[float]  # the present mode's limits, where those go by mode
    high: Cold[float]


class ToleranceWatch(VarianceWatch, StaleWatch):
    tolerance: Tolerance


@kernel
def _episode(watch: ToleranceWatch) -> Episode:
    return watch.tolerance.episode


@kernel
def limits_of(watch: ToleranceWatch) -> tuple[float, float]:
    """Those in force, from a channel's own row."""
    tolerance, tuning = watch.tolerance, watch.tuning
    return (tolerance.low, tolerance.high) if tuning.limits_by_mode else (tuning.low, tuning.high)


@kernel
def follow_mode(watch: ToleranceWatch, mode_row: ToleranceWatch) -> None:
    if watch.tuning.limits_by_mode:
        watch.tolerance.low, watch.tolerance.high = mode_row.tuning.low, mode_row.tuning.high


@kernel
def _is_out_of_mode(watch: ToleranceWatch) -> bool:
    return watch.tuning.limits_by_mode and math.isinf(watch.tolerance.low) and math.isinf(watch.tolerance.high)


@hot_kernel
def _take(watch: ToleranceWatch, mode_row: ToleranceWatch, sample: Sample) -> bool:
    tolerance, tuning, sample.outside = watch.tolerance, watch.tuning, False
    follow_mode(watch, mode_row)
    if watch.suspended:
        tolerance.held = False
    if not (sample.judged and tuning.watch_limits):
        return False
    outside = not mode_row.tuning.low <= sample.value <= mode_row.tuning.high
    recurs = (outside or tolerance.excursion > 0) and _follow_excursion(tolerance, mode_row, sample, outside)
    changed = _weigh(watch, mode_row, sample, recurs) or (outside and _has_worsened(tolerance, mode_row, sample.value))
    if holds_value(watch):
        await_delay(watch, sample.value, sample.time)
    sample.outside = tolerance.episode.firing or tolerance.run >= ON_SAMPLES  # even if `on_delay` holds it back
    return changed


@kernel
def _has_worsened(tolerance: Tolerance, mode_row: VarianceWatch, value: float) -> bool:
    """Keeps the open episode's reading up to date. True each time that it has come to lie twice as far outside."""
    if not tolerance.episode.firing or (tolerance.excursion < BRIEF and not mode_row.tuning.holds):
        return False
    excess, tolerance.episode.after = max(value - mode_row.tuning.high, mode_row.tuning.low - value), value
    worsened = excess > 2 * tolerance.worst
    tolerance.worst = excess if worsened else tolerance.worst
    return worsened


@kernel
def _follow_excursion(tolerance: Tolerance, mode_row: VarianceWatch, sample: Sample, outside: bool) -> bool:
    """Whether the reading is outside once more, after so many brief excursions that they are a fault."""
    chain, delay = tolerance.chain, mode_row.tuning.on_delay
    if not outside:
        if tolerance.excursion < BRIEF and (delay.automatic or not mode_row.tuning.holds):
            add_link(chain, sample.time)
        tolerance.excursion = 0
        return False
    tolerance.left = tolerance.left if tolerance.excursion else sample.time
    tolerance.excursion = min(tolerance.excursion + 1, BRIEF)
    deep = abs(sample.value - tolerance.inside) > _DEEP * present_noise(mode_row)
    chain.reach = max(_DENSE * sample.interval, LONGEST_REACH * (deep and delay.automatic))
    if not goes_on(chain, sample.time):
        return False
    if deep and tolerance.excursion < BRIEF:
        sample.judged = False  # a few close together would pass for a shift, or for noise
    return chain.count + 1 >= max(RECURRING, delay.samples) and chain.count * sample.interval >= delay.seconds


@hot_kernel
def _wait(watch: ToleranceWatch, silence: float) -> bool:
    tolerance, tuning = watch.tolerance, watch.tuning
    if (
        not (holds_value(watch) and tuning.watch_limits and tolerance.held)
        or watch.stale.episode.firing
        or watch.suspended
    ):
        return False
    if min(silence, allowed_silence(watch)) <= tolerance.due - silent_since(watch):
        return False
    watch.lapsed = tolerance.due
    _change_state(watch, tolerance.value, tolerance.due)
    return True


@kernel
def _has_lasted(tolerance: Tolerance, delay: Length, time: float, interval: float, on: bool) -> bool:
    seconds = time - tolerance.since
    if not delay.automatic:
        return tolerance.run >= delay.samples and seconds >= delay.seconds
    if on:
        return tolerance.run >= ON_SAMPLES or seconds + interval >= ON_SECONDS
    return tolerance.run >= _OFF_SAMPLES or seconds + interval >= _OFF_SECONDS


@kernel
def _deadband(mode_row: VarianceWatch) -> float:
    tuning, baseline = mode_row.tuning, mode_row.baseline
    if not math.isnan(tuning.deadband):
        return tuning.deadband
    # Never so wide that the usual level could not clear it.
    usual = usual_level(baseline) if phases.is_measured(baseline.phase) else math.nan
    room = min(tuning.high - usual, usual - tuning.low)
    band = min(_DEADBAND_NOISES * present_noise(mode_row), (tuning.high - tuning.low) / _WIDEST_DEADBAND)
    return min(band, room / 2) if room >= 0 else band


@kernel
def await_delay(watch: ToleranceWatch, value: float, time: float) -> None:
    """Works out when a value that stands from `time` on will have lasted for the delay, should no other come."""
    tolerance, tuning, interval = watch.tolerance, watch.tuning, watch.cadence.interval
    firing = tolerance.episode.firing
    band = tuning.deadband if firing and not math.isnan(tuning.deadband) else 0.0  # what stands does not hover
    low, high = limits_of(watch)
    tolerance.held, tolerance.value = (low + band <= value <= high - band) == firing, value
    if tolerance.run == 0:
        tolerance.since = time
    delay = tuning.off_delay if firing else tuning.on_delay
    samples = (_OFF_SAMPLES if firing else ON_SAMPLES) if delay.automatic else delay.samples
    # Half an interval more, so that a channel that does report regularly is judged on its samples.
    missing = (samples - max(tolerance.run, 1) + 0.5) * (interval or _UNKNOWN_INTERVAL)
    if _is_out_of_mode(watch):
        tolerance.due = time
    elif delay.automatic:
        tolerance.due = time + min(max(missing, _LEAST_HELD), _HELD_SECONDS)
    else:
        tolerance.due = max(tolerance.since + delay.seconds, time + max(missing, 0.0) if samples else time)


@hot_kernel
def _weigh(watch: ToleranceWatch, mode_row: VarianceWatch, sample: Sample, recurs: bool) -> bool:
    tolerance = watch.tolerance
    tuning, value, time, firing = mode_row.tuning, sample.value, sample.time, tolerance.episode.firing
    if firing:
        band = _deadband(mode_row)
        tolerance.within = tolerance.within + 1 if tuning.low <= value <= tuning.high else 0
        # A healthy channel may live right at its limit, as a count does at zero.
        lives_there = math.isnan(tuning.deadband) and tolerance.within >= _LONG_WITHIN
        contrary = lives_there or tuning.low + band <= value <= tuning.high - band
    else:
        contrary = not tuning.low <= value <= tuning.high
    if not contrary:
        tolerance.run = 0
        if not firing:
            tolerance.inside, tolerance.seen_inside = value, True
        return False
    if tolerance.run == 0:
        tolerance.since = time
    tolerance.run += 1
    at_once, delay = _is_out_of_mode(watch) if firing else recurs, tuning.off_delay if firing else tuning.on_delay
    if not (at_once or _has_lasted(tolerance, delay, time, sample.interval, not firing)):
        return False
    _change_state(watch, value, time)
    return True


@kernel
def _change_state(watch: ToleranceWatch, value: float, time: float) -> None:
    tolerance = watch.tolerance
    tolerance.run, tolerance.within, tolerance.held = 0, 0, False
    if tolerance.episode.firing:
        resolve(tolerance.episode, OUT_OF_MODE if _is_out_of_mode(watch) else RETURNED, value)
    else:
        tolerance.worst = 0.0
        before = tolerance.inside if tolerance.seen_inside else math.nan
        fire(tolerance.episode, time, tolerance.since, before, value)


@kernel
def _abandon(watch: ToleranceWatch, ending: int) -> None:
    resolve(watch.tolerance.episode, ending, watch.tolerance.episode.after)
    watch.tolerance.run, watch.tolerance.within, watch.tolerance.held = 0, 0, False


def _retune(watch: ToleranceWatch, before: Rule, rule: Rule) -> bool:
    if before.limits != rule.limits or not watch.tuning.watch_limits:
        clear_all_but(watch.tolerance, "episode")  # it has counted samples against other limits
    return not watch.tuning.watch_limits


def _fault(watch: ToleranceWatch) -> Fault:
    """All that is near the limit is of one size."""
    (low, high), value = limits_of(watch), watch.tolerance.episode.after
    limit = high if value > high else low
    noise = noise_from_innovation(watch.baseline.noise.centre) or present_noise(watch)
    near = max(_NEAR_NOISES * noise, abs(limit) / _NEAR_PARTS)
    return Fault(value > high, max(abs(value - limit), near), abs(value - limit) < near)


def _recurrences(watch: ToleranceWatch) -> Recurrences:
    tolerance, chain, time = watch.tolerance, watch.tolerance.chain, watch.clock.time
    times = chain.count + (tolerance.excursion > 0)
    latest = tolerance.left if tolerance.excursion or not tolerance.episode.firing else time
    if times >= RECURRING and goes_on(chain, time):
        return Recurrences(times, chain.first, latest, chain.longest_pause)
    return Recurrences(0, math.inf, latest, 0.0)


def _tell(watch: ToleranceWatch, wording: Wording) -> Description:
    (low, high), limits = limits_of(watch), wording.rule.limits
    side, passed, limit = (
        ("above its high", high, limits.high) if wording.after > high else ("below its low", low, limits.low)
    )
    limit = wording.wrapped(passed) if watch.tuning.limits_by_mode else limit
    wording.show(min(abs(wording.after - passed), abs(wording.after) / SHOWN_PARTS or 1))
    wording.decimals = decimals_apart(passed, wording.after, wording.decimals)
    reading = wording.subject.word_for(wording.after) or wording.level(wording.after)
    sentence = f"{wording.name} is {reading}, {side} limit of {limit:.10g}{wording.unit}"
    return f"{sentence}, since {wording.onset()}", {"limit": limit}


CHECK = Check(
    kind="out_of_tolerance",
    state=ToleranceWatch,
    episode=_episode,
    rests_on=Depth.READINGS,
    is_plain=True,
    take=_take,
    wait=_wait,
    abandon=_abandon,
    retune=_retune,
    fault=_fault,
    recurrences=_recurrences,
    tell=_tell,
    tell_return=lambda watch, wording: f"is back within its limits, at {wording.level(wording.after)}",
)
