"""Judges a status, which has no level and no noise: a word, or a flag that has no baseline to be judged by.

A value is a fault if it plainly means trouble, if a rule leaves it out, or if the channel has not shown it before.
"""

import math

from streamd.config import meanings
from streamd.config.durations import DAY
from streamd.config.rules import Rule
from streamd.detect.checks.check import Check, Fault
from streamd.detect.checks.sample import Sample
from streamd.detect.checks.stale import StaleWatch, allowed_silence
from streamd.detect.checks.wording import Description, Details, Wording
from streamd.detect.compiling.compiled import hot_kernel, kernel
from streamd.detect.compiling.layout import Cold, Record
from streamd.detect.episode import ACCEPTED, ADOPTED, RETURNED, Episode, fire, resolve
from streamd.detect.learning import phase as phases
from streamd.detect.learning.baseline import AUTO_SAMPLES, AUTO_SECONDS
from streamd.detect.learning.watch import holds_value, silent_since
from streamd.detect.timing.cadence import is_regular
from streamd.detect.tuning import MEASUREMENT
from streamd.detect.words import (
    FAULTY,
    FAULTY_AS_A_CHANGE,
    HEALTHY,
    UNMARKED,
    Marks,
    is_word,
    key_of,
    mark_of,
    meaning_in,
    set_mark,
)

SOUND, NEW, UNLISTED, TROUBLE = range(4)
_ON_CHANGE_WARMUP, _LONG_STAND, _FAR_LONGER = DAY, 7 * DAY, 4
_FLAG_VISITS, _VISITS_WITHIN = 3, 30 * DAY  # after which a flag's other value is one of its behaviour
_SAMPLES_A_REPEAT = 4  # a status that repeats itself less often is sent only on change
_LONGEST_SAMPLE = 60.0  # seconds that a sample of `on_delay` counts for, where none is sent
_TROUBLE_SIZE = 3.0  # against a word that is only new: over twice, so that it gets an alert of its own


class Status(Record):
    episode: Episode
    samples: int
    repeats: int  # samples with the value of the one before
    began: float
    warm: bool
    varied: bool  # it has shown a healthy word that does not say "all is well"
    value: float
    earlier: float  # NaN before the first change
    changed: float  # when it last did
    longest_stand: float
    verdict: int  # on the present value
    since: float  # when that stopped being sound
    run: int
    visits: int  # of a flag to its other value, and the time of the latest
    visited: float
    reported: bool  # there has been an episode, and this was its value
    found: float
    learnt: Marks


class StatusWatch(StaleWatch):
    status: Cold[Status]


@kernel
def _episode(watch: StatusWatch) -> Episode:
    return watch.status.episode


@hot_kernel
def _take(watch: StatusWatch, mode_row: StatusWatch, sample: Sample) -> bool:
    return (sample.of_a_flag or watch.tuning.has_words) and _follow(watch, mode_row, sample)


@kernel
def _follow(watch: StatusWatch, mode_row: StatusWatch, sample: Sample) -> bool:
    status, value = watch.status, watch.clock.value
    _note(watch, value, sample.time)
    # Once a flag that reports regularly has a baseline, that says what is new.
    by_baseline = phases.is_measured(mode_row.baseline.phase) and not (
        watch.on_change or watch.word_table.lists_numbers
    )
    status.verdict = _verdict(watch, value)
    if status.verdict == NEW and by_baseline and not (is_word(value) or _is_reported(status)):
        status.verdict = SOUND
    if watch.suspended:
        status.run = 0
        return False
    if status.verdict == SOUND:
        status.run = 0
        _learn(watch, value)
        return status.episode.firing and _end(watch, RETURNED)
    status.since, status.run, sample.judged = status.since if status.run else sample.time, status.run + 1, False
    return status.run >= watch.tuning.on_delay.samples and _due(watch) <= sample.time and _act(watch, sample.time)


@kernel
def _note(watch: StatusWatch, value: float, time: float) -> None:
    status, readings = watch.status, watch.baseline.readings
    if status.samples == 0:
        status.began, status.changed, status.value, status.earlier = time, time, value, math.nan
        if readings.count:  # from before this check had any state
            status.began, status.value = readings.third_time, readings.last
            for each in (readings.last, readings.second, readings.third, readings.fourth, readings.fifth):
                _learn(watch, each)
    if key_of(value) != key_of(status.value):
        _note_change(watch, value, time)
    elif status.samples:
        status.repeats += 1
    status.samples, status.value = status.samples + 1, value
    changes_only = _is_status(watch, value) and _SAMPLES_A_REPEAT * status.repeats <= status.samples
    watch.on_change = changes_only and (watch.tuning.has_words or status.samples > 1) and not is_regular(watch.cadence)
    status.warm |= status.samples >= _samples_needed(watch) or time >= _warm_at(watch)


@kernel
def _note_change(watch: StatusWatch, value: float, time: float) -> None:
    """A contact that has stood far longer than ever has outlived what it showed before, as in a test."""
    status, stood = watch.status, time - watch.status.changed
    outlived = (
        stood > max(_LONG_STAND, _FAR_LONGER * status.longest_stand) and holds_value(watch) and not is_word(value)
    )
    if outlived and mark_of(status.learnt, value) == HEALTHY and key_of(value) != status.learnt.keys[0]:
        set_mark(status.learnt, value, UNMARKED)
    status.earlier, status.changed, status.longest_stand = status.value, time, max(status.longest_stand, stood)


@kernel
def _samples_needed(watch: StatusWatch) -> float:
    warmup = watch.tuning.warmup
    return AUTO_SAMPLES if warmup.automatic else math.inf if warmup.seconds else warmup.samples


@kernel
def _warm_at(watch: StatusWatch) -> float:
    """The time for which a value stands is experience too."""
    return watch.status.began + (
        watch.tuning.warmup.seconds or (_ON_CHANGE_WARMUP if holds_value(watch) else AUTO_SECONDS)
    )


@kernel
def warmup_of_status(watch: StatusWatch) -> float:
    """From 0 to 1; NaN unless this check alone judges the channel."""
    status = watch.status
    if not (status.samples and (is_word(status.value) or (holds_value(watch) and _is_status(watch, status.value)))):
        return math.nan
    by_time = (watch.clock.time - status.began) / (_warm_at(watch) - status.began)
    return 1.0 if status.warm else min(max(status.samples / max(_samples_needed(watch), 1.0), by_time), 1.0)


@kernel
def _is_status(watch: StatusWatch, value: float) -> bool:
    if is_word(value):
        return True
    return not watch.analogue or (watch.tuning.has_words and mark_of(watch.word_table.entries, value) != UNMARKED)


@kernel
def _is_judged(watch: StatusWatch, value: float) -> bool:
    tuning = watch.tuning
    if is_word(value):
        return (tuning.watch_up or tuning.watch_down) and tuning.failure_kind == MEASUREMENT
    watched = tuning.watch_down if value < watch.status.earlier else tuning.watch_up
    told = tuning.watch_limits or tuning.rate_per > 0 or tuning.named_as_counter or not math.isnan(tuning.nominal)
    return watched and not (told or tuning.min_shift > 1) and _is_status(watch, value)


@kernel
def _verdict(watch: StatusWatch, value: float) -> int:
    status, word_table, has_words, word = watch.status, watch.word_table, watch.tuning.has_words, is_word(value)
    told, learnt = mark_of(word_table.entries, value) if has_words else UNMARKED, mark_of(status.learnt, value)
    if told == HEALTHY or not _is_judged(watch, value):
        return SOUND
    meaning = meaning_in(value) if word else meanings.NEUTRAL
    by_name = watch.tuning.true_in_trouble if value == 1 else value == 0 and watch.tuning.false_in_trouble
    worse = told == FAULTY or (told == FAULTY_AS_A_CHANGE and status.learnt.count > 0)
    trouble = meaning == meanings.TROUBLE or by_name or worse
    if has_words and (word_table.lists_words if word else word_table.lists_numbers):
        return TROUBLE if trouble else UNLISTED
    if learnt == HEALTHY:
        return SOUND
    if trouble or learnt == FAULTY:
        return TROUBLE
    if status.episode.firing and key_of(value) == key_of(status.found):
        return NEW
    if status.learnt.count == 0 or meaning == meanings.GOOD:
        return SOUND
    return NEW if status.warm or (meaning == meanings.UNKNOWN and not status.varied) else SOUND


@kernel
def _learn(watch: StatusWatch, value: float) -> None:
    status = watch.status
    if _is_status(watch, value) and mark_of(status.learnt, value) == UNMARKED:
        set_mark(status.learnt, value, HEALTHY)
        status.varied |= is_word(value) and meaning_in(value) != meanings.GOOD


@kernel
def _is_reported(status: Status) -> bool:
    return status.episode.firing and key_of(status.value) == key_of(status.found)


@kernel
def _due(watch: StatusWatch) -> float:
    """When the present value, which is not sound, is to be reported, or else adopted."""
    status = watch.status
    if not _is_reported(status):
        return status.since + watch.tuning.on_delay.seconds
    return status.episode.fired + watch.tuning.adopt_after if status.verdict == NEW else math.inf


@kernel
def _act(watch: StatusWatch, time: float) -> bool:
    status = watch.status
    if _is_reported(status):
        return _end(watch, ADOPTED)
    fire(status.episode, time, time if status.episode.firing else status.since, status.earlier, status.value)
    status.reported, status.found, watch.budget.confirmable = True, status.value, status.verdict == NEW
    return True


@hot_kernel
def _wait(watch: StatusWatch, silence: float) -> bool:
    return holds_value(watch) and (watch.tuning.has_words or not watch.analogue) and _let_hold(watch, silence)


@kernel
def _let_hold(watch: StatusWatch, silence: float) -> bool:
    status, now = watch.status, silent_since(watch) + min(silence, allowed_silence(watch))
    if watch.suspended or watch.stale.episode.firing:
        return False
    if not status.samples:  # it has started afresh, and no other sample need come
        _note(watch, watch.clock.value, watch.clock.time)
        status.verdict, watch.on_change = _verdict(watch, status.value), not watch.tuning.holds
        if status.verdict == SOUND:
            _learn(watch, status.value)
        status.since, status.run = now, 1
        return True
    if not status.warm and now > _warm_at(watch):
        status.warm = True
        return True
    if status.verdict == SOUND:
        return False
    status.since = status.since if status.run else silent_since(watch)
    missing = max(watch.tuning.on_delay.samples - max(status.run, 1), 0) * min(watch.cadence.interval, _LONGEST_SAMPLE)
    due = max(_due(watch), silent_since(watch) + missing)
    if now <= due:
        return False
    watch.lapsed = due
    return _act(watch, due)


@kernel
def _end(watch: StatusWatch, ending: int) -> bool:
    status, found = watch.status, watch.status.found
    if ending != RETURNED:
        set_mark(status.learnt, found, HEALTHY)
        status.verdict, status.varied = SOUND if _is_reported(status) else status.verdict, True
    elif _verdict(watch, found) == NEW:
        lately = status.episode.fired - status.visited <= _VISITS_WITHIN
        status.visits, status.visited = status.visits * lately + 1, status.episode.fired
        if is_word(found) or status.visits >= _FLAG_VISITS:
            _learn(watch, found)
    resolve(status.episode, ending, status.value)
    return True


def confirm_status(watch: StatusWatch) -> bool:
    """Makes the value of the latest episode a fault for good. False if there has been none, or an incident since."""
    status = watch.status
    if not status.reported or status.episode.fired < watch.incident.onset:
        return False
    set_mark(status.learnt, status.found, FAULTY)
    status.verdict, watch.budget.confirmable = TROUBLE if _is_reported(status) else status.verdict, False
    return True


def _retune(watch: StatusWatch, before: Rule, rule: Rule) -> bool:
    status = watch.status
    if status.samples and (status.verdict != SOUND or rule.healthy_words != before.healthy_words):
        status.verdict = _verdict(watch, status.value)
    return status.verdict == SOUND


def _accept(watch: StatusWatch, *_: object) -> None:
    _end(watch, ACCEPTED)


def _fault(watch: StatusWatch) -> Fault:
    return Fault(key_of(watch.status.found), _TROUBLE_SIZE if watch.status.verdict == TROUBLE else 1.0)


def _tell(watch: StatusWatch, wording: Wording) -> Description:
    now = wording.spelt(wording.after)
    change = f"is {now}" if math.isnan(wording.before) else f"went from {wording.spelt(wording.before)} to {now}"
    why = {NEW: "; that is new for it", UNLISTED: "; that is not one of its healthy words"}
    return f"{wording.name} {change} at {wording.onset()}{why.get(watch.status.verdict, '')}", {}


def _tell_return(watch: StatusWatch, wording: Wording) -> str:
    sentence, status = f"is back at {wording.spelt(wording.after)}", watch.status
    if mark_of(status.learnt, status.found) == HEALTHY and _verdict(watch, status.found) == SOUND:
        return f"{sentence}. {wording.spelt(status.found)} will not be reported again, unless you confirm it"
    return sentence


def _figures(wording: Wording) -> Details:
    values = {"before": wording.before, "after": wording.after}
    return wording.levels() | {f"{name}_word": wording.subject.word_for(value) for name, value in values.items()}


CHECK = Check(
    kind="shift",
    state=StatusWatch,
    episode=_episode,
    is_plain=True,
    waits_for_off_delay=True,
    take=_take,
    wait=_wait,
    accept=_accept,
    retune=_retune,
    fault=_fault,
    tell=_tell,
    tell_return=_tell_return,
    tell_adopted=lambda wording: wording.spelt(wording.after),
    figures=_figures,
)
