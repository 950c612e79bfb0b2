"""Counts a measurement's brief events, and notices when they come more often: spikes, surges, missed samples, starts.

Events come in clusters, so those that come close together count once.
"""

import math
from typing import Annotated

from streamd.config.durations import DAY, HOUR, format_duration
from streamd.detect.checks.check import Check, Fault
from streamd.detect.checks.rate_tests import RATIOS, RateTests, add_event, restart_rate_tests
from streamd.detect.checks.sample import Sample
from streamd.detect.checks.shift.state import ShiftWatch
from streamd.detect.checks.stale import StaleWatch
from streamd.detect.checks.stays.state import StaysWatch
from streamd.detect.checks.variance.state import VarianceWatch
from streamd.detect.checks.wording import Description, Wording
from streamd.detect.compiling.compiled import hot_kernel, kernel
from streamd.detect.compiling.layout import Byte, Cold, Doubles, Record, Single
from streamd.detect.episode import ACCEPTED, ADOPTED, RETURNED, Episode, fire, resolve
from streamd.detect.learning import phase as phases
from streamd.detect.learning.budget import FAILURES, bounded_threshold_factor
from streamd.detect.learning.readings import MEDIAN_OF, present_level, resolution
from streamd.detect.learning.watch import Watch, count_alert, holds_value, least_change, min_shift, remeasure
from streamd.detect.numerics import SHORTEST_INTERVAL
from streamd.detect.precision import finite_or_none
from streamd.detect.tuning import EVENTS_SHARE, MEASUREMENT

SPIKES, MISSED, STARTS, SURGES = range(_KINDS := 4)
_NAMES = {
    SPIKES: ("spikes", "has spiked"),
    MISSED: ("missed_samples", "has missed a sample"),
    STARTS: ("starts", "has started"),
    SURGES: ("surges", "has jumped away and back"),
}
_SPIKE = 10.0  # times the mean innovation, which is about a standard deviation
_SPIKE_STEPS = 3.5
_LATE, _NEW_PACE = 1.6, 5  # times the usual gap; and so many such gaps in a row
_PACE_FOLLOWS = 1.01
_LEARNT_OVER = 7  # days, before the first alert
_LONGEST_CLUSTER, _CLUSTER_SHARE = HOUR, 0.03  # of the usual time between events
_DOUBT = 1.5  # busier days than any so far will come
_RAREST = 0.5  # clusters a day; the few of one bad hour are then no news
_RETURN_EVIDENCE = 5.0
_FIRST_SWITCHES = 2


class Tally(RateTests):
    """Of one kind of event. Spans are in seconds watched."""

    events: float  # healthy ones, and the span in which they came
    healthy_span: float
    unseen: float  # of `Events.watched`, in which none was counted
    last_span: float  # `Events.watched` at the latest cluster, and its time
    last_time: float
    in_cluster: float  # events since that began
    lately: Annotated[Doubles, len(RATIOS)]  # events since each test's restart


class Events(Record):
    watched: float
    pace: Single  # the median gap between samples
    late_run: Byte
    episode: Episode
    kind: Cold[Byte]  # of the open episode
    raised: Cold[float]  # its events, and its clusters
    raised_clusters: Cold[float]
    raised_at: Cold[float]  # `watched` at its onset
    back: Cold[float]
    tallies: Cold[Annotated[list[Tally], _KINDS]]


class EventsWatch(StaysWatch, ShiftWatch, StaleWatch):
    events: Events


@kernel
def _episode(watch: EventsWatch) -> Episode:
    return watch.events.episode


@hot_kernel
def _take(watch: EventsWatch, mode_row: EventsWatch, sample: Sample) -> bool:
    events = watch.events
    sample.spiking = events.episode.firing and events.kind == SPIKES
    if not sample.judged or sample.bouncing or watch.tuning.failure_kind != MEASUREMENT:
        return False
    events.watched += sample.elapsed
    changed = False
    if sample.strayed or _has_spiked(mode_row, sample):
        changed |= _count(watch, mode_row, SPIKES, sample.time)
    if _has_missed(events, sample.gap) and not (holds_value(watch) or watch.stale.episode.firing):
        changed |= _count(watch, mode_row, MISSED, sample.time)
    if mode_row.shift.came_back and sample.in_a_state:
        changed |= _count(watch, mode_row, SURGES, sample.time)
    if sample.started:
        if watch.stays.switches <= _FIRST_SWITCHES and not events.episode.firing:
            _restart(events.tallies[STARTS], events.watched)  # the states are new
        changed |= _count(watch, mode_row, STARTS, sample.time)
    return changed or (events.episode.firing and _follow(watch, mode_row, sample))


@hot_kernel
def _has_spiked(mode_row: VarianceWatch, sample: Sample) -> bool:
    """Whether the middle one of the last five readings lay far from both ends of them."""
    baseline, readings = mode_row.baseline, mode_row.baseline.readings
    off = min(abs(readings.third - readings.last), abs(readings.third - readings.fifth))
    if off <= _SPIKE * baseline.noise.centre or not (phases.is_measured(baseline.phase) and sample.in_a_state):
        return False
    least = max(
        _SPIKE * mode_row.variance.slow_swing,
        _SPIKE_STEPS * resolution(readings),
        min_shift(mode_row),
        least_change(mode_row),
    )
    return abs(readings.third - present_level(readings)) > max(
        least, _SPIKE * abs(readings.last - readings.fifth) / (MEDIAN_OF - 1)
    )


@hot_kernel
def _has_missed(events: Events, gap: float) -> bool:
    late = gap > _LATE * events.pace
    events.late_run = events.late_run + 1 if late else 0
    if events.pace == 0 or events.late_run >= _NEW_PACE:
        events.pace, events.late_run = gap, 0
        restart_rate_tests(events.tallies[MISSED])
        return False
    if gap != events.pace:
        events.pace *= _PACE_FOLLOWS if gap > events.pace else 1 / _PACE_FOLLOWS
    return late


@kernel
def _usual_span(tally: Tally, watched: float) -> float:
    """Between healthy events."""
    return max(tally.healthy_span, watched - tally.unseen if tally.events == 0 else 0.0) / max(tally.events, 1.0)


@kernel
def _cluster_length(tally: Tally, watched: float) -> float:
    return min(_LONGEST_CLUSTER, _CLUSTER_SHARE * _usual_span(tally, watched))


@kernel
def _guarded_rate(tally: Tally, watched: float, day: float) -> float:
    """Of clusters, on the high side."""
    mean = 1 / max(_usual_span(tally, watched) + _cluster_length(tally, watched), SHORTEST_INTERVAL)
    return max(_DOUBT * mean, _RAREST / day)


@kernel
def _restart(tally: Tally, watched: float) -> None:
    tally.unseen = tally.last_span = watched
    tally.events = tally.healthy_span = tally.in_cluster = tally.last_time = 0.0
    restart_rate_tests(tally)


@kernel
def _count(watch: EventsWatch, mode_row: Watch, kind: int, time: float) -> bool:
    """True if the episode began."""
    events, tally, day = watch.events, watch.events.tallies[kind], max(mode_row.baseline.envelope.day, DAY)
    span, rate, own = events.watched - tally.last_span, _guarded_rate(tally, events.watched, day), events.kind == kind
    if (mode_row.incident.open and not events.episode.firing) or watch.stays.episode.firing:
        tally.unseen, tally.last_span = tally.unseen + span, events.watched
        return False  # it belongs to the trouble that is already known
    events.raised += events.episode.firing and own
    tally.in_cluster += 1
    if span < _cluster_length(tally, events.watched) and tally.last_time:
        return False
    previous, count = tally.last_time or time, tally.in_cluster
    tally.last_span, tally.last_time, tally.in_cluster = events.watched, time, 0.0
    if events.episode.firing:
        events.raised_clusters += own
        events.back = max(events.back - own * math.log(_raised_ratio(events, day)), 0.0)
        return False
    tally.events, tally.healthy_span = tally.events + count, tally.healthy_span + span
    if events.watched - tally.unseen < _LEARNT_OVER * day:
        return False
    for test in range(len(RATIOS)):
        tally.lately[test] = count + (tally.lately[test] if tally.sums[test] else 0.0)
    best, tuning = add_event(tally, rate, span, previous), watch.tuning
    chances = len(RATIOS) * _KINDS * tuning.false_alarm_every * rate / EVENTS_SHARE
    if (
        tally.sums[best] < math.log(chances) * bounded_threshold_factor(watch.budget, FAILURES)
        or not tuning.watch_failures
    ):
        return False
    _fire(watch, kind, best, time)
    return True


@kernel
def _fire(watch: EventsWatch, kind: int, test: int, time: float) -> None:
    events, tally = watch.events, watch.events.tallies[kind]
    events.kind, events.back, events.raised_at = kind, 0.0, events.watched - tally.spans[test]
    events.raised, events.raised_clusters = tally.lately[test], tally.counts[test]
    tally.events, tally.healthy_span = max(tally.events - events.raised, 0.0), tally.healthy_span - tally.spans[test]
    usual = _usual_span(tally, events.raised_at)
    fire(events.episode, time, tally.onsets[test], usual, tally.spans[test] / events.raised)
    count_alert(watch, watch.budget, FAILURES, time, events.episode.onset)
    restart_rate_tests(tally)


@kernel
def _raised_ratio(events: Events, day: float) -> float:
    found = events.raised_clusters / max(events.watched - events.raised_at, 1.0)
    return min(max(found / _guarded_rate(events.tallies[events.kind], events.watched, day), RATIOS[0]), RATIOS[-1])


@kernel
def _follow(watch: EventsWatch, mode_row: Watch, sample: Sample) -> bool:
    """Wald's test in the other direction. True if the episode ended."""
    events, tally, day = watch.events, watch.events.tallies[watch.events.kind], max(watch.baseline.envelope.day, DAY)
    events.back += (_raised_ratio(events, day) - 1) * _guarded_rate(tally, events.watched, day) * sample.elapsed
    confirmed = watch.incident.confirmed and watch.incident.onset <= events.episode.fired
    if events.back >= _RETURN_EVIDENCE:
        resolve(events.episode, RETURNED, events.episode.before)
    elif sample.time - events.episode.fired >= watch.tuning.adopt_after and not confirmed:
        _adopt(watch, mode_row, ADOPTED)
    return not events.episode.firing


@kernel
def _adopt(watch: EventsWatch, mode_row: Watch, ending: int) -> None:
    events, tally = watch.events, watch.events.tallies[watch.events.kind]
    tally.events, tally.healthy_span = events.raised, max(events.watched - events.raised_at, 1.0)
    if events.kind == SPIKES:
        remeasure(mode_row)  # they are part of its noise now
    resolve(events.episode, ending, _usual_span(tally, events.watched))


@kernel
def _abandon(watch: EventsWatch, ending: int) -> None:
    resolve(watch.events.episode, ending, watch.events.episode.after)


def _tell(watch: EventsWatch, wording: Wording) -> Description:
    events, (name, verb) = watch.events, _NAMES[watch.events.kind]
    happened = f"{verb} {events.raised:.0f} times in {format_duration(events.watched - events.raised_at)}"
    usually = f"usually once in {format_duration(wording.before)}"
    if not events.tallies[events.kind].events:
        usually = f"never in the {format_duration(wording.before)} before"
    ratio, rate = (finite_or_none(span / wording.after) if wording.after else None for span in (wording.before, HOUR))
    return f"{wording.name} {happened}; {usually}", {"events": name, "rate_ratio": ratio, "rate_per_hour": rate}


CHECK = Check(
    kind="failure_rate",
    state=EventsWatch,
    episode=_episode,
    take=_take,
    abandon=_abandon,
    accept=lambda watch, budget, time: _adopt(watch, watch, ACCEPTED),
    fault=lambda watch: Fault(watch.events.kind),
    tell=_tell,
    tell_return=lambda watch, wording: f"has no more {_NAMES[watch.events.kind][0].replace('_', ' ')} than usual again",
    tell_adopted=lambda wording: f"a rate of once in {format_duration(wording.after)}",
    figures=lambda wording: wording.figures(wording.before / HOUR, wording.after / HOUR, "h"),
)
