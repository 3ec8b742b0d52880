"""The runs that a learning engine begins with: stored ones, topped up by a first design."""

import numpy as np

from reldsl.evaluation.black_box.box import BlackBox
from reldsl.evaluation.black_box.making import make_runs
from reldsl.evaluation.black_box.runs import Runs
from reldsl.evaluation.black_box.stored import stored_runs
from reldsl.numerics.arrays import Array
from reldsl.sampling.designs import farthest_first, first_design
from reldsl.surrogates.features import Features

# Stored runs nearer to each other than this say little more than one of them.
_DISTINCT = 0.7


def first_runs(box: BlackBox, features: Features, reuse: bool, rng: np.random.Generator) -> Runs:
    widest = max(int((box.columns_of(node) & features.varies).sum()) for node in box.outputs)
    dimension = box.vector.dimension
    count = max(min(widest, dimension) + 4, 7)
    design = first_design(count, dimension, rng)
    stored = (
        stored_runs(box, lambda runs: _worth_reusing(runs, features, 250 + 4 * widest))
        if reuse
        else None
    )
    if stored is not None:
        x = features.of_inputs(stored.inputs, "normal")
        worth = int((np.array(farthest_first(x, x[:0], 2 * count)[1]) > _DISTINCT).sum())
        design = design[farthest_first(design, stored.located, count - worth // 2)[0]]
    design = design[: int(min(len(design), box.evaluator.remaining))]
    if stored is None:
        return make_runs(box, design)
    return stored + make_runs(box, design) if len(design) else stored


def _worth_reusing(runs: Runs, features: Features, most: int) -> Array:
    """All that fit; else half of them near the boundary, and half spread over the space."""
    rows = np.flatnonzero(features.are_usable(runs.inputs))
    x = features.of_inputs(runs.inputs[rows], "normal")
    near = np.argsort(np.abs(runs.margins[rows]), kind="stable")[: most if len(rows) > most else 0]
    near = near[farthest_first(x[near], x[:0], most // 2)[0]]
    spread, distances = farthest_first(x, x[near], most - len(near))
    return rows[np.union1d(near, np.array(spread, int)[np.array(distances) > 1e-6])]
