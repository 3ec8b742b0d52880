"""Drives a learner with a solve's evaluator, one round of runs at a time."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from reldsl.estimates.estimate import Estimate
from reldsl.evaluation.black_box.box import BlackBox
from reldsl.evaluation.black_box.making import make_runs
from reldsl.evaluation.black_box.stored import stored_runs
from reldsl.evaluation.evaluator import BudgetSpent, Evaluator
from reldsl.learning.belief import Event
from reldsl.learning.learner import Learner
from reldsl.learning.recipe import STORED, Recipe

# From the black box, an engine's settings and the solve's generator.
RecipeMaker = Callable[[BlackBox, Any, np.random.Generator], Recipe]

# Fitting takes time in the cube of the runs.
_MOST_RUNS = 3000


def learn(
    recipe_for: RecipeMaker, evaluator: Evaluator, settings: Any, rng: np.random.Generator
) -> Iterator[Estimate]:
    box = BlackBox(evaluator)
    recipe = recipe_for(box, settings, rng)
    stored = stored_runs(box, recipe.worth_reusing) if recipe.worth_reusing else None
    evaluator.runs_by = runs_by = Counter([STORED] * evaluator.calls)
    learner = Learner(recipe, box, [Event(evaluator.problem.margin)], stored)
    while True:
        request = learner.ask(evaluator.remaining)
        # There is no estimate until the first design has been run.
        if learner.estimates[0].evaluated is not None:
            yield learner.estimates[0]
        if learner.is_finished:
            return
        if not len(request) or learner.run_count > _MOST_RUNS:
            raise BudgetSpent
        calls = evaluator.calls
        try:
            learner.tell(request, make_runs(box, request.points))
        finally:
            # By calls and not by points: a round may be cut short, or repeat a simulator's inputs.
            runs_by.update(request.parts[: evaluator.calls - calls].tolist())
