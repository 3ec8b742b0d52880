"""One iteration for one target: the order in which a recipe's parts are consulted."""

from dataclasses import dataclass, replace
from typing import Any

from reldsl.estimates.trail import LEARNING
from reldsl.learning.answers import Handover, Pass, Request, Stop, consult
from reldsl.learning.belief import Belief
from reldsl.learning.candidates.base import Candidates
from reldsl.learning.recipe import AnyRecipe, Checks, SteeredRecipe


@dataclass(frozen=True)
class RuleState:
    """What a target carries from one iteration to the next."""

    candidates: Candidates | None = None
    # The stopping rule's measure of each set of candidates so far, by the number of runs.
    measures: tuple[tuple[int, Any], ...] = ()
    is_rule_met: bool = False


@dataclass(frozen=True)
class Iteration:
    answer: Request | Stop | Handover
    belief: Belief
    state: RuleState


def iterate(recipe: AnyRecipe, checks: Checks, belief: Belief, last: RuleState) -> Iteration:
    if isinstance(recipe, SteeredRecipe):
        step, interim = recipe.step(belief)
        is_met = isinstance(step, Stop) and step.estimate.converged
        return Iteration(step, replace(belief, interim=interim), RuleState(is_rule_met=is_met))
    belief, answer = consult(checks.before_learning, belief)
    if not isinstance(answer, Pass):
        return Iteration(answer, belief, replace(last, is_rule_met=False))

    # Asking again before any run is told must not count as meeting a rule twice in a row.
    measures = tuple(pair for pair in last.measures if pair[0] < len(belief.runs))
    candidates, rule = recipe.candidates.draw(belief, last.candidates), recipe.stopping_rule
    while True:
        measures += ((len(belief.runs), rule.measure(candidates)),)
        is_met = bool(rule.holds([measure for _, measure in measures]))
        state = RuleState(candidates, measures, is_met)
        if not is_met and not recipe.waiver(belief):
            points = recipe.learning_function.choose(candidates, recipe.batch)
            if len(points):
                return Iteration(Request.by(LEARNING, points), belief, state)
        if (refined := recipe.candidates.refine(candidates)) is None:
            break
        candidates = refined

    belief, answer = consult(checks.before_stopping, belief)
    if isinstance(answer, Pass):
        answer = checks.judge(belief, recipe.estimator(replace(candidates, belief=belief)))
    return Iteration(answer, belief, state)
