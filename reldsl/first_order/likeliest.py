"""The likeliest points of a nearly standard normal density, where some margins are all ≤ 0.

Each step is that of Hasofer, Lind, Rackwitz and Fiessler, but towards the point nearest to where the
density's own slope leads, which for the standard normal one is the origin.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from reldsl.sampling.polyhedra import nearest_multipliers
from reldsl.support.arrays import Array

# From points to their rows: minus the logarithm of the density, and then each margin.
Terms = Callable[[Array], Array]

ITERATIONS = 20
_STEP, _SETTLED, _NEARLY_SETTLED = 1e-4, 3e-3, 0.1
_TRIED_LENGTHS = 0.5 ** np.arange(8)
# SLSQP's steps. A kink spoils the curvature that it has learnt, so it starts again while the
# logarithm of the density gains the last number.
_CORNER_ITERATIONS, _RESTARTS, _NO_GAIN = 40, 4, 1e-5
# A point is moved at least this part of the way inside, and the halvings find that part to 0.1 %.
_LEAST_PART, _HALVINGS = 1e-9, 14
# These stand for a term that is undefined or infinite, and for a step that has gone wild.
_LARGE, _FARTHEST = 1e100, 40.0


def likeliest(terms: Terms, starts: Array, ways: Array) -> tuple[Array, Array]:
    """The ends, and whether each has settled. A start moves along the orthonormal columns of `ways`."""
    points, rows = starts.copy(), np.arange(len(starts))
    is_settled = np.zeros(len(starts), bool)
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
        lengths = np.linalg.norm(moves, axis=1)
        is_settled[rows] = lengths <= _NEARLY_SETTLED
        rows = rows[is_better & (lengths > _SETTLED)]
    return points, is_settled


def in_a_corner(terms: Terms, start: Array, ways: Array) -> Array:
    """The likeliest point from one start at which all margins are ≤ 0, as they are at the end too.

    It is slower, but learns the curvature, and so settles at a kink between whose sides the other
    search swings. Where a margin only jumps, it ends on the way from the start to the density's mode.
    """
    point = start
    for _ in range(_RESTARTS):
        ends = np.vstack([point, _within_margins(terms, start, _slsqp_path(terms, point, ways))])
        heights = np.nan_to_num(terms(ends)[:, 0], nan=np.inf)
        point = ends[heights.argmin()]
        if heights.min() > heights[0] - _NO_GAIN:
            break
    return point


def _within_margins(terms: Terms, insides: Array, ends: Array) -> Array:
    """Each end, moved towards its point inside until all margins are ≤ 0."""
    # The part of the way is halved in logarithms, since most ends miss by very little.
    low, high = np.full((len(ends), 1), np.log(_LEAST_PART)), np.zeros((len(ends), 1))
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        points = ends + np.exp(middle) * (insides - ends)
        is_inside = (terms(points)[:, 1:] <= 0).all(axis=1, keepdims=True)
        low, high = np.where(is_inside, low, middle), np.where(is_inside, middle, high)
    return ends + np.exp(high) * (insides - ends)


def _slsqp_path(terms: Terms, start: Array, ways: Array) -> Array:
    """The points of its steps, of which at a kink the last need not be the best."""
    from scipy.optimize import minimize

    shifts = np.vstack([np.zeros(len(ways)), _STEP * ways.T])

    @lru_cache(maxsize=1)
    def linearised(key: bytes) -> Array:
        """A row for each term: its value, and then its slopes."""
        values = np.nan_to_num(terms(start + ways @ np.frombuffer(key) + shifts), nan=_LARGE)
        values = values.clip(-_LARGE, _LARGE)
        return np.vstack([values[0], (values[1:] - values[0]) / _STEP]).T

    first = np.zeros(ways.shape[1])
    lengths = np.linalg.norm(linearised(first.tobytes())[1:, 1:], axis=1, keepdims=True)
    scales = -1 / np.where(lengths > 0, lengths, 1.0)
    constraints = {
        "type": "ineq",
        "fun": lambda x: (scales * linearised(x.tobytes())[1:])[:, 0],
        "jac": lambda x: (scales * linearised(x.tobytes())[1:])[:, 1:],
    }
    path = [first]
    minimize(
        lambda x: linearised(x.tobytes())[0, 0],
        first,
        jac=lambda x: linearised(x.tobytes())[0, 1:].copy(),
        method="SLSQP",
        callback=lambda x: path.append(x.copy()),
        constraints=constraints,
        options={"maxiter": _CORNER_ITERATIONS, "ftol": _NO_GAIN / 100},
    )
    return start + np.nan_to_num(path).clip(-_FARTHEST, _FARTHEST) @ ways.T


def _move(values: Array, slopes: Array) -> tuple[Array, Array]:
    """The next move, and what a unit of each margin above 0 costs."""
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
