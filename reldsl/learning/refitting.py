"""A surrogate from given runs alone, for a result whose own is gone."""

import numpy as np

from reldsl.learning.belief import Belief
from reldsl.learning.first_designs import worth_reusing
from reldsl.learning.frame import PosteriorFrame
from reldsl.learning.learner import REVIEWS_AT_ONCE
from reldsl.learning.models.composed import ComposedMargin
from reldsl.learning.models.crashes import of_values
from reldsl.learning.models.features import Features
from reldsl.learning.models.outputs import OutputKriging
from reldsl.problem.problem import NEVER, Problem
from reldsl.problem.query import Goal, Query, StudyStep, Target
from reldsl.problem.simulator import RunTable
from reldsl.responses.black_box import BlackBox, spanning
from reldsl.responses.responses import Formula
from reldsl.responses.runs import Runs


def refitted(problem: Problem, table: RunTable) -> ComposedMargin | None:
    """The table has the inputs and outputs of the problem's black box."""
    count = len(table.inputs)
    if not count:
        return None
    box = BlackBox(
        Formula(problem), Query(problem, step=spanning(problem, StudyStep(), table.inputs))
    )
    if not box.has_simulators:
        return None
    features, nowhere = Features(box), np.full((count, box.vector.dimension), np.nan)
    runs = Runs(nowhere, table.inputs, table.outputs, np.full(count, np.nan))
    runs = runs[worth_reusing(features, runs)]
    belief = Belief(
        target=Target(NEVER, goal=Goal.VALUES),
        runs=runs,
        chosen_by=np.full(len(runs), ""),
        asked=nowhere[:0],
        pending=nowhere[:0],
        frame=PosteriorFrame.standard(box.vector.dimension),
    )
    kriging = OutputKriging(box, features, "auto", "auto", np.random.default_rng(0))
    return of_values([kriging.fit([belief], True)[0] for _ in range(REVIEWS_AT_ONCE)][-1])
