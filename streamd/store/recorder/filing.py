"""Turns tapped samples into files: the daemon's from the state, and those of `learn` and of a report from memory."""

import dataclasses
import time
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np

from streamd.config.settings import Settings
from streamd.engine.channels.table import ChannelTable
from streamd.engine.recorder.points import summarised
from streamd.engine.recorder.rows import (
    MICROS,
    POINT_COLUMNS,
    SAMPLE_COLUMNS,
    Described,
    Rows,
    Selection,
    micros,
    starts_of,
)
from streamd.engine.recorder.tap import Tap, Tapped, as_rows, by_channel
from streamd.engine.stepping.steps import Steps
from streamd.store.recorder import parquet
from streamd.store.recorder.files import FOLDER_NAME, SAMPLES, Extent, Listing
from streamd.store.recorder.reading import Moment, Recorded
from streamd.store.recorder.upkeep import SHARES, Upkeep

_USUAL_FILE, _SMALLEST_FILE = 1_000_000, 200  # samples
_SAMPLES_A_CHANNEL = 10  # at least, or its description would cost more than they do
_BYTES_A_SAMPLE = 5


def samples_in_a_file(max_size: int, channels: int) -> int:
    return max(
        min(max(_USUAL_FILE, _SAMPLES_A_CHANNEL * channels), max_size // SHARES // _BYTES_A_SAMPLE), _SMALLEST_FILE
    )


def file_samples(
    folder: Path, source: str, tapped: Tapped, channels: Mapping[int, Described], since: float, until: float
) -> None:
    samples = tapped.samples
    places = by_channel(keys := samples["key"].copy())
    busiest = int(np.diff(starts_of(keys[places]), append=len(keys)).max())
    start, end = (micros(date) // MICROS for date in (samples["date"].min(), samples["date"].max()))
    first, last = samples["message"][[0, -1]].tolist()
    extent = Extent(source, first, last, start, end, int(since), int(until), len(keys), busiest)
    parquet.write(folder, SAMPLES, extent, as_rows(tapped, channels, places))


class Spool:
    """Records a backtest, in a folder that stands in for a `state_dir`."""

    def __init__(self, table: ChannelTable, state_dir: Path, max_size: int = 2**62) -> None:
        self._table, self._tap, self._folder, self._max_size = table, Tap(table), state_dir / FOLDER_NAME, max_size
        self._source, self._waiting, self._count = f"taught{time.time_ns()}", list[Tapped](), 0

    def take(self, steps: Steps) -> None:
        size, start = samples_in_a_file(self._max_size, len(self._table)), 0
        ends = np.flatnonzero(np.diff(steps.messages, append=-1)) + 1
        while start < len(steps):
            stop = int(ends[ends.searchsorted(min(start + size - self._count, len(steps)))])
            self._waiting.append(self._tap.take(Steps(steps.records[start:stop], steps.messages[start:stop])))
            self._count, start = self._count + len(self._waiting[-1].samples), stop
            if self._count >= size:
                self.flush()

    def finish(self) -> None:
        """For a spool that is to be read."""
        self.flush()
        Upkeep(self._folder.parent, Settings()).compact()

    def hand_over(self, names: Collection[str], settings: Settings) -> int:
        """Moves some channels' samples to the recorder, but for the times that it has already. Returns how many."""
        self.flush()
        recorded, upkeep, added = Recorded(settings.state_dir), Upkeep(settings.state_dir, settings), 0
        for file in Listing(self._folder).samples:
            rows = Rows.joined(parquet.read_all(file), SAMPLE_COLUMNS)
            if len(rows := rows.at(Selection.of(names).has_keys(rows["key"]))):
                selection = Selection(np.unique(rows["key"]), rows["time"].min(), rows["time"].max())
                rows = rows.at(~_is_within(rows, _periods_held(recorded, selection, self._source)))
            file.delete()
            if len(rows):
                parquet.write(recorded.folder, SAMPLES, dataclasses.replace(file.extent, samples=len(rows)), [rows])
                added += len(rows)
        while upkeep.step(time.time()):
            pass
        return added

    def flush(self) -> None:
        if self._count:
            tapped = Tapped(*map(np.concatenate, zip(*self._waiting, strict=True)))
            file_samples(self._folder, self._source, tapped, self._tap.described, time.time(), time.time())
        self._waiting, self._count = [], 0


def _periods_held(recorded: Recorded, selection: Selection, but_for: str) -> Rows:
    def find(moment: Moment) -> Rows:
        parts = [summarised(moment.recent)]
        for file in moment.files.samples:
            if file.extent.source != but_for:
                parts += map(summarised, recorded.read(file, selection, SAMPLE_COLUMNS))
        for file in moment.files.summaries:
            if file.extent.source != but_for:
                parts += recorded.read(file, selection, POINT_COLUMNS)
        return Rows.joined(
            (part.at(selection.overlaps(part["time"], part["last"])) for part in parts), ("key", "time", "last")
        )

    return recorded.at_one_moment(selection, find).sorted_by("key", "time")


def _is_within(samples: Rows, periods: Rows) -> np.ndarray:
    within = np.zeros(len(samples), np.bool_)
    for key in np.unique(periods["key"]):
        own, places = (slice(*rows["key"].searchsorted([key, key + 1])) for rows in (periods, samples))
        times, reach = samples["time"][places], np.maximum.accumulate(periods["last"][own])
        begun = periods["time"][own].searchsorted(times, "right")
        within[places] = (begun > 0) & (times <= reach[begun - 1])
    return within
