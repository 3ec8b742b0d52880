"""Learning functions, as pure functions of a prediction. Failure is margin ≤ 0; larger is better."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from reldsl.numerics.arrays import Array

# From the candidates' covariance, given the points already chosen, to their scores.
Score = Callable[[Array], Array]


def density(z: Array) -> Array:
    return np.exp(-(np.minimum(np.abs(z), 38.0) ** 2) / 2) / np.sqrt(2 * np.pi)


def deviations(covariance: Array) -> Array:
    return np.sqrt(np.maximum(covariance.diagonal(), 1e-300))


def closeness(mean: Array, std: Array) -> Array:
    """Minus the U function."""
    return -np.abs(mean) / std


def expected_feasibility(mean: Array, std: Array) -> Array:
    """E max(2·std - |margin|, 0)."""
    z = np.minimum(np.abs(mean) / std, 38.0)

    def overshoot(level: Array) -> Array:
        return density(level) - level * ndtr(-level)

    return std * (overshoot(z - 2) - 2 * overshoot(z) + overshoot(z + 2))


def information_entropy(mean: Array, std: Array, resolution: float) -> Array:
    """PIE: the entropy of the prediction over margin ≤ std, in units of `resolution`."""
    z = np.clip(mean / std - 1, -38, 38)
    return (np.log(np.sqrt(2 * np.pi) * std / resolution) + 0.5) * ndtr(-z) + z * density(z) / 2


def expected_improvement(mean: Array, std: Array, boundary: float) -> Array:
    """PEIF: E max(boundary - margin, 0)."""
    z = (boundary - mean) / std
    return (boundary - mean) * ndtr(z) + std * density(z)


def variance_reduction(covariance: Array, weights: Array) -> Array:
    """Σ weights_i · (fall of the variance at point i), for a run at each point in turn."""
    return weights @ covariance**2 / deviations(covariance) ** 2


def pf_variance_reduction(covariance: Array, mean: Array, std: Array, weights: Array) -> Score:
    """The expected fall in the variance of pf, plus that in the probability misclassified.

    The first alone would let errors of opposite sign cancel; the second alone would spend runs
    on wiggles that do not move pf.
    """
    nearness = weights * density(mean / std)
    nearness /= nearness.max() or 1.0

    def both(current: Array) -> Array:
        scaled = current / np.outer(std, std)
        return np.array(
            [(nearness @ scaled / deviations(scaled)) ** 2, variance_reduction(scaled, nearness)]
        )

    largest = np.maximum(both(covariance).max(axis=1), 1e-300)
    return lambda current: (1 / largest) @ both(current)


def greedy_batch(covariance: Array, score: Score, most: int, least_gain: float = 0.0) -> list[int]:
    """Each pick conditions the covariance by a rank-one downdate, which needs no run.

    With `least_gain` the batch ends before a point whose score is below that part of the first's.
    """
    covariance, first = covariance.copy(), 0.0
    chosen: list[int] = []
    floor = 1e-9 * covariance.diagonal()
    while len(chosen) < min(most, len(covariance)):
        scores = np.nan_to_num(score(covariance), nan=-np.inf)
        scores[chosen] = -np.inf
        best = int(scores.argmax())
        first = first or float(scores[best])
        if best in chosen or (chosen and least_gain and scores[best] < least_gain * first):
            break
        chosen.append(best)
        if len(chosen) < most:
            column = covariance[best] / deviations(covariance)[best]
            covariance -= np.outer(column, column)
            np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), floor))
    return chosen
