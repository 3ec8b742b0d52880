"""k-TIMSER: batches by the k-point targeted integrated mean squared error reduction.

Zhou, Guo, Dang, Jia and Dong, "Parallel active learning reliability analysis: A multi-point
look-ahead paradigm".
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtr

from reldsl.estimates.estimate import Chooser
from reldsl.learning.acquisition import (
    Batch,
    Candidates,
    LookAhead,
    timse_weights,
    u_function,
    variance_reduction,
)
from reldsl.learning.checks.standard import Sharpening
from reldsl.learning.driving import learn
from reldsl.learning.first_designs import four_sigma_design
from reldsl.learning.models.margins import MarginKriging
from reldsl.learning.recipe import Recipe
from reldsl.learning.stopping_rules import StoppingRule, TimseMeasure, hybrid_criterion
from reldsl.methods.papers.candidates.representative import (
    FixedPartition,
    Representatives,
    evolved_estimate,
)
from reldsl.methods.papers.enhanced import density_estimator, enhanced_recipe
from reldsl.methods.papers.published import by_variant, published_recipe
from reldsl.methods.parts.learner_settings import (
    BATCH,
    FIXED_BATCH,
    LEAST_GAIN,
    DensitySettings,
    PublishedSettings,
)
from reldsl.methods.parts.settings import between, either, key, one_of, whole
from reldsl.responses.black_box import BlackBox
from reldsl.sampling.partitions import PAPER_POINTS
from reldsl.sampling.sample import Z_95
from reldsl.support.arrays import Array
from reldsl.surrogates.classical import KrigingForm

# n₀ is this, or one more than the variables (section 4.1).
_FEWEST_FIRST = 10
# The region of interest is found in steps of h over this (algorithm A.1).
_INTEREST_STEPS = 50
# The paper gives no grid for the equation. On this one, diffusion moves pf by about 1 %.
_GRID_CELLS = 200
# An adaptive batch also ends at this gain (eq. 35), and at the largest batch that can be asked for.
_LEAST_SCORE, _LARGEST_BATCH = 1e-10, 200


@dataclass(frozen=True)
class Settings(DensitySettings):
    batch: int | str = key("adaptive", BATCH)
    # The width of pf's band at mean ± 1.96 std, over pf.
    band: float = key(0.3, between(0))
    # TIMSE over pf, with the response in units of its spread.
    tolerance: float = key(0.02, between(0))


@dataclass(frozen=True)
class Published(PublishedSettings):
    batch: int | str = key("adaptive", either(FIXED_BATCH, one_of("adaptive")))
    # ε_B, and the bound on ε_H in the response's own units (section 4.2).
    band: float = key(0.01, between(0))
    tolerance: float = key(1e-3, between(0))
    # Their covariance is held whole.
    samples: int = key(PAPER_POINTS, whole(16, 5000))


def published(box: BlackBox, settings: Published, rng: np.random.Generator) -> Recipe:
    def weights(at: Representatives) -> Array:  # eqs. 18 and 19
        return timse_weights(at.weights, at.mean, at.std, at.interest_boundary(_INTEREST_STEPS))

    def measure(at: Representatives) -> TimseMeasure:  # step 4
        return TimseMeasure(weights(at) @ at.std**2, at.pf, at.pf_at(Z_95), at.pf_at(-Z_95))

    dimension, form = box.vector.dimension, KrigingForm("matern52", "linear", is_separable=True)
    adaptive = Batch(_LARGEST_BATCH, LEAST_GAIN, _LEAST_SCORE, keeps_last=True)
    rule = partial(hybrid_criterion, tolerance=settings.tolerance, band=settings.band)
    return published_recipe(
        box,
        settings,
        rng,
        first_design=lambda: four_sigma_design(max(_FEWEST_FIRST, dimension + 1), box.vector, rng),
        surrogate=MarginKriging(form, box.vector),  # appendix B
        candidates=FixedPartition(
            settings.samples, dimension, _GRID_CELLS, settings.seed
        ),  # step 1
        learning_function=LookAhead(lambda at, _: partial(variance_reduction, weights=weights(at))),
        batch=adaptive if settings.batch == "adaptive" else settings.batch_rule,  # algorithm 1
        stopping_rule=StoppingRule(measure, rule),  # eq. 40
        estimator=evolved_estimate,  # eq. 17
    )


def enhanced(box: BlackBox, settings: Settings, rng: np.random.Generator) -> Recipe:
    def is_done(at: Candidates) -> bool:
        population = at.belief.population
        band = population.weights @ (u_function(population.mean, population.std) <= Z_95)
        timse = _targeted(at) @ at.std**2 / population.response_spread**2
        return bool(band <= settings.band * at.pf and timse <= settings.tolerance * at.pf)

    timser = LookAhead(lambda at, _: partial(variance_reduction, weights=_targeted(at)))
    return enhanced_recipe(
        box,
        settings,
        rng,
        # Its rule is loose and often holds from the start, so TIMSER goes on to `target_cov`.
        sharpening=Sharpening(timser, Chooser.LEARNING),
        learning_function=timser,
        stopping_rule=StoppingRule(is_done),
        estimator=density_estimator(settings, rng),
    )


def _targeted(at: Candidates) -> Array:
    """Each point's probability times its chance to lie in our region of interest.

    That region is the band around the threshold: deep inside failure, variance does not move pf.
    """
    return at.weights * 2 * ndtr(-u_function(at.mean, at.std))


run = partial(learn, by_variant(enhanced, published))
