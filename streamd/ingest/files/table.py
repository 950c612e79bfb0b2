"""Finds the table in a text file: its delimiter, header, decimal mark and order of dates."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from streamd.config.errors import UserError
from streamd.config.inputs import TimeUnit
from streamd.ingest.files.text import LONGEST_LINE, TextFile
from streamd.ingest.problems import Problems, Unreadable, quoted
from streamd.ingest.times import CLOCK, DateOrder, date_part, is_dated, readings_of
from streamd.ingest.values import PADDING, Decimal, decimal_mark, parse_number

csv.field_size_limit(LONGEST_LINE)
_DELIMITERS = "\t;|,"
_SPOILT_NUMBER = re.compile(r"\d|^(?:#.*|[-+]?inf(?:inity)?|nan|n/?a|null|none|\W+)$", re.IGNORECASE)
_HEAD_LINES = 400
_MOST_LINES_IN_A_CELL = 10
TIME_NAME = re.compile(
    r"(?:^|[^a-zа-яії])(?:time|timestamp|datetime|date|ts|epoch|utc|zeit|uhrzeit|zeitstempel|datum|heure|fecha|hora|"
    r"время|час|дата)(?:$|[^a-zа-яії])"
)


@dataclass(frozen=True)
class FileOptions:
    """What the user's flags say about a file. Whatever is None is worked out from the file."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: Decimal = None
    date_order: DateOrder | None = None
    timezone: str | None = None
    time_unit: TimeUnit | None = None
    time_column: str | None = None
    channel_columns: Sequence[str] = ()
    no_reading: Sequence[str] = ()


class Rows(NamedTuple):
    """Consecutive rows, all as wide as the header."""

    lines: Sequence[int]
    cells: list[list[str]]


def is_number(text: str) -> bool:
    try:
        parse_number(text, ".")
    except Unreadable:
        return False
    return any(character.isdigit() for character in text)


def _is_datum(cell: str) -> bool:
    return is_number(cell) or is_dated(cell) or bool(CLOCK.match(cell))


def _split(line: str, delimiter: str) -> list[str]:
    return [cell.strip(PADDING) for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]


class Table:
    def __init__(self, file: TextFile, options: FileOptions, skipped: Problems) -> None:
        self.file, self._options, self._skipped = file, options, skipped
        head = file.head(_HEAD_LINES)
        if not any(line.strip(PADDING) for line in head):
            raise UserError(f"{file.name} is empty")
        declared = re.fullmatch(r'"?sep=(.)"?', head[0].strip(" \r"), re.IGNORECASE)
        self.delimiter = options.delimiter or (declared[1] if declared else _delimiter_of(head))
        joined = list(_join_quoted(range(1, len(head) + 1), head))
        rows = [(line, _split(text, self.delimiter)) for line, text in joined if not _is_remark(text)]
        rows = [(line, cells) for line, cells in rows[bool(declared) :] if any(cells)]
        at = _header_at([cells for _, cells in rows])
        self._first_line = rows[at + 1][0] if at + 1 < len(rows) else len(head) + 1
        self.sample = [cells for _, cells in rows[at + 1 :]]
        self._header_cells = rows[at][1] if at >= 0 else [f"column_{n + 1}" for n in range(len(self.sample[0]))]
        self.headers = [" ".join(name.split()) for name in self._header_cells]
        while not self.headers[-1]:
            self.headers.pop()
        self.sample = [(cells + [""] * len(self.headers))[: len(self.headers)] for cells in self.sample]
        self.decimal = options.decimal or self._decimal()

    def column(self, name: str, flag: str) -> int:
        names = [header.casefold() for header in self.headers]
        if name.casefold() not in names:
            raise UserError(f"{self.file.name} has no column {quoted(name)} for {flag}; it has {self.listed()}")
        return names.index(name.casefold())

    def listed(self) -> str:
        return ", ".join(map(quoted, self.headers[:12])) + (", ..." if len(self.headers) > 12 else "")

    def mostly(self, column: int, test: Callable[[str], object]) -> bool:
        """Whether most of the first filled cells of a column pass a test."""
        cells = [row[column] for row in self.sample[:50] if row[column]]
        return sum(bool(test(cell)) for cell in cells) > len(cells) / 2

    def blocks(self) -> Iterator[tuple[Sequence[int], list[str]]]:
        """The lines below the header, in runs, with their numbers."""
        for first, texts in self.file.blocks():
            before = max(self._first_line - first, 0)
            if texts[before:]:
                yield range(first + before, first + len(texts)), texts[before:]

    def rows(self, *, counted: bool = True) -> Iterator[Rows]:
        """Every data row from the start."""
        return (rows for block in self.blocks() if (rows := self.split(*block, counted=counted)).cells)

    def split(self, lines: Sequence[int], texts: list[str], *, counted: bool = True) -> Rows:
        """Ragged rows are left out, and `counted` as skipped."""
        cells = self._parse(texts)
        if len(cells) != len(lines):
            joined = list(_join_quoted(lines, texts))
            lines, cells = [line for line, _ in joined], [_split(text, self.delimiter) for _, text in joined]
        if set(map(len, cells)) != {len(self.headers)} or self._header_cells in cells:
            kept = [(n, row) for n, raw in zip(lines, cells, strict=True) if (row := self._fit(n, raw, counted))]
            lines, cells = [line for line, _ in kept], [row for _, row in kept]
        return Rows(lines, cells)

    def _parse(self, texts: list[str]) -> list[list[str]]:
        try:
            return list(csv.reader(texts, delimiter=self.delimiter, skipinitialspace=True))
        except csv.Error:
            return []

    def _fit(self, line: int, row: list[str], counted: bool) -> list[str] | None:
        width = len(self.headers)
        if not "".join(row).strip(PADDING) or row == self._header_cells or _is_remark(row[0]):
            return None
        if not "".join(row[width:]).strip(PADDING):
            return row[:width] + [""] * (width - len(row))
        if counted:
            detail = f"{len(row)} cells under {width} headers"
            self._skipped.note(f"{self.file.name}:{line}", Unreadable("too_many_cells", detail))
        return None

    def _decimal(self) -> Decimal:
        def marks(rows: list[list[str]]) -> Counter[Decimal]:
            cells = (cell.strip(PADDING) for row in rows for cell in row if "," in cell or "." in cell)
            return Counter(mark for cell in cells if (mark := decimal_mark(cell)))

        votes = marks(self.sample[:50]) or marks(self.sample)
        doubtful = next((c for row in self.sample for c in row if re.fullmatch(r"[+-]?\d+,\d{3}", c)), None)
        if not votes and doubtful:
            votes = next(filter(None, (marks(rows.cells) for rows in self.rows(counted=False))), votes)
        if votes:
            return votes.most_common(1)[0][0]
        if doubtful and self.delimiter != ";":
            raise UserError(
                f"{self.file.name}: the comma in {quoted(doubtful)} could mark decimals or thousands; "
                "say which with --decimal comma or --decimal point"
            )
        return "," if doubtful else None

    def date_order(self, columns: Sequence[int]) -> DateOrder | None:
        """The order of day and month in these columns, reading on until some date settles it."""
        if self._options.date_order:
            return self._options.date_order
        if all(None in readings_of(date_part(row[c])) or not is_dated(row[c]) for row in self.sample for c in columns):
            return None
        possible: set[DateOrder | None] = {"dmy", "mdy", "ymd"}
        doubt = ""
        for rows in self.rows(counted=False):
            for line, row in zip(rows.lines, rows.cells, strict=True):
                for column in columns:
                    readings = readings_of(date_part(row[column].strip(PADDING)[:64]))
                    possible = possible & readings.keys() or possible
                    if len(possible) == 1:
                        return possible.pop()
                    if not doubt and len(set(readings.values())) > 1:
                        doubt = f"{self.file.name}:{line}: {quoted(row[column])}"
        if doubt:
            flags = " or ".join(f"--date-order {order}" for order in sorted(map(str, possible)))
            raise UserError(f"{doubt} is ambiguous: the day or the month could come first; say which with {flags}")
        return None


def _is_remark(line: str) -> bool:
    return line.startswith("#") and not re.match(r"#\s*(?:[,;\t]|$|N/A)", line) and not _is_marked_header(line)


def _is_marked_header(line: str) -> bool:
    """A header written as a comment, as NumPy does."""
    return bool(re.match(r"#\s*(?:time|date|ts|timestamp)\s*[,;\t]", line, re.IGNORECASE))


def _join_quoted(lines: Sequence[int], texts: list[str]) -> Iterator[tuple[int, str]]:
    """Rejoins cells that hold line breaks. A quote that never closes spoils only its own line."""
    index = 0
    while index < len(texts):
        stop = index + 1
        if texts[index].count('"') % 2 and re.search(r'(?:^|[,;\t|])\s*"', texts[index]):
            following = range(index + 1, min(index + _MOST_LINES_IN_A_CELL, len(texts)))
            closing = next((later for later in following if texts[later].count('"') % 2), None)
            if closing and re.match(r'(?:[^"]|"")*"\s*(?:[,;\t|]|$)', texts[closing]):
                stop = closing + 1
        yield lines[index], " ".join(texts[index:stop])
        index = stop


def _delimiter_of(head: list[str]) -> str:
    """The one that splits a header and the most rows alike."""
    lines = [line for line in head if line.strip(PADDING) and not _is_remark(line)][:120]

    def merit(delimiter: str) -> tuple[bool, float, bool]:
        rows = [_split(line, delimiter) for line in lines]
        widths = Counter(len(row) for row in rows if len(row) > 1 and any(map(_is_datum, row[:20])))
        if not widths:
            return False, 0.0, False
        width, count = widths.most_common(1)[0]
        headed = any(len(row) >= width - 1 > 0 and len(row) > 1 and _is_header_like(row) for row in rows[:60])
        # Decimal commas split rows evenly too, but they do not split the header.
        unheaded = not any(_is_header_like(row) for row in rows[:60])
        return headed or unheaded, round(sum(widths.values()) / len(rows), 1), count > len(rows) / 4

    best = max(_DELIMITERS, key=merit)
    if merit(best)[0]:
        return best
    # One column, or only a header: any delimiter that the first line holds, else one that splits nothing.
    return next((mark for mark in _DELIMITERS if len(lines) == 1 and mark in lines[0]), ";")


def _is_header_like(row: list[str]) -> bool:
    filled = [cell for cell in row if cell]
    named_time = any(TIME_NAME.search(cell.casefold()) for cell in filled)
    return bool(filled) and not any(map(is_dated, filled)) and (named_time or not any(map(_is_datum, filled)))


def _header_at(rows: list[list[str]]) -> int:
    """The index of the header among titles above it and perhaps a row of units below; −1 if there is none."""
    widths = sorted(sum(map(bool, row)) for row in rows)
    usual = widths[len(widths) // 2] if widths else 0
    candidates: list[int] = []
    for index, row in enumerate(rows[:60]):
        if _is_header_like(row):
            candidates += [index] if sum(map(bool, row)) >= max(usual - 1, min(usual, 2)) else []
        elif candidates and sum(map(bool, row)) >= min(usual, 2) and any(map(_is_datum, row)):
            later = [other for other in rows[index : index + 8] if _is_header_like(other)]
            if not any(
                TIME_NAME.search(cell.casefold()) for other in later for cell in other if other not in rows[:index]
            ):
                break
    if not rows:
        raise UserError("the file holds only comments")
    if not candidates:
        return -1

    def merit(index: int) -> tuple[bool, int, bool, int]:
        named_time = usual > 1 and any(TIME_NAME.search(cell.casefold()) for cell in rows[index])
        spoilt_data = all(_SPOILT_NUMBER.search(cell) for cell in rows[index] if cell)
        return named_time, sum(map(bool, rows[index])), not spoilt_data, index

    return max(candidates, key=merit)
