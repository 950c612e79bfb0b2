"""Notices a change of level: a sudden one, one that Wald's tests find, or one beyond the channel's envelope."""

from streamd.config.durations import format_duration
from streamd.config.rules import Rule
from streamd.detect.checks.check import Check, Fault
from streamd.detect.checks.sample import Sample
from streamd.detect.checks.shift.ending import conclude_shift
from streamd.detect.checks.shift.following import is_burst
from streamd.detect.checks.shift.judging import adopt_shift, follow_shift, judge_jump, judge_level
from streamd.detect.checks.shift.state import ShiftWatch, note_residual, recent_residual, restart_shift, zone_toward
from streamd.detect.checks.shift.thresholds import design_shift, review_shift
from streamd.detect.checks.variance.ending import conclude_variance
from streamd.detect.checks.wording import Description, Wording
from streamd.detect.compiling.compiled import hot_kernel, kernel
from streamd.detect.episode import ACCEPTED, ADOPTED, Episode, resolve
from streamd.detect.learning import phase as phases
from streamd.detect.learning.budget import Budget
from streamd.detect.learning.envelope import NOTHING
from streamd.detect.learning.faulty_levels import is_faulty
from streamd.detect.learning.series_stats import CLIP
from streamd.detect.learning.transients import is_recurring
from streamd.detect.precision import decimals_apart

_NEAR_ZONE = 3  # times the ignored change, up to which a steady offset is not learnt as noise


@kernel
def _episode(watch: ShiftWatch) -> Episode:
    return watch.shift.episode


@hot_kernel
def _observe(watch: ShiftWatch, budget: Budget, sample: Sample) -> bool:
    shift, baseline = watch.shift, watch.baseline
    note_residual(shift, sample.residual)
    shift.came_back = False
    if sample.unseen:
        shift.excursion.unseen += sample.unseen
    watching = phases.has_envelope(baseline.phase)
    began = watching and judge_jump(watch, budget, sample)
    watch.subsample.in_a_transient = shift.in_a_transient
    sample.jumped, sample.shifted = began or shift.suppressed, shift.episode.firing
    sample.teaches = not (watch.incident.open and watch.incident.real) and (
        not (sample.shifted and shift.excursion.abrupt)
    )
    sample.covers_noise = sample.spiking or (
        sample.shifted and (shift.excursion.abrupt or not baseline.steady_noise or is_burst(shift, baseline.envelope))
    )
    return began


@hot_kernel
def _judge(watch: ShiftWatch, budget: Budget, sample: Sample) -> bool:
    shift, noise, changed = watch.shift, watch.variance.episode, False
    if sample.noise_changed:
        restart_shift(shift)  # its sums were weighed against the wrong noise
        if sample.shifted and not noise.firing and noise.ending == ADOPTED:
            adopt_shift(watch, budget, sample.time)
            conclude_variance(watch, budget, False)
            changed = True
    if shift.episode.firing:
        if not (sample.stuck or (sample.frozen and shift.excursion.steady)):
            changed = follow_shift(watch, budget, watch.tuning, sample.level, sample.time, sample.interval)
    elif phases.has_envelope(watch.baseline.phase) and not sample.frozen:
        news = NOTHING if sample.noise_changed else sample.news
        changed |= judge_level(watch, budget, sample, news)
    residual = recent_residual(shift)
    sample.stands_off = CLIP * watch.baseline.level.scale < abs(residual) < _NEAR_ZONE * zone_toward(shift, residual)
    return changed


@kernel
def _restart(watch: ShiftWatch, wholly: bool) -> None:
    restart_shift(watch.shift)


@kernel
def _abandon(watch: ShiftWatch, ending: int) -> None:
    resolve(watch.shift.episode, ending, watch.shift.episode.after)
    restart_shift(watch.shift)
    watch.shift.in_a_transient = watch.shift.suppressed = False


def _accept(watch: ShiftWatch, budget: Budget, time: float) -> None:
    resolve(watch.shift.episode, ACCEPTED, watch.shift.episode.after)
    conclude_shift(watch, budget, time)


def _retune(watch: ShiftWatch, before: Rule, rule: Rule) -> bool:
    excursion = watch.shift.excursion
    too_small = rule.min_shift != before.min_shift and abs(excursion.held) < (rule.min_shift or 0)
    return too_small or not (watch.tuning.watch_up if excursion.direction > 0 else watch.tuning.watch_down)


def _tell(watch: ShiftWatch, wording: Wording) -> Description:
    details = {"direction": "up" if wording.after > wording.before else "down", "noise": wording.noise()}
    sentence = f"{wording.name} {wording.has_moved()}, starting about {wording.onset()}"
    if watch.shift.outlasted:
        sentence += f"; it usually comes back within {format_duration(watch.shift.outlasted)}"
    return sentence, details


def _tell_return(watch: ShiftWatch, wording: Wording) -> str:
    excursion, time, day = watch.shift.excursion, watch.baseline.readings.last_time, watch.baseline.envelope.day
    if (
        excursion.abrupt
        and not is_faulty(watch.faulty, excursion.landing)
        and is_recurring(
            watch.transients, excursion.leap, excursion.landing, time, day, wording.rule.false_alarm_every, 1.0
        )
    ):
        warning = "It has done this on several days, so the same again will not be reported, unless you confirm it"
        return f"{wording.is_back()}. {warning}"
    return wording.is_back()


CHECK = Check(
    kind="shift",
    state=ShiftWatch,
    episode=_episode,
    halts_learning=True,
    judges_residual=True,
    observe=_observe,
    judge=_judge,
    design=design_shift,
    review=review_shift,
    restart=_restart,
    abandon=_abandon,
    accept=_accept,
    retune=_retune,
    fault=lambda watch: Fault(watch.shift.excursion.direction, watch.shift.excursion.peak),
    tell=_tell,
    tell_return=_tell_return,
    figures=lambda wording: wording.levels(decimals_apart(wording.before, wording.after, wording.read_to)),
)
