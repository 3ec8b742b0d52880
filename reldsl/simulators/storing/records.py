"""What the stored runs of one version rest on, and whether that still holds."""

import os
from collections.abc import Iterable
from typing import NamedTuple

from reldsl.simulators.fingerprinting.sources import (
    ABSENT,
    Prefix,
    Use,
    digest_now,
    digest_of_content,
    home_of_bytecode,
    located,
    split,
)

_EMPTY = digest_of_content(b"")
UNSEEN = (Use.NAMED, Use.NEARBY, Use.GUESSED)


class Record(NamedTuple):
    """A row of the table `sources`."""

    # Relative to the model's folder.
    name: str
    use: Use
    digest: str
    # The whole path, where the model lay then.
    origin: str
    # Of a rewritten file, its digest after the last solve; None if that solve was killed.
    left: str | None = None

    def source(self, folder: str) -> str:
        """Where it is now. A file outside the model's folder need not have moved with it."""
        here = located(self.name, folder)
        has_stayed = self.name.startswith("../") and not os.path.exists(here)
        return self.origin if has_stayed else here


class Review(NamedTuple):
    """`doubted` are whole paths that have changed and may or may not be read."""

    changed: list[str]
    doubted: dict[str, Record]


def review(records: Iterable[Record], folder: str) -> Review:
    found = Review([], {})
    for record in records:
        # A store may name a module's cached bytecode, which is no part of it.
        if record.use is Use.WRITTEN or home_of_bytecode(record.name):
            continue
        source = record.source(folder)
        now, prefix = digest_now(source), split(source)[0]
        if now == record.digest:
            # In a copy of the model, a function may still read the original by its whole path.
            has_moved = record.use is Use.READ and not prefix and source != record.origin
            if has_moved and digest_now(record.origin) not in (now, ABSENT):
                found.doubted[record.origin] = record
        elif record.use is Use.READ or (
            record.use is Use.REWRITTEN and record.left not in (None, now)
        ):
            found.changed.append(record.name)
        # What is gone or empty holds no input, and is most often a flag or a cleared result.
        elif record.use in UNSEEN and (now not in (ABSENT, _EMPTY) or prefix == Prefix.VARIABLE):
            found.doubted[source] = record
    return found
