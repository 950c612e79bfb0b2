"""Recorded samples as the page's charts want them. The backtest report uses the same."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from streamd.config.durations import DAY, HOUR, parse_positive_duration
from streamd.config.errors import UserError
from streamd.config.moments import LATEST_TIME
from streamd.config.windows import Window
from streamd.detect.words import FIRST_WORD
from streamd.engine.channels.known_words import known_words, with_earlier_words, word_for
from streamd.engine.channels.table import Channel
from streamd.engine.recorder.points import follows_a_gap
from streamd.engine.recorder.rows import MICROS, TRACED, Described, Doubles, Rows, Selection, micros
from streamd.engine.records import Alert
from streamd.engine.registry import Registry
from streamd.web.backend import Recorded
from streamd.web.query import Query, period

_USUAL_PERIOD = 14 * DAY
_WINDOWS_BACK, _MOST_SHADED = 3000 * DAY, 400
_LEVELS = ("low", "median", "high", "held_low", "held_high")
_AROUND = 100  # samples before an alert's onset and after its start


class Subject(NamedTuple):
    """What a chart must know of a channel."""

    name: str
    traits: Mapping[str, Any]
    unit: str
    stands: bool  # its value holds until the next sample
    interval: float
    latest: float  # the date of its last sample; NaN if that is not known
    is_heard: bool = False  # and not just taught or forgotten
    windows: Sequence[Window] = ()

    @classmethod
    def of(cls, engine: Registry, channel: Channel) -> Self:
        row = engine.table.row(channel.index)
        latest = row.clock.stamp + row.clock.date_offset if row.clock.samples else math.nan
        stands = row.tuning.holds or row.on_change
        return cls(
            channel.name,
            channel.traits,
            channel.unit,
            stands,
            row.cadence.interval,
            latest,
            not row.awaited,
            engine.planned.covering(channel),
        )

    @classmethod
    def recorded_as(cls, name: str, described: Described | None) -> Self:
        traits = described.facts["traits"] if described else {}
        return cls(name, traits, traits.get("unit", ""), bool(traits.get("on_change")), 0.0, math.nan)

    def with_words_for(self, values: Doubles, recorded: Recorded, start: float, end: float) -> Self:
        """Only the recorder knows what it spoke before it was forgotten."""
        known = [code for _, code in known_words(self.traits).values()]
        if np.isin(values[values >= FIRST_WORD], known).all():
            return self
        described = recorded.channels(Selection.of([self.name], start, end)).get(self.name)
        return self._replace(traits=with_earlier_words(self.traits, described.facts["traits"] if described else {}))

    def around(self, episode: Sequence[Alert]) -> tuple[float, float]:
        """The period that shows an alert: its onset and its start, and its end if that came soon."""
        start, (first, last) = episode[0], sorted((episode[0].onset, episode[0].time))
        margin = max(min(_AROUND * (self.interval or 300.0), 30 * DAY), (last - first) / 2, HOUR * self.stands, 1.0)
        ended = episode[-1].time if episode[-1].time - start.time < 2 * margin else last
        return first - margin, max(last, ended) + margin


def with_held_value(recorded: Recorded, name: str, points: Rows, start: float) -> Rows:
    """The value that stood at the start may be far older."""
    if len(points) and points["time"][0] <= micros(start):
        return points
    if not len(before := recorded.last(Selection.of([name], end=start), 1)):
        return points
    time = int(before["time"][0]) / MICROS
    earlier = recorded.points([name], time, time, 1)[name]
    return Rows.joined([earlier.at(earlier["last"] <= before["time"][0]), points], points.columns)


def _stands_on(subject: Subject, points: Rows, end: float) -> bool:
    """Whether the last of these values went on to the end, as far as is known."""
    if not (subject.stands and len(points)) or subject.latest > end:
        return subject.stands
    return subject.is_heard and bool(points["last"][-1] >= micros(subject.latest - 0.001))


def drawn(recorded: Recorded, subject: Subject, points: Rows, start: float, end: float) -> dict[str, Any]:
    """Times are Unix seconds. Where there are `words`, a level is a place among them."""
    columns = {name: points[name] for name in ("count", *_LEVELS, *TRACED)}
    columns |= {name: points[name] / MICROS for name in ("time", "last")}
    columns["gap"] = follows_a_gap(points) & (not subject.stands)
    if subject.stands:
        columns["held_low"], columns["held_high"] = columns["low"], columns["high"]
    words = None
    if (columns["high"] >= FIRST_WORD).any():
        levels = np.unique(np.concatenate([columns[name] for name in _LEVELS]))
        subject = subject.with_words_for(levels, recorded, min(start, points["time"][0] / MICROS), end)
        words = [word_for(subject.traits, level) or f"{level:g}" for level in levels.tolist()]
        columns |= {name: levels.searchsorted(columns[name]) for name in _LEVELS}
        columns |= dict.fromkeys(TRACED, np.full(len(points), np.nan))
    return {
        "name": subject.name,
        "unit": subject.unit,
        "from": start,
        "to": end,
        "stands": subject.stands,
        "stands_on": _stands_on(subject, points, end),
        "maintenance": [
            {"from": first, "until": last, "reason": window.reason}
            for window in subject.windows
            for first, last in window.spans(max(start, end - _WINDOWS_BACK), end)[-_MOST_SHADED:]
        ],
        "words": words,
        "points": {name: column.tolist() for name, column in columns.items()},
    }


def charts(
    recorded: Recorded, subjects: Sequence[Subject], start: float, end: float, count: int, *, fits: bool = False
) -> tuple[list[Rows], float]:
    """The points of each, and the start. Those that `fit` begin no earlier than their samples do."""
    found = recorded.points([each.name for each in subjects], start, end, count)
    points = [found[each.name] for each in subjects]
    first = min((t for each in points for t in each["time"][each["last"] >= micros(start)][:1] / MICROS), default=start)
    if fits and start < first <= end:
        is_sharper, start = first - start > (end - start) / 4, min(float(first), end - 1.0)
        if is_sharper and any((each["count"] > 1).any() for each in points):
            return charts(recorded, subjects, start, end, count)
    return [
        with_held_value(recorded, subject.name, own, start) if subject.stands else own
        for subject, own in zip(subjects, points, strict=True)
    ], start


def chart(
    recorded: Recorded, subject: Subject, start: float, end: float, count: int, *, fits: bool = False
) -> dict[str, Any]:
    (points,), start = charts(recorded, [subject], start, end, count, fits=fits)
    return drawn(recorded, subject, points, start, end)


def window(
    query: Query, subjects: Sequence[Subject], episode: Sequence[Alert], now: float
) -> tuple[float, float, bool]:
    """The period that a query asks for, and whether it is to fit the samples. The alert is of the first subject.

    With no `from`, `to` or `last` that is the alert's, or else the latest two weeks.
    """
    (start, end), last = period(query), query.get("last")
    if math.isinf(start) and math.isinf(end) and episode and not last:
        return *subjects[0].around(episode), False
    if math.isinf(end):
        ends = (
            max(each.latest, now) if each.stands else each.latest for each in subjects if not math.isnan(each.latest)
        )
        end = max(max(ends, default=now), start)
    if math.isfinite(start):
        return start, end, False
    if last in (None, "all"):
        return -LATEST_TIME if last else end - _USUAL_PERIOD, end, True
    try:
        return max(end - parse_positive_duration(last), -LATEST_TIME), end, False
    except ValueError as error:
        raise UserError(f"last: {error}") from None
