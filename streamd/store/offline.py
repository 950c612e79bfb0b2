"""Reads a state without taking its folder, so that the daemon may be running or not."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from pathlib import Path

from streamd.config.errors import UserError
from streamd.config.settings import Settings
from streamd.config.windows import in_force
from streamd.engine.engine import Engine
from streamd.store.database import FILE_NAME, FORMAT, Database, StoreError, check_format, read_only
from streamd.store.durable import WINDOWS, DurableEngine
from streamd.store.logbook import Logbook
from streamd.store.recorder.charting import Charts


class _Copy(Database):
    """The state file at one moment."""

    def __init__(self, path: Path) -> None:
        self.path, self._connection = path, read_only(path)
        self._connection.execute("BEGIN")

    @contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        try:
            yield self._connection
        except sqlite3.Error as error:
            raise StoreError(f"{self.path}: {error}") from error

    def close(self) -> None:
        self._connection.close()


class OfflineState:
    """Implements `State`, under the rules of the settings that it is given."""

    def __init__(self, settings: Settings, recorded: Charts) -> None:
        path = settings.state_dir / FILE_NAME
        if check_format(path) < FORMAT:
            raise UserError(f"{path} is missing, or is of an earlier release; start this release's daemon once")
        self.settings, self.history, self._recorded = settings, Logbook(path), recorded
        self._engine = Engine(capacity=settings.capacity.channels, live=True)
        with closing(_Copy(path)) as database:
            store = DurableEngine(database, self._engine, lambda _: [])
            store.recover(settings.channels, self.now())
            self._engine.planned.use(in_force(settings.windows, store.notes(WINDOWS)))

    def recorded(self) -> Charts:
        return self._recorded

    def now(self) -> float:
        return time.time()

    def reading(self) -> AbstractContextManager[Engine]:
        return nullcontext(self._engine)
