"""The SQLite store of simulator runs. docs/store.md describes the format."""

import hashlib
import json
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from reldsl.evaluation.storing.database import Database

_QUERY_SIZE = 900
# Waiting for the disk guards against a power cut too, and is free next to a run this long.
_COSTLY_SECONDS = 1.0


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


class Store:
    def __init__(self, path: Path | None, writable: bool = True) -> None:
        """Without a path, the runs last as long as this object."""
        self.database = self._db = Database(path, writable)

    def close(self) -> None:
        self._db.close()

    def register(
        self, fingerprint: str, name: str, inputs: list[str], outputs: list[str], model: str
    ) -> int:
        with self._db.writing():
            row = (fingerprint, name, json.dumps(inputs), json.dumps(outputs))
            self._db.change("INSERT OR IGNORE INTO simulators VALUES (NULL, ?, ?, ?, ?)", [row])
            query = "SELECT id FROM simulators WHERE fingerprint = ?"
            simulator: int = self._db.value(query, fingerprint)
            self._db.change("INSERT OR IGNORE INTO models VALUES (?, ?)", [(model, simulator)])
        return simulator

    def find(self, simulator: int, inputs: Sequence[bytes]) -> dict[bytes, Run]:
        digests = sorted(map(digest_of, inputs))
        return {run.inputs: run for run in self._select(simulator, "digest", digests)}

    def _select(self, simulator: int, column: str, keys: Sequence[bytes | int]) -> list[Run]:
        found: list[Run] = []
        for start in range(0, len(keys), _QUERY_SIZE):
            part = keys[start : start + _QUERY_SIZE]
            query = (
                "SELECT inputs, outputs, error, allowance, seconds FROM runs "
                f"WHERE simulator = ? AND {column} IN ({','.join('?' * len(part))})"
            )
            found += map(Run._make, self._db.rows(query, simulator, *part))
        return found

    def add(self, simulator: int, runs: Sequence[Run]) -> int:
        """Commits at once and says how many were new. A stored success is never replaced."""
        with self._db.writing(sum(run.seconds or 0 for run in runs) > _COSTLY_SECONDS):
            return self._db.change(
                "INSERT INTO runs VALUES (NULL, ?, ?, ?, ?, ?, ?, ?) "
                "ON CONFLICT (simulator, digest) DO UPDATE SET outputs = excluded.outputs, "
                "error = excluded.error, allowance = excluded.allowance, "
                "seconds = excluded.seconds WHERE outputs IS NULL",
                [(simulator, digest_of(run.inputs), *run) for run in runs],
            )

    def runs(self, simulator: int, newest: int = -1) -> Iterator[tuple[int, Run]]:
        """With their ids, oldest first; only the `newest` ones if that is given."""
        query = (
            "SELECT id, inputs, outputs, error, allowance, seconds FROM runs WHERE simulator = ? "
            "AND id >= (SELECT min(id) FROM "
            "(SELECT id FROM runs WHERE simulator = ? ORDER BY id DESC LIMIT ?)) ORDER BY id"
        )
        for id, *fields in self._db.rows(query, simulator, simulator, newest):
            yield id, Run(*fields)

    def start(self, solve: str, simulator: int, choose: Callable[[], list[int]]) -> list[Run]:
        """The runs a solve starts from: chosen the first time, and the same ever after."""
        query = "SELECT runs FROM starts WHERE solve = ? AND simulator = ?"
        if self._db.value(query, solve, simulator) is None:
            row = (solve, simulator, json.dumps(choose()))
            with self._db.writing():
                self._db.change("INSERT OR IGNORE INTO starts VALUES (?, ?, ?)", [row])
        ids = json.loads(self._db.value(query, solve, simulator))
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
        return list(map(Version._make, self._db.rows(query, *fingerprints, model)))

    def clear(self, simulators: Sequence[int], only_failed: bool) -> None:
        rows = [(simulator,) for simulator in simulators]
        with self._db.writing():
            if only_failed:
                self._db.change("DELETE FROM runs WHERE simulator = ? AND outputs IS NULL", rows)
            else:
                self._db.change("DELETE FROM runs WHERE simulator = ?", rows)
                self._db.change("DELETE FROM starts WHERE simulator = ?", rows)
