"""A learner's own record of the points that it asked for, and why.

A fit magnifies the last bits of its sums, so on another machine a learner soon asks for other
points. Its record then tells it which runs are its own, and it goes on from all of them.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from reldsl.simulators.runner import Runner, key_of_solve, shared_store
from reldsl.simulators.storing.packing import pack, unpack
from reldsl.support.arrays import Array


class Astray(Exception):
    """The learner must begin again, and retrace its record."""


class Asked(NamedTuple):
    """One round. Its fields are part of the store's format."""

    # In standard normal space.
    points: Array
    # For each, the part of the learner that wanted it, and whether the solve can do without its value.
    parts: list[str]
    is_expendable: Array
    # The event that it served, and what its part must know to use these runs later.
    event: int
    grounds: Mapping[str, Any]


class Journal:
    """It is read when first used, since a check run may yet give a simulator another version."""

    def __init__(
        self, runners: Sequence[Runner] = (), identity: str = "", former: str = ""
    ) -> None:
        """`former` is the key under which a store of format 1 or 2 knows this solve."""
        self._runners, self._identity, self.former_key = runners, identity, former
        self._store = shared_store(runners)
        self._position = 0
        # Whether it has had to, in this process.
        self.has_left_course = False

    @cached_property
    def key(self) -> str:
        return key_of_solve(self._identity, self._runners)

    @cached_property
    def _rounds(self) -> list[tuple[int, bool, Asked]]:
        """Each with its number, and whether it is retraced. A damaged one is left out."""
        query = "SELECT number, is_retraced, asked FROM rounds WHERE solve = ? ORDER BY number"
        rows = self._store.database.rows(query, self.key) if self._store else ()
        return [
            (number, bool(is_retraced), asked)
            for number, is_retraced, packed in rows
            if isinstance(number, int) and isinstance(asked := unpack(packed, [Asked]), Asked)
        ]

    @property
    def points(self) -> list[Array]:
        return [asked.points for *_, asked in self._rounds]

    def begin(self) -> list[Asked]:
        """The rounds that a learner is to take as given. It must ask for the later ones itself."""
        self._position = max((i + 1 for i, entry in enumerate(self._rounds) if entry[1]), default=0)
        return [asked for *_, asked in self._rounds[: self._position]]

    def note(self, asked: Asked) -> None:
        """Records a round before its runs are made. Raises `Astray` if the record has other points here."""
        if self._position < len(self._rounds):
            if not np.array_equal(asked.points, self._rounds[self._position][2].points):
                self.leave_course()
                raise Astray
        elif len(asked.points) and self._store:
            number = self._rounds[-1][0] + 1 if self._rounds else 0
            self._rounds.append((number, False, asked))
            row = self.key, number, self._runners[0].id, pack(asked)
            with self._store.database.writing():
                statement = "INSERT OR REPLACE INTO rounds VALUES (?, ?, ?, 0, ?)"
                self._store.database.change(statement, [row])
        else:
            return
        self._position += 1

    def leave_course(self, withdraws_last: bool = False) -> None:
        """From now on all rounds so far are taken as given, and other stored runs are chosen anew."""
        kept = self._rounds[: len(self._rounds) - withdraws_last]
        self._rounds = [(number, True, asked) for number, _, asked in kept]
        self.has_left_course = True
        if self._store is None:
            return
        last, database = (self.key, kept[-1][0] if kept else -1), self._store.database
        with database.writing():
            database.change("DELETE FROM rounds WHERE solve = ? AND number > ?", [last])
            database.change("UPDATE rounds SET is_retraced = 1 WHERE solve = ?", [last[:1]])
            database.change("DELETE FROM starts WHERE solve = ?", [last[:1]])
