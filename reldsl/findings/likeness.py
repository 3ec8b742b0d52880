"""Variables that play the same part, as the years of a load or the members of a row do."""

from collections import defaultdict
from collections.abc import Hashable, Iterator

import numpy as np

from reldsl.findings.scores import is_exchangeable
from reldsl.numerics.arrays import Array, PointFunction
from reldsl.numerics.distances import squared_norms
from reldsl.problem.random_vector import RandomVector

# A long vector is tried in as many of its positions as fit in this many values.
_MOST_VALUES = 1_500_000
_ROUNDING = 1e-7
# Of each sample. The first is that of the largest region.
_OTHER_POINTS = 4


def like_variables(
    vector: RandomVector, margin: PointFunction, samples: list[Array]
) -> list[Array]:
    """Groups of dimensions that can trade places in turn without changing the margin.

    A group shows only where it governs, so it is tried at the point of each of the `samples` at
    which it is furthest out. Another mode may tell its members apart, so a few more points are too.
    """
    found: list[Array] = []
    for groups in _candidates(vector):
        if any(groups[0, 0] in group for group in found):
            continue
        points = np.array([own[squared_norms(own[:, groups.ravel()]).argmax()] for own in samples])
        points = np.concatenate(
            [points, *(own[:: -(-len(own) // _OTHER_POINTS)] for own in samples)]
        )
        size = groups.shape[1]
        count = min(size - 1, max(1, _MOST_VALUES // points.size))
        turns = np.unique(np.linspace(1, size - 1, count).astype(int))
        # The first turn rules most groups out cheaply.
        if all(_is_unchanged(vector, margin, points, groups, own) for own in (turns[:1], turns)):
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
            kind = variable.family, variable.form, variable.parameter_names
            scalars[*kind, *values].append(dimensions[0])
    for rows in vectors.values():
        yield from [np.array(rows)] if len(rows) > 1 else []
        yield from (row[None] for row in rows)
    yield from (np.array([row]) for row in scalars.values() if len(row) > 1)


def _is_unchanged(
    vector: RandomVector, margin: PointFunction, points: Array, groups: Array, turns: Array
) -> bool:
    size = groups.shape[1]
    orders = np.tile(np.arange(vector.dimension), (len(turns), 1))
    for group in groups:
        orders[:, group] = group[(np.arange(size) + turns[:, None]) % size]
    *before, at_origin = margin(np.vstack([points, np.zeros(vector.dimension)]))
    is_known = np.isfinite(before)
    if not is_known.any() or not is_exchangeable(vector, orders[0]):
        return False
    known = np.array(before)[is_known]
    turned = vector.to_scores(points[is_known])[:, orders].reshape(-1, vector.dimension)
    changes = margin(vector.from_scores(turned)) - np.repeat(known, len(turns))
    scale = max(np.abs(known).max(), abs(at_origin) if np.isfinite(at_origin) else 0.0)
    return bool((np.abs(changes) <= _ROUNDING * scale).all())
