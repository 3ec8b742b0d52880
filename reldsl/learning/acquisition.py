"""Where to run next: candidates, the learning functions that score them, and batches."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, Self

import numpy as np
from scipy.special import ndtr

from reldsl.learning.belief import Belief, is_among
from reldsl.support.arrays import FARTHEST, Array, normal_density, squared_distances, squared_norms
from reldsl.surrogates.gaussian import deviations


@dataclass(frozen=True, kw_only=True)
class Candidates:
    """A source that needs to remember more puts it in a subclass, and is handed that back."""

    belief: Belief
    points: Array
    mean: Array
    std: Array
    # The probability that each point stands for, where they are a sample.
    weights: Array = field(default_factory=lambda: np.empty(0))
    # The joint covariance, where it is at hand already.
    covariance: Array | None = None
    pf: float = np.nan

    @classmethod
    def at(cls, belief: Belief, points: Array, **fields: Any) -> Self:
        mean, std = belief.model.predict(points)
        return cls(belief=belief, points=points, mean=mean, std=std, **fields)

    def covariance_at(self, points: Array) -> Array:
        return self.belief.model.joint(points, 0, np.random.default_rng(0))[0]


class CandidateSource(Protocol):
    def draw(self, belief: Belief, last: Any) -> Candidates:
        """The candidates for a new fit. `last` is what this source last gave for the target, or None."""

    def refine(self, candidates: Any) -> Candidates | None:
        """A method's outer loop, once its stopping rule holds: a larger pool, the next subset,
        more representative points. None if these candidates are the final ones."""
        return None


# --- From the scores of a learning function to the next points, with pending points allowed for.
# A run lowers the variance around it whatever its value. So each pick, and each pending point,
# conditions the candidates' covariance by a rank-one downdate, which needs no run. Where several fits
# are in doubt the covariance is a stack, with a matrix for each.

# From the candidates' covariance, given the points picked so far, to their scores.
Score = Callable[[Array], Array]

# A pointwise batch comes from this many of the best, since a covariance grows with their square.
_SHORTLIST = 300
# Rounding must not take a variance below this part of what it was.
_LEAST_VARIANCE_LEFT = 1e-9


@dataclass(frozen=True)
class Batch:
    most: int = 1
    # It ends early at a score of this part of the first, or at this score.
    least_gain: float = 0.0
    least_score: float = -np.inf
    # Whether the point that ends it early is still run.
    keeps_last: bool = False


class LearningFunction(Protocol):
    def choose(self, candidates: Any, batch: Batch) -> Array:
        """Points that have not been asked for; none only if no candidate is left."""


@dataclass(frozen=True)
class Pointwise:
    """Scores each candidate by its own prediction. Larger is better."""

    score: Callable[[Any], Array]

    def scores(self, candidates: Candidates) -> Array:
        is_spent = is_among(candidates.points, candidates.belief.asked)
        scores = self.score(candidates)
        return np.where(is_spent | np.isnan(scores), -np.inf, scores)

    def best_score(self, candidates: Candidates) -> float:
        return float(self.scores(candidates).max(initial=-np.inf))

    def choose(self, candidates: Candidates, batch: Batch) -> Array:
        scores = self.scores(candidates)
        rows = np.argsort(-scores, kind="stable")[:_SHORTLIST]
        rows = rows[scores[rows] > -np.inf]
        if not len(rows) or (batch.most == 1 and not len(candidates.belief.promised)):
            return candidates.points[rows[:1]]

        def score(covariance: Array) -> Array:
            std = candidates.std.copy()
            std[rows] = deviations(covariance)
            return self.score(replace(candidates, std=std))[rows]

        points = candidates.points[rows]
        return points[greedy_batch(_given_pending(candidates, points), score, batch)]


@dataclass(frozen=True)
class LookAhead:
    """Scores each candidate by what a run there would tell of all the others."""

    scorer: Callable[[Any, Array], Score]

    def choose(self, candidates: Candidates, batch: Batch) -> Array:
        covariance = candidates.covariance
        if covariance is None or len(candidates.belief.promised):
            covariance = _given_pending(candidates, candidates.points)
        score = self.scorer(candidates, covariance)
        is_spent = is_among(candidates.points, candidates.belief.asked)
        rows = greedy_batch(
            covariance, lambda left: np.where(is_spent, -np.inf, score(left)), batch
        )
        return candidates.points[rows]


def greedy_batch(covariance: Array, score: Score, batch: Batch) -> list[int]:
    covariance, first = covariance.copy(), 0.0
    floor = _LEAST_VARIANCE_LEFT * covariance.diagonal(0, -2, -1)
    chosen: list[int] = []
    while len(chosen) < batch.most:
        scores = score(covariance)
        scores = np.where(np.isnan(scores), -np.inf, scores)
        scores[chosen] = -np.inf
        best = int(scores.argmax())
        if scores[best] == -np.inf:
            break
        first = first or float(scores[best])
        is_meagre = scores[best] <= batch.least_score or bool(
            chosen and batch.least_gain and scores[best] <= batch.least_gain * first
        )
        if not is_meagre or batch.keeps_last or not chosen:
            chosen.append(best)
        if is_meagre or len(chosen) == batch.most:
            break
        downdate(covariance, best, floor)
    return chosen


def _given_pending(candidates: Candidates, points: Array) -> Array:
    everything, count = np.concatenate([points, candidates.belief.promised]), len(points)
    covariance = candidates.covariance_at(everything)
    floor = _LEAST_VARIANCE_LEFT * covariance.diagonal(0, -2, -1)
    for row in range(count, len(everything)):
        downdate(covariance, row, floor)
    return covariance[..., :count, :count]


def downdate(covariance: Array, row: int, floor: Array) -> None:
    column = covariance[..., row, :] / deviations(covariance)[..., row, None]
    covariance -= _outer(column)
    each = np.arange(covariance.shape[-1])
    covariance[..., each, each] = np.maximum(covariance[..., each, each], floor)


def _outer(rows: Array) -> Array:
    return rows[..., :, None] * rows[..., None, :]


# --- Learning functions, as pure functions of arrays.
# Failure is margin ≤ 0; μ and σ are the predicted margin's mean and standard deviation. The
# equations are those of the papers that docs/published.md lists, by their methods' names.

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


def pf_variance_reduction(covariance: Array, std: Array, loadings: Array) -> Score:
    """The expected fall in the variance of some probabilities, plus that in what is misclassified.
    `loadings` has a row for each: how it moves with an error of `std` at each point.

    The first alone would let errors of opposite sign cancel; the second alone would spend runs
    on wiggles that do not move pf. Each counts in units of its best value at the first pick.
    """
    loadings = loadings / (np.abs(loadings).max() or 1.0)
    nearness, units = np.abs(loadings).sum(axis=-2, keepdims=True), _outer(std)

    def both(current: Array) -> Array:
        scaled = current / units
        variances = deviations(scaled)[..., None, :] ** 2
        gains = (loadings @ scaled) ** 2 / variances, nearness @ scaled**2 / variances
        return np.array([gain.reshape(-1, gain.shape[-1]).sum(axis=0) for gain in gains])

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
