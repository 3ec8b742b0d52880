"""AK-MCS: adaptive Kriging on a Monte Carlo pool.

The equations and steps are those of section 2 of Li, Geng and Chen, "CSP-free adaptive Kriging
surrogate model method for reliability analysis with small failure probability".
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from reldsl.estimates.estimate import Estimate
from reldsl.estimates.status import Status
from reldsl.learning.acquisition import (
    SURE_U,
    Candidates,
    Pointwise,
    expected_feasibility,
    u_function,
)
from reldsl.learning.driving import learn
from reldsl.learning.estimators import from_counts, monte_carlo_cov, too_small
from reldsl.learning.models.margins import MarginKriging
from reldsl.learning.recipe import Recipe
from reldsl.learning.stopping_rules import StoppingRule, at_most
from reldsl.methods.papers.candidates.pool import INCREMENT, GrowingPool, LazyPool, Pool
from reldsl.methods.papers.enhanced import enhanced_recipe
from reldsl.methods.papers.published import by_variant, published_recipe
from reldsl.methods.parts.learner_settings import EnhancedSettings, PublishedSettings
from reldsl.methods.parts.settings import key, one_of, whole
from reldsl.responses.black_box import BlackBox
from reldsl.sampling.sample import Sample
from reldsl.sampling.streams import NormalStream
from reldsl.support.arrays import Array
from reldsl.surrogates.classical import KrigingForm

# The first design of the 126 calls that are quoted for the method (k-TIMSER, table 1).
_FIRST_RUNS = 12
# A first fit is often sure that nothing fails, and eq. 11 has no value then. Up to this many runs,
# the stopping rule counts only once the pool holds a failure.
_MOST_BLIND_RUNS = 60
# The limit on EFF that is quoted with it (AK-PDEMi, section 1).
_LEAST_FEASIBILITY = 1e-3
# Our pool is too small if its c.o.v. alone is this part of the target.
_LARGEST_POOL_PART = 0.8


@dataclass(frozen=True)
class Settings(EnhancedSettings):
    learning: str = key("u", one_of("u", "eff"))


@dataclass(frozen=True)
class Published(PublishedSettings):
    learning: str = key("u", one_of("u", "eff"))
    # The pool's first size.
    samples: int = key(INCREMENT, whole(1000, 10**7))


def _urgency(learning: str, pool: Candidates, unit: float = 1.0) -> Array:
    """Positive where a point is still worth a run."""
    if learning == "u":
        return SURE_U - u_function(pool.mean, pool.std)
    return expected_feasibility(pool.mean, pool.std) - _LEAST_FEASIBILITY * unit


def published(box: BlackBox, settings: Published, rng: np.random.Generator) -> Recipe:
    stream, target = NormalStream(settings.seed, box.vector.dimension), settings.target_cov
    function = Pointwise(partial(_urgency, settings.learning))  # eq. 10

    def is_done(pool: Pool) -> bool:
        is_blind = not pool.failure_count and len(pool.belief.runs) < _MOST_BLIND_RUNS
        return function.best_score(pool) <= 0 and not is_blind

    def estimator(pool: Pool) -> Estimate:  # eqs. 9 and 11
        failed = Sample.evenly(pool.failed)
        return from_counts(pool.belief.model, pool.failure_count, pool.size, failed, target)

    return published_recipe(
        box,
        settings,
        rng,
        first_design=lambda: rng.standard_normal((_FIRST_RUNS, box.vector.dimension)),
        surrogate=MarginKriging(KrigingForm("gaussian"), box.vector),  # eqs. 1 to 8
        candidates=GrowingPool(stream, function, settings.samples, target),
        learning_function=function,
        stopping_rule=StoppingRule(is_done),
        estimator=estimator,
    )


def enhanced(box: BlackBox, settings: Settings, rng: np.random.Generator) -> Recipe:
    stream = NormalStream(settings.seed, box.vector.dimension)
    function = Pointwise(
        lambda pool: _urgency(settings.learning, pool, pool.belief.population.response_spread)
    )

    def estimator(pool: Pool) -> Estimate:
        cov = monte_carlo_cov(pool.failure_count, pool.size)
        estimate = pool.belief.population.estimate(Estimate(pool.pf, cov))
        estimate = replace(estimate, failures=Sample.evenly(pool.failed))
        is_enough = cov < _LARGEST_POOL_PART * settings.target_cov
        return estimate if is_enough else estimate.ended(Status.SMALL_POOL, too_small(pool.size))

    return enhanced_recipe(
        box,
        settings,
        rng,
        candidates=LazyPool(stream, function, settings.budget),
        learning_function=function,
        stopping_rule=StoppingRule(function.best_score, at_most(0.0)),
        estimator=estimator,
    )


run = partial(learn, by_variant(enhanced, published))
