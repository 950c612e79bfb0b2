"""What the verbs share: reading a failure log, and giving an answer as a sentence with tables, or as JSON."""

import argparse
import dataclasses
import math
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamd.cli import arguments
from streamd.cli.output import print_json, print_table
from streamd.config.errors import counted, printable

if TYPE_CHECKING:
    from streamd.ingest.files.failure_log import FailureLog

Table = tuple[Sequence[str], Iterable[Sequence[object]]]


def add_plot(parser: argparse.ArgumentParser, subject: str) -> None:
    parser.add_argument("--plot", type=Path, metavar="FILE", help=f"draw {subject}")


def add_significance(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--significance", type=arguments.number(0, 1), default=0.05, metavar="P", help="default 0.05")


def add_failure_log(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a failure log; - for standard input")
    reading = arguments.add_file_reading(parser, time_units=["s", "m", "h", "d"])
    reading.add_argument("--times", choices=["intervals", "cumulative"], help="what the numeric times are")


def failure_log(options: argparse.Namespace) -> "FailureLog":
    from streamd.ingest.files.failure_log import read_failure_log
    from streamd.ingest.files.sheet import Sheet

    log = read_failure_log(Sheet(options.file, arguments.file_options(options)), options.times)
    failures, running = len(log.failure_times), sum(length > 0 for length in log.lengths(failed=False))
    read = f"{counted(failures, 'failure')} of {counted(log.units, 'unit')}, {running} still running"
    print(f"Read {log.reading}: {read}.", file=sys.stderr)
    if log.unused:
        print(f"Not used, though it could change the answer: {printable(', '.join(log.unused))}.", file=sys.stderr)
    return log


def with_reading(result: Any, log: "FailureLog") -> dict[str, Any]:
    return dataclasses.asdict(result) | {"unit": log.measure, "unused_columns": log.unused}


def hours(text: str) -> float:
    """A plain number of hours, or a duration."""
    return arguments.number(0)(text) if text[-1:].isdigit() else arguments.hours(text)


def figure(value: object) -> str:
    """
    >>> figure(12345.6), figure(0.0123456), figure((1.0, math.inf)), figure(None), figure(0.999912)
    ('12,346', '0.01235', '1 to no bound', '', '0.999912')
    """
    if isinstance(value, tuple):
        return " to ".join(map(figure, value))
    if not isinstance(value, float):
        return "" if value is None else str(value)
    if not math.isfinite(value):
        return "" if math.isnan(value) else "no bound"
    return f"{value:,.0f}" if 999.95 <= abs(value) < 1e12 else f"{value:.{6 if 0.999 < value < 1 else 4}g}"


def answer(options: argparse.Namespace, sentence: str, result: Any, *tables: Table) -> None:
    if options.output == "json":
        facts = result if isinstance(result, dict) else dataclasses.asdict(result)
        print_json({"summary": sentence} | facts, indent=True)
        return
    print(sentence)
    for headers, rows in tables:
        print()
        print_table(headers, ([figure(cell) for cell in row] for row in rows))
