"""Finds the column, or the columns, that hold the times of a table."""

import itertools
import math
import re

from streamd.config.errors import UserError
from streamd.config.inputs import TimeUnit
from streamd.ingest.decoding.problems import quoted
from streamd.ingest.decoding.time_formats import has_clock, is_clock, is_dated
from streamd.ingest.decoding.units import split_unit
from streamd.ingest.decoding.values import is_number, parse_number
from streamd.ingest.decoding.vocabulary import CLOCK_HEADERS, RELAYED_TIME, TIME, TIME_HEADERS, TIME_IN_HEADER, words_of
from streamd.ingest.files.table import FileOptions, Table
from streamd.ingest.guessing.sample import Field, rough_time

_PARTS = (
    "y{2,4}|year|yr|jahr",
    "mm?|month|mon?|monat",
    "dd?|day|dy|tag",
    "hh?|hour|hr|stunde|time",
    "mm|min(?:ute)?|mi|mn",
    "ss?|sec(?:ond)?",
)
_COMPACT_DAY = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d")
_ELAPSED: dict[str, TimeUnit] = {"hours": "h", "hour": "h", "minutes": "m", "seconds": "s", "days": "d"}


class NoTimes(UserError):
    """Among several tables, this one may be only notes."""


def side_by_side(table: Table) -> list[int]:
    """Where each table starts: at time columns that are all called alike, or each after the column that follows it."""
    starts = [
        column
        for column, header in enumerate(table.headers)
        if (table.mostly(column, is_dated) and table.mostly(column, has_clock))
        or (TIME_IN_HEADER.search(header.casefold()) and table.mostly(column, is_epoch))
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


def holds_times(table: Table, column: int) -> bool:
    """As numbers, such as a spreadsheet's days."""
    if table.headers[column] not in TIME:
        return False
    days = "date" in words_of(table.headers[column])
    numbers = Field("", [row[column] for row in table.sample[:50]]).numbers
    return sum(number > 1e9 or (days and 3e4 < number < 6e4) for number in numbers) > len(numbers) / 2


def plain_header(table: Table, column: int) -> str:
    return table.headers[column].casefold().strip("_")


def time_columns(table: Table, options: FileOptions) -> list[int]:
    every = range(len(table.headers))
    if parts := _time_in_parts(table, options):
        return parts
    if options.time_column:
        chosen = table.column(options.time_column, "--time-column")
    else:
        named = [column for column in every if TIME_IN_HEADER.search(plain_header(table, column))]
        plain = [column for column in every if TIME_HEADERS.fullmatch(plain_header(table, column))]
        dated = [column for column in (*plain, *named, *every) if table.mostly(column, is_dated)]
        if any(varying := [len({row[column] for row in table.sample}) > 1 for column in dated]):
            whole = [table.mostly(column, has_clock) for column in dated]
            dated = [column for column, *facts in zip(dated, varying, whole, strict=True) if facts != [False, True]]
        suggestive = sorted(
            (c for c in every if table.headers[c] in TIME), key=lambda c: table.headers[c] in RELAYED_TIME
        )
        epochs = [column for column in (*named, 0, *suggestive) if table.mostly(column, is_epoch)]
        elapsed = [column for column in every if plain_header(table, column) in _ELAPSED]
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
    if not (
        table.sample and table.headers[time + 1 :] and re.match(r"tz|(?:time.?)?zone", plain_header(table, time + 1))
    ):
        return []
    clock, zone = table.sample[-1][time : time + 2]
    return [time + 1] if zone[:1].isalpha() and math.isfinite(rough_time(f"{clock} {zone}")) else []


def _clock_for(table: Table, date: int) -> list[int]:
    """The column with the time of day, if there is one. Only its name can show that 1015 or 10.15 is one."""
    others = [column for column in range(len(table.headers)) if column != date]
    named = (column for column in others if CLOCK_HEADERS.match(plain_header(table, column)))
    odd = (
        column
        for column in named
        if table.mostly(column, lambda cell: ":" in cell or has_clock(f"2000-01-01 {cell}"))
        and not table.mostly(column, is_dated)
    )
    return [*itertools.islice(itertools.chain((column for column in others if table.mostly(column, is_clock)), odd), 1)]


def _time_in_parts(table: Table, options: FileOptions) -> list[int]:
    """Where the year, the month and the day each have a column."""
    names = [plain_header(table, column).strip("# ") for column in range(min(len(table.headers), 20))]
    parts: list[int] = []
    for pattern in _PARTS:
        found = [c for c, name in enumerate(names) if re.fullmatch(pattern, name) and c not in parts]
        if not found or (len(parts) > 3 and found[0] != parts[-1] + 1):  # further on, `min` is a lowest value
            break
        parts.append(found[0])
    is_other = options.time_column and table.column(options.time_column, "--time-column") not in parts
    is_dated_too = any(table.mostly(c, is_dated) or table.mostly(c, is_epoch) for c in range(len(names)))
    return [] if len(parts) < 3 or is_other or is_dated_too or not table.mostly(parts[1], str.isdigit) else parts


def is_epoch(cell: str) -> bool:
    return is_number(cell) and not split_unit(cell)[1] and parse_number(cell, ".") > 3e8


def time_unit(table: Table, column: int, options: FileOptions) -> TimeUnit | None:
    if options.time_unit or not table.mostly(column, is_number):
        return options.time_unit
    header = plain_header(table, column)
    if table.mostly(column, is_epoch):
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
