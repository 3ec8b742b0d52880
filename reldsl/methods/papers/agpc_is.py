"""AGPC-IS: an adaptive Gaussian process classifier with importance sampling, for jumps and pass/fail.

Zhang, Sun, Yan, Yu and Wang, "A novel reliability analysis method based on Gaussian process
classification for structures with discontinuous response".
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from reldsl.learning.acquisition import LookAhead, Pointwise, Score, boundary_merit
from reldsl.learning.checks.standard import Sharpening, standard_checks
from reldsl.learning.driving import learn
from reldsl.learning.first_designs import spread_design, worth_reusing
from reldsl.learning.models.features import Features
from reldsl.learning.models.labels import LabelClassifier
from reldsl.learning.recipe import Recipe
from reldsl.learning.stopping_rules import (
    NoisyEstimate,
    StoppingRule,
    is_stable,
    is_stable_beyond_noise,
)
from reldsl.methods.papers.candidates.class_boundary import (
    CUBE,
    BoundaryPoints,
    ClassBoundary,
    TrackedBoundary,
)
from reldsl.methods.papers.published import by_variant, published_recipe
from reldsl.methods.parts.learner_settings import VARIANT, LearningSettings, PublishedSettings
from reldsl.methods.parts.settings import FRACTION, key, one_of, whole
from reldsl.responses.black_box import BlackBox
from reldsl.sampling.designs import latin_hypercube
from reldsl.sampling.streams import substream
from reldsl.support.arrays import Array
from reldsl.surrogates.classifier import LaplaceFitter, ProbitFitter, PropagationFitter
from reldsl.surrogates.gaussian import deviations

# The first design has this many runs, or so many a variable, as in the examples of section 4.
_FEWEST_FIRST, _FIRST_A_VARIABLE = 12, 3
# In ours no factor of the merit is quite 0, so that a batch can go on past the best points.
_MERIT_FLOOR = 1e-3
# Within a batch, a merit falls with this power of the deviation that the earlier points leave.
_BATCH_SPREAD = 4


@dataclass(frozen=True)
class Settings(LearningSettings):
    variant: str = key("enhanced", VARIANT)
    target_cov: float = key(0.04, FRACTION)
    classifier: str = key("ep", one_of("ep", "laplace"))
    # pf must have stayed within `stability` of its mean over the last `window` runs.
    stability: float = key(0.05, FRACTION)
    window: int = key(10, whole(2))


@dataclass(frozen=True)
class Published(PublishedSettings):
    # Step 5, and [δ] and N_P of eq. 35.
    target_cov: float = key(0.03, FRACTION)
    stability: float = key(0.03, FRACTION)
    window: int = key(10, whole(2))
    # N_IS at each iteration, as in section 4.1.
    samples: int = key(50_000, whole(1000, 10**6))


def published(box: BlackBox, settings: Published, rng: np.random.Generator) -> Recipe:
    dimension = box.vector.dimension
    count = max(_FEWEST_FIRST, _FIRST_A_VARIABLE * dimension)
    boundary = ClassBoundary(settings.samples, settings.target_cov, rng)
    rule = partial(is_stable, tolerance=settings.stability, window=settings.window)
    return published_recipe(
        box,
        settings,
        rng,
        first_design=lambda: CUBE * (2 * latin_hypercube(count, dimension, rng) - 1),  # step 1
        surrogate=LabelClassifier(ProbitFitter, box.vector),  # eqs. 9 to 12
        candidates=boundary,  # eq. 18
        learning_function=Pointwise(
            lambda at: boundary_merit(at.off_half, at.gradient, at.distance)
        ),
        stopping_rule=StoppingRule(lambda at: at.pf, rule),  # eq. 35
        estimator=boundary.estimate,  # step 5
    )


def enhanced(box: BlackBox, settings: Settings, rng: np.random.Generator) -> Recipe:
    features, budget, batch = Features(box), settings.budget, settings.batch_rule
    fitter = PropagationFitter if settings.classifier == "ep" else LaplaceFitter

    def measure(at: BoundaryPoints) -> NoisyEstimate:
        return NoisyEstimate(len(at.belief.runs), at.pf, at.belief.population.sampling_cov)

    rule = partial(is_stable_beyond_noise, tolerance=settings.stability, window=settings.window)
    return Recipe(
        first_design=partial(spread_design, features, rng=rng),
        worth_reusing=partial(worth_reusing, features) if settings.reuse else None,
        surrogate=LabelClassifier(partial(fitter, box.vector.dimension), box.vector),
        candidates=TrackedBoundary(substream(rng, "candidates")),
        learning_function=LookAhead(_batch_merit),
        batch=batch,
        stopping_rule=StoppingRule(measure, rule),
        # The audit always gives the result, so no estimator is reached.
        estimator=lambda at: at.belief.population.estimate(),
        checks=lambda: standard_checks(
            box, budget, batch, rng, sharpening=Sharpening(), successors=None
        ),
    )


def _batch_merit(at: BoundaryPoints, covariance: Array) -> Score:
    merit = boundary_merit(at.off_half, at.gradient, at.distance, _MERIT_FLOOR)
    return lambda left: merit * (deviations(left) / at.std) ** _BATCH_SPREAD


run = partial(learn, by_variant(enhanced, published))
