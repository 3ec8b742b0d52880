"""A trial design of one case or of several, which must meet the requirements of all."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reldsl.estimates.status import Status
from reldsl.problem.query import StudyStep
from reldsl.solving.driver import Driver
from reldsl.studies.design.case_trials import CaseTrial, CaseTrials
from reldsl.studies.design.local_models import OfOneCase, Stepper
from reldsl.studies.design.space import JointSpace
from reldsl.support.arrays import Array


@dataclass
class Trial:
    """Its arrays are those of `CaseTrial`, for one case after another."""

    x: Array
    parts: list[CaseTrial]
    is_checked: bool

    @cached_property
    def targets(self) -> Array:
        return np.hstack([part.targets for part in self.parts])

    @cached_property
    def betas(self) -> Array:
        return np.hstack([part.betas for part in self.parts])

    @cached_property
    def errors(self) -> Array:
        return np.hstack([part.errors for part in self.parts])

    @cached_property
    def tolerances(self) -> Array:
        return np.hstack([part.tolerances for part in self.parts])

    @property
    def is_decided(self) -> Array:
        """For each requirement on pf, whether its solve stopped at the verdict."""
        outcomes = (outcome for part in self.parts for outcome in part.outcomes)
        return np.array([outcome.estimate.status is Status.DECIDED for outcome in outcomes])

    @property
    def noise(self) -> float:
        return min(self.parts, key=lambda part: np.nan_to_num(part.slack)).noise

    @property
    def slack(self) -> float:
        return float(np.min([part.slack for part in self.parts]))

    @property
    def is_met(self) -> bool:
        return all(part.is_met for part in self.parts)

    @property
    def is_not_met(self) -> bool:
        return any(part.is_not_met for part in self.parts)

    @property
    def is_halted(self) -> bool:
        return any(part.is_halted for part in self.parts)

    @property
    def is_out_of_runs(self) -> bool:
        return any(part.is_out_of_runs for part in self.parts)


class Trials:
    """`CaseTrials` for each case, with a driver each."""

    def __init__(self, space: JointSpace, drivers: Sequence[Driver], beside: StudyStep) -> None:
        self.space = space
        pairs = zip(space.spaces, drivers, strict=True)
        self._cases = [CaseTrials(own, driver, beside) for own, driver in pairs]
        first = self._cases[0]
        self.plan, self.are_free = first.plan, first.are_free
        self.learn, self.has_outputs = first.learn, first.has_outputs
        moved = zip(self._cases, space.places, strict=True)
        self.movers = sorted({int(places[own]) for case, places in moved for own in case.movers})

    def _with(self, trial: Trial) -> Iterator[tuple[CaseTrials, CaseTrial]]:
        return zip(self._cases, trial.parts, strict=True)

    def solve(self, x: Array, is_checked: bool, scouting_runs: int | None = None) -> Trial:
        pairs = zip(self._cases, self.space.places, strict=True)
        parts = [case.solve(x[places], is_checked, scouting_runs) for case, places in pairs]
        return Trial(self.space.rounded(x), parts, is_checked)

    def carry(self, trial: Trial, x: Array) -> Trial:
        pairs = zip(self._with(trial), self.space.places, strict=True)
        parts = [case.carry(part, x[places]) for (case, part), places in pairs]
        return Trial(self.space.rounded(x), parts, is_checked=True)

    def halted(self, trial: Trial, halt: BaseException) -> Trial:
        for case, part in self._with(trial):
            case.halted(part, halt)
        return trial

    def have_evidence(self, trial: Trial) -> bool:
        return all(case.have_evidence(part) for case, part in self._with(trial))

    def guards_anew(self, trial: Trial) -> bool:
        return any(case.guards_anew(part) for case, part in self._with(trial))

    def has_surrogate(self, trial: Trial) -> bool:
        return all(case.has_surrogate(part) for case, part in self._with(trial))

    def can_carry(self, trial: Trial) -> bool:
        return self.has_surrogate(trial) and not trial.parts[0].is_of_whole_solves

    def stepper(self, trial: Trial) -> Stepper | None:
        models, are_costly = list[OfOneCase](), False
        for (case, part), places in zip(self._with(trial), self.space.places, strict=True):
            if (own := case.stepper(part)) is None:
                return None
            models += [OfOneCase(model, places) for model in own.models]
            are_costly |= own.are_costly
        return Stepper(models, are_costly)
