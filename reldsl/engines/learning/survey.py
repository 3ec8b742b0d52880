"""What a surrogate says about pf: a weighted population around failure, and the spread of pf."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from reldsl.estimates.estimate import Estimate
from reldsl.numerics.arrays import Array, PointFunction
from reldsl.sampling.exploration import Explorer
from reldsl.sampling.mixture import GaussianMixture, Mixture
from reldsl.sampling.proposal import Proposal
from reldsl.sampling.tally import Tally
from reldsl.sampling.weighted import Weighted, effective_size, kept_count, systematic
from reldsl.surrogates.margin import MarginModel

POPULATION = 3000
_DOUBTFUL = 400
_DRAWS = 200
_LEVEL_SIZE = 400
_FLOOR = 1e-13
_FEWEST_EFFECTIVE = 80
# What no posterior knows: kernel and trend are chosen, not true. Calibrated on generated problems.
_CAUTION = 1.25


@dataclass(frozen=True)
class Doubt:
    """Points whose sign is open, each standing for a weight of probability."""

    points: Array
    weights: Array
    mean: Array
    std: Array
    covariance: Array
    # By how much pf differs from the mean surrogate's, in each joint draw.
    shifts: Array


class Survey:
    def __init__(
        self,
        model: MarginModel,
        mixture: Mixture,
        size: int,
        allowance: float,
        rng: np.random.Generator,
    ) -> None:
        self.model, self.mixture, self._allowance, self._rng = model, mixture, allowance, rng
        self.points = mixture.sample(size, rng)
        self.weights = mixture.weights(self.points) / size
        self.mean, self.std = model.predict(self.points)
        self.chance = ndtr(-self.mean / self.std)
        self.tally = Tally()
        self.tally.add(size * self.weights[self.mean <= 0], size)
        self.pf = self.tally.mean
        self.expected = float(self.weights @ self.chance)
        if self.pf > 0.5:
            self.pf = 1 - float(self.weights @ (self.mean > 0))
            self.expected = 1 - float(self.weights @ ndtr(self.mean / self.std))

    @property
    def beta(self) -> float:
        return float(-ndtri(np.clip(self.pf, 1e-300, 0.5)))

    @property
    def failures(self) -> Weighted:
        return Weighted(self.points, self.weights)[self.mean <= 0]

    @cached_property
    def response_spread(self) -> float:
        """Stands in for the units of the response in the papers' tolerances."""
        body = self.model.margin(self._rng.standard_normal((200, self.points.shape[1])))
        low, high = np.quantile(body, [0.16, 0.84])
        return float((high - low) / 2 or np.abs(body).max() or 1.0)

    def surest(self, fails: bool) -> Array:
        """One likely point that the surrogate puts firmly on the given side."""
        chance = self.chance if fails else 1 - self.chance
        odds = self.weights * chance**4
        return self.points[systematic(odds, 1, self._rng)] if odds.any() else self.points[:0]

    @cached_property
    def doubt(self) -> Doubt:
        openness = self.weights * np.sqrt(self.chance * (1 - self.chance))
        # Where the surrogate is all but sure, the points nearest its boundary stay candidates.
        rank = np.argsort(np.argsort(np.abs(self.mean) / self.std))
        nearness = np.where(rank < len(rank) // 10, np.minimum(self.weights, self.pf / 200 or 1), 0)
        shares = 0.9 * openness / (openness.sum() or 1.0) + 0.1 * nearness / (nearness.sum() or 1.0)
        odds = np.minimum(_DOUBTFUL * shares / shares.sum(), 1.0)
        rows = np.flatnonzero(self._rng.random(len(odds)) < odds)
        rows = rows if len(rows) else np.array([odds.argmax()])
        weights = self.weights[rows] / odds[rows]
        covariance, draws = self.model.joint(self.points[rows], _DRAWS, self._rng)
        shifts = ((draws <= 0).astype(float) - (self.mean[rows] <= 0)) @ weights
        return Doubt(
            self.points[rows], weights, self.mean[rows], self.std[rows], covariance, shifts
        )

    @property
    def surrogate_cov(self) -> float:
        """Root mean square over the draws, so it holds a bias too."""
        if not self.pf:
            return np.inf
        return float(_CAUTION * np.sqrt(np.mean(self.doubt.shifts**2)) / self.pf)

    def estimate(self, pf: float | None = None, sampling_cov: float | None = None) -> Estimate:
        """With both errors; by default from this population, else from an engine's own estimator."""
        pf = self.pf if pf is None else pf
        if not pf or not self.pf:
            return Estimate(pf, None, (0.0, 1.0), surrogate=self.model)
        other = np.hypot(self.tally.cov if sampling_cov is None else sampling_cov, self._allowance)
        below, above = _CAUTION * np.quantile(self.doubt.shifts, [0.025, 0.975]) / self.pf
        # The draws' quantiles show the skew; their spread guards against there being few.
        even = min(1.96 * self.surrogate_cov, 0.3)
        down = np.hypot(max(-np.log(max(1 + below, 0.01)), even), 1.96 * other)
        up = np.hypot(max(np.log1p(max(above, 0.0)), even), 1.96 * other)
        interval = float(pf * np.exp(-down)), float(min(1.0, pf * np.exp(up)))
        cov = float(np.hypot(self.surrogate_cov, other))
        return Estimate(pf, cov, interval, failures=self.failures, surrogate=self.model)


def sample_surrogate(
    model: MarginModel, mixture: Mixture, cov: float, rng: np.random.Generator
) -> tuple[Tally, Weighted]:
    """Importance sampling of the mean surrogate, to this c.o.v. if that takes under 3e6 points."""
    tally, size = Tally(), min(20_000, 2_000_000 // mixture.dimension)
    kept: list[Weighted] = []
    while tally.cov > cov and tally.count < 150 * size:
        points = mixture.sample(size, rng)
        points = points[model.margin(points) <= 0]
        weights = mixture.weights(points)
        tally.add(weights, size)
        if sum(map(len, kept)) < kept_count(mixture.dimension):
            kept.append(Weighted(points, weights))
    return tally, Weighted.joined(kept)


class Surveyor:
    """Keeps an importance density on whatever may fail, as the surrogate moves."""

    def __init__(self, dimension: int, allowance: float, rng: np.random.Generator) -> None:
        self._dimension, self._allowance, self._rng = dimension, allowance, rng
        self._proposal = Proposal(dimension)

    def survey(
        self, model: MarginModel, failed: Array, afresh: bool, size: int = POPULATION
    ) -> Survey:
        """`failed` are the runs that failed. `afresh` searches the whole space again."""
        survey = None if afresh or not self._proposal.regions else self._adapted(model, size)
        if survey is None or effective_size(survey.weights * survey.chance) < _FEWEST_EFFECTIVE:
            self._explore(model, failed)
            for _ in range(2):
                self._adapted(model, POPULATION)
            survey = self._adapted(model, size)
        return survey

    def _adapted(self, model: MarginModel, size: int) -> Survey:
        if not self._proposal.regions:
            densities = tuple(
                GaussianMixture.isotropic(self._dimension, scale) for scale in (1.0, 2.0)
            )
            return Survey(
                model, Mixture(densities, np.full(2, 0.5)), size, self._allowance, self._rng
            )
        mixture = self._proposal.mixture()
        survey = Survey(model, mixture, size, self._allowance, self._rng)
        # Aim between what fails and what may: both pf and its spread are to be measured.
        sure, open = (
            survey.weights * (survey.mean <= 0),
            survey.weights * np.sqrt(survey.chance * (1 - survey.chance)),
        )
        wanted = sure + open * min(1.0, (survey.pf or np.inf) / (open.sum() or 1.0))
        rows = np.flatnonzero(wanted > 1e-6 * wanted.mean())
        if len(rows):
            points = survey.points[rows]
            self._proposal.adapt(Weighted(points, wanted[rows]), mixture.parts(points), self._rng)
        return survey

    def _explore(self, model: MarginModel, failed: Array) -> None:
        def hopeful(reach: float) -> PointFunction:
            return lambda u: np.dot([1, -reach], model.predict(u))

        for guide in (model.margin, hopeful(2.0), hopeful(5.0)):
            explorer = Explorer(guide, self._dimension, _LEVEL_SIZE, _FLOOR, self._rng)
            explorer.follow([guide], starts=1)
            explorer.sweep(2000, failed[guide(failed) <= 0] if len(failed) else failed)
            self._proposal = explorer.proposal
            if self._proposal.regions:
                return
