"""Finds a table's header among titles and units, and makes one name of each column's several rows."""

import csv
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from streamd.config.errors import UserError
from streamd.ingest.decoding.time_formats import is_clock, is_dated
from streamd.ingest.decoding.units import is_unit
from streamd.ingest.decoding.values import PADDING, is_number
from streamd.ingest.decoding.vocabulary import QUALITY, STATUS, TIME_HEADERS, TIME_IN_HEADER
from streamd.ingest.files.stated_zone import ZONE_SETTING

RUN = 3  # timed rows in a row, which no preamble has
_MOST_LISTED = 50  # timed rows of a list in a preamble, such as one of calibrations
_MOST_ROWS = 12  # of a header, below its names
_SPOILT_NUMBER = re.compile(r"\d|^(?:#.*|[-+]?inf(?:inity)?|nan|n/?a|null|none|\W+)$", re.IGNORECASE)


class Header(NamedTuple):
    names: list[str]
    units: list[str]
    rows: int  # that it takes up, with all that is above it


def is_datum(cell: str) -> bool:
    return is_number(cell) or is_dated(cell) or is_clock(cell)


def is_time(cell: str) -> bool:
    return is_dated(cell) or is_clock(cell) or bool(re.fullmatch(r"1\d{9}(?:\d{3})*(?:[.,]\d+)?", cell))


def is_timed(row: list[str]) -> bool:
    """Whether it could be a row of readings, and is no setting such as `Start, 2026-03-14`."""
    filled = list(filter(None, row[:20]))
    times = list(map(is_time, filled))
    has_reading = any(is_number(cell) and not timed for cell, timed in zip(filled, times, strict=True))
    return len(filled) > 1 and any(times) and (times[0] or has_reading)


class TimedRows:
    """Says of each row in turn whether it is timed. Right under a plain header for the time, any number is a time."""

    def __init__(self) -> None:
        self._column: int | None = None
        self._width = 0

    def __call__(self, row: list[str]) -> bool:
        if self._column is not None and len(row) == self._width and is_number(row[self._column]):
            return True
        named = (column for column, cell in enumerate(row[:20]) if TIME_HEADERS.fullmatch(cell.casefold()))
        self._column, self._width = (
            next(named, None) if len(row) > 1 and not any(map(is_datum, row[:20])) else None,
            len(row),
        )
        return is_timed(row)


def split_line(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = line.split(delimiter)
    return [cell.strip(PADDING) for cell in cells]


def is_remark(line: str) -> bool:
    if line.startswith('"#'):  # an annotation that a spreadsheet has quoted
        return bool(re.match(r'"#[a-z]+"', line)) and not _is_marked_header(line.replace('"', ""))
    return line.startswith("#") and not re.match(r"#\s*(?:[,;\t]|$|N/A)", line) and not _is_marked_header(line)


def _is_marked_header(line: str) -> bool:
    """A header written as a comment, as NumPy does."""
    return bool(re.match(r"#\s*(?:time|date|ts|timestamp)\s*[,;\t]", line, re.IGNORECASE))


def is_header_like(row: list[str]) -> bool:
    filled = [cell for cell in row if cell]
    return bool(filled) and not any(map(is_dated, filled)) and (names_time(filled) or not any(map(is_datum, filled)))


def header_at(rows: list[list[str]]) -> int:
    """The index of the header among titles above it and perhaps a row of units below; −1 if there is none."""
    widths = sorted(sum(map(bool, row)) for row in rows)
    usual = widths[len(widths) // 2] if widths else 0
    candidates: list[int] = []
    for index, row in enumerate(rows[:60]):
        if is_header_like(row):
            candidates += [index] if sum(map(bool, row)) >= max(usual - 1, min(usual, 2)) else []
        elif candidates and sum(map(bool, row)) >= min(usual, 2) and any(map(is_datum, row)):
            later = [other for other in rows[index : index + 8] if is_header_like(other)]
            if not any(names_time(other) for other in later if other not in rows[:index]):
                break
    if not rows:
        raise UserError("the file holds only comments")
    if not candidates:
        return -1

    candidates = [
        index
        for index in candidates
        if not (
            index - 1 in candidates
            and gives_units(rows[index])
            and names_time(rows[index - 1]) >= names_time(rows[index])
            and (len(rows[index - 1]) >= len(rows[index]) or not names_time(rows[index]))
        )
    ]

    def merit(index: int) -> tuple[bool, int, bool, int]:
        named_time = usual > 1 and names_time(rows[index])
        spoilt_data = all(_SPOILT_NUMBER.search(cell) for cell in rows[index] if cell)
        return named_time, sum(map(bool, rows[index])), not spoilt_data, index

    return max(candidates, key=merit)


def header_above_times(rows: list[list[str]]) -> tuple[int, int]:
    """As `header_at`, among the rows right above the first timed one. And the index of that one."""
    timed = list(map(TimedRows(), rows[:100]))
    first = next((index for index in range(len(timed)) if all(timed[index : index + RUN])), None)
    if first is None:
        return header_at(rows), 0
    if later := _next_header(rows, timed, first):
        at, first = header_above_times(rows[later:])
        return later + at, later + first
    start, width, is_named = first, sum(map(bool, rows[first])), False
    while start > max(first - _MOST_ROWS - 4, 0):
        row = rows[start - 1]
        if is_named and not is_header_like(row) and any(map(is_datum, row)):
            break  # a setting
        is_wide = sum(map(bool, row)) >= max(width - 1, 2)
        is_named |= is_wide and is_header_like(row) and (names_time(row) or (start == first and not gives_units(row)))
        start -= 1
    at = header_at(rows[start:])
    return (start + at, first) if 0 <= at < first - start else (-1, first)


def _next_header(rows: list[list[str]], timed: list[bool], first: int) -> int:
    """Where the first timed rows are only a list in the preamble: the index of the real table's header. Else zero."""
    end = next((index for index in range(first, len(timed)) if not timed[index]), len(timed))
    for index in range(end, min(end + _MOST_ROWS, len(timed) - RUN)) if end - first <= _MOST_LISTED else ():
        row, is_followed = rows[index], all(timed[index + 1 : index + 1 + RUN])
        is_wide = sum(map(bool, row)) >= sum(map(bool, rows[index + 1]))
        if is_followed and is_wide and is_header_like(row) and names_time(row) and row not in rows[:first]:
            return index
    return 0


def names_time(row: list[str]) -> bool:
    is_a_setting = any(ZONE_SETTING.search(cell) for cell in row[:1])
    return not is_a_setting and any(TIME_IN_HEADER.search(cell.casefold()) for cell in row)


def gives_units(row: list[str]) -> bool:
    cells = [cell for cell in row[1:] if cell and cell != "RN"]  # Campbell's, for the record's number
    known = sum(is_unit(cell) or cell[0] + cell[-1] in ("[]", "()") for cell in cells)
    return (known > 0 and known >= len(cells) / 2) or row[:2] == ["TS", "RN"]


def whole_header(rows: list[list[str]], at: int) -> Header:
    """The header whose names are in row `at`, with the rows that stand between it and the first time."""
    below = list(itertools.takewhile(lambda row: not any(map(is_time, row)), rows[at + 1 : at + 2 + _MOST_ROWS]))
    if len(below) > _MOST_ROWS or at + 1 + len(below) == len(rows):
        below = list(itertools.takewhile(lambda row: gives_units(row) and is_header_like(row), below))
    while below and any(map(is_number, below[-1])) and not gives_units(below[-1]):
        below.pop()
    data = rows[at + 1 + len(below) :][:20]
    width = max(map(len, [rows[at], *below, *data[:1]]))
    names, *others = ([*row, *[""] * width][:width] for row in [rows[at], *below])
    units = next((row for row in others if gives_units(row)), [""] * width)
    measured = [c for c in range(width) if any(is_number(row[c]) and not is_time(row[c]) for row in data if row[c:])]
    measured = [c for c in measured if names[c] not in QUALITY and names[c] not in STATUS and (c or names[c])]
    above = [[*row, *[""] * width][:width] for row in rows[max(at - 3, 0) : at] if len(row) <= width]
    names = _completed(names, above, sorted(others, key=lambda row: row is units), units, measured)
    return Header(names, [unit.strip("[]() ")[:32] * bool(unit.strip("-")) for unit in units], at + 1 + len(below))


def _spread(row: list[str]) -> Iterator[str]:
    """As under merged cells."""
    return itertools.accumulate(row, lambda left, cell: cell or left)


def _completed(
    names: list[str], above: list[list[str]], below: list[list[str]], units: list[str], measured: list[int]
) -> list[str]:
    def tells_apart(row: list[str]) -> bool:
        return len({row[column] for column in measured} - {""}) == len(measured)

    def taken_from(row: list[str]) -> list[str]:
        return [row[column] if column in measured else name for column, name in enumerate(names)]

    if measured and all(is_number(names[column]) or not names[column] for column in measured):
        for row in below:
            if row is not units and tells_apart(row) and not any(is_number(row[column]) for column in measured):
                return taken_from(row)
    if tells_apart(names):
        return names
    stacks = [[*above[-count:], names] for count in range(1, len(above) + 1) if all(names[c] for c in measured)]
    for *uppers, lowest in (*stacks, *([names, row] for row in below)):
        whole = ["/".join(filter(None, parts)) for parts in zip(*map(_spread, uppers), lowest, strict=True)]
        if tells_apart(whole):
            return taken_from(whole)
    return names
