"""Drives a learner with a solve's evaluator: a round of runs at a time, or a run for each free worker."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from reldsl.estimates.estimate import Estimate, Progress, Steps
from reldsl.estimates.status import Status
from reldsl.estimates.trail import LEARNING, STORED
from reldsl.evaluation.black_box.box import BlackBox
from reldsl.evaluation.black_box.making import make_runs
from reldsl.evaluation.black_box.rolling import RollingRuns, rolling_runs
from reldsl.evaluation.black_box.runs import Runs
from reldsl.evaluation.black_box.stored import stored_runs
from reldsl.evaluation.evaluator import BudgetSpent, Evaluator
from reldsl.evaluation.journal import Asked
from reldsl.learning.answers import Request
from reldsl.learning.belief import Event
from reldsl.learning.learner import Learner
from reldsl.learning.recipe import AnyRecipe

# From the black box, an engine's settings and the solve's generator.
RecipeMaker = Callable[[BlackBox, Any, np.random.Generator], AnyRecipe]

# Fitting takes time in the cube of the runs.
_MOST_RUNS = 3000


def learn(
    recipe_for: RecipeMaker, evaluator: Evaluator, settings: Any, rng: np.random.Generator
) -> Steps:
    box = BlackBox(evaluator)
    recipe = recipe_for(box, settings, rng)
    is_rolling = settings.batch == "rolling" and evaluator.is_parallel
    if is_rolling:
        # Its requests depend on the order in which runs end, so it cannot ask for them again.
        evaluator.journal.leave_course()
    stored = stored_runs(box, recipe.worth_reusing) if recipe.worth_reusing else None
    evaluator.runs_by = runs_by = Counter([STORED] * evaluator.calls)
    learner = Learner(recipe, box, _events(evaluator), stored)
    if rounds := [*map(_request_of, evaluator.journal.begin())]:
        learner.retrace(rounds, _runs_of(box, reduce(add, rounds), runs_by))
    if not is_rolling:
        return (yield from _in_rounds(learner, box, runs_by))
    try:
        with rolling_runs(box, settings.workers) as rolling:
            return (yield from _rolling(learner, evaluator, rolling, runs_by))
    finally:
        # Those that ended while the solve was stopping.
        runs_by += Counter({LEARNING: evaluator.calls - runs_by.total()})


def _events(evaluator: Evaluator) -> list[Event]:
    """The system, and each limit state that has a requirement and so is worth runs of its own."""
    problem, aim = evaluator.problem, evaluator.aim
    is_rough = not evaluator.is_formula and (aim.is_verdict or aim.scouting_runs is not None)
    system = Event(problem.margin, problem.targets(problem.margin) if is_rough else None)
    return [system, *(Event(own, problem.targets(own)) for own in problem.further_margins)]


def _in_rounds(learner: Learner, box: BlackBox, runs_by: Counter[str]) -> Steps:
    evaluator = box.evaluator
    while True:
        request = _noted(learner.ask(evaluator.remaining), evaluator)
        if learner.is_finished:
            return _with_limits(learner)
        yield from _progress(learner)
        if not len(request) or learner.run_count > _MOST_RUNS:
            raise BudgetSpent
        learner.tell(request, _runs_of(box, request, runs_by))


def _runs_of(box: BlackBox, request: Request, runs_by: Counter[str]) -> Runs:
    calls = box.evaluator.calls
    try:
        return make_runs(box, request.points, request.is_expendable)
    finally:
        # By calls and not by points: a round may be cut short, or repeat a simulator's inputs.
        runs_by.update(request.parts[: box.evaluator.calls - calls].tolist())


def _noted(request: Request, evaluator: Evaluator) -> Request:
    points, parts = request.points, request.parts.tolist()
    evaluator.journal.note(
        Asked(points, parts, request.is_expendable, request.event, request.grounds)
    )
    return request


def _request_of(asked: Asked) -> Request:
    parts = np.array(asked.parts, dtype=object)
    return Request(asked.points, parts, asked.is_expendable, asked.grounds, asked.event)


def _rolling(
    learner: Learner, evaluator: Evaluator, rolling: RollingRuns, runs_by: Counter[str]
) -> Steps:
    budget, must_hear = min(evaluator.remaining, _MOST_RUNS) + runs_by.total(), False
    while True:
        for told, runs in rolling.ended(waits=must_hear or not rolling.has_free_worker):
            learner.tell(told, runs)
            runs_by.update(told.parts[: evaluator.calls - runs_by.total()].tolist())
        if not rolling.has_free_worker:
            continue
        request = _noted(learner.ask(budget - runs_by.total()), evaluator)
        for row in range(len(request)):
            one = request[row : row + 1]
            rolling.start(one.points, one.is_expendable, one)
        if learner.is_finished:
            return _with_limits(learner)
        yield from _progress(learner)
        if not len(rolling):
            raise BudgetSpent
        must_hear = not len(request)


def _progress(learner: Learner) -> Iterator[Progress]:
    """There is none until the first design has been run."""
    if (latest := _with_limits(learner)).learning is not None:
        yield Progress(replace(latest, status=Status.RUNNING), learner.runs_needed)


def _with_limits(learner: Learner) -> Estimate:
    system, *others = learner.estimates
    margins = (event.margin for event in learner.events[1:])
    return replace(system, of_limits=dict(zip(margins, others, strict=True)))
