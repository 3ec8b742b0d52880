"""Learning functions, as pure functions of arrays.

Failure is margin ≤ 0; μ and σ are the predicted margin's mean and standard deviation. The
equations are those of the papers that docs/published.md lists, by their methods' names.
"""

import numpy as np
from scipy.special import ndtr

from reldsl.learning.picking import Score
from reldsl.numerics.arrays import Array
from reldsl.numerics.distances import squared_distances, squared_norms
from reldsl.numerics.normal import FARTHEST, normal_density
from reldsl.surrogates.gaussian import deviations

# At this U the predicted sign is wrong with a probability of 2.3 % (CFAK-MCS, section 2.2).
SURE_U = 2.0


def u_function(mean: Array, std: Array) -> Array:
    """U = |μ| / σ, where smaller is better (CFAK-MCS eq. 10)."""
    return np.abs(mean) / std


def expected_feasibility(mean: Array, std: Array) -> Array:
    """EFF = E max(2σ - |margin|, 0) (k-TIMSER eq. C.2)."""
    z = np.minimum(u_function(mean, std), FARTHEST)

    def overshoot(level: Array) -> Array:
        return normal_density(level) - level * ndtr(-level)

    return std * (overshoot(z - 2) - 2 * overshoot(z) + overshoot(z + 2))


def information_entropy(mean: Array, std: Array, unit: float = 1.0) -> Array:
    """-∫ p ln p over margin ≤ σ, with the margin in this `unit`. PIE is its absolute value
    (AK-PDEMi eq. 23, with ε = σ)."""
    z = np.clip(mean / std - 1, -FARTHEST, FARTHEST)
    return (np.log(np.sqrt(2 * np.pi) * std / unit) + 0.5) * ndtr(-z) + z * normal_density(z) / 2


def expected_improvement(mean: Array, std: Array, boundary: float) -> Array:
    """PEIF = E max(boundary - margin, 0) (k-TIMSER eq. C.4)."""
    z = (boundary - mean) / std
    return (boundary - mean) * ndtr(z) + std * normal_density(z)


def dynamic_learning(mean: Array, std: Array, threshold: float) -> Array:
    """Φ(z) Φ(-z) with z = (μ - threshold) / σ (RASA eq. 59)."""
    z = (mean - threshold) / std
    return ndtr(z) * ndtr(-z)


def timse_weights(probabilities: Array, mean: Array, std: Array, boundary: float) -> Array:
    """n p² π, so that TIMSE = Σ weights · σ² (k-TIMSER eqs. 18 and 19). π is the chance to lie in
    the region of interest, margin ≤ boundary."""
    return len(probabilities) * probabilities**2 * ndtr((boundary - mean) / std)


def variance_reduction(covariance: Array, weights: Array) -> Array:
    """Σ weights_i · (fall of σ_i²), for a run at each point in turn. With `timse_weights` it is
    TIMSER (k-TIMSER eq. 30), or the gain G of eq. 34 once earlier picks condition the covariance."""
    return weights @ covariance**2 / deviations(covariance) ** 2


def pf_variance_reduction(covariance: Array, mean: Array, std: Array, weights: Array) -> Score:
    """The expected fall in the variance of pf, plus that in the probability misclassified.

    The first alone would let errors of opposite sign cancel; the second alone would spend runs
    on wiggles that do not move pf. Each counts in units of its best value at the first pick.
    """
    nearness = weights * normal_density(mean / std)
    nearness /= nearness.max() or 1.0

    def both(current: Array) -> Array:
        scaled = current / np.outer(std, std)
        return np.array(
            [(nearness @ scaled / deviations(scaled)) ** 2, variance_reduction(scaled, nearness)]
        )

    largest = np.maximum(both(covariance).max(axis=1), 1e-300)
    return lambda current: (1 / largest) @ both(current)


def penalised_u(
    u: Array,
    mean: Array,
    std: Array,
    offset: Array | float,
    penalty: float,
    radii: tuple[float, ...],
) -> Array:
    """||μ| - δ| / σ + p Σ max(|u| - radius, 0), where smaller is better (CFAK-MCS eq. 20)."""
    beyond = np.maximum(np.sqrt(squared_norms(u))[:, None] - radii, 0).sum(axis=1)
    return np.abs(np.abs(mean) - offset) / std + penalty * beyond


def dimension_factor(dimension: int) -> float:
    """α_s, which puts distances on the scale of two variables (CFAK-MCS eq. 17)."""
    return float(np.sqrt(2 / dimension))


def is_crowded(u: Array, taken: Array, spacing: float) -> Array:
    """Density control, with r_d = λ = `spacing` (CFAK-MCS eqs. 24 and 25)."""
    factor = dimension_factor(u.shape[1])
    least = spacing / np.maximum(factor * np.sqrt(squared_norms(u)), 1.0)
    return factor * np.sqrt(squared_distances(u, taken).min(axis=1)) < least


def boundary_merit(off_half: Array, gradient: Array, distance: Array, floor: float = 0.0) -> Array:
    """High where the class probability is near one half and flat, far from any run: the product
    of the three, each scaled to run from `floor` to 1 + `floor` (AGPC-IS eqs. 27 and 28)."""

    def scaled(values: Array) -> Array:
        return (
            (values - values.min()) / np.ptp(values) + floor if np.ptp(values) else values * 0 + 1
        )

    return scaled(-off_half) * scaled(-gradient) * scaled(distance)
