"""The likeliest points of a nearly standard normal density, where some margins are all ≤ 0.

Each step is that of Hasofer, Lind, Rackwitz and Fiessler, but towards the point nearest to where the
density's own slope leads, which for the standard normal one is the origin.
"""

from collections.abc import Callable

import numpy as np

from reldsl.numerics.arrays import Array
from reldsl.sampling.polyhedra import nearest_multipliers

# From points to their rows: minus the logarithm of the density, and then each margin.
Terms = Callable[[Array], Array]

ITERATIONS = 20
_STEP, _SETTLED = 1e-4, 3e-3
_TRIED_LENGTHS = 0.5 ** np.arange(8)


def likeliest(terms: Terms, starts: Array, ways: Array) -> Array:
    """Each start moves along the orthonormal columns of `ways` only."""
    points, rows = starts.copy(), np.arange(len(starts))
    for _ in range(ITERATIONS):
        if not len(rows):
            break
        here = points[rows]
        shifts = np.vstack([np.zeros(len(ways)), _STEP * ways.T])
        values = terms((here[:, None] + shifts).reshape(-1, len(ways)))
        values = values.reshape(len(rows), len(shifts), -1)
        with np.errstate(all="ignore"):
            slopes = np.nan_to_num((values[:, 1:] - values[:, :1]) / _STEP, posinf=0, neginf=0)
            moves, penalties = map(np.array, zip(*map(_move, values[:, 0], slopes), strict=True))
            trials = here[:, None] + _TRIED_LENGTHS[:, None] * (moves @ ways.T)[:, None]
            tried = terms(trials.reshape(-1, len(ways))).reshape(*trials.shape[:2], -1)
            merits = np.nan_to_num(_merits(tried, penalties), nan=np.inf)
            best, each = merits.argmin(axis=1), np.arange(len(rows))
            is_better = merits[each, best] < _merits(values[:, :1], penalties)[:, 0]
        points[rows[is_better]] = trials[each, best][is_better]
        rows = rows[is_better & (np.linalg.norm(moves, axis=1) > _SETTLED)]
    return points


def _move(values: Array, slopes: Array) -> tuple[Array, Array]:
    """And what a unit of each margin above 0 costs."""
    free, lengths = -slopes[:, 0], np.linalg.norm(slopes[:, 1:], axis=0)
    binds = lengths > 0
    alphas = -slopes[:, 1:][:, binds].T / lengths[binds, None]
    betas = values[1:][binds] / lengths[binds] - alphas @ free
    is_usable = binds.any() and np.isfinite(betas).all()
    if not is_usable or (multipliers := nearest_multipliers(alphas, betas)) is None:
        return free, np.full(len(lengths), 1e150)
    return free + multipliers @ alphas, np.where(
        binds, (2 * multipliers.max() + 1) / lengths, 1e150
    )


def _merits(values: Array, penalties: Array) -> Array:
    return values[..., 0] + (np.maximum(values[..., 1:], 0) * penalties[:, None]).sum(axis=-1)
