"""Opens the state file: one writer at a time, a format version, and migrations."""

import fcntl
import os
import sqlite3
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from streamd.config.errors import UserError

FILE_NAME = "streamd.db"
LOCK_NAME = "lock"
_STEPS_BETWEEN_SYNCS = 2000  # of SQLite, in which it copies a few megabytes
_LARGE = 256 << 20  # bytes
_APPLICATION_ID = 0x53544D44  # "STMD"

# Entry n takes the format from version n to n + 1. A released entry never changes; add the next.
MIGRATIONS = [
    """
    CREATE TABLE notes (kind TEXT, name TEXT, value BLOB NOT NULL, PRIMARY KEY (kind, name));
    CREATE TABLE channels (row INTEGER PRIMARY KEY, description BLOB NOT NULL);
    CREATE TABLE states (row INTEGER PRIMARY KEY, state BLOB NOT NULL, checksum INTEGER NOT NULL,
        position INTEGER NOT NULL, episodes BLOB);
    CREATE TABLE journal (number INTEGER PRIMARY KEY, kind TEXT NOT NULL, now REAL NOT NULL,
        deaf REAL NOT NULL, data BLOB NOT NULL, checksum INTEGER NOT NULL);
    CREATE TABLE alerts (number INTEGER PRIMARY KEY AUTOINCREMENT, id TEXT NOT NULL, state TEXT NOT NULL,
        channel TEXT NOT NULL, stored REAL NOT NULL, open INTEGER NOT NULL, held INTEGER NOT NULL,
        record BLOB NOT NULL, UNIQUE (id, state));
    CREATE INDEX open_alerts ON alerts (open) WHERE open;
    CREATE INDEX alerts_by_channel ON alerts (channel, number);
    CREATE TABLE outbox (number INTEGER PRIMARY KEY AUTOINCREMENT, sink TEXT NOT NULL, queued REAL NOT NULL,
        folded_into TEXT, record BLOB NOT NULL);
    CREATE INDEX outbox_by_sink ON outbox (sink, number);
    CREATE TABLE actions (number INTEGER PRIMARY KEY AUTOINCREMENT, stored REAL NOT NULL,
        channel TEXT NOT NULL, record BLOB NOT NULL);
    """,
    # The rows now hold an envelope, which `upgrades` gives them, and the queues go by address, with a ledger.
    "INSERT INTO notes SELECT 'session', 'kept_no_ledger', 'true' WHERE EXISTS (SELECT 1 FROM alerts);",
    # The journal holds steps. What was paged without a ledger is noted, because `learn` may end it before any start.
    """
    INSERT INTO notes SELECT 'session', 'paged_without_ledger', json_group_array(id) FROM alerts WHERE open AND NOT held
        AND EXISTS (SELECT 1 FROM notes WHERE name = 'kept_no_ledger' AND CAST(value AS TEXT) = 'true');
    """,
    # The recorder's part. An action notes the date of its channel's last sample, so that a replay can repeat it.
    """
    CREATE TABLE recent_samples (last INTEGER PRIMARY KEY, stored REAL NOT NULL, count INTEGER NOT NULL,
        samples BLOB NOT NULL, traces BLOB NOT NULL);
    CREATE TABLE recent_channels (key INTEGER PRIMARY KEY, name TEXT NOT NULL, description TEXT NOT NULL,
        needed_to INTEGER);
    CREATE INDEX departed_channels ON recent_channels (needed_to) WHERE needed_to IS NOT NULL;
    CREATE TABLE old_charts (name TEXT PRIMARY KEY, stored REAL NOT NULL, points BLOB NOT NULL);
    CREATE INDEX old_charts_by_age ON old_charts (stored);
    ALTER TABLE actions ADD COLUMN after REAL;
    """,
    # The logbook. `acted` has each channel that an action touched, or with an empty name each piece of equipment.
    # Its `message` is the recorder's latest at that moment, and takes the place of `after`.
    """
    ALTER TABLE alerts ADD COLUMN time REAL
        AS (round((julianday(json_extract(CAST(record AS TEXT), '$.time')) - 2440587.5) * 86400, 3));
    CREATE INDEX alerts_by_time ON alerts (time);
    ALTER TABLE actions ADD COLUMN time REAL
        AS (round((julianday(json_extract(CAST(record AS TEXT), '$.time')) - 2440587.5) * 86400, 3));
    CREATE INDEX actions_by_time ON actions (time);
    CREATE TABLE acted (action INTEGER NOT NULL, channel TEXT NOT NULL, site TEXT, equipment TEXT, message INTEGER);
    INSERT INTO acted SELECT number, channel, NULL, NULL, NULL FROM actions;
    CREATE INDEX acted_by_action ON acted (action);
    CREATE INDEX acted_by_channel ON acted (channel, action);
    CREATE TABLE renames (action INTEGER NOT NULL, earlier TEXT NOT NULL, name TEXT NOT NULL, until REAL NOT NULL);
    CREATE TABLE listening (since REAL PRIMARY KEY, until REAL NOT NULL);
    """,
]
FORMAT = len(MIGRATIONS)


class StoreError(OSError):
    """The state could not be read or written just now. Nothing of the attempt was kept."""


class NoRoom(UserError):
    """The state cannot even be opened, as on a full disk."""


def unusable(verb: str, path: Path, error: Exception) -> UserError:
    full = getattr(error, "sqlite_errorname", "").startswith(("SQLITE_FULL", "SQLITE_IOERR"))
    return (NoRoom if full else UserError)(f"cannot {verb} {path}: {error}")


def damaged(path: Path, cause: object) -> UserError:
    return UserError(
        f"{path} is damaged ({cause}), and was left as it is. Put a backup in its place, "
        f"or move the folder {path.parent} aside to start again with nothing learnt."
    )


class Database:
    def __init__(self, folder: Path, advice: str = "give each its own state_dir") -> None:
        """`advice` is for when the folder is in use."""
        self.path = folder / FILE_NAME
        self._lock = threading.RLock()
        self._claim = _claim(folder, advice)
        try:
            version = check_file(self.path, thorough=self.path.exists() and self.path.stat().st_size < _LARGE)
            self._connection = sqlite3.connect(self.path, isolation_level=None, check_same_thread=False, timeout=10)
            self._connection.executescript(
                "PRAGMA page_size = 4096; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;"
                "PRAGMA journal_size_limit = 67108864; PRAGMA secure_delete = FAST;"
            )
            self._migrations = MIGRATIONS[version:]
            if self._migrations:
                self._begin()
            if not version:  # there is nothing to keep as it was
                self._commit()
        except BaseException as error:
            os.close(self._claim)
            if isinstance(error, sqlite3.Error):
                raise unusable("write", self.path, error) from None
            raise

    @contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        with self._lock:
            try:
                yield self._connection
            except sqlite3.Error as error:
                raise StoreError(f"{self.path}: {error}") from error

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        with self.reading() as connection:
            try:
                if not (self._migrations and connection.in_transaction):
                    self._begin()
                yield connection
                self._commit()
            finally:
                if connection.in_transaction:
                    connection.execute("ROLLBACK")

    def _begin(self) -> None:
        """A migration is part of the first transaction, so a command that saves nothing leaves the format as it was."""
        if self._migrations:
            marks = f"PRAGMA application_id = {_APPLICATION_ID}; PRAGMA user_version = {FORMAT};"
            self._connection.executescript(f"BEGIN IMMEDIATE; {''.join(self._migrations)} {marks}")
        else:
            self._connection.execute("BEGIN IMMEDIATE")

    def _commit(self) -> None:
        self._connection.execute("COMMIT")
        self._migrations = []

    def close(self) -> None:
        with self._lock:
            self._connection.close()
        os.close(self._claim)


def _claim(folder: Path, advice: str) -> int:
    """Locks the folder for this process. The lock dies with it, however it dies."""
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        descriptor = os.open(folder / LOCK_NAME, os.O_RDWR | os.O_CREAT, 0o600)
    except OSError as error:
        raise UserError(f"cannot use {folder} as state_dir: {error.strerror}") from None
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(descriptor)
        raise UserError(f"another streamd is already using {folder}; {advice}") from None
    return descriptor


def read_only(path: Path) -> sqlite3.Connection:
    return sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True, timeout=10)


def _checks(connection: sqlite3.Connection, *, thorough: bool) -> list[str]:
    """A large file's rows and journal are left out: they are read whole at once anyway, each against its checksum."""
    if thorough or sqlite3.sqlite_version_info < (3, 33):
        return ["1"]
    names = {name for (name,) in connection.execute("SELECT name FROM sqlite_master")}
    return sorted(names & {"notes", "channels", "alerts", "outbox", "actions"})


def check_format(path: Path) -> int:
    """As `check_file`, but it reads none of the tables."""
    return _inspect(path, lambda connection: [])


def check_file(path: Path, *, thorough: bool = True) -> int:
    """The format version of a state file, read without changing it; zero if there is none yet."""
    return _inspect(path, lambda connection: _checks(connection, thorough=thorough))


def _inspect(path: Path, checks: Callable[[sqlite3.Connection], list[str]]) -> int:
    if not path.exists():
        return 0
    try:
        with closing(read_only(path)) as connection:
            application, version, tables = (
                connection.execute(question).fetchone()[0]
                for question in ("PRAGMA application_id", "PRAGMA user_version", "SELECT count(*) FROM sqlite_master")
            )
            if tables and application != _APPLICATION_ID:
                raise damaged(path, "it is a database, but not streamd's")
            if version > FORMAT:
                raise UserError(
                    f"{path} has format {version}, from a newer streamd; this one reads up to {FORMAT}. It was left "
                    "as it is. Run the newer release, or restore a backup made before the upgrade."
                )
            for check in checks(connection):
                if (verdict := connection.execute(f"PRAGMA quick_check({check})").fetchone()[0]) != "ok":
                    raise damaged(path, " ".join(verdict.split()))
    except sqlite3.DatabaseError as error:
        if error.sqlite_errorcode == sqlite3.SQLITE_READONLY_ROLLBACK:
            return 0  # killed while the empty file was being set up
        if error.sqlite_errorname.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB")):
            raise damaged(path, error) from None
        raise unusable("open", path, error) from None
    return int(version)


def back_up(folder: Path, target: Path) -> None:
    """Writes a consistent copy of the state, even while a daemon is using it."""
    source = folder / FILE_NAME
    if not check_file(source):
        raise UserError(f"there is no state in {folder}")
    if target.exists():
        raise UserError(f"{target} exists already; choose another name")
    try:
        with closing(read_only(source)) as connection, target.open("xb") as copy:
            # Little by little, or the daemon's next commit would wait for the disk to take all of it.
            connection.set_progress_handler(lambda: os.fdatasync(copy.fileno()), _STEPS_BETWEEN_SYNCS)
            connection.execute("VACUUM INTO ?", (str(target),))
            os.fsync(copy.fileno())
    except (sqlite3.Error, OSError) as error:
        with suppress(OSError):
            target.unlink()
        raise UserError(f"cannot write {target}: {getattr(error, 'strerror', error)}") from None
