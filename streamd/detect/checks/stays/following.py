"""Follows a channel from state to state, learns its stays, and says what is unusual about the present one."""

import math

from streamd.config.durations import DAY, HOUR
from streamd.detect.checks.sample import Sample
from streamd.detect.checks.stays.state import (
    NO_STATE,
    NOTHING,
    OUT_OF_HOURS,
    SHARE,
    TOO_LONG,
    Run,
    Share,
    Stays,
    StaysWatch,
)
from streamd.detect.checks.stays.timetable import is_out_of_hours, note_hour
from streamd.detect.compiling.compiled import kernel
from streamd.detect.learning.budget import FROZEN, bounded_threshold_factor
from streamd.detect.learning.faulty_levels import is_faulty
from streamd.detect.learning.longest import largest_usual, note_size, too_long
from streamd.detect.learning.states import BETWEEN
from streamd.detect.learning.subsample import SPAN
from streamd.detect.numerics import TINY
from streamd.detect.tuning import STAYS_SHARE

_LEARNT_OVER = 3 * DAY  # before the first alert
_TWO_WEEKENDS, _QUICK_CYCLE = 15 * DAY, 3 * HOUR  # what switches more slowly may keep a working week
_LONG_WEEKEND = 4 * DAY
_ROUGHLY = 3.0
_DIP = 12.0  # spreads of a state
_MAIN_SHARE = 0.7  # the share of the time from which a state is where the channel belongs
_STILL_WRONG = 0.7  # of a threshold, above which an open episode goes on
_TRANSITS_REMEMBERED = 16
_SHORTEST = 4  # samples, in which anything is too long
_SLOWEST_TIMETABLE = 9 * DAY  # a longer cycle fills the hours of the week by chance
_LEAST_LAPSE = HOUR  # by which a timetable may be off
_SHARE_CYCLES, _SHARE_SECONDS = 10, 6 * HOUR  # over which a share is averaged, at least
_SHARE_MEMORY = 16  # times that
_FEWEST_SPANS, _SHARE_DEVIATIONS = 12, 4.5
_LEAST_SHARE = 0.1  # by which it must pass its range, beside half of the range's width
_LONGEST_DIP = 2.5  # intervals: one or two readings
_BACK_WITHIN = 4  # parts of a share's range; within one of the usual share, its extremes are learnt


@kernel
def cycle_of(stays: Stays) -> float:
    """The mean time from one start to the next."""
    return 2 * stays.seconds / max(stays.switches, 1.0)


@kernel
def _extend(run: Run, sample: Sample) -> None:
    run.began, run.seconds = run.began if run.seconds else sample.time, run.seconds + max(sample.elapsed, TINY)


@kernel
def follow_stay(watch: StaysWatch, sample: Sample, troubled: bool) -> None:
    """Nothing is learnt while the channel is `troubled`."""
    stays, state = watch.stays, watch.states.present
    if stays.seconds == 0:
        stays.state = stays.coming = state if state != BETWEEN else 0
    stays.seconds += max(sample.elapsed, TINY)
    stays.is_whole &= not troubled and sample.elapsed >= sample.gap
    if state == BETWEEN:
        _extend(stays.between, sample)
        stays.between_level += (sample.value - stays.between_level) * min(
            2 * sample.elapsed / stays.between.seconds, 1.0
        )
    else:
        if not troubled and (stays.between.seconds or state != stays.coming):
            note_size(stays.transits, stays.between.seconds, sample.time)
        if state != stays.coming:
            counted = min(stays.between.seconds, 2 * (stays.transit + sample.interval))
            stays.transit += (counted - stays.transit) / min(stays.switches + 1, _TRANSITS_REMEMBERED)
        sample.strayed = state == stays.state and (state != stays.coming or _was_a_dip(watch, sample.interval))
        if state == stays.coming != stays.state:
            _switch(stays, state, sample)
        stays.settled = stays.settled + 1 if state == stays.coming and not stays.between.seconds else 1
        stays.between.seconds, stays.coming = 0.0, state
        stays.visited[state] = sample.time if stays.settled >= _SHORTEST else stays.visited[state]
        _extend(stays.stay, sample)
    note_hour(
        stays.timetable, sample.local_time, BETWEEN if watch.incident.open and watch.incident.real else stays.state
    )
    if state != BETWEEN and is_out_of_hours(stays.timetable, stays.state):
        _extend(stays.out_of_hours, sample)
    elif stays.out_of_hours.seconds:
        if not troubled:
            note_size(stays.lapses, stays.out_of_hours.seconds, sample.time)
        stays.out_of_hours.seconds = 0.0
    if troubled and not (stays.episode.firing and stays.finding == SHARE and not watch.incident.real):
        _drop_shares(stays)
    for each in range(watch.states.count):
        stays.away[each] = 0.0 if each == state else stays.away[each] + sample.elapsed
        _follow_share(stays, stays.shares[each], each == stays.state, sample.elapsed, troubled)
        if stays.episode.firing and stays.finding != SHARE:  # or the share would keep the episode open for long after
            stays.shares[each].lately = stays.shares[each].usual


@kernel
def _was_a_dip(watch: StaysWatch, interval: float) -> bool:
    """Whether it has just been between the states for one or two readings, and further than its noise goes."""
    stays, level = watch.stays, watch.states.levels[watch.stays.state]
    return (
        0 < stays.between.seconds < _LONGEST_DIP * interval
        and abs(stays.between_level - level.centre) > _DIP * level.spread
    )


@kernel
def _switch(stays: Stays, state: int, sample: Sample) -> None:
    if stays.is_whole:
        note_size(stays.stays[stays.state], stays.stay.seconds, sample.time)
    sample.started, stays.switches = stays.state == 0, stays.switches + 1
    stays.state, stays.is_whole, stays.stay.seconds = state, True, 0.0


@kernel
def _share_span(stays: Stays) -> float:
    return max(_SHARE_CYCLES * cycle_of(stays), _SHARE_SECONDS)


@kernel
def _follow_share(stays: Stays, share: Share, is_present: bool, elapsed: float, troubled: bool) -> None:
    span = _share_span(stays)
    share.lately += (is_present - share.lately) * min(elapsed / min(span, stays.seconds), 1.0)
    share.lowest, share.highest = min(share.lowest, share.lately), max(share.highest, share.lately)
    if stays.seconds < 2 * span:
        share.usual = share.low = share.high = share.lowest = share.highest = share.lately
    elif not troubled:
        learning = stays.seconds < max(_LEARNT_OVER, _FEWEST_SPANS * span)
        if learning or abs(share.lately - share.usual) <= (share.high - share.low + _LEAST_SHARE / 2) / _BACK_WITHIN:
            share.low, share.high = share.lowest, share.highest
        off, weight = min(max(share.lately, share.low), share.high) - share.usual, elapsed / (stays.seconds - span)
        share.usual += off * max(weight, elapsed / (_SHARE_MEMORY * span))
        share.scatter += (off**2 - share.scatter) * weight


@kernel
def _drop_shares(stays: Stays) -> None:
    """Forgets what the shares have yet to come back from."""
    for share in stays.shares:
        share.lowest, share.highest = share.low, share.high


@kernel
def _is_unusual(stays: Stays, share: Share, factor: float) -> bool:
    """Beyond its range by a margin, and by more than chance, which few cycles say little about."""
    margin, spans = (_LEAST_SHARE + (share.high - share.low) / 2) * factor, stays.seconds / _share_span(stays)
    by_chance = _SHARE_DEVIATIONS * math.sqrt(share.scatter) * (1 + _FEWEST_SPANS / spans) * factor
    beyond = not share.low - margin <= share.lately <= share.high + margin
    return (
        beyond
        and abs(share.lately - share.usual) > by_chance
        and spans > _FEWEST_SPANS
        and stays.seconds > _LEARNT_OVER
    )


@kernel
def longest_absence(watch: StaysWatch) -> float:
    longest = 0.0
    for state in range(watch.states.count):
        longest = max(longest, watch.stays.away[state])
    return longest


@kernel
def has_left_a_state(watch: StaysWatch) -> bool:
    """For so long that going there again would be news. That is soon, if it went there only in its first days."""
    stays = watch.stays
    in_main_state = watch.states.levels[stays.state].share >= _MAIN_SHARE and stays.stays[stays.state].count < 2
    return longest_absence(watch) > SPAN or (in_main_state and stays.stay.seconds > _longest_stay(watch, 0.0))


@kernel
def _longest_stay(watch: StaysWatch, chances: float) -> float:
    """That is no news. Until two stays are known it rests on the subsample, which shows them only roughly."""
    stays, sampled = watch.stays, watch.states.levels[watch.stays.state].longest
    own, age = stays.stays[stays.state], stays.seconds + watch.states.sampled
    longest = too_long(own, chances) if own.count >= 2 or not sampled else _ROUGHLY * max(sampled, largest_usual(own))
    if stays.seconds > _TWO_WEEKENDS or (age > _LEARNT_OVER and cycle_of(stays) < _QUICK_CYCLE):
        return longest
    # Its longest stay may be a weekend, of which it has yet to see a second.
    return max(longest, 2 * max(sampled, float(own.sizes[0])) if age > _TWO_WEEKENDS else _LONG_WEEKEND)


@kernel
def _is_no_transit(watch: StaysWatch, chances: float, factor: float) -> bool:
    """Whether the channel has been between its states for longer than a move from one to another takes."""
    stays = watch.stays
    for state in range(watch.states.count):
        if abs(stays.between_level - watch.states.levels[state].centre) < watch.tuning.min_shift:
            return False
    if is_faulty(watch.faulty, stays.between_level):
        return True
    if stays.seconds < _LEARNT_OVER and stays.switches < _TRANSITS_REMEMBERED:
        return False
    return largest_usual(stays.transits) == 0 or stays.between.seconds > too_long(stays.transits, chances) * factor


@kernel
def what_is_wrong(watch: StaysWatch, interval: float) -> tuple[int, int, float, float]:
    """The finding, the state that it is about, how long it has lasted or its share, and what is usual."""
    stays, state, factor = watch.stays, watch.stays.state, bounded_threshold_factor(watch.budget, FROZEN)
    factor = _STILL_WRONG if stays.episode.firing else factor
    least, chances = (_SHORTEST - 0.5) * interval, watch.tuning.false_alarm_every / STAYS_SHARE / cycle_of(stays)
    if stays.between.seconds > least and _is_no_transit(watch, chances, factor):
        return NO_STATE, state, stays.between.seconds, largest_usual(stays.transits)
    lapse = max(least, _LEAST_LAPSE, 2 * largest_usual(stays.lapses)) * factor
    if stays.out_of_hours.seconds > lapse and cycle_of(stays) < _SLOWEST_TIMETABLE:
        return OUT_OF_HOURS, state, stays.out_of_hours.seconds, 0.0
    is_there = stays.coming == state and (stays.settled >= _SHORTEST or stays.episode.firing)
    if is_there and stays.stay.seconds > max(least, _longest_stay(watch, chances) * factor):
        usual = max(
            largest_usual(stays.stays[state]), watch.states.levels[state].longest * (stays.stays[state].count < 2)
        )
        return TOO_LONG, state, stays.stay.seconds, usual
    for each in range(watch.states.count - 1, 0, -1):
        if _is_unusual(stays, stays.shares[each], factor):
            return SHARE, each, stays.shares[each].lately, stays.shares[each].usual
    return NOTHING, state, 0.0, 0.0
