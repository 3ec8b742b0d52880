"""What a search has tried so far, and what it takes for a trial to be the design."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple, Protocol, Self

import numpy as np

from reldsl.studies.design.local_models import Stepper
from reldsl.studies.design.trials import Trial, Trials
from reldsl.support.arrays import Array

# In a solve's tolerances: a design aims this far above its target, so that three solves in four say
# that it is met. One that is carried over has no new noise, and needs less.
_RESERVE, _CARRIED_RESERVE = 1.5, 1.15
# It may lie this far above. Each solve that misses the window by chance adds the second number.
_WINDOW, _WINDOW_GROWTH = 2.5, 0.5
# In β, what is added to those two where each further trial takes a guard of its own. That costs a
# few parts in a thousand of a usual size, and saves a trial or two.
_DEAR_RESERVE, _DEAR_WINDOW = 0.005, 0.025
# A step has stalled if it leaves this part of the error.
_STALL = 0.6
# As parts of the range: designs nearer to each other than the first are the same, and the second is
# the longest step on a surrogate, which extrapolates poorly.
SAME, SURROGATE_REACH = 2e-5, 0.35


class Reached(Enum):
    """How far a search for a design got."""

    DESIGN = auto()
    OUT_OF_RANGE = auto()
    UNFINISHED = auto()


class Judged(Protocol):
    @property
    def is_met(self) -> bool: ...

    @property
    def is_not_met(self) -> bool: ...


class LocalCost(Protocol):
    def __call__(self, x: Array) -> float: ...

    def part(self, index: int, count: int) -> Self:
        """This cost with the noise of one of so many parts of its samples."""


class LastTrial(NamedTuple):
    trial: Trial
    reached: Reached
    # The local models there, or without them the nearest design that falls short.
    stepper: Stepper | None = None
    across: Array | None = None
    # The solves on which a claim of the whole range rests.
    tested: Sequence[Judged] = ()
    # That of the designs nearby, if it rests on estimates.
    cost: LocalCost | None = None


class Tried(NamedTuple):
    trial: Trial
    # In β, from what the search aims at.
    error: float


@dataclass
class DesignSearch:
    trials: Trials
    is_scouting: bool
    # The longest step, as a part of the range.
    reach: float
    path: list[Tried] = field(default_factory=list)
    stalls: int = 0
    misses: int = 0
    # The trials that count as solves of their designs, with the latest at each.
    tested: list[Trial] = field(default_factory=list)
    # It has found no answer by slopes, and is solving across the whole range.
    is_surveying: bool = False

    def enter(self, trial: Trial) -> None:
        # A scout on a surrogate has no guard, and is outdated by every later run.
        if trial.is_checked or self.trials.are_free:
            others = [other for other in self.tested if np.abs(other.x - trial.x).max() > SAME]
            self.tested = [*others, trial]

    def aims(self, trial: Trial) -> Array:
        if self.trials.guards_anew(trial):
            return trial.targets + _RESERVE * trial.tolerances + _DEAR_RESERVE
        is_carried = trial.is_checked and self.trials.has_surrogate(trial)
        return trial.targets + (_CARRIED_RESERVE if is_carried else _RESERVE) * trial.tolerances

    def window(self, trial: Trial) -> Array:
        width = (_WINDOW + _WINDOW_GROWTH * self.misses) * trial.tolerances
        return trial.targets + width + _DEAR_WINDOW * self.trials.guards_anew(trial)

    def may_end(self, trial: Trial) -> bool:
        """FORM's scouts lack only the check by sampling, and so go all the way."""
        return trial.is_met and (trial.is_checked or self.trials.plan.is_first_order)

    def note(self, trial: Trial, error: float) -> bool:
        """Says whether the step to this trial has stalled."""
        last = self.path[-1].error if self.path else np.inf
        self.path.append(Tried(trial, error))
        is_noise = abs(error) <= 2 * _WINDOW * trial.tolerances.max()
        self.misses += bool(is_noise and (trial.is_checked or self.trials.plan.is_first_order))
        is_sure = self.trials.are_free or trial.is_checked
        return is_sure and not is_noise and not abs(error) <= _STALL * abs(last)
