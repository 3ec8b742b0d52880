"""AK-PDEMi: AK-PDEM with an outer loop that enriches the representative points where failure is.

Algorithm 4 of Zhou, Marelli, Sudret and Peng, "AK-PDEMi: A failure-informed enrichment algorithm
for improving the AK-PDEM in reliability analysis".
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from reldsl.learning.driving import learn
from reldsl.learning.recipe import Recipe
from reldsl.methods.papers import ak_pdem
from reldsl.methods.papers.candidates.representative import EnrichedPartition
from reldsl.methods.papers.candidates.tail import EnrichedTail
from reldsl.methods.papers.published import by_variant
from reldsl.methods.parts.settings import FRACTION, key
from reldsl.responses.black_box import BlackBox
from reldsl.sampling.partitions import PAPER_POINTS
from reldsl.sampling.streams import substream


@dataclass(frozen=True)
class _EnrichmentKeys:
    # The outer loop ends when pf has changed by less than this, twice in a row (eq. 27).
    stability: float = key(0.005, FRACTION)


@dataclass(frozen=True)
class Settings(_EnrichmentKeys, ak_pdem.Settings):
    pass


@dataclass(frozen=True)
class Published(_EnrichmentKeys, ak_pdem.Published):
    pass


def published(box: BlackBox, settings: Published, rng: np.random.Generator) -> Recipe:
    """Steps 1 to 9 are AK-PDEM, and steps 10 to 13 the enrichment."""
    dimension, cells = box.vector.dimension, ak_pdem.GRID_CELLS
    enriched = EnrichedPartition(
        settings.samples, dimension, cells, settings.seed, settings.stability
    )
    return replace(ak_pdem.published(box, settings, rng), candidates=enriched)


def enhanced(box: BlackBox, settings: Settings, rng: np.random.Generator) -> Recipe:
    count = settings.samples or PAPER_POINTS
    enriched = EnrichedTail(
        count, settings.stability, settings.budget, substream(rng, "candidates")
    )
    return replace(ak_pdem.enhanced(box, settings, rng), candidates=enriched)


run = partial(learn, by_variant(enhanced, published))
