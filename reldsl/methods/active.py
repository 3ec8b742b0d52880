"""Our own recipe: cross-validated Kriging, expected variance reduction, and every check."""

from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np

from reldsl.estimates.estimate import Chooser, Estimate, MethodChange, Steps, with_answer
from reldsl.learning.acquisition import Candidates
from reldsl.learning.answers import Handover
from reldsl.learning.checks.discontinuities import Successors
from reldsl.learning.checks.precision import is_precise
from reldsl.learning.checks.standard import Sharpening, standard_checks
from reldsl.learning.checks.values import ValueLearning
from reldsl.learning.driving import learn
from reldsl.learning.estimators import by_importance
from reldsl.learning.first_designs import AidedDesign, worth_reusing
from reldsl.learning.models.aided import AidedFits
from reldsl.learning.models.crashes import KrigingWithCrashes, of_values
from reldsl.learning.models.features import Features
from reldsl.learning.models.outputs import OutputKriging
from reldsl.learning.open_points import VARIANCE_REDUCTION, UncertainPoints
from reldsl.learning.recipe import Checks, Recipe
from reldsl.learning.stopping_rules import StoppingRule
from reldsl.methods import subset
from reldsl.methods.papers import agpc_is
from reldsl.methods.parts.learner_settings import EnhancedSettings, KrigingSettings
from reldsl.problem.query import Query
from reldsl.responses.black_box import BlackBox
from reldsl.responses.responses import Responses
from reldsl.sampling.streams import substream

Settings = KrigingSettings
_OWN = Sharpening(VARIANCE_REDUCTION, Chooser.LEARNING, follows_axis=True)
# With so many inputs, a fit is given up if after so many runs for each pf still has this c.o.v. On a
# response that a few hundred more runs can learn, it is by then about 1.
_MANY_INPUTS, _RUNS_AN_INPUT, _HOPELESS_COV = 100, 2, 10.0
# With fewer runs than this, subset simulation says as little.
_FEWEST_FOR_SUBSET = 300


def recipe(
    box: BlackBox,
    settings: Settings,
    rng: np.random.Generator,
    sharpening: Sharpening = _OWN,
    classifies_crashes: bool = False,
) -> Recipe:
    features, budget, batch = Features(box), settings.budget, settings.batch_rule
    problem = box.responses.problem
    sampling, fitting = substream(rng, "estimator"), substream(rng, "surrogate")

    def estimator(candidates: Candidates) -> Estimate:
        population = candidates.belief.population
        return by_importance(population, population.mixture, budget, sampling)

    # Labels carry far less than values, so a target left at its default becomes the classifier's.
    target = settings.target_cov if box.query.keeps_target else agpc_is.Settings.target_cov

    def labels_only(cause: str) -> Handover:
        for_labels = agpc_is.Settings(target_cov=target, batch=settings.batch)
        return Handover(MethodChange.to("agpc_is", cause), agpc_is.enhanced(box, for_labels, rng))

    def with_crashes(cause: str) -> Handover:
        loosened = replace(settings, target_cov=target)
        change = MethodChange.to("active", cause)
        if not isinstance(settings, EnhancedSettings):
            change = MethodChange("active", f"It added a classifier, because {cause}.")
        return Handover(change, recipe(box, loosened, rng, classifies_crashes=True))

    successors = Successors(
        None if problem.observes_runs or problem.measures else labels_only,
        None if classifies_crashes else with_crashes,
    )
    aids = AidedFits(box, features, settings.kernel, settings.trend, substream(rng, "aids"))
    kriging = OutputKriging(box, features, settings.kernel, settings.trend, fitting, aids)
    design = AidedDesign(box, features, aids, rng)

    def checks() -> Checks:
        usual = standard_checks(
            box, budget, batch, rng, sharpening=sharpening, successors=successors, twin=aids.twin
        )
        first = design.complete, *usual.before_learning
        return replace(usual, before_learning=first)

    return Recipe(
        first_design=design.points,
        worth_reusing=partial(worth_reusing, features, are_all=bool(problem.table))
        if settings.reuse
        else None,
        surrogate=KrigingWithCrashes(kriging, box, features) if classifies_crashes else kriging,
        candidates=UncertainPoints(budget),
        learning_function=VARIANCE_REDUCTION,
        batch=batch,
        stopping_rule=StoppingRule(lambda candidates: is_precise(candidates.belief, budget)),
        estimator=estimator,
        checks=checks,
        value_checks=lambda: ValueLearning(box, budget, batch, rng, aids.twin).checks,
    )


def run(query: Query, responses: Responses, settings: Settings, rng: np.random.Generator) -> Steps:
    """In many variables a response may be too rough for any fit, and subset simulation then gets
    the rest of the budget. That estimates one prior probability."""
    is_simple = query.problem.limits and len(query.targets) == 1 and not query.step.is_of_design
    with closing(learn(recipe, query, responses, settings, rng)) as steps:
        for progress in with_answer(steps):
            if progress.estimate.is_final:
                return progress.estimate
            yield progress
            if is_simple and _is_beyond_kriging(progress.estimate, responses):
                break
    change = MethodChange.to("subset", "no surrogate fits this response in so many variables")
    responses.budget.runs_by = None
    target = settings.target_cov if query.keeps_target else None
    levels = subset.Settings(settings.seed, settings.max_calls, settings.workers, target)
    return (
        yield from subset.taking_over(change, query, responses, levels, substream(rng, "subset"))
    )


def _is_beyond_kriging(estimate: Estimate, responses: Responses) -> bool:
    record, budget = estimate.learning, responses.budget
    if record is None or (model := of_values(record.model)) is None:
        return False
    inputs = max(int(fit.columns.sum()) for fit in model.fits)
    has_had_its_turn = inputs >= _MANY_INPUTS and len(record.runs) >= _RUNS_AN_INPUT * inputs
    is_unexplained = (estimate.cov or 0.0) > _HOPELESS_COV
    return has_had_its_turn and is_unexplained and budget.remaining >= _FEWEST_FOR_SUBSET
