"""Notices a reading that has frozen for longer than its own history makes plausible."""

import math

from streamd.detect.checks.check import Check
from streamd.detect.checks.sample import Sample
from streamd.detect.checks.shift.state import ShiftWatch
from streamd.detect.checks.wording import Description, Wording
from streamd.detect.compiling.compiled import hot_kernel, kernel
from streamd.detect.compiling.layout import Cold, Record, Single
from streamd.detect.episode import RETURNED, Episode, fire, resolve
from streamd.detect.learning import phase as phases
from streamd.detect.learning.budget import FROZEN, Budget, threshold_factor
from streamd.detect.learning.calibration import Scales
from streamd.detect.learning.readings import resolution
from streamd.detect.learning.series_stats import CLIP
from streamd.detect.learning.watch import count_alert
from streamd.detect.precision import decimals_for, written
from streamd.detect.tuning import STUCK_SHARE

_FEWEST_CHANGES = 20  # with fewer, the channel is a status and not a noisy reading
_LONG_RUN = 32  # samples; without flicker, what ends such runs is wild rows on a constant
_SHORTEST_FREEZE = 10
_JUMP = 10.0  # times the mean innovation
_DITHER = 0.01  # of the same; a reading that moves by less has not moved
_COARSE_MARGIN = 4.0  # times the longest run to be expected; a fine reading gets 2
_COARSE = 20  # steps in a standard deviation; a reading with fewer is coarse


class Stuck(Record):
    value: float
    earlier_value: float
    run: int  # samples in a row with this value
    since: float
    dither: Cold[Single]  # the furthest that the run has been from its value
    runs: int  # finished healthy runs
    run_samples: int
    longest: int
    limit: float  # 0 while unknown
    threshold_factor: float
    episode: Episode
    rests: Cold[bool]  # it has stood still for long, and the next field has the value at which it last did
    rest: Cold[float]


class StuckWatch(ShiftWatch):
    stuck: Stuck


@kernel
def _episode(watch: StuckWatch) -> Episode:
    return watch.stuck.episode


@kernel
def looks_frozen(watch: StuckWatch) -> bool:
    return watch.tuning.watch_stuck and watch.stuck.limit > 0 and watch.stuck.run > watch.stuck.longest + 1


@hot_kernel
def _observe(watch: StuckWatch, budget: Budget, sample: Sample) -> bool:
    stuck, baseline = watch.stuck, watch.baseline
    _track_runs(stuck, baseline.readings.last, _DITHER * baseline.noise.centre, sample)
    far_off = baseline.steady and abs(sample.residual) > CLIP * baseline.level.scale
    sample.stuck = stuck.episode.firing and stuck.run > 1
    sample.frozen = sample.stuck or (looks_frozen(watch) and not far_off)
    if stuck.episode.firing:
        if stuck.run == 1:
            resolve(stuck.episode, RETURNED, stuck.value)
            return True
    elif (
        watch.tuning.watch_stuck
        and stuck.run >= stuck.limit * stuck.threshold_factor > 0
        and not _came_with_a_jump(watch)
    ):
        fire(stuck.episode, sample.time, stuck.since, stuck.earlier_value, stuck.value)
        count_alert(watch, budget, FROZEN, sample.time, stuck.episode.onset)
        return True
    return False


@kernel
def _came_with_a_jump(watch: StuckWatch) -> bool:
    """As a reading of zero does in an outage. That is one change, and `shift` speaks for it.

    Where it jumps again to the value that it was last stuck at, that is how it reads when it is switched off.
    """
    shift, stuck = watch.shift, watch.stuck
    jumped = abs(stuck.value - stuck.earlier_value) > _JUMP * watch.baseline.noise.centre
    if jumped and stuck.rests and stuck.value == stuck.rest and not watch.incident.confirmed:
        return True
    return shift.suppressed or (
        shift.episode.firing and shift.excursion.abrupt and watch.stuck.since <= shift.episode.fired
    )


@kernel
def _track_runs(stuck: Stuck, value: float, dither: float, sample: Sample) -> None:
    if stuck.run and abs(value - stuck.value) <= max(dither, 0.0):
        stuck.run, stuck.dither = stuck.run + 1, max(stuck.dither * (stuck.run > 1), abs(value - stuck.value))
        return
    if stuck.run >= _LONG_RUN or stuck.episode.firing:
        stuck.rests, stuck.rest = True, stuck.value
    if stuck.run and sample.healthy:
        stuck.runs += 1
        stuck.run_samples += stuck.run
        stuck.longest = max(stuck.longest, stuck.run)
    stuck.earlier_value, stuck.value = stuck.value, value
    stuck.run, stuck.since = 1, sample.time


@kernel
def _design(watch: StuckWatch, level: Scales, noise: Scales, between_alarms: float) -> None:
    """Stretches the longest healthy run to the rarity that the budget asks for."""
    stuck, step = watch.stuck, resolution(watch.baseline.readings)
    if not phases.is_measured(watch.baseline.phase):
        return
    mean_run = stuck.run_samples / stuck.runs if stuck.runs else 1.0
    if stuck.runs < _FEWEST_CHANGES or not (step > 0 or mean_run < _LONG_RUN):
        stuck.limit = 0.0
        return
    rarity = max(math.log(between_alarms / STUCK_SHARE / mean_run) / math.log(stuck.runs), 1.0)
    # A coarse reading can sit in the middle of a step for far longer than it has so far.
    margin = _COARSE_MARGIN if step >= watch.baseline.level.scale / _COARSE else 2.0
    stuck.limit = max(margin * rarity * stuck.longest, _SHORTEST_FREEZE)


@kernel
def _review(watch: StuckWatch, budget: Budget, pace: float) -> None:
    if phases.has_envelope(watch.baseline.phase):
        watch.stuck.threshold_factor = threshold_factor(budget, FROZEN) ** 2


@kernel
def _restart(watch: StuckWatch, wholly: bool) -> None:
    stuck = watch.stuck
    if wholly:
        stuck.run = stuck.runs = stuck.run_samples = stuck.longest = 0
        stuck.limit = 0.0


@kernel
def _abandon(watch: StuckWatch, ending: int) -> None:
    resolve(watch.stuck.episode, ending, watch.stuck.value)
    watch.stuck.run = 0


def _tell(watch: StuckWatch, wording: Wording) -> Description:
    wording.decimals, run = wording.read_to, watch.stuck.run
    reading = f"exactly {wording.level(wording.after)}"
    if dither := float(f"{watch.stuck.dither:.1g}"):
        wording.decimals = decimals_for(dither) - 1
        reading = f"{wording.level(wording.after)}, to within {written(dither, wording.decimals)},"
    sentence = f"{wording.name} has read {reading} for {run} samples"
    return f"{sentence}, since {wording.onset()}. Check whether the sensor has frozen", {"samples": run}


CHECK = Check(
    kind="stuck",
    state=StuckWatch,
    episode=_episode,
    halts_learning=True,
    observe=_observe,
    design=_design,
    review=_review,
    restart=_restart,
    abandon=_abandon,
    tell=_tell,
    tell_return=lambda watch, wording: "is changing again",
)
