"""Reads what the recorder holds, from any thread or process, while the daemon goes on."""

import itertools
import sqlite3
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple, TypeVar

from streamd.engine.recorder.export import as_csv
from streamd.engine.recorder.rows import SAMPLE_COLUMNS, VALUE_COLUMNS, Described, Rows, Selection, describe_anew
from streamd.engine.recorder.tap import as_rows, by_channel
from streamd.store.database import FILE_NAME, StoreError, read_only
from streamd.store.recorder import parquet, recent
from streamd.store.recorder.aliases import Aliases
from streamd.store.recorder.files import FOLDER_NAME, LIVE, File, Listing

Result = TypeVar("Result")
_ATTEMPTS = 20
_HELD_AT_ONCE, _STRIDE = 2_000_000, 2048  # samples; and those from one to the next that tell where to cut


class Moment(NamedTuple):
    """Each sample is in just one of the two."""

    files: Listing
    recent: Rows


class Recorded:
    def __init__(self, state_dir: Path, on_damage: Callable[[parquet.Damaged], None] = lambda damage: None) -> None:
        self.folder, self._state, self._on_damage = state_dir / FOLDER_NAME, state_dir / FILE_NAME, on_damage
        self.damaged: set[Path] = set()
        self._aliases = Aliases()

    @contextmanager
    def state(self) -> Iterator[sqlite3.Connection | None]:
        """The state file at one moment. None where there is none, or it is from before the recorder."""
        if not self._state.exists():
            yield None
            return
        try:
            with closing(read_only(self._state)) as connection:
                connection.execute("BEGIN")
                has_one = connection.execute("SELECT 1 FROM sqlite_master WHERE name = 'recent_samples'").fetchone()
                yield connection if has_one else None
        except sqlite3.Error as error:
            raise StoreError(f"{self._state}: {error}") from error

    def at_one_moment(self, selection: Selection, work: Callable[[Moment], Result], *, named: bool = False) -> Result:
        """Begins again if a file that it needs is merged or deleted meanwhile."""
        for attempt in itertools.count(1):
            with self.state() as connection:
                files = Listing(self.folder)  # after the state, which gives up samples only once they are in a file
                rows = Rows.joined([], SAMPLE_COLUMNS)
                if connection:
                    self._aliases = aliases = Aliases(connection)
                    tapped = recent.read_samples(connection, files.last_message, only=aliases.widened(selection))
                    channels = recent.read_channels(connection) if named else {}
                    rows = Rows.joined(as_rows(tapped, channels, by_channel(tapped.samples["key"])), SAMPLE_COLUMNS)
                    rows = aliases.applied(rows, selection) if aliases else rows
            try:
                return work(Moment(files, rows))
            except FileNotFoundError:
                if attempt == _ATTEMPTS:
                    raise
        raise AssertionError

    def read(self, file: File, selection: Selection, columns: Sequence[str], *, named: bool = False) -> Iterator[Rows]:
        """As far as the file is sound."""
        try:
            if not file.extent.overlaps(selection):
                return
            if aliases := self._aliases:
                parts = parquet.read(
                    file, aliases.widened(selection), list(dict.fromkeys([*columns, "time"])), named=named
                )
                yield from filter(len, (aliases.applied(part, selection) for part in parts))
            else:
                yield from parquet.read(file, selection, columns, named=named)
        except parquet.Damaged as damage:
            if file.path not in self.damaged:
                self.damaged.add(file.path)
                self._on_damage(damage)

    def _values(self, moment: Moment, files: Sequence[File], selection: Selection, with_recent: bool) -> Iterator[Rows]:
        parts = (part for file in files for part in self.read(file, selection, VALUE_COLUMNS))
        for part in itertools.chain(parts, [Rows({name: moment.recent[name] for name in VALUE_COLUMNS})] * with_recent):
            yield part.at(selection.overlaps(part["time"], part["time"]))

    def channels(self, selection: Selection) -> dict[str, Described]:
        """By name, with their latest descriptions. Some may have no sample in the selected times."""

        def find(moment: Moment) -> dict[str, Described]:
            found: dict[int, Described] = {}
            for file in sorted((*moment.files.around_alerts, *moment.files.samples), key=lambda f: f.extent.until):
                for part in self.read(file, selection, ["key"], named=True):
                    describe_anew(found, part.channels)
            describe_anew(found, moment.recent.described().channels)
            return {each.name: each for each in sorted(found.values())}

        return self.at_one_moment(selection, find, named=True)

    def set_aside(self) -> list[Path]:
        return [file.path for file in Listing(self.folder).damaged]

    def sources(self) -> list[str]:
        return sorted({LIVE, *(file.extent.source for file in Listing(self.folder).samples)})

    def by_time(self, selection: Selection) -> Iterator[Rows]:
        """With those that are kept around alerts."""

        def between(moment: Moment, low: int, high: int) -> Iterator[Rows]:
            narrowed = selection._replace(start=max(selection.start, low), end=min(selection.end, high - 1))
            return self._values(moment, [*moment.files.around_alerts, *moment.files.samples], narrowed, True)

        return (rows.sorted_by("time", "message") for rows in self._in_windows(selection, "time", between))

    def by_arrival(self, selection: Selection, source: str) -> Iterator[Rows]:
        def between(moment: Moment, low: int, high: int) -> Iterator[Rows]:
            own = (file for file in moment.files.samples if file.extent.source == source)
            files = [file for file in own if file.extent.last >= low and file.extent.first < high]
            for part in self._values(moment, files, selection, source == LIVE):
                yield part.at((part["message"] >= low) & (part["message"] < high))

        return (rows.sorted_by("message", "time") for rows in self._in_windows(selection, "message", between))

    def _in_windows(
        self, selection: Selection, column: str, between: Callable[[Moment, int, int], Iterator[Rows]]
    ) -> Iterator[Rows]:
        """Files go by channel. So any other order is read one window of a column at a time, which bounds the memory."""
        widest = (-(2**62), 2**62)

        def marks(moment: Moment) -> list[int]:
            return sorted(mark for part in between(moment, *widest) for mark in part[column][::_STRIDE].tolist())

        step = _HELD_AT_ONCE // _STRIDE
        edges = sorted({*widest, *self.at_one_moment(selection, marks)[step::step]})
        for window in itertools.pairwise(edges):

            def gather(moment: Moment, window: tuple[int, int] = window) -> Rows:
                return Rows.joined(between(moment, *window), VALUE_COLUMNS)

            if len(rows := self.at_one_moment(selection, gather)):
                yield rows

    def export(self, channels: Mapping[str, Described], start: float, end: float) -> Iterator[bytes]:
        return as_csv(self.by_time(Selection.of(channels, start, end)), channels)

    def first(self, selection: Selection, count: int) -> Rows:
        """So many of the earliest samples."""
        return self._outermost(selection, count, latest=False)

    def last(self, selection: Selection, count: int) -> Rows:
        return self._outermost(selection, count, latest=True)

    def _outermost(self, selection: Selection, count: int, *, latest: bool) -> Rows:
        def find(moment: Moment) -> Rows:
            best, narrowed = Rows.joined([], VALUE_COLUMNS), selection
            files = [*moment.files.around_alerts, *moment.files.samples]
            files.sort(key=lambda file: -file.extent.end if latest else file.extent.start)
            for some in ([], *([file] for file in files)):
                for part in self._values(moment, some, narrowed, not some):
                    part = part.at(narrowed.overlaps(part["time"], part["time"]))
                    if len(part):
                        best = Rows.joined([best, part], VALUE_COLUMNS).sorted_by("time", "message")
                        best = best.at(slice(-count, None) if latest else slice(count))
                    if len(best) == count:
                        start, end = (best["time"][0], narrowed.end) if latest else (narrowed.start, best["time"][-1])
                        narrowed = narrowed._replace(start=start, end=end)
            return best

        return self.at_one_moment(selection, find)
