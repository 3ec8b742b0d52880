"""What the figures of a result need of its solve, as plain arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reldsl.estimates.estimate import Estimate, Posterior
from reldsl.problem.graph import to_rows
from reldsl.problem.problem import Problem
from reldsl.problem.random_vector import RandomVector
from reldsl.responses.responses import Responses
from reldsl.sampling.sample import systematic
from reldsl.support.arrays import Array, squared_norms
from reldsl.support.memory import Room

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


# The variables that the evidence has changed most, and the fields, that get a picture.
_SHOWN_VARIABLES, _SHOWN_FIELDS = 4, 4
# Enough for a smooth density.
_POINTS = 6000
_BAND = (0.05, 0.5, 0.95)


class Change(NamedTuple):
    """Even samples of one element, before and after."""

    name: str
    prior: Array
    posterior: Array
    is_discrete: bool


class FieldBand(NamedTuple):
    names: list[str]
    # Of its points, by their labels.
    places: Mapping[str, Array]
    # Rows of the 5 %, 50 % and 95 % values, given the evidence if there is any.
    quantiles: Array


@dataclass(frozen=True)
class Portraits:
    changes: list[Change]
    fields: dict[str, FieldBand]


def portraits_of(responses: Responses, estimate: Estimate) -> Portraits | None:
    problem, vector = responses.problem, responses.problem.vector
    fields = [v for v in vector.variables if v.name in vector.places][:_SHOWN_FIELDS]
    if not fields and estimate.posterior is None:
        return None
    after = estimate.posterior and vector.to_physical(
        estimate.posterior.sample.resampled(_count(vector))
    )
    bands = {}
    for variable in fields:
        if after and variable in problem.informed:
            quantiles = np.quantile(after[variable.node], _BAND, axis=1)
        else:
            scores = np.tile([-1.6449, 0.0, 1.6449], (variable.node.size, 1))
            quantiles = variable.marginal.from_score(scores).T
        bands[variable.name] = FieldBand(variable.names, vector.places[variable.name], quantiles)
    return Portraits(_changes(problem, estimate.posterior) if estimate.posterior else [], bands)


def _count(vector: RandomVector) -> int:
    return Room.SAMPLE.rows(vector.width, most=_POINTS)


def _changes(problem: Problem, posterior: Posterior) -> list[Change]:
    """The variables that the evidence has changed most; of a vector, only one element."""
    vector, count = problem.vector, _count(problem.vector)
    u = np.random.default_rng(0).standard_normal((count, vector.dimension))
    both = vector.to_physical(u), vector.to_physical(posterior.sample.resampled(count))
    ranked: list[tuple[float, int, Change]] = []
    for variable in (candidate for candidate in problem.informed if candidate.is_random.any()):
        before, after = (to_rows([values[variable.node]], count) for values in both)
        old, new = (np.nanquantile(sample, _BAND, axis=0) for sample in (before, after))
        moves = np.abs(new - old).sum(axis=0) / np.maximum(old[2] - old[0], np.finfo(float).tiny)
        place = int(np.nan_to_num(moves).argmax())
        change = Change(
            variable.names[place], before[:, place], after[:, place], variable.is_discrete
        )
        ranked.append((-moves[place], len(ranked), change))
    return [change for *_, change in sorted(ranked)[:_SHOWN_VARIABLES]]
