"""Notices a channel that has been silent for longer than its cadence, or its rule, allows."""

import math

from streamd.config.durations import format_duration
from streamd.config.rules import Rule
from streamd.detect.checks.check import Check, Depth
from streamd.detect.checks.sample import Sample
from streamd.detect.checks.wording import Account, Wording
from streamd.detect.compiling.compiled import hot_kernel, kernel
from streamd.detect.compiling.layout import Record
from streamd.detect.episode import RETURNED, Episode, fire, resolve
from streamd.detect.learning.watch import Watch, silent_since
from streamd.detect.timing.cadence import longest_silence

_RETURN_WITHIN = 30.0  # after maintenance, for a source that went off during it


class Stale(Record):
    episode: Episode


class StaleWatch(Watch):
    stale: Stale


@kernel
def _episode(watch: StaleWatch) -> Episode:
    return watch.stale.episode


@kernel
def allowed_silence(watch: Watch) -> float:
    return _RETURN_WITHIN if watch.dead else longest_silence(watch.cadence, watch.tuning)


@hot_kernel
def _take(watch: StaleWatch, lane: StaleWatch, sample: Sample) -> bool:
    if not watch.stale.episode.firing:
        return False
    resolve(watch.stale.episode, RETURNED, watch.clock.value)
    return True


@hot_kernel
def _wait(watch: StaleWatch, silence: float) -> bool:
    if watch.stale.episode.firing or watch.suspended or silence <= allowed_silence(watch):
        return False
    give_up(watch, silent_since(watch) + allowed_silence(watch))
    return True


@kernel
def give_up(watch: StaleWatch, time: float) -> None:
    """Begins the episode. The engine calls this too, where it knows that no sample will come."""
    fire(watch.stale.episode, time, watch.clock.time, watch.clock.value, math.nan)


def _is_moot(watch: StaleWatch, before: Rule, rule: Rule) -> bool:
    """Whether the edit has made silence normal. A source that has announced its loss stays lost under other edits."""
    return math.isinf(watch.tuning.stale_after) and (before.stale_after, before.failures) != (
        rule.stale_after,
        rule.failures,
    )


def _tell(watch: StaleWatch, wording: Wording) -> Account:
    silence = wording.episode.fired - wording.episode.onset
    sentence = f"{wording.name} has sent nothing for {format_duration(silence)}, since {wording.onset()}"
    if watch.cadence.interval > 0:
        sentence += f"; it usually reports every {format_duration(watch.cadence.interval)}"
    return f"{sentence}. Check the sensor and its link", {"stale_after_seconds": silence}


CHECK = Check(
    kind="stale",
    state=StaleWatch,
    episode=_episode,
    rests_on=Depth.EVERYTHING,
    take=_take,
    wait=_wait,
    retune=_is_moot,
    tell=_tell,
    tell_return=lambda watch, wording: "is reporting again",
)
