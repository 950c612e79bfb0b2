"""Finds where a file's table is by where its timed rows begin, however much stands above them."""

import itertools
from collections import deque
from typing import NamedTuple

from streamd.config.errors import UserError
from streamd.ingest.decoding.time_formats import is_dated
from streamd.ingest.decoding.values import PADDING, is_number
from streamd.ingest.files import aligned
from streamd.ingest.files.headers import RUN, TimedRows, is_remark, names_time, split_line
from streamd.ingest.files.lines import Lines, Part
from streamd.ingest.files.table import DELIMITERS, FileOptions, declared_delimiter, delimiter_in

LONGEST_PREAMBLE = 10_000  # lines
_KEPT_ABOVE = 24  # lines, for the header and its titles
_UNTITLED_NUMBERS = 100  # rows of nothing but numbers that are the table, though no header names a time
_TIME_IN_PARTS = 6  # numbers that make a row, whatever else it holds
_LOOKED_AT = 2000  # characters of a line
_SPACES = " "


class Located(NamedTuple):
    lines: Lines
    delimiter: str
    preamble: list[str]  # all that stands above the first row


def locate(text: Lines, options: FileOptions) -> Located:
    given = options.delimiter or declared_delimiter(text)
    first, marks = _first_row(Part(text, options.header_line or 1), [given] if given else [*DELIMITERS, _SPACES])
    preamble = [line[:_LOOKED_AT] for _, line in itertools.takewhile(lambda each: each[0] < first, text.numbered())]
    lines = Part(text, options.header_line or first - _KEPT_ABOVE)
    if options.header_line and not lines.head(1):
        raise UserError(f"{text.name} has no line {options.header_line}, which --header-line names")
    if marks == [_SPACES] or given == _SPACES:
        return Located(aligned.with_tabs(lines, first), "\t", preamble)
    return Located(lines, marks[0] if len(marks) == 1 else given or delimiter_in(lines, options), preamble)


def _first_row(text: Lines, marks: list[str]) -> tuple[int, list[str]]:
    """The number of its line, or zero; and the delimiters under which it begins a run of rows."""
    runs, above = {mark: list[tuple[int, bool]]() for mark in marks}, deque[str](maxlen=RUN + 3)
    timed_rows = {mark: TimedRows() for mark in marks}
    lines = (each for each in text.numbered() if each[1].strip(PADDING) and not is_remark(each[1]))
    for number, line in itertools.islice(lines, LONGEST_PREAMBLE):
        above.append(line := line[:_LOOKED_AT])
        split = {mark: split_line(line, mark) for mark in marks if mark != _SPACES and mark in line}
        if _SPACES in runs and not any(is_dated(cell) for cells in split.values() for cell in cells[:20]):
            split[_SPACES] = aligned.words_in(line)
        for mark, run in runs.items():
            cells = split.get(mark, [])
            numbers = sum(map(is_number, filled := list(filter(None, cells[:20]))))
            timed = timed_rows[mark](cells) and (mark != _SPACES or numbers > 0 or len(cells) > 2)
            run[:] = [*run, (number, timed)] if timed or numbers == len(filled) > 1 or numbers >= _TIME_IN_PARTS else []
        is_headed = any(names_time([line]) for line in list(above)[:-RUN])
        found = [mark for mark, run in runs.items() if _is_a_table(run, is_headed=is_headed)]
        if found:
            break
    else:
        found = [mark for mark, run in runs.items() if len(run) >= RUN or (run and all(timed for _, timed in run))]
    found = [mark for mark in found if mark != _SPACES] or found
    return min((runs[mark][0][0] for mark in found), default=0), found


def _is_a_table(run: list[tuple[int, bool]], *, is_headed: bool) -> bool:
    is_timed_enough = sum(timed for _, timed in run) >= RUN
    return is_timed_enough or (len(run) == RUN and is_headed) or len(run) >= _UNTITLED_NUMBERS
