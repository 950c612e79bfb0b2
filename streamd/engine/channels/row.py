"""The row: all state of one channel."""

from typing import Any

from streamd.detect.checks.bouncing import BouncingWatch
from streamd.detect.checks.failure_rate import FailureWatch
from streamd.detect.checks.listed import CHECKS
from streamd.detect.checks.maintenance.state import MaintenanceWatch
from streamd.detect.checks.model import ModelWatch
from streamd.detect.checks.stuck import StuckWatch
from streamd.detect.checks.tolerance import ToleranceWatch
from streamd.detect.compiling.layout import Cold, Record, dtype_of, hot_lines
from streamd.detect.learning.bearing import Bearing
from streamd.detect.learning.counting import Counting


class Tracing(Record):
    samples: int  # since the last trace
    evidence: float  # the highest since then
    traced: float
    looked: float


class _Own(Record):
    """What the engine keeps beside the checks."""

    in_use: bool
    set_aside: bool  # after an error on this channel, which then takes no sample
    expected: bool  # it is awaited, and other channels have been heard, so its silence counts
    live_since: Cold[float]  # when it was first heard, after it was taught
    wakes: bool  # one of its alerts is to be looked at again, at this time of the channel
    wakes_at: Cold[float]
    mode_row: int  # that took the last sample
    residual_slot: Cold[int]  # its place there, if it is explained by others
    sampled: float  # `subsample.due`, when states were last looked for
    bearing: Cold[Bearing]
    counting: Counting
    tracing: Tracing
    shelved_until: Cold[float]


class Row(MaintenanceWatch, StuckWatch, BouncingWatch, ToleranceWatch, FailureWatch, ModelWatch, _Own):
    """All state of one channel. It has the fields of every listed check; its bases are those that the engine reads.

    A channel with operating modes has a further row, a mode row, for each mode's baseline and checks.
    Any other channel is its own mode row.
    """


_RECORDS: list[Any] = [Row, *(check.state for check in CHECKS)]
ROW, HOT_LINES = dtype_of(*_RECORDS), hot_lines(*_RECORDS)
