"""Gives a reading to the state that it belongs to, and looks for states now and then."""

from streamd.config.durations import DAY
from streamd.detect.checks.sample import Sample
from streamd.detect.checks.stays import revise_states
from streamd.detect.checks.stays.following import longest_absence
from streamd.detect.checks.stays.state import NO_STATE
from streamd.detect.compiling.compiled import hot_kernel, kernel
from streamd.detect.episode import ACCEPTED, ADOPTED
from streamd.detect.learning.baseline import AUTO_SECONDS
from streamd.detect.learning.state_search import find_states
from streamd.detect.learning.states import (
    BETWEEN,
    follow_level,
    is_near,
    is_on_the_way,
    negligible_change,
    state_of,
)
from streamd.detect.learning.subsample import add_point, is_due
from streamd.engine.channels.row import Row

_POINTS_BETWEEN_SEARCHES = 8
_LONGEST_YOUTH = 28 * DAY  # for a state that is seldom visited


@hot_kernel
def choose_mode_row(row: Row, sample: Sample) -> None:
    """Between the states, the mode row stays that of the last one."""
    states = row.states
    if states.count and sample.judged:
        states.present = state_of(states.levels, states.count, sample.value)
        row.mode_row = row.mode_row if states.present == BETWEEN else states.levels[states.present].mode_row
        moving = is_on_the_way(states, sample.value, sample.elapsed, row.stays.transit)
        # While it goes to a level that is no state, its behaviour there and back raise nothing more.
        moving |= row.stays.episode.firing and row.stays.finding == NO_STATE and states.on_the_way > 0
        sample.in_a_state = not (moving or states.present == BETWEEN)
    else:
        sample.in_a_state = True
    sample.eventful = row.events.episode.firing


@hot_kernel
def learn_states(row: Row, mode_row: Row, sample: Sample) -> bool:
    """True if Python is to change the channel's states."""
    states, subsample = row.states, row.subsample
    if states.count:
        if sample.in_a_state:
            _follow_state(row, mode_row, sample)
        if sample.time >= subsample.due and not sample.outside:
            add_point(
                subsample, sample.value, sample.time, sample.interval, mode_row.incident.open or row.incident.open
            )
    if subsample.due != row.sampled:
        _search(row, mode_row, sample)
    return states.proposed > 0 or states.outdated


@kernel
def _follow_state(row: Row, mode_row: Row, sample: Sample) -> None:
    states = row.states
    if not ((mode_row.incident.open and mode_row.shift.excursion.abrupt) or mode_row.shift.suppressed):
        follow_level(states, sample.level)
    if mode_row.next_review <= 1:
        is_learnt = mode_row.baseline.learnt_seconds >= AUTO_SECONDS or row.stays.seconds >= _LONGEST_YOUTH
        mode_row.negligible = negligible_change(states, states.present, is_learnt and mode_row.baseline.steady)
    if sample.shifted and not mode_row.shift.episode.firing:
        note_ending(row, mode_row, states.present)


@kernel
def note_ending(row: Row, mode_row: Row, state: int) -> None:
    """Of a shift in one state. The states are revised if it has taken that one far, or kept the channel there."""
    episode, states = mode_row.shift.episode, row.states
    held = episode.ending == ADOPTED and longest_absence(row) > row.tuning.adopt_after
    moved = not is_near(states.levels, states.count, state, episode.after) or held
    if episode.ending in (ADOPTED, ACCEPTED) and moved:
        revise_states(row, episode.onset)


@kernel
def _search(row: Row, mode_row: Row, sample: Sample) -> None:
    """After each new point of the subsample."""
    subsample = row.subsample
    if (row.incident.open and row.incident.real) or (mode_row.incident.open and mode_row.incident.real):
        subsample.used = max(subsample.used - 1, 0)
    elif row.tuning.finds_states and is_due(subsample, _POINTS_BETWEEN_SEARCHES) and not _is_troubled(row):
        find_states(row.states, subsample, row.faulty, mode_row.baseline.readings, row.tuning.adopt_after)
    row.sampled = subsample.due


@kernel
def _is_troubled(row: Row) -> bool:
    """A surge that has outlasted all others must not pass for one more visit to a state."""
    return row.stays.episode.firing or (row.shift.episode.firing and row.shift.outlasted > 0)
