"""Reads a failure log: times between failures, cumulative hours, or dated failures and repairs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from streamd.config.durations import HOUR
from streamd.config.errors import UserError
from streamd.config.moments import moment
from streamd.detect.compiling.layout import Doubles
from streamd.ingest.decoding.problems import quoted
from streamd.ingest.files.failure_columns import (
    CUMULATIVE,
    INTERVALS,
    Entries,
    Event,
    passed_over,
    read_entries,
    states_its_measure,
)
from streamd.ingest.files.sheet import Sheet

Times = Literal["intervals", "cumulative"]
_FEWEST_SORTED = 6  # intervals; so many come in order by chance in one log in 360


class _Spell(NamedTuple):
    """A stretch in service, on the axis of age or of the calendar."""

    start: float
    stop: float
    failed: bool


@dataclass
class FailureLog:
    """All times are in its `measure`."""

    dated: bool = False
    units: int = 0
    spells: list[_Spell] = field(default_factory=list)
    repairs: list[float] = field(default_factory=list)
    measure: str = "h"
    reading: str = ""  # how the file was understood
    unused: list[str] = field(default_factory=list)  # columns
    is_sorted: bool = False  # by size, so that the order of its intervals is not the one in which they came

    def lengths(self, *, failed: bool) -> list[float]:
        return [spell.stop - spell.start for spell in self.spells if spell.failed == failed]

    @property
    def failure_times(self) -> list[float]:
        return sorted(spell.stop for spell in self.spells if spell.failed)

    def pooled(self) -> tuple[Doubles, float]:
        """The hours that all units together ran between failures, and since the last."""
        starts, stops, _ = np.array(self.spells, np.float64).reshape(-1, 3).T
        moments = np.sort(np.concatenate([starts, stops]))
        in_service = np.searchsorted(np.sort(starts), moments, "right") - np.searchsorted(
            np.sort(stops), moments, "right"
        )
        totals = np.append(0.0, np.cumsum(in_service[:-1] * np.diff(moments)))
        at_failures = np.append(0.0, totals[np.searchsorted(moments, self.failure_times)])
        return np.diff(at_failures), float(totals[-1] - at_failures[-1])

    def when(self, failure: int) -> str:
        time = self.failure_times[failure - 1]
        return f"{moment(time * HOUR):%Y-%m-%d}" if self.dated else f"{time:,.6g} {self.measure}"


def read_failure_log(sheet: Sheet, times: Times | None = None) -> FailureLog:
    entries = read_entries(sheet)
    column, hours, mended = entries.column, entries.times, entries.mended
    log = FailureLog(dated=column in sheet.dated, measure=entries.measure, unused=passed_over(sheet, entries))
    are_lives = entries.are_lives and times != "cumulative"
    of_units: dict[object, list[int]] = {}
    for place, unit in enumerate(entries.units):
        of_units.setdefault(place if are_lives else unit, []).append(place)
    times = "cumulative" if log.dated else times or _kind_of_times(sheet, entries, list(of_units.values()))
    if times == "cumulative" and not log.dated and len(hours) > 2 and (mended >= hours).all():
        raise UserError(f"{sheet.name}: give each repair's length, or write failures and repairs as dates")
    for place in np.flatnonzero(mended < 0)[:1].tolist():
        raise sheet.error(entries.rows[place], "the repair ends before the failure")
    log.repairs += mended[np.isfinite(mended)].tolist()
    last = float(hours.max(initial=-math.inf))
    for places in of_units.values():
        story = _story(sheet, entries, places, renewing=times == "intervals")
        log.spells += _spells(sheet, story, log, last, renewing=times == "intervals")
    log.units, steps = len(of_units), np.diff(hours)
    in_order = len(hours) >= _FEWEST_SORTED and bool((steps >= 0).all() or (steps <= 0).all())
    log.is_sorted = times == "intervals" and log.units == 1 and in_order
    meaning = "lives" if are_lives else "cumulative time" if times == "cumulative" else "times between failures"
    log.reading = f"{quoted(sheet.table.headers[column])} as {'dates' if log.dated else meaning}"
    log.reading += "" if states_its_measure(sheet, column) else " in hours (or give --time-unit)"
    for role, other in entries.roles.items():
        log.reading += "" if other is None else f", {quoted(sheet.table.headers[other])} as {role}"
    if not log.spells:
        raise UserError(f"{sheet.name} has too few failures: not one time in service can be worked out")
    return log


def _story(
    sheet: Sheet, entries: Entries, places: list[int], *, renewing: bool
) -> list[tuple[int, Event, float, float]]:
    """Of one unit, in order: each event's row, kind, time and repair."""
    hours = entries.times[places]
    if entries.column in sheet.dated and hours[0] > hours[-1] and (np.diff(hours) <= 0).all():
        places, hours = places[::-1], hours[::-1]  # newest first
    rows, times = [entries.rows[place] for place in places], np.cumsum(hours) if renewing else hours
    for order in np.flatnonzero(np.diff(times) < 0)[:1].tolist():
        raise sheet.error(
            rows[order + 1], f"the time is before that on line {sheet.lines[rows[order]]}; put them in order"
        )
    events = (entries.events[place] for place in places)
    return list(zip(rows, events, times.tolist(), entries.mended[places].tolist(), strict=True))


def _kind_of_times(sheet: Sheet, entries: Entries, of_units: list[list[int]]) -> Times:
    column, events = entries.column, entries.events
    several_end = any(
        [events[each] for each in places].count("end") > 1 for places in of_units
    )  # so no one unit's ages
    if (sheet.find(CUMULATIVE, [column]) is not None and not several_end) or {"start", "repair"} & set(events):
        return "cumulative"
    steps = np.concatenate([np.zeros(0), *(np.diff(entries.times[places]) for places in of_units)])
    if (
        sheet.find(INTERVALS, [column]) is not None
        or (several_end and sheet.find(CUMULATIVE, [column]) is not None)
        or not len(steps)
        or np.mean(steps >= 0) < 0.85
    ):
        return "intervals"
    if all([events[each] for each in places].count("end") == 1 and events[places[-1]] == "end" for places in of_units):
        return "cumulative"
    raise UserError(
        f"{sheet.name}: the times under {quoted(sheet.table.headers[column])} rise, so they could be cumulative or "
        "sorted lives; say which with --times cumulative or --times intervals"
    )


def _spells(
    sheet: Sheet, story: list[tuple[int, Event, float, float]], log: FailureLog, last: float, *, renewing: bool
) -> Iterator[_Spell]:
    """Follows one unit. With dates its clock starts at its first row, and runs on to the log's `last`."""
    since: float | None = None if log.dated else 0.0
    down: float | None = None
    repaired_by_row = any(event == "repair" for _, event, _, _ in story)
    for row, event, time, mended in story:
        if since is not None and time < since - 1e-6:
            raise sheet.error(row, "this comes before the last repair has ended")
        if event == "failure" and down is not None:
            raise sheet.error(row, "a second failure, with no repair after the first")
        if event in ("failure", "end") and since is not None:
            yield _Spell(min(since, time), time, event == "failure")
        if event == "repair" and down is not None:
            log.repairs.append(time - down)
        down = time if event == "failure" and repaired_by_row else None
        pause = mended if log.dated and mended > 0 else 0.0
        stopped = down is not None or math.isinf(pause) or (event == "end" and not renewing)
        since = None if stopped else time + pause
    if log.dated and since is not None and since < last:
        yield _Spell(since, last, False)
