"""What a result rests on, beyond its fields: all that a checker would else take on trust."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple

import numpy as np

from reldsl.errors import Fault
from reldsl.estimates.estimate import AuditFinding, Chooser, LearningRecord
from reldsl.files.text import read_template
from reldsl.problem.simulator import SimulatorSpec
from reldsl.simulators.fingerprinting.bundle import inside
from reldsl.simulators.fingerprinting.sources import (
    ABSENT,
    Prefix,
    Use,
    digest_now,
    digest_of_content,
    split,
)
from reldsl.simulators.job import Job, unpack_values
from reldsl.simulators.runner import Runner
from reldsl.support.arrays import Array
from reldsl.support.portable import real_path, relative_name


class Shown(StrEnum):
    FAILED = "failed"
    SAFE = "safe"
    NO_VALUE = "no value"
    # Of the runs with a forecast: those that failed though foretold safe, and the other way round.
    FORETOLD = "foretold"
    UNFORESEEN = "unforeseen"
    FALSE_ALARM = "false alarm"


# By part and outcome.
RunOutcomes = Counter[tuple[str, str]]


def run_outcomes(trails: Sequence[LearningRecord]) -> RunOutcomes:
    """The trails of one learner's events. A run counts as failed if any of them happened in it."""
    count = min(len(trail.runs) for trail in trails)
    margins = np.array([trail.runs.margins[:count] for trail in trails])
    foretold = np.array([trail.foretold[:count] for trail in trails])
    has_value = np.isfinite(trails[0].runs.outputs[:count]).all(axis=1)
    masks = {
        Shown.FAILED: (margins <= 0).any(axis=0),
        Shown.SAFE: (margins > 0).all(axis=0),
        Shown.FORETOLD: ~np.isnan(foretold).all(axis=0),
        Shown.UNFORESEEN: ((margins <= 0) & (foretold > 0)).any(axis=0),
        Shown.FALSE_ALARM: ((margins > 0) & (foretold <= 0)).any(axis=0),
    }
    masks = {outcome: mask & has_value for outcome, mask in masks.items()} | {
        Shown.NO_VALUE: ~has_value
    }
    parts = trails[0].chosen_by[:count]
    return Counter((part, outcome) for outcome, mask in masks.items() for part in parts[mask])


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
    if job.spec.table:
        table = os.path.normpath(os.path.join(job.folder, job.spec.table))
        files[table] = "its runs", digest_now(table)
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
    named = [SimulatorFile(_shown(path, folder), *figures) for path, figures in files.items()]
    return SimulatorRecord(job.spec, named, sorted(environment), len(runner.failed), failed)


def _is_among(path: str, listed: list[str]) -> bool:
    return any(f"{path}{os.sep}".startswith(os.path.normpath(folder) + os.sep) for folder in listed)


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


class HeldOut(NamedTuple):
    """The leave-one-out predictions of one output or the margin, with an entry for each fitted run."""

    name: str
    # For a classifier these are 1 for a failure or 0, and the chance of one.
    actual: Array
    predicted: Array
    # Of the structure: 1 if it failed in that run, 0 if not, and NaN if that is not known.
    outcomes: Array
    is_chance: bool = False

    @property
    def error(self) -> float:
        """The root mean square."""
        return float(np.sqrt(np.mean((self.predicted - self.actual) ** 2)))

    @property
    def median_error(self) -> float:
        return float(np.median(np.abs(self.predicted - self.actual)))

    @property
    def explained(self) -> float:
        """Q²: the part of the runs' variance that the predictions account for."""
        spread = float(self.actual.std())
        return 1 - (self.error / spread) ** 2 if spread else np.nan


class Validation(NamedTuple):
    outputs: list[HeldOut]
    # Of the runs with a known outcome: how many there are, and how many the others put on the wrong side.
    judged: int = 0
    misjudged: int = 0
    # Each approximation beside the runs of its output, and whether it guides the fit.
    approximations: Sequence[tuple[HeldOut, bool]] = ()


@dataclass(frozen=True)
class Grounds:
    simulators: list[SimulatorRecord] = field(default_factory=list)
    # The rest is of surrogate methods only.
    validation: Validation | None = None
    outcomes: RunOutcomes = field(default_factory=Counter)
    # By limit state, with None for the system.
    audits: dict[str | None, AuditFinding] = field(default_factory=dict)
    is_guarded: bool = True


def of_sweep(solves: Sequence[Grounds], shown: Grounds) -> Grounds:
    """The runs and files of all its solves, and the surrogate of one."""
    outcomes: RunOutcomes = Counter()
    for solve in solves:
        outcomes += Counter(
            {key: n for key, n in solve.outcomes.items() if key[0] != Chooser.STORED}
        )
    simulators: dict[str, SimulatorRecord] = {}
    for record in (record for solve in solves for record in solve.simulators):
        known = simulators.setdefault(record.spec.name, record)
        failed = [*dict.fromkeys(known.failed + record.failed)]
        simulators[record.spec.name] = known._replace(
            files=[*dict.fromkeys(known.files + record.files)],
            failed=failed,
            failed_count=max(known.failed_count, record.failed_count, len(failed)),
        )
    return replace(shown, simulators=[*simulators.values()], outcomes=outcomes)
