"""The standard normal probability of a union of polyhedra, to a small relative error however rare.

One polyhedron is sampled a coordinate at a time, each within the bounds that the earlier ones leave
(Genz's separation of variables), and shifted towards the nearest point. In a union each point
counts 1 / the number of polyhedra that hold it; for half-spaces that is Owen, Maximov and
Chertkov's ALOE.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from reldsl.support.arrays import Array
from reldsl.support.memory import FEWEST_IN_A_PASS, Room

# The wanted relative error of the probability. It moves β by less than 0.001.
_ERROR = 1e-3
_FIRST_SAMPLES = 4096
_OWN_SAMPLES = 128
# These two bound the time to about a second, at an error that is still well below 1 %.
_MOST_SAMPLES = 400_000
_MOST_TESTS = 3e7
# A normal with less than this outside the span of the others adds no dimension.
_DEPENDENT = 1e-6
_NEGLIGIBLE_SHARE = 1e-7
_SPARSE = 0.02
# As a part of its distance, a point this near a plane lies on it.
_ROUNDING = 1e-13
# Two planes that are nearer to parallel than this are left to the general solver.
_LEAST_SQUARED_SINE = 1e-3


@dataclass(frozen=True)
class Polyhedron:
    """Where alphas @ u ≥ betas. Shapes (planes, dimension), with unit rows, and (planes,)."""

    alphas: Array
    betas: Array


def on_two_planes(alphas: Array, betas: Array) -> tuple[Array, Array]:
    """For a stack of polyhedra: the multipliers if the nearest point lies on the furthest plane and at
    most one more, and whether it does. That is nearly always so, and takes no solver, nor its import."""
    rows, first = np.arange(len(betas)), betas.argmax(axis=1)
    multipliers = np.zeros(betas.shape)
    with np.errstate(all="ignore"):
        cosines = np.einsum("kmd,kd->km", alphas, alphas[rows, first])
        depths = np.maximum(betas[rows, first], 0.0)
        lacks = betas - depths[:, None] * cosines
        lacks[rows, first] = 0.0
        second = lacks.argmax(axis=1)
        sines = np.where(second == first, 1.0, 1 - cosines[rows, second] ** 2)
        multipliers[rows, second] = lacks[rows, second] / sines
        multipliers[rows, first] = depths - multipliers[rows, second] * cosines[rows, second]
        nearest = np.einsum("km,kmd->kd", multipliers, alphas)
        slacks = np.einsum("kmd,kd->km", alphas, nearest) - betas
        misses = np.where(multipliers > 0, np.abs(slacks), -slacks)
        holds = np.isfinite(betas) & (multipliers >= 0) & (misses <= _ROUNDING * depths[:, None])
    return multipliers, holds.all(axis=1) & (sines > _LEAST_SQUARED_SINE)


def nearest_multipliers(alphas: Array, betas: Array) -> Array | None:
    """λ ≥ 0 such that λ @ alphas is the polyhedron's nearest point; None if it is empty.

    This is Lawson and Hanson's least-distance programming.
    """
    if not np.isfinite(betas).all():
        return None
    (multipliers,), (is_found,) = on_two_planes(alphas[None], betas[None])
    if is_found:
        return multipliers
    from scipy.optimize import nnls

    scale = max(float(betas.max()), 1.0)
    system = np.vstack([alphas[:, alphas.any(axis=0)].T, np.maximum(betas / scale, -1e6)])
    solution = nnls(system, np.eye(1, len(system), len(system) - 1)[0], maxiter=50 * len(betas))[0]
    slack = 1 - system[-1] @ solution
    return scale * solution / slack if slack > 1e-9 else None


def nearest_within(planes: Polyhedron, clearance: float) -> Array | None:
    """The nearest point that is this far inside every plane, or less far if there is no room."""
    for margin in (clearance, clearance / 1e3, 0.0):
        if (multipliers := nearest_multipliers(planes.alphas, planes.betas + margin)) is not None:
            return multipliers @ planes.alphas
    return None


def union_probability(
    polyhedra: Sequence[Polyhedron], roughly: bool = False
) -> tuple[float, Array]:
    """The logarithm of the probability, and each one's share of it. The same at every call."""
    if len(polyhedra) == 1 and len(polyhedra[0].betas) == 1:
        return float(log_ndtr(-polyhedra[0].betas[0])), np.ones(1)
    rng, union = np.random.default_rng(0), _Union(polyhedra)
    logs = np.array([sampler.log_probability(rng) for sampler in union.samplers])
    if not np.isfinite(largest := logs.max()):
        return -np.inf, np.full(len(logs), 1 / len(logs))
    chances = np.exp(logs - logsumexp(logs))
    parts, error = union.parts(chances, _FIRST_SAMPLES, largest, rng)
    most = min(_MOST_SAMPLES, _MOST_TESTS / len(union.alphas))
    wanted = min(_FIRST_SAMPLES * (error / _ERROR) ** 2, most)
    if wanted > _FIRST_SAMPLES and not roughly:
        parts, _ = union.parts(chances, int(wanted), largest, rng)
    return min(float(largest + np.log(parts.sum())), 0.0), parts / parts.sum()


def mean_within(polyhedron: Polyhedron) -> Array:
    """The mean of the standard normal density. It is also the slope of ln P as the polyhedron moves inward."""
    sampler = _PolyhedronSampler(polyhedron.alphas, polyhedron.betas)
    along, log_weights = sampler.sample(_FIRST_SAMPLES, np.random.default_rng(0))
    with np.errstate(invalid="ignore"):
        return np.exp(log_weights - logsumexp(log_weights)) @ along @ sampler.basis


class _Union:
    def __init__(self, polyhedra: Sequence[Polyhedron]) -> None:
        alphas = np.concatenate([polyhedron.alphas for polyhedron in polyhedra])
        # Only the span of the normals matters.
        self.alphas = np.linalg.qr(alphas.T)[1].T if 2 * len(alphas) < len(alphas.T) else alphas
        self._betas = np.concatenate([polyhedron.betas for polyhedron in polyhedra])
        self._matrix = for_products(self.alphas)
        self._ends = np.cumsum([0, *(len(polyhedron.betas) for polyhedron in polyhedra)])
        self.samplers = [
            _PolyhedronSampler(self.alphas[start:end], self._betas[start:end])
            for start, end in zip(self._ends, self._ends[1:], strict=False)
        ]

    def parts(
        self, chances: Array, count: int, log_unit: float, rng: np.random.Generator
    ) -> tuple[Array, float]:
        """Each one's part of the probability in units of exp(log_unit), and the relative error."""
        parts, variance = np.zeros(len(chances)), 0.0
        block = Room.BLOCK.rows(2 * max(self.alphas.shape), FEWEST_IN_A_PASS)
        for index in np.flatnonzero(chances > _NEGLIGIBLE_SHARE).tolist():
            size = max(8, int(count * chances[index]))
            blocks = [min(block, size - start) for start in range(0, size, block)]
            terms = np.concatenate([self._terms(index, block, log_unit, rng) for block in blocks])
            parts[index], variance = terms.mean(), variance + terms.var() / size
        return parts, float(np.sqrt(variance) / (parts.sum() or 1.0))

    def _terms(self, index: int, count: int, log_unit: float, rng: np.random.Generator) -> Array:
        sampler = self.samplers[index]
        along, log_weights = sampler.sample(count, rng)
        if len(self.samplers) == 1:
            return np.exp(log_weights - log_unit)
        noise = rng.standard_normal((count, self.alphas.shape[1]))
        points = noise + (along - noise @ sampler.basis.T) @ sampler.basis
        beyond = self._betas <= (self._matrix @ points.T).T
        inside = np.logical_and.reduceat(beyond, self._ends[:-1], axis=1)
        inside[:, index] = True
        return np.exp(log_weights - log_unit) / inside.sum(axis=1)


class _PolyhedronSampler:
    """A sampler of one polyhedron, in an orthonormal basis in which its planes form a triangle."""

    def __init__(self, alphas: Array, betas: Array) -> None:
        self._betas, self.basis = betas, _ordered_basis(alphas, betas)
        self._factors = alphas @ self.basis.T
        rank = len(self.basis)
        # Each plane bounds the last coordinate that it involves.
        self._last = rank - 1 - (np.abs(self._factors[:, ::-1]) > _DEPENDENT).argmax(axis=1)
        multipliers = nearest_multipliers(self._factors, betas) if rank > 1 else None
        is_later = self._last[:, None] > np.arange(rank)
        pull = np.zeros(len(betas)) if multipliers is None else multipliers
        self._shifts = pull @ (self._factors * is_later)

    def log_probability(self, rng: np.random.Generator) -> float:
        count = _OWN_SAMPLES if len(self.basis) > 1 else 1
        return float(np.logaddexp.reduce(self.sample(count, rng)[1]) - np.log(count))

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Coordinates in `basis`, and log weights whose exponentials average the probability."""
        along, log_weights = np.zeros((count, len(self.basis))), np.zeros(count)
        for axis, shift in enumerate(self._shifts):
            planes = self._last == axis
            factors = self._factors[planes]
            bounds = (self._betas[planes] - along @ factors.T) / factors[:, axis] - shift
            low = bounds[:, factors[:, axis] > 0].max(axis=1, initial=-np.inf)
            high = bounds[:, factors[:, axis] < 0].min(axis=1, initial=np.inf)
            uniform = (rng.permutation(count) + rng.random(count)) / count
            drawn, log_mass = truncated_normal(low, high, uniform)
            along[:, axis] = shift + drawn
            log_weights += log_mass - shift * drawn - shift**2 / 2
        return along, log_weights


def _ordered_basis(alphas: Array, betas: Array) -> Array:
    """Gram-Schmidt, taking next the plane that is hardest to pass given the earlier ones."""
    rest, left, basis = alphas.copy(), betas.copy(), []
    while ((lengths := np.linalg.norm(rest, axis=1)) > _DEPENDENT).any():
        bounds = np.where(lengths > _DEPENDENT, left / np.maximum(lengths, _DEPENDENT), -np.inf)
        hardest = bounds.argmax()
        basis.append(rest[hardest] / lengths[hardest])
        factors = rest @ basis[-1]
        left -= factors * hazard(min(bounds[hardest], 1e4))
        rest -= np.outer(factors, basis[-1])
    return np.array(basis)


def for_products(normals: Any) -> Any:
    """The terms of a long vector each involve few variables, and a sparse product is then faster."""
    if not isinstance(normals, np.ndarray) or np.count_nonzero(normals) >= _SPARSE * normals.size:
        return normals
    from scipy.sparse import csr_array

    return csr_array(normals)


def stacked_normals(parts: Sequence[Any]) -> Any:
    """One matrix of some that are `for_products`."""
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.concatenate(parts)
    from scipy.sparse import csr_array, vstack

    return csr_array(vstack([*map(csr_array, parts)]))


def hazard(z: float) -> float:
    """φ(z) / Φ(-z), which is also the mean of a standard normal variable above z."""
    return float(np.exp(-(z**2) / 2 - np.log(2 * np.pi) / 2 - log_ndtr(-z)))


def truncated_normal(low: Array, high: Array | float, uniform: Array) -> tuple[Array, Array]:
    """Standard normal values between the bounds, and the log probability of lying there."""
    is_empty, is_below = ~(high > low), high < -low
    near, far = np.where(is_below, -high, low), np.where(is_below, -low, high)
    log_near = log_ndtr(-near)
    with np.errstate(all="ignore"):
        kept = -np.expm1(log_ndtr(-far) - log_near)
        drawn = -ndtri_exp(log_near + np.log1p(-uniform.clip(1e-16, 1 - 1e-16) * kept))
        log_mass = log_near + np.log(kept)
    drawn = np.where(is_below, -drawn, drawn)
    return np.where(is_empty, 0.0, drawn), np.where(is_empty, -np.inf, log_mass)
