"""What a result rests on, beyond its fields: all that a checker would else take on trust."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from reldsl.estimates.trail import STORED, AuditFinding
from reldsl.findings.run_outcomes import RunOutcomes
from reldsl.findings.simulators import SimulatorRecord
from reldsl.numerics.arrays import Array


class HeldOut(NamedTuple):
    """Of one output, or of the margin. Each array has an entry for each run that was fitted."""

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
    for own in solves:
        outcomes += Counter({key: n for key, n in own.outcomes.items() if key[0] != STORED})
    simulators: dict[str, SimulatorRecord] = {}
    for record in (record for own in solves for record in own.simulators):
        known = simulators.setdefault(record.spec.name, record)
        failed = [*dict.fromkeys(known.failed + record.failed)]
        simulators[record.spec.name] = known._replace(
            files=[*dict.fromkeys(known.files + record.files)],
            failed=failed,
            failed_count=max(known.failed_count, record.failed_count, len(failed)),
        )
    return replace(shown, simulators=[*simulators.values()], outcomes=outcomes)
