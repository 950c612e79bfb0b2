"""What is known of how a channel moves between its states."""

from typing import Annotated

from streamd.detect.checks.stays.timetable import Timetable
from streamd.detect.compiling.layout import Byte, Cold, Doubles, Record
from streamd.detect.episode import Episode
from streamd.detect.learning.longest import Longest
from streamd.detect.learning.states import MOST_STATES
from streamd.detect.learning.watch import Watch

# What is wrong.
NOTHING, NO_STATE, TOO_LONG, OUT_OF_HOURS, SHARE = range(5)


class Run(Record):
    """Something that is going on now. Gaps do not count toward its length."""

    began: float
    seconds: float


class Share(Record):
    """Of the time, spent in one state."""

    lately: float
    usual: float
    scatter: float  # variance of `lately` about `usual`
    low: float  # the range that `lately` has covered and come back from
    high: float
    lowest: float  # with what it has yet to come back from
    highest: float


class Stays(Record):
    seconds: float  # watched since the states were found
    state: Byte  # that it is staying in
    coming: Byte  # the state of the last reading; a stay ends at the second reading in another
    settled: float  # readings in a row in that state
    switches: float
    stay: Run
    is_whole: bool  # the stay was seen from its start, and nothing else was wrong during it
    between: Run
    between_level: float
    out_of_hours: Run
    visited: Annotated[Doubles, MOST_STATES]  # when each last was
    away: Annotated[Doubles, MOST_STATES]  # seconds watched since then
    stays: Annotated[list[Longest], MOST_STATES]
    transit: float  # the usual seconds from one state to the next
    transits: Longest
    lapses: Longest  # from the timetable
    shares: Annotated[list[Share], MOST_STATES]
    timetable: Timetable
    episode: Episode
    finding: Byte
    found_state: Byte
    found_level: float  # that is no state
    usual: float  # the length, or the share, that the finding is held against
    longest: float  # that the finding has lasted in this episode
    mode_row_troubled: float  # when a state last had an alert of its own
    troubled: float  # when something last was wrong


class StaysWatch(Watch):
    stays: Cold[Stays]
