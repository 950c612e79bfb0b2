"""Links brief excursions into a chain, for as long as each follows soon after the one before."""

from typing import NamedTuple

from streamd.config.durations import HOUR
from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Record

BRIEF = 3  # an excursion with fewer samples is brief
RECURRING = 6  # excursions
LONGEST_REACH = 8 * HOUR  # well under a day, so that a nightly restart makes no chain
_STRETCHED = 2.5  # one long pause does not break a chain that has come to recur


class Chain(Record):
    count: int
    first: float  # when the first excursion ended, and the latest
    last: float
    longest_pause: float
    reach: float  # within which the next must come


class Recurrences(NamedTuple):
    """A chain, as Python is told of it."""

    times: int
    first: float
    latest: float  # since when the fault has been there without a break
    longest_pause: float


@kernel
def longest_pause_allowed(chain: Chain) -> float:
    return chain.reach * (_STRETCHED if chain.count >= RECURRING else 1.0)


@kernel
def goes_on(chain: Chain, time: float) -> bool:
    return chain.count > 0 and time - chain.last <= longest_pause_allowed(chain)


@kernel
def add_link(chain: Chain, time: float) -> None:
    if goes_on(chain, time):
        chain.count, chain.longest_pause = chain.count + 1, max(chain.longest_pause, time - chain.last)
    else:
        chain.count, chain.first, chain.longest_pause = 1, time, 0.0
    chain.last = time
