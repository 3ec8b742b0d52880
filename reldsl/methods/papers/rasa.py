"""RASA: subset simulation on adaptive Kriging, within a stated capacity.

Wang and Shafieezadeh, "Metamodel-based subset simulation adaptable to target computational
capacities".
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from reldsl.learning.acquisition import Pointwise, dynamic_learning
from reldsl.learning.driving import learn
from reldsl.learning.models.margins import MarginKriging
from reldsl.learning.recipe import Recipe
from reldsl.learning.stopping_rules import StoppingRule, at_most
from reldsl.methods.papers.candidates.levels import LevelPoints, Levels, by_subsets
from reldsl.methods.papers.candidates.subsets import Subset, Subsets, curve_cov, subset_estimate
from reldsl.methods.papers.enhanced import enhanced_recipe
from reldsl.methods.papers.published import by_variant, published_recipe
from reldsl.methods.parts.learner_settings import EnhancedSettings, PublishedSettings
from reldsl.methods.parts.settings import between, key, whole
from reldsl.responses.black_box import BlackBox
from reldsl.sampling.streams import substream
from reldsl.surrogates.classical import KrigingForm

# x_in of section 6.
_FIRST_RUNS = 50
# In ours an intermediate threshold only steers the chains, and may be this much rougher than the last.
_INTERMEDIATE = 4.0
# Our subset simulation's part of target_cov. It is dearer than importance sampling, so it gets more.
_SAMPLING_PART = 0.6
_CAPACITY = whole(1000, 10**7)

_DYNAMIC_LEARNING = Pointwise(lambda at: dynamic_learning(at.mean, at.std, at.threshold))  # eq. 59


@dataclass(frozen=True)
class Settings(EnhancedSettings):
    # The most points that a level may hold.
    capacity: int = key(50_000, _CAPACITY)
    # Γ_thr: the c.o.v. allowed in the conditional failure probability curve at a threshold.
    tolerance: float = key(0.005, between(0))


@dataclass(frozen=True)
class Published(PublishedSettings):
    capacity: int = key(60_000, _CAPACITY)
    tolerance: float = key(0.005, between(0))


def _gamma(at: Subset | LevelPoints) -> float:
    return curve_cov(at.mean, at.std, at.threshold)


def published(box: BlackBox, settings: Published, rng: np.random.Generator) -> Recipe:
    return published_recipe(
        box,
        settings,
        rng,
        first_design=lambda: rng.standard_normal((_FIRST_RUNS, box.vector.dimension)),
        surrogate=MarginKriging(KrigingForm("gaussian"), box.vector, first_design_only=True),
        candidates=Subsets(settings.capacity, settings.target_cov, rng),  # algorithm 3
        learning_function=_DYNAMIC_LEARNING,
        stopping_rule=StoppingRule(_gamma, at_most(settings.tolerance)),  # eq. 63
        estimator=subset_estimate,
    )


def enhanced(box: BlackBox, settings: Settings, rng: np.random.Generator) -> Recipe:
    def gamma(level: LevelPoints) -> float:
        return _gamma(level) / (1 if level.is_last else _INTERMEDIATE)

    cov, sampling = _SAMPLING_PART * settings.target_cov, substream(rng, "estimator")
    return enhanced_recipe(
        box,
        settings,
        rng,
        candidates=Levels(substream(rng, "candidates")),
        learning_function=_DYNAMIC_LEARNING,
        stopping_rule=StoppingRule(gamma, at_most(settings.tolerance)),
        estimator=lambda level: by_subsets(
            level.belief.population, cov, settings.capacity, sampling
        ),
    )


run = partial(learn, by_variant(enhanced, published))
