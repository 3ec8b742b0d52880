"""A trend that is the least or greatest of several polynomials.

A simulator that reports its worst member or mode has a kink wherever another takes over. A
stationary kernel needs many runs to follow a kink, and in many dimensions it never does.
"""

from dataclasses import dataclass

import numpy as np

from reldsl.numerics.arrays import Array
from reldsl.numerics.distances import squared_distances
from reldsl.surrogates.trends import EXACT_MISFIT, Polynomial, ridge_solve

MAX_PIECES = 5
_ALTERNATIONS = 12
_RANDOM_STARTS = 3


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
    best = fitter.refine(np.zeros(len(x), int))
    if last is not None:
        kept = fitter.refine(last.owners(fitter.terms))
        best = min(best, kept, *fitter.pruned(kept), key=fitter.cost)
    best = min(best, fitter.peeled(), key=fitter.cost)
    while fitter.misfit(best) > EXACT_MISFIT:
        sizes = {min(len(best) + 1, MAX_PIECES), max(len(best), 2)}
        trials = [
            fitter.refine(fitter.random_owners(k)) for k in sizes for _ in range(_RANDOM_STARTS)
        ]
        if len(best) < MAX_PIECES:
            trials += [fitter.refine(owners) for owners in fitter.split_owners(best)]
        challenger = min(trials, key=fitter.cost)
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

    def _solve(self, owners: Array) -> Array:
        masks = [owners == piece for piece in np.unique(owners)]
        return np.array([ridge_solve(self.terms[mask], self.y[mask]) for mask in masks])

    def refine(self, owners: Array) -> Array:
        """Alternates between fitting each piece and giving each run to the lowest one."""
        best, least = np.empty(0), np.inf
        for _ in range(_ALTERNATIONS):
            coefficients = self._solve(owners)
            values = self.terms @ coefficients.T
            misfit = np.mean((values.min(axis=1) - self.y) ** 2)
            previous, owners = owners, values.argmin(axis=1)
            if misfit < least or not len(best):
                best, least = coefficients[np.unique(owners)], misfit
            if np.array_equal(previous, owners):
                break
        return best

    def pruned(self, coefficients: Array) -> list[Array]:
        values = self.terms @ coefficients.T
        return [
            self.refine(np.delete(values, piece, axis=1).argmin(axis=1))
            for piece in range(len(coefficients) if len(coefficients) > 2 else 0)
        ]

    def peeled(self) -> Array:
        """Takes off one piece at a time: no run lies above a piece, and many lie exactly on it."""
        owners, left = np.zeros(len(self.y), int), np.ones(len(self.y), bool)
        for piece in range(1, MAX_PIECES):
            weights = np.where(left, 1.0, 1e-6)
            for step in range(25):
                coefficients = ridge_solve(self.terms * weights[:, None], self.y * weights)
                above = self.y - self.terms @ coefficients
                pull = np.where(above > 0, 4.0, np.where(left, 1.0, 1e-12))
                weights = np.sqrt(pull / (np.abs(above) + 0.5**step) ** 1.5)
                weights /= weights.max()
            left &= above < -max(1e-4, 0.05 * np.abs(above[left]).mean())
            owners[left] = piece
            if left.sum() <= self.terms.shape[1]:
                break
        return self.refine(owners)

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
