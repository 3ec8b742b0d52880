"""Which version of each simulator a solve ran, and the runs that gave no value."""

import os
from pathlib import Path
from typing import NamedTuple

from reldsl.errors import Fault
from reldsl.evaluation.fingerprinting.bundle import inside
from reldsl.evaluation.fingerprinting.sources import (
    ABSENT,
    Prefix,
    Use,
    digest_now,
    digest_of_content,
    split,
)
from reldsl.evaluation.job import Job, unpack_values
from reldsl.evaluation.runner import Runner
from reldsl.files.text import read_template
from reldsl.problem.simulator import SimulatorSpec
from reldsl.runtime.portable import real_path, relative_name

_ROLES = {
    Use.READ: "read by its runs",
    Use.REWRITTEN: "read and rewritten by its runs; as first read",
    Use.NAMED: "named in its code",
}


class SimulatorFile(NamedTuple):
    name: str
    role: str
    # SHA-256, with the line ends of a text file taken as LF.
    digest: str


class FailedRun(NamedTuple):
    inputs: tuple[float, ...]
    error: str


class SimulatorRecord(NamedTuple):
    spec: SimulatorSpec
    files: list[SimulatorFile]
    # By name only: a hash would give a short secret away.
    environment: list[str]
    failed_count: int
    # The first few.
    failed: list[FailedRun]


def record_of(runner: Runner, model_folder: str) -> SimulatorRecord:
    job, shelf, folder = runner.job, runner.shelf, real_path(model_folder)
    listed = [os.path.join(job.folder, name) for name in job.spec.files]
    files = {
        path: ("listed in 'files'" if _is_among(path, listed) else "code", digest)
        for path, digest in shelf.fingerprint.files.items()
    }
    files |= dict(_templates(job))
    environment = []
    for record in shelf.witness.records.values():
        prefix, name = split(record.name)
        if prefix == Prefix.VARIABLE and record.use in _ROLES:
            environment.append(name)
        elif not prefix and record.use in _ROLES and record.digest != ABSENT:
            files.setdefault(record.source(job.folder), (_ROLES[record.use], record.digest))
    failed = [
        FailedRun(unpack_values(inputs), error.replace(folder + os.sep, ""))
        for inputs, error in runner.first_errors.items()
    ]
    named = [SimulatorFile(_shown(path, folder), *own) for path, own in files.items()]
    return SimulatorRecord(job.spec, named, sorted(environment), len(runner.failed), failed)


def _is_among(path: str, listed: list[str]) -> bool:
    return any(f"{path}{os.sep}".startswith(os.path.normpath(own) + os.sep) for own in listed)


def _templates(job: Job) -> list[tuple[str, tuple[str, str]]]:
    """The solve holds their text only, so the file is hashed if it still has that text."""
    found = []
    for name in job.spec.templates:
        path, used = Path(job.folder, name), job.templates[inside(name)]
        try:
            is_same = read_template(path) == used
        except Fault:
            is_same = False
        digest = digest_now(str(path)) if is_same else digest_of_content(used[0].encode(used[1]))
        found.append((os.path.normpath(path), ("template", digest)))
    return found


def _shown(path: str, folder: str) -> str:
    """A report is passed on, and should not show the way to a file that lies far from the model."""
    name = relative_name(path, folder)
    is_far = name.startswith("../../") or os.path.isabs(name)
    return f"…/{os.path.basename(path)}" if is_far else name
