"""AK-PDEM: adaptive Kriging for the probability density evolution method.

Algorithm 2 of Zhou, Marelli, Sudret and Peng, "AK-PDEMi: A failure-informed enrichment algorithm
for improving the AK-PDEM in reliability analysis".
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtr

from reldsl.learning.acquisition import (
    SURE_U,
    Candidates,
    Pointwise,
    expected_improvement,
    information_entropy,
    u_function,
)
from reldsl.learning.driving import learn
from reldsl.learning.first_designs import normal_hypercube
from reldsl.learning.models.margins import MarginKriging
from reldsl.learning.recipe import Recipe
from reldsl.learning.stopping_rules import StoppingRule, at_most
from reldsl.methods.papers.candidates.representative import FixedPartition, evolved_estimate
from reldsl.methods.papers.candidates.tail import interest_boundary
from reldsl.methods.papers.enhanced import density_estimator, enhanced_recipe
from reldsl.methods.papers.published import by_variant, published_recipe
from reldsl.methods.parts.learner_settings import DensitySettings, PublishedSettings
from reldsl.methods.parts.settings import between, key, one_of, whole
from reldsl.responses.black_box import BlackBox
from reldsl.sampling.partitions import PAPER_POINTS
from reldsl.support.arrays import Array
from reldsl.surrogates.classical import KrigingForm

# N₀ is this, or one more than the variables (step 2).
_FEWEST_FIRST = 10
# The paper gives no grid for the equation. Its diffusion sets the depth of the region of enrichment,
# and so both the error and the runs; on generated problems the error stops falling at this grid.
GRID_CELLS = 50
# Our entropy is counted in steps of this part of the response's spread.
_ENTROPY_UNIT = 0.1
# A point with less than this part of the mean probability misclassified is no candidate of ours,
# or the emptiest corner would always win.
_LEAST_WEIGHT = 0.3
# Below any entropy: points that are no candidates come last, the least settled first.
_PASSED_OVER = -1e3


@dataclass(frozen=True)
class Settings(DensitySettings):
    learning: str = key("pie", one_of("pie", "peif"))
    tolerance: float = key(0.01, between(0))


@dataclass(frozen=True)
class Published(PublishedSettings):
    learning: str = key("pie", one_of("pie"))
    # ε_PE, in the response's own units.
    tolerance: float = key(0.01, between(0))
    samples: int = key(PAPER_POINTS, whole(16, 100_000))


def published(box: BlackBox, settings: Published, rng: np.random.Generator) -> Recipe:
    dimension = box.vector.dimension
    count = max(_FEWEST_FIRST, dimension + 1)
    pie = Pointwise(lambda at: np.abs(information_entropy(at.mean, at.std)))  # eqs. 22 and 23
    return published_recipe(
        box,
        settings,
        rng,
        first_design=lambda: normal_hypercube(count, dimension, rng),  # step 2
        surrogate=MarginKriging(KrigingForm("matern32"), box.vector),  # appendix C
        candidates=FixedPartition(settings.samples, dimension, GRID_CELLS, settings.seed),  # step 1
        learning_function=pie,
        stopping_rule=StoppingRule(pie.best_score, at_most(settings.tolerance, times=2)),  # eq. 24
        estimator=evolved_estimate,  # steps 7 to 9
    )


def enhanced(box: BlackBox, settings: Settings, rng: np.random.Generator) -> Recipe:
    function = Pointwise(partial(_open_scores, settings.learning))
    return enhanced_recipe(
        box,
        settings,
        rng,
        learning_function=function,
        stopping_rule=StoppingRule(function.best_score, at_most(settings.tolerance, times=2)),
        estimator=density_estimator(settings, rng),
    )


def _open_scores(learning: str, at: Candidates) -> Array:
    """Points whose side is settled are passed over: a run there cannot move pf."""
    population, u = at.belief.population, u_function(at.mean, at.std)
    if learning == "pie":
        scores = information_entropy(at.mean, at.std, _ENTROPY_UNIT * population.response_spread)
    else:
        boundary = interest_boundary(population.mean, population.std, population.weights)
        boundary = min(boundary, float(np.median(population.uncertain.std)))
        scores = expected_improvement(at.mean, at.std, boundary) / population.response_spread
    misclassified, is_open = at.weights * ndtr(-u), u < SURE_U
    if is_open.any():
        is_open &= misclassified > _LEAST_WEIGHT * misclassified[is_open].mean()
    return np.where(is_open, scores, _PASSED_OVER - u)


run = partial(learn, by_variant(enhanced, published))
