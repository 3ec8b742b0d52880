"""Drives a learner within a solve: a round of runs at a time, or a run for each free worker."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from reldsl.estimates.estimate import Chooser, Estimate, Progress, Steps
from reldsl.estimates.status import Status
from reldsl.learning.answers import Request
from reldsl.learning.learner import Learner
from reldsl.learning.recipe import Recipe
from reldsl.problem.query import Query
from reldsl.responses.black_box import BlackBox
from reldsl.responses.budget import BudgetSpent
from reldsl.responses.new_runs import RollingRuns, make_runs, rolling_runs
from reldsl.responses.responses import Responses
from reldsl.responses.runs import Runs
from reldsl.responses.stored_runs import stored_runs
from reldsl.simulators.storing.journal import Asked

# From the black box, an engine's settings and the solve's generator.
RecipeMaker = Callable[[BlackBox, Any, np.random.Generator], Recipe]

# Fitting takes time in the cube of the runs.
_MOST_RUNS = 3000


def learn(
    recipe_for: RecipeMaker,
    query: Query,
    responses: Responses,
    settings: Any,
    rng: np.random.Generator,
) -> Steps:
    box = BlackBox(responses, query)
    recipe = recipe_for(box, settings, rng)
    is_rolling = settings.batch == "rolling" and responses.is_parallel
    if is_rolling:
        # Its requests depend on the order in which runs end, so it cannot ask for them again.
        responses.journal.leave_course()
    stored = stored_runs(box, recipe.worth_reusing) if recipe.worth_reusing else None
    responses.budget.runs_by = runs_by = Counter[str]([Chooser.STORED] * responses.budget.calls)
    try:
        learner = Learner(recipe, box, query.targets, stored)
    finally:
        # The first design depends on whether the gradients are sound, which runs must show.
        runs_by += Counter({Chooser.FIRST_DESIGN: responses.budget.calls - runs_by.total()})
    if rounds := [*map(_request_of, responses.journal.begin())]:
        learner.retrace(rounds, _runs_of(box, reduce(add, rounds), runs_by))
    if not is_rolling:
        return (yield from _in_rounds(learner, box, runs_by))
    try:
        with rolling_runs(box, settings.workers) as rolling:
            return (yield from _rolling(learner, responses, rolling, runs_by))
    finally:
        # Those that ended while the solve was stopping.
        runs_by += Counter({Chooser.LEARNING: responses.budget.calls - runs_by.total()})


def _in_rounds(learner: Learner, box: BlackBox, runs_by: Counter[str]) -> Steps:
    responses = box.responses
    while True:
        request = _noted(learner.ask(responses.budget.remaining), responses)
        if learner.is_finished:
            return _with_limits(learner)
        yield from _progress(learner)
        if not len(request) or learner.run_count > _MOST_RUNS:
            raise BudgetSpent
        learner.tell(request, _runs_of(box, request, runs_by))


def _runs_of(box: BlackBox, request: Request, runs_by: Counter[str]) -> Runs:
    calls = box.responses.budget.calls
    try:
        return make_runs(box, request.points, request.is_expendable)
    finally:
        # By calls and not by points: a round may be cut short, or repeat a simulator's inputs.
        runs_by.update(request.parts[: box.responses.budget.calls - calls].tolist())


def _noted(request: Request, responses: Responses) -> Request:
    points, parts = request.points, request.parts.tolist()
    responses.journal.note(
        Asked(points, parts, request.is_expendable, request.target, request.grounds)
    )
    return request


def _request_of(asked: Asked) -> Request:
    parts = np.array(asked.parts, dtype=object)
    return Request(asked.points, parts, asked.is_expendable, asked.grounds, asked.event)


def _rolling(
    learner: Learner, responses: Responses, rolling: RollingRuns, runs_by: Counter[str]
) -> Steps:
    budget, must_hear = min(responses.budget.remaining, _MOST_RUNS) + runs_by.total(), False
    while True:
        for told, runs in rolling.ended(waits=must_hear or not rolling.has_free_worker):
            learner.tell(told, runs)
            runs_by.update(told.parts[: responses.budget.calls - runs_by.total()].tolist())
        if not rolling.has_free_worker:
            continue
        request = _noted(learner.ask(budget - runs_by.total()), responses)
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
    limits = dict(zip(learner.targets[1:], others, strict=True))
    return replace(system, others={**system.others, **limits})
