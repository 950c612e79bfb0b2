"""What the commands that read recordings share."""

import difflib
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from streamd.cli.output import problem_lines
from streamd.config.errors import UserError, counted, printable

if TYPE_CHECKING:
    from streamd.engine.engine import Engine
    from streamd.ingest.files.recording import Recording

_MOST_HINTS, _MOST_COMPARED = 20, 2000
_SKIPPED_SAMPLES = {
    "late": "older than the one before",
    "repeated": "the same as the one before",
    "future": "dated far in the future",
    "set_aside": "of a channel that was set aside after an error",
    "not_finite": "derived from a division by zero",
    "too_many_modes": "in more modes than a channel can have",
}


@contextmanager
def progress(recording: "Recording", doing: str = "Replaying") -> Iterator[Callable[[], None]]:
    if not sys.stderr.isatty():
        yield lambda: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty()) as bar:
        task = bar.add_task(doing, total=sum(file.size for file in recording.files))
        yield lambda: bar.update(task, completed=sum(file.position for file in recording.files))


def some_of(names: list[str]) -> str:
    return printable(", ".join(names[:10]), 1000) + ", ..." * (len(names) > 10)


def remarks_on(recording: "Recording", engine: "Engine") -> list[str]:
    """Raises if there was no sample."""
    from streamd.engine.showing.views import snapshot

    lines = (
        recording.remarks
        + problem_lines(recording.skipped_rows, "row")
        + problem_lines(recording.skipped_cells, "cell")
    )
    lines += [f"Skipped {counted(count, 'sample')} {_SKIPPED_SAMPLES[why]}." for why, count in engine.skipped.items()]
    if recording.collector.no_readings:
        lines.append(f"Found {counted(recording.collector.no_readings, 'cell')} with no reading.")
    if engine.clock_resets:
        lines.append(f"A channel's clock stepped back {counted(engine.clock_resets, 'time')}, and was followed.")
    lines += [
        f"{file.name} was read as {file.encoding}; if names look wrong, give --encoding."
        for file in recording.files
        if file.encoding.startswith("cp")
    ]
    if not engine.taken:
        names = ", ".join(file.name for file in recording.files)
        raise UserError("\n".join([f"found no samples in {names}", *lines]))
    taken = snapshot(engine)
    if counters := [each.name for each, counts in zip(taken.channels, taken.figures["counter"], strict=True) if counts]:
        lines.append(f"Taken for counters, and not judged: {some_of(counters)}. A rule's `counter` changes that.")
    if warming := int((taken.figures["warmup"] < 1).sum()):
        lines.append(f"{counted(warming, 'channel')} never finished warming up; a shorter `warmup` would judge more.")
    lines += [
        f"The mapping of {printable(name)} matched no channel." for name in recording.renaming.unused()[:_MOST_HINTS]
    ]
    lines += [f"{notice}." for notice in engine.links.idle_limits()[:_MOST_HINTS]]
    return lines + _unmatched_rules(engine) + _missing_references(engine)


def _missing_references(engine: "Engine") -> list[str]:
    from streamd.config.references import references_of

    channels = engine.table.by_name
    missing = {
        other: name
        for name, each in channels.items()
        for other in references_of(name, each.rule)
        if other not in channels
    }
    return [
        f"There is no {printable(other)} to explain {printable(name)}, which was judged alone."
        for other, name in list(missing.items())[:_MOST_HINTS]
    ]


def _unmatched_rules(engine: "Engine") -> list[str]:
    lines, names = [], list(engine.table.by_name)[:_MOST_COMPARED]
    for order, pattern in enumerate(engine.table.unmatched()):
        near = difflib.get_close_matches(pattern.replace("**/", ""), names, 1) if order < _MOST_HINTS else []
        hint = f" The nearest is {printable(near[0])}." if near else ""
        lines.append(f"The rule {printable(pattern)} matched no channel.{hint}")
    return lines
