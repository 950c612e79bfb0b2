"""Wald's test with restart on the time between events, for several rises of their rate at once.

For a design ratio a, an event adds ln a and time t takes away (a − 1)·λ·t.
"""

import math
from typing import Annotated

from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Doubles, Record

RATIOS = (2.0, 4.0, 10.0)


class RateTests(Record):
    sums: Annotated[Doubles, len(RATIOS)]
    onsets: Annotated[Doubles, len(RATIOS)]
    counts: Annotated[Doubles, len(RATIOS)]  # events and time since each restart
    spans: Annotated[Doubles, len(RATIOS)]


@kernel
def restart_rate_tests(state: RateTests) -> None:
    for test in range(len(RATIOS)):
        state.sums[test] = state.counts[test] = state.spans[test] = 0


@kernel
def add_event(state: RateTests, rate: float, span: float, previous: float) -> int:
    """Takes an event that came `span` after the `previous` one. Returns the test with the largest sum."""
    best = 0
    for test in range(len(RATIOS)):
        if state.sums[test] == 0:
            state.onsets[test], state.counts[test], state.spans[test] = previous, 0, 0
        gain = math.log(RATIOS[test]) - (RATIOS[test] - 1) * rate * span
        state.sums[test] = max(state.sums[test] + gain, 0.0)
        state.counts[test] += 1
        state.spans[test] += span
        if state.sums[test] > state.sums[best]:
            best = test
    return best
