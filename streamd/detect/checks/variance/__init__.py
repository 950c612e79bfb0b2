"""Notices growing noise: by Wald's tests where the noise is steady, and elsewhere against the noisiest it has been."""

import math

from streamd.detect.checks.check import Check, Fault
from streamd.detect.checks.sample import Sample
from streamd.detect.checks.variance.ending import conclude_variance, end_variance, reset_recent_noise
from streamd.detect.checks.variance.state import (
    LEAST_ALLOWANCE,
    VarianceWatch,
    fire_noisy,
    follow_variance,
    measure_innovation,
    noise_from_innovation,
    noise_size,
    present_noise,
    weigh_innovation,
)
from streamd.detect.checks.wald import design, evidence, restart_tests
from streamd.detect.checks.wording import Description, Details, Wording
from streamd.detect.compiling.compiled import hot_kernel, kernel
from streamd.detect.episode import ACCEPTED, ADOPTED, Episode, resolve
from streamd.detect.learning import margins
from streamd.detect.learning import phase as phases
from streamd.detect.learning.baseline import FEWEST_SAMPLES
from streamd.detect.learning.budget import NOISE, Budget, threshold_factor
from streamd.detect.learning.calibration import Scales, mean_bounds
from streamd.detect.learning.envelope import GROWTH, note, share_of_margin
from streamd.detect.learning.readings import MEDIAN_OF, Readings, resolution
from streamd.detect.learning.recent import note_noise_size
from streamd.detect.learning.watch import count_alert, least_change
from streamd.detect.precision import decimals_apart, decimals_for, written
from streamd.detect.tuning import VARIANCE_SHARE

_FLICKER = 0.9  # steps of the reading, which flicker between two neighbours stays under
_SHIFT_A_NOISE = 3  # noise under `min_shift` over this is hidden
_OVER_FLICKER = 1.3  # a mean of 32 samples of flicker scatters by less than this factor
_PARTS_OF_A_DIGIT = 20  # noise under one of them is told as none
_LARGEST_GROWTH = 1000  # that is told as a factor


@kernel
def _episode(watch: VarianceWatch) -> Episode:
    return watch.variance.episode


@hot_kernel
def _observe(watch: VarianceWatch, budget: Budget, sample: Sample) -> bool:
    sample.innovation, sample.noise_changed = (
        measure_innovation(watch.variance, watch.baseline.noise, sample.flat),
        False,
    )
    if sample.unseen:
        watch.variance.unseen += sample.unseen
    return False


@hot_kernel
def _judge(watch: VarianceWatch, budget: Budget, sample: Sample) -> bool:
    if sample.frozen:
        return False
    noisy = note(watch.baseline.envelope.noise_size, noise_size(watch.variance), sample.time, sample.learning)
    note_noise_size(watch.baseline.envelope.recent, noise_size(watch.variance))
    if phases.has_envelope(watch.baseline.phase) and watch.tuning.watch_variance:
        firing = watch.variance.episode.firing
        sample.noise_changed = _follow(watch, budget, sample) if firing else _weigh(watch, budget, sample, noisy)
    return sample.noise_changed


@hot_kernel
def _weigh(watch: VarianceWatch, budget: Budget, sample: Sample, noisy: bool) -> bool:
    """True if the episode began. `noisy` says that the noise has passed its envelope."""
    variance, baseline = watch.variance, watch.baseline
    if sample.covers_noise:
        return False
    if not (baseline.steady_noise and weigh_innovation(variance, baseline.noise, sample.time, sample.shifted)):
        if not noisy or sample.shifted:
            return False
        fire_noisy(variance, baseline.noise, baseline.envelope.noise_size, sample.time, sample.interval)
    # The tests see each innovation clipped, and so cannot say how large a great noise is.
    if _latest_noise(baseline.readings) > 2 * variance.episode.after:
        variance.episode.after = _latest_noise(baseline.readings)
    count_alert(watch, budget, NOISE, sample.time, variance.episode.onset)
    return True


@kernel
def _latest_noise(readings: Readings) -> float:
    """Of the last five readings: by their steps, or by their scatter if that is less."""
    latest = (readings.last, readings.second, readings.third, readings.fourth, readings.fifth)
    mean, steps, scatter = sum(latest) / MEDIAN_OF, 0.0, 0.0
    for place in range(MEDIAN_OF):
        steps += (latest[place] - latest[max(place - 1, 0)]) ** 2
        scatter += (latest[place] - mean) ** 2
    return math.sqrt(min(steps / (2 * (MEDIAN_OF - 1)), scatter / (MEDIAN_OF - 1)))


@kernel
def _follow(watch: VarianceWatch, budget: Budget, sample: Sample) -> bool:
    """True if the episode ended."""
    variance, baseline = watch.variance, watch.baseline
    if not follow_variance(variance, baseline.noise, baseline.envelope.noise_size, sample.time):
        held = sample.time - max(variance.episode.fired + variance.unseen, watch.incident.outside)
        if held < watch.tuning.adopt_after or variance.raised < FEWEST_SAMPLES or watch.incident.confirmed:
            return False
        resolve(variance.episode, ADOPTED, present_noise(watch))
        if sample.shifted:
            return True  # `shift` must adopt its level first, while the old baseline stands, and then concludes this
    conclude_variance(watch, budget, sample.teaches)
    return True


@kernel
def _design(watch: VarianceWatch, level: Scales, noise: Scales, between_alarms: float) -> None:
    baseline = watch.baseline
    if phases.is_measured(baseline.phase) and baseline.steady_noise:
        bounds = mean_bounds(baseline.noise, noise, True, between_alarms / VARIANCE_SHARE)
        design(watch.variance.tests, bounds, LEAST_ALLOWANCE)
    else:
        restart_tests(watch.variance.tests)


@kernel
def _review(watch: VarianceWatch, budget: Budget, pace: float) -> None:
    variance, baseline, tuning = watch.variance, watch.baseline, watch.tuning
    # A coarse reading flickers more when its level nears the edge of a step; that is not noise.
    variance.least_size = max(
        _FLICKER * resolution(baseline.readings), least_change(watch), watch.negligible / _SHIFT_A_NOISE
    )
    if not math.isnan(tuning.min_shift):
        variance.least_size = max(variance.least_size, tuning.min_shift / noise_from_innovation(_SHIFT_A_NOISE))
    if phases.has_envelope(baseline.phase):
        factor, envelope = threshold_factor(budget, NOISE), baseline.envelope
        margins.set_noise_threshold(
            envelope, tuning, pace, baseline.noise.centre, _OVER_FLICKER * variance.least_size, factor
        )
        variance.tolerated = max(envelope.ranges[GROWTH].high, 1.0) * factor


@kernel
def _restart(watch: VarianceWatch, wholly: bool) -> None:
    watch.variance.started = False
    if wholly:
        restart_tests(watch.variance.tests)


@kernel
def _abandon(watch: VarianceWatch, ending: int) -> None:
    resolve(watch.variance.episode, ending, watch.variance.episode.after)
    restart_tests(watch.variance.tests)
    reset_recent_noise(watch)


@kernel
def assume_innovation(watch: VarianceWatch, value: float) -> float:
    """The innovation of a made-up value, where the settings give the noise."""
    watch.variance.least_size = watch.tuning.noise
    return measure_innovation(watch.variance, watch.baseline.noise, value)


@kernel
def noise_evidence(watch: VarianceWatch) -> float:
    """How near it is to an alert, from 0 to 1."""
    if watch.variance.episode.firing:
        return 1.0
    noisy = share_of_margin(watch.baseline.envelope.noise_size, noise_size(watch.variance))
    return min(max(evidence(watch.variance.tests), noisy), 1.0)


def _tell(watch: VarianceWatch, wording: Wording) -> Description:
    before, after, (about, level) = wording.before, wording.after, wording.noisy_about()
    decimals = decimals_apart(before, after, min(decimals_for(after), wording.read_to + 1))
    audible = before > 10**-wording.read_to / _PARTS_OF_A_DIGIT and before > after / _LARGEST_GROWTH
    decimals = max(decimals, decimals_for(before) - 1) if audible else decimals
    grown = f"{after / before:.1f} times as noisy" if audible else "noisy"
    sizes = f"±{written(before, decimals)} to ±{written(after, decimals)}{wording.unit}"
    sentence = f"{wording.name} has become {grown}{about}, from {sizes}, starting about {wording.onset()}"
    details = {"level": round(wording.wrapped(round(level, wording.read_to)), wording.read_to)}
    return f"{sentence}; look for a loose connection or an unsteady supply", details


def _figures(wording: Wording) -> Details:
    decimals = decimals_for(max(wording.before, wording.after)) + 1
    return wording.figures(round(wording.before, decimals), round(wording.after, decimals))


CHECK = Check(
    kind="variance",
    state=VarianceWatch,
    episode=_episode,
    halts_learning=True,
    judges_residual=True,
    observe=_observe,
    judge=_judge,
    design=_design,
    review=_review,
    restart=_restart,
    abandon=_abandon,
    accept=lambda watch, budget, time: end_variance(watch, budget, ACCEPTED),
    fault=lambda watch: Fault(size=watch.variance.episode.after),
    tell=_tell,
    tell_return=lambda watch, wording: "is as steady as usual again",
    tell_adopted=lambda wording: f"noise of {wording.after:.3g}{wording.unit}",
    figures=_figures,
)
