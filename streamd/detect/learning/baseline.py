"""A channel's learnt normal: its level, noise and daily profile, and the phase that the learning is in."""

import math

import numpy as np

from streamd.config.durations import DAY
from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Cold, Record, Short, Word
from streamd.detect.learning import phase as phases
from streamd.detect.learning import series_stats as series_stats
from streamd.detect.learning.calibration import Scales, is_steady, mean_variances
from streamd.detect.learning.daily import Daily, close_phase, note_phase, refit, restart_profile, widen_phases
from streamd.detect.learning.envelope import LONGEST_MEAN, Envelope
from streamd.detect.learning.false_start import FalseStart
from streamd.detect.learning.readings import Readings, least_visible, resolution, rounding_error
from streamd.detect.learning.series_stats import BUCKETS, SCALES, SEED, SeriesStats
from streamd.detect.tuning import Tuning

FEWEST_SAMPLES = 20
# Without a `warmup` setting, watching starts early but stays tentative until three days are seen.
AUTO_SAMPLES, AUTO_FEWEST_SAMPLES, AUTO_SECONDS = 500, 30, 3 * DAY
_MOST_BETWEEN_FITS = 4096  # samples
_PROBATION = 14 * DAY
_MOST_SETTLING = 2000
_WANDER_SCALE = 5
_WAITING_PARTS = 16  # of a young channel's buckets; the newest one waits, as a fault may begin in it
_LEAST_TRUSTED = 4  # parts of the buckets; with less than one trusted, the series has not come back
_STEADIER = 4  # times, for the warm-up to have been misleading
_FITS = 16  # while the samples double
_PROFILE_SHARE = 0.25  # of the variance that is left; a profile that takes out more voids what was measured
_REFIT_AFTER = 32  # samples, once the profile has changed
_ROUNDING = 3  # steps over this are about the standard deviation of rounding
_FLICKER = 4  # parts of a step; a reading that scatters by less than one seldom leaves its step


class Baseline(Record):
    phase: Short
    steady: bool  # well-behaved enough for Wald's tests; any other level is judged by its envelope alone
    steady_noise: bool
    next_fit: Word  # samples until then
    learnt_seconds: float
    profile: float  # the daily profile at the latest sample
    profiles: int  # times the profile changed enough to outdate other history
    nominal: Cold[float]  # the centre as the settings give it; NaN without one, or once the channel has moved on
    settled: Cold[int]  # samples in the mean of an adopted level
    wander: Cold[float]  # standard deviation of means over some dozens of samples
    noise_power: Cold[float]  # variance of a long mean, times its length
    false_start: Cold[FalseStart]
    readings: Readings
    envelope: Envelope
    daily: Daily
    level: SeriesStats
    noise: SeriesStats


@kernel
def advance(baseline: Baseline, event: int) -> None:
    """The only place where the phase changes."""
    baseline.phase = phases.after(baseline.phase, event)


@kernel
def restart_measuring(baseline: Baseline) -> None:
    """Forgets the level, the noise and the daily profile."""
    baseline.steady = baseline.steady_noise = False
    baseline.learnt_seconds = baseline.profile = 0.0
    baseline.next_fit = 0
    series_stats.restart(baseline.level)
    series_stats.restart(baseline.noise)
    restart_profile(baseline.daily)


@kernel
def warmup_progress(baseline: Baseline, tuning: Tuning) -> float:
    """From 0 to 1. Time counts only while samples come, so a gap does not use up the warm-up."""
    if phases.is_measured(baseline.phase):
        return 1.0
    count, seconds = baseline.level.count, baseline.learnt_seconds
    automatic = max(count / AUTO_SAMPLES, min(seconds / AUTO_SECONDS, count / AUTO_FEWEST_SAMPLES))
    if tuning.warmup.automatic:
        return min(automatic, 1.0)
    if tuning.warmup.seconds > 0:
        given = min(seconds / tuning.warmup.seconds, count / FEWEST_SAMPLES)
    else:
        given = count / max(tuning.warmup.samples, FEWEST_SAMPLES)
    return min(given if baseline.phase == phases.WARMING else max(given, automatic), 1.0)


@kernel
def has_matured(baseline: Baseline, tuning: Tuning) -> bool:
    if tuning.warmup.automatic:
        return baseline.learnt_seconds >= AUTO_SECONDS
    return baseline.learnt_seconds >= tuning.warmup.seconds and baseline.level.count >= tuning.warmup.samples


@kernel
def usual_level(baseline: Baseline) -> float:
    """What the channel should read on average. One that wanders has no fixed mean, so it is that of the last days."""
    if baseline.steady or not math.isnan(baseline.nominal):
        return baseline.level.centre
    return baseline.envelope.means[LONGEST_MEAN].value


@kernel
def move_level(baseline: Baseline, change: float, samples: int) -> None:
    """Adopts a level that so many `samples` have measured. What was learnt about the noise stays."""
    baseline.level.centre += change
    baseline.nominal, baseline.settled = math.nan, max(samples, 1)
    advance(baseline, phases.LEVEL_ADOPTED)


@kernel
def settle(baseline: Baseline, residual: float) -> None:
    level = baseline.level
    baseline.settled += 1
    level.centre += series_stats.clip(residual / level.scale) * level.scale / baseline.settled
    if baseline.settled >= min(level.count, _MOST_SETTLING) or not baseline.steady:
        advance(baseline, phases.SETTLED)
        baseline.next_fit = 0


@kernel
def learn_noise(baseline: Baseline, size: float) -> None:
    if series_stats.learn(baseline.noise, size):
        _file_bucket(baseline, baseline.noise)
        if baseline.noise.used == BUCKETS:
            _make_room(baseline.noise)


@kernel
def learn_level(baseline: Baseline, flat: float, day: tuple[float, float]) -> bool:
    """Takes a healthy value, less the daily profile. False if the warm-up has turned out to be misleading."""
    level, daily = baseline.level, baseline.daily
    if not daily.closed:
        note_phase(daily, day[0], day[1], level.filled == 0)
    if not series_stats.learn(level, flat):
        return True
    if not daily.closed:
        close_phase(daily, level)
    _file_bucket(baseline, level)
    if level.used < BUCKETS:
        return True
    if _warmup_was_unsettled(level):
        return False
    if _make_room(level):
        widen_phases(daily)
    return True


@kernel
def _file_bucket(baseline: Baseline, stats: SeriesStats) -> None:
    """Decides how many buckets to trust."""
    scant = stats.count < 2 * FEWEST_SAMPLES and stats.trusted < FEWEST_SAMPLES
    if scant or not phases.is_measured(baseline.phase):
        stats.trusted = stats.used
    elif baseline.phase == phases.TENTATIVE:
        stats.trusted = max(stats.trusted, stats.used - max(stats.used // _WAITING_PARTS, 1))
    else:
        series_stats.trust_if_returned(stats)


@kernel
def _warmup_was_unsettled(level: SeriesStats) -> bool:
    """Whether the channel has long been far steadier, at another level, than it was in warm-up."""
    if level.trusted >= BUCKETS // _LEAST_TRUSTED:
        return False
    return (
        series_stats.bucket_spread(level, level.trusted, level.used)
        < series_stats.bucket_spread(level, 0, level.trusted) / _STEADIER
    )


@kernel
def _make_room(stats: SeriesStats) -> bool:
    """True if the buckets were merged; false if an endless excursion was dropped instead."""
    if stats.trusted < BUCKETS // _LEAST_TRUSTED:
        series_stats.drop_untrusted(stats)
        return False
    series_stats.widen(stats)
    return True


@kernel
def fit_profile(baseline: Baseline, interval: float) -> bool:
    """True if the daily profile has changed so much that what was measured against the old one is void."""
    level = baseline.level
    baseline.next_fit = min(max(level.count // _FITS, 2), _MOST_BETWEEN_FITS)
    moved = 0.0 if baseline.daily.closed else refit(baseline.daily, level, interval)
    if moved <= _PROFILE_SHARE * (level.scale**2 - moved):
        return False
    series_stats.forget_short_scales(level)
    series_stats.restart(baseline.noise)
    series_stats.recentre(level)
    baseline.steady_noise, baseline.next_fit = False, _REFIT_AFTER
    baseline.profiles += 1
    return True


@kernel
def measure_level(baseline: Baseline, tuning: Tuning, interval: float) -> Scales:
    level = baseline.level
    spread, freedom, scales = _measure(
        level, max(resolution(baseline.readings) / _ROUNDING, rounding_error(level.centre))
    )
    if not math.isnan(baseline.nominal):
        level.centre = baseline.nominal
    # A reading that seldom leaves its step shows nothing of the noise beneath.
    audible = math.sqrt(spread[0]) > max(least_visible(level.centre), baseline.readings.least_change / _FLICKER)
    eligible = audible and phases.is_measured(baseline.phase) and not _is_on_probation(baseline, tuning)
    baseline.noise_power, baseline.wander = 0.0, math.sqrt(spread[min(_WANDER_SCALE, scales - 1)])
    # No relation is exact, so what it leaves always wanders a little. Wald's tests pass over that much.
    nearly = tuning.is_residual and scales > _WANDER_SCALE and baseline.wander < level.scale / 2
    baseline.steady = eligible and (nearly or is_steady(level, interval))
    for scale in range(scales):
        baseline.noise_power = max(baseline.noise_power, spread[scale] * (1 << scale))
    return Scales(spread, freedom, min(scales, _WANDER_SCALE + 1) if nearly else scales)


@kernel
def _is_on_probation(baseline: Baseline, tuning: Tuning) -> bool:
    """A channel that has changed its character once needs more than a warm-up to pass for steady again."""
    unmeasured = baseline.envelope.age - baseline.learnt_seconds
    return tuning.warmup.automatic and baseline.learnt_seconds < _PROBATION and unmeasured > AUTO_SECONDS


@kernel
def measure_noise(baseline: Baseline, interval: float) -> Scales:
    noise, centre = baseline.noise, baseline.level.centre
    if noise.count < SEED:
        return Scales(np.zeros(SCALES), np.zeros(SCALES), 0)
    scales = _measure(noise, max(resolution(baseline.readings) / _FLICKER, rounding_error(centre)))
    audible = noise.count >= FEWEST_SAMPLES and noise.centre > least_visible(centre)
    baseline.steady_noise = baseline.steady and audible and is_steady(noise, interval)
    return scales


@kernel
def _measure(stats: SeriesStats, least_scale: float) -> Scales:
    series_stats.recentre(stats)
    spread, freedom = np.zeros(SCALES), np.zeros(SCALES)
    scales = mean_variances(stats, spread, freedom)
    stats.scale = max(math.sqrt(spread[0]), least_scale)
    return Scales(spread, freedom, scales)
