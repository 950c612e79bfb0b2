"""Takes one reading of a measurement: has it judged, and learns from it as far as nothing is wrong."""

from streamd.detect.checks import listed as checks
from streamd.detect.checks.sample import Sample
from streamd.detect.checks.variance.state import VarianceWatch
from streamd.detect.compiling.compiled import hot_kernel, kernel
from streamd.detect.learning import phase as phases
from streamd.detect.learning.baseline import (
    AUTO_SECONDS,
    learn_level,
    learn_noise,
    restart_measuring,
    settle,
    warmup_progress,
)
from streamd.detect.learning.budget import Budget
from streamd.detect.learning.daily import profile_at
from streamd.detect.learning.envelope import AT_ONCE, NOTHING, ON_RETURN, SET_ASIDE, note_level, start_envelope
from streamd.detect.learning.false_start import was_false_start
from streamd.detect.learning.faulty_levels import is_among
from streamd.detect.learning.incident import open_incident, prove_real
from streamd.detect.learning.jumps import measure_jump
from streamd.detect.learning.readings import MEDIAN_OF, note_reading, present_level, resolution
from streamd.detect.learning.recent import close_day, note_recent
from streamd.detect.learning.series_stats import SEED, drop_untrusted
from streamd.detect.learning.subsample import add_point
from streamd.detect.learning.watch import Watch, remeasure
from streamd.detect.learning.widening import close_incident
from streamd.detect.watching.fitting import begin, fit, review


@kernel
def measure(watch: VarianceWatch, budget: Budget, sample: Sample) -> bool:
    """True if an episode began or ended."""
    budget.allowed += sample.elapsed / watch.tuning.false_alarm_every
    changed = False
    if not phases.is_blank(watch.baseline.phase) or begin(watch, sample.time, sample.interval):
        _note_reading(watch, budget, sample)
        changed = checks.observe(watch, budget, sample)
        if not sample.jumped:
            _note_level(watch, sample, changed)
            changed |= checks.judge(watch, budget, sample)
            checks.restart_if_outdated(watch)
            _learn_if_healthy(watch, sample)
    return checks.look_ahead(watch, budget, sample) or changed


@hot_kernel
def _note_reading(watch: Watch, budget: Budget, sample: Sample) -> None:
    baseline, readings, incident, time = watch.baseline, watch.baseline.readings, watch.incident, sample.time
    value = note_reading(readings, sample.value, time)
    sample.level = present_level(readings)
    if not phases.has_envelope(baseline.phase) and baseline.level.count < MEDIAN_OF:
        start_envelope(baseline.envelope, sample.level, sample.level)
        watch.sudden.samples = 0
    measure_jump(watch.sudden, readings, sample.level, resolution(readings), sample.interval)
    watch.next_review -= 1
    if watch.next_review <= 0:
        review(watch, budget, sample.interval)
    baseline.profile = profile_at(baseline.daily, sample.day_cosine, sample.day_sine)
    sample.flat = value - baseline.profile
    sample.residual = sample.flat - baseline.level.centre
    sample.healthy = not incident.open
    sample.unseen = max(time - readings.second_time - sample.elapsed, 0.0) if incident.open else 0.0
    if time >= watch.subsample.due and not sample.outside:
        add_point(
            watch.subsample,
            sample.level,
            time,
            sample.interval,
            abs(sample.level - watch.sudden.before) > watch.sudden.rare > 0,
        )
    if sample.outside or (incident.open and is_among(watch.faulty.struck, sample.level)):
        open_incident(incident, baseline.envelope, readings, time, readings.third_time)
        prove_real(incident, budget, baseline.envelope, readings, time)
        incident.outside, budget.confirmable = time, not incident.confirmed


@kernel
def _is_sound(sample: Sample) -> bool:
    return not (sample.outside or sample.wearing)


@hot_kernel
def _note_level(watch: Watch, sample: Sample, changed: bool) -> None:
    """Holds the level against the envelope. That is no news if this sample has `changed` an episode already."""
    envelope, sample.learning, sample.news = watch.baseline.envelope, _manner_of_learning(watch, sample), NOTHING
    if sample.frozen or (sample.shifted and not sample.teaches):
        return
    news = note_level(envelope, sample.level, sample.elapsed, sample.time, sample.learning)
    sample.news = NOTHING if changed else news
    usual = sample.teaches and _is_sound(sample)
    if usual and note_recent(envelope.recent, sample.level, abs(watch.sudden.jump), sample.elapsed):
        close_day(envelope.recent, sample.time, envelope.age, envelope.day)
        watch.next_review = 0


@kernel
def _manner_of_learning(watch: Watch, sample: Sample) -> int:
    baseline = watch.baseline
    if watch.incident.open or not _is_sound(sample):
        return SET_ASIDE
    young = baseline.phase == phases.TENTATIVE and baseline.envelope.age < AUTO_SECONDS
    return AT_ONCE if young or not phases.has_envelope(baseline.phase) else ON_RETURN


@hot_kernel
def _learn_if_healthy(watch: Watch, sample: Sample) -> None:
    baseline = watch.baseline
    if not _is_sound(sample) or checks.halts_learning(watch):
        if phases.is_measured(baseline.phase):
            drop_untrusted(baseline.level)
            drop_untrusted(baseline.noise)
        return
    if watch.incident.open:
        close_incident(watch, sample.time)
    if not sample.frozen:
        _learn(watch, sample)


@hot_kernel
def _learn(watch: Watch, sample: Sample) -> None:
    baseline, level = watch.baseline, watch.baseline.level
    if phases.is_settling(baseline.phase):
        settle(baseline, sample.residual)
    elif baseline.phase != phases.GIVEN:
        baseline.learnt_seconds += sample.elapsed
        learn_noise(baseline, sample.innovation)
        stands_off = sample.stands_off and baseline.steady and baseline.phase == phases.TRUSTED
        if not stands_off and not learn_level(baseline, sample.flat, (sample.day_cosine, sample.day_sine)):
            remeasure(watch)
            checks.restart_if_outdated(watch)
    baseline.next_fit -= 1
    if level.count < SEED:
        return
    finishing = not phases.is_measured(baseline.phase) and warmup_progress(baseline, watch.tuning) >= 1
    young = not phases.has_envelope(baseline.phase)
    if young and was_false_start(baseline.false_start, level, sample.flat, finishing):
        restart_measuring(baseline)
        checks.restart(watch, False)
    elif finishing or baseline.next_fit <= 0:
        fit(watch, sample.interval)
