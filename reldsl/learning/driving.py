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
from reldsl.problem.simulator import column_names
from reldsl.responses.black_box import BlackBox
from reldsl.responses.budget import BudgetSpent
from reldsl.responses.new_runs import RollingRuns, make_runs, rolling_runs
from reldsl.responses.responses import Responses
from reldsl.responses.runs import Runs
from reldsl.responses.stored_runs import stored_runs
from reldsl.simulators.storing.journal import Asked
from reldsl.support.arrays import Array
from reldsl.support.messages import listed

# From the black box, an engine's settings and the solve's generator.
RecipeMaker = Callable[[BlackBox, Any, np.random.Generator], Recipe]

# Fitting takes time in the cube of the runs.
_MOST_RUNS = 3000
# What fits in a warning.
_MOST_NAMED, _NAMED_INPUTS = 5, 40
_UNTESTED = (
    "The runs in {file} do not satisfy the checks of a solve, so the intervals rest on the surrogate "
    "alone, and a region that no run has met would be missed."
)
# A parabola goes through any three levels, so a fit then looks exact whatever lies between them.
_TOO_FEW_LEVELS = 3
_FEW_LEVELS = (
    "The runs in {file} have at most {most} values of {inputs}, so none tests the surrogate between or "
    "beyond those, and there are no intervals."
)
_LEFT_OUT = (
    "Only {used:,} of the {rows:,} runs in {file} are used. Runs at other constants or outside the variables' "
    "ranges are left out, and of many hundreds only those that add most are kept."
)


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
    if responses.problem.table:
        return _of_a_table(learner, box)
    if not is_rolling:
        return (yield from _in_rounds(learner, box, runs_by))
    try:
        with rolling_runs(box, settings.workers) as rolling:
            return (yield from _rolling(learner, responses, rolling, runs_by))
    finally:
        # Those that ended while the solve was stopping.
        runs_by += Counter({Chooser.LEARNING: responses.budget.calls - runs_by.total()})


def _of_a_table(learner: Learner, box: BlackBox) -> Estimate:
    """Each target has what the table's runs give, and is untested if it wants any other."""
    learner.ask(0)
    (simulator,), notes = box.responses.problem.simulators, []
    assert simulator.table is not None
    name, rows = simulator.spec.table, len(simulator.table.inputs)
    if learner.run_count < rows:
        notes.append(_LEFT_OUT.format(used=learner.run_count, rows=rows, file=name))
    # Each target's first wish, then each one's second, and so on.
    turns = sorted((i, point.tolist()) for own in learner.wanted for i, point in enumerate(own))
    points = np.reshape([point for _, point in turns[:_MOST_NAMED]], (-1, box.vector.dimension))
    ports, units = column_names(simulator.spec.inputs), dict(simulator.spec.units)
    runs = [
        ", ".join(
            f"{port} = {value:.5g} {units.get(port.partition('[')[0], '')}".rstrip()
            for port, value in zip(ports[:_NAMED_INPUTS], row, strict=False)
        )
        + ", …" * (len(ports) > _NAMED_INPUTS)
        for row in (box.inputs_at(points) if len(points) else ())
    ]
    wishes = "".join(f" ({place}) {run}." for place, run in enumerate(dict.fromkeys(runs), 1))
    wished = f" These runs would help most:{wishes}" * bool(wishes)

    coarse = [f"'{ports[column]}'" for column in _at_few_levels(box, simulator.table.inputs)]

    def judged(estimate: Estimate) -> Estimate:
        if coarse:
            warning = _FEW_LEVELS.format(file=name, most=_TOO_FEW_LEVELS, inputs=listed(coarse))
            return _unbounded(estimate).ended(Status.UNTESTED, *notes, warning + wished)
        if estimate.is_final:
            return estimate.ended(estimate.status, *notes)
        return estimate.ended(Status.UNTESTED, *notes, _UNTESTED.format(file=name) + wished)

    whole = _with_limits(learner)
    return replace(judged(whole), others={key: judged(own) for key, own in whole.others.items()})


def _at_few_levels(box: BlackBox, inputs: Array) -> list[int]:
    """The columns that take few values in these runs, and more in the model."""
    u = np.random.default_rng(0).standard_normal((100, box.vector.dimension))
    return [
        column
        for column, (own, drawn) in enumerate(zip(inputs.T, box.inputs_at(u).T, strict=True))
        if len(np.unique(own)) <= _TOO_FEW_LEVELS < len(np.unique(drawn))
    ]


def _unbounded(estimate: Estimate) -> Estimate:
    """It keeps its values, and nothing that bounds their errors."""
    readings = {measure: own.without_interval() for measure, own in estimate.readings.items()}
    over = estimate.over
    over = over and replace(over, lows=0 * over.lows, highs=0 * over.highs + 1)
    return replace(estimate.reopened(), cov=None, interval=(0.0, 1.0), over=over, readings=readings)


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
    with responses.turn:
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
