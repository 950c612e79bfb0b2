"""Decides what each column of a table is: the time, part of a channel's name, or values."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from streamd.config.errors import UserError
from streamd.config.inputs import TimeUnit
from streamd.ingest.files.table import TIME_NAME, FileOptions, Table, is_number
from streamd.ingest.problems import quoted
from streamd.ingest.times import CLOCK, is_dated
from streamd.ingest.values import parse_number

_PLAIN_TIME_NAMES = re.compile(
    r"#? ?_?(?:unix|epoch)?[ _]?(?:time|timestamp|datetime|date|ts|t|epoch|unix)(?:[ _(\[].*)?"
)
_ELAPSED: dict[str, TimeUnit] = {"hours": "h", "hour": "h", "minutes": "m", "seconds": "s", "days": "d"}
_CHANNEL_NAMES = frozenset(
    {"channel", "series", "metric", "name", "parameter", "tag", "topic", "field", "measurement", "variable"}
    | {"sensor", "signal", "point", "канал", "параметр", "kanal"}
)
_SOURCE_NAMES = frozenset({"site", "station", "equipment", "device", "host"})
VALUE_NAMES = frozenset({"value", "_value", "reading", "val", "wert", "valeur", "valor", "значение", "значення"})


@dataclass(frozen=True)
class Columns:
    time: Sequence[int]  # one, or a date and a time of day
    time_unit: TimeUnit | None
    names: Sequence[int]
    values: Sequence[int]


def find_columns(table: Table, options: FileOptions) -> Columns:
    time = _time_columns(table, options)
    others = [column for column, header in enumerate(table.headers) if header and column not in time]
    # A second spelling of the time is no measurement.
    others = [
        c for c in others if not table.mostly(c, is_dated) and _plain(table, c) not in ("time", "timestamp", "ts")
    ]
    names = [table.column(name, "--channel-column") for name in options.channel_columns]
    names = names or _name_columns(table, others, time)
    values = [column for column in others if column not in names]
    if names and not options.channel_columns and any(_plain(table, column) in _CHANNEL_NAMES for column in names):
        # Beside a channel and its value, the other columns describe the value: its unit, its quality.
        values = [column for column in values if table.headers[column].casefold() in VALUE_NAMES] or values
    if not values:
        raise UserError(f"{table.file.name} has no column of values beside the time; it has {table.listed()}")
    headers = [table.headers[column] for column in values]
    if twice := next((name for name in headers if headers.count(name) > 1), None):
        raise UserError(f"{table.file.name} has two columns called {quoted(twice)}; rename one")
    return Columns(time, _time_unit(table, time[0], options), names, values)


def _plain(table: Table, column: int) -> str:
    return table.headers[column].casefold().strip("_")


def _time_columns(table: Table, options: FileOptions) -> list[int]:
    every = range(len(table.headers))
    if options.time_column:
        chosen = table.column(options.time_column, "--time-column")
    else:
        named = [column for column in every if TIME_NAME.search(_plain(table, column))]
        plain = [column for column in every if _PLAIN_TIME_NAMES.fullmatch(_plain(table, column))]
        dated = [column for column in (*plain, *named, *every) if table.mostly(column, is_dated)]
        epochs = [column for column in (*named, 0) if table.mostly(column, _is_epoch)]
        elapsed = [column for column in every if _plain(table, column) in _ELAPSED]
        found = dated or epochs or [c for c in (*plain, *elapsed) if not table.sample or table.mostly(c, is_number)]
        if not found:
            example = f" ({quoted(table.sample[0][named[0]])} is not a date)" if named and table.sample else ""
            raise UserError(
                f"{table.file.name}: found no time column{example} among {table.listed()}; name it with --time-column"
            )
        chosen = found[0]
    if table.mostly(chosen, is_dated) and not table.mostly(chosen, CLOCK.search):
        return [chosen, *[column for column in every if table.mostly(column, CLOCK.match)][:1]]
    return [chosen]


def _is_epoch(cell: str) -> bool:
    return is_number(cell) and parse_number(cell, ".") > 3e8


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
        column, lambda c: is_number(c) and 30000 < parse_number(c, table.decimal or ".") < 60000
    ):
        raise UserError(
            f"{table.file.name}: the time {quoted(table.sample[0][column])} could be a spreadsheet's day number or "
            "seconds; say which with --time-unit excel or --time-unit s"
        )
    return _ELAPSED.get(header)


def _name_columns(table: Table, others: list[int], time: list[int]) -> list[int]:
    has_value = any(table.headers[column].casefold() in VALUE_NAMES for column in others)
    texts = [column for column in others if table.mostly(column, lambda cell: not is_number(cell))]
    names = [
        column
        for column in others
        if (_plain(table, column) in _CHANNEL_NAMES and (has_value or column in texts))
        or _plain(table, column) in _SOURCE_NAMES
    ]
    if names or len(others) < 2:
        return names

    def distinct(columns: list[int]) -> int:
        return len({tuple(row[column] for column in columns) for row in table.sample})

    # Rows that share a time, and differ in one label, belong to different channels.
    labels = [*texts, *(column for column in others if _plain(table, column) in ("unit", "id"))]
    if distinct(time) < 0.75 * len(table.sample):
        for column in labels:
            if distinct([*time, column]) == len(table.sample) > 1.5 * distinct([column]):
                return [column]
    return []
