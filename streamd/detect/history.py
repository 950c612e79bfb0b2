"""A bounded record of a channel's past for charts. Thinning keeps every extreme."""

from typing import Annotated

from streamd.detect.compiled import kernel
from streamd.detect.layout import Record, Short, Single

RECENT_POINTS, LONG_POINTS = 48, 72
RECENT_WIDTH = 20.0  # seconds; a slower channel gets a point per sample
LONGEST_SPAN = 14 * 86400.0
PER_MILLE = 1000


class Point(Record):
    time: float
    low: Single  # relative to the origin, so that 1.09e9 ± 100 keeps its precision
    high: Single
    evidence: Short  # per mille of the alarm threshold
    noise: Single


class History(Record):
    origin: float
    open: bool
    current: Point
    recent_total: int
    long_count: int
    long_width: float
    recent: Annotated[list[Point], RECENT_POINTS]
    long: Annotated[list[Point], LONG_POINTS]


@kernel
def remember(history: History, time: float, value: float, interval: float) -> bool:
    """True if the current point is complete, and `file_point` is due."""
    point = history.current
    if history.recent_total == 0 and not history.open:
        history.origin = value
    relative = value - history.origin
    if history.open:
        point.low, point.high = min(point.low, relative), max(point.high, relative)
    else:
        history.open, point.time, point.low, point.high = True, time, relative, relative
    return time + interval - point.time >= RECENT_WIDTH or history.recent_total < RECENT_POINTS // 2


@kernel
def file_point(history: History, evidence: float, noise: float, longest_span: float) -> None:
    point = history.current
    point.evidence, point.noise = int(evidence * PER_MILLE), noise
    history.open = False
    history.recent[history.recent_total % RECENT_POINTS] = point
    history.recent_total += 1
    if history.long_count and point.time - history.long[history.long_count - 1].time < history.long_width:
        _merge(history.long[history.long_count - 1], point)
        return
    if history.long_count == LONG_POINTS:
        _thin(history, longest_span)
    history.long[history.long_count] = point
    history.long_count += 1


@kernel
def _merge(into: Point, point: Point) -> None:
    into.low, into.high = min(into.low, point.low), max(into.high, point.high)
    into.evidence, into.noise = max(into.evidence, point.evidence), (into.noise + point.noise) / 2


@kernel
def _thin(history: History, longest_span: float) -> None:
    span = history.long[LONG_POINTS - 1].time - history.long[0].time
    if span >= longest_span:
        history.long_count -= 1
        for index in range(history.long_count):
            history.long[index] = history.long[index + 1]
        return
    history.long_count //= 2
    history.long_width = 2 * span / LONG_POINTS
    for index in range(history.long_count):
        history.long[index] = history.long[2 * index]
        _merge(history.long[index], history.long[2 * index + 1])
