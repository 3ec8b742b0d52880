"""Variables that play the same part, as the years of a load or the members of a row do."""

from collections import defaultdict
from collections.abc import Hashable, Iterator

import numpy as np

from reldsl.arrays import Array, PointFunction
from reldsl.problem.random_vector import RandomVector

# A long vector is tried in as many of its positions as fit in this many values.
_MOST_VALUES = 1_500_000
_ROUNDING = 1e-7


def like_variables(vector: RandomVector, margin: PointFunction, points: Array) -> list[Array]:
    """Groups of dimensions that can trade places in turn without changing the margin.

    It is tried at `points`, which should be failure points: elsewhere few variables govern.
    """
    at_points = margin(points)
    points, at_points = points[np.isfinite(at_points)], at_points[np.isfinite(at_points)]
    if not len(points):
        return []
    at_origin = np.nan_to_num(margin(np.zeros_like(points[:1])), posinf=0.0, neginf=0.0)
    tolerance = _ROUNDING * np.abs(np.append(at_points, at_origin)).max()
    found: list[Array] = []
    for groups in _candidates(vector):
        if any(groups[0, 0] in group for group in found):
            continue
        size = groups.shape[1]
        count = min(size - 1, max(1, _MOST_VALUES // points.size))
        turns = np.unique(np.linspace(1, size - 1, count).astype(int))
        for part in (turns[:1], turns[1:]):
            if len(part) and not _is_unchanged(
                vector, margin, points, at_points, groups, part, tolerance
            ):
                break
        else:
            found += list(groups)
    return found


def _candidates(vector: RandomVector) -> Iterator[Array]:
    """Rows of dimensions to be turned together: vectors of one length, as in max(S - R), then each
    by itself, then the scalars of one distribution."""
    vectors: dict[int, list[Array]] = defaultdict(list)
    scalars: dict[Hashable, list[int]] = defaultdict(list)
    for variable in vector.variables:
        dimensions = vector.dimensions_of[variable.node]
        if len(dimensions := dimensions[dimensions >= 0]) > 1:
            vectors[len(dimensions)].append(dimensions)
        elif len(dimensions):
            values = (a.detail.tobytes() if a.is_constant else a for a in variable.node.arguments)
            scalars[variable.family, variable.parameter_names, *values].append(dimensions[0])
    for rows in vectors.values():
        yield from [np.array(rows)] if len(rows) > 1 else []
        yield from (row[None] for row in rows)
    yield from (np.array([row]) for row in scalars.values() if len(row) > 1)


def _is_unchanged(
    vector: RandomVector,
    margin: PointFunction,
    points: Array,
    at_points: Array,
    groups: Array,
    turns: Array,
    tolerance: float,
) -> bool:
    size = groups.shape[1]
    orders = np.tile(np.arange(vector.dimension), (len(turns), 1))
    for group in groups:
        orders[:, group] = group[(np.arange(size) + turns[:, None]) % size]
    if not vector.is_exchangeable(orders[0]):
        return False
    turned = vector.from_scores(vector.to_scores(points)[:, orders].reshape(-1, vector.dimension))
    return bool((np.abs(margin(turned) - np.repeat(at_points, len(turns))) <= tolerance).all())
