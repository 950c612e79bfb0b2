"""Parts a text that holds several tables. A header that is only repeated, as on each page, starts no new one."""

import math
import re
from collections import deque
from dataclasses import dataclass, field

from streamd.config.errors import UserError
from streamd.ingest.decoding.time_formats import DateOrder, is_clock
from streamd.ingest.decoding.values import is_number
from streamd.ingest.files.headers import is_datum, is_header_like, is_remark, is_time, names_time, split_line
from streamd.ingest.files.lines import Lines, Spool
from streamd.ingest.guessing.sample import rough_time

MOST_TABLES = 100
_TIMED = re.compile(r"\d[:/.-]\d\d?[:/.-]\d|\d:\d\d|\d{9}")
_LONGEST_RUN = 200  # of lines between two tables
_ORDERS: tuple[DateOrder, ...] = ("dmy", "mdy")


@dataclass
class Section:
    """A table, perhaps in several pieces."""

    header: tuple[tuple[str, ...], ...]
    titles: tuple[str, ...]  # the lines above it
    first: list[str]  # its first and last rows
    last: list[str]
    rows: int = 0
    pieces: list[list[float]] = field(default_factory=list)  # ranges of line numbers

    def span(self, order: DateOrder) -> tuple[float, float]:
        return _time_in(self.first, order), _time_in(self.last, order)

    def overlaps(self, other: "Section", *, at_all: bool) -> bool:
        """For more than half of the shorter one, unless `at_all`."""
        spans = [(sorted(self.span(order)), sorted(other.span(order))) for order in _ORDERS]
        shared = [(min(a[1], b[1]) - max(a[0], b[0]), min(a[1] - a[0], b[1] - b[0])) for a, b in spans]
        return all(common >= shorter / 2 or (at_all and common > 0) for common, shorter in shared)

    def is_titled_unlike(self, other: "Section") -> bool:
        return bool(set(self.titles) - set(other.titles) and set(other.titles) - set(self.titles))

    def goes_on_with(self, piece: "Section") -> bool:
        if piece.header != self.header:
            return False
        if not self.overlaps(piece, at_all=self.is_titled_unlike(piece)):
            (start, end), (then, _) = self.span("dmy"), piece.span("dmy")
            return not (end - start) * (then - end) < 0 or self.span("mdy") != (start, end)
        twins = _are_twins(self.first, piece.first) or _are_twins(self.last, piece.last)
        return not (twins or self.is_titled_unlike(piece))


def _are_twins(one: list[str], other: list[str]) -> bool:
    """Whether two rows differ in their readings alone."""
    texts = [[cell for cell in row if is_time(cell) or not is_number(cell)] for row in (one, other)]
    return texts[0] == texts[1] and one != other


def _time_in(row: list[str], order: DateOrder) -> float:
    times = [cell for cell in row if is_time(cell)]
    whole = [f"{times[0]} {times[1]}"] if len(times) > 1 and is_clock(times[1]) else times
    return rough_time(whole[-1], order) if whole else math.nan


def _odd_ones(lines: list[str]) -> set[int]:
    """The places of the lines that may be something other than a row of data."""
    if min(lines) >= "0" and max(lines)[0] <= "9" and "#" not in "".join(lines):
        return set()  # the usual case, at a fifth of the cost
    return {n for n, line in enumerate(lines) if not (line[:1].isdigit() or _TIMED.search(line)) or "#" in line[:2]}


class _Scan:
    def __init__(self, delimiter: str) -> None:
        self._delimiter = delimiter
        self.sections: list[Section] = []
        self._piece: Section | None = None
        self._data_from = 0
        self._run: deque[tuple[int, str]] = deque(maxlen=_LONGEST_RUN)  # the lines since the last row of data
        self._last = ""

    def feed(self, first: int, lines: list[str]) -> None:
        odd = _odd_ones(lines)
        if not (odd or self._run) and self._piece:
            self._piece.rows, self._last = self._piece.rows + len(lines), lines[-1]
            return
        for place, line in enumerate(lines):
            near = self._run or not self._piece or not odd.isdisjoint(range(place + 1, place + 4))
            if place in odd or (near and not self._is_row(line)):
                self._run.append((first + place, line))
                continue
            if not self._piece or any(text.strip(self._delimiter) for _, text in self._run):
                self._consider(first + place, split_line(line, self._delimiter))
            self._run.clear()
            if self._piece:
                self._piece.rows, self._last = self._piece.rows + 1, line

    def _is_row(self, line: str) -> bool:
        """And not a title with a date in it."""
        if self._last and line.count(self._delimiter) == self._last.count(self._delimiter) and line[:1].isdigit():
            return True
        cells = [cell for cell in split_line(line, self._delimiter) if cell]
        as_wide = self._piece is not None and len(cells) == sum(map(bool, self._piece.first)) > 2
        return as_wide or sum(map(is_datum, cells[:20])) >= 2

    def _consider(self, number: int, row: list[str]) -> None:
        split = [(line, split_line(text, self._delimiter)) for line, text in self._run if not is_remark(text)]
        width = sum(map(bool, row))
        wide = [
            (n, cells) for n, cells in split if is_header_like(cells) and sum(map(bool, cells)) >= max(width - 2, 2)
        ]
        named = [each for each in wide if names_time(each[1])]
        spaced = [each for each in wide if len(each[1]) == len(row) and each[0] > self._run[0][0]]
        start = (named or spaced or [(number, [])])[0][0]
        if self._piece and start == number:
            return
        above = [" ".join(filter(None, cells)) for line, cells in split if line < start and any(cells)]
        remarks = [text.strip("# ") for _, text in self._run if is_remark(text) and self._delimiter not in text]
        header = tuple(tuple(cells) for line, cells in wide if line >= start)
        piece = Section(header, tuple(title[:100] for title in (above or remarks)[-8:]), row, row)
        begins = self._run[0][0] if self._run else number
        if self._piece and not self.sections and (self._piece.rows < 2 or not self._piece.header):
            begins = 1  # what came before was the file's preamble
        else:
            self.close(begins)
        piece.pieces, self._piece, self._data_from = [[begins if self.sections else 1, math.inf]], piece, number

    def close(self, end: float) -> None:
        if not (piece := self._piece):
            return
        piece.last, piece.pieces[0][1] = split_line(self._last, self._delimiter), end
        if earlier := next((each for each in reversed(self.sections) if each.goes_on_with(piece)), None):
            earlier.last = piece.last
            earlier.pieces.append([self._data_from, end])
        elif len(self.sections) < MOST_TABLES:
            self.sections.append(piece)
        else:
            raise UserError(f"it holds more than {MOST_TABLES} tables; save them as several files")


def sections_of(text: Lines, delimiter: str) -> list[tuple[Section | None, Lines]]:
    """Each table with its lines. The caller closes those that are not `text` itself."""
    scan = _Scan(delimiter)
    try:
        for block in text.blocks():
            scan.feed(*block)
        scan.close(math.inf)
    except UserError as error:
        raise error if text.name in str(error) else UserError(f"{text.name}: {error}") from None
    if sum(len(each.pieces) for each in scan.sections) < 2:
        return [(next(iter(scan.sections), None), text)]
    spools = [Spool(text.name) for _ in scan.sections]
    ranges = deque(sorted((a, b, n) for n, each in enumerate(scan.sections) for a, b in each.pieces))
    for first, lines in text.blocks():
        while ranges and ranges[0][0] < first + len(lines):
            start, end, order = ranges[0]
            skipped = int(max(start - first, 0))
            spools[order].add(first + skipped, lines[skipped : int(min(end - first, len(lines)))])
            if end > first + len(lines):
                break
            ranges.popleft()
    return list(zip(scan.sections, spools, strict=True))
