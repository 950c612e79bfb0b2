"""Notices a rising failure rate: Wald's test with restart on the time between failures."""

import math

from streamd.config.durations import HOUR, format_duration
from streamd.detect.checks.check import Check
from streamd.detect.checks.rate_tests import RATIOS, RateTests, add_event, restart_rate_tests
from streamd.detect.checks.sample import Sample
from streamd.detect.checks.wording import Description, Wording
from streamd.detect.compiling.compiled import hot_kernel, kernel
from streamd.detect.compiling.layout import Cold
from streamd.detect.episode import ACCEPTED, ADOPTED, RETURNED, Episode, fire, resolve
from streamd.detect.learning.budget import FAILURES, pay_off, threshold_factor
from streamd.detect.learning.watch import Watch, count_alert
from streamd.detect.numerics import TINY
from streamd.detect.precision import finite_or_none
from streamd.detect.tuning import COUNTER, EVENTS, HOURS_BETWEEN, MEASUREMENT, STATUS, Tuning

AUTO_FAILURES = 20
_FEWEST_FAILURES = 5
_MOST_AT_ONCE = 10_000
_RETURN_EVIDENCE = 5.0
_RATE_ERRORS = 1.5  # standard errors, by which a learnt rate is taken on the high side
_OVER_ONE_FAILURE = 0.1  # added to the least threshold, so that one failure alone cannot reach it
_WHOLE_HOURS_FROM = 10  # a longer time between failures is given in hours, as engineers give an MTBF


class Failures(RateTests):
    """Spans are in seconds of working time."""

    started: bool
    counter: float
    down: bool
    down_since: float
    failures: int
    working: float
    repairs: int
    repairing: float
    since_failure: float
    last_failure: float
    healthy_failures: int
    healthy_span: float
    ready: bool
    threshold: float
    raised_failures: float  # since the onset of a firing episode
    raised_span: float
    back: float
    threshold_factor: float  # raises the threshold while the budget is overspent
    confirmed: bool  # the raised rate is a real fault, and is not to be adopted
    episode: Episode


class FailureWatch(Watch):
    failures: Cold[Failures]


@kernel
def _episode(watch: FailureWatch) -> Episode:
    return watch.failures.episode


@hot_kernel
def _take(watch: FailureWatch, mode_row: FailureWatch, sample: Sample) -> bool:
    state, incident, budget, tuning = watch.failures, watch.incident, watch.budget, watch.tuning
    if tuning.failure_kind == MEASUREMENT or not sample.judged:
        return False
    if incident.open and not state.episode.firing:
        incident.open, incident.ended = False, sample.time - sample.gap
    budget.allowed += sample.gap / tuning.false_alarm_every  # silence is working time here
    pay_off(budget)
    state.threshold_factor, state.confirmed = threshold_factor(budget, FAILURES), incident.open and incident.confirmed
    changed = _read(state, tuning, sample.value, sample.time, sample.gap)
    if changed and state.episode.firing:
        count_alert(watch, budget, FAILURES, sample.time, state.episode.onset)
    return changed


@hot_kernel
def _wait(watch: FailureWatch, silence: float) -> bool:
    state, tuning = watch.failures, watch.tuning
    if tuning.failure_kind != EVENTS or not state.episode.firing or silence <= _quiet_needed(state, tuning):
        return False
    watch.lapsed = watch.clock.time + _quiet_needed(state, tuning)
    _end_after_quiet(state, tuning)
    return True


@kernel
def _usual_mtbf(state: Failures, tuning: Tuning) -> float:
    if not math.isnan(tuning.mtbf) and state.healthy_failures == 0:
        return tuning.mtbf
    return state.healthy_span / state.healthy_failures if state.ready else math.nan


@kernel
def learning_progress(state: Failures, tuning: Tuning) -> float:
    if state.ready or not math.isnan(tuning.mtbf):
        return 1.0
    wanted = AUTO_FAILURES if tuning.warmup.automatic else max(tuning.warmup.samples, _FEWEST_FAILURES)
    timed = state.healthy_span / tuning.warmup.seconds if tuning.warmup.seconds else 1.0
    return min(state.healthy_failures / wanted, timed, 1.0 if state.healthy_span > 0 else 0.0)


@kernel
def failure_evidence(state: Failures) -> float:
    if state.episode.firing:
        return 1.0
    return max(state.sums[0], state.sums[1], state.sums[2]) / state.threshold if state.threshold else 0.0


@kernel
def _guarded_rate(state: Failures, tuning: Tuning) -> float:
    """A learnt rate is taken on the high side, so that a lucky warm-up does not cause false alarms."""
    doubt = 1 + _RATE_ERRORS / math.sqrt(state.healthy_failures) if state.healthy_failures else 1.0
    return doubt / _usual_mtbf(state, tuning)


@kernel
def _return_pace(state: Failures, tuning: Tuning) -> tuple[float, float]:
    """Evidence for the usual rate: gained per working second, and lost per failure."""
    usual = 1 / _usual_mtbf(state, tuning)
    ratio = min(max(state.raised_failures / max(state.raised_span, TINY) / usual, RATIOS[0]), RATIOS[1])
    return (ratio - 1) * usual, math.log(ratio)


@kernel
def _quiet_needed(state: Failures, tuning: Tuning) -> float:
    """Working time after the last failure that would end the firing episode."""
    return max(_RETURN_EVIDENCE - state.back, 0.0) / _return_pace(state, tuning)[0]


@kernel
def _end_after_quiet(state: Failures, tuning: Tuning) -> None:
    resolve(state.episode, RETURNED, _usual_mtbf(state, tuning))


@kernel
def _read(state: Failures, tuning: Tuning, value: float, time: float, gap: float) -> bool:
    """Reads a sample as failures and working time. True if the episode began or ended."""
    first, state.started = not state.started, True
    count, span = 1, 0.0 if first else gap
    if tuning.failure_kind == HOURS_BETWEEN:
        if value < 0:
            return False
        span = value * HOUR
    elif tuning.failure_kind == COUNTER:
        # A counter that falls has been reset, and counts from zero.
        rise = value - state.counter if value >= state.counter else value
        count, state.counter = 0 if first else int(min(max(rise, 0.0), _MOST_AT_ONCE)), value
    elif tuning.failure_kind == STATUS:
        down = value != tuning.up_value
        count, span = int(down and not state.down and not first), 0.0 if state.down else span
        if state.down and not down:
            state.repairs += 1
            state.repairing += time - state.down_since
        elif down and not state.down:
            state.down_since = time
        state.down = down
    elif first:
        state.last_failure = time
        return False  # the first event only starts the clock
    if first:
        state.last_failure = time - span
    state.working += span
    state.since_failure += span
    firing = state.episode.firing
    if count == 0:
        if firing and state.since_failure >= _quiet_needed(state, tuning):
            _end_after_quiet(state, tuning)
        return firing != state.episode.firing
    for _ in range(count):
        _count_failure(state, tuning, time, state.since_failure / count, firing != state.episode.firing)
    state.since_failure = 0.0
    return firing != state.episode.firing


@kernel
def _count_failure(state: Failures, tuning: Tuning, time: float, span: float, decided: bool) -> None:
    state.failures += 1
    previous, state.last_failure = state.last_failure, time
    if state.episode.firing:
        state.raised_failures += 1
        state.raised_span += span
        if not decided:
            _watch_return(state, tuning, time, span)
    elif not state.ready and math.isnan(tuning.mtbf):
        state.healthy_failures += 1
        state.healthy_span += span
        state.ready = learning_progress(state, tuning) >= 1
    elif not decided:
        _test(state, tuning, time, span, previous)


@kernel
def _test(state: Failures, tuning: Tuning, time: float, span: float, previous: float) -> None:
    rate = _guarded_rate(state, tuning)
    state.threshold = max(
        math.log(len(RATIOS) * tuning.false_alarm_every * rate), math.log(RATIOS[-1]) + _OVER_ONE_FAILURE
    )
    state.threshold *= max(state.threshold_factor, 1.0)
    best = add_event(state, rate, span, previous)
    if state.sums[best] >= state.threshold and tuning.watch_failures:
        state.raised_failures, state.raised_span, state.back = state.counts[best], state.spans[best], 0.0
        raised = state.raised_span / state.raised_failures
        fire(state.episode, time, state.onsets[best], _usual_mtbf(state, tuning), raised)
        restart_rate_tests(state)
    elif state.sums[0] == 0 and state.ready:
        # The most patient test has accepted "healthy", so its whole stretch can be learnt.
        state.healthy_failures += int(state.counts[0])
        state.healthy_span += state.spans[0]


@kernel
def _watch_return(state: Failures, tuning: Tuning, time: float, span: float) -> None:
    gained, lost = _return_pace(state, tuning)
    if state.back + gained * span >= _RETURN_EVIDENCE:
        _end_after_quiet(state, tuning)
    elif (
        time - state.episode.fired >= tuning.adopt_after
        and state.raised_failures >= AUTO_FAILURES
        and not state.confirmed
    ):
        _adopt_rate(state, ADOPTED)
    else:
        state.back = max(state.back + gained * span - lost, 0.0)


@kernel
def _adopt_rate(state: Failures, ending: int) -> None:
    state.healthy_failures, state.healthy_span = int(state.raised_failures), max(state.raised_span, 1.0)
    state.ready = True
    resolve(state.episode, ending, state.healthy_span / state.healthy_failures)


@kernel
def _abandon(watch: FailureWatch, ending: int) -> None:
    resolve(watch.failures.episode, ending, watch.failures.episode.after)
    restart_rate_tests(watch.failures)


def _every(seconds: float) -> str:
    return f"{seconds / HOUR:,.0f} h" if seconds >= _WHOLE_HOURS_FROM * HOUR else format_duration(seconds)


def _tell(watch: FailureWatch, wording: Wording) -> Description:
    before, after = wording.before, wording.after
    ratio = before / after if after > 0 else math.inf
    pace = f"about every {_every(after)}" if after > 0 else "several times at once"
    sentence = f"{wording.name} now fails {pace}, against every {_every(before)} before"
    details = {"rate_ratio": finite_or_none(ratio), "rate_per_hour": finite_or_none(ratio * HOUR / before)}
    return f"{sentence}, starting about {wording.onset()}", details


CHECK = Check(
    kind="failure_rate",
    state=FailureWatch,
    episode=_episode,
    # The log itself, which gives MTBF, MTTR and availability.
    kept=(
        *("started", "counter", "down", "down_since", "since_failure", "last_failure"),
        *("failures", "working", "repairs", "repairing"),
    ),
    take=_take,
    wait=_wait,
    abandon=_abandon,
    accept=lambda watch, budget, time: _adopt_rate(watch.failures, ACCEPTED),
    tell=_tell,
    tell_return=lambda watch, wording: "is back to its usual failure rate",
    tell_adopted=lambda wording: f"a failure every {_every(wording.after)}",
    figures=lambda wording: wording.figures(wording.before / HOUR, wording.after / HOUR, "h"),
)
