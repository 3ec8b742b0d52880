"""Normal approximations of a posterior, which differ from the prior in a few directions only."""

import numpy as np

from reldsl.numerics.arrays import Array
from reldsl.problem.whitening import Whitening
from reldsl.sampling.weighted import Sample

# A direction whose variance the measurements lower by less than this part is left as it is.
_LEAST_GAIN = 1e-4
# Above this dimension a sample's covariance is taken only in directions that are known to matter.
_MAX_EIGEN_DIMENSION = 300
# A spread stands out if it is off by this many times what chance gives (Marchenko and Pastur), plus
# the second number.
_CHANCE, _SLIGHT = 1.2, 0.03
# Keeps a fit to points that coincide from being singular.
_LEAST_SCALE = 1e-3


def linearised(points: Array, scores: Array, jacobian: Array, power: float) -> Whitening:
    """The posterior of a likelihood raised to `power`, if its `scores` (a row a measured value) were
    linear in the point. What they lack of that at these points counts as further noise:
    precision = I + Jᵀ (I / power + R)⁻¹ J."""
    centre = points.mean(axis=0)
    left, strengths, right = np.linalg.svd(np.nan_to_num(jacobian), full_matrices=False)
    kept = power * strengths**2 > _LEAST_GAIN
    if not kept.any():
        return Whitening.none(len(centre))
    left, strengths, right = left[:, kept], strengths[kept], right[kept]
    residuals = left.T @ scores - strengths[:, None] * (right @ (points - centre).T)
    noise = np.eye(len(strengths)) / power + np.atleast_2d(np.cov(residuals, bias=True))
    gains, turns = np.linalg.eigh(strengths[:, None] * np.linalg.inv(noise) * strengths)
    basis = right.T @ turns
    # Elsewhere the mean of a sample is mostly noise.
    return Whitening(basis @ (centre @ basis), basis, 1 / np.sqrt(1 + gains.clip(0)))


def corrected(start: Whitening, sample: Sample, effective: float, only_wider: bool) -> Whitening:
    """With the sample's own mean and spread, where they differ by more than chance. `effective` is
    its worth in independent points."""
    weights, v = sample.weights / sample.weights.sum(), start.whitened(sample.points)
    dimension, shift = v.shape[1], weights @ v
    v = v - shift
    if only_wider or shift @ shift < 2 * dimension / effective:
        shift = start.basis @ (shift @ start.basis)
    if dimension <= _MAX_EIGEN_DIMENSION:
        span = np.eye(dimension)
    else:
        span = orthonormal(np.column_stack([start.basis, shift]))
    along = v @ span
    variances, turns = np.linalg.eigh((along.T * weights) @ along)
    spreads = np.sqrt(variances.clip(_LEAST_SCALE**2))
    excess = spreads - 1 if only_wider else np.abs(spreads - 1)
    stands_out = excess > _CHANCE * np.sqrt(span.shape[1] / effective) + _SLIGHT
    mean = start.coloured(shift[None])[0]
    if not stands_out.any():
        return Whitening(mean, start.basis, start.scales)
    change = Whitening(0 * mean, span @ turns[:, stands_out], spreads[stands_out])
    basis = orthonormal(np.column_stack([start.basis, change.basis]))
    left, scales, _ = np.linalg.svd(change.stretched(start.stretched(basis.T)) @ basis)
    return Whitening(mean, basis @ left, scales)


def orthonormal(columns: Array) -> Array:
    left, strengths, _ = np.linalg.svd(columns, full_matrices=False)
    return left[:, strengths > 1e-9]
