"""The row: all state of one channel."""

from streamd.detect.checks.failure_rate import Failures
from streamd.detect.checks.tolerance import Tolerance
from streamd.detect.compiling.layout import Cold, Record, dtype_of
from streamd.detect.episode import Episode
from streamd.detect.forecast.maintenance import Maintenance
from streamd.detect.forecast.trend import Trend
from streamd.detect.learning.bearing import Bearing
from streamd.detect.learning.budget import Budget
from streamd.detect.learning.counting import Counting
from streamd.detect.timing.cadence import Cadence
from streamd.detect.timing.clock import Clock
from streamd.detect.timing.history import History
from streamd.detect.tuning import Tuning
from streamd.detect.watching.state import Watch


class Row(Record):
    """All state of one channel.

    A channel with operating modes has a further row, a lane, for each mode's watch and trend.
    Any other channel is its own lane.
    """

    in_use: bool
    suspended: bool
    set_aside: bool  # after an error on this channel, which then takes no sample
    awaited: bool  # it was taught from a recording, and no live sample has come yet
    dead: bool  # its source announced its loss during maintenance
    lapsed: Cold[float]  # when a silence last ended an episode
    live_since: Cold[float]  # its first sample after it was taught
    flag_lowered: Cold[float]
    lane: int  # that took the last sample
    annex: Cold[int]  # its place there, if it is explained by others
    bearing: Cold[Bearing]
    counting: Counting
    tuning: Tuning
    cadence: Cadence
    clock: Clock
    budget: Budget
    tolerance: Tolerance
    history: History
    trend: Trend
    maintenance: Maintenance
    watch: Watch
    failures: Cold[Failures]
    model: Cold[Episode]
    shelved_until: Cold[float]


ROW = dtype_of(Row)
