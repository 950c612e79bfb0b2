"""Notices a warm-up that began at another level, as when equipment was still switched off."""

from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Record
from streamd.detect.learning.series_stats import SEED, SeriesStats

_FAR, _NEAR = 10.0, 5.0  # in units of the spread before the jump
_LASTING = 20  # samples
_MOST_RESTARTS = 2  # a channel that goes on jumping is learnt as it is


class FalseStart(Record):
    away: int  # samples in a row far from the first level
    centre: float
    scale: float
    restarts: int


@kernel
def was_false_start(state: FalseStart, level: SeriesStats, value: float, finishing: bool) -> bool:
    """Takes a sample of the warm-up. True once the level has left its start for good."""
    if state.restarts >= _MOST_RESTARTS or level.count < SEED:
        return False
    if state.away == 0:
        state.centre, state.scale = level.centre, level.scale
    if abs(value - state.centre) <= (_NEAR if state.away else _FAR) * state.scale:
        if state.away >= _LASTING:
            state.restarts = _MOST_RESTARTS  # it has come back, so both levels belong to it
        state.away = 0
        return False
    state.away += 1
    if state.away < _LASTING or not (finishing or state.away > 2 * (level.count - state.away)):
        return False
    state.away, state.restarts = 0, state.restarts + 1
    return True
