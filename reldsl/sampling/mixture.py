"""Gaussian mixtures as importance densities, sound in many dimensions.

A full covariance cannot be learnt from a few thousand points in 100 dimensions. A mixture
therefore lives in the few directions in which its points differ from the standard normal
density, and is isotropic in all others.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise
from typing import Protocol

import numpy as np

from reldsl.distributions.whitening import Whitening
from reldsl.sampling.sample import Sample, effective_size, systematic
from reldsl.support.arrays import Array, squared_distances, squared_norms
from reldsl.support.memory import Room
from reldsl.support.threads import map_on_cores

_MAX_RANK = 14
_MAX_COMPONENTS = 16
_MAX_EIGEN_DIMENSION = 300
_FIT_POINTS = 2000
_THIN = 0.005
# A component's log density is a quadratic in the point, and all of them together are one matrix
# product. For one with a scale below this, its terms cancel and leave fewer than eleven digits.
_THINNEST_BY_TERMS = 0.02
_EM_STEPS = 4
_LEAST_LOG = -600.0
# Points whose terms stay in the processor's cache, for the components of one density.
_MOST_AT_ONCE = 4096
# Fewer are too little work for a thread.
_MANY_COMPONENTS = 200
# Each component has a twin that is nowhere narrower than the standard normal density: with a
# variance below 1/2 in an open direction, the weights would have infinite variance.
_TWIN_SHARE = 0.25


class Density(Protocol):
    @property
    def dimension(self) -> int: ...

    @property
    def shares(self) -> Array:
        """The shares of its components."""

    def transform(self, noise: Array, components: Array) -> Array:
        """Standard normal noise to points of the given components."""

    def log_density(self, points: Array, norms: Array) -> Array:
        """Up to the constant that the standard normal density has too."""


@dataclass(frozen=True)
class GaussianMixture:
    """Component k is N(means[k], A diag(scales[k]²) Aᵀ), A = axes[k], in `basis` coordinates."""

    basis: Array
    shares: Array
    means: Array
    axes: Array
    scales: Array
    # Each component's standard deviation across the basis.
    bulk: Array

    @property
    def dimension(self) -> int:
        return len(self.basis)

    @staticmethod
    def isotropic(dimension: int, scale: float) -> "GaussianMixture":
        none = np.empty((1, 0))
        basis = np.empty((dimension, 0))
        return GaussianMixture(
            basis, np.ones(1), none, np.empty((1, 0, 0)), none, np.array([scale])
        )

    def transform(self, noise: Array, components: Array) -> Array:
        along, changes = noise @ self.basis, self._changes
        moves = np.empty(along.shape)
        # Points of one component mostly come together.
        for start, stop in pairwise(np.flatnonzero(np.diff(components, prepend=-1, append=-1))):
            np.matmul(along[start:stop], changes[components[start]], out=moves[start:stop])
        moves += self.means.take(components, axis=0)
        points = moves @ self.basis.T
        points += noise if (self.bulk == 1).all() else self.bulk[components, None] * noise
        return points

    @cached_property
    def _changes(self) -> Array:
        """For each component, what it adds within the basis to the noise times its bulk."""
        stretches = self.axes.transpose(0, 2, 1) * self.scales[:, :, None]
        return stretches - self.bulk[:, None, None] * np.eye(self.basis.shape[1])

    @cached_property
    def _quadratics(self) -> tuple[Array, Array]:
        """A centre, and each component's coefficients: of the terms about it, and of |across|²."""
        centre, others = self.shares @ self.means, self.dimension - self.basis.shape[1]
        found = _log_coefficients(self.shares, self.means - centre, self.axes, self.scales)
        found[:, 0] -= others * np.log(self.bulk)
        return centre, np.column_stack([found, -0.5 / self.bulk**2])

    def log_density(self, points: Array, norms: Array) -> Array:
        along = self.basis.T @ points.T
        across = np.maximum(norms - np.einsum("in,in->n", along, along), 0)
        if self.scales.min(initial=1.0) >= _THINNEST_BY_TERMS:
            centre, coefficients = self._quadratics
            return log_sum(coefficients @ _quadratic_terms(along - centre[:, None], across))
        others = self.dimension - self.basis.shape[1]
        terms = _log_components(along, self.shares, self.means, self.axes, self.scales)
        terms -= across / (2 * self.bulk[:, None] ** 2) + others * np.log(self.bulk[:, None])
        return log_sum(terms)


@dataclass(frozen=True)
class Coloured:
    """A density that is given in the coordinates of a whitening."""

    density: Density
    whitening: Whitening

    @property
    def dimension(self) -> int:
        return self.density.dimension

    @property
    def shares(self) -> Array:
        return self.density.shares

    def transform(self, noise: Array, components: Array) -> Array:
        return self.whitening.coloured(self.density.transform(noise, components))

    def log_density(self, points: Array, norms: Array) -> Array:
        v = self.whitening.whitened(points)
        return self.density.log_density(v, squared_norms(v)) - self.whitening.log_volume


@dataclass(frozen=True)
class Mixture:
    densities: tuple[Density, ...]
    shares: Array

    @property
    def dimension(self) -> int:
        return self.densities[0].dimension

    @cached_property
    def _component_shares(self) -> Array:
        return np.concatenate(
            [s * c.shares for s, c in zip(self.shares, self.densities, strict=True)]
        )

    @property
    def component_count(self) -> int:
        return len(self._component_shares)

    @staticmethod
    def isotropic(dimension: int, *scales: float) -> "Mixture":
        """Normal densities about the origin, in equal shares."""
        densities = tuple(GaussianMixture.isotropic(dimension, scale) for scale in scales)
        return Mixture(densities, np.full(len(scales), 1 / len(scales)))

    def sample(self, count: int, rng: np.random.Generator, noise: Array | None = None) -> Array:
        return self.stratified(count, rng, noise)[0]

    def stratified(
        self, count: int, rng: np.random.Generator, noise: Array | None = None
    ) -> tuple[Array, Array]:
        """The points, and the density that each is of. Each component takes a run of consecutive
        rows of the noise, in its exact share."""
        points = rng.standard_normal((count, self.dimension)) if noise is None else noise.copy()
        components = systematic(self._component_shares, count, rng)
        first, strata = 0, np.empty(count, int)
        for place, density in enumerate(self.densities):
            rows = slice(*np.searchsorted(components, [first, first + len(density.shares)]))
            points[rows] = density.transform(points[rows], components[rows] - first)
            first, strata[rows] = first + len(density.shares), place
        return points, strata

    def _log_terms(self, points: Array) -> Array:
        """The logarithms of each density over the standard normal one; in blocks that stay in cache."""
        terms, width = np.empty((len(self.densities), len(points))), self.component_count

        def fill(rows: slice) -> None:
            norms = squared_norms(points[rows])
            for row, density in zip(terms, self.densities, strict=True):
                row[rows] = density.log_density(points[rows], norms) + norms / 2

        blocks = Room.BLOCK.blocks(len(points), width + self.dimension, most=_MOST_AT_ONCE)
        if width > _MANY_COMPONENTS:
            map_on_cores(fill, blocks)
        else:
            for rows in blocks:
                fill(rows)
        terms += np.log(self.shares)[:, None]
        return terms

    def weights(self, points: Array) -> Array:
        """Likelihood ratios: the standard normal density over this one."""
        return np.exp(self.log_weights(points))

    def log_weights(self, points: Array) -> Array:
        return -log_sum(self._log_terms(points))

    def parts(self, points: Array) -> Array:
        """Each density's part in the mixture at each point."""
        return _as_shares(self._log_terms(points))


def log_sum(terms: Array) -> Array:
    """The logarithm of the sum of the exponentials of the rows."""
    if len(terms) == 1:
        return terms[0]
    largest = terms.max(axis=0)
    return largest + np.log(_exponentials(terms - largest).sum(axis=0))


def _as_shares(logs: Array) -> Array:
    shares = _exponentials(logs - logs.max(axis=0))
    shares /= shares.sum(axis=0)
    return shares


def _exponentials(logs: Array) -> Array:
    """In place. Those that would underflow are slow, and beside a 1 they do not count."""
    return np.exp(np.maximum(logs, _LEAST_LOG, out=logs), out=logs)


def wide_scale(pf: float, dimension: int) -> float:
    """The spread at which an isotropic density best reaches failures this rare."""
    return float(np.sqrt(1 + 2 * np.log(1 / min(max(pf, 1e-300), 1.0)) / dimension))


def _log_components(along: Array, shares: Array, means: Array, axes: Array, scales: Array) -> Array:
    """A row for each component, at the points that are the columns of `along`."""
    whitening = (axes / scales[:, None, :]).transpose(0, 2, 1)
    white = whitening @ along - whitening @ means[:, :, None]
    constants = np.log(shares) - np.log(scales).sum(axis=1)
    return constants[:, None] - np.einsum("kin,kin->kn", white, white) / 2


_pairs = cache(np.tril_indices)


def _quadratic_terms(along: Array, *further: Array) -> Array:
    """Rows of 1, each coordinate, each product of two as `_pairs` lists them, and any further rows."""
    rank, count = along.shape
    terms = np.empty(((end := (rank + 1) * (rank + 2) // 2) + len(further), count))
    terms[0], terms[1 : rank + 1], first = 1.0, along, rank + 1
    for row in range(rank):
        np.multiply(along[: row + 1], along[row], out=terms[first : (first := first + row + 1)])
    terms[end:] = np.reshape(further, (len(further), count))
    return terms


def _log_coefficients(shares: Array, means: Array, axes: Array, scales: Array) -> Array:
    """These times the `_quadratic_terms` are the `_log_components`."""
    precisions = (axes / scales[:, None, :] ** 2) @ axes.transpose(0, 2, 1)
    slopes, (first, second) = (precisions @ means[:, :, None])[..., 0], _pairs(means.shape[1])
    constants = np.log(shares) - np.log(scales).sum(axis=1) - (slopes * means).sum(axis=1) / 2
    products = precisions[:, first, second] * np.where(first == second, -0.5, -1.0)
    return np.column_stack([constants, slopes, products])


def fit_gaussians(
    sample: Sample, effective: float, rng: np.random.Generator, hints: Array | None = None
) -> GaussianMixture:
    """`effective` is the sample's effective size; `hints` are directions that matter."""
    weights = sample.weights / sample.weights.sum()
    basis, bulk = _subspace(sample.points, weights, effective, hints)
    if not basis.shape[1]:
        return GaussianMixture.isotropic(len(basis), bulk)
    along = sample.points @ basis
    if len(along) > _FIT_POINTS:
        rows, counts = np.unique(systematic(weights, _FIT_POINTS, rng), return_counts=True)
        along, weights = along[rows], counts / _FIT_POINTS
    rank = basis.shape[1]
    count = int(np.clip(effective / (4 * rank**2 + 16), 1, _MAX_COMPONENTS))
    shares, means, axes, scales = _components(along, weights, effective, count, rng)
    return GaussianMixture(
        basis,
        np.concatenate([(1 - _TWIN_SHARE) * shares, _TWIN_SHARE * shares]),
        np.concatenate([means, means]),
        np.concatenate([axes, axes]),
        np.concatenate([1.1 * scales, np.maximum(1.1 * scales, 1.0)]),
        np.repeat([bulk, max(bulk, 1.0)], len(shares)),
    )


def _subspace(
    points: Array, weights: Array, effective: float, hints: Array | None
) -> tuple[Array, float]:
    dimension = points.shape[1]
    if dimension <= 3:
        return np.eye(dimension), 1.0
    basis = np.empty((dimension, 0)) if hints is None else hints
    mean = weights @ points
    if dimension < effective and dimension <= _MAX_EIGEN_DIMENSION:
        # Across a thin region the direction must be exact, and only the scatter shows it so.
        variances, directions = np.linalg.eigh(((points - mean).T * weights) @ (points - mean))
        thin = directions[:, variances < _THIN][:, :_MAX_RANK]
        spanning, strengths, _ = np.linalg.svd(np.column_stack([basis, thin]), full_matrices=False)
        basis = spanning[:, strengths > 1e-6]
    mean -= basis @ (mean @ basis)
    # By chance alone the mean has a squared length of dimension / effective.
    if mean @ mean > (2 * dimension / effective if basis.size else 1e-12):
        basis = np.column_stack([basis, mean / np.linalg.norm(mean)])
    others = dimension - basis.shape[1]
    if dimension > _MAX_EIGEN_DIMENSION:
        # Here the rest is nearly all of each point, and no copy is made of them.
        squares = squared_norms(points) - squared_norms(points @ basis)
    else:
        squares = squared_norms(rest := points - (points @ basis) @ basis.T)
    if others > 0 and dimension <= _MAX_EIGEN_DIMENSION:
        typical = max(float(weights @ squares) / others, 1e-30)
        moments = (rest.T * weights) @ rest / typical + basis @ basis.T
        variances, directions = np.linalg.eigh(moments)
        # Chance spreads the eigenvalues this far (Marchenko-Pastur).
        stands_out = (
            np.abs(np.sqrt(variances.clip(0)) - 1) > 1.2 * np.sqrt(others / effective) + 0.05
        )
        order = np.argsort(-(variances - np.log(variances.clip(1e-30))))
        chosen = directions[:, order[stands_out[order]][: max(0, _MAX_RANK - basis.shape[1])]]
        basis = np.column_stack([basis, chosen])
        squares = squared_norms(rest - (rest @ chosen) @ chosen.T)
        others -= chosen.shape[1]
    variance = float(weights @ squares) / others if others else 1.0
    is_clear = abs(variance - 1) > 3 * np.sqrt(2 / (max(others, 1) * effective))
    return basis, float(np.sqrt(max(variance, 1e-12))) if is_clear else 1.0


def _components(
    points: Array, weights: Array, effective: float, count: int, rng: np.random.Generator
) -> tuple[Array, Array, Array, Array]:
    """Weighted expectation-maximisation, which scikit-learn's mixture does not offer."""
    rank, centre = points.shape[1], weights @ points
    along, (first, second) = np.ascontiguousarray((points - centre).T), _pairs(rank)
    terms, parts = _quadratic_terms(along), _first_parts(along, weights, count, rng)
    # A component with few points borrows the pooled shape.
    borrowed, has_shape = (rank + 1) / effective, effective_size(weights) > 3 * rank + 3

    def spreads(scatter: Array) -> tuple[Array, Array]:
        pooled = scatter + borrowed * scatter.sum(axis=0)
        return np.linalg.eigh(pooled / (shares + borrowed)[:, None, None])

    for left in reversed(range(1 if count == 1 else _EM_STEPS)):
        parts *= weights
        sums = parts @ terms.T
        sums = sums[is_kept := sums[:, 0] > 1e-9]
        shares, means = sums[:, 0], sums[:, 1 : rank + 1] / sums[:, :1]
        scatter = -shares[:, None, None] * means[:, :, None] * means[:, None, :]
        # eigh reads the lower triangle alone.
        scatter[:, first, second] += sums[:, rank + 1 :]
        variances, axes = spreads(scatter)
        if is_thin := variances.min() < _THINNEST_BY_TERMS**2:
            centred = along - means[:, :, None]
            variances, axes = spreads((centred * parts[is_kept, None]) @ centred.transpose(0, 2, 1))
        scales = np.sqrt(
            np.maximum(variances, 1e-24 if has_shape and variances.min() > 0 else 0.25)
        )
        if left:
            found = shares, means, axes, scales
            parts = _as_shares(
                _log_components(along, *found) if is_thin else _log_coefficients(*found) @ terms
            )
    return shares / shares.sum(), means + centre, axes, scales


def _first_parts(along: Array, weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Each point belongs to the nearest of so many centres, which are drawn as in k-means++."""
    chances, nearest, owners = weights, np.full(len(weights), np.inf), np.zeros(len(weights), int)
    for place in range(count):
        edges = chances.cumsum()
        if not edges[-1]:
            break
        offsets = along - along[:, edges.searchsorted(rng.random() * edges[-1], "right"), None]
        distances = np.einsum("in,in->n", offsets, offsets)
        owners[distances < nearest] = place
        chances = weights * np.minimum(nearest, distances, out=nearest)
    return (owners == np.arange(owners.max() + 1)[:, None]).astype(float)


# --- Adaptive kernel densities of failure points, as importance densities.

# α of AGPC-IS eq. 31.
_SENSITIVITY = 0.5
# The paper's bandwidths are in units of the failure points' spread, which may span several regions.
_RELATIVE_BANDWIDTHS = np.geomspace(0.05, 2.0, 12)
_NEGLIGIBLE_LOG = -60.0


@dataclass(frozen=True)
class AdaptiveKernels:
    """A kernel on each point, shaped by their covariance, as published (AGPC-IS eqs. 29 to 32)."""

    # The covariance is root · rootᵀ, and the centres are in the coordinates that make it I.
    root: Array
    centres: Array
    # λ_i ω.
    widths: Array

    @staticmethod
    def fit(points: Array) -> "AdaptiveKernels":
        covariance = np.atleast_2d(np.cov(points.T)) + 1e-12 * np.eye(points.shape[1])
        root, log_prior = np.linalg.cholesky(covariance), -squared_norms(points) / 2
        centres = np.linalg.solve(root, points.T).T
        factors = np.exp(_SENSITIVITY * (log_prior.mean() - log_prior))
        gaps = squared_distances(centres, centres)
        # A chain that stood still has left copies, and a point is left out with them.
        gaps[gaps < 1e-10] = 1e12
        bandwidth = _best_bandwidth(_RELATIVE_BANDWIDTHS, gaps, factors, log_prior, len(root))
        return AdaptiveKernels(root, centres, bandwidth * factors)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        rows = rng.integers(len(self.centres), size=count)
        noise = self.widths[rows, None] * rng.standard_normal((count, len(self.root)))
        return (self.centres[rows] + noise) @ self.root.T

    def weights(self, points: Array) -> Array:
        """Likelihood ratios: the standard normal density over this one."""
        white, scales = np.linalg.solve(self.root, points.T).T, self.widths[:, None]
        logs = [
            _log_kernel_sums(squared_distances(self.centres, block), scales, len(self.root))
            for block in Room.PASS.split(white, len(self.centres))
        ]
        constant = np.log(len(self.centres)) + np.log(self.root.diagonal()).sum()
        return np.exp(constant - squared_norms(points) / 2 - np.concatenate(logs))


def _log_kernel_sums(gaps: Array, scales: Array, rank: int) -> Array:
    """From squared distances with a row for each kernel. Single precision is ample for a sum of
    exponentials, and several times faster."""
    terms = (gaps / (-2 * scales**2) - rank * np.log(scales)).astype(np.float32)
    largest = terms.max(axis=0)
    terms -= largest
    # Exponentials that underflow are slow.
    return largest + np.log(
        np.exp(terms.clip(_NEGLIGIBLE_LOG, None, out=terms)).sum(axis=0, dtype=float)
    )


def _best_bandwidth(
    bandwidths: Array, gaps: Array, factors: Array, log_prior: Array, rank: int
) -> float:
    """The one that gives the smallest weights to points left out, and so the least variance."""

    def cost(bandwidth: float) -> float:
        scales = bandwidth * factors[:, None]
        return float(log_sum(log_prior - _log_kernel_sums(gaps, scales, rank)))

    return float(min(bandwidths, key=cost))
