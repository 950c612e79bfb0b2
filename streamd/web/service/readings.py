"""Works out from its recorded samples when one channel was heard, and when it was out of tolerance or down."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamd.config.durations import DAY, HOUR, Span
from streamd.config.meanings import TROUBLE, meaning_of, troubled_at
from streamd.config.rules import spelling_of
from streamd.detect.checks.tolerance import ON_SAMPLES, ON_SECONDS
from streamd.detect.words import FIRST_WORD
from streamd.engine.channels.known_words import word_for
from streamd.engine.channels.table import Channel
from streamd.engine.recorder.points import GAP, intervals_of
from streamd.engine.recorder.rows import MICROS, POINT_COLUMNS, Doubles, Rows
from streamd.engine.routing.links import is_raised
from streamd.engine.spans import Spans, united, within, without
from streamd.web.backend import Recorded
from streamd.web.charts import with_held_value

Marks = NDArray[np.bool_]
Judge = Callable[[Rows, str], Marks]  # which points are down, by one of their levels
_MOST_COARSE, _EVERY_SAMPLE = 10_000, 2**62
_READ_AT_ONCE, _READ_ANYWAY = 500_000, 20_000  # samples; the second may lie between two stretches that are read as one
_REGULAR_PAUSES, _REGULAR_SHARE = 8, 0.8


class Readings(NamedTuple):
    heard: Spans
    down: Spans
    is_exact: bool  # and not partly from summaries whose samples are gone


def coarse_points(recorded: Recorded, channels: Sequence[Channel], start: float, end: float) -> dict[str, Rows]:
    """By the hour, as the summaries are. They begin earlier, to tell how each channel stood at the start."""
    count = int(min((end - start + DAY) / HOUR, _MOST_COARSE))
    return recorded.points([each.name for each in channels], start - DAY, end, count)


def readings_of(
    recorded: Recorded, channel: Channel, points: Rows, period: tuple[float, float], alerted: Spans, unknown: Spans
) -> Readings:
    """`alerted` are its times under an alert. In `unknown` times, a value that is sent on change does not stand."""
    judge = _judge_of(channel, points)
    heard, down, is_exact = _spans(recorded, channel, points, period, judge, channel.rule.on_delay, alerted)
    if _stands(channel, points):
        heard = without(heard, unknown)
    return Readings(heard, within(down, heard), is_exact)


def can_be_down(channel: Channel, points: Rows) -> bool:
    is_listed = channel.rule.healthy_words or (channel.rule.failures and channel.rule.failures.kind == "status")
    return bool(is_listed or _has_limits(channel, points) or _is_status(points))


def raised_spans(recorded: Recorded, flag: Channel, points: Rows, period: tuple[float, float]) -> Spans:
    """Of a maintenance flag, which holds until its next sample."""
    judge = _by_value(is_raised)
    return _spans(recorded, flag, points, period, judge, Span(samples=1), united(), stands=True).down


def _spans(
    recorded: Recorded,
    channel: Channel,
    points: Rows,
    period: tuple[float, float],
    judge: Judge,
    delay: Span | None,
    alerted: Spans,
    *,
    stands: bool = False,
) -> Readings:
    points = points.at(points["count"] > 0)
    if stands := stands or _stands(channel, points):
        points = with_held_value(recorded, channel.name, points, period[0])
    heard, spells, is_exact = [], [], True
    for some, following in _sharpened(recorded, channel, points, judge):
        first, last = some["time"] / MICROS, some["last"] / MICROS
        nexts = np.append(first[1:], following)
        if not stands:  # the last sample before a gap holds for one usual interval
            usual, pauses = intervals_of(some) / MICROS, nexts - last
            # A channel that reports in bursts or at random usually has long pauses.
            long_pause = (
                np.quantile(pauses[:-1], 0.97 if len(pauses) > 100 else 0.85, method="lower") if len(some) > 1 else 0.0
            )
            lapses = pauses > GAP * np.maximum(usual, long_pause)
            nexts = np.where(lapses, last + usual, nexts)
        own, is_down = np.column_stack([first, np.minimum(nexts, period[1])]), judge(some, "median")
        heard.append(united(own))
        spells.append(np.column_stack([own, some["count"]])[is_down])
        is_exact &= not _is_doubtful(channel, some, judge)[period[0] <= last].any()
    down = _lasting(
        np.concatenate([np.zeros((0, 3)), *spells]), delay, alerted, has_limits=_has_limits(channel, points)
    )
    return Readings(within(united(*heard), [period]), within(down, [period]), is_exact)


def _lasting(samples: NDArray[np.float64], delay: Span | None, alerted: Spans, *, has_limits: bool) -> Spans:
    """Of rows with a start, an end and a count, the spells that outlast `on_delay` or come under an alert."""
    spells = united(samples[:, :2])
    if not (len(spells) and (has_limits or delay)):
        return spells
    owners = np.maximum(spells[:, 0].searchsorted(samples[:, 0], "right") - 1, 0)
    counts, seconds = np.bincount(owners, samples[:, 2], len(spells)), spells[:, 1] - spells[:, 0]
    lasts = (
        (counts >= delay.samples) & (seconds > delay.seconds)
        if delay
        else (counts >= ON_SAMPLES) | (seconds >= ON_SECONDS)
    )
    lasts[spells[:, 0].searchsorted(within(spells, alerted)[:, 0], "right") - 1] = True
    return spells[lasts]


def _stands(channel: Channel, points: Rows) -> bool:
    """Whether its value holds until the next sample. It does not if the samples come by the clock."""
    pauses = points["time"][1:] - points["last"][:-1]
    inner = ((points["last"] - points["time"]) / np.maximum(points["count"] - 1, 1))[points["count"] > 1]
    intervals = np.concatenate([pauses, inner])
    if len(intervals) and points["count"].sum() > _REGULAR_PAUSES:
        usual = np.median(intervals)
        is_regular = np.mean(np.abs(intervals - usual) <= usual / 2) >= _REGULAR_SHARE
        if is_regular and (len(intervals) > 2 or points["count"].sum() > 100):
            return False
    return bool(channel.traits.get("on_change") or channel.rule.stale_after == np.inf or _is_status(points))


def _is_status(points: Rows) -> bool:
    levels = np.concatenate([points["low"], points["high"]])
    return bool(((levels == 0) | (levels == 1) | (levels >= FIRST_WORD)).all())


def _sharpened(recorded: Recorded, channel: Channel, points: Rows, judge: Judge) -> Iterator[tuple[Rows, float]]:
    """In pieces, each with the time at which the next begins. A doubtful point is replaced by its samples."""
    totals = np.cumsum(points["count"])
    doubtful = _is_doubtful(channel, points, judge) | (totals[-1:] <= _READ_ANYWAY)
    cuts = np.flatnonzero(np.diff(totals // _READ_AT_ONCE, prepend=-1)).tolist()
    for first, beyond in zip(cuts, [*cuts[1:], len(points)], strict=False):
        places, parts, done = first + np.flatnonzero(doubtful[first:beyond]), [], first
        for run in filter(len, np.split(places, 1 + np.flatnonzero(np.diff(totals[places]) > _READ_ANYWAY))):
            low, high = int(points["time"][run[0]]), int(points["last"][run[-1]])
            fine = recorded.points([channel.name], low / MICROS - 1e-5, high / MICROS + 1e-5, _EVERY_SAMPLE)[
                channel.name
            ]
            parts += [
                points.at(slice(done, run[0])),
                fine.at((fine["time"] >= low) & (fine["time"] <= high) & (fine["count"] > 0)),
            ]
            done = run[-1] + 1
        if len(piece := Rows.joined([*parts, points.at(slice(done, beyond))], POINT_COLUMNS)):
            yield piece, points["time"][beyond] / MICROS if beyond < len(points) else np.inf


def _is_doubtful(channel: Channel, points: Rows, judge: Judge) -> Marks:
    """Which points may hide a gap, or readings that are not all on one side."""
    several, spans = points["count"] > 1, points["last"] - points["time"]
    if not several.any():
        return several
    usual = np.quantile(spans[several] / (points["count"][several] - 1), 0.25, method="lower")
    mixed = judge(points, "low") | judge(points, "high") | bool(channel.rule.in_mode or _is_status(points))
    mixed &= (points["low"] != points["high"]) | bool(channel.rule.in_mode)
    return np.asarray(several & (mixed | (spans > (points["count"] - 2 + GAP) * usual)))


def _has_limits(channel: Channel, points: Rows) -> bool:
    if len(points) and points["low"].min() >= FIRST_WORD:
        return False
    recorded = np.isfinite(points["low_limit"]).any() or np.isfinite(points["high_limit"]).any()
    return bool(recorded or channel.rule.in_mode or channel.rule.limits.model_dump(exclude_none=True))


def _judge_of(channel: Channel, points: Rows) -> Judge:
    rule = channel.rule
    if (failures := rule.failures) and failures.kind == "status":
        return _by_value(lambda value: value != failures.up)
    if _has_limits(channel, points):
        return lambda some, level: _is_outside(channel, some, some[level], points)
    down_at = troubled_at(channel.name.rpartition("/")[2]) or 0 if _is_status(points) else None

    def is_down(value: float) -> bool:
        word = word_for(channel.traits, value)
        if rule.healthy_words:
            return not {spelling_of(word or ""), f"{value:g}"} & set(rule.healthy_words)
        return meaning_of(word) == TROUBLE if word and value >= FIRST_WORD else value == down_at

    return _by_value(is_down)


def _by_value(is_down: Callable[[float], bool]) -> Judge:
    def judge(points: Rows, level: str) -> Marks:
        values, places = np.unique(points[level], return_inverse=True)
        return np.array([is_down(value) for value in values.tolist()], np.bool_)[places]

    return judge


def _is_outside(channel: Channel, points: Rows, values: Doubles, coarse: Rows) -> Marks:
    """Of the limits as they were then. Where there were none, today's hold, unless they go by mode."""
    known = next((each for each in (points, coarse) if len(each.traced()[0])), None)
    low = high = np.full(len(values), np.nan)
    if known:
        places, traces = known.traced()
        latest = np.maximum(known["time"][places].searchsorted(points["time"], "right") - 1, 0)
        low, high = traces["low_limit"][latest], traces["high_limit"][latest]
    if not (channel.rule.in_mode or channel.rule.wraps_at):
        unset, today = np.isnan(low) & np.isnan(high), channel.rule.limits
        low, high = (
            np.where(unset, np.nan if now is None else now, then)
            for now, then in ((today.low, low), (today.high, high))
        )
    return np.asarray(((values < low) | (values > high)) & (values < FIRST_WORD))
