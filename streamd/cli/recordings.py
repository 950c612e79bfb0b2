"""What the commands that read recordings share."""

import argparse
import difflib
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from typing import TYPE_CHECKING

from streamd.cli import arguments
from streamd.cli.output import problem_lines
from streamd.config.errors import UserError, counted, printable

if TYPE_CHECKING:
    from streamd.config.settings import Settings
    from streamd.engine.engine import Engine
    from streamd.engine.records import Alert
    from streamd.ingest.files.recording import Recording
    from streamd.store.recorder.charting import Charts
    from streamd.store.recorder.playback import Playback, Wanted

    Source = Recording | Playback

_MOST_HINTS, _MOST_COMPARED = 20, 2000
_SKIPPED_SAMPLES = {
    "late": "older than the one before",
    "repeated": "the same as the one before",
    "future": "dated far in the future",
    "set_aside": "of a channel that was set aside after an error",
    "not_finite": "derived from a division by zero",
    "too_many_modes": "in more modes than a channel can have",
}


def open_recorder(settings: "Settings") -> "Charts":
    from streamd.store.database import FILE_NAME, check_format
    from streamd.store.recorder.charting import Charts

    def warn(damage: Exception) -> None:
        print(f"streamd: {printable(str(damage), 1000)}; samples of it are left out", file=sys.stderr)

    recorded = Charts(settings.state_dir, warn)
    if not (check_format(settings.state_dir / FILE_NAME) or recorded.folder.exists()):
        advice = "start `streamd run` once, or give the --config or --state-dir that the daemon uses"
        raise UserError(f"there is no state in {settings.state_dir}; {advice}")
    for file in recorded.set_aside():
        warn(Exception(f"{file} was found damaged"))
    return recorded


def nothing_recorded(settings: "Settings", wanted: "Wanted") -> str:
    which = f" that matches {printable(wanted.pattern)}" * (wanted.pattern != "**")
    when = " in that period" * (wanted[1:] != type(wanted)()[1:])
    advice = "; it is off" * (not settings.recorder.enabled)
    return f"the recorder has no sample{when} of any channel{which}{advice}"


def open_source(
    options: argparse.Namespace,
    settings: "Settings",
    engine: "Engine",
    on_alerts: Callable[[list["Alert"]], None] | None = None,
) -> AbstractContextManager["Source"]:
    """The files, or the recorder. With `on_alerts`, the second also repeats what operators did."""
    from streamd.ingest.files.recording import Recording
    from streamd.ingest.files.table import FileOptions
    from streamd.store.recorder.playback import Playback

    if bool(options.files) == options.recorded:
        raise UserError("give either files or --recorded")
    if not options.recorded:
        if options.match or options.start or options.end:
            raise UserError("--match, --from and --to need --recorded")
        return closing(Recording(options.files, arguments.file_options(options), settings, engine))
    given, usual = vars(arguments.file_options(options)), vars(FileOptions())
    if any(value not in (usual[name], [], None) for name, value in given.items() if name != "timezone"):
        raise UserError("--recorded takes none of the flags for reading files, except --timezone")
    return nullcontext(Playback(open_recorder(settings), engine, arguments.wanted_from(options), on_alerts))


@contextmanager
def progress(source: "Source", doing: str = "Replaying") -> Iterator[Callable[[], None]]:
    if not sys.stderr.isatty():
        yield lambda: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty()) as bar:
        task = bar.add_task(doing, total=1 if hasattr(source, "share_done") else None)
        yield lambda: bar.update(task, completed=getattr(source, "share_done", 0))


def some_of(names: list[str]) -> str:
    return printable(", ".join(names[:10]), 1000) + ", ..." * (len(names) > 10)


def _remarks_on_files(recording: "Recording") -> list[str]:
    lines = (
        recording.remarks
        + problem_lines(recording.skipped_rows, "row")
        + problem_lines(recording.skipped_cells, "cell")
    )
    if recording.collector.no_readings:
        lines.append(f"Found {counted(recording.collector.no_readings, 'cell')} with no reading.")
    lines += [
        f"{file.name} was read as {file.encoding}; if names look wrong, give --encoding."
        for file in recording.files
        if file.encoding.startswith("cp")
    ]
    unused = recording.renaming.unused()[:_MOST_HINTS]
    return lines + [f"The mapping of {printable(name)} matched no channel." for name in unused]


def remarks_on(source: "Source", settings: "Settings", engine: "Engine") -> list[str]:
    """Raises if there was no sample."""
    from streamd.engine.showing.views import snapshot
    from streamd.ingest.files.recording import Recording

    lines = _remarks_on_files(source) if isinstance(source, Recording) else []
    lines += [f"Skipped {counted(count, 'sample')} {_SKIPPED_SAMPLES[why]}." for why, count in engine.skipped.items()]
    if engine.clock_resets:
        lines.append(f"A channel's clock stepped back {counted(engine.clock_resets, 'time')}, and was followed.")
    if not engine.taken:
        if not isinstance(source, Recording):
            unread = "Samples that are kept only around an old alert are for charts and for `export`."
            raise UserError(f"{nothing_recorded(settings, source.wanted)}\n{unread}")
        raise UserError("\n".join([f"found no samples in {', '.join(file.name for file in source.files)}", *lines]))
    taken = snapshot(engine)
    if counters := [each.name for each, counts in zip(taken.channels, taken.figures["counter"], strict=True) if counts]:
        lines.append(f"Taken for counters, and not judged: {some_of(counters)}. A rule's `counter` changes that.")
    if warming := int((taken.figures["warmup"] < 1).sum()):
        lines.append(f"{counted(warming, 'channel')} never finished warming up; a shorter `warmup` would judge more.")
    lines += [f"{notice}." for notice in engine.links.idle_limits()[:_MOST_HINTS]]
    is_whole = isinstance(source, Recording) or source.wanted.pattern == "**"
    return lines + _unmatched_rules(engine) * is_whole + _missing_references(engine)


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
