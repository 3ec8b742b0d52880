"""The store's record of what was asked of a person, and of what came back."""

from collections.abc import Sequence
from typing import NamedTuple

from reldsl.evaluation.storing.store import Run, Store, digest_of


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
