"""Notices a flag that keeps leaving its usual value for a sample or two, far more often than it used to."""

import math

from streamd.config.durations import HOUR, format_duration
from streamd.detect.checks.chain import (
    BRIEF,
    LONGEST_REACH,
    RECURRING,
    Chain,
    add_link,
    goes_on,
    longest_pause_allowed,
)
from streamd.detect.checks.check import Check
from streamd.detect.checks.events import EventsWatch
from streamd.detect.checks.sample import Sample
from streamd.detect.checks.status import StatusWatch
from streamd.detect.checks.wording import Description, Wording
from streamd.detect.compiling.compiled import hot_kernel, kernel
from streamd.detect.compiling.layout import Cold, Record
from streamd.detect.episode import ACCEPTED, ADOPTED, RETURNED, Episode, fire, resolve
from streamd.detect.learning.watch import holds_value, silent_since

_CLOSER = 8  # times closer together than usual, for bounces to make a chain
_BRIEF_SECONDS = 60.0  # for a flag that reports on change
_CALM_PAUSES, _CALM_SAMPLES = 15, 60


class Bouncing(Record):
    episode: Episode
    began: float
    usual: float  # the last value that stayed
    value: float
    run: int
    chain: Chain
    warm: bool  # when the chain began
    earlier: int  # healthy bounces before the chain
    longest_chain: int


class BouncingWatch(EventsWatch, StatusWatch):
    bouncing: Cold[Bouncing]


@kernel
def _episode(watch: BouncingWatch) -> Episode:
    return watch.bouncing.episode


@hot_kernel
def _take(watch: BouncingWatch, mode_row: BouncingWatch, sample: Sample) -> bool:
    sample.bouncing = False
    return sample.of_a_flag and _follow(watch, sample)


@kernel
def _follow(watch: BouncingWatch, sample: Sample) -> bool:
    state, tuning, value, time = watch.bouncing, watch.tuning, sample.value, sample.time
    if watch.analogue and state.episode.firing:
        return _end(watch, RETURNED)
    if watch.suspended or watch.analogue or math.isnan(value) or tuning.watch_limits or not tuning.watch_failures:
        return False
    if state.episode.firing and time - state.chain.last > _calm_needed(watch):
        return _end(watch, RETURNED)
    bounced = _has_bounced(watch, value, sample)
    if bounced:
        _link(watch, time)
    is_known = state.episode.ending in (ADOPTED, ACCEPTED) or (state.warm and goes_on(state.chain, time))
    if value != state.usual and is_known and not holds_value(watch):
        sample.judged = False  # a few close together would pass for a shift
    sample.bouncing = state.episode.firing
    if state.episode.firing:
        return time - state.episode.fired >= tuning.adopt_after and _end(watch, ADOPTED)
    if not (bounced and state.warm and state.chain.count >= _needed(state)) or watch.events.episode.firing:
        return False
    fire(state.episode, time, state.chain.first, _usual_pause(state, state.chain.first), _mean_pause(state.chain))
    return True


@kernel
def _has_bounced(watch: BouncingWatch, value: float, sample: Sample) -> bool:
    """Whether this sample is back from a brief excursion."""
    state, bounced = watch.bouncing, False
    if state.run == 0:
        state.began, state.usual, state.value = sample.time, value, value
    if holds_value(watch) and sample.gap >= _BRIEF_SECONDS:
        state.usual = state.value
    if value != state.value:
        bounced, state.value, state.run = value == state.usual, value, 0
    state.run += 1
    if state.run >= BRIEF:
        state.usual = value
    return bounced


@kernel
def _link(watch: BouncingWatch, time: float) -> None:
    state, chain = watch.bouncing, watch.bouncing.chain
    if not goes_on(chain, time):
        _learn_chain(state)
        chain.reach, state.warm = min(_usual_pause(state, time) / _CLOSER, LONGEST_REACH), watch.status.warm
    add_link(chain, time)


@kernel
def _learn_chain(state: Bouncing) -> None:
    state.earlier, state.longest_chain = state.earlier + state.chain.count, max(state.longest_chain, state.chain.count)
    state.chain.count = 0


@kernel
def _usual_pause(state: Bouncing, time: float) -> float:
    return (time - state.began) / (state.earlier + 1)


@kernel
def _mean_pause(chain: Chain) -> float:
    return (chain.last - chain.first) / max(chain.count - 1, 1)


@kernel
def _needed(state: Bouncing) -> int:
    return max(RECURRING, 2 * state.longest_chain)


@kernel
def _calm_needed(watch: BouncingWatch) -> float:
    chain, least = watch.bouncing.chain, _CALM_SAMPLES * (1.0 if holds_value(watch) else watch.cadence.interval)
    return min(max(_CALM_PAUSES * _mean_pause(chain), least), longest_pause_allowed(chain))


@hot_kernel
def _wait(watch: BouncingWatch, silence: float) -> bool:
    if watch.analogue or not holds_value(watch) or not watch.bouncing.episode.firing:
        return False
    due = watch.bouncing.chain.last + _calm_needed(watch)
    if silent_since(watch) + silence <= due:
        return False
    watch.lapsed = due
    return _end(watch, RETURNED)


@kernel
def _end(watch: BouncingWatch, ending: int) -> bool:
    """A chain that has ended by itself makes the next one need to be twice as long, and teaches no more."""
    state = watch.bouncing
    resolve(state.episode, ending, _mean_pause(state.chain))
    if ending == RETURNED:
        state.longest_chain, state.chain.count = _needed(state), 0
    else:
        state.began, state.earlier, state.chain.count = state.chain.first, state.chain.count, 0
    return True


def _tell(watch: BouncingWatch, wording: Wording) -> Description:
    state, chain = watch.bouncing, watch.bouncing.chain
    usual, other = wording.spelt(state.usual), wording.spelt(1 - state.usual)
    happened = (
        f"has gone from {usual} to {other} and back {chain.count} times in {format_duration(chain.last - chain.first)}"
    )
    usually = f"{'usually once' if state.earlier else 'never'} in {format_duration(wording.before)}"
    sentence = f"{wording.name} {happened}; {usually}{'' if state.earlier else ' before'}. Look for a loose contact"
    return sentence, {"events": "bounces", "times": chain.count}


def _accept(watch: BouncingWatch, *_: object) -> None:
    _end(watch, ACCEPTED)


CHECK = Check(
    kind="failure_rate",
    state=BouncingWatch,
    episode=_episode,
    take=_take,
    wait=_wait,
    accept=_accept,
    retune=lambda watch, before, rule: watch.tuning.watch_limits,
    tell=_tell,
    tell_return=lambda watch, wording: "has stopped bouncing",
    tell_adopted=lambda wording: f"a bounce every {format_duration(wording.after)}",
    figures=lambda wording: wording.figures(wording.before / HOUR, wording.after / HOUR, "h"),
)
