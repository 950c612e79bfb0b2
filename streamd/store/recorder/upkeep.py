"""Keeps the recorder's folder in order: merges files, sums them up, and deletes them by age and by size."""

import dataclasses
import itertools
import logging
import shutil
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import orjson

from streamd.config.durations import DAY
from streamd.config.moments import parse_time
from streamd.config.settings import Settings
from streamd.engine.recorder.points import mean_intervals, summarised
from streamd.engine.recorder.rows import MICROS, Rows, Selection, key_for, micros
from streamd.store.database import FILE_NAME
from streamd.store.recorder import parquet
from streamd.store.recorder.aliases import Aliases
from streamd.store.recorder.files import AROUND_ALERTS, DAMAGED, SAMPLES, SUMMARIES, UNFINISHED, Extent, File, Listing
from streamd.store.recorder.merging import Bounds, merged, worth_merging
from streamd.store.recorder.reading import Recorded

log = logging.getLogger(__name__)

SHARES = 16  # a file holds at most this part of `max_size` and of `keep`; two parts stay free for those being written
_SPARED = 128 << 20  # bytes of the disk, beside the state's own size, that stay free for it to grow into
# A file with fewer samples than both of these, in all and of one channel, needs no summary until it is deleted.
_QUICK_TO_READ, _QUICK_FOR_ONE = 4_000_000, 50_000
_AROUND, _LONGEST_AROUND = 1500, 60 * DAY  # samples on either side of an alert's onset, start and end


class Upkeep:
    """`pause` is called between two pieces of work on a file, and may raise to give that file up."""

    def __init__(self, state_dir: Path, settings: Settings, pause: Callable[[], None] = lambda: None) -> None:
        self.settings, self._state_dir, self._pause = settings, state_dir, pause
        self._recorded = Recorded(state_dir)
        self.folder = self._recorded.folder

    def inspect(self) -> None:
        """For a start: clears what a crash has left unfinished, and sets aside each file that does not even open."""
        for path in self.folder.glob(f"*/*{UNFINISHED}"):
            path.unlink()
        files = Listing(self.folder)
        for file in set(files.all) - set(files.damaged):
            try:
                list(parquet.read(file, Selection.of([]), ["key"]))
            except parquet.Damaged as damage:
                set_aside(damage)

    def spare_bytes(self) -> int:
        """Of the disk, for the recorder. Below zero, it must give some back."""
        disk, state = shutil.disk_usage(self._state_dir), 0
        with suppress(OSError):
            state = (self._state_dir / FILE_NAME).stat().st_size
        spared = min(_SPARED + min(state, 8 * _SPARED), disk.total // 4)
        if disk.free < 2 * spared:  # the state file never shrinks, but it grows into its own free pages first
            with suppress(OSError), self._recorded.state() as connection:
                query = "SELECT freelist_count * page_size FROM pragma_freelist_count, pragma_page_size"
                spared -= min(connection.execute(query).fetchone()[0] if connection else 0, spared * 3 // 4)
        return disk.free - spared

    def give_way(self) -> bool:
        """Deletes the oldest files at once, for as long as the disk is short of room. True if it deleted any."""
        deleted = False
        while self.spare_bytes() < 0:
            files = Listing(self.folder)
            if not (file := _oldest(files.outdated or files.damaged or files.samples or files.all)):
                break
            log.warning("the disk is nearly full, so the recorder deletes %s", file.path)
            file.delete()
            deleted = True
        return deleted

    def step(self, now: float) -> bool:
        """Does the most urgent piece of work. False if there is none."""
        files = Listing(self.folder)
        try:
            for file in files.outdated:
                file.delete()
            return bool(files.outdated) or self._delete_one(files, now) or self._merge(files) or self._sum_up(files)
        except parquet.Damaged as damage:
            set_aside(damage)
            return True

    def compact(self) -> None:
        """Merges and sums up, and deletes no sample."""
        while self._merge(files := Listing(self.folder)) or self._sum_up(files):
            for file in Listing(self.folder).outdated:
                file.delete()

    def _delete_one(self, files: Listing, now: float) -> bool:
        recorder, lasting = self.settings.recorder, [*files.summaries, *files.around_alerts]
        for file in (*files.damaged, *files.samples, *lasting):
            keep = self.settings.history_retention if file in lasting else recorder.keep
            if file.extent.until + 1 < now - keep:
                return self._retire(file, files, now)
        room = min(recorder.max_size, files.size + self.spare_bytes()) * (SHARES - 2) // SHARES
        if files.size <= room or not files.all:
            return False
        crowding = sum(file.size for file in lasting) > room / 2 > 0
        oldest = _oldest(files.damaged or (lasting if crowding else files.samples or lasting))
        return oldest is not None and self._retire(oldest, files, None)

    def _retire(self, file: File, files: Listing, now: float | None) -> bool:
        """`now` is given for a file that goes because of its age."""
        try:
            if file in files.summary_of:
                self._sum_up_one(file, files)
                self._keep_around_alerts(file, file.extent)
            elif now and file in files.around_alerts:  # an alert that lasted long is on record for longer
                again = int(now - self.settings.history_retention * (SHARES - 1) / SHARES) + 1
                self._keep_around_alerts(file, dataclasses.replace(file.extent, since=again, until=again))
        except OSError:
            if now and self.spare_bytes() > file.size:
                raise
        file.delete()
        return True

    def _keep_around_alerts(self, file: File, extent: Extent) -> None:
        times = self._alert_times(file.extent)
        kept = filter(len, (part.at(_is_around(part, times)) for part in self._paused(parquet.read_all(file))))
        if times and (first := next(kept, None)):
            parquet.write(self.folder, AROUND_ALERTS, extent, itertools.chain([first], kept))

    def _alert_times(self, extent: Extent) -> dict[int, list[int]]:
        """By the key of the channel."""
        dates = "json_extract(CAST(record AS TEXT), '$.time'), json_extract(CAST(record AS TEXT), '$.onset')"
        times: dict[int, list[int]] = defaultdict(list)
        with self._recorded.state() as connection:
            query = f"SELECT json_group_array(json_array(channel, {dates})) FROM alerts"
            records = orjson.loads(connection.execute(query).fetchone()[0]) if connection else []
            aliases = Aliases(connection)
        for channel, *written in records:
            for seconds in map(parse_time, written):
                if extent.start - _LONGEST_AROUND <= seconds <= extent.end + _LONGEST_AROUND:
                    times[key_for(channel)].append(micros(seconds))
        for key, own in list(times.items()) if aliases else ():
            for earlier in aliases.with_earlier(np.array([key])).tolist():
                times[earlier] = sorted({*times[earlier], *own})
        return times

    def _merge(self, files: Listing) -> bool:
        recorder, retention = self.settings.recorder, self.settings.history_retention
        for kind, some, bounds in (
            (SAMPLES, files.samples, Bounds(recorder.max_size // SHARES, recorder.keep / SHARES, True)),
            (SUMMARIES, files.summaries, Bounds(recorder.max_size // SHARES, retention / SHARES, False)),
            (AROUND_ALERTS, files.around_alerts, Bounds(recorder.max_size // SHARES, retention / SHARES, False)),
        ):
            for neighbours in _runs(some, files.samples if kind != SAMPLES else files.summaries):
                chosen = worth_merging(neighbours, bounds)
                if chosen and sum(file.size for file in chosen) < self.spare_bytes():
                    extent = Extent.over([file.extent for file in chosen])
                    parquet.write(self.folder, kind, extent, self._paused(merged(chosen)))
                    return True
        return False

    def _sum_up(self, files: Listing) -> bool:
        due = (
            file
            for file in files.samples
            if file.extent.samples >= _QUICK_TO_READ or file.extent.busiest >= _QUICK_FOR_ONE
        )
        return self.spare_bytes() > 0 and any(self._sum_up_one(file, files) for file in due)

    def _sum_up_one(self, file: File, files: Listing) -> bool:
        if files.summary_of[file]:
            return False
        parquet.write(self.folder, SUMMARIES, file.extent, map(summarised, self._paused(parquet.read_all(file))))
        return True

    def _paused(self, parts: Iterable[Rows]) -> Iterator[Rows]:
        for part in parts:
            self._pause()
            yield part


def set_aside(damage: parquet.Damaged) -> None:
    """It stays, under another name, until its age or the room ends that."""
    path = damage.file.path
    with suppress(FileNotFoundError):
        path.replace(path.with_name(path.name + DAMAGED))
        log.error("%s, and is set aside; only what it held is lost", damage)


def _oldest(among: list[File]) -> File | None:
    """Each source's files go in the order of arrival, and of those the one with the oldest samples."""
    firsts = {(file.kind, file.extent.source): file for file in reversed(among)}
    return min(firsts.values(), key=lambda file: file.extent.end, default=None)


def _runs(files: list[File], others: list[File]) -> Iterator[list[File]]:
    """Files of one source that have none of the others between them."""
    ordered = sorted([*files, *others], key=lambda file: file.extent.messages)
    own = set(files)
    for (_, is_own), run in itertools.groupby(ordered, lambda file: (file.extent.source, file in own)):
        if is_own:
            yield list(run)


def _is_around(samples: Rows, alert_times: dict[int, list[int]]) -> np.ndarray:
    near, starts = np.zeros(len(samples), np.bool_), samples.starts()
    reaches = np.minimum(_AROUND * mean_intervals(samples)[0], _LONGEST_AROUND * MICROS)
    for reach, (start, stop) in zip(reaches, itertools.pairwise([*starts.tolist(), len(samples)]), strict=True):
        if marks := sorted(alert_times.get(int(samples["key"][start]), ())):
            times = samples["time"][start:stop]
            near[start:stop] = np.searchsorted(marks, times - reach) < np.searchsorted(marks, times + reach, "right")
    return near
