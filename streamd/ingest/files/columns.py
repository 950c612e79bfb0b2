"""Decides what each column of a table is: the time, part of a channel's name, or values."""

import bisect
import itertools
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from streamd.config.errors import UserError
from streamd.config.inputs import TimeUnit
from streamd.ingest.decoding import quality
from streamd.ingest.decoding.problems import quoted
from streamd.ingest.decoding.time_formats import is_dated, joined_time
from streamd.ingest.decoding.values import PADDING, is_number
from streamd.ingest.decoding.vocabulary import (
    CHANNEL_HEADERS,
    NANOSECONDS,
    NUMBERING,
    QUALITY,
    SOURCE_HEADERS,
    TIME_KEYS,
    VALUE_HEADERS,
    is_identifier,
)
from streamd.ingest.files.table import FileOptions, Table
from streamd.ingest.files.time_columns import (
    NoTimes,
    holds_times,
    is_epoch,
    plain_header,
    side_by_side,
    time_columns,
    time_unit,
)
from streamd.ingest.guessing.roles import Roles, find_roles
from streamd.ingest.guessing.sample import Field, Sample, rough_time

_MOST_LABELS, _MOST_SAMPLED, _ROWS_A_LABEL = 200, 5000, 4
_MOST_SIDE_BY_SIDE = 500  # tables, for each of which the file is read again


@dataclass(frozen=True)
class Columns:
    time: Sequence[int]  # one; or a date and a time of day; or a year, a month, a day and so on
    time_unit: TimeUnit | None
    nanoseconds: int | None
    names: Sequence[int]
    values: Sequence[int]
    bare: bool  # the names are all of a channel's name, without its column's header
    unit: int | None = None
    qualities: Mapping[int, Sequence[int]] = field(default_factory=dict)  # by column of values
    good: Mapping[int, Sequence[quality.Mark]] = field(default_factory=dict)  # by column of qualities


def find_columns(table: Table, options: FileOptions, is_wanted: Callable[[str], bool]) -> list[Columns]:
    """One for each of the tables that stand side by side. A column that `is_wanted` is never taken for bookkeeping."""
    every = range(len(table.headers))
    if not options.time_column and len(starts := side_by_side(table)) > 1:
        if len(starts) > _MOST_SIDE_BY_SIDE:
            raise UserError(f"{table.file.name} has more than {_MOST_SIDE_BY_SIDE} tables side by side; split the file")
        parts = itertools.pairwise([*starts, len(every)])
        return [_columns(table, options, [start], every[start:end], is_wanted) for start, end in parts]
    return [_columns(table, options, time_columns(table, options), every, is_wanted)]


def _columns(
    table: Table, options: FileOptions, time: list[int], among: Sequence[int], is_wanted: Callable[[str], bool]
) -> Columns:
    others = [column for column in among if table.headers[column] and column not in time]
    # A second spelling of the time is no measurement.
    others = [c for c in others if not table.mostly(c, is_dated) and plain_header(table, c) not in TIME_KEYS]
    if not (table.has_header or options.value_columns):
        others = [column for column in others if not _numbers_the_rows(table, column, time[0])] or others
    stated = [table.column(name, "--value-column") for name in options.value_columns]
    given = [table.column(name, "--channel-column") for name in options.channel_columns]
    certain = given or [column for column in _customary_names(table, others) if column not in stated]
    one_of_many = bool(certain) and len(others) - len(certain) > 1
    others = [
        c for c in others if c in stated or c in certain or is_wanted(table.headers[c]) or not holds_times(table, c)
    ]
    nanoseconds = next((c for c in others if table.headers[c] in NANOSECONDS and table.mostly(time[0], is_epoch)), None)
    others = [column for column in dict.fromkeys([*others, *given]) if column != nanoseconds]

    rows = _spread_sample(table, others)
    fields = {Field(table.headers[column], [row[column] for row in rows]): column for column in others}
    moments = [rough_time(joined_time([row[column] for column in time])) for row in rows]
    sample = Sample(list(fields), moments, [""] * len(rows), is_named=bool(certain))
    named = [each for column in certain for each in fields if fields[each] == column]
    roles = find_roles(
        sample, named, lambda name: is_wanted(name) or name.casefold() in map(str.casefold, options.value_columns)
    )
    if roles.identity.doubt and not (given or stated):
        raise UserError(
            f"{table.file.name}: rows share their times, and {roles.identity.doubt}. Name the sources' column with "
            "--channel-column, or, if they are all samples of one source, the readings with --value-column"
        )
    names = given or sorted(
        fields[each] for each in roles.identity.names if not stated or fields[each] in certain or each.is_text
    )
    by_channel = not given and any(plain_header(table, column) in CHANNEL_HEADERS for column in certain)
    values = stated or [
        column for column in _value_columns(roles, fields, by_channel, is_wanted) if column not in names
    ]
    values = values or [column for each, column in fields.items() if each.is_numeric and column not in names][-1:]
    if not values:
        raise NoTimes(f"{table.file.name} has no column of values beside the time; it has {table.listed()}")
    headers = [table.headers[column] for column in values]
    if twice := next((name for name, count in Counter(headers).items() if count > 1), None):
        raise UserError(
            f"{table.file.name} has two columns called {quoted(twice)}; rename one, or if those are not the names, "
            "give their line with --header-line"
        )
    customary = headers[0].casefold() in VALUE_HEADERS and (by_channel or not one_of_many)
    bare = bool(names) and len(values) == 1 and (customary if certain else bool(roles.values))
    marks = {fields[mark]: fields[owner] if owner else None for mark, owner in roles.qualities.items()}
    return Columns(
        time,
        time_unit(table, time[0], options) if len(time) == 1 else None,
        nanoseconds,
        names,
        values,
        bare,
        fields[roles.unit] if roles.unit and len(values) == 1 else None,
        _qualities_by_value(values, marks, is_long=bool(names)),
        {fields[mark]: roles.good_codes(mark) for mark in roles.qualities},
    )


def _value_columns(
    roles: Roles, fields: dict[Field, int], by_channel: bool, is_wanted: Callable[[str], bool]
) -> list[int]:
    if by_channel and (customary := [each for each in roles.values if each.name.casefold() in VALUE_HEADERS]):
        return [fields[each] for each in customary]  # the other columns describe the value

    def describes_its_source(each: Field) -> bool:
        keys = roles.identity.keys
        repeats_the_value = any(each.labels == value.labels for value in roles.values)
        return each not in roles.values and (
            repeats_the_value or len(set(zip(keys, each.labels, strict=True))) == len(set(keys))
        )

    long = bool(roles.values and roles.identity.names)
    measures = [each for each in roles.measures if is_wanted(each.name) or not (long and describes_its_source(each))]
    # A column of words may hold readings further down, or under the input's `words`.
    taken = {*roles.identity.names, *roles.qualities, roles.unit}
    worded = [each for each in fields if each.is_text and each not in taken and not (long or is_identifier(each.name))]
    return sorted({fields[each] for each in (*measures, *worded)})


def _qualities_by_value(values: list[int], marks: dict[int, int | None], *, is_long: bool) -> dict[int, list[int]]:
    """A quality is of the value that it is named after; else, where each value has one, of the one before it."""
    unowned, ordered = [mark for mark, owner in marks.items() if owner is None], sorted(values)
    stands_first = any(mark < ordered[0] for mark in unowned)
    places = {mark: bisect.bisect(ordered, mark) - (not stands_first) for mark in unowned}
    beside = {mark: ordered[place] if place < len(ordered) else None for mark, place in places.items()}
    each_its_own = len(set(beside.values())) > 1 and (not is_long or len(unowned) >= len(values))
    found: dict[int, list[int]] = {column: [] for column in values}
    for mark, owner in marks.items():
        for column in [owner] if owner is not None else [beside[mark]] if each_its_own else values:
            if column in found:
                found[column].append(mark)
    return found


def _spread_sample(table: Table, others: list[int]) -> list[list[str]]:
    """The first rows, and a few around each new label further down: an export may hold one source after another."""

    def may_label(column: int) -> bool:
        constant = len(others) <= 3 and len({row[column] for row in table.sample}) == 1
        named = (
            is_identifier(table.headers[column])
            or table.headers[column] in QUALITY
            or table.headers[column] in NUMBERING
        )
        return constant or named or table.mostly(column, lambda c: not is_number(c))

    rows = dict.fromkeys(map(tuple, table.sample))
    seen = {column: {row[column] for row in table.sample} for column in others if may_label(column)}
    for block in table.rows(counted=False) if seen and len(others) > 1 and not table.is_all_sampled else ():
        for column, labels in seen.items():
            cells = [row[column].strip(PADDING) for row in block.cells]
            for label in sorted(set(cells) - labels, key=cells.index)[: max(_MOST_LABELS - len(labels), 0)]:
                labels.add(label)
                around = block.cells[max(cells.index(label) - 1, 0) :][: _ROWS_A_LABEL + 1]
                rows |= dict.fromkeys(tuple(cell.strip(PADDING) for cell in row) for row in around)
        if len(rows) >= _MOST_SAMPLED or all(len(labels) >= _MOST_LABELS for labels in seen.values()):
            break
    return [list(row) for row in rows]


def _numbers_the_rows(table: Table, column: int, time: int) -> bool:
    """Behind the time it must also begin with the file, since it could be a count of running hours."""
    cells = [row[column] for row in table.sample]
    if len(cells) < 3 or not all(cell.isascii() and cell.isdigit() and len(cell) < 18 for cell in cells):
        return False
    numbers = sorted(map(int, cells))
    steps = [later - earlier for earlier, later in itertools.pairwise(numbers)]
    return min(steps) > 0 if column < time else numbers[0] <= 1 and steps.count(1) >= 0.9 * len(steps)


def _customary_names(table: Table, others: list[int]) -> list[int]:
    has_value = any(table.headers[column].casefold() in VALUE_HEADERS for column in others)
    return [
        column
        for column in others
        if plain_header(table, column) in SOURCE_HEADERS
        or (
            plain_header(table, column) in CHANNEL_HEADERS
            and (has_value or table.mostly(column, lambda c: not is_number(c)))
        )
    ]
