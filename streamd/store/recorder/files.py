"""The recorder's folder. A file's name says what it holds, and no file changes once it has its name.

So there is no index that a crash could leave wrong. A file that lies within a larger one is outdated.
"""

import os
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from streamd.engine.recorder.rows import MICROS, Selection

FOLDER_NAME = "recorder"
SAMPLES, SUMMARIES, AROUND_ALERTS = KINDS = ("samples", "summaries", "around_alerts")
LIVE = "live"  # the source of what the daemon took; each run of `learn` is another
DAMAGED, UNFINISHED = ".damaged", ".unfinished"
_NAME = re.compile(r"([a-z]+\d*)_(\d+)_(\d+)_(-?\d+)_(-?\d+)_(\d+)_(\d+)_(\d+)_(\d+)\.parquet(\.damaged)?")


@dataclass(frozen=True, slots=True)
class Extent:
    source: str
    first: int  # message
    last: int
    start: int  # the dates of the samples, in whole seconds
    end: int
    since: int  # when they were recorded
    until: int
    samples: int
    busiest: int  # the most samples that one channel may have

    @classmethod
    def over(cls, parts: Sequence["Extent"]) -> "Extent":
        """For neighbours, in their order."""
        return replace(
            parts[0],
            last=parts[-1].last,
            start=min(part.start for part in parts),
            end=max(part.end for part in parts),
            since=min(part.since for part in parts),
            until=max(part.until for part in parts),
            samples=sum(part.samples for part in parts),
            busiest=sum(part.busiest for part in parts),
        )

    @property
    def messages(self) -> tuple[str, int, int]:
        return self.source, self.first, self.last

    def shares_messages(self, other: "Extent") -> bool:
        return self.source == other.source and self.first <= other.last and other.first <= self.last

    def overlaps(self, selection: Selection) -> bool:
        return bool(selection.overlaps(self.start * MICROS, (self.end + 1) * MICROS))

    @property
    def file_name(self) -> str:
        return "_".join(str(getattr(self, name)) for name in self.__slots__) + ".parquet"


@dataclass(frozen=True, slots=True)
class File:
    path: Path
    extent: Extent
    size: int

    @property
    def kind(self) -> str:
        return self.path.parent.name

    def delete(self) -> None:
        self.path.unlink(missing_ok=True)


class Listing:
    """The files at one moment. Each list goes by source, and then in the order of arrival."""

    def __init__(self, folder: Path) -> None:
        found = _find(folder)
        while (again := _find(folder)) != found:  # another thread or process is at work
            found = again
        self.all = found
        self.damaged = [file for file in found if file.path.suffix == DAMAGED]
        self.samples, summaries, around = (
            _outermost(file for file in found if file.kind == kind and file.path.suffix != DAMAGED) for kind in KINDS
        )
        by_messages = {file.extent.messages: file for file in summaries}
        self.summary_of = {each: by_messages.get(each.extent.messages) for each in self.samples}
        # These two stand in for samples that are gone.
        self.summaries, self.around_alerts = (
            [file for file in files if not self.has_samples(file.extent)] for files in (summaries, around)
        )
        current = {*self.damaged, *self.samples, *self.summary_of.values(), *self.summaries, *self.around_alerts}
        self.outdated = [file for file in found if file not in current]

    def has_samples(self, extent: Extent) -> bool:
        return any(extent.shares_messages(file.extent) for file in self.samples)

    @property
    def last_message(self) -> int:
        """Up to which the live samples have left the state."""
        return max((file.extent.last for file in self.all if file.extent.source == LIVE), default=0)

    @property
    def size(self) -> int:
        return sum(file.size for file in self.all)


def _find(folder: Path) -> list[File]:
    files = []
    for kind in KINDS:
        with suppress(FileNotFoundError, NotADirectoryError), os.scandir(folder / kind) as entries:
            for entry in entries:
                if named := _NAME.fullmatch(entry.name):
                    with suppress(FileNotFoundError):
                        extent = Extent(named[1], *map(int, named.groups()[1:-1]))
                        files.append(File(Path(entry.path), extent, entry.stat().st_size))
    return sorted(files, key=lambda f: (f.extent.source, f.extent.first, -f.extent.last, -f.extent.until, f.path))


def _outermost(files: Iterable[File]) -> list[File]:
    kept: list[File] = []
    for file in files:
        if not (kept and kept[-1].extent.source == file.extent.source and file.extent.last <= kept[-1].extent.last):
            kept.append(file)
    return kept
