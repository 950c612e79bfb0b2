"""Prints tables and JSON. Outside text is never taken for markup or terminal codes."""

import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from streamd.config.errors import counted, printable

if TYPE_CHECKING:
    from streamd.ingest.decoding.problems import Problems


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    console = Console(highlight=False, width=None if sys.stdout.isatty() else 2000)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, show_header=any(headers))
    for header in headers:
        table.add_column(Text(printable(header)), overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(str(cell), 1000)) for cell in row))
    with console.capture() as captured:
        console.print(table)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))


def print_json(value: Any, *, indent: bool = False) -> None:
    import orjson

    options = orjson.OPT_SERIALIZE_NUMPY | (orjson.OPT_INDENT_2 if indent else 0)
    text = orjson.dumps(value, option=options).decode()
    if not text.isascii() and "utf" not in sys.stdout.encoding.lower():
        import json

        text = json.dumps(json.loads(text), indent=2 if indent else None)
    print(text)


def problem_lines(problems: "Problems", noun: str) -> list[str]:
    lines = []
    for reason, count in problems.counts.most_common():
        lines.append(f"Skipped {counted(count, noun)} ({reason.replace('_', ' ')}):")
        lines += [f"  {example}" for example in problems.examples[reason]]
    return lines


def latest_value(number: float | None, word: str | None, unit: str) -> str:
    return word or "" if number is None else f"{number:.10g} {unit}"


def selected(record: dict[str, Any]) -> str:
    """The channels of an action or a window, in words."""
    labels = ", ".join(f"{name}={value}" for name, value in record.get("labels", {}).items())
    return record.get("channel") or record.get("match") or labels or ", ".join(record.get("names", ()))


def print_remarks(remarks: Iterable[str]) -> None:
    for remark in remarks:
        print(printable(remark, 2000), file=sys.stderr)
