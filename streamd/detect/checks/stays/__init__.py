"""Notices what is unusual in how a channel switches: a level that is no state, or a stay's length, hour or share."""

from streamd.config.durations import DAY, HOUR
from streamd.detect.checks.check import Check
from streamd.detect.checks.sample import Sample
from streamd.detect.checks.stays.following import cycle_of, follow_stay, has_left_a_state, what_is_wrong
from streamd.detect.checks.stays.state import NO_STATE, NOTHING, OUT_OF_HOURS, SHARE, StaysWatch
from streamd.detect.checks.stays.telling import figures, tell, tell_adopted, tell_return
from streamd.detect.compiling.compiled import hot_kernel, kernel
from streamd.detect.episode import ACCEPTED, ADOPTED, RETURNED, Episode, fire, resolve
from streamd.detect.learning.budget import FROZEN
from streamd.detect.learning.longest import note_size
from streamd.detect.learning.states import is_struck, outdate
from streamd.detect.learning.survey import SPAN
from streamd.detect.learning.watch import count_alert

_CALM_CYCLES, _LONGEST_CALM = 4, 6 * HOUR  # for which nothing must be wrong before the episode ends


@kernel
def _episode(watch: StaysWatch) -> Episode:
    return watch.stays.episode


@hot_kernel
def _take(watch: StaysWatch, lane: StaysWatch, sample: Sample) -> bool:
    sample.started = False
    return watch.states.count > 0 and sample.judged and _judge(watch, lane, sample)


@kernel
def _judge(watch: StaysWatch, lane: StaysWatch, sample: Sample) -> bool:
    stays, time = watch.stays, sample.time
    known = sample.outside or (lane.incident.open and sample.in_a_state)  # trouble that has its alert already
    stays.lane_troubled = time if known else stays.lane_troubled
    follow_stay(watch, sample, known or stays.episode.firing or sample.eventful)
    finding, state, found, usual = what_is_wrong(watch, sample.interval)
    if stays.episode.firing:
        return _follow(watch, finding, found, time)
    if watch.incident.open and not sample.eventful:
        watch.incident.open, watch.incident.ended = False, time
    if has_left_a_state(watch) and not (known or watch.incident.open):
        outdate(watch.states, time - SPAN)
    if known:
        stays.stay.seconds = stays.out_of_hours.seconds = 0.0
    recently = time - stays.lane_troubled <= min(_CALM_CYCLES * cycle_of(stays), DAY)
    if recently or sample.eventful or finding == NOTHING or not (watch.tuning.watch_up or watch.tuning.watch_down):
        return False
    stays.finding, stays.found_state, stays.usual, stays.longest, stays.troubled = finding, state, usual, found, time
    level, onset = watch.states.levels[state].centre, time - found
    if finding == NO_STATE:
        fire(stays.episode, time, stays.between.began, level, stays.between_level)
    else:
        fire(stays.episode, time, time - _LONGEST_CALM if finding == SHARE else onset, level, level)
    count_alert(watch, watch.budget, FROZEN, time, stays.episode.onset)
    return True


@kernel
def _follow(watch: StaysWatch, finding: int, found: float, time: float) -> bool:
    """True if the episode ended."""
    stays = watch.stays
    if finding != NOTHING:
        stays.troubled, stays.longest = time, max(stays.longest, found) if finding == stays.finding else stays.longest
    # A level that is no state has taken the place of one. Any other finding holds until the channel has moved on.
    moved_on = stays.stay.began > stays.troubled or stays.finding == SHARE
    for state in range(watch.states.count if stays.finding == NO_STATE else 0):
        moved_on = (moved_on or state == 0) and stays.visited[state] > stays.troubled
    if moved_on and time - stays.troubled >= min(_CALM_CYCLES * cycle_of(stays), _LONGEST_CALM):
        resolve(stays.episode, RETURNED, watch.states.levels[stays.state].centre)
        struck = stays.finding == NO_STATE and is_struck(watch.states, stays.between_level)
        if not (watch.incident.real or struck or stays.finding == SHARE):
            own = stays.lapses if stays.finding == OUT_OF_HOURS else stays.stays[stays.found_state]
            note_size(stays.transits if stays.finding == NO_STATE else own, stays.longest, time)
    elif (
        time - max(stays.episode.fired, watch.incident.outside) >= watch.tuning.adopt_after
        and not watch.incident.confirmed
    ):
        _adopt(watch, ADOPTED)
    return not stays.episode.firing


@kernel
def _adopt(watch: StaysWatch, ending: int) -> None:
    """The channel has new ways, so its states are revised and its stays are learnt afresh."""
    resolve(watch.stays.episode, ending, watch.stays.episode.after)
    outdate(watch.states, watch.stays.episode.onset)


@kernel
def _abandon(watch: StaysWatch, ending: int) -> None:
    stays = watch.stays
    resolve(stays.episode, ending, stays.episode.after)
    stays.stay.seconds = stays.between.seconds = stays.out_of_hours.seconds = 0.0


CHECK = Check(
    kind="shift",
    state=StaysWatch,
    episode=_episode,
    take=_take,
    abandon=_abandon,
    accept=lambda watch, budget, time: _adopt(watch, ACCEPTED),
    tell=tell,
    tell_return=tell_return,
    tell_adopted=tell_adopted,
    figures=figures,
)
