"""Knows a bound function again after its own runs have filled its caches or loaded its modules.

What a cache holds is part of the fingerprint, since it may be out of date. But if it was filled by
runs whose files are still as they were, the function is the one that made those runs.
"""

from collections.abc import Mapping

from reldsl.evaluation.fingerprinting.fingerprint import Fingerprint
from reldsl.evaluation.fingerprinting.sources import digest_now

# By the identity after a solve in this process: its parts before, and the digests of what it read.
_filled: dict[str, tuple[Mapping[str, str], set[str], Mapping[str, str]]] = {}


def remember_filling(before: Fingerprint, after: Fingerprint, read: Mapping[str, str]) -> None:
    assert before.reach is not None
    empty = before.reach.empty
    changed = {label for label, part in before.parts.items() if after.parts.get(label) != part}
    if after.identity != before.identity and changed <= empty:
        _filled[after.identity] = before.parts, empty, read


def as_before_filling(now: Fingerprint) -> Fingerprint:
    if now.reach is None or now.identity not in _filled:
        return now
    parts, empty, read = _filled[now.identity]
    if any(digest_now(source) != digest for source, digest in read.items()):
        return now
    now.reach.empty = empty
    return Fingerprint(parts, now.files, now.reach)
