"""Notices a channel that has been silent for longer than its usual gaps, or its rule, allow."""

import math

from streamd.config.durations import format_duration
from streamd.config.rules import Rule
from streamd.detect.checks.check import Check, Depth
from streamd.detect.checks.sample import Sample
from streamd.detect.checks.wording import Description, Wording
from streamd.detect.compiling.compiled import hot_kernel, kernel
from streamd.detect.compiling.layout import Byte, Cold, Record
from streamd.detect.episode import RETURNED, Episode, fire, resolve
from streamd.detect.learning.watch import Watch, local_time, silent_since
from streamd.detect.timing.cadence import longest_silence
from streamd.detect.timing.silences import Silences, note_silence, usual_silence

_RETURN_WITHIN = 30.0  # after maintenance, for a source that went off during it

# Why no sample comes. The journal keeps these numbers.
SILENT, GATEWAY_OFFLINE, DEVICE_OFFLINE, LEFT_OUT, BAD_QUALITY, UNREAD = range(6)
_ANNOUNCED = {
    GATEWAY_OFFLINE: "its gateway {gateway} went offline at {time}. Check the gateway and its link",
    DEVICE_OFFLINE: "the gateway {gateway} reported its device offline at {time}. Check the device and its cable",
    LEFT_OUT: "the gateway {gateway} no longer lists it, since {time}. Check the gateway's settings",
    BAD_QUALITY: "the gateway {gateway} marks them as bad, as of {time}. Check the sensor",
    UNREAD: "the gateway {gateway} cannot be read until its next birth, as of {time}. Restart it, or set rebirth",
}


class Stale(Record):
    episode: Episode
    cause: Cold[Byte]
    silences: Cold[Silences]


class StaleWatch(Watch):
    stale: Stale


@kernel
def _episode(watch: StaleWatch) -> Episode:
    return watch.stale.episode


@kernel
def _least_silence(watch: Watch) -> float:
    return _RETURN_WITHIN if watch.dead else longest_silence(watch.cadence, watch.tuning)


@kernel
def allowed_silence(watch: StaleWatch) -> float:
    least = _least_silence(watch)
    if watch.dead or not math.isnan(watch.tuning.stale_after):
        return least
    if watch.on_change:
        return math.inf
    return max(least, usual_silence(watch.stale.silences, local_time(watch) + silent_since(watch) - watch.clock.time))


@hot_kernel
def _take(watch: StaleWatch, mode_row: StaleWatch, sample: Sample) -> bool:
    if sample.gap > sample.elapsed:
        note_silence(watch.stale.silences, sample.local_time - sample.gap, sample.gap)
    if not watch.stale.episode.firing:
        return False
    resolve(watch.stale.episode, RETURNED, watch.clock.value)
    return True


@hot_kernel
def _wait(watch: StaleWatch, silence: float) -> bool:
    if watch.stale.episode.firing or watch.suspended or silence <= _least_silence(watch):
        return False
    allowed = allowed_silence(watch)
    if silence > allowed:
        give_up(watch, silent_since(watch) + allowed, watch.stale.cause if watch.dead else SILENT)
    return silence > allowed


@kernel
def give_up(watch: StaleWatch, time: float, cause: int) -> None:
    """Begins the episode. The engine calls this too, where it knows that no sample will come."""
    watch.stale.cause, onset = cause, watch.clock.time if cause == SILENT or watch.dead else time
    fire(watch.stale.episode, time, onset, watch.clock.value, math.nan)


def hear_of_loss(watch: StaleWatch, time: float, cause: int) -> None:
    """From its source. Under maintenance that is kept until the maintenance ends."""
    watch.dead, watch.stale.cause = watch.suspended, cause
    if not watch.suspended:
        give_up(watch, time, cause)


def _is_moot(watch: StaleWatch, before: Rule, rule: Rule) -> bool:
    """Whether the edit has made silence normal. A source that has announced its loss stays lost under other edits."""
    return math.isinf(watch.tuning.stale_after) and (before.stale_after, before.failures) != (
        rule.stale_after,
        rule.failures,
    )


def _tell(watch: StaleWatch, wording: Wording) -> Description:
    silence = wording.episode.fired - wording.episode.onset
    details = {"stale_after_seconds": silence}
    if watch.stale.cause in _ANNOUNCED:
        gateway = "".join(wording.subject.path.split("/")[2:3])
        why = _ANNOUNCED[watch.stale.cause].format(gateway=gateway, time=wording.onset())
        return f"{wording.name} has no readings: {why}", details | {
            "gateway": gateway,
            "gateway_offline": watch.stale.cause == GATEWAY_OFFLINE,
        }
    if watch.awaited:
        advice = "Check the sensor, and that the recording names it as its topic does"
        return (
            f"{wording.name} was learnt from a file, but has sent nothing, though other channels do. {advice}",
            details,
        )
    sentence = f"{wording.name} has sent nothing for {format_duration(silence)}, since {wording.onset()}"
    if watch.cadence.interval > 0:
        sentence += f"; it usually reports every {format_duration(watch.cadence.interval)}"
    return f"{sentence}. Check the sensor and its link", details


CHECK = Check(
    kind="stale",
    state=StaleWatch,
    episode=_episode,
    rests_on=Depth.EVERYTHING,
    is_plain=True,
    waits_for_off_delay=True,
    take=_take,
    wait=_wait,
    retune=_is_moot,
    tell=_tell,
    tell_return=lambda watch, wording: "is reporting again",
)
