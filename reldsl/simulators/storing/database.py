"""The store's SQLite file: opening it wherever it lies, and keeping it whole."""

import os
import re
import sqlite3
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from reldsl.errors import SimulatorError
from reldsl.simulators.fingerprinting.sources import stamp_of
from reldsl.support.portable import is_on_network, is_read_only, sqlite_uri

_APPLICATION_ID = int.from_bytes(b"RELD")
_WAIT_SECONDS = 120
# Moving the log into the main file may take this share of the time, and this much at once.
_CHECKPOINT_SHARE = 0.05
_CHECKPOINT_SECONDS = 0.1
# In bytes. A longer one slows every read, and is moved whatever that takes.
_LONGEST_LOG = 80_000_000
_NO_LOCKS = re.compile(r"SQLITE_(PROTOCOL|NOLFS|IOERR_(SHM.*|.*LOCK))")
_REMEDY = "Mend or move it, give another file with --cache, or use --no-cache."


def default_path(folder: Path) -> Path:
    return folder / ".reldsl" / "runs.sqlite"


class Database:
    def __init__(self, path: Path | None, writable: bool) -> None:
        """Without a path, it lasts as long as this object."""
        self.path, self._is_remote = path, False
        self._checkpoint_due = 0.0
        with self._explaining():
            target = "" if path is None else self._prepare(path, writable)
            self._db = _connect(target)
            # It only ever holds the write lock, while the first moves the log into the main file.
            self._doorkeeper = _connect(target, wait_seconds=0)
            try:
                self._open(writable)
            except BaseException:
                self.close()
                raise

    def _prepare(self, path: Path, writable: bool) -> str:
        if writable:
            _make_room(path)
        target, self._is_remote = sqlite_uri(path.absolute()), is_on_network(path.parent)
        if not os.access(path.parent, os.W_OK):
            return target + ("?mode=ro" if _log_of(path).exists() else "?immutable=1")
        if self._is_remote and writable and path.exists():
            # A write-ahead log is indexed in shared memory, which two machines do not have.
            with closing(_connect(target)) as alone:
                alone.execute("PRAGMA locking_mode = EXCLUSIVE")
                if alone.execute("PRAGMA application_id").fetchone()[0] == _APPLICATION_ID:
                    alone.execute("PRAGMA journal_mode = DELETE")
        return target

    def _open(self, writable: bool) -> None:
        is_new = self._is_empty()
        if is_new and self._pragma("journal_mode") == "wal" and self._is_empty():
            raise sqlite3.DatabaseError("it holds no tables")
        if not is_new and self._pragma("application_id") != _APPLICATION_ID:
            raise sqlite3.DatabaseError("it is another program's database")
        # Its own checkpoints take no write lock.
        self._db.execute("PRAGMA wal_autocheckpoint = 0")
        self.format: int = self._pragma("user_version")
        if self.format > len(FORMATS):
            raise SimulatorError(
                f"the store {self.path} has format {self.format}, which is newer than this release "
                f"reads ({len(FORMATS)}). It was left as it is. Upgrade reldsl, or give another "
                "file with --cache."
            )
        if self.format < len(FORMATS):
            self._migrate(writable)
        # Only now, so that the main file by itself is a store from the first moment.
        if is_new and writable and not self._is_remote:
            self._use_write_ahead_log()
        self._db.execute("PRAGMA synchronous = NORMAL")
        self._db.execute("PRAGMA cache_size = -100000")
        self._db.execute(f"PRAGMA journal_size_limit = {_LONGEST_LOG}")

    def _migrate(self, writable: bool) -> None:
        """One transaction that only adds, so a kill leaves either format whole."""
        if not writable:
            for statement in (s for added in FORMATS[self.format :] for s in added):
                self._db.execute(statement.replace("CREATE TABLE", "CREATE TEMP TABLE"))
            return
        with self.writing():
            for statement in (
                s for added in FORMATS[self._pragma("user_version") :] for s in added
            ):
                self._db.execute(statement)
            self._db.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            self._db.execute(f"PRAGMA user_version = {len(FORMATS)}")
        self.format = len(FORMATS)

    def _use_write_ahead_log(self) -> None:
        # This switch does not wait for a lock by itself when two solves create the store at once.
        deadline = time.monotonic() + _WAIT_SECONDS
        while True:
            try:
                self._db.execute("PRAGMA journal_mode = WAL")
                return
            except sqlite3.OperationalError as error:
                if "locked" not in str(error) or time.monotonic() > deadline:
                    raise
                time.sleep(0.01)

    def _pragma(self, name: str) -> Any:
        return self._db.execute(f"PRAGMA {name}").fetchone()[0]

    def _is_empty(self) -> bool:
        return not self._db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]

    def close(self) -> None:
        self._doorkeeper.close()
        self._db.close()

    def rows(self, query: str, *values: Any) -> Iterator[Any]:
        with self._explaining():
            yield from self._db.execute(query, values)

    def value(self, query: str, *values: Any) -> Any:
        """The first column of the first row, or None."""
        found = list(self.rows(query, *values))
        return found[0][0] if found else None

    def change(self, statement: str, rows: Iterable[Sequence[Any]]) -> int:
        """Inside `writing`. Says how many rows changed."""
        return self._db.executemany(statement, rows).rowcount

    @contextmanager
    def writing(self, waits_for_disk: bool = False) -> Iterator[None]:
        """One transaction. It outlasts a kill; if it waits for the disk, a power cut too."""
        with self._explaining():
            if waits_for_disk:
                self._db.execute("PRAGMA synchronous = FULL")
            with self._db:
                self._db.execute("BEGIN IMMEDIATE")
                yield
            if waits_for_disk:
                self._db.execute("PRAGMA synchronous = NORMAL")
        self._checkpoint()

    def _checkpoint(self) -> None:
        """People copy the main file alone, so it is kept up to date where that costs little.

        SQLite before 3.51.3 can lose commits if another connection restarts the log just as a
        checkpoint begins ("The WAL-Reset Bug" in its manual). With the write lock held, none can.
        """
        started = time.monotonic()
        if self.path is None or self._is_remote:
            return
        log = stamp_of(str(_log_of(self.path)))
        if started < self._checkpoint_due and not (log and log.size > _LONGEST_LOG):
            return
        # The run is safe in the log whether this works or not.
        with suppress(sqlite3.Error), self._doorkeeper:
            self._doorkeeper.execute("BEGIN IMMEDIATE")
            self._db.execute("PRAGMA main.wal_checkpoint(PASSIVE)").fetchall()
        earliest = started - _CHECKPOINT_SECONDS / _CHECKPOINT_SHARE
        spent = time.monotonic() - started
        self._checkpoint_due = max(self._checkpoint_due, earliest) + spent / _CHECKPOINT_SHARE

    def shrink(self) -> None:
        """Gives the room of deleted rows back to the disk, unless that lacks room for a copy."""
        with suppress(sqlite3.Error):
            self._db.execute("VACUUM")
        self._checkpoint()

    @contextmanager
    def decoding(self, table: str) -> Iterator[None]:
        """Round code that takes a table's cells to be as they were written."""
        with self._explaining():
            try:
                yield
            except (ValueError, TypeError):
                raise sqlite3.DatabaseError(
                    f"a cell of its table '{table}' cannot be read"
                ) from None

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            cause = getattr(error, "strerror", None) or str(error)
            state, remedy = self._diagnosis(error, cause)
            raise SimulatorError(
                f"the store {self.path} {state} ({cause}). It was left as it is. {remedy}"
            ) from None

    def _diagnosis(self, error: Exception, cause: str) -> tuple[str, str]:
        lacks_locks = _NO_LOCKS.fullmatch(getattr(error, "sqlite_errorname", ""))
        if lacks_locks or (self._is_remote and re.search("locked|I/O", cause)):
            return (
                "is in a folder where files cannot be locked, as on some network folders",
                "Copy it to a local disk and name the copy with --cache.",
            )
        if isinstance(error, PermissionError) or "readonly" in cause:
            return "is read-only", _REMEDY
        if "full" in cause:
            return "cannot grow", "Free some space and solve again."
        if isinstance(error, OSError) or re.search("locked|I/O|unable to open", cause):
            return "cannot be used", _REMEDY
        if self.path is not None and re.search("no tables|malformed", cause):
            log = _log_of(self.path).name
            return "is incomplete or damaged", (
                f"If it is a copy made during a solve or after a kill, its runs are in {log} "
                f"beside the original: copy both files. Otherwise: {_REMEDY}"
            )
        return "is damaged or is not a reldsl store", _REMEDY


def _connect(target: str, wait_seconds: float = _WAIT_SECONDS) -> sqlite3.Connection:
    return sqlite3.connect(
        target, timeout=wait_seconds, isolation_level=None, check_same_thread=False, uri=True
    )


def _log_of(path: Path) -> Path:
    return path.with_name(f"{path.name}-wal")


def _make_room(path: Path) -> None:
    for existing in (path, path.parent):
        if existing.exists() and is_read_only(existing):
            raise PermissionError(0, f"{existing.name or existing} may not be written")
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.parent.name == ".reldsl" and not (path.parent / ".gitignore").exists():
        (path.parent / ".gitignore").write_text("*\n")


_FORMAT_1 = (
    """CREATE TABLE simulators (
        id INTEGER PRIMARY KEY AUTOINCREMENT, fingerprint TEXT NOT NULL UNIQUE,
        name TEXT NOT NULL, inputs TEXT NOT NULL, outputs TEXT NOT NULL)""",
    """CREATE TABLE models (
        file TEXT NOT NULL, simulator INTEGER NOT NULL, PRIMARY KEY (file, simulator))""",
    """CREATE TABLE runs (
        id INTEGER PRIMARY KEY AUTOINCREMENT, simulator INTEGER NOT NULL, digest BLOB NOT NULL,
        inputs BLOB NOT NULL, outputs BLOB, error TEXT, allowance TEXT, seconds REAL)""",
    "CREATE UNIQUE INDEX runs_by_inputs ON runs (simulator, digest)",
    "CREATE INDEX runs_in_order ON runs (simulator)",
    """CREATE TABLE starts (
        solve TEXT NOT NULL, simulator INTEGER NOT NULL, runs TEXT NOT NULL,
        PRIMARY KEY (solve, simulator))""",
)

_FORMAT_2 = (
    """CREATE TABLE versions (
        simulator INTEGER PRIMARY KEY, identity TEXT NOT NULL, parts TEXT NOT NULL)""",
    """CREATE TABLE sources (
        simulator INTEGER NOT NULL, name TEXT NOT NULL, use TEXT NOT NULL, digest TEXT NOT NULL,
        origin TEXT NOT NULL, remains TEXT, PRIMARY KEY (simulator, name))""",
    """CREATE TABLE requests (
        sheet TEXT NOT NULL, number INTEGER, simulator INTEGER NOT NULL, asked BLOB, taken BLOB)""",
)

_FORMAT_3 = (
    """CREATE TABLE rounds (
        solve TEXT NOT NULL, number INTEGER NOT NULL, simulator INTEGER NOT NULL,
        is_retraced INTEGER NOT NULL, asked BLOB NOT NULL, PRIMARY KEY (solve, number))""",
    """CREATE TABLE results (
        solve TEXT PRIMARY KEY, simulator INTEGER NOT NULL, finished BLOB NOT NULL)""",
    """CREATE TABLE progress (
        solve TEXT NOT NULL, simulator INTEGER NOT NULL, runs INTEGER NOT NULL,
        PRIMARY KEY (solve, simulator))""",
    "INSERT INTO progress SELECT '', simulator, count(*) FROM runs WHERE simulator NOTNULL GROUP BY 2",
)

FORMATS = (_FORMAT_1, _FORMAT_2, _FORMAT_3)
