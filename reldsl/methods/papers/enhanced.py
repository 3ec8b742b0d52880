"""A paper's candidates, learning function, rule and estimator, on `active`'s other parts."""

from dataclasses import replace
from typing import Any

import numpy as np

from reldsl.learning.checks.standard import Sharpening
from reldsl.learning.recipe import Recipe
from reldsl.methods import active
from reldsl.methods.papers.candidates.tail import DensityEstimator
from reldsl.methods.parts.learner_settings import DensitySettings, EnhancedSettings
from reldsl.responses.black_box import BlackBox
from reldsl.sampling.streams import substream

# The paper's rule is waived below this part of target_cov. Even `paper` has a floor, since
# Kriging's nugget can put a rule out of reach.
_WAIVED_BELOW = {"early": 0.7, "paper": 0.05}


def enhanced_recipe(
    box: BlackBox,
    settings: EnhancedSettings,
    rng: np.random.Generator,
    sharpening: Sharpening | None = None,
    **parts: Any,
) -> Recipe:
    least = _WAIVED_BELOW[settings.stop] * settings.target_cov
    return replace(
        active.recipe(box, settings, rng, sharpening or Sharpening()),
        waiver=lambda belief: belief.population.surrogate_cov <= least,
        **parts,
    )


def density_estimator(settings: DensitySettings, rng: np.random.Generator) -> DensityEstimator:
    is_gf = settings.partition == "gf"
    return DensityEstimator(settings.samples, is_gf, settings.budget, substream(rng, "estimator"))
