"""Our own recipe: cross-validated Kriging, expected variance reduction, and every check."""

from dataclasses import replace
from functools import partial

import numpy as np

from reldsl.estimates.estimate import Chooser, Estimate, MethodChange
from reldsl.learning.acquisition import Candidates
from reldsl.learning.answers import Handover
from reldsl.learning.checks.discontinuities import Successors
from reldsl.learning.checks.precision import is_precise
from reldsl.learning.checks.standard import Sharpening, standard_checks
from reldsl.learning.driving import learn
from reldsl.learning.estimators import by_importance
from reldsl.learning.first_designs import spread_design, worth_reusing
from reldsl.learning.models.crashes import KrigingWithCrashes
from reldsl.learning.models.features import Features
from reldsl.learning.models.outputs import OutputKriging
from reldsl.learning.open_points import VARIANCE_REDUCTION, UncertainPoints
from reldsl.learning.recipe import Recipe
from reldsl.learning.stopping_rules import StoppingRule
from reldsl.methods.papers import agpc_is
from reldsl.methods.parts.learner_settings import EnhancedSettings, KrigingSettings
from reldsl.responses.black_box import BlackBox
from reldsl.sampling.streams import substream

Settings = KrigingSettings
_OWN = Sharpening(VARIANCE_REDUCTION, Chooser.LEARNING, follows_axis=True)


def recipe(
    box: BlackBox,
    settings: Settings,
    rng: np.random.Generator,
    sharpening: Sharpening = _OWN,
    classifies_crashes: bool = False,
) -> Recipe:
    features, budget, batch = Features(box), settings.budget, settings.batch_rule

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
        None if box.responses.problem.observes_runs or box.query.statistic else labels_only,
        None if classifies_crashes else with_crashes,
    )
    kriging = OutputKriging(box, features, settings.kernel, settings.trend, fitting)
    return Recipe(
        first_design=partial(spread_design, features, rng=rng),
        worth_reusing=partial(worth_reusing, features) if settings.reuse else None,
        surrogate=KrigingWithCrashes(kriging, box, features) if classifies_crashes else kriging,
        candidates=UncertainPoints(budget),
        learning_function=VARIANCE_REDUCTION,
        batch=batch,
        stopping_rule=StoppingRule(lambda candidates: is_precise(candidates.belief, budget)),
        estimator=estimator,
        checks=lambda: standard_checks(
            box, budget, batch, rng, sharpening=sharpening, successors=successors
        ),
    )


run = partial(learn, recipe)
