"""The list of maintenance windows, and the view of how each channel stood before and after one."""

import math
from typing import Any

import numpy as np

from streamd.config.durations import DAY, HOUR
from streamd.config.errors import UserError, printable
from streamd.config.moments import rfc3339
from streamd.config.windows import IN_SETTINGS, Span, Window
from streamd.detect.precision import finite_or_none
from streamd.detect.words import FIRST_WORD
from streamd.engine.channels.known_words import word_for
from streamd.engine.channels.table import Channel
from streamd.engine.recorder.rows import Rows, micros
from streamd.engine.routing.planned import is_covered
from streamd.engine.showing.views import snapshot
from streamd.web.backend import Backend, site_facts
from streamd.web.charts import Subject, charts, drawn
from streamd.web.equipment import MOST_CHANNELS, equipment_of, starts_of_alerts
from streamd.web.query import Query, period, required, whole_number

_MOST_LISTED, _REPEATS_BACK, _DRAWN = 1000, 35 * DAY, 12
_SAMPLES_COMPARED, _POINTS = 200, 1000  # the first on either side of the window
_SPREADS, _MAD_TO_NOISE = 3.0, 1.4826


def windows(backend: Backend, query: Query) -> dict[str, Any]:
    """Each time of each window, the latest first. With no period, one that repeats has its last weeks and its next."""
    (start, end), now, times = period(query), backend.now(), list[tuple[Span, Window]]()
    with backend.reading() as engine:
        known = list(engine.planned.windows.values())
    for window in known:
        begins, coming = window.times(window.timezone)[0], window.next_span(now)
        first = max(start, begins) if math.isfinite(start) or not window.every else min(end, now) - _REPEATS_BACK
        last = end if math.isfinite(end) else max(coming[0] if coming else now, first)
        times += [(span, window) for span in window.spans(first, min(last, first + _MOST_LISTED * DAY))]
    times.sort(key=lambda each: each[0], reverse=True)
    listed = [_described(*each, now) for each in times[:_MOST_LISTED]]
    return {"windows": listed, "total": len(times), "ignored": sorted(query.keys() - {"from", "to"})} | site_facts(
        backend
    )


def _described(span: Span, window: Window, now: float) -> dict[str, Any]:
    start, end = span
    return window.selection | {
        "id": window.id,
        "from": rfc3339(start),
        "until": rfc3339(end),
        "state": "past" if end <= now else "coming" if start > now else "under_way",
        "in_settings": window.id.startswith(IN_SETTINGS),
        **window.model_dump(include={"reason", "by", "every", "timezone"}),
    }


def after_work(backend: Backend, query: Query) -> dict[str, Any]:
    """`from` chooses among the times of a window that repeats; the latest is usual. Channels that moved come first."""
    now = backend.now()
    with backend.reading() as engine:
        window, everything = engine.planned.windows.get(required(query, "window")), list(engine.table.by_name.values())
    if not window:
        raise UserError(f"there is no window {printable(query['window'])}")
    span, groups = _chosen_time(window, period(query)[0], now), dict[str, list[Channel]]()
    for channel in (each for each in everything if is_covered(window, each)):
        groups.setdefault(equipment_of(channel.name, channel.all_labels()), []).append(channel)
    members = (
        groups.get(query["equipment"], []) if query.get("equipment") else [c for each in groups.values() for c in each]
    )
    with backend.reading() as engine:
        channels = [each for each in members[:MOST_CHANNELS] if engine.table.by_name.get(each.name) is each]
        subjects, taken = [Subject.of(engine, each) for each in channels], snapshot(engine, channels)
    interval = float(np.median([each.interval for each in subjects] or [0.0]))
    reach = min(max(_SAMPLES_COMPARED * interval, HOUR), 30 * DAY)
    before, after = (
        charts(backend.recorded(), subjects, *some, _POINTS)[0]
        for some in ((span[0] - reach, span[0]), (span[1], span[1] + reach))
    )
    compared = [
        taken.describe(place) | _compared(channel, subjects[place], before[place], after[place], span, reach, now)
        for place, channel in enumerate(channels)
    ]
    order = sorted(range(len(channels)), key=lambda place: (-compared[place]["moved"], channels[place].name))
    shown, whole = order[: whole_number(query, "charts", _DRAWN, MOST_CHANNELS)], (span[0] - reach, span[1] + reach)
    points = charts(backend.recorded(), [subjects[place] for place in shown], *whole, _POINTS // 2)[0]
    for place, some in zip(shown, points, strict=True):
        compared[place]["chart"] = drawn(backend.recorded(), subjects[place], some, *whole)
        compared[place]["records"] = starts_of_alerts(backend, subjects[place].name)
    answer = {
        "window": _described(span, window, now),
        "equipment": sorted(groups)[:_MOST_LISTED],
        "total": len(members),
    }
    return answer | {"channels": [compared[place] for place in order]} | site_facts(backend)


def _chosen_time(window: Window, start: float, now: float) -> Span:
    begins = window.times(window.timezone)[0]
    spans = window.spans(start, start + 1) if math.isfinite(start) else window.spans(max(begins, now - 400 * DAY), now)
    if not (spans := spans or window.spans(begins, min(begins, now))):
        raise UserError("that window has not begun")
    return spans[-1]


def _compared(
    channel: Channel, subject: Subject, before: Rows, after: Rows, span: Span, reach: float, now: float
) -> dict[str, Any]:
    """Its median must move by more than the scatter of its calmer side, and by more than its `min_shift`."""
    earlier = _levels(before, span[0] - reach, span[0], stands=subject.stands)
    later = _levels(after, span[1], span[1] + reach, stands=subject.stands) if span[1] <= now else np.zeros(0)
    was, is_now = (float(np.sort(each)[(len(each) - 1) // 2]) if len(each) else math.nan for each in (earlier, later))
    spread = (
        min(_MAD_TO_NOISE * np.median(np.abs(each - level)) for each, level in ((earlier, was), (later, is_now)))
        if len(earlier) and len(later)
        else math.nan
    )
    steps = np.diff(np.unique(earlier))  # a coarse reading may flicker by one step
    least = max(_SPREADS * spread, channel.rule.min_shift or 0.0, steps.min() if len(steps) > 1 else 0.0)
    words = [word_for(channel.traits, level) if math.isfinite(level) else None for level in (was, is_now)]
    levels = [word or finite_or_none(level) for word, level in zip(words, (was, is_now), strict=True)]
    is_word = max(was, is_now) >= FIRST_WORD
    return {
        "before": levels[0],
        "after": levels[1],
        "spread": None if is_word else finite_or_none(spread),
        "moved": bool(abs(is_now - was) > (0.0 if is_word else least)),
    }


def _levels(points: Rows, start: float, end: float, *, stands: bool) -> np.ndarray:
    """In a period that leaves its end out. Of a value that is sent on change, the one that stood at its end."""
    known = points.at((points["count"] > 0) & (points["last"] < micros(end)))
    return np.asarray(known["median"][-1:] if stands else known["median"][known["time"] >= micros(start)])
