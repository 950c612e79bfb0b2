"""Decides what each column of a failure log is, and gives the log as plain entries."""

import math
import re
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from streamd.config.durations import HOUR
from streamd.config.errors import UserError
from streamd.detect.compiling.layout import Doubles
from streamd.ingest.decoding.problems import quoted
from streamd.ingest.files.sheet import Sheet

Event = Literal["start", "failure", "repair", "end"]

INTERVALS = r"between|interval|tbf|ttf|\blife|\blives|to failure|up ?time|duration|since"
CUMULATIVE = r"cumul|\bcum\b|total|\bage\b|meter|at failure"
MOST_ENTRIES = 200_000
_UNIT = (
    r"^(?:unit|equipment|system|serial|asset|device|machine|engine|station|component|item)(?: id| no| name| number)?$"
)
_ID = r"^(?:id|sn|subject|vehicle|(?:vehicle|truck|pump|radar|transmitter|tx|motor) (?:id|no))$"  # or only of a row
_EVENT = r"\b(?:event|status|state|type|outcome|censored|censor|suspended|running)\b|^(?:failed|failure)$"
_REPAIR = r"\b(?:repair\w*|m?ttr|down ?time|restor\w*|fixed|up|end\w*)\b"
_COUNT = r"^(?:counts?|n|num|number|pcs|pieces|quantity|qty|freq|frequency|weights?|units|"
_COUNT += r"(?:number|no) (?:of \w+|in state)|\w+ count)$"
_FAILED, _RUNNING = r"\bfail\w*|\bdead\b", r"\b(?:running|censor\w*|suspen\w*|surviv\w*|unfailed|in service)\b"
_HOURS_IN = {
    "kilohours": 1000.0,
    "days?|d": 24.0,
    "minutes?|mins?|m": 1 / 60,
    "seconds?|secs?|s": 1 / HOUR,
    "hours?|hrs?|h": 1.0,
}
_OTHER_MEASURES = (
    r"\b(?:(?:kilo|mega|k)?(?:miles?|cycles?)|km|kilomet(?:er|re)s?|starts|landings|flights|operations|revolutions|"
    r"demands|shots|weeks|months|years)\b"
)
_WORDS: dict[Event, str] = {
    "start": r"start\w*|begin\w*|install\w*|commission\w*",
    "end": r"end\w*|(?:right )?censor\w*|(?:still )?running|suspen\w*|surviv\w*|in service|working|c|s",
    "failure": r"fail\w*|fault\w*|down|outage|broken|f",
    "repair": r"repair\w*|restor\w*|fixed|up",
}


@dataclass
class Entries:
    """One for each event. A row with a count stands for so many."""

    column: int  # of the times
    rows: list[int]
    times: Doubles  # in hours, or in `measure`
    events: list[Event]
    units: list[str]
    mended: Doubles  # how long each repair took, or NaN
    measure: str = "h"
    are_lives: bool = False  # each is the whole life of a unit of its own
    roles: dict[str, int | None] = field(default_factory=dict)  # of the columns that change what a row means
    used: set[int | None] = field(default_factory=set)


def read_entries(sheet: Sheet) -> Entries:
    unit_column = sheet.find(_UNIT)
    if unit_column is None:
        repeating = [c for c in range(len(sheet.table.headers)) if len(set(sheet.texts(c))) <= 0.8 * len(sheet.lines)]
        unit_column = sheet.find(_ID, [c for c in repeating if sheet.find(_EVENT, [c]) is None])
    numeric = [c for c in sheet.numeric if c != unit_column and not _only_numbers_rows(sheet, c)] or sheet.numeric
    failed, running = sheet.find(_FAILED, numeric), sheet.find(_RUNNING, numeric)
    if failed is not None and running is not None and _are_side_by_side(sheet, failed, running):
        entries = _side_by_side(sheet, failed, running, [c for c in numeric if c not in (failed, running)])
    else:
        entries = _one_a_row(sheet, unit_column, numeric)
    entries.measure = _measure(sheet, entries.column) or "h"
    return entries


def passed_over(sheet: Sheet, entries: Entries) -> list[str]:
    """The headers of the columns that were not used, and that tell rows apart by more than their place."""
    after_dates = {column + 1 for column in sheet.dated if sheet.has_clock_after(column)}
    others = [c for c in range(len(sheet.table.headers)) if c not in entries.used | after_dates]
    return [sheet.table.headers[c] for c in others if any(sheet.texts(c)) and not _only_numbers_rows(sheet, c)]


def _only_numbers_rows(sheet: Sheet, column: int) -> bool:
    """Some rows may have been deleted, or the newest put first."""
    texts = sheet.texts(column)
    if not all(text.isdecimal() and len(text) < 10 for text in texts) or len(texts) < 2:
        return False
    steps = np.diff([int(text) for text in texts])
    in_turn = bool((steps * steps[0] > 0).all() and np.mean(np.abs(steps) == 1) >= 0.7)
    return (
        in_turn
        and sheet.find(
            f"{INTERVALS}|{CUMULATIVE}|hours|days|time|count|{_FAILED}|{_RUNNING}|{_OTHER_MEASURES}", [column]
        )
        is None
    )


def _are_side_by_side(sheet: Sheet, failed: int, running: int) -> bool:
    """Beside intervals, "running hours" is a meter."""
    hours = sheet.numbers(running)
    is_meter = len(hours) > 3 and bool(
        (np.diff(hours) > 0).all() and np.allclose(np.diff(hours), sheet.numbers(failed)[1:])
    )
    in_series = sheet.dated or sheet.find("between|interval|tbf|cumul", [failed]) is not None or is_meter
    return failed != running and not (in_series or _is_flag(sheet, running))


def _is_flag(sheet: Sheet, column: int) -> bool:
    return set(sheet.texts(column)) <= {"0", "1", ""}


def _one_a_row(sheet: Sheet, unit_column: int | None, numeric: list[int]) -> Entries:
    others = [column for column in range(len(sheet.table.headers)) if column != unit_column]
    count_column = sheet.find(f"{_COUNT}|^failures$", numeric) if len(numeric) + len(sheet.dated) > 1 else None
    numeric = [column for column in numeric if column != count_column]
    flags = [
        c for c in others if c not in (*sheet.dated, count_column) and (c not in sheet.numeric or _is_flag(sheet, c))
    ]
    column, repair_column = _time_columns(sheet, [c for c in numeric if c not in flags] or numeric)
    event_column, times = sheet.find(_EVENT, flags), _times(sheet, column, given_unit=True)
    for row in np.flatnonzero(np.isnan(times))[:1].tolist():
        raise sheet.error(row, f"there is no time under {quoted(sheet.table.headers[column])}")
    mended = np.full(len(times), np.nan) if repair_column is None else _times(sheet, repair_column)
    if repair_column in sheet.dated:
        mended = np.where(np.isnan(mended), np.inf, mended - times)  # not repaired yet
    events, units = _events(sheet, event_column), [""] * len(times) if unit_column is None else sheet.texts(unit_column)
    rows = list(range(len(times))) if count_column is None else _counted_rows(sheet, count_column)
    entries = Entries(
        column, rows, times[rows], [events[r] for r in rows], [units[r].casefold() for r in rows], mended[rows]
    )
    in_series = (
        unit_column is not None or column in sheet.dated or sheet.find("cumul|total|between", [column]) is not None
    )
    entries.are_lives = count_column is not None and not in_series
    entries.roles = {"the unit": unit_column, "a count": count_column}
    entries.used = {column, repair_column, event_column, unit_column, count_column}
    return entries


def _side_by_side(sheet: Sheet, failed: int, running: int, others: list[int]) -> Entries:
    """A column for the failures and one for the units still running. They hold times, or counts beside a time."""
    counts = sheet.numbers(failed)
    is_counted = (
        bool(others) and not np.isnan(_times(sheet, others[0])).any() and bool(np.all(np.nan_to_num(counts) % 1 == 0))
    )
    column = _time_columns(sheet, others)[0] if is_counted else failed
    parts: list[tuple[int, float, Event]] = []
    pairs: tuple[tuple[int, Event], ...] = ((failed, "failure"), (running, "end"))
    for own, event in pairs:
        times = _times(sheet, column if is_counted else own, given_unit=True)
        rows = _counted_rows(sheet, own, blank=0) if is_counted else np.flatnonzero(~np.isnan(times)).tolist()
        parts += [(row, times[row], event) for row in rows]
    rows, events = [row for row, _, _ in parts], [event for _, _, event in parts]
    times, mended = np.array([time for _, time, _ in parts]), np.full(len(parts), np.nan)
    return Entries(
        column, rows, times, events, [""] * len(rows), mended, are_lives=True, used={column, failed, running}
    )


def _counted_rows(sheet: Sheet, column: int, blank: float = math.nan) -> list[int]:
    counts = np.nan_to_num(sheet.numbers(column), nan=blank)
    for row in np.flatnonzero(~(counts >= 0) | (counts % 1 != 0))[:1].tolist():
        raise sheet.error(row, f"the count under {quoted(sheet.table.headers[column])} is not a whole number")
    if counts.sum() > MOST_ENTRIES:
        raise UserError(f"{sheet.name}: the counts add up to more than {MOST_ENTRIES:,}")
    return list(np.repeat(np.arange(len(counts)), counts.astype(int)).tolist())


def _time_columns(sheet: Sheet, numeric: list[int]) -> tuple[int, int | None]:
    """That of the failures, and any of the repairs."""
    if sheet.options.time_column:
        named: int | None = sheet.table.column(sheet.options.time_column, "--time-column")
    else:
        named = sheet.find(f"{INTERVALS}|{CUMULATIVE}", [c for c in numeric if sheet.find(_REPAIR, [c]) is None])
        if named is not None and sheet.dated and sheet.find("duration", [named]) is not None:
            return sheet.dated[0], named  # beside a failure's date, this is how long it lasted
    candidates = [column for column in sheet.dated or numeric if sheet.find(_REPAIR, [column]) is None]
    if len(candidates) > 1:
        timed, measured = (
            [c for c in candidates if sheet.find(words, [c]) is not None]
            for words in (r"hours|\bh\b|days|time|fail", _OTHER_MEASURES)
        )
        candidates = timed or measured
    candidates = [named] if named is not None else candidates or sheet.dated or numeric
    if len(candidates) != 1:
        raise UserError(f"{sheet.name}: which of {sheet.table.listed()} has the failures? Name it with --time-column")
    usable = [*numeric, *(sheet.dated if candidates[0] in sheet.dated else ())]
    return candidates[0], sheet.find(_REPAIR, [column for column in usable if column != candidates[0]])


def _measure(sheet: Sheet, column: int) -> str | None:
    """Of a life that is not counted in hours, days or the like. It is kept as it is."""
    found = (
        not sheet.options.time_unit and column not in sheet.dated and re.search(_OTHER_MEASURES, sheet.words(column))
    )
    return found[0] if found else None


def states_its_measure(sheet: Sheet, column: int) -> bool:
    timed = sheet.find(rf"\b(?:{'|'.join(_HOURS_IN)})\b|{_OTHER_MEASURES}", [column]) is not None
    return timed or column in sheet.dated or bool(sheet.options.time_unit)


def _times(sheet: Sheet, column: int, *, given_unit: bool = False) -> Doubles:
    numbers = sheet.numbers(column)
    if column in sheet.dated:
        return numbers
    if sheet.find(r"\bat$|date|when", [column]) is not None and 30_000 < numbers[0] < 60_000:
        raise sheet.error(0, f"{numbers[0]:g} looks like a spreadsheet's day number; save the column as dates")
    for row in np.flatnonzero(numbers < 0)[:1].tolist():
        raise sheet.error(row, f"the time {numbers[row]:g} is negative")
    unit = (given_unit and sheet.options.time_unit) or ("" if _measure(sheet, column) else sheet.words(column))
    return numbers * next((hours for words, hours in _HOURS_IN.items() if re.search(rf"\b(?:{words})\b", unit)), 1.0)


def _events(sheet: Sheet, column: int | None) -> list[Event]:
    if column is None:
        return ["failure"] * len(sheet.lines)
    texts = [" ".join(re.findall(r"[^\W_]+", text.casefold())) for text in sheet.texts(column)]
    if set(texts) <= {"0", "1", "yes", "no", "y", "n", "true", "false", ""}:
        marks_running = sheet.find("censor|suspended|running", [column]) is not None
        return ["end" if (text[:1] in ("1", "y", "t")) == marks_running else "failure" for text in texts]
    known = [next((event for event, words in _WORDS.items() if re.fullmatch(words, text)), None) for text in texts]
    if "failure" not in known:  # then each repair or report stands for a failure
        return [event if event == "start" or event == "end" else "failure" for event in known]
    for row in (row for row, event in enumerate(known) if event is None):
        raise sheet.error(row, f"{quoted(sheet.texts(column)[row])} is not failure, repair, start or end")
    return [event for event in known if event]
