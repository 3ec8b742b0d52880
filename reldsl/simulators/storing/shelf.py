"""One simulator's place in the store during a solve."""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress

import numpy as np

from reldsl.problem.simulator import column_names
from reldsl.simulators.fingerprinting.fingerprint import Fingerprint
from reldsl.simulators.fingerprinting.named import files_beside, named_sources
from reldsl.simulators.fingerprinting.reach import Setting
from reldsl.simulators.fingerprinting.sources import (
    ABSENT,
    Use,
    digest_now,
    in_words,
    portable_name,
    split,
)
from reldsl.simulators.job import Job, Outcome, SetUpError, edited, unpack_values
from reldsl.simulators.storing.records import Record
from reldsl.simulators.storing.store import Run, Store
from reldsl.simulators.storing.versions import FoundVersion, find_version, why_set_aside
from reldsl.simulators.storing.witness import Witness
from reldsl.support.messages import listed


class Shelf:
    """Where this solve finds and puts the runs of one simulator. Without a store, it only watches."""

    def __init__(self, store: Store | None, job: Job, fingerprint: Fingerprint, model: str) -> None:
        self.store, self.model = store, model
        self._job, self.fingerprint = job, fingerprint
        reach = fingerprint.reach
        named = named_sources(job, reach.strings if reach else ())
        self._named = {
            source: use for source, use in named.items() if source not in fingerprint.files
        }
        # Of a function that runs in this process, where other threads can reach them.
        self.settings: list[Setting] = []
        # Why stored runs are not reused, if some are not; and other things to say.
        self.set_aside = ""
        self.remarks: list[str] = []
        self._open(find_version(store, job, fingerprint) if store else FoundVersion(None, {}, {}))

    def _open(self, found: FoundVersion) -> None:
        self.id, self.key, self.doubted = 0, "", found.doubted
        spec, store, records = self._job.spec, self.store, []
        if store is not None:
            # Two solves that begin a new version at once must arrive at the same one.
            new = f"{self.fingerprint.identity} after {sorted(found.outdated)}".encode()
            self.key = (
                found.version.fingerprint if found.version else hashlib.sha256(new).hexdigest()
            )
            columns = column_names(spec.inputs), column_names(spec.outputs)
            claim = self.fingerprint.identity, self.fingerprint.parts
            is_older = found.version is not None and found.version.identity is None
            guesses = self._guesses(()) if is_older else []
            self.id = store.register(self.key, spec.name, *columns, self.model, claim, guesses)
            records = store.records(self.id)
            self.set_aside = why_set_aside(
                store, self.model, self.id, spec.name, claim[1], found.outdated
            )
            if unrecorded := [r.name for r in guesses if r.use is Use.NAMED and _is_file(r)]:
                self.remarks.append(
                    f"The runs of simulator '{spec.name}' in this store of format 1 have no record of "
                    f"what they read. They are reused, and taken to rest on {listed(unrecorded)} as of "
                    "now. If that is not so, use 'reldsl cache clear'."
                )
        self.witness = Witness(self._job, self.fingerprint.files, records, self._save)
        for source, use in self._named.items():
            if portable_name(source, self._job.folder) not in self.witness.records:
                self.witness.pin(source, use)
        self.witness.save()

    def _guesses(self, excluded: Iterable[str]) -> list[Record]:
        uses = dict.fromkeys(files_beside(self._job), Use.GUESSED) | self._named
        return [
            Record(portable_name(source, self._job.folder), use, digest_now(source), source)
            for source, use in uses.items()
            if source not in {*self.fingerprint.files, *excluded}
        ]

    def expect_foreign_runs(self, table: str) -> None:
        """They come without a record, so they are taken to rest on the files as they are now."""
        if self.store is not None and not self.store.newest(self.id):
            self._save([r for r in self._guesses([table]) if r.name not in self.witness.records])

    def note(self, outcome: Outcome) -> None:
        """Raises if the simulator has been edited, and else records what a run to be stored read."""
        self.witness.note(outcome)
        for setting in self.settings:
            if setting.has_changed:
                raise edited(setting.label)
        if not outcome.is_fatal:
            self.witness.save()

    def _save(self, records: list[Record]) -> None:
        if self.store is not None and (name := self.store.put_records(self.id, records)):
            raise edited(in_words(name))

    def acquit(self, outcome: Outcome | None = None) -> None:
        """The doubted sources did not change this run, or there are no runs for them to change."""
        for source, record in self.doubted.items():
            if record.use is Use.READ:
                self.witness.pin(record.source(self._job.folder), Use.READ, record.digest)
            else:
                self.witness.pin(
                    source, Use.NEARBY if outcome and record.use is Use.NAMED else record.use
                )
        self.doubted = {}
        if outcome is not None:
            with suppress(SetUpError):
                self.witness.note(outcome)
            # A run has now shown what is read, so the guesses are spent.
            for record in list(self.witness.records.values()):
                if record.use is Use.GUESSED:
                    self.witness.pin(record.source(self._job.folder), Use.WRITTEN, record.digest)
        self.witness.save()

    def convict(self, sources: list[str], outcome: Outcome) -> None:
        """The stored runs rest on these as they were, so the solve goes on with another version."""
        assert self.store is not None
        folder, records = self._job.folder, [self.doubted[source] for source in sources]
        names = [portable_name(source, folder) for source in sources]
        self._save(
            [Record(n, Use.READ, r.digest, r.origin) for n, r in zip(names, records, strict=True)]
        )
        self._open(find_version(self.store, self._job, self.fingerprint))
        # The worker does not tell of these files again.
        with suppress(SetUpError):
            self.witness.note(outcome)


def _is_file(record: Record) -> bool:
    return record.digest != ABSENT and not split(record.name)[0]


_CONSIDERED = 200
# Allows for sums taken in another order, and for nothing that an engineer would call a change.
_AGREEMENT = 1e-9


def settle_doubts(shelf: Shelf, repeat: Callable[[bytes], Outcome]) -> int:
    """Makes a stored run again. Returns the number of runs that it made."""
    made = 0
    while shelf.doubted and shelf.store is not None:
        runs = [run for _, run in shelf.store.runs(shelf.id, _CONSIDERED)]
        if not runs:
            shelf.acquit()
            break
        # Outputs that other runs have too, as on a plateau, could agree by chance.
        counts = Counter(run.outputs for run in runs)
        run = min(
            reversed(runs), key=lambda r: (r.outputs is None, r.seconds is None, counts[r.outputs])
        )
        outcome = repeat(run.inputs)
        made += 1
        if outcome.is_fatal:
            names = listed([in_words(record.name) for record in shelf.doubted.values()])
            shelf.remarks.append(
                f"Stored runs are reused although {names} changed: a run to see whether that matters "
                f"failed, because {outcome.error}."
            )
            shelf.doubted = {}
            break
        if guilty := _guilty(shelf, run, outcome, is_telling=counts[run.outputs] == 1):
            shelf.convict(guilty, outcome)
        else:
            shelf.acquit(outcome)
    return made


def _guilty(shelf: Shelf, run: Run, outcome: Outcome, is_telling: bool) -> list[str]:
    uses = {sighting.source: sighting.use for sighting in outcome.sightings}
    if read := [source for source in shelf.doubted if uses.get(source) is Use.READ]:
        return read
    suspects = [source for source in shelf.doubted if uses.get(source) is not Use.WRITTEN]
    # An imported run has no time, and may have been rounded.
    if run.seconds is None:
        return []
    if (run.outputs is None) != (outcome.outputs is None):
        return suspects
    old, new = (unpack_values(outputs or b"") for outputs in (run.outputs, outcome.outputs))
    if not np.allclose(old, new, rtol=_AGREEMENT, atol=0):
        return suspects
    return [] if is_telling else [s for s in suspects if shelf.doubted[s].use is Use.NAMED]
