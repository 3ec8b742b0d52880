"""Finds the version under which a simulator's runs are stored, and says why others are set aside."""

import sys
from collections.abc import Mapping
from typing import NamedTuple

from reldsl.simulators.fingerprinting.fingerprint import Fingerprint, fingerprint_of
from reldsl.simulators.fingerprinting.format_1 import format_1_fingerprints
from reldsl.simulators.fingerprinting.sources import in_words
from reldsl.simulators.job import Job
from reldsl.simulators.storing.records import Record, review
from reldsl.simulators.storing.store import Store, Version
from reldsl.support.messages import listed


class FoundVersion(NamedTuple):
    version: Version | None
    doubted: dict[str, Record]
    # For each other version with this fingerprint, the sources that have changed since.
    outdated: dict[int, list[str]]


def find_version(store: Store, job: Job, fingerprint: Fingerprint) -> FoundVersion:
    """The one with most runs among those whose sources are unchanged. Changes nothing."""
    candidates = store.with_identity(fingerprint.identity)
    if not candidates and fingerprint.reach is not None and sys.version_info >= (3, 14):
        # A store of format 2 may know a bound function with what these Pythons add to it.
        candidates = store.with_identity(fingerprint_of(job, ignored=()).identity)
    if unclaimed := store.with_identity(None):
        older = format_1_fingerprints(job)
        candidates += [version for version in unclaimed if version.fingerprint in older]
    reviews = {version.id: review(store.records(version.id), job.folder) for version in candidates}
    valid = [version for version in candidates if not reviews[version.id].changed]
    if len(valid) > 1:
        valid.sort(key=lambda v: (bool(reviews[v.id].doubted), -store.totals(v.id).runs))
    outdated = {id: found.changed for id, found in reviews.items() if found.changed}
    return (
        FoundVersion(valid[0], reviews[valid[0].id].doubted, outdated)
        if valid
        else FoundVersion(None, {}, outdated)
    )


def why_set_aside(
    store: Store,
    model: str,
    present: int,
    name: str,
    parts: Mapping[str, str],
    outdated: dict[int, list[str]],
) -> str:
    """A warning of the version that this model ran last, if that is not the present one."""
    others = [v for v in store.used_by(model) if v.name == name and v.id != present]
    last = max(others, key=lambda version: store.newest(version.id), default=None)
    if last is None or store.newest(last.id) <= store.newest(present):
        return ""
    if last.parts is None:
        cause = "it has changed (a store of format 1 does not record which file)"
    else:
        names = [in_words(source) for source in outdated.get(last.id, ())]
        differing = [n for n in {**parts, **last.parts} if parts.get(n) != last.parts.get(n)]
        # What came or went follows from an edit to something that both have.
        names += [n for n in differing if n in parts and n in last.parts] or differing
        if not names:
            return ""
        cause = f"{listed(names)} changed"
    return (
        f"{store.totals(last.id).runs:,} stored runs of simulator '{name}' are set aside, because "
        f"{cause}. They are kept, and count again if that is undone."
    )
