"""Expectation propagation for labels y = sign(f + noise), with f a Gaussian process.

Site i stands for its label by a Gaussian factor with precision τ_i and precision-times-mean ν_i.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.special import log_ndtr

from reldsl.support.arrays import Array
from reldsl.support.jit import kernel

# A probit link with a prior variance of 1e8, rescaled to a prior variance of 1: labels are exact.
# With 1e6 and a long length scale, the link alone blurs the boundary by several per cent of pf.
NOISE = 1e-8
_MAX_SWEEPS = 12


@dataclass(frozen=True)
class Sites:
    precision: Array
    shift: Array
    # The log probability of each label given all the others, summed.
    score: float = 0.0


def whitener(prior: Array, precision: Array) -> Array:
    """W such that the posterior covariance is K - (W K)ᵀ (W K)."""
    root = np.sqrt(precision)
    lower = np.linalg.cholesky(np.eye(len(root)) + root[:, None] * prior * root)
    return lapack.dtrtri(lower, lower=True)[0] * root


def propagate(prior: Array, labels: Array, start: Sites | None) -> Sites:
    precision, shift = np.zeros(len(labels)), np.zeros(len(labels))
    if start is not None:
        precision[: len(start.shift)], shift[: len(start.shift)] = start.precision, start.shift
    cavity = np.zeros(len(labels))
    for sweep in range(_MAX_SWEEPS):
        if sweep % 4 == 0:
            explained = whitener(prior, precision) @ prior
            covariance = prior - explained.T @ explained
        before = cavity.copy()
        _sweep(covariance, covariance @ shift, labels, precision, shift, cavity)
        if np.abs(np.minimum(cavity, 3) - np.minimum(before, 3)).max() < 0.02:
            break
    return Sites(precision, shift, float(log_ndtr(cavity).sum()))


@kernel()
def _sweep(
    covariance: Array, mean: Array, labels: Array, precision: Array, shift: Array, cavity: Array
) -> None:
    """Updates each site in turn; `cavity` gets each label's margin in standard deviations."""
    for i in range(len(labels)):
        marginal = covariance[i, i]
        rest = 1 / marginal - precision[i] if marginal > 0 else 0.0
        if rest <= 0:
            continue
        variance, centre = 1 / rest, (mean[i] / marginal - shift[i]) / rest
        spread = math.sqrt(variance + NOISE)
        z = cavity[i] = labels[i] * centre / spread
        hazard = (
            -z - 1 / z
            if z < -25
            else math.exp(-z * z / 2) / math.sqrt(math.pi / 2) / math.erfc(-z / math.sqrt(2))
        )
        shrink = min(max(hazard * (z + hazard), 0.0), 1 - 1e-4) * variance / spread**2
        moved = centre + labels[i] * variance * hazard / spread
        new_precision = rest * shrink / (1 - shrink)
        new_shift = moved * (rest + new_precision) - centre * rest
        more_precision, more_shift = new_precision - precision[i], new_shift - shift[i]
        precision[i], shift[i] = new_precision, new_shift
        if abs(more_precision) * marginal < 1e-9 and abs(more_shift) * math.sqrt(marginal) < 1e-9:
            continue
        column, gain = covariance[i].copy(), 1 / (1 + more_precision * marginal)
        mean += column * (gain * (more_shift - more_precision * mean[i]))
        for j in range(len(column)):
            factor = gain * more_precision * column[j]
            for k in range(len(column)):
                covariance[j, k] -= factor * column[k]
