"""The result of a design: a solve there, with the values, their intervals and what they meet."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from reldsl.estimates.status import Status
from reldsl.problem.query import StudyStep
from reldsl.responses.budget import BudgetSpent
from reldsl.result import Result
from reldsl.simulators.runner import Waiting
from reldsl.solving.driver import Driver
from reldsl.solving.planner import Plan
from reldsl.studies.design.case_trials import CaseTrial
from reldsl.studies.design.local_models import Step, Stepper
from reldsl.studies.design.next_trial import in_words
from reldsl.studies.design.search import search
from reldsl.studies.design.space import DesignSpace, JointSpace
from reldsl.studies.design.state import LastTrial, LocalCost, Reached
from reldsl.studies.design.trials import Trials
from reldsl.studies.study import Study, without_surrogate
from reldsl.support.arrays import Array

# The last solve was kept for saying "met", and the slope that turns its interval into that of the
# design has an error too. This allows for both.
_CAUTION = 1.25
# The optimum is found again from so many parts of the boundary's sample; Student's t for as many.
_PARTS, _STUDENT = 4, 3.18
# In β. A requirement with more to spare than this and its own interval does not move the design.
_ACTIVE = 0.05
# In β. An unfinished search has an interval only if its trial is this near the target, and its own β
# is known to the second number: further off, the local models may lead to a root that is none.
_NEAR, _ROUGH = 0.3, 1.0
_OUT_OF_RANGE = (
    "{} the requirements. Nearest comes {}; the results are for that. {} designs were solved, at the "
    "ends and across the range."
)
_AT_AN_END = "The cost is least at {}. A wider range may hold a cheaper design."
# As a part of the range: the noise of an estimated cost moves the optimum within its own valley.
_VALLEY = 0.2
_UNFINISHED = (
    "The search ended before it had found the design. The values are those of a trial on the way."
)


def design(space: DesignSpace, plan: Plan, study: Study, beside: StudyStep | None = None) -> Result:
    """The design of one case. `beside` is the step of the others."""

    def designed(driver: Driver) -> Result:
        return _designed(JointSpace([space]), [driver], beside or StudyStep())[0]

    result = study.result(space.declared, plan, StudyStep(is_of_design=True), designed)
    if result._answers.problem is not space.declared.problem:
        return result
    # It came from the store, which knows only the model as it was declared.
    return without_surrogate(
        result, space.at([result.values[name] for name in space.names]).problem
    )


def design_together(space: JointSpace, plan: Plan, study: Study, beside: StudyStep) -> list[Result]:
    """One design for several cases, and the result of each there. Each has a budget of its own."""
    with study.drivers(space.spaces[0].declared.problem, plan) as new_driver:
        results = _designed(space, [new_driver() for _ in space.spaces], beside)
        # Findings may look runs up, which they cannot once the store is closed.
        with study.resources.interrupt.deferred():
            return [result._complete() for result in results]


def _designed(space: JointSpace, drivers: Sequence[Driver], beside: StudyStep) -> list[Result]:
    ending = search(Trials(space, drivers, beside))
    ends = None
    with suppress(BudgetSpent, Waiting, KeyboardInterrupt):
        ends = _interval(space, ending)
    cases = zip(space.spaces, space.places, ending.trial.parts, strict=True)
    return [
        _of_one_case(own, part, ending, None if ends is None else ends[:, places])
        for own, places, part in cases
    ]


def _of_one_case(
    space: DesignSpace, trial: CaseTrial, ending: LastTrial, ends: Array | None
) -> Result:
    result = trial.solve.result()
    values = [result.values[name] for name in space.names]
    intervals = [None] * len(values) if ends is None else _around(values, space, ends)
    places = _places(space, trial.x, values)
    fields: dict[str, Any] = {"warnings": result.warnings}
    if ending.reached is Reached.DESIGN:
        fields["plan"] = f"{result.plan} {_what_it_meets(trial.solve.plan, space)}"
        at_ends = [place for place, x in zip(places, trial.x, strict=True) if not 0 < x < 1]
        if ending.cost and at_ends:
            fields["warnings"] = [_AT_AN_END.format(", ".join(at_ends)), *result.warnings]
    elif ending.reached is Reached.OUT_OF_RANGE:
        said = _OUT_OF_RANGE.format(in_words(ending.tested), ", ".join(places), len(ending.tested))
        fields["warnings"] = [said, *result.warnings]
    else:
        is_own = result.converged or result._status is Status.SCOUTED
        status = Status.NO_DESIGN if is_own else result._status
        fields = {"warnings": [_UNFINISHED, *result.warnings], **status.as_fields}
    found = {
        name: {"value": value, "interval": interval}
        for name, value, interval in zip(space.names, values, intervals, strict=True)
    }
    return result._with(design=found, **fields)


def _what_it_meets(plan: Plan, space: DesignSpace) -> str:
    questions = space.declared.problem.questions
    if not (questions.requirements or questions.on_values):
        return "The design has the least expected cost that was found across the range."
    if len(questions.requirements) == len(questions.stepwise):
        return "The design meets its requirements with the whole of their intervals."
    if plan.is_first_order:
        return (
            f"The design meets {plan.method.upper()}'s β, which approximates that of the exact pf."
        )
    return "The design meets the β of the exact pf, with the whole of its interval."


def _places(space: DesignSpace, design: Array, values: list[float]) -> list[str]:
    units = space.declared.problem.units
    places = []
    for name, x, value in zip(space.names, design, values, strict=True):
        end = "its lower end" if x <= 0 else "its upper end" if x >= 1 else ""
        shown = f"{name} = {value:.6g} {units.get(name, '')}".rstrip()
        places.append(f"{shown} ({end})" if end else shown)
    return places


def _around(values: list[float], space: DesignSpace, ends: Array) -> list[Any]:
    lows, highs = (space.values(end.clip(0, 1)).tolist() for end in ends)
    return [
        [min(low, value), max(high, value)]
        for value, low, high in zip(values, lows, highs, strict=True)
    ]


def _interval(space: JointSpace, ending: LastTrial) -> Array | None:
    """The least and the greatest design that would be the answer, were each β anywhere in its interval."""
    trial, stepper = ending.trial, ending.stepper
    if trial.parts[0].solve.plan.is_first_order or ending.reached is Reached.OUT_OF_RANGE:
        return None
    if ending.across is not None:
        return np.sort([trial.x, ending.across], axis=0)
    if stepper is None:
        return None

    def step(local: Stepper, betas: Array, cost: LocalCost | None = ending.cost) -> Step:
        if space.questions.cost is None:
            return local.root(trial.x, betas)
        return local.cheapest(cost or space.cost, [trial.x], betas, _VALLEY if cost else 1.0)

    def answer(local: Stepper, betas: Array) -> Array:
        return step(local, betas).x

    def of_part(local: Stepper, index: int) -> Array:
        models = [model.part(index, _PARTS) for model in local.models]
        cost = ending.cost and ending.cost.part(index, _PARTS)
        return step(replace(local, models=models), trial.targets, cost).x

    (centre, is_answer), moves = step(stepper, trial.targets), [0 * trial.x]
    is_near = abs(trial.slack) < _NEAR and trial.errors.max(initial=0.0) < _ROUGH
    if (ending.reached is not Reached.DESIGN or trial.is_out_of_runs) and not (
        is_answer and is_near
    ):
        return None
    below, above = _CAUTION * trial.errors
    is_active = stepper.slacks(centre, trial.targets) < _ACTIVE + below
    for axis in np.eye(len(is_active))[is_active]:
        moves.append(answer(stepper, trial.targets + axis * below) - centre)
        # A narrow interval is as wide on either side, which saves a search.
        is_even = len(centre) > 1 and axis @ below < _ACTIVE and axis @ above < _ACTIVE
        moves.append(
            -moves[-1] if is_even else answer(stepper, trial.targets - axis * above) - centre
        )
    noise = 0.0
    if is_active.sum() < ((centre > 0) & (centre < 1)).sum():
        # The requirements leave it some freedom, in which the noise of their slopes moves it.
        answers = [of_part(stepper, index) for index in range(_PARTS)]
        noise = _STUDENT**2 * np.var(answers, axis=0, ddof=1) / _PARTS
    down, up = (
        np.sqrt((np.maximum(side * np.array(moves), 0) ** 2).sum(axis=0) + noise)
        for side in (-1, 1)
    )
    return np.array([centre - down, centre + up])
