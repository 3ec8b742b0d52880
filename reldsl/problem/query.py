"""What a solve is asked: a few probabilities of one problem, and what is wanted of each."""

from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property

from reldsl.problem.graph import Node
from reldsl.problem.problem import NEVER, Problem
from reldsl.problem.shown import Kind
from reldsl.support.arrays import Array


class Goal(Enum):
    """What a target is worth runs for."""

    PRECISION = auto()
    # Its interval must lie on one side of each required value.
    VERDICT = auto()
    # It is read off what the runs for other targets leave.
    NONE = auto()
    # It is no probability: it stands for the problem's `measures`.
    VALUES = auto()


@dataclass(frozen=True)
class Target:
    """The probability that `margin` ≤ 0, given the problem's evidence unless it `is_prior`."""

    margin: Node
    is_prior: bool = False
    goal: Goal = field(default=Goal.PRECISION, compare=False)
    # The values of pf that its requirements allow.
    required: tuple[float, ...] = field(default=(), compare=False)
    # The same for each step along the axis. Only its curves can settle those.
    of_a_step: tuple[float, ...] = field(default=(), compare=False)


@dataclass(frozen=True)
class StudyStep:
    """What a solve knows of the sweep or the design that it is a part of."""

    # The least and the greatest median of each of the black box's inputs, over the whole study.
    # They are equal for an input that stays as it is.
    input_range: tuple[Array, Array] | None = None
    is_of_design: bool = False
    # It only prepares a step of a design, with this many learning runs for each requirement.
    scouting_runs: int | None = None
    # It is one of many that show how a cost runs over a range. Hidden design points are left to the check.
    is_survey: bool = False
    # It is one of a model's cases, and so starts from the runs of many like it.
    is_of_cases: bool = False


@dataclass(frozen=True, eq=False)
class Query:
    problem: Problem
    # Its verdicts set its precision.
    seeks_verdict: bool = False
    # Its target_cov was asked for, and holds even if a classifier takes over.
    keeps_target: bool = False
    # Else it is no result by itself: FORM draws no sample, and undefined points do not end it.
    is_reported: bool = True
    # Else only pf is asked for, even along an axis.
    wants_curves: bool = True
    step: StudyStep = field(default_factory=StudyStep)

    @staticmethod
    def aside(problem: Problem) -> "Query":
        """A query for a pf that only stands beside a result, or goes into one."""
        return Query(problem, is_reported=False, wants_curves=False)

    @cached_property
    def targets(self) -> list[Target]:
        """The system, each other event that shares its runs, the shown statistics, and the prior pf.
        Without a system the statistics come first, if there are any."""
        problem, is_scout = self.problem, self.step.scouting_runs is not None
        is_rough, values = self.seeks_verdict or is_scout, Target(NEVER, goal=Goal.VALUES)
        targets = [values] * (problem.margin is NEVER and bool(problem.measures))
        of_cost = (own for own in problem.questions.of_the_cost if own.kind is Kind.EVENT)
        costed = {own.subject or problem.margin for own in of_cost if is_scout}
        for margin in (problem.margin, *problem.further_margins)[problem.margin is NEVER :]:
            required = problem.required_pfs(margin)
            goal = Goal.VERDICT if required else Goal.NONE
            is_shown = margin in problem.questions.events and not is_scout
            of_a_step = problem.required_pfs(margin, of_a_step=True)
            is_sharp = is_shown or of_a_step or margin in costed
            if is_sharp or not (targets or (is_rough and problem.simulators)):
                goal = Goal.PRECISION
            targets.append(Target(margin, goal=goal, required=required, of_a_step=of_a_step))
        if problem.evidence:
            targets[1:] = [own for own in targets[1:] if not problem.evidence.rules_out(own.margin)]
        if problem.margin is NEVER:
            return targets
        prior = Target(problem.margin, True, Goal.NONE if is_rough else Goal.PRECISION)
        has_prior = problem.evidence is not None and not is_scout
        return targets + [values] * bool(problem.measures) + [prior] * has_prior

    @property
    def system(self) -> Target:
        return self.targets[0]

    def in_words(self, digits: int = 6) -> str:
        """Part of a stored solve's key. With the usual `digits` it is the same on every machine."""
        step = self.step
        ends = step.input_range and [
            [float(f"{x:.{digits}g}") for x in side] for side in step.input_range
        ]
        parts = self.seeks_verdict, self.keeps_target, step.is_of_design, step.scouting_runs, ends
        return repr(parts) if any(parts) else ""
