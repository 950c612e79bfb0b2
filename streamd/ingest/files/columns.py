"""Decides what each column of a table is: the time, part of a channel's name, or values."""

import bisect
import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from streamd.config.errors import UserError
from streamd.config.inputs import TimeUnit
from streamd.ingest import quality
from streamd.ingest.files.headers import TIME_NAME
from streamd.ingest.files.table import FileOptions, Table
from streamd.ingest.inference.roles import Roles, find_roles
from streamd.ingest.inference.sample import Field, Sample, rough_time
from streamd.ingest.problems import quoted
from streamd.ingest.spellings import has_clock, is_clock, is_dated, joined_time
from streamd.ingest.units import split_unit
from streamd.ingest.values import PADDING, is_number, parse_number
from streamd.ingest.vocabulary import NANOSECONDS, NUMBERING, QUALITY, RELAYED_TIME, TIME, is_identifier, words_of

_MOST_LABELS, _MOST_SAMPLED, _ROWS_A_LABEL = 200, 5000, 4
_MOST_SIDE_BY_SIDE = 500  # tables, for each of which the file is read again
_PLAIN_TIME_NAMES = re.compile(
    r"#? ?_?(?:unix|epoch)?[ _]?(?:time|timestamp|datetime|date|ts|t|epoch|unix)(?:[ _(\[].*)?"
)
_PARTS = (
    "y{2,4}|year|yr|jahr",
    "mm?|month|mon?|monat",
    "dd?|day|dy|tag",
    "hh?|hour|hr|stunde|time",
    "mm|min(?:ute)?|mi|mn",
    "ss?|sec(?:ond)?",
)
_CLOCK_NAME = re.compile(r"(?:time|zeit|uhrzeit|heure|hora|время|час|hhmm|hr?mn|klo|tid|utc)")
_COMPACT_DAY = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d")
_ELAPSED: dict[str, TimeUnit] = {"hours": "h", "hour": "h", "minutes": "m", "seconds": "s", "days": "d"}
# A column with one of these names is part of its channels' names, whether or not it tells any apart.
_CHANNEL_NAMES = frozenset(
    {"channel", "series", "metric", "name", "parameter", "tag", "topic", "field", "measurement", "variable"}
    | {"sensor", "signal", "point", "канал", "параметр", "kanal"}
)
_SOURCE_NAMES = frozenset({"site", "station", "equipment", "device", "host"})
_VALUE_NAMES = frozenset({"value", "_value", "reading", "val", "wert", "valeur", "valor", "значение", "значення"})


class NoTimes(UserError):
    """Among several tables, this one may be only notes."""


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
    if not options.time_column and len(starts := _side_by_side(table)) > 1:
        if len(starts) > _MOST_SIDE_BY_SIDE:
            raise UserError(f"{table.file.name} has more than {_MOST_SIDE_BY_SIDE} tables side by side; split the file")
        parts = itertools.pairwise([*starts, len(every)])
        return [_columns(table, options, [start], every[start:end], is_wanted) for start, end in parts]
    return [_columns(table, options, _time_columns(table, options), every, is_wanted)]


def _side_by_side(table: Table) -> list[int]:
    """Where each table starts: at time columns that are all called alike, or each after the column that follows it."""
    starts = [
        column
        for column, header in enumerate(table.headers)
        if (table.mostly(column, is_dated) and table.mostly(column, has_clock))
        or (TIME_NAME.search(header.casefold()) and table.mostly(column, _is_epoch))
    ]
    if not starts or starts[0] or any(b - a < 2 for a, b in itertools.pairwise([*starts, len(table.headers)])):
        return []
    words = [set(words_of(table.headers[column])) for column in starts]
    own = [each - words[0].intersection(*words) for each in words]
    named = (
        each <= set(words_of(table.headers[c + 1])) or "".join(each).isdigit()
        for c, each in zip(starts, own, strict=True)
    )
    return starts if all(named) else []


def _columns(
    table: Table, options: FileOptions, time: list[int], among: Sequence[int], is_wanted: Callable[[str], bool]
) -> Columns:
    others = [column for column in among if table.headers[column] and column not in time]
    # A second spelling of the time is no measurement.
    others = [
        c for c in others if not table.mostly(c, is_dated) and _plain(table, c) not in ("time", "timestamp", "ts")
    ]
    if not (table.has_header or options.value_columns):
        others = [column for column in others if not _numbers_the_rows(table, column, time[0])] or others
    stated = [table.column(name, "--value-column") for name in options.value_columns]
    given = [table.column(name, "--channel-column") for name in options.channel_columns]
    certain = given or [column for column in _customary_names(table, others) if column not in stated]
    one_of_many = bool(certain) and len(others) - len(certain) > 1
    others = [
        c for c in others if c in stated or c in certain or is_wanted(table.headers[c]) or not _holds_times(table, c)
    ]
    nanoseconds = next(
        (c for c in others if table.headers[c] in NANOSECONDS and table.mostly(time[0], _is_epoch)), None
    )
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
    by_channel = not given and any(_plain(table, column) in _CHANNEL_NAMES for column in certain)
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
    customary = headers[0].casefold() in _VALUE_NAMES and (by_channel or not one_of_many)
    bare = bool(names) and len(values) == 1 and (customary if certain else bool(roles.values))
    marks = {fields[mark]: fields[owner] if owner else None for mark, owner in roles.qualities.items()}
    return Columns(
        time,
        _time_unit(table, time[0], options) if len(time) == 1 else None,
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
    if by_channel and (customary := [each for each in roles.values if each.name.casefold() in _VALUE_NAMES]):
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


def _holds_times(table: Table, column: int) -> bool:
    """As numbers, such as a spreadsheet's days."""
    if table.headers[column] not in TIME:
        return False
    days = "date" in words_of(table.headers[column])
    numbers = Field("", [row[column] for row in table.sample[:50]]).numbers
    return sum(number > 1e9 or (days and 3e4 < number < 6e4) for number in numbers) > len(numbers) / 2


def _plain(table: Table, column: int) -> str:
    return table.headers[column].casefold().strip("_")


def _time_columns(table: Table, options: FileOptions) -> list[int]:
    every = range(len(table.headers))
    if parts := _time_in_parts(table, options):
        return parts
    if options.time_column:
        chosen = table.column(options.time_column, "--time-column")
    else:
        named = [column for column in every if TIME_NAME.search(_plain(table, column))]
        plain = [column for column in every if _PLAIN_TIME_NAMES.fullmatch(_plain(table, column))]
        dated = [column for column in (*plain, *named, *every) if table.mostly(column, is_dated)]
        if any(varying := [len({row[column] for row in table.sample}) > 1 for column in dated]):
            whole = [table.mostly(column, has_clock) for column in dated]
            dated = [column for column, *facts in zip(dated, varying, whole, strict=True) if facts != [False, True]]
        suggestive = sorted(
            (c for c in every if table.headers[c] in TIME), key=lambda c: table.headers[c] in RELAYED_TIME
        )
        epochs = [column for column in (*named, 0, *suggestive) if table.mostly(column, _is_epoch)]
        elapsed = [column for column in every if _plain(table, column) in _ELAPSED]
        dated = dated or [
            column for column in named if table.mostly(column, _COMPACT_DAY.fullmatch) and _clock_for(table, column)
        ]
        found = dated or epochs or [c for c in (*plain, *elapsed) if not table.sample or table.mostly(c, is_number)]
        if not found:
            example = f" ({quoted(table.sample[0][named[0]])} is not a date)" if named and table.sample else ""
            advice = "name it with --time-column, or if those are not the names, give their line with --header-line"
            if any(table.mostly(column, is_clock) for column in every[:20]):
                advice = "its times of day have no date, so add a column with that"
            raise NoTimes(f"{table.file.name}: found no time column{example} among {table.listed()}; {advice}")
        chosen = found[0]
    if table.mostly(chosen, is_clock):  # the user has named the time of day
        return [*[column for column in every if table.mostly(column, is_dated)][:1], chosen]
    is_a_day = table.mostly(chosen, is_dated) or table.mostly(chosen, _COMPACT_DAY.fullmatch)
    if is_a_day and not table.mostly(chosen, has_clock):
        return [chosen, *_clock_for(table, chosen)]
    return [chosen, *_zone_for(table, chosen)]


def _zone_for(table: Table, time: int) -> list[int]:
    """The next column, if it holds each row's zone, such as EDT."""
    if not (table.sample and table.headers[time + 1 :] and re.match(r"tz|(?:time.?)?zone", _plain(table, time + 1))):
        return []
    clock, zone = table.sample[-1][time : time + 2]
    return [time + 1] if zone[:1].isalpha() and math.isfinite(rough_time(f"{clock} {zone}")) else []


def _clock_for(table: Table, date: int) -> list[int]:
    """The column with the time of day, if there is one. Only its name can show that 1015 or 10.15 is one."""
    others = [column for column in range(len(table.headers)) if column != date]
    named = (column for column in others if _CLOCK_NAME.match(_plain(table, column)))
    odd = (
        column
        for column in named
        if table.mostly(column, lambda cell: ":" in cell or has_clock(f"2000-01-01 {cell}"))
        and not table.mostly(column, is_dated)
    )
    return [*itertools.islice(itertools.chain((column for column in others if table.mostly(column, is_clock)), odd), 1)]


def _time_in_parts(table: Table, options: FileOptions) -> list[int]:
    """Where the year, the month and the day each have a column."""
    names = [_plain(table, column).strip("# ") for column in range(min(len(table.headers), 20))]
    parts: list[int] = []
    for pattern in _PARTS:
        found = [c for c, name in enumerate(names) if re.fullmatch(pattern, name) and c not in parts]
        if not found or (len(parts) > 3 and found[0] != parts[-1] + 1):  # further on, `min` is a lowest value
            break
        parts.append(found[0])
    is_other = options.time_column and table.column(options.time_column, "--time-column") not in parts
    is_dated_too = any(table.mostly(c, is_dated) or table.mostly(c, _is_epoch) for c in range(len(names)))
    return [] if len(parts) < 3 or is_other or is_dated_too or not table.mostly(parts[1], str.isdigit) else parts


def _is_epoch(cell: str) -> bool:
    return is_number(cell) and not split_unit(cell)[1] and parse_number(cell, ".") > 3e8


def _time_unit(table: Table, column: int, options: FileOptions) -> TimeUnit | None:
    if options.time_unit or not table.mostly(column, is_number):
        return options.time_unit
    header = _plain(table, column)
    if table.mostly(column, _is_epoch):
        if table.mostly(column, lambda cell: re.fullmatch(r"\d[.,]\d{1,5}E\+\d+", cell)):
            raise UserError(
                f"{table.file.name}: a spreadsheet has rounded the times to {quoted(table.sample[0][column])}"
            )
        return None
    if stated := re.search(r"[ _(\[](ms|us|ns|s|h|d)[)\]]?$", header):
        return stated[1]  # type: ignore[return-value]
    if header not in _ELAPSED and table.mostly(
        column, lambda c: is_number(c) and 30000 < parse_number(split_unit(c)[0], table.decimal or ".") < 60000
    ):
        raise UserError(
            f"{table.file.name}: the time {quoted(table.sample[0][column])} could be a spreadsheet's day number or "
            "seconds; say which with --time-unit excel or --time-unit s"
        )
    return _ELAPSED.get(header)


def _customary_names(table: Table, others: list[int]) -> list[int]:
    has_value = any(table.headers[column].casefold() in _VALUE_NAMES for column in others)
    return [
        column
        for column in others
        if _plain(table, column) in _SOURCE_NAMES
        or (_plain(table, column) in _CHANNEL_NAMES and (has_value or table.mostly(column, lambda c: not is_number(c))))
    ]
