"""The thread that moves samples from the state into files, and keeps those in order. No alert waits for it."""

import logging
import queue
import threading
import time
from collections.abc import Callable
from contextlib import suppress

import pyarrow as pa

from streamd.config.durations import HOUR
from streamd.config.errors import counted, printable
from streamd.config.settings import Settings
from streamd.engine.recorder.tap import TAKEN
from streamd.store.durable import DurableEngine
from streamd.store.recorder import recent
from streamd.store.recorder.charting import Charts
from streamd.store.recorder.files import LIVE, Listing
from streamd.store.recorder.filing import file_samples, samples_in_a_file
from streamd.store.recorder.parquet import Damaged
from streamd.store.recorder.upkeep import SHARES, Upkeep, set_aside
from streamd.web.backend import RecorderHealth

log = logging.getLogger(__name__)

_LOOK_EVERY, _TIDY_EVERY, _RETRY_AFTER = 0.25, 10.0, 5.0
_LONGEST_WAIT, _MOST_COMMITS = HOUR, 5000  # before what waits in the state is filed, however little it is
_WAITING_ON_A_FULL_DISK = 100_000  # samples
_MOST_REPORTS = 100


class _Stopping(Exception):
    pass


class Recorder:
    def __init__(self, store: DurableEngine, settings: Callable[[], Settings]) -> None:
        self._store, self._settings = store, settings
        self._upkeep = Upkeep(settings().state_dir, settings(), self._pause)
        self._damage: queue.Queue[Damaged] = queue.Queue(_MOST_REPORTS)
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="recorder", daemon=True)
        self._problem, self._size, self._damaged, self._dropped = "", 0, list[str](), 0
        self._next_tidy = self._next_look = 0.0

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        self._thread.join()

    def reader(self) -> Charts:
        return Charts(self._settings().state_dir, self._report)

    def _report(self, damage: Damaged) -> None:
        with suppress(queue.Full):  # the next reader will find it again
            self._damage.put_nowait(damage)

    def give_way(self) -> bool:
        """For when the state cannot be saved. True if that is worth another try at once."""
        try:
            return self._upkeep.give_way()
        except OSError:
            return False

    def health(self) -> RecorderHealth:
        return RecorderHealth(self._problem, self._size, self._damaged, self._store.recent.dropped)

    def _run(self) -> None:
        with suppress(OSError):
            self._upkeep.inspect()
        while not self._stopping.is_set():
            self._stopping.wait(_LOOK_EVERY if self._attempt(self._work) else _RETRY_AFTER)
        self._attempt(self.file_all)

    def file_all(self) -> None:
        """That wait now; more may come meanwhile."""
        waiting = self._store.recent
        last = max((entry.last for entry in waiting.entries.copy()), default=0)
        while waiting.filed < last and self._file_one(at_once=True):
            pass

    def _attempt(self, work: Callable[[], object]) -> bool:
        waiting, problem = self._store.recent, ""
        try:
            work()
        except _Stopping:
            return True
        except Exception as error:
            cause = error if isinstance(error, OSError) else repr(error)
            problem = f"The recorder cannot write in {self._upkeep.folder}: {printable(str(cause))}"
        if problem != self._problem:
            log.log(logging.ERROR if problem else logging.INFO, "%s", problem or "the recorder works again")
        if waiting.dropped > self._dropped and not (problem and self._dropped):
            log.error("the recorder has dropped %s; they were judged all the same", counted(waiting.dropped, "sample"))
            self._dropped = waiting.dropped
        self._problem = problem
        return not problem

    def _work(self) -> None:
        changed, self._upkeep.settings = self._upkeep.settings is not self._settings(), self._settings()
        is_short = self._upkeep.spare_bytes() < 0 and not self._upkeep.give_way()
        room = self._upkeep.spare_bytes() // TAKEN.itemsize // 2
        self._store.recent.most_waiting = min(max(room, _WAITING_ON_A_FULL_DISK), recent.MOST_WAITING)
        if is_short and self._settings().recorder.enabled:
            raise OSError("the disk is nearly full")
        if self._problem:
            self.file_all()
        while not self._damage.empty():
            set_aside(self._damage.get())
            changed = True
        if changed or self._problem or time.monotonic() >= self._next_tidy:
            self._tidy()
        while not self._stopping.is_set() and self._file_one():
            self._tidy()

    def _tidy(self) -> None:
        self._next_tidy = time.monotonic() + min(_TIDY_EVERY, self._settings().recorder.keep / SHARES)
        while self._upkeep.step(time.time()):
            self._pause()
        files = Listing(self._upkeep.folder)
        self._size, self._damaged = files.size, [str(file.path) for file in files.damaged]
        pa.default_memory_pool().release_unused()

    def _pause(self) -> None:
        """A long merge must not let the state fill up."""
        if self._stopping.is_set():
            raise _Stopping
        if self._upkeep.spare_bytes() < 0 and not self._upkeep.give_way():
            raise OSError("the disk is nearly full")
        if time.monotonic() >= self._next_look:
            self._next_look = time.monotonic() + _LOOK_EVERY
            while self._file_one():
                pass

    def _file_one(self, *, at_once: bool = False) -> bool:
        """Writes one file if that is due."""
        waiting, settings = self._store.recent, self._settings().recorder
        size = min(samples_in_a_file(settings.max_size, len(self._store.engine.table)), waiting.most_waiting // 4)
        entries = [entry for entry in waiting.entries.copy() if entry.last > waiting.filed]
        if not entries:
            return False
        is_old = not 0 <= time.time() - entries[0].stored < min(_LONGEST_WAIT, settings.keep / SHARES)
        if not (at_once or is_old or sum(entry.samples for entry in entries) >= size or len(entries) >= _MOST_COMMITS):
            return False
        if self._upkeep.spare_bytes() < 0:
            raise OSError("the disk is nearly full")
        count = 0
        for last in entries:
            if (count := count + last.samples) >= size:
                break
        with self.reader().state() as connection:
            assert connection
            tapped, channels = (
                recent.read_samples(connection, waiting.filed, last.last),
                recent.read_channels(connection),
            )
        if len(tapped.samples):
            file_samples(self._upkeep.folder, LIVE, tapped, channels, entries[0].stored, last.stored)
        waiting.filed = last.last
        return True
