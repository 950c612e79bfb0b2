"""Finds every table of a text file or a workbook, and keeps apart those that would share channels."""

import itertools
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import NamedTuple

from streamd.config.errors import UserError
from streamd.ingest.files.columns import find_columns
from streamd.ingest.files.lines import Lines
from streamd.ingest.files.locating import locate
from streamd.ingest.files.reading import Reading
from streamd.ingest.files.sections import Section, sections_of
from streamd.ingest.files.table import Table
from streamd.ingest.files.table_samples import TableSamples
from streamd.ingest.files.text import TextFile
from streamd.ingest.files.time_columns import NoTimes


class _Found(NamedTuple):
    samples: TableSamples
    section: Section | None
    sheet: str


def tables_in(file: TextFile, reading: Reading, opened: ExitStack, remarks: list[str]) -> list[TableSamples]:
    texts: dict[str, Lines] = {"": file}
    if file.is_workbook:
        texts = {
            name: opened.enter_context(closing(sheet)) for name, sheet in file.sheets(reading.options.sheet).items()
        }
        reading = replace(reading, options=replace(reading.options, delimiter="\t"))
    passed_over: list[UserError] = []
    found = [each for sheet, text in texts.items() for each in _find(sheet, text, reading, opened, passed_over)]
    if not found:
        raise passed_over[0]
    remarks += [f"Passed over a table. {error}" for error in passed_over]
    remarks += dict.fromkeys(each.samples.remark for each in found if each.samples.remark)
    clashing = {id(each) for pair in itertools.combinations(found, 2) if _clash(*pair) for each in pair}
    titles = [_title(each, found) for each in found]
    for number, (each, title) in enumerate(zip(found, titles, strict=True), 1):
        if id(each) in clashing:
            each.samples.title = title if title and titles.count(title) == 1 else f"{title or 'table'} {number}"
    return [each.samples for each in found]


def _find(
    sheet: str, text: Lines, reading: Reading, opened: ExitStack, passed_over: list[UserError]
) -> Iterator[_Found]:
    text, delimiter, preamble = locate(text, reading.options)
    options = replace(reading.options, delimiter=delimiter)
    for section, lines in sections_of(text, delimiter) if options.header_line is None else [(None, text)]:
        opened.callback(lines.close)
        try:
            table = Table(lines, options, reading.skipped_rows, timed=True)
            for columns in find_columns(table, options, reading.is_wanted):
                yield _Found(TableSamples(table, columns, reading, preamble), section, sheet)
        except UserError as error:
            if section and not isinstance(error, NoTimes):
                raise
            passed_over.append(error)


def _title(table: _Found, among: list[_Found]) -> str:
    siblings = [each.section for each in among if each.sheet == table.sheet and each.section is not table.section]
    theirs = {title for section in siblings if section for title in section.titles}
    titles = table.section.titles if table.section and siblings else ()
    own = next((title for title in reversed(titles) if title not in theirs), "")
    return " ".join(filter(None, (table.sheet, own))).replace("/", " ")


def _clash(one: _Found, other: _Found) -> bool:
    """Whether two tables have a column of the same name for the same time."""
    if not (one.section and other.section and one.samples.headers & other.samples.headers):
        return False
    titled = one.sheet != other.sheet or one.section.is_titled_unlike(other.section)
    long = one.samples.is_long and other.samples.is_long
    return one.section.overlaps(other.section, at_all=titled) and (titled or not long)
