"""Follows a simulator's files through one solve: records what runs read, and notices an edit."""

import math
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from pathlib import Path

from reldsl.simulators.fingerprinting.sources import (
    ABSENT,
    Prefix,
    Sighting,
    Use,
    digest_now,
    in_words,
    portable_name,
    split,
    stamp_of,
)
from reldsl.simulators.job import Job, Outcome, SetUpError, edited
from reldsl.simulators.storing.records import UNSEEN, Record

# A file's time may not show a write that comes sooner than this after the last.
_SETTLING_SECONDS = 0.05
# Very quick runs are not slowed by more than this for the sake of many files.
_LOOKING_SHARE = 0.1
_FEW_FILES = 20


class Witness:
    def __init__(
        self,
        job: Job,
        files: Mapping[str, str],
        records: Iterable[Record],
        save: Callable[[list[Record]], None],
    ) -> None:
        """`files` are the fingerprint's. `save` raises if another solve has read something else."""
        self._job, self._files, self._save = job, files, save
        self.records = {record.name: record for record in records}
        self.warnings: list[str] = []
        self._unsaved: dict[str, Record] = {}
        self._own: set[str] = set()
        self._has_begun = self.has_seen_runs = False
        # Whether all that this process has read is on record.
        self.is_whole = True
        self._watched: dict[str, tuple[str, object]] = {}
        # Files that changed during the first run, as its outputs do, and when that was seen.
        self._on_trial: dict[str, tuple[Record | None, float]] = {}
        self._next_look = -math.inf

    @property
    def read(self) -> dict[str, str]:
        folder, records = self._job.folder, self.records.values()
        return {r.source(folder): r.digest for r in records if r.use is Use.READ}

    def pin(self, source: str, use: Use, digest: str | None = None) -> None:
        name = portable_name(source, self._job.folder)
        self._keep(Record(name, use, digest_now(source) if digest is None else digest, source))

    def _keep(self, record: Record) -> None:
        self.records[record.name] = self._unsaved[record.name] = record

    def _record(self, source: str) -> Record | None:
        return self.records.get(portable_name(source, self._job.folder))

    def save(self) -> None:
        """Stores the sources that were seen, before the run that rests on them is stored."""
        if self._unsaved:
            self._save(list(self._unsaved.values()))
            self._unsaved.clear()

    def begin(self) -> None:
        """Takes a first look at the files, before the first run."""
        if self._has_begun:
            return
        self._has_begun = self.has_seen_runs = True
        job = self._job
        # Commands and clusters get copies of the listed files.
        live = job.outside if job.spec.command or job.is_remote else self._files
        digests = {path: self._files[path] for path in live}
        for record in list(self.records.values()):
            if record.use is Use.REWRITTEN:
                self._keep(record._replace(left=None))
            elif record.use is Use.NAMED and not split(record.name)[0]:
                digests[record.source(job.folder)] = record.digest
        self._watched = {path: (digest, stamp_of(path)) for path, digest in digests.items()}
        self.save()

    def end(self) -> None:
        for record in list(self.records.values()) if self.has_seen_runs else ():
            source = record.source(self._job.folder)
            if record.use is Use.REWRITTEN:
                self._keep(record._replace(left=digest_now(source)))
            elif record.use is Use.NEARBY and (digest := digest_now(source)) != record.digest:
                # Most likely a result that these runs wrote over an older one.
                self._keep(record._replace(digest=digest))
        self.is_whole &= not any(record.use is Use.READ for record in self._unsaved.values())
        # What only a run that was not stored has read is no part of this version.
        self._unsaved = {name: r for name, r in self._unsaved.items() if r.use is not Use.READ}
        self.save()

    def note(self, outcome: Outcome) -> None:
        """Raises if this run may have met another version than the runs before it."""
        self.has_seen_runs = True
        written = {s.source for s in outcome.sightings if s.use is Use.WRITTEN}
        for sighting in outcome.sightings:
            if sighting.use is Use.WRITTEN:
                self._note_written(sighting.source)
            elif sighting.use is Use.SERVED:
                self._watched.pop(sighting.source, None)
            elif sighting.use is Use.NAMED:
                if sighting.source not in self._files and not self._record(sighting.source):
                    self.pin(sighting.source, Use.NEARBY, sighting.digest)
            # A file whose lack stops the solve is no part of what the other runs rest on.
            elif not (outcome.is_fatal and sighting.digest == ABSENT):
                self._note_read(sighting, sighting.source in written)
        if self._watched and time.monotonic() >= self._next_look:
            self._look(outcome.seconds)

    def _note_written(self, source: str) -> None:
        self._own.add(source)
        self._watched.pop(source, None)
        record = self._record(source)
        if record and record.use is Use.READ:
            self._keep(record._replace(use=Use.REWRITTEN, left=None))
        elif record and record.use in UNSEEN:
            self._keep(record._replace(use=Use.WRITTEN))

    def _note_read(self, sighting: Sighting, is_written_too: bool) -> None:
        source, _, digest = sighting
        if source in self._files:
            if digest != self._files[source] and source not in self._own:
                raise self._edit(source)
            return
        if source in self._own or (split(source)[0] == Prefix.CWD and self._job.spec.python):
            return
        self._watched.pop(source, None)
        record = self._record(source)
        if record is None or record.use is Use.WRITTEN:
            if not self._job.is_remote or self._is_here_too(source, digest):
                self._pin_read(source, digest)
        elif record.use is not Use.REWRITTEN:
            if record.use in UNSEEN:
                self._pin_read(source, record.digest)
            if digest != record.digest and not is_written_too:
                # So that the next solve sets the stored runs aside, and does not stop here again.
                self._save([self.records[record.name]] if record.use in UNSEEN else [])
                raise self._edit(source)

    def _pin_read(self, source: str, digest: str) -> None:
        self.pin(source, Use.READ, digest)
        # Code that resolves a link reads its target, and shows nothing of the link.
        for link, target in self._links.items():
            if source.startswith(target) and not self._record(Prefix.LINK + link):
                self.pin(Prefix.LINK + link, Use.READ)

    @cached_property
    def _links(self) -> dict[str, str]:
        """The links near the model, each with the folder that it leads into."""
        folder = Path(self._job.folder)
        targets = {p: Path(os.path.realpath(p)) for p in _near(folder) if os.path.islink(p)}
        homes = {str(link): t if os.path.isdir(t) else t.parent for link, t in targets.items()}
        return {link: f"{home}{os.sep}" for link, home in homes.items() if home != folder}

    def _is_here_too(self, source: str, digest: str) -> bool:
        here, name = digest_now(source), in_words(portable_name(source, self._job.folder))
        if here == digest or split(source)[0]:
            return here == digest
        if here != ABSENT:
            message = (
                f"the cluster's worker {'lacks' if digest == ABSENT else 'has another'} {name}"
            )
            raise SetUpError(message, f"add \"{name}\" to 'files', so that it travels with the job")
        self._own.add(source)
        self.warnings.append(
            f"Simulator '{self._job.spec.name}' reads {source}, which only the cluster has, so an "
            "edit to it cannot be told: change 'version' when you make one."
        )
        return False

    def _look(self, run_seconds: float) -> None:
        """Looks at files that a run may read unseen. An output changes in every run, from the first."""
        started, is_first = time.monotonic(), self._next_look == -math.inf
        for path, (digest, stamp) in list(self._watched.items()):
            record, since = self._on_trial.get(path, (None, started))
            if (now := stamp_of(path)) == stamp:
                if started - since > max(run_seconds, _SETTLING_SECONDS):
                    self._on_trial.pop(path)
                    self._refuse_change(path, digest, record)
            elif path in self._on_trial or digest == ABSENT:
                del self._watched[path]
                if is_first:
                    self._note_written(path)
            elif is_first and path not in self._job.outside:
                self._watched[path] = digest, now
                self._on_trial[path] = self._record(path), started
                if found := self._record(path):
                    self._keep(found._replace(use=Use.WRITTEN))
            else:
                self._refuse_change(path, digest, None)
                self._watched[path] = digest, now
        is_slow = len(self._watched) > _FEW_FILES
        self._next_look = started + is_slow * (time.monotonic() - started) / _LOOKING_SHARE

    def _refuse_change(self, path: str, digest: str, record: Record | None) -> None:
        is_flag = path not in self._files and not (os.path.exists(path) and os.path.getsize(path))
        if digest_now(path) != digest and not is_flag:
            if record is not None:
                self._keep(record)
            raise self._edit(path)

    def _edit(self, source: str) -> SetUpError:
        self.is_whole = False
        return edited(in_words(portable_name(source, self._job.folder)))


def _near(folder: Path) -> Iterator[Path]:
    for path in folder.glob("*"):
        yield path
        if not os.path.islink(path) and not path.name.startswith("."):
            yield from path.glob("*")
