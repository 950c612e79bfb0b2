"""Finds the table in a text file: its delimiter, header, decimal mark and order of dates."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from streamd.config.errors import UserError
from streamd.config.inputs import TimeUnit
from streamd.ingest.decoding.problems import Problems, Unreadable, quoted
from streamd.ingest.decoding.time_formats import DateOrder, date_part, is_dated, readings_of
from streamd.ingest.decoding.values import PADDING, Decimal, decimal_mark
from streamd.ingest.files.headers import (
    Header,
    header_above_times,
    header_at,
    is_datum,
    is_header_like,
    is_remark,
    is_time,
    split_line,
    whole_header,
)
from streamd.ingest.files.lines import Lines
from streamd.ingest.files.text import LONGEST_LINE

csv.field_size_limit(LONGEST_LINE)
DELIMITERS = "\t;|,"
_DECLARED = re.compile(r'"?sep=(.)"?[ \r]*', re.IGNORECASE)
_HEAD_LINES = 400
MOST_COLUMNS = 100_000
_MOST_LINES_IN_A_CELL = 10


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
    value_columns: Sequence[str] = ()
    sheet: str | None = None
    header_line: int | None = None  # zero if there is no header
    no_reading: Sequence[str] = ()
    renamed: Sequence[tuple[str, str]] = ()


class Rows(NamedTuple):
    """Consecutive rows, all as wide as the header."""

    lines: Sequence[int]
    cells: list[list[str]]


def delimiter_in(file: Lines, options: FileOptions) -> str:
    head = [text for _, text in file.head(_HEAD_LINES)]
    if not any(line.strip(PADDING) for line in head):
        raise UserError(f"{file.name} is empty")
    return options.delimiter or declared_delimiter(file) or _delimiter_of(head)


def declared_delimiter(file: Lines) -> str | None:
    return next((found[1] for _, text in file.head(1) if (found := _DECLARED.fullmatch(text))), None)


class Table:
    def __init__(self, file: Lines, options: FileOptions, skipped: Problems, *, timed: bool = False) -> None:
        """In a `timed` table every row has a time, so those between the names and the first are of the header."""
        self.file, self._options, self._skipped = file, options, skipped
        self.delimiter, head = delimiter_in(file, options), file.head(_HEAD_LINES)
        self.is_all_sampled = next(itertools.islice(file.numbered(), len(head), None), None) is None
        joined = _join_quoted([line for line, _ in head], [text for _, text in head])
        rows = [
            (n, split_line(text, self.delimiter))
            for n, text in joined
            if not (is_remark(text) or _DECLARED.fullmatch(text)) or n == options.header_line
        ]
        rows = [(line, cells) for line, cells in rows if any(cells)]
        cells = [cells for _, cells in rows]
        at, first = header_above_times(cells) if timed else (header_at(cells), 0)
        at = at if options.header_line is None else 0 if options.header_line else -1
        self.has_header, width = at >= 0, len(cells[first])
        if max(width, len(cells[at]) * self.has_header) > MOST_COLUMNS:
            raise UserError(f"{file.name} has more than {MOST_COLUMNS:,} columns; save it as several files")
        self._header_cells = cells[at] if self.has_header else [f"column_{n + 1}" for n in range(width)]
        if not self.has_header:  # what stands above the first row is a preamble, unless it is as wide
            header = Header(
                self._header_cells,
                [],
                next(
                    n for n, row in enumerate(cells) if len(row) == width and (n >= first or any(map(is_time, row[:1])))
                ),
            )
        else:
            header = whole_header(cells, at) if timed else Header(self._header_cells, [], at + 1)
        self._first_line = rows[header.rows][0] if header.rows < len(rows) else head[-1][0] + 1
        self.sample = cells[header.rows :]
        self.headers, self.units = [" ".join(name.split()) for name in header.names], dict(enumerate(header.units))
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

    def blocks(self) -> Iterator[tuple[range, list[str]]]:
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
            lines, cells = [line for line, _ in joined], [split_line(text, self.delimiter) for _, text in joined]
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
        if not "".join(row).strip(PADDING) or row == self._header_cells or is_remark(row[0]):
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
        if columns and self._has_years_first(columns[0]):
            return "ymd"
        possible: set[DateOrder | None] = {"dmy", "mdy", "ymd"}
        doubt = ""
        for rows in self.rows(counted=False):
            for line, row in zip(rows.lines, rows.cells, strict=True):
                for column in columns:
                    readings = readings_of(date_part(row[column].strip(PADDING)))
                    possible = possible & readings.keys() or possible
                    if len(possible) == 1:
                        return possible.pop()
                    if not doubt and len(set(readings.values())) > 1:
                        doubt = f"{self.file.name}:{line}: {quoted(row[column])}"
        if doubt:
            flags = " or ".join(f"--date-order {order}" for order in sorted(map(str, possible)))
            raise UserError(f"{doubt} is ambiguous: the day or the month could come first; say which with {flags}")
        return None

    def _has_years_first(self, column: int) -> bool:
        """As where many rows of 26/03/14 are followed by 26/03/15, which would otherwise be a year later."""
        cells = (row[column].strip(PADDING) for rows in self.rows(counted=False) for row in rows.cells)
        if not self.mostly(column, lambda cell: "ymd" in readings_of(date_part(cell), year_first=True)):
            return False
        days = itertools.groupby(filter(None, (readings_of(date_part(cell), year_first=True) for cell in cells)))
        found = [(day.get("ymd"), len(list(itertools.islice(rows, 2)))) for day, rows in itertools.islice(days, 3)]
        steps = [abs((b - a).days) if a and b else 0 for (a, _), (b, _) in itertools.pairwise(found)]
        return bool(steps) and all(0 < step <= 7 for step in steps) and any(count > 1 for _, count in found)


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
    lines = [line for line in head if line.strip(PADDING) and not is_remark(line)][:120]

    def merit(delimiter: str) -> tuple[bool, float, bool]:
        rows = [split_line(line, delimiter) for line in lines]
        widths = Counter(len(row) for row in rows if len(row) > 1 and any(map(is_datum, row[:20])))
        if not widths:
            return False, 0.0, False
        width, count = widths.most_common(1)[0]
        headed = any(len(row) >= width - 1 > 0 and len(row) > 1 and is_header_like(row) for row in rows[:60])
        # Decimal commas split rows evenly too, but they do not split the header.
        unheaded = not any(is_header_like(row) for row in rows[:60])
        return headed or unheaded, round(sum(widths.values()) / len(rows), 1), count > len(rows) / 4

    best = max(DELIMITERS, key=merit)
    if merit(best)[0]:
        return best
    # One column, or only a header: any delimiter that the first line holds, else one that splits nothing.
    return next((mark for mark in DELIMITERS if len(lines) == 1 and mark in lines[0]), ";")
