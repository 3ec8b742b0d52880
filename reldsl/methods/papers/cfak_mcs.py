"""CFAK-MCS: adaptive Kriging without a candidate pool; a particle swarm finds each next run.

Li, Geng and Chen, "CSP-free adaptive Kriging surrogate model method for reliability analysis with
small failure probability".
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from reldsl.estimates.estimate import Estimate
from reldsl.learning.acquisition import (
    SURE_U,
    Pointwise,
    dimension_factor,
    is_crowded,
    penalised_u,
    u_function,
)
from reldsl.learning.driving import learn
from reldsl.learning.estimators import by_importance, by_monte_carlo
from reldsl.learning.first_designs import normal_hypercube
from reldsl.learning.models.margins import MarginKriging
from reldsl.learning.recipe import Recipe
from reldsl.learning.stopping_rules import StoppingRule, at_most, has_reached_boundary
from reldsl.methods.papers.candidates.swarm import InformedSwarm, Swarm, SwarmPositions
from reldsl.methods.papers.enhanced import enhanced_recipe
from reldsl.methods.papers.published import by_variant, published_recipe
from reldsl.methods.parts.learner_settings import FIXED_BATCH, EnhancedSettings, PublishedSettings
from reldsl.methods.parts.settings import FLAG, between, either, key, one_of
from reldsl.responses.black_box import BlackBox
from reldsl.sampling.mixture import Mixture
from reldsl.sampling.streams import NormalStream, substream
from reldsl.support.arrays import Array, central_differences
from reldsl.surrogates.classical import KrigingForm

# δ, and r_d = λ (section 3.2.4).
_OFFSET, _SPACING = 1e-3, 0.5
# Table 9: r_c is this up to six variables, and else √n + γ.
_SMALL_R_C, _FEW_VARIABLES, _GAMMA = 4.3, 6, 2.5
# Table 9 again: the first design has 2n + 1 runs, within these bounds.
_FEWEST_FIRST, _MOST_FIRST = 6, 20
# Without density control, a batch of ours still must not pile up on one point.
_LEAST_SPACING = 0.02
# Above this pf, plain Monte Carlo on our surrogate takes under a million points.
_COMMON_PF = 0.03


@dataclass(frozen=True)
class _Keys:
    r_c: float | None = key(None, between(0))
    penalty_control: bool = key(True, FLAG)
    density_control: bool = key(True, FLAG)


@dataclass(frozen=True)
class Settings(_Keys, EnhancedSettings):
    batch: int | str = key(1, either(FIXED_BATCH, one_of("rolling")))


@dataclass(frozen=True)
class Published(_Keys, PublishedSettings):
    pass


def _objective(at: SwarmPositions, offset: Array | float, penalty: float, spacing: float) -> Array:
    """Eq. 23, where smaller is better."""
    penalty *= dimension_factor(at.belief.dimension)
    value = penalised_u(at.points, at.mean, at.std, offset, penalty, (at.inner, at.outer))
    return value + SURE_U * is_crowded(at.points, at.belief.taken, spacing)


def published(box: BlackBox, settings: Published, rng: np.random.Generator) -> Recipe:
    dimension = box.vector.dimension
    r_c = settings.r_c or (_SMALL_R_C if dimension <= _FEW_VARIABLES else dimension**0.5 + _GAMMA)
    count = min(max(2 * dimension + 1, _FEWEST_FIRST), _MOST_FIRST)
    stream = NormalStream(settings.seed, dimension)

    def score(at: SwarmPositions) -> Array:
        penalty = np.ptp(at.belief.runs.labelled.margins) / 4  # eq. 17
        return -_objective(at, _OFFSET, penalty, _SPACING * settings.density_control)

    def is_done(at: SwarmPositions) -> bool:  # step 5, with the conditions of eqs. 18 and 22
        best, runs = Pointwise(score).scores(at).argmax(), at.belief.runs.labelled
        if u_function(at.mean[best], at.std[best]) < SURE_U or at.inner < r_c:
            return False
        slopes = central_differences(at.belief.model.margin, runs.u)
        return has_reached_boundary(runs.margins, np.linalg.norm(slopes, axis=1))

    return published_recipe(
        box,
        settings,
        rng,
        first_design=lambda: normal_hypercube(count, dimension, rng),  # step 2
        surrogate=MarginKriging(KrigingForm("gaussian"), physical=None),  # step 3
        candidates=Swarm(Pointwise(score), r_c, settings.penalty_control, rng),  # step 4
        learning_function=Pointwise(score),
        stopping_rule=StoppingRule(is_done),
        estimator=lambda at: by_monte_carlo(at.belief.model, stream, settings.target_cov),
    )


def enhanced(box: BlackBox, settings: Settings, rng: np.random.Generator) -> Recipe:
    def score(at: SwarmPositions) -> Array:
        offset = np.minimum(_OFFSET * at.belief.population.response_spread, at.std)
        # The paper's intensity is a quarter of the margin's range: about one spread.
        return -_objective(
            at, offset, 1.0, _SPACING if settings.density_control else _LEAST_SPACING
        )

    sampling, swarming = substream(rng, "estimator"), substream(rng, "candidates")

    def estimator(at: SwarmPositions) -> Estimate:
        population = at.belief.population
        plain = Mixture.isotropic(at.belief.dimension, 1.0)
        density = plain if population.pf > _COMMON_PF else population.mixture
        return by_importance(population, density, settings.budget, sampling)

    swarm = InformedSwarm(Pointwise(score), settings.r_c, settings.penalty_control, swarming)
    return enhanced_recipe(
        box,
        settings,
        rng,
        candidates=swarm,
        learning_function=swarm,
        stopping_rule=StoppingRule(swarm.function.best_score, at_most(-SURE_U)),
        estimator=estimator,
    )


run = partial(learn, by_variant(enhanced, published))
