"""Reads a table whose columns are parted by spaces, by putting tabs between them."""

import bisect
import itertools
import re
from collections import Counter

from streamd.ingest.decoding.time_formats import is_clock, is_dated
from streamd.ingest.files.headers import gives_units, is_datum, is_remark, is_time, names_time
from streamd.ingest.files.lines import Lines, Part

# A clock keeps the words that belong to it.
_WORD = re.compile(
    r'"[^"]*"|\d\d?:\d\d\S*(?: ?[AaPp]\.?(?:[Mm]\.?)?(?!\S))?(?: (?:UTC|GMT|Z|[+-]\d\d:?\d\d(?<=[03]0))(?!\S))?|'
    r"^(?:19|20)\d{6} [0-2]\d[0-5]\d[0-5]\d(?!\S)|\S+"
)
_PHRASE = re.compile(r'"[^"]*"|\S+(?: \S+)*')
_UNIT = re.compile(r'"[^"]*"|\S+(?: [(\[][^)\]]*[)\]])?')
_RULE = re.compile(r"[\s=_*+|-]*")
_SAMPLED, _MOST_HEADER_ROWS = 200, 4
Span = tuple[int, int]


def words_in(line: str) -> list[str]:
    return _WORD.findall(line)


def with_tabs(text: Lines, first: int) -> Lines:
    """`first` is the number of the first row's line."""
    head = [(number, line.expandtabs()) for number, line in text.head(_SAMPLED)]
    rows = [line for number, line in head if number >= first and any(map(is_datum, words_in(line)[:20]))]
    width = max(
        Counter(len(words_in(line)) for line in rows).items(), key=lambda each: (each[1] > 1, each[0]), default=(1, 0)
    )[0]
    spans = _columns([line for line in rows if len(words_in(line)) == width])
    above = [(number, line) for number, line in head if number < first and not _RULE.fullmatch(line)]
    if by_names := _columns_of_names(above[-1][1] if above else "", rows, width):
        spans, width = by_names, len(by_names)
    header = _header(above, spans, width, words_in(rows[0]) if rows else [])
    repeated = {line.strip() for number, line in above if number in header}

    def rewrite(number: int, line: str) -> str:
        if number in header:
            return "\t".join(header[number])
        if number < first or _RULE.fullmatch(line) or line.expandtabs().strip() in repeated:
            return ""
        cells = words_in(line)
        if (by_names or len(cells) != width) and spans and not is_remark(line):
            cells = _placed(_cells_in(line.expandtabs()), line.expandtabs(), spans)
        return "\t".join(cells)

    return Part(text, 1, rewrite)


def _columns(rows: list[str]) -> list[Span]:
    """The positions that each column takes up; none if they do not stand below each other."""
    columns = zip(*([each.span() for each in _WORD.finditer(line)] for line in rows), strict=True)
    spans = [(min(start for start, _ in column), max(end for _, end in column)) for column in columns]
    return spans if all(left[1] < right[0] for left, right in itertools.pairwise(spans)) else []


def _columns_of_names(header: str, rows: list[str], width: int) -> list[Span]:
    """Where the header stands, if the rows have more words or fewer: a cell may be blank, or hold `On air`."""
    spans = [each.span() for each in _PHRASE.finditer(header)]
    if len(spans) < 2 or not rows or not names_time([header]):
        return []
    widest = next(line for line in rows if len(words_in(line)) == width)
    is_plain = len(spans) != width or all(_placed([each.span() for each in _WORD.finditer(widest)], widest, spans))
    if is_plain and _names(header, [], width, words_in(widest))[1]:
        return []
    cells = (cell for line in rows for cell in _placed(_cells_in(line), line, spans))
    return spans if all(is_time(cell) or sum(map(is_datum, words_in(cell))) < 2 for cell in cells) else []


def _cells_in(line: str) -> list[Span]:
    """A word that is no number belongs to what stands one space before it, as a unit does."""
    cells: list[Span] = []
    for word in _WORD.finditer(line):
        joins = (
            cells and word.start() == cells[-1][1] + 1 and not (is_datum(word[0]) or is_time(line[slice(*cells[-1])]))
        )
        cells.append((cells.pop()[0] if joins else word.start(), word.end()))
    return cells


def _column_of(start: int, end: int, spans: list[Span]) -> int:
    near = bisect.bisect(spans, (start, end))
    return max(
        range(max(near - 1, 0), min(near + 2, len(spans))),
        key=lambda c: min(end, spans[c][1]) - max(start, spans[c][0]),
    )


def _placed(words: list[Span], line: str, spans: list[Span]) -> list[str]:
    cells = [""] * len(spans)
    for start, end in words:
        column = _column_of(start, end, spans)
        cells[column] = f"{cells[column]} {line[start:end]}".strip()
    return cells


def _names(line: str, spans: list[Span], width: int, row: list[str]) -> tuple[list[str], bool]:
    """For each column, and whether their number alone has settled that. One name may cover a date and a clock."""
    clock = next((place for place in range(1, len(row)) if is_clock(row[place]) and is_dated(row[place - 1])), 0)
    for pattern in (_PHRASE, _UNIT):
        names = pattern.findall(line)
        if (
            clock
            and len(names) == width - 1
            and names_time([names[clock - 1]])
            and not names_time([names[clock]] if names[clock:] else [])
        ):
            names.insert(clock, "")
        if len(names) == width:
            return names, True
    return _placed([each.span() for each in _UNIT.finditer(line)], line, spans) if spans else [], False


def _header(above: list[tuple[int, str]], spans: list[Span], width: int, row: list[str]) -> dict[int, list[str]]:
    """By the number of their lines. Names that are written over several lines are joined in the last of them."""
    found: dict[int, list[str]] = {}
    names: list[str] = []
    for number, line in above[: -_MOST_HEADER_ROWS - 1 : -1]:
        line = re.sub(r"^#(?:Fields:)?", lambda mark: " " * len(mark[0]), line)
        cells, is_whole = _names(line, spans, width, row)
        is_apart = bool(found) and number < min(found) - 1 - (not names)
        is_title = (
            not is_whole and (len(_PHRASE.findall(line)) < 2 or ": " in line) and bool(names or not names_time(cells))
        )
        if not any(cells) or is_apart or is_title or any(map(is_time, cells)):
            break
        found[number] = []
        if not names and len(above) > len(found) and gives_units(cells) and not names_time(cells):
            found[number] = cells
        elif not names:
            found[number] = names = cells
        else:
            names[:] = [f"{upper} {lower}".strip() for upper, lower in zip(cells, names, strict=True)]
    return found
