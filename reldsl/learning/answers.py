"""What a check may answer: pass, run these, stop, or hand over."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from reldsl.estimates.estimate import Estimate, MethodChange
from reldsl.learning.belief import Belief
from reldsl.support.arrays import Array

if TYPE_CHECKING:
    from reldsl.learning.recipe import Recipe


class _NoTruthValue:
    def __bool__(self) -> NoReturn:
        raise TypeError("an answer has no truth value: ask for its type")


@dataclass(frozen=True)
class Pass(_NoTruthValue):
    """The check has no objection. It may have added to the belief."""

    belief: Belief


@dataclass(frozen=True)
class Request(_NoTruthValue):
    """Points to run, each with the name of the part that wants it.

    One without points, as when the budget is spent, still says that runs are wanted.
    """

    points: Array
    parts: Array
    # Whether each lies so far out that the solve can do without its value.
    is_expendable: Array
    # What a part must remember of it if the solve is taken up on another machine, under that part's
    # own word. These are stored, so a change to what a word holds needs another word.
    grounds: Mapping[str, Any] = field(default_factory=dict)
    # The place of the target that it serves. The learner fills that in.
    target: int = 0

    @staticmethod
    def by(part: str, points: Array, is_expendable: Array | bool = False) -> "Request":
        count = len(points)
        return Request(points, np.full(count, part, dtype=object), np.full(count, is_expendable))

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Array | slice) -> "Request":
        kept = self.points[rows], self.parts[rows], self.is_expendable[rows]
        return Request(*kept, self.grounds, self.target)

    def __add__(self, other: "Request") -> "Request":
        return replace(
            self,
            points=np.concatenate([self.points, other.points]),
            parts=np.concatenate([self.parts, other.parts]),
            is_expendable=np.concatenate([self.is_expendable, other.is_expendable]),
        )


@dataclass(frozen=True)
class Stop(_NoTruthValue):
    """The learning of this target ends, with an estimate that has a status."""

    estimate: Estimate
    # Whether the check was itself the method's stopping rule, and that held.
    is_rule_met: bool = False


@dataclass(frozen=True)
class Handover(_NoTruthValue):
    """This recipe cannot go on, and another takes over its runs."""

    change: MethodChange
    recipe: "Recipe"


Answer = Pass | Request | Stop | Handover
Check = Callable[[Belief], Answer]


def consult(checks: Iterable[Check], belief: Belief) -> tuple[Belief, Answer]:
    """Asks each check until one does not pass. Returns the belief as they left it, and the last answer."""
    for check in checks:
        if not isinstance(answer := check(belief), Pass):
            return belief, answer
        belief = answer.belief
    return belief, Pass(belief)
