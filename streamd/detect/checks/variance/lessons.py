"""What a `variance` teaches once it is known how it ended."""

import math

from streamd.detect.checks.variance.state import VarianceWatch
from streamd.detect.checks.wald import restart_tests
from streamd.detect.compiling.compiled import kernel
from streamd.detect.episode import ACCEPTED, ADOPTED, RETURNED, resolve
from streamd.detect.learning.budget import NOISE, Budget, overspent_by
from streamd.detect.learning.lessons import most_taught, raise_to, teach_levels
from streamd.detect.learning.precedent import GROWTH, set_range, teach
from streamd.detect.learning.recent import allow_loudness
from streamd.detect.learning.watch import outgrow

_NOISIER = 1.6  # times the usual noise; chance does not take a mean of 32 samples so far
_HEADROOM = 1.5  # over an adopted noise, whose loudest moments have yet to come
_BEYOND_CHANCE = 2.2  # times the usual noise; a smaller episode may be a false alert, and teaches nothing


@kernel
def hush(watch: VarianceWatch) -> None:
    """Takes what is left of an episode out of the measure of the noise."""
    variance = watch.variance
    variance.slow_swing, variance.slow_lean = min(variance.slow_swing, watch.baseline.precedent.loudness.high), 0.0
    variance.started = False


@kernel
def is_noisier(watch: VarianceWatch) -> bool:
    baseline = watch.baseline
    usual = _NOISIER * baseline.noise.centre if baseline.steady_noise else baseline.precedent.loudness.high
    return watch.variance.slow_swing > max(usual, watch.variance.least_size)


@kernel
def adopt_noise(watch: VarianceWatch) -> None:
    precedent = watch.baseline.precedent
    raise_to(precedent.loudness, _HEADROOM * max(watch.variance.recent_size, watch.variance.slow_swing))
    allow_loudness(precedent.recent, precedent.loudness.high)
    set_range(precedent.ranges[GROWTH], 0.0, 0.0)
    watch.baseline.nominal = math.nan
    outgrow(watch)


@kernel
def end_variance(watch: VarianceWatch, budget: Budget, ending: int) -> None:
    """For a reason that lies outside the noise."""
    resolve(watch.variance.episode, ending, watch.variance.episode.after)
    conclude_variance(watch, budget, False)


@kernel
def conclude_variance(watch: VarianceWatch, budget: Budget, teaching: bool) -> None:
    """`teaching` says that what the channel does just now may become precedent."""
    variance, baseline = watch.variance, watch.baseline
    precedent, ending = baseline.precedent, variance.episode.ending
    restart_tests(variance.tests)
    watch.next_review = 0
    if ending in (ADOPTED, ACCEPTED):
        teach_levels(precedent, math.inf)
        adopt_noise(watch)
        return
    teaches = ending == RETURNED and teaching
    teach(precedent.loudness, most_taught(budget, NOISE, precedent.loudness.high) if teaches else 0.0)
    hush(watch)
    real = (
        variance.repeated or variance.peak > _BEYOND_CHANCE * baseline.noise.centre or overspent_by(budget, NOISE) > 1
    )
    if teaches and variance.steady and real:
        known, growth = max(precedent.ranges[GROWTH].high, 1.0), variance.peak / baseline.noise.centre
        raise_to(precedent.ranges[GROWTH], min(growth, known + most_taught(budget, NOISE, known)))
