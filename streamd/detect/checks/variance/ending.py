"""What a `variance` teaches once it is known how it ended."""

import math

from streamd.detect.checks.variance.state import VarianceWatch
from streamd.detect.checks.wald import restart_tests
from streamd.detect.compiling.compiled import kernel
from streamd.detect.episode import ACCEPTED, ADOPTED, RETURNED, resolve
from streamd.detect.learning.budget import NOISE, Budget, overspent_by
from streamd.detect.learning.envelope import GROWTH, set_range, teach
from streamd.detect.learning.recent import allow_noise_size
from streamd.detect.learning.watch import remeasure
from streamd.detect.learning.widening import most_taught, raise_to, teach_levels

_NOISIER = 1.6  # times the usual noise; chance does not take a mean of 32 samples so far
_HEADROOM = 1.5  # over an adopted noise, whose noisiest moments have yet to come
_BEYOND_CHANCE = 2.2  # times the usual noise; a smaller episode may be a false alert, and teaches nothing


@kernel
def reset_recent_noise(watch: VarianceWatch) -> None:
    """Takes what is left of an episode out of the measure of the noise."""
    variance = watch.variance
    variance.slow_swing, variance.slow_bias = min(variance.slow_swing, watch.baseline.envelope.noise_size.high), 0.0
    variance.started = False


@kernel
def is_noisier(watch: VarianceWatch) -> bool:
    baseline = watch.baseline
    usual = _NOISIER * baseline.noise.centre if baseline.steady_noise else baseline.envelope.noise_size.high
    return watch.variance.slow_swing > max(usual, watch.variance.least_size)


@kernel
def adopt_noise(watch: VarianceWatch) -> None:
    envelope = watch.baseline.envelope
    raise_to(envelope.noise_size, _HEADROOM * max(watch.variance.recent_size, watch.variance.slow_swing))
    allow_noise_size(envelope.recent, envelope.noise_size.high)
    set_range(envelope.ranges[GROWTH], 0.0, 0.0)
    watch.baseline.nominal = math.nan
    remeasure(watch)


@kernel
def end_variance(watch: VarianceWatch, budget: Budget, ending: int) -> None:
    """For a reason that lies outside the noise."""
    resolve(watch.variance.episode, ending, watch.variance.episode.after)
    conclude_variance(watch, budget, False)


@kernel
def conclude_variance(watch: VarianceWatch, budget: Budget, teaching: bool) -> None:
    """`teaching` says that what the channel does just now may become envelope."""
    variance, baseline = watch.variance, watch.baseline
    envelope, ending = baseline.envelope, variance.episode.ending
    restart_tests(variance.tests)
    watch.next_review = 0
    if ending in (ADOPTED, ACCEPTED):
        teach_levels(envelope, math.inf)
        adopt_noise(watch)
        return
    teaches = ending == RETURNED and teaching
    teach(envelope.noise_size, most_taught(budget, NOISE, envelope.noise_size.high, variance.peak) if teaches else 0.0)
    reset_recent_noise(watch)
    real = (
        variance.repeated or variance.peak > _BEYOND_CHANCE * baseline.noise.centre or overspent_by(budget, NOISE) > 1
    )
    if teaches and variance.steady and real:
        known, growth = max(envelope.ranges[GROWTH].high, 1.0), variance.peak / baseline.noise.centre
        raise_to(envelope.ranges[GROWTH], min(growth, known + most_taught(budget, NOISE, known, growth)))
