"""A paper's parts, with nothing of ours but a second opinion on the result."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from reldsl.engines.learners.settings import PublishedSettings
from reldsl.evaluation.black_box.box import BlackBox
from reldsl.learning.driving import RecipeMaker
from reldsl.learning.models.features import Features
from reldsl.learning.models.labels import LabelClassifier
from reldsl.learning.models.outputs import OutputKriging
from reldsl.learning.recipe import AnyRecipe, Recipe, SurrogateFitter
from reldsl.learning.safeguards.second_opinion import SecondOpinion, unguarded
from reldsl.numerics.arrays import Array
from reldsl.sampling.streams import substream
from reldsl.surrogates.classifier import PropagationFitter


def published_recipe(
    box: BlackBox,
    settings: PublishedSettings,
    rng: np.random.Generator,
    *,
    first_design: Callable[[], Array],
    surrogate: SurrogateFitter,
    **parts: Any,
) -> Recipe:
    sees_values = not isinstance(surrogate, LabelClassifier)
    rng = substream(rng, "second opinion")

    def ours() -> SurrogateFitter:
        if sees_values:
            return OutputKriging(box, Features(box), "auto", "auto", rng)
        return LabelClassifier(partial(PropagationFitter, box.vector.dimension), box.vector)

    opinion = SecondOpinion(box, ours, sees_values, settings.budget, rng)
    return Recipe(
        first_design=lambda stored: first_design(),
        surrogate=surrogate,
        checks=partial(unguarded, opinion, first_design),
        **parts,
    )


def by_variant(enhanced: RecipeMaker, published: RecipeMaker) -> RecipeMaker:
    def recipe(box: BlackBox, settings: Any, rng: np.random.Generator) -> AnyRecipe:
        return (published if isinstance(settings, PublishedSettings) else enhanced)(
            box, settings, rng
        )

    return recipe
