"""What a picture of a two-variable problem needs, gathered while the solve is still open."""

from dataclasses import dataclass

import numpy as np

from reldsl.estimates.estimate import Estimate
from reldsl.evaluation.responses import Responses
from reldsl.numerics.arrays import Array
from reldsl.numerics.distances import squared_norms
from reldsl.sampling.weighted import systematic

_GRID = 121
_SHOWN_FAILURES = 300


@dataclass(frozen=True)
class Scene:
    """Physical coordinates throughout; `grid` has shape (2, n, n)."""

    names: tuple[str, str]
    grid: Array
    radius: Array
    margin: Array | None
    is_predicted: bool
    points: Array
    failed: Array
    # Whether the points are all the runs, or only some of the sampled failures.
    are_runs: bool


def scene_of(responses: Responses, estimate: Estimate) -> Scene | None:
    vector = responses.problem.vector
    if vector.dimension != 2 or vector.fields or responses.problem.evidence:
        return None
    is_random = np.concatenate([variable.is_random for variable in vector.variables])

    def physical(u: Array) -> Array:
        return vector.physical_rows(u)[:, is_random] if len(u) else u

    sampled = np.empty((0, 2))
    if estimate.failures is not None and len(estimate.failures):
        rows = systematic(estimate.failures.weights, _SHOWN_FAILURES, np.random.default_rng(0))
        sampled = estimate.failures.points[np.unique(rows)]
    points, failed = (
        estimate.learning.evaluated if estimate.learning else (sampled, np.ones(len(sampled), bool))
    )
    nearest = np.array([r.design_point for r in estimate.regions]) if estimate.regions else sampled
    reach = float(np.clip(np.sqrt(squared_norms(nearest).min(initial=100)) + 2, 4.5, 12))
    u = np.stack(np.meshgrid(*[np.linspace(-reach, reach, _GRID)] * 2), axis=-1).reshape(-1, 2)
    margin = None
    if estimate.surrogate is not None:
        margin = estimate.surrogate.margin(u).reshape(_GRID, _GRID)
    elif responses.is_formula:
        margin = responses.free_margin(u).reshape(_GRID, _GRID)
    return Scene(
        (vector.names[0], vector.names[1]),
        physical(u).T.reshape(2, _GRID, _GRID),
        np.sqrt(squared_norms(u)).reshape(_GRID, _GRID),
        margin,
        estimate.surrogate is not None,
        physical(points),
        failed,
        estimate.learning is not None,
    )
