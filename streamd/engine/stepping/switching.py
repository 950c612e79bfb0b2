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
    state_of,
    trifle_of,
)
from streamd.detect.learning.survey import add_point, is_due
from streamd.engine.channels.row import Row

_POINTS_BETWEEN_SEARCHES = 8
_LONGEST_YOUTH = 28 * DAY  # for a state that is seldom visited


@hot_kernel
def choose_lane(row: Row, sample: Sample) -> None:
    """Between the states, the lane stays that of the last one."""
    states = row.states
    if states.count and sample.judged:
        states.present = state_of(states.levels, states.count, sample.value)
        row.lane = row.lane if states.present == BETWEEN else states.levels[states.present].lane
        moving = is_on_the_way(states, sample.value, sample.elapsed, row.stays.transit)
        # While it goes to a level that is no state, its ways there and back raise nothing more.
        moving |= row.stays.episode.firing and row.stays.finding == NO_STATE and states.on_the_way > 0
        sample.in_a_state = not (moving or states.present == BETWEEN)
    else:
        sample.in_a_state = True
    sample.eventful = row.events.episode.firing


@hot_kernel
def learn_states(row: Row, lane: Row, sample: Sample) -> bool:
    """True if Python is to change the channel's states."""
    states, survey = row.states, row.survey
    if states.count:
        if sample.in_a_state:
            _follow_state(row, lane, sample)
        if sample.time >= survey.due and not sample.outside:
            add_point(survey, sample.value, sample.time, sample.interval, lane.incident.open or row.incident.open)
    if survey.due != row.surveyed:
        _search(row, lane, sample)
    return states.proposed > 0 or states.outdated


@kernel
def _follow_state(row: Row, lane: Row, sample: Sample) -> None:
    states = row.states
    if not ((lane.incident.open and lane.shift.excursion.abrupt) or lane.shift.excused):
        follow_level(states, sample.level)
    if lane.next_review <= 1:
        is_learnt = lane.baseline.learnt_seconds >= AUTO_SECONDS or row.stays.seconds >= _LONGEST_YOUTH
        lane.trifle = trifle_of(states, states.present, is_learnt and lane.baseline.steady)
    if sample.shifted and not lane.shift.episode.firing:
        note_ending(row, lane, states.present)


@kernel
def note_ending(row: Row, lane: Row, state: int) -> None:
    """Of a shift in one state. The states are revised if it has taken that one far, or kept the channel there."""
    episode, states = lane.shift.episode, row.states
    held = episode.ending == ADOPTED and longest_absence(row) > row.tuning.adopt_after
    moved = not is_near(states.levels, states.count, state, episode.after) or held
    if episode.ending in (ADOPTED, ACCEPTED) and moved:
        revise_states(row, episode.onset)


@kernel
def _search(row: Row, lane: Row, sample: Sample) -> None:
    """After each new point of the survey."""
    survey = row.survey
    if (row.incident.open and row.incident.real) or (lane.incident.open and lane.incident.real):
        survey.used = max(survey.used - 1, 0)
    elif row.tuning.finds_states and is_due(survey, _POINTS_BETWEEN_SEARCHES) and not _is_troubled(row):
        find_states(row.states, survey, row.faulty, lane.baseline.readings, row.tuning.adopt_after)
    row.surveyed = survey.due


@kernel
def _is_troubled(row: Row) -> bool:
    """A surge that has outlasted all others must not pass for one more visit to a state."""
    return row.stays.episode.firing or (row.shift.episode.firing and row.shift.outlasted > 0)
