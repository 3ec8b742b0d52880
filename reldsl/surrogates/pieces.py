"""Trends for a response that is the least or the greatest of several modes."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import minimize

from reldsl.support.arrays import Array, squared_distances, squared_norms
from reldsl.surrogates.trends import EXACT_MISFIT, Polynomial, ridge_damping, ridge_solve

# --- A trend that is the least or greatest of several polynomials.
# A simulator that reports its worst member or mode has a kink wherever another takes over. A
# stationary kernel needs many runs to follow a kink, and in many dimensions it never does.

MAX_PIECES = 5
_ALTERNATIONS = 12
_RANDOM_STARTS = 3
# With more terms, one piece is work enough for a call, and all runs' products would be too many.
_MOST_TERMS_TOGETHER = 40


@dataclass(frozen=True)
class Pieces:
    polynomial: Polynomial
    # 1 for the least of the pieces, -1 for the greatest.
    sign: float
    coefficients: Array
    # How many more runs each piece needs before one of them tests it. Until then it passes
    # through its runs whatever they are, even if they belong to different branches.
    missing: Array
    directions: None = None

    def owners(self, terms: Array) -> Array:
        return (self.sign * terms @ self.coefficients.T).argmin(axis=1)

    def basis(self, x: Array) -> Array:
        terms = self.polynomial.basis(x)
        basis = np.zeros((len(x), *self.coefficients.shape))
        owners = self.owners(terms)
        basis[np.arange(len(x)), owners] = terms
        # Spare terms keep the variance of an untested piece open.
        spare = [
            (owners == piece)[:, None] * 0.02 * np.sin(x) for piece in np.flatnonzero(self.missing)
        ]
        return np.column_stack([basis.reshape(len(x), self.coefficients.size), *spare])

    def untested_piece(self, x: Array) -> tuple[int, int] | None:
        """The run that lies deepest in an untested piece, and the runs which that piece lacks."""
        terms = self.polynomial.basis(x)
        values, owners = self.sign * terms @ self.coefficients.T, self.owners(terms)
        if self.missing.all() or not self.missing[owners].any():
            return None
        depth = values[:, self.missing == 0].min(axis=1) - values.min(axis=1)
        row = int(np.where(self.missing[owners] > 0, depth, -np.inf).argmax())
        return row, int(self.missing[owners[row]])


def fit_pieces(
    x: Array,
    y: Array,
    polynomial: Polynomial,
    sign: float,
    last: Pieces | None,
    rng: np.random.Generator,
) -> Pieces | None:
    """Grows the last fit, or a single piece, while another piece pays; None if one is best."""
    fitter = _Fitter(x, polynomial.basis(x), sign * y, rng)
    starts = [np.zeros(len(x), int), *([last.owners(fitter.terms)] if last else [])]
    fits = fitter.refine(starts)
    best = min(fits + fitter.refine(fitter.pruned_owners(fits[-1])), key=fitter.cost)
    while fitter.misfit(best) > EXACT_MISFIT:
        sizes = {min(len(best) + 1, MAX_PIECES), max(len(best), 2)}
        starts = [fitter.random_owners(k) for k in sizes for _ in range(_RANDOM_STARTS)]
        starts += fitter.split_owners(best) if len(best) < MAX_PIECES else []
        challenger = min(fitter.refine(starts), key=fitter.cost)
        if fitter.cost(challenger) >= fitter.cost(best) - 1:
            break
        best = challenger
    counts = np.bincount((fitter.terms @ best.T).argmin(axis=1), minlength=len(best))
    missing = np.maximum(best.shape[1] + 1 - counts, 0)
    return Pieces(polynomial, sign, sign * best, missing) if len(best) > 1 else None


class _Fitter:
    """Fits y = min_k terms · coefficients[k]."""

    def __init__(self, x: Array, terms: Array, y: Array, rng: np.random.Generator) -> None:
        self.x, self.terms, self.y, self._rng = x, terms, y, rng

    @cached_property
    def _products(self) -> tuple[Array, Array]:
        """Each run's part in the normal equations: the products of its terms, and then those times y.
        With it, the column that each entry of the matrix is in."""
        terms, (first, second) = self.terms, np.triu_indices(size := self.terms.shape[1])
        columns = np.empty((size, size), int)
        columns[first, second] = columns[second, first] = np.arange(len(first))
        return np.hstack([terms[:, first] * terms[:, second], terms * self.y[:, None]]), columns

    def misfit(self, coefficients: Array) -> float:
        return float(np.mean(((self.terms @ coefficients.T).min(axis=1) - self.y) ** 2))

    def cost(self, coefficients: Array) -> float:
        """Each run that a coefficient can match at will is no evidence; the others are."""
        owners = (self.terms @ coefficients.T).argmin(axis=1)
        spent = np.minimum(np.bincount(owners), self.terms.shape[1]).sum() + len(coefficients)
        free = len(self.y) - spent
        if free < 2:
            return float(len(coefficients))
        return float(
            free * np.log(max(self.misfit(coefficients) * len(self.y) / free, EXACT_MISFIT / 100))
        )

    def _solve(self, members: Array) -> Array:
        """The ridge fit of each set of runs, which is a row of flags."""
        if (size := self.terms.shape[1]) > _MOST_TERMS_TOGETHER:
            return np.array([ridge_solve(self.terms[own], self.y[own]) for own in members])
        products, columns = self._products
        sums = members.astype(float) @ products
        grams = sums[:, columns]
        diagonals = np.einsum("kii->ki", grams)
        diagonals += ridge_damping(diagonals.sum(axis=1, keepdims=True))
        return np.linalg.solve(grams, sums[:, -size:, None])[..., 0]

    def refine(self, starts: list[Array]) -> list[Array]:
        """From each start, alternates between fitting each piece and giving each run to the lowest one.
        All starts go together, since each step alone is far too small for NumPy."""
        if not starts:
            return []
        owners, going = np.array(starts), np.arange(len(starts))
        pieces = np.arange(owners.max() + 1)
        best, least = (
            np.zeros((len(starts), len(pieces), self.terms.shape[1])),
            np.full(len(starts), np.inf),
        )
        best_owners = owners.copy()
        for _ in range(_ALTERNATIONS):
            members = owners[:, None] == pieces[:, None]
            has_runs, coefficients = members.any(axis=2), np.zeros(best[going].shape)
            coefficients[has_runs] = self._solve(members[has_runs])
            values = np.full(members.shape, np.inf)
            values[has_runs] = coefficients[has_runs] @ self.terms.T
            previous, (owners, lowest) = owners, _lowest(values)
            misfits = squared_norms(lowest - self.y)
            rows = going[is_better := ~(misfits >= least[going])]
            best[rows], best_owners[rows] = coefficients[is_better], owners[is_better]
            least[rows], has_moved = misfits[is_better], (previous != owners).any(axis=1)
            if not has_moved.any():
                break
            owners, going = owners[has_moved], going[has_moved]
        return [own[np.unique(used)] for own, used in zip(best, best_owners, strict=True)]

    def pruned_owners(self, coefficients: Array) -> list[Array]:
        """Starts with one piece fewer, if that leaves two."""
        values, count = self.terms @ coefficients.T, len(coefficients)
        return [
            np.delete(values, piece, axis=1).argmin(axis=1) for piece in range(count * (count > 2))
        ]

    def random_owners(self, count: int) -> Array:
        centres = self.x[self._rng.choice(len(self.x), count, replace=len(self.x) < count)]
        return (self.x @ (centres / (1e-9 + np.linalg.norm(centres, axis=1))[:, None]).T).argmax(
            axis=1
        )

    def split_owners(self, coefficients: Array) -> list[Array]:
        """Starts with one more piece: around the run that is most overrated, or under the fit."""
        values = self.terms @ coefficients.T
        owners, excess = values.argmin(axis=1), values.min(axis=1) - self.y
        near = np.argsort(squared_distances(self.x[excess.argmax(), None], self.x)[0])
        starts = []
        for rows in (near[:1], near[: self.terms.shape[1] + 1], excess > 0.3 * excess.max()):
            starts.append(owners.copy())
            starts[-1][rows] = len(coefficients)
        return starts


def _lowest(values: Array) -> tuple[Array, Array]:
    """`argmin` and `min` along the middle axis, where NumPy's `argmin` is slow."""
    lowest, places = values[:, 0].copy(), np.zeros(values[:, 0].shape, int)
    for place in range(1, values.shape[1]):
        np.putmask(places, values[:, place] < lowest, place)
        np.minimum(lowest, values[:, place], out=lowest)
    return places, lowest


# --- A trend for the worst of many modes, each of which depends on few inputs.
# `Pieces` needs more runs in each piece than there are inputs, and so holds a few pieces only. Here a
# dozen planes share one slope, and a prior keeps most of their own slopes near zero. Their greatest
# is rounded off, as t · log Σ exp(plane / t), so that a gradient search can move runs between them.

# Spare planes do no harm, and twenty fitted no better than twelve.
_PLANES = 12
# A fit's time grows with the square of its terms, and past this the runs are too few anyway.
MOST_INPUTS = 24
# Minus the log prior of a plane's own slope rises at this rate from zero, and more gently beyond the
# second size, so that large slopes are hardly shrunk. Below the third it is rounded off.
_SPARSITY, _LARGE_SLOPE, _SMALL_SLOPE = 8.0, 0.3, 0.02
# The prior spread of a plane's level, in standard deviations of the response.
_LEVEL_SPREAD = 2.0
# Residuals follow Student's t with these degrees of freedom, so that far runs bend no plane.
_FREEDOM = 4
# The logarithm of t is about this, give or take 1. A fresh search starts softer, and from residuals of
# the third size.
_USUAL_LOG_SOFTNESS, _FIRST_LOG_SOFTNESS, _FIRST_LOG_RESIDUAL = -1.5, -1.0, -0.5
# A fresh plane is this steep, and points at one of the runs that a single plane underrates most.
_FIRST_SLOPE, _UNDERRATED_ONE_IN = 0.4, 3
_FRESH_STEPS, _WARM_STEPS = 400, 150
# With fewer new runs than this factor, a fresh search seldom beats the warm one.
_GROWTH_FOR_FRESH = 1.2


@dataclass(frozen=True)
class Modes:
    # 1 for the greatest of the planes, -1 for the least.
    sign: float
    # A row for the shared plane and one for each mode: the level, and then the slopes.
    planes: Array
    log_softness: float
    log_residual: float
    # The runs that there were at the last fresh search.
    searched_at: int = 0
    directions: None = None

    def basis(self, x: Array) -> Array:
        """The derivatives by each coefficient, so that Kriging allows for their having been fitted."""
        terms = _terms(x)
        shares, entropy = _shares(terms @ self.planes[1:].T / np.exp(self.log_softness))
        spreads = _prior(self.planes[1:])[1] ** -0.5
        spreads[:, 0] = _LEVEL_SPREAD
        weighted = (shares[:, :, None] * terms[:, None, :] * spreads).reshape(len(x), spreads.size)
        return np.column_stack([Polynomial("linear").basis(x), entropy, weighted])


def fit_modes(x: Array, y: Array, last: Modes | None, rng: np.random.Generator) -> Modes:
    """The better of a search from the `last` fit and, if the runs have grown enough, a fresh one."""
    fits = [_searched(last, x, y, _WARM_STEPS)] if last else []
    if last and len(y) < _GROWTH_FOR_FRESH * last.searched_at:
        return fits[0][0]
    fits.append(_searched(_fresh(x, y, rng), x, y, _FRESH_STEPS))
    return replace(min(fits, key=lambda fit: fit[1])[0], searched_at=len(y))


def _terms(x: Array) -> Array:
    return np.column_stack([np.ones(len(x)), x])


def _shares(heights: Array) -> tuple[Array, Array]:
    """Each plane's share of a point, and their entropy, by which rounding off raises the greatest."""
    heights = heights - heights.max(axis=1, keepdims=True)
    shares = np.exp(heights)
    totals = shares.sum(axis=1)
    shares /= totals[:, None]
    return shares, np.log(totals) - (shares * heights).sum(axis=1)


def _prior(slopes: Array) -> tuple[float, Array]:
    """Minus its logarithm, and the precisions of the normal prior that has the same gradient."""
    sizes = np.hypot(slopes, _SMALL_SLOPE)
    penalty = _SPARSITY * _LARGE_SLOPE * np.log1p(sizes / _LARGE_SLOPE).sum()
    return float(penalty), _SPARSITY / (1 + sizes / _LARGE_SLOPE) / sizes


def _fresh(x: Array, y: Array, rng: np.random.Generator) -> Modes:
    """The greatest of planes is convex, and the least concave."""
    sign = 1.0 if ridge_solve(Polynomial("radial").basis(x), y)[-1] > 0 else -1.0
    shared, centre = ridge_solve(_terms(x), y), x.mean(axis=0)
    underrated = np.argsort(sign * (_terms(x) @ shared - y))[: len(x) // _UNDERRATED_ONE_IN]
    aims = x[underrated] - centre
    aims /= np.linalg.norm(aims, axis=1, keepdims=True)
    chosen = [int(rng.integers(len(aims)))]
    while len(chosen) < _PLANES:
        chosen.append(int((aims @ aims[chosen].T).max(axis=1).argmin()))
    # Cubes leave each with a few large slopes.
    slopes = aims[chosen] ** 3
    slopes *= _FIRST_SLOPE / np.linalg.norm(slopes, axis=1, keepdims=True)
    planes = np.vstack([shared, np.column_stack([-slopes @ centre, slopes])])
    return Modes(sign, planes, _FIRST_LOG_SOFTNESS, _FIRST_LOG_RESIDUAL)


def _searched(start: Modes, x: Array, y: Array, steps: int) -> tuple[Modes, float]:
    """Fitted modes and their loss. Levels are at the runs' centre, where the slopes hardly move them."""
    centre, planes = x.mean(axis=0), start.planes.copy()
    planes[:, 0] += planes[:, 1:] @ centre
    found = minimize(
        loss,
        np.append(planes, [start.log_softness, start.log_residual]),
        args=(_terms(x - centre), y, start.sign),
        jac=True,
        method="L-BFGS-B",
        bounds=[(None, None)] * planes.size + [(-7.0, 3.0)] * 2,
        options={"maxiter": steps, "maxfun": 2 * steps},
    )
    planes = found.x[:-2].reshape(planes.shape).copy()
    planes[:, 0] -= planes[:, 1:] @ centre
    fit = replace(start, planes=planes, log_softness=found.x[-2], log_residual=found.x[-1])
    return fit, float(found.fun)


def loss(values: Array, terms: Array, y: Array, sign: float) -> tuple[float, Array]:
    """Minus the log posterior and its gradient, by the planes and then the two logarithms."""
    planes, (log_softness, log_residual) = values[:-2].reshape(-1, terms.shape[1]), values[-2:]
    softness, heights = np.exp(log_softness), terms @ planes[1:].T
    shares, entropy = _shares(heights / softness)
    errors = terms @ planes[0] + sign * ((shares * heights).sum(axis=1) + softness * entropy) - y
    scale = _FREEDOM * np.exp(2 * log_residual)
    pulls = (_FREEDOM + 1) * errors / (scale + errors**2)
    (penalty, precisions), offset = _prior(planes[1:, 1:]), log_softness - _USUAL_LOG_SOFTNESS
    by_planes = np.vstack([pulls @ terms, sign * (shares * pulls[:, None]).T @ terms])
    by_planes[1:, 1:] += precisions * planes[1:, 1:]
    by_logs = [sign * softness * pulls @ entropy + offset, len(y) - pulls @ errors]
    misfit = len(y) * log_residual + (_FREEDOM + 1) / 2 * np.log1p(errors**2 / scale).sum()
    return float(misfit + penalty + offset**2 / 2), np.append(by_planes, by_logs)
