"""The SQLite store of simulator runs. docs/store.md describes the format."""

import hashlib
import json
import os
import re
import sqlite3
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from reldsl.errors import SimulatorError
from reldsl.portable import sqlite_uri

FORMAT_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"RELD")
_WAIT_SECONDS = 120
_QUERY_SIZE = 900
_SCHEMA = (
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
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
)


class Run(NamedTuple):
    """Inputs and outputs are little-endian doubles. A failed run has an error and no outputs."""

    inputs: bytes
    outputs: bytes | None
    error: str | None = None
    # The time-out and retries under which it failed: with more of either it may succeed.
    allowance: str | None = None
    seconds: float | None = None


class Version(NamedTuple):
    """One state of a simulator's code."""

    id: int
    fingerprint: str
    name: str
    runs: int
    failed: int
    seconds: float

    @property
    def is_joint(self) -> bool:
        """Not runs, but a record of the points at which several simulators ran together."""
        return "+" in self.name


def digest_of(inputs: bytes) -> bytes:
    return hashlib.blake2b(inputs, digest_size=16).digest()


def private_folder(folder: Path) -> Path:
    """`.reldsl` inside a folder, made to ignore itself for git."""
    private = folder / ".reldsl"
    private.mkdir(exist_ok=True)
    if not (private / ".gitignore").exists():
        (private / ".gitignore").write_text("*\n")
    return private


def default_path(folder: Path) -> Path:
    return folder / ".reldsl" / "runs.sqlite"


class Store:
    def __init__(self, path: Path | None, writable: bool = True) -> None:
        """Without a path, the runs last as long as this object."""
        self.path = path
        with self._explaining():
            target = ""
            if path is not None:
                if writable:
                    _prepare(path)
                target = sqlite_uri(path.absolute())
                if not os.access(path.parent, os.W_OK):
                    has_log = path.with_name(f"{path.name}-wal").exists()
                    target += "?mode=ro" if has_log else "?immutable=1"
            self._db = sqlite3.connect(
                target,
                timeout=_WAIT_SECONDS,
                isolation_level=None,
                check_same_thread=False,
                uri=True,
            )
            try:
                self._open(writable)
            except BaseException:
                self._db.close()
                raise

    def _open(self, writable: bool) -> None:
        if self._is_new() and writable:
            self._use_write_ahead_log()
            with self._writing():
                for statement in _SCHEMA if self._is_new() else ():
                    self._db.execute(statement)
        if self._pragma("application_id") != _APPLICATION_ID:
            raise sqlite3.DatabaseError("it is another program's database")
        if (version := self._pragma("user_version")) > FORMAT_VERSION:
            raise SimulatorError(
                f"the store {self.path} has format {version}, which is newer than this release "
                f"reads ({FORMAT_VERSION}). It was left as it is. Upgrade reldsl, or give another "
                "file with --cache."
            )
        self._db.execute("PRAGMA synchronous = NORMAL")
        self._db.execute("PRAGMA cache_size = -100000")
        self._db.execute("PRAGMA wal_autocheckpoint = 20000")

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

    def _pragma(self, name: str) -> int:
        return self._db.execute(f"PRAGMA {name}").fetchone()[0]

    def _is_new(self) -> bool:
        return not self._db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]

    def close(self) -> None:
        self._db.close()

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            cause = getattr(error, "strerror", None) or str(error)
            state = "is damaged or is not a reldsl store"
            if isinstance(error, PermissionError) or "readonly" in cause:
                state = "is read-only"
            elif isinstance(error, OSError) or re.search("locked|full|I/O|unable to open", cause):
                state = "cannot be used"
            raise SimulatorError(
                f"the store {self.path} {state} ({cause}). It was left as it is. "
                "Mend or move it, give another file with --cache, or use --no-cache."
            ) from None

    @contextmanager
    def _writing(self) -> Iterator[None]:
        with self._explaining(), self._db:
            self._db.execute("BEGIN IMMEDIATE")
            yield

    def register(
        self, fingerprint: str, name: str, inputs: list[str], outputs: list[str], model: str
    ) -> int:
        with self._writing():
            self._db.execute(
                "INSERT OR IGNORE INTO simulators VALUES (NULL, ?, ?, ?, ?)",
                (fingerprint, name, json.dumps(inputs), json.dumps(outputs)),
            )
            query = "SELECT id FROM simulators WHERE fingerprint = ?"
            simulator = self._db.execute(query, (fingerprint,)).fetchone()[0]
            self._db.execute("INSERT OR IGNORE INTO models VALUES (?, ?)", (model, simulator))
        return simulator

    def find(self, simulator: int, inputs: Sequence[bytes]) -> dict[bytes, Run]:
        digests = sorted(map(digest_of, inputs))
        return {run.inputs: run for run in self._select(simulator, "digest", digests)}

    def _select(self, simulator: int, column: str, keys: Sequence[bytes | int]) -> list[Run]:
        found: list[Run] = []
        with self._explaining():
            for start in range(0, len(keys), _QUERY_SIZE):
                part = keys[start : start + _QUERY_SIZE]
                query = (
                    "SELECT inputs, outputs, error, allowance, seconds FROM runs "
                    f"WHERE simulator = ? AND {column} IN ({','.join('?' * len(part))})"
                )
                found += map(Run._make, self._db.execute(query, (simulator, *part)))
        return found

    def add(self, simulator: int, runs: Sequence[Run]) -> int:
        """Commits at once and says how many were new. A stored success is never replaced."""
        # Waiting for the disk guards against a power cut too, and is free next to a long run.
        is_costly = sum(run.seconds or 0 for run in runs) > 1
        before = self._db.total_changes
        if is_costly:
            self._db.execute("PRAGMA synchronous = FULL")
        with self._writing():
            self._db.executemany(
                "INSERT INTO runs VALUES (NULL, ?, ?, ?, ?, ?, ?, ?) "
                "ON CONFLICT (simulator, digest) DO UPDATE SET outputs = excluded.outputs, "
                "error = excluded.error, allowance = excluded.allowance, "
                "seconds = excluded.seconds WHERE outputs IS NULL",
                [(simulator, digest_of(run.inputs), *run) for run in runs],
            )
        if is_costly:
            self._db.execute("PRAGMA synchronous = NORMAL")
        return self._db.total_changes - before

    def runs(self, simulator: int, newest: int = -1) -> Iterator[tuple[int, Run]]:
        """With their ids, oldest first; only the `newest` ones if that is given."""
        query = (
            "SELECT id, inputs, outputs, error, allowance, seconds FROM runs WHERE simulator = ?1 "
            "AND id >= (SELECT min(id) FROM "
            "(SELECT id FROM runs WHERE simulator = ?1 ORDER BY id DESC LIMIT ?2)) ORDER BY id"
        )
        with self._explaining():
            for id, *fields in self._db.execute(query, (simulator, newest)):
                yield id, Run(*fields)

    def start(self, solve: str, simulator: int, choose: Callable[[], list[int]]) -> list[Run]:
        """The runs a solve starts from: chosen the first time, and the same ever after."""
        query = "SELECT runs FROM starts WHERE solve = ? AND simulator = ?"
        with self._explaining():
            if not self._db.execute(query, (solve, simulator)).fetchone():
                row = (solve, simulator, json.dumps(choose()))
                self._db.execute("INSERT OR IGNORE INTO starts VALUES (?, ?, ?)", row)
            ids = json.loads(self._db.execute(query, (solve, simulator)).fetchone()[0])
        return sorted(self._select(simulator, "id", ids), key=lambda run: run.inputs)

    def versions(self, model: str, fingerprints: Sequence[str]) -> list[Version]:
        """Those with these fingerprints, and older ones that only this model has used."""
        query = f"""
            SELECT s.id, fingerprint, name, count(r.id), count(error), total(seconds)
            FROM simulators s LEFT JOIN runs r ON r.simulator = s.id
            WHERE fingerprint IN ({",".join("?" * len(fingerprints))})
               OR s.id IN (SELECT simulator FROM models GROUP BY simulator
                           HAVING count(*) = 1 AND min(file) = ?)
            GROUP BY s.id ORDER BY s.id"""
        with self._explaining():
            return list(map(Version._make, self._db.execute(query, (*fingerprints, model))))

    def clear(self, simulators: Sequence[int], only_failed: bool) -> None:
        rows = [(simulator,) for simulator in simulators]
        with self._writing():
            failed = " AND outputs IS NULL" if only_failed else ""
            self._db.executemany(f"DELETE FROM runs WHERE simulator = ?{failed}", rows)
            self._db.executemany(
                "DELETE FROM starts WHERE simulator = ?", [] if only_failed else rows
            )


def _prepare(path: Path) -> None:
    # The mode is checked as well because root may write anywhere, yet the user meant it.
    for existing in (path, path.parent):
        if existing.exists() and not (
            existing.stat().st_mode & 0o222 and os.access(existing, os.W_OK)
        ):
            raise PermissionError(0, f"{existing.name or existing} may not be written")
    if path.parent.name == ".reldsl":
        private_folder(path.parent.parent)
    path.parent.mkdir(parents=True, exist_ok=True)
