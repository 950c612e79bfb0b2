"""Reads a failure log: times between failures, cumulative hours, or dated failures and repairs."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from streamd.config.durations import HOUR
from streamd.config.errors import UserError
from streamd.config.moments import moment
from streamd.detect.compiling.layout import Doubles
from streamd.ingest.files.sheet import Sheet
from streamd.ingest.problems import quoted

Times = Literal["intervals", "cumulative"]
Event = Literal["start", "failure", "repair", "end"]

_UNIT = (
    r"^(?:unit|equipment|system|serial|asset|device|machine|engine|station|component|item)(?: id| no| name| number)?$"
)
_EVENT = r"\b(?:event|status|state|type|outcome|censored|suspended|running)\b|^(?:failed|failure)$"
_REPAIR = r"\b(?:repair\w*|m?ttr|down ?time|restor\w*|fixed|up|end\w*)\b"
_INTERVALS = r"between|interval|tbf|ttf|\blife|\blives|to failure|up ?time|duration|since"
_CUMULATIVE = r"cumul|\bcum\b|total|\bage\b|meter|at failure"
_HOURS_IN = {"kilohours": 1000.0, "days?|d": 24.0, "minutes?|mins?|m": 1 / 60, "seconds?|secs?|s": 1 / HOUR}
_WORDS: dict[Event, str] = {
    "start": r"start\w*|begin\w*|install\w*|commission\w*",
    "end": r"end\w*|(?:right )?censor\w*|(?:still )?running|suspen\w*|surviv\w*|in service|working|c|s",
    "failure": r"fail\w*|fault\w*|down|outage|broken|f",
    "repair": r"repair\w*|restor\w*|fixed|up",
}


class _Spell(NamedTuple):
    """A stretch in service, on the axis of age or of the calendar."""

    start: float
    stop: float
    failed: bool


@dataclass
class FailureLog:
    """All times are in hours."""

    dated: bool = False
    units: int = 0
    spells: list[_Spell] = field(default_factory=list)
    repairs: list[float] = field(default_factory=list)
    reading: str = ""  # how the file was understood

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
        return f"{moment(time * HOUR):%Y-%m-%d}" if self.dated else f"{time:,.6g} h"


def read_failure_log(sheet: Sheet, times: Times | None = None) -> FailureLog:
    unit_column = sheet.find(_UNIT)
    others = [column for column in range(len(sheet.table.headers)) if column != unit_column]
    flags = [
        c for c in others if c not in sheet.dated and (c not in sheet.numeric or set(sheet.texts(c)) <= {"0", "1", ""})
    ]
    column, repair_column = _time_columns(
        sheet, [c for c in sheet.numeric if c in others and c not in flags] or sheet.numeric
    )
    event_column = sheet.find(_EVENT, flags)
    events = _events(sheet, event_column)
    log, hours = FailureLog(dated=column in sheet.dated), _hours(sheet, column, given_unit=True)
    rows_of: dict[str, list[int]] = {}
    for row, unit in enumerate([""] * len(hours) if unit_column is None else sheet.texts(unit_column)):
        if math.isnan(hours[row]):
            raise sheet.error(row, f"there is no time under {quoted(sheet.table.headers[column])}")
        rows_of.setdefault(unit.casefold(), []).append(row)
    times = "cumulative" if log.dated else times or _kind_of_times(sheet, column, hours, rows_of, events)
    mended = np.full(len(hours), np.nan) if repair_column is None else _hours(sheet, repair_column)
    if repair_column in sheet.dated:
        mended = np.where(np.isnan(mended), np.inf, mended - hours)  # not repaired yet
    elif times == "cumulative" and len(hours) > 2 and (mended >= hours).all():
        raise UserError(f"{sheet.name}: give each repair's length, or write failures and repairs as dates")
    for row in np.flatnonzero(mended < 0)[:1].tolist():
        raise sheet.error(row, "the repair ends before the failure")
    log.repairs += mended[np.isfinite(mended)].tolist()

    for rows in rows_of.values():
        if log.dated and hours[rows[0]] > hours[rows[-1]] and (np.diff(hours[rows]) <= 0).all():
            rows.reverse()  # newest first
        places = np.cumsum(hours[rows]) if times == "intervals" else hours[rows]
        for order in np.flatnonzero(np.diff(places) < 0)[:1].tolist():
            raise sheet.error(
                rows[order + 1], f"the time is before that on line {sheet.lines[rows[order]]}; put them in order"
            )
        story = [
            (row, events[row], place, float(mended[row])) for row, place in zip(rows, places.tolist(), strict=True)
        ]
        log.spells += _spells(sheet, story, log, float(hours.max()), renewing=times == "intervals")
    log.units = len(rows_of)
    meaning = "dates" if log.dated else "cumulative time" if times == "cumulative" else "times between failures"
    log.reading = f"{quoted(sheet.table.headers[column])} as {meaning}"
    if not log.spells:
        raise UserError(f"{sheet.name} has too few failures: not one time in service can be worked out")
    return log


def _time_columns(sheet: Sheet, numeric: list[int]) -> tuple[int, int | None]:
    """That of the failures, and any of the repairs."""
    if sheet.options.time_column:
        named: int | None = sheet.table.column(sheet.options.time_column, "--time-column")
    else:
        named = sheet.find(f"{_INTERVALS}|{_CUMULATIVE}", [c for c in numeric if sheet.find(_REPAIR, [c]) is None])
        if named is not None and sheet.dated and sheet.find("duration", [named]) is not None:
            return sheet.dated[0], named  # beside a failure's date, this is how long it lasted
    candidates = [column for column in sheet.dated or numeric if sheet.find(_REPAIR, [column]) is None]
    if len(candidates) > 1:
        candidates = [c for c in candidates if sheet.find(r"hours|\bh\b|days|time|fail", [c]) is not None]
    candidates = [named] if named is not None else candidates or sheet.dated or numeric
    if len(candidates) != 1:
        raise UserError(f"{sheet.name}: which of {sheet.table.listed()} has the failures? Name it with --time-column")
    usable = [*numeric, *(sheet.dated if candidates[0] in sheet.dated else ())]
    return candidates[0], sheet.find(_REPAIR, [column for column in usable if column != candidates[0]])


def _hours(sheet: Sheet, column: int, *, given_unit: bool = False) -> Doubles:
    numbers = sheet.numbers(column)
    if column in sheet.dated:
        return numbers
    if sheet.find(r"\bat$|date|when", [column]) is not None and 30_000 < numbers[0] < 60_000:
        raise sheet.error(0, f"{numbers[0]:g} looks like a spreadsheet's day number; save the column as dates")
    for row in np.flatnonzero(numbers < 0)[:1].tolist():
        raise sheet.error(row, f"the time {numbers[row]:g} is negative")
    unit = (given_unit and sheet.options.time_unit) or sheet.words(column)
    return numbers * next((hours for words, hours in _HOURS_IN.items() if re.search(rf"\b(?:{words})\b", unit)), 1.0)


def _events(sheet: Sheet, column: int | None) -> list[Event]:
    if column is None:
        return ["failure"] * len(sheet.lines)
    texts = [" ".join(re.findall(r"[^\W_]+", text.casefold())) for text in sheet.texts(column)]
    if set(texts) <= {"0", "1", "yes", "no", "y", "n", "true", "false", ""}:
        marks_running = sheet.find("censored|suspended|running", [column]) is not None
        return ["end" if (text[:1] in ("1", "y", "t")) == marks_running else "failure" for text in texts]
    known = [next((event for event, words in _WORDS.items() if re.fullmatch(words, text)), None) for text in texts]
    if "failure" not in known:  # then each repair or report stands for a failure
        return [event if event == "start" or event == "end" else "failure" for event in known]
    for row in (row for row, event in enumerate(known) if event is None):
        raise sheet.error(row, f"{quoted(sheet.texts(column)[row])} is not failure, repair, start or end")
    return [event for event in known if event]


def _kind_of_times(
    sheet: Sheet, column: int, hours: Doubles, rows_of: dict[str, list[int]], events: list[Event]
) -> Times:
    if sheet.find(_CUMULATIVE, [column]) is not None or {"start", "repair"} & set(events):
        return "cumulative"
    steps = np.concatenate([np.diff(hours[rows]) for rows in rows_of.values()])
    if sheet.find(_INTERVALS, [column]) is not None or not len(steps) or np.mean(steps >= 0) < 0.85:
        return "intervals"
    if all([events[row] for row in rows].count("end") == 1 and events[rows[-1]] == "end" for rows in rows_of.values()):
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
