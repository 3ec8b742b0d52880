"""What a surrogate says about pf: a weighted population around failure, and the spread of pf."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from reldsl.estimates.estimate import Estimate
from reldsl.sampling.mixture import Mixture
from reldsl.sampling.sample import Z_95, Sample, Tally, systematic
from reldsl.support.arrays import Array
from reldsl.surrogates.gaussian import MarginModel

# Uncertain points and joint draws on them: the cost is in the cube of the first, and the second
# gives the spread of pf to about 7 %.
_UNCERTAIN_POINTS, _DRAWS = 400, 200
# Where the surrogate is all but sure, the tenth of the points nearest its boundary still make up
# this share of the uncertain ones, so that there is always a candidate.
_NEAREST_SHARE, _NEAREST_ONE_IN = 0.1, 10
# None of those counts for more than pf over this, or a few heavy ones would take all the places.
_NEAREST_SPREAD = 200
# What no posterior knows: kernel and trend are chosen, not true. Calibrated on generated problems.
_CAUTION = 1.25
# Beyond this half-width, in logarithms, pf's spread is too skewed for a symmetric interval.
_WIDEST_SYMMETRIC = 0.3
# The draws may put pf at 0, where its logarithm is of no use; they lower it to this part at most.
_LOWEST_PART = 0.01
# Enough points for the response's spread to about 10 %, which is all that a tolerance needs.
_SPREAD_POINTS = 200
# Points are weighted by this power of their chance, so that one pick is seldom on the wrong side.
_FIRMNESS = 4


@dataclass(frozen=True)
class UncertainSet:
    """Points whose sign is open, each standing for a weight of probability."""

    points: Array
    weights: Array
    mean: Array
    std: Array
    covariance: Array
    # By how much pf differs from the mean surrogate's, in each joint draw.
    shifts: Array


class Population:
    """An importance sample. Its uncertain set is drawn when first needed, and then stays."""

    def __init__(
        self,
        model: MarginModel,
        mixture: Mixture,
        size: int,
        unseen_cov: float,
        rng: np.random.Generator,
    ) -> None:
        self.model, self.mixture, self._unseen_cov, self._rng = model, mixture, unseen_cov, rng
        self.points = mixture.sample(size, rng)
        self.weights = mixture.weights(self.points) / size
        self.mean, self.std = model.predict(self.points)
        self.chance = ndtr(-self.mean / self.std)
        self.tally = Tally()
        self.tally.add(size * self.weights[self.mean <= 0], size)
        self.pf = self.tally.mean
        if self.pf > 0.5:
            self.pf = 1 - float(self.weights @ (self.mean > 0))
        self.expected = self.expected_with(1.0)

    @property
    def beta(self) -> float:
        return float(-ndtri(np.clip(self.pf, 1e-300, 0.5)))

    def expected_with(self, scale: float) -> float:
        """pf as the mean chance to fail, with this factor on the surrogate's deviation."""
        scores = self.mean / (scale * self.std)
        if self.pf > 0.5:
            return 1 - float(self.weights @ ndtr(scores))
        return float(self.weights @ ndtr(-scores))

    @property
    def failures(self) -> Sample:
        return Sample(self.points, self.weights)[self.mean <= 0]

    @property
    def openness(self) -> Array:
        """Each point's weight times the standard deviation of whether it fails."""
        return self.weights * np.sqrt(self.chance * (1 - self.chance))

    @property
    def relative_openness(self) -> float:
        """The c.o.v. of an ideal audit of one run, if the surrogate's chances are right."""
        return float(self.openness.sum() / self.expected)

    @cached_property
    def response_spread(self) -> float:
        """Stands in for the units of the response in the papers' tolerances."""
        u = np.random.default_rng(0).standard_normal((_SPREAD_POINTS, self.points.shape[1]))
        body = self.model.margin(u)
        low, high = np.quantile(body, ndtr([-1, 1]))
        return float((high - low) / 2 or np.abs(body).max() or 1.0)

    def surest(self, fails: bool, rng: np.random.Generator) -> Array:
        """One likely point that the surrogate puts firmly on the given side."""
        odds = self.weights * (self.chance if fails else 1 - self.chance) ** _FIRMNESS
        return self.points[systematic(odds, 1, rng)] if odds.any() else self.points[:0]

    @cached_property
    def uncertain(self) -> UncertainSet:
        openness, rank = self.openness, np.argsort(np.argsort(np.abs(self.mean) / self.std))
        capped = np.minimum(self.weights, self.pf / _NEAREST_SPREAD or 1)
        nearness = np.where(rank < len(rank) // _NEAREST_ONE_IN, capped, 0)
        shares = (1 - _NEAREST_SHARE) * openness / (openness.sum() or 1.0)
        shares += _NEAREST_SHARE * nearness / (nearness.sum() or 1.0)
        odds = np.minimum(_UNCERTAIN_POINTS * shares / shares.sum(), 1.0)
        rows = np.flatnonzero(self._rng.random(len(odds)) < odds)
        rows = rows if len(rows) else np.array([odds.argmax()])
        weights = self.weights[rows] / odds[rows]
        covariance, draws = self.model.joint(self.points[rows], _DRAWS, self._rng)
        shifts = ((draws <= 0).astype(float) - (self.mean[rows] <= 0)) @ weights
        return UncertainSet(
            self.points[rows], weights, self.mean[rows], self.std[rows], covariance, shifts
        )

    @property
    def surrogate_cov(self) -> float:
        """Root mean square over the draws, so it holds a bias too."""
        if not self.pf:
            return np.inf
        return float(_CAUTION * np.sqrt(np.mean(self.uncertain.shifts**2)) / self.pf)

    @property
    def residual_factor(self) -> float:
        """pf with the surrogate's residual, over that of its mean alone. More probability lies on the
        safe side of the boundary, so a rough or noisy response fails more often than its mean."""
        return self.expected / self.pf if self.pf else 1.0

    def estimate(self, pf: float | None = None, sampling_cov: float | None = None) -> Estimate:
        """The estimate with both errors: this population's by default, or that of a method's estimator."""
        pf = self.pf if pf is None else pf
        if not pf or not self.pf:
            return Estimate(pf, None, (0.0, 1.0), surrogate=self.model)
        other = np.hypot(self.tally.cov if sampling_cov is None else sampling_cov, self._unseen_cov)
        below, above = _CAUTION * np.quantile(self.uncertain.shifts, [0.025, 0.975]) / self.pf
        # The draws' quantiles show the skew; their spread guards against there being few.
        even = min(Z_95 * self.surrogate_cov, _WIDEST_SYMMETRIC)
        down = np.hypot(max(-np.log(max(1 + below, _LOWEST_PART)), even), Z_95 * other)
        up = np.hypot(max(np.log1p(max(above, 0.0)), even), Z_95 * other)
        interval = float(pf * np.exp(-down)), float(min(1.0, pf * np.exp(up)))
        cov = float(np.hypot(self.surrogate_cov, other))
        return Estimate(pf, cov, interval, failures=self.failures, surrogate=self.model)
