"""A small table held whole, for the offline analyses, with columns read as numbers or as dates."""

import re
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np

from streamd.config.durations import HOUR
from streamd.config.errors import UserError
from streamd.config.inputs import Input
from streamd.detect.compiling.layout import Doubles
from streamd.engine.records import Batch
from streamd.ingest.decoding.problems import Problems, Unreadable, quoted
from streamd.ingest.decoding.repeated_hours import Rhythms
from streamd.ingest.decoding.time_formats import is_clock, is_dated
from streamd.ingest.decoding.times import TimeReader
from streamd.ingest.decoding.values import PADDING, FieldRules, is_number
from streamd.ingest.files.lines import Lines, Part
from streamd.ingest.files.table import FileOptions, Table
from streamd.ingest.files.text import TextFile

MOST_ROWS = 100_000


class Sheet:
    """Any cell that cannot be read is an error: a failure left out would change every result."""

    def __init__(self, path: str, options: FileOptions) -> None:
        self.options, ragged = options, Problems("row")
        self.lines: list[int] = []
        self._rows: list[list[str]] = []
        with ExitStack() as opened:
            file: Lines = (whole := opened.enter_context(closing(TextFile(path, options.encoding))))
            if whole.is_workbook:
                sheets = {name: opened.enter_context(closing(s)) for name, s in whole.sheets(options.sheet).items()}
                if len(sheets) > 1:
                    raise UserError(f"{whole.name}: choose among {', '.join(map(quoted, sheets))} with --sheet")
                (file,), options = sheets.values(), replace(options, delimiter="\t")
            self.table = table = Table(Part(file, options.header_line or 1), options, ragged)
            for rows in table.rows():
                self.lines += rows.lines
                self._rows += ([cell.strip(PADDING) for cell in row] for row in rows.cells)
                if len(self._rows) > MOST_ROWS:
                    raise UserError(f"{file.name} has more than {MOST_ROWS:,} rows")
            every = range(len(table.headers))
            self.dated = [column for column in every if table.mostly(column, is_dated) or self._is_epoch(column)]
            self._order = table.date_order(self.dated)
        for examples in ragged.examples.values():
            raise UserError(examples[0])
        filled = [order for order, row in enumerate(self._rows) if any(row)]
        self.lines, self._rows = [self.lines[order] for order in filled], [self._rows[order] for order in filled]
        if not filled:
            raise UserError(f"{file.name} has no rows below its header")
        self.name = file.name
        self.numeric = [column for column in every if column not in self.dated and table.mostly(column, is_number)]

    def _is_epoch(self, column: int) -> bool:
        return self.table.mostly(column, re.compile(r"1\d{9}(?:\d{3})*(?:\.\d+)?").fullmatch)

    def words(self, column: int) -> str:
        """A header in lower case, with its words apart."""
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", self.table.headers[column])
        return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))

    def find(self, pattern: str, among: list[int] | None = None) -> int | None:
        columns = range(len(self.table.headers)) if among is None else among
        return next((column for column in columns if re.search(pattern, self.words(column))), None)

    def texts(self, column: int) -> list[str]:
        return [row[column] for row in self._rows]

    def error(self, row: int, problem: str) -> UserError:
        return UserError(f"{self.name}:{self.lines[row]}: {problem}")

    def has_clock_after(self, column: int) -> bool:
        return column in self.dated and column + 1 < len(self.table.headers) and self.table.mostly(column + 1, is_clock)

    def numbers(self, column: int) -> Doubles:
        """NaN for an empty cell. Dates come as hours since 1970."""
        rules, texts = FieldRules(Input()), self.texts(column)
        times = TimeReader(self.options.timezone or "UTC", order=self._order)
        if self.has_clock_after(column):
            texts = [f"{day} {clock}".strip() for day, clock in zip(texts, self.texts(column + 1), strict=True)]
        numbers = np.full(len(texts), np.nan)
        for row, text in enumerate(texts):
            try:
                if column in self.dated and any(map(str.isdigit, text)):
                    numbers[row] = times.read_date(text)
                elif (number := rules.number(text, self.table.decimal)) is not None:
                    numbers[row] = number
            except Unreadable as problem:
                raise self.error(row, f"under {quoted(self.table.headers[column])}, {problem.detail}") from None
        if column not in self.dated:
            return numbers
        known = np.flatnonzero(np.isfinite(numbers))
        events = Batch.of(np.zeros(len(known)), numbers[known], np.zeros(len(known)))
        numbers[known] = Rhythms(times.repeated_hours).settle(events).times
        return numbers / HOUR
