"""Notices what is unusual in how a channel switches: a level that is no state, or a stay's length, hour or share."""

from streamd.config.durations import DAY, HOUR
from streamd.config.rules import Rule
from streamd.detect.checks.check import Check, Fault
from streamd.detect.checks.sample import Sample
from streamd.detect.checks.stays.following import (
    cycle_of,
    follow_stay,
    has_left_a_state,
    longest_absence,
    what_is_wrong,
)
from streamd.detect.checks.stays.messages import figures, tell, tell_adopted, tell_return
from streamd.detect.checks.stays.state import NO_STATE, NOTHING, OUT_OF_HOURS, SHARE, StaysWatch
from streamd.detect.compiling.compiled import hot_kernel, kernel
from streamd.detect.compiling.layout import clear
from streamd.detect.episode import ACCEPTED, ADOPTED, RETURNED, Episode, fire, resolve
from streamd.detect.learning.budget import FROZEN
from streamd.detect.learning.faulty_levels import is_among, is_faulty
from streamd.detect.learning.longest import note_size
from streamd.detect.learning.states import outdate
from streamd.detect.learning.watch import count_alert

_CALM_CYCLES, _LONGEST_CALM = 4, 6 * HOUR  # for which nothing must be wrong before the episode ends


@kernel
def _episode(watch: StaysWatch) -> Episode:
    return watch.stays.episode


@hot_kernel
def _take(watch: StaysWatch, mode_row: StaysWatch, sample: Sample) -> bool:
    sample.started = sample.strayed = False
    return watch.states.count > 0 and sample.judged and _judge(watch, mode_row, sample)


@kernel
def _judge(watch: StaysWatch, mode_row: StaysWatch, sample: Sample) -> bool:
    stays, time = watch.stays, sample.time
    known = sample.outside or (mode_row.incident.open and sample.in_a_state)  # trouble that has its alert already
    stays.mode_row_troubled = time if known else stays.mode_row_troubled
    follow_stay(watch, sample, known or stays.episode.firing or sample.eventful)
    finding, state, found, usual = what_is_wrong(watch, sample.interval)
    if stays.episode.firing:
        return _follow(watch, finding, found, time)
    if watch.incident.open and not sample.eventful:
        watch.incident.open, watch.incident.ended = False, time
    if has_left_a_state(watch) and not (known or watch.incident.open):
        outdate(watch.states, time - longest_absence(watch), False)
        return False
    if known:
        stays.stay.seconds = stays.out_of_hours.seconds = 0.0
    recently = time - stays.mode_row_troubled <= min(_CALM_CYCLES * cycle_of(stays), DAY)
    if recently or sample.eventful or finding == NOTHING or not (watch.tuning.watch_up or watch.tuning.watch_down):
        return False
    stays.finding, stays.found_state, stays.usual, stays.longest, stays.troubled = finding, state, usual, found, time
    level, onset = watch.states.levels[state].centre, time - found
    if finding == NO_STATE:
        stays.found_level = stays.between_level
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
        faulty = stays.finding == NO_STATE and is_faulty(watch.faulty, stays.found_level)
        if not (watch.incident.real or faulty or stays.finding == SHARE):
            own = stays.lapses if stays.finding == OUT_OF_HOURS else stays.stays[stays.found_state]
            note_size(stays.transits if stays.finding == NO_STATE else own, stays.longest, time)
    elif (
        time - max(stays.episode.fired, watch.incident.outside) >= watch.tuning.adopt_after
        and not watch.incident.confirmed
        and not (stays.finding == NO_STATE and is_among(watch.faulty.struck, stays.found_level))
    ):
        _adopt(watch, ADOPTED)
    return not stays.episode.firing


@kernel
def _adopt(watch: StaysWatch, ending: int) -> None:
    """The channel has a new pattern, so its states are revised and its stays are learnt afresh."""
    resolve(watch.stays.episode, ending, watch.stays.episode.after)
    revise_states(watch, watch.stays.episode.onset)


@kernel
def revise_states(watch: StaysWatch, since: float) -> None:
    """A state that has been left alone for a few cycles since then goes."""
    stays = watch.stays
    before = max(stays.seconds - (watch.clock.time - since), 0.0) + watch.states.sampled * (stays.switches < 2)
    cycle = 2 * before / max(stays.switches, 2.0)
    outdate(watch.states, since, watch.clock.time - since < max(_CALM_CYCLES * cycle, DAY))


@kernel
def _abandon(watch: StaysWatch, ending: int) -> None:
    stays = watch.stays
    resolve(stays.episode, ending, stays.episode.after)
    stays.stay.seconds = stays.between.seconds = stays.out_of_hours.seconds = 0.0


def _retune(watch: StaysWatch, before: Rule, rule: Rule) -> bool:
    if rule.timezone == before.timezone:
        return False
    clear(watch.stays, "timetable", "out_of_hours")
    return watch.stays.finding == OUT_OF_HOURS


CHECK = Check(
    kind="shift",
    fault=lambda watch: Fault(watch.stays.finding),
    state=StaysWatch,
    episode=_episode,
    take=_take,
    abandon=_abandon,
    accept=lambda watch, budget, time: _adopt(watch, ACCEPTED),
    retune=_retune,
    tell=tell,
    tell_return=tell_return,
    tell_adopted=tell_adopted,
    figures=figures,
)
