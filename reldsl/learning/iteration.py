"""One iteration for one event: the order in which a recipe's parts are consulted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from reldsl.estimates.estimate import Estimate
from reldsl.estimates.trail import LEARNING
from reldsl.learning.belief import Belief
from reldsl.learning.candidates.base import Candidates
from reldsl.learning.recipe import (
    AnyRecipe,
    Handover,
    Request,
    Safeguard,
    Safeguards,
    SteeredRecipe,
)


@dataclass(frozen=True)
class Progress:
    """What an event carries from one iteration to the next."""

    candidates: Candidates | None = None
    # The stopping rule's measure of each set of candidates so far, by the number of runs.
    measures: tuple[tuple[int, Any], ...] = ()
    is_rule_met: bool = False


@dataclass(frozen=True)
class Iteration:
    # An estimate here is final.
    outcome: Request | Estimate | Handover
    belief: Belief
    progress: Progress


def iterate(recipe: AnyRecipe, safeguards: Safeguards, belief: Belief, last: Progress) -> Iteration:
    if isinstance(recipe, SteeredRecipe):
        step, interim = recipe.step(belief)
        is_met = isinstance(step, Estimate) and step.converged
        return Iteration(step, replace(belief, interim=interim), Progress(is_rule_met=is_met))
    belief, outcome = _consult(safeguards.before_learning, belief)
    if outcome is not None:
        return Iteration(outcome, belief, replace(last, is_rule_met=False))

    # Asking again before any run is told must not count as meeting a rule twice in a row.
    measures = tuple(pair for pair in last.measures if pair[0] < len(belief.runs))
    candidates, rule = recipe.candidates.draw(belief, last.candidates), recipe.stopping_rule
    while True:
        measures += ((len(belief.runs), rule.measure(candidates)),)
        is_met = bool(rule.holds([measure for _, measure in measures]))
        progress = Progress(candidates, measures, is_met)
        if not is_met and not recipe.waiver(belief):
            points = recipe.learning_function.choose(candidates, recipe.batch)
            if len(points):
                return Iteration(Request.by(LEARNING, points), belief, progress)
        if (refined := recipe.candidates.refine(candidates)) is None:
            break
        candidates = refined

    belief, outcome = _consult(safeguards.before_stopping, belief)
    if outcome is None:
        outcome = safeguards.judge(belief, recipe.estimator(replace(candidates, belief=belief)))
    return Iteration(outcome, belief, progress)


def _consult(
    safeguards: Sequence[Safeguard], belief: Belief
) -> tuple[Belief, Request | Estimate | Handover | None]:
    for safeguard in safeguards:
        answer = safeguard(belief)
        if not isinstance(answer, Belief):
            return belief, answer
        belief = answer
    return belief, None
