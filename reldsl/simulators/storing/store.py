"""The SQLite store of simulator runs. docs/store.md describes the format."""

import hashlib
import json
import math
import operator
import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from types import NoneType
from typing import NamedTuple

import numpy as np

from reldsl.simulators.fingerprinting.sources import Use
from reldsl.simulators.job import unpack_values
from reldsl.simulators.storing.database import Database
from reldsl.simulators.storing.records import Record
from reldsl.support.arrays import Array

_QUERY_SIZE = 900
_SELECT_RUNS = "SELECT id, digest, inputs, outputs, error, allowance, seconds FROM runs"
# An imported run has no time.
_UNNOTED = "outputs IS NOT NULL AND allowance IS NULL AND seconds IS NOT NULL"
_INTO_SOURCES = "INTO sources VALUES (?, ?, ?, ?, ?, ?)"
# Waiting for the disk guards against a power cut too, and is free next to a run this long.
_COSTLY_SECONDS = 1.0


class Run(NamedTuple):
    """Inputs and outputs are little-endian doubles. A failed run has an error and no outputs."""

    inputs: bytes
    outputs: bytes | None
    error: str | None = None
    # The time-out and retries under which it failed: with more of either it may succeed. Of one that
    # patterns have read and checked, their remarks as a JSON object.
    allowance: str | None = None
    seconds: float | None = None


class Totals(NamedTuple):
    runs: int
    failed: int
    seconds: float


class Version(NamedTuple):
    """One state of a simulator and of what it reads."""

    id: int
    fingerprint: str
    name: str
    # None for a version of format 1 that no solve has used since.
    identity: str | None
    parts: dict[str, str] | None

    @property
    def is_joint(self) -> bool:
        """Whether it is no runs, but a record of the points at which several simulators ran together."""
        return "+" in self.name


def keys_of(inputs: Array) -> list[bytes]:
    """The stored form of each row. Adding 0 turns -0.0 into 0.0."""
    rows = np.ascontiguousarray(inputs + 0.0, dtype="<f8")
    return rows.view(f"V{8 * rows.shape[1]}").ravel().tolist()


def values_of(packed: Sequence[bytes | None], columns: int) -> Array:
    """Rows from their stored form; NaN for a run without a value."""
    blank = np.full(columns, np.nan, "<f8").tobytes()
    return np.frombuffer(b"".join(row or blank for row in packed), "<f8").reshape(-1, columns)


def digest_of(inputs: bytes) -> bytes:
    return hashlib.blake2b(inputs, digest_size=16).digest()


def _is_whole(run: Run, digest: object, size: int) -> bool:
    inputs, outputs, error, note, seconds = run
    if not (isinstance(inputs, bytes) and digest_of(inputs) == digest):
        return False
    if type(seconds) not in (float, NoneType) or type(note) not in (str, NoneType):
        return False
    if outputs is None:
        return isinstance(error, str)
    is_sized = isinstance(outputs, bytes) and len(outputs) == (size or len(outputs) // 8 * 8 or -1)
    return (
        is_sized
        and all(map(math.isfinite, unpack_values(outputs)))
        and (not note or _is_note(note))
    )


def _is_note(text: str) -> bool:
    try:
        return all(isinstance(value, str) for value in json.loads(text).values())
    except (ValueError, AttributeError):
        return False


def _check_texts(*cells: object) -> None:
    if not all(isinstance(cell, str) and "\0" not in cell for cell in cells):
        raise ValueError


def _source_rows(simulator: int, records: Sequence[Record]) -> list[tuple[object, ...]]:
    return [
        (simulator, _safe(r.name), r.use.value, r.digest, _safe(r.origin), r.left) for r in records
    ]


def _safe(path: str) -> str | bytes:
    """A file name from an old system may not be text."""
    return path if path.isprintable() else os.fsencode(path)


class Store:
    def __init__(self, path: Path | None, writable: bool = True) -> None:
        """Without a path, the runs last as long as this object."""
        self.database = self._db = Database(path, writable)
        # By simulator, the ids of the runs that were passed over for a cell that is not as it was written.
        self.damaged: dict[int, set[int]] = defaultdict(set)

    def close(self) -> None:
        self._db.close()

    def register(
        self,
        fingerprint: str,
        name: str,
        inputs: list[str],
        outputs: list[str],
        model: str,
        claim: tuple[str, Mapping[str, str]] | None = None,
        records: Sequence[Record] = (),
    ) -> int:
        """`claim` is a version's identity and parts, and `records` are what it starts with."""
        with self._db.writing():
            row = (fingerprint, name, json.dumps(inputs), json.dumps(outputs))
            self._db.change("INSERT OR IGNORE INTO simulators VALUES (NULL, ?, ?, ?, ?)", [row])
            query = "SELECT id FROM simulators WHERE fingerprint = ?"
            id: int = self._db.value(query, fingerprint)
            self._db.change("INSERT OR IGNORE INTO models VALUES (?, ?)", [(model, id)])
            claims = [(id, claim[0], json.dumps(claim[1]))] if claim else []
            self._db.change("INSERT OR IGNORE INTO versions VALUES (?, ?, ?)", claims)
            self._db.change(f"INSERT OR IGNORE {_INTO_SOURCES}", _source_rows(id, records))
        return id

    def with_identity(self, identity: str | None) -> list[Version]:
        return [v for v in self._versions("identity IS ?", identity) if not v.is_joint]

    def used_by(self, model: str, alone: bool = False) -> list[Version]:
        users = "count(*) = 1 AND min(file) = ?" if alone else "max(file = ?)"
        condition = f"id IN (SELECT simulator FROM models GROUP BY simulator HAVING {users})"
        return self._versions(condition, model)

    def _versions(self, condition: str, value: str | None) -> list[Version]:
        query = (
            "SELECT id, fingerprint, name, identity, parts FROM simulators "
            f"LEFT JOIN versions ON simulator = id WHERE {condition} ORDER BY id"
        )
        rows = list(self._db.rows(query, value))
        with self._db.decoding("versions"):
            found = [
                Version._make((*row, parts and dict(json.loads(parts)))) for *row, parts in rows
            ]
            for stored in found:
                _check_texts(
                    stored.fingerprint,
                    stored.name,
                    stored.identity or "",
                    *(stored.parts or {}).values(),
                )
        return found

    def totals(self, simulator: int) -> Totals:
        query = "SELECT count(*), count(error), total(seconds) FROM runs WHERE simulator = ?"
        (totals,) = self._db.rows(query, simulator)
        return Totals(*totals)

    def newest(self, simulator: int) -> int:
        """The id of its last run; 0 if it has none."""
        return self._db.value("SELECT max(id) FROM runs WHERE simulator = ?", simulator) or 0

    def records(self, simulator: int) -> list[Record]:
        query = "SELECT name, use, digest, origin, remains FROM sources WHERE simulator = ?"
        rows = list(self._db.rows(query, simulator))
        with self._db.decoding("sources"):
            found = [
                Record(os.fsdecode(name), Use(use), digest, os.fsdecode(origin), left)
                for name, use, digest, origin, left in rows
            ]
            for stored in found:
                _check_texts(stored.name, stored.digest, stored.origin, stored.left or "")
        return found

    def put_records(self, simulator: int, records: Sequence[Record]) -> str:
        """All or none. Returns a name under which another solve has read something else."""
        with self._db.writing():
            read = {r.name: r.digest for r in self.records(simulator) if r.use is Use.READ}
            for record in records:
                if record.use is Use.READ and read.get(record.name, record.digest) != record.digest:
                    return record.name
            kept = [r for r in records if r.name not in read or r.use in (Use.READ, Use.REWRITTEN)]
            self._db.change(f"INSERT OR REPLACE {_INTO_SOURCES}", _source_rows(simulator, kept))
        return ""

    def find(self, simulator: int, inputs: Sequence[bytes]) -> dict[bytes, Run]:
        digests = sorted(map(digest_of, inputs))
        return {run.inputs: run for run in self._select(simulator, "digest", digests).values()}

    def with_ids(self, simulator: int, ids: Sequence[int]) -> dict[int, Run]:
        return self._select(simulator, "id", ids)

    def inputs(self, simulator: int, size: int) -> Iterator[tuple[int, bytes]]:
        """The stored inputs of this many bytes, with their ids. They are not checked for damage."""
        query = (
            "SELECT id, inputs FROM runs "
            "WHERE simulator = ? AND typeof(inputs) = 'blob' AND length(inputs) = ?"
        )
        return self._db.rows(query, simulator, size)

    def _select(self, simulator: int, column: str, keys: Sequence[bytes | int]) -> dict[int, Run]:
        found: dict[int, Run] = {}
        for start in range(0, len(keys), _QUERY_SIZE):
            part = keys[start : start + _QUERY_SIZE]
            query = (
                f"{_SELECT_RUNS} WHERE simulator = ? AND {column} IN ({','.join('?' * len(part))})"
            )
            found.update(self._whole(simulator, query, simulator, *part))
        return found

    def _whole(self, simulator: int, query: str, *values: object) -> Iterator[tuple[int, Run]]:
        """The runs that a query selects, with their ids, but for those with a damaged cell."""
        size = 8 * len(self.columns(simulator)[1])
        for id, digest, *cells in self._db.rows(query, *values):
            if _is_whole(run := Run(*cells), digest, size):
                yield id, run
            else:
                self.damaged[simulator].add(id)

    def columns(self, simulator: int) -> tuple[list[str], ...]:
        """The names of its inputs and of its outputs. A joint record has none."""
        query = "SELECT inputs, outputs FROM simulators WHERE id = ?"
        with self._db.decoding("simulators"):
            (lists,) = list(self._db.rows(query, simulator)) or [("[]", "[]")]
            return tuple([*json.loads(names)] for names in lists)

    def without_note(self, simulator: int) -> list[Run]:
        """The runs with a value that were made here and have no note of how they were read."""
        query = f"{_SELECT_RUNS} WHERE simulator = ? AND {_UNNOTED}"
        return [run for _, run in self._whole(simulator, query, simulator)]

    def put_notes(self, simulator: int, note: str) -> None:
        with self._db.writing():
            query = f"UPDATE runs SET allowance = ? WHERE simulator = ? AND {_UNNOTED}"
            self._db.change(query, [(note, simulator)])

    def add(self, simulator: int, runs: Sequence[Run], solve: str = "", progress: int = 0) -> int:
        """Commits at once and says how many were new. A stored success is never replaced.

        `progress` is the number of runs that this `solve` then has.
        """
        with self._db.writing(sum(run.seconds or 0 for run in runs) > _COSTLY_SECONDS):
            if solve:
                row = solve, simulator, progress
                self._db.change("INSERT OR REPLACE INTO progress VALUES (?, ?, ?)", [row])
            return self.put(simulator, runs, replaces=False)

    def progress(self, solve: str, simulator: int) -> int:
        """The runs that it had when it last made one. Of no solve, those from before format 3."""
        query = "SELECT runs FROM progress WHERE solve = ? AND simulator = ?"
        count = self._db.value(query, solve, simulator)
        return count if isinstance(count, int) else 0

    def put(self, simulator: int, runs: Sequence[Run], replaces: bool) -> int:
        """Inside a transaction. A run takes the place of its damaged self."""
        if damaged := self.damaged.get(simulator):
            pairs = [(id, digest_of(run.inputs)) for id in damaged for run in runs]
            self._db.change("UPDATE runs SET outputs = NULL WHERE id = ? AND digest = ?", pairs)
        return self._db.change(
            "INSERT INTO runs VALUES (NULL, ?, ?, ?, ?, ?, ?, ?) "
            "ON CONFLICT (simulator, digest) DO UPDATE SET inputs = excluded.inputs, "
            "outputs = excluded.outputs, error = excluded.error, allowance = excluded.allowance, "
            f"seconds = excluded.seconds{'' if replaces else ' WHERE outputs IS NULL'}",
            [(simulator, digest_of(run.inputs), *run) for run in runs],
        )

    def runs(self, simulator: int, newest: int = -1) -> Iterator[tuple[int, Run]]:
        """The stored runs with their ids, oldest first; only the `newest` ones if that is given."""
        query = (
            f"{_SELECT_RUNS} WHERE simulator = ? AND id >= (SELECT min(id) FROM "
            "(SELECT id FROM runs WHERE simulator = ? ORDER BY id DESC LIMIT ?)) ORDER BY id"
        )
        return self._whole(simulator, query, simulator, simulator, newest)

    def start(self, solve: str, simulator: int, choose: Callable[[], list[int]]) -> dict[int, Run]:
        """The runs a solve starts from: chosen the first time, and the same ever after."""
        if self.start_ids(solve, simulator) is None:
            row = (solve, simulator, json.dumps(choose()))
            with self._db.writing():
                self._db.change("INSERT OR IGNORE INTO starts VALUES (?, ?, ?)", [row])
        return self.with_ids(simulator, self.start_ids(solve, simulator) or [])

    def start_ids(self, solve: str, simulator: int) -> list[int] | None:
        query = "SELECT runs FROM starts WHERE solve = ? AND simulator = ?"
        with self._db.decoding("starts"):
            ids = json.loads(self._db.value(query, solve, simulator) or "null")
            return None if ids is None else [*map(operator.index, ids)]

    def clear(self, simulators: Sequence[int], only_failed: bool) -> None:
        rows = [(simulator,) for simulator in simulators]
        with self._db.writing():
            failed = " AND outputs IS NULL" * only_failed
            if self._db.change(f"DELETE FROM runs WHERE simulator = ?{failed}", rows):
                self._db.change("DELETE FROM progress WHERE simulator = ?", rows)
            for table in () if only_failed else ("starts", "rounds", "results"):
                self._db.change(f"DELETE FROM {table} WHERE simulator = ?", rows)
        self._db.shrink()


class SheetRow(NamedTuple):
    """A row of a sheet. Inputs are little-endian doubles."""

    number: int | None
    simulator: int
    # None for a run of the user's own.
    asked: bytes | None
    # The inputs of the stored run that came from it; None while it is not filled in.
    taken: bytes | None


def read_requests(store: Store, sheet: str) -> list[SheetRow]:
    query = "SELECT number, simulator, asked, taken FROM requests WHERE sheet = ? ORDER BY rowid"
    rows = list(map(SheetRow._make, store.database.rows(query, sheet)))
    with store.database.decoding("requests"):
        for row in rows:
            keys = [bytes(memoryview(key)) for key in (row.asked, row.taken) if key is not None]
            if not isinstance(row.number, int | None) or any(len(key) % 8 for key in keys):
                raise ValueError
    return rows


def write_requests(
    store: Store, sheet: str, simulator: int, requests: Sequence[SheetRow], runs: Sequence[Run]
) -> None:
    """The sheet has the last word: a run that it corrects is replaced, and one it clears is deleted."""
    database = store.database
    with database.writing(waits_for_disk=True):
        before = {r.taken for r in read_requests(store, sheet) if r.simulator == simulator}
        after = {r.taken for r in requests if r.simulator == simulator}
        withdrawn = [(simulator, digest_of(key)) for key in before - after if key]
        if database.change("DELETE FROM runs WHERE simulator = ? AND digest = ?", withdrawn):
            database.change("DELETE FROM progress WHERE simulator = ?", [(simulator,)])
        store.put(simulator, runs, replaces=True)
        database.change("DELETE FROM requests WHERE sheet = ?", [(sheet,)])
        database.change(
            "INSERT INTO requests VALUES (?, ?, ?, ?, ?)", [(sheet, *r) for r in requests]
        )
