"""Our own recipe: cross-validated Kriging, expected variance reduction, and every safeguard."""

from functools import partial

import numpy as np

from reldsl.engines import agpc_is
from reldsl.engines.learners.settings import KrigingSettings
from reldsl.estimates.estimate import Estimate
from reldsl.evaluation.black_box.box import BlackBox
from reldsl.learning.candidates.base import Candidates
from reldsl.learning.candidates.uncertain import UncertainPoints
from reldsl.learning.driving import learn
from reldsl.learning.estimators import by_importance
from reldsl.learning.first_designs import spread_design, worth_reusing
from reldsl.learning.models.features import Features
from reldsl.learning.models.outputs import OutputKriging
from reldsl.learning.recipe import LEARNING, Handover, Recipe
from reldsl.learning.safeguards.precision import is_precise
from reldsl.learning.safeguards.standard import VARIANCE_REDUCTION, Sharpening, standard_safeguards
from reldsl.learning.stopping_rules import StoppingRule

Settings = KrigingSettings
_OWN = Sharpening(VARIANCE_REDUCTION, LEARNING)


def recipe(
    box: BlackBox, settings: Settings, rng: np.random.Generator, sharpening: Sharpening = _OWN
) -> Recipe:
    features, budget, batch = Features(box), settings.budget, settings.batch_rule

    def estimator(candidates: Candidates) -> Estimate:
        population = candidates.belief.population
        return by_importance(population, population.mixture, budget, rng)

    def hand_over(cause: str) -> Handover:
        # Labels carry far less than values, so a target left at its default becomes the classifier's.
        is_default = settings.target_cov == Settings.target_cov
        target = agpc_is.Settings.target_cov if is_default else settings.target_cov
        labels_only = agpc_is.Settings(target_cov=target, batch=settings.batch)
        return Handover("agpc_is", cause, agpc_is.enhanced(box, labels_only, rng))

    return Recipe(
        first_design=partial(spread_design, features, rng=rng),
        worth_reusing=partial(worth_reusing, features) if settings.reuse else None,
        surrogate=OutputKriging(box, features, settings.kernel, settings.trend, rng),
        candidates=UncertainPoints(),
        learning_function=VARIANCE_REDUCTION,
        batch=batch,
        stopping_rule=StoppingRule(lambda candidates: is_precise(candidates.belief, budget)),
        estimator=estimator,
        safeguards=lambda: standard_safeguards(
            box, budget, batch, rng, sharpening=sharpening, hand_over=hand_over
        ),
    )


run = partial(learn, recipe)
