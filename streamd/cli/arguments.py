"""Flags and argument types that several commands share."""

import argparse
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from streamd.config.settings import Settings
    from streamd.ingest.files.table import FileOptions
    from streamd.store.recorder.playback import Wanted

Value = TypeVar("Value")


def _checked(parse: Callable[[str], Value], text: str) -> Value:
    try:
        return parse(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def duration(text: str) -> float:
    from streamd.config.durations import parse_positive_duration

    return _checked(parse_positive_duration, text)


def hours(text: str) -> float:
    return duration(text) / 3600


def number(low: float = -math.inf, high: float = math.inf, *, closed: bool = False) -> Callable[[str], float]:
    """A finite number between two bounds, which it may equal only if `closed`."""

    def parse(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if math.isfinite(value) and (low <= value <= high if closed else low < value < high):
            return value
        above = f" {'of at least' if closed else 'above'} {low:g}" if math.isfinite(low) else ""
        below = f" and {'at most' if closed else 'below'} {high:g}" if math.isfinite(high) else ""
        raise argparse.ArgumentTypeError(f"{text!r} is not a number{above}{below}")

    return parse


def whole_number(low: int, high: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if text.isascii() and text.isdigit() and len(text) < 20 and low <= int(text) <= high:
            return int(text)
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {low} to {high}")

    return parse


def add_config(parser: "argparse._ActionsContainer", *, required: bool = False) -> None:
    parser.add_argument("--config", type=Path, metavar="FILE", required=required, help="the settings file")


def add_output(parser: argparse.ArgumentParser, *forms: str) -> None:
    parser.add_argument(
        "--output", choices=["table", *forms], default="table", help="the form of the output (default table)"
    )


def add_state_dir(parser: Any) -> None:
    parser.add_argument(
        "--state-dir", type=Path, metavar="FOLDER", help="the state's folder, in place of state_dir in the settings"
    )


def add_broker(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument("--broker", metavar="URL", help="the broker's address, such as mqtt://127.0.0.1:1883")
    parser.add_argument("--topic", action="append", metavar="FILTER", help="what to subscribe to; may be repeated")


def settings_from(options: argparse.Namespace, *, secrets: bool = True, is_daemon: bool = False) -> "Settings":
    """The settings file, if any, with the flags laid over it."""
    from streamd.config.folders import state_folder
    from streamd.config.loading import load_settings

    flags = vars(options)
    overrides: dict[str, Any] = {}
    if flags.get("broker"):
        overrides["mqtt"] = {"url": options.broker}
    if flags.get("topic"):
        overrides["inputs"] = [{"topic": topic} for topic in options.topic]
    if flags.get("listen"):
        overrides["http"] = {"listen": options.listen}
    if flags.get("state_dir"):
        overrides["state_dir"] = options.state_dir.absolute()
    settings = load_settings(flags.get("config"), overrides, secrets=secrets)
    if is_daemon or flags.get("state_dir"):
        return settings
    return settings.model_copy(update={"state_dir": state_folder(settings.state_dir, flags.get("config"))})


def zone(text: str) -> str:
    from streamd.config.moments import check_zone

    return _checked(check_zone, text)


def _encoding(text: str) -> str:
    from streamd.config.inputs import check_encoding

    return _checked(check_encoding, text)


def _delimiter(text: str) -> str:
    mark = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(mark) != 1 or mark in '"\r\n':
        raise argparse.ArgumentTypeError("give one character, tab or space")
    return mark


def add_file_reading(
    parser: argparse.ArgumentParser, time_units: Sequence[str] = ("s", "ms", "us", "ns", "m", "h", "d", "excel")
) -> Any:
    group = parser.add_argument_group("reading files (worked out from the file unless given)")
    group.add_argument("--time-column", metavar="NAME", help="the column that has the times")
    if time_units:
        group.add_argument("--time-unit", choices=time_units, help="the unit of times that are written as numbers")
    group.add_argument(
        "--timezone", type=zone, metavar="ZONE", help="the time zone of times that state none (default UTC)"
    )
    group.add_argument("--date-order", choices=["dmy", "mdy", "ymd"], help="the order of day, month and year in a date")
    group.add_argument("--decimal", choices=["point", "comma"], help="the decimal mark")
    group.add_argument("--delimiter", type=_delimiter, metavar="CHAR", help="the character between columns")
    group.add_argument("--encoding", type=_encoding, metavar="NAME", help="the text encoding, such as cp1251")
    group.add_argument(
        "--header-line",
        type=whole_number(0, 10**9),
        metavar="N",
        help="the number of the line that has the columns' names; 0 if there is none",
    )
    group.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook, by name or number")
    return group


def _pattern(text: str) -> str:
    from streamd.config.patterns import glob

    return _checked(glob, text) and text


def add_selection(parser: Any) -> None:
    """Of the recorder's samples."""
    parser.add_argument("--match", type=_pattern, metavar="PATTERN", help="only these channels, as in a rule's match")
    parser.add_argument(
        "--from",
        dest="start",
        metavar="TIME",
        help="the start of the period, such as 2026-03-01 or 2026-03-01T10:00:00Z",
    )
    parser.add_argument(
        "--to", dest="end", metavar="TIME", help="the end of the period; a date includes that whole day"
    )
    add_state_dir(parser)


def wanted_from(options: argparse.Namespace) -> "Wanted":
    from streamd.config.errors import UserError
    from streamd.config.moments import parse_time
    from streamd.store.recorder.playback import Wanted

    def seconds(flag: str, text: str | None, default: float) -> float:
        try:
            return default if text is None else parse_time(text, options.timezone, is_end=default > 0)
        except ValueError as error:
            raise UserError(f"{flag}: {error}") from None

    wanted = Wanted(
        options.match or "**", seconds("--from", options.start, -math.inf), seconds("--to", options.end, math.inf)
    )
    if wanted.start > wanted.end:
        raise UserError("--to lies before --from")
    return wanted


def add_recordings(parser: argparse.ArgumentParser) -> None:
    recorder = parser.add_argument_group("the recorder's samples, in place of files")
    recorder.add_argument("--recorded", action="store_true", help="read the samples that the daemon has recorded")
    add_selection(recorder)
    parser.add_argument(
        "files",
        nargs="*",
        metavar="FILE",
        help="CSV, JSON Lines, .xlsx or .ods, maybe gzipped; - for standard input",
    )
    reading = add_file_reading(parser)
    for flag, metavar, meaning in (
        ("--channel-column", "NAME", "the column that has the channel names, in a long table"),
        ("--value-column", "NAME", "a column that has readings"),
        ("--no-reading", "VALUE", "a value that stands for no reading, such as -99.9"),
    ):
        reading.add_argument(flag, action="append", default=[], metavar=metavar, help=f"{meaning}; may be repeated")
    reading.add_argument(
        "--map",
        action="append",
        default=[],
        metavar="RECORDED=LIVE",
        help="gives a channel its live name, as in '*=telemetry/north/radar/*'; may be repeated",
    )
    reading.add_argument(
        "--map-file",
        metavar="FILE",
        help="a table with recorded names in its first column, and live names in its second",
    )


def file_options(options: argparse.Namespace) -> "FileOptions":
    from streamd.ingest.files.renaming import pairs_in, read_pair
    from streamd.ingest.files.table import FileOptions

    return FileOptions(
        encoding=options.encoding,
        delimiter=options.delimiter,
        decimal=None if options.decimal is None else "," if options.decimal == "comma" else ".",
        date_order=options.date_order,
        timezone=options.timezone,
        time_unit=getattr(options, "time_unit", None),
        time_column=options.time_column,
        channel_columns=getattr(options, "channel_column", ()),
        value_columns=getattr(options, "value_column", ()),
        sheet=options.sheet,
        header_line=options.header_line,
        no_reading=getattr(options, "no_reading", ()),
        renamed=[
            *map(read_pair, getattr(options, "map", ())),
            *(pairs_in(options.map_file) if getattr(options, "map_file", None) else ()),
        ],
    )
