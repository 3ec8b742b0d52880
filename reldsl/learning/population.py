"""What a surrogate says about pf: a weighted population around failure, and the spread of pf."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np
from scipy.special import ndtr, ndtri

from reldsl.estimates.along import FLOOR, Curves
from reldsl.estimates.estimate import Estimate
from reldsl.integration.sums import Drawn, Sums
from reldsl.integration.survey import Survey
from reldsl.learning.joint_draws import Errors, JointDraws, followed_places
from reldsl.responses.responses import OutputSurrogate
from reldsl.responses.states import StateReader, States
from reldsl.sampling.mixture import Mixture
from reldsl.sampling.sample import Z_95, Sample, systematic
from reldsl.support.arrays import Array, normal_density
from reldsl.surrogates.gaussian import MarginModel

if TYPE_CHECKING:
    from reldsl.learning.models.composed import ComposedMargin
    from reldsl.learning.models.crashes import WithCrashes

# Uncertain points and joint draws on them: the cost is in the cube of the first, and the second
# gives the spread of pf to about 7 %.
UNCERTAIN_POINTS, _DRAWS = 400, 200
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
# With joint draws of the outputs, the points that they show to be open get so many times the share
# of those that the margin alone does.
_JOINT_SHARE = 2.0
# A place of which the sample has no failure counts as this far below the floor.
_RAREST = 1e-3
# A conditional probability is a difference of two cumulative ones, whose errors mostly cancel.
_OF_DIFFERENCE = 1.5


@dataclass(frozen=True)
class UncertainSet:
    """Points whose outcome is open, each standing for a weight of probability."""

    points: Array
    weights: Array
    mean: Array
    std: Array
    errors: Errors


class Population:
    """An importance sample of a surrogate, whose weights are those of the posterior. Its uncertain set is
    drawn when first needed, and then stays."""

    def __init__(
        self,
        model: MarginModel,
        reader: StateReader,
        survey: Survey,
        mixture: Mixture,
        size: int,
        unseen_cov: float,
        rng: np.random.Generator,
        earlier: Sequence[OutputSurrogate] = (),
        uncertain_points: int = UNCERTAIN_POINTS,
    ) -> None:
        """The `reader` is of responses for which the `model` stands in. Its error counts as no less than
        what pf has moved since the `earlier` fits."""
        self._earlier, self._uncertain_points = earlier, uncertain_points
        self.model, self.reader, self.survey, self.mixture = model, reader, survey, mixture
        self._unseen_cov, self._rng = unseen_cov, rng
        # The body takes half of the points.
        size *= 1 + survey.has_body
        self.points, strata = mixture.stratified(size, rng)
        self.mean, self.std = model.predict(self.points)
        states = States.of_margins(self.mean, np.zeros(size, bool))
        states = states if reader.is_plain else replace(reader.at(self.points), margins=self.mean)
        self.drawn = Drawn(size, self.points, strata, mixture.log_weights(self.points), states)
        self.sums = Sums(reader, survey).add(self.drawn)
        self.weights = self.sums.weights(self.drawn) / (self.sums.total or 1.0)
        self.chance = ndtr(-self.mean / self.std)
        self.pf = min(self.sums.failed.total / (self.sums.total or 1.0), 1.0)
        if self.pf > 0.5:
            self.pf = 1 - float(self.weights @ (self.mean > 0))
        self.expected = self.expected_with(1.0)
        # From cheap runs, if they have measured the error of a guide: a factor on pf, and its c.o.v.
        self._twin_factor, self._twin_cov = 1.0, 0.0
        self._firm = self.pf

    def correct(self, shift: float, cov: float, firm: float) -> None:
        """Takes in what cheap runs show the expected pf to lack, and the c.o.v. that they leave. `firm`
        is the expected pf if the costly runs left no doubt."""
        self._firm = firm
        expected = self.expected_with(1.0)
        self.expected = float(np.clip(expected + shift, _LOWEST_PART * expected, 1.0))
        self._twin_factor, self._twin_cov = self.residual_factor * self.typical_part, cov

    def anew(self, size: int, rng: np.random.Generator) -> "Population":
        """Another from the same density."""
        return Population(self.model, self.reader, self.survey, self.mixture, size, 0.0, rng)

    @cached_property
    def _sampled(self) -> Estimate:
        return self.sums.estimate()

    @property
    def sampling_cov(self) -> float:
        return np.inf if self._sampled.cov is None else self._sampled.cov

    @property
    def log_total(self) -> float:
        """That of the sum of the points' weights, before it was made 1."""
        return float(self.sums.log_unit + np.log(self.sums.total))

    @cached_property
    def joint(self) -> JointDraws | None:
        """None where the margin alone is in doubt, which has a closed form."""
        if not (self.sums.total and (self.reader.observes_runs or self.reader.places > 1)):
            return None
        predict = cast("ComposedMargin | WithCrashes", self.model).at
        return JointDraws(predict, self.reader, self.drawn, self.log_total, self._rng)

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
        return Sample(self.points, self.weights)[(self.mean <= 0) & (self.weights > 0)]

    @property
    def openness(self) -> Array:
        """Each point's weight times the standard deviation of whether it fails."""
        return self.weights * np.sqrt(self.chance * (1 - self.chance))

    @property
    def weight_doubts(self) -> Array:
        """How much each point may move pf by its weight, if the evidence rests on the surrogate too."""
        if not (self.reader.observes_runs and self.joint):
            return 0 * self.weights
        return self.joint.weight_doubts * np.sqrt(self.chance * (1 - 2 * self.pf) + self.pf**2)

    @property
    def relative_openness(self) -> float:
        """The c.o.v. of an ideal audit of one run, if the surrogate's chances are right."""
        return float(np.hypot(self.openness, self.weight_doubts).sum() / self.expected)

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
        if self.joint:
            shares += _JOINT_SHARE * self.joint.shares
        shares = shares if shares.any() else shares + 1
        odds = np.minimum(self._uncertain_points * shares / shares.sum(), 1.0)
        rows = np.flatnonzero(self._rng.random(len(odds)) < odds)
        rows = rows if len(rows) else np.array([odds.argmax()])
        weights, mean, std = self.weights[rows] / odds[rows], self.mean[rows], self.std[rows]
        if self.joint:
            errors = self.joint.errors(rows, odds[rows])
        else:
            covariance, draws = self.model.joint(self.points[rows], _DRAWS, self._rng)
            shifts = ((draws <= 0).astype(float) - (mean <= 0)) @ weights / (self.pf or 1.0)
            errors = Errors(covariance, shifts[None], (weights * normal_density(mean / std))[None])
        return UncertainSet(self.points[rows], weights, mean, std, errors)

    def covariance_at(self, points: Array) -> Array:
        """In the shape of that of the uncertain set."""
        if self.joint:
            return np.array(self.joint.predict(points).covariances())
        return self.model.joint(points, 0, np.random.default_rng(0))[0]

    @property
    def covs(self) -> Array:
        """Of each event that is followed, pf first. They are root mean squares over the draws, and so
        hold a bias too."""
        return _CAUTION * np.sqrt(np.mean(self.uncertain.errors.shifts**2, axis=1))

    @property
    def surrogate_cov(self) -> float:
        own = float(np.hypot(self.covs[0], self._twin_cov)) if self.pf else np.inf
        return max(own, self._drift)

    @cached_property
    def _drift(self) -> float:
        shifts = [0.0]
        for model in self._earlier if self.pf else ():
            states = self.reader.of(model.evaluated(self.points))
            logs = self.drawn.log_ratios + states.log_support
            weights = np.exp(logs - logs.max()) if np.isfinite(logs.max()) else np.ones(len(logs))
            shifts.append(
                abs(np.log(max(weights @ states.fails / weights.sum() / self.pf, _LOWEST_PART)))
            )
        return max(shifts)

    @property
    def residual_factor(self) -> float:
        """pf with the surrogate's residual, over that of its mean alone. More probability lies on the
        safe side of the boundary, so a rough or noisy response fails more often than its mean."""
        return self.expected / self.pf if self.pf else 1.0

    @property
    def typical_part(self) -> float:
        """The likeliest pf over the expected one. While the deviation is large it is also cautious, and
        about half of what it adds to pf is not borne out."""
        return float(np.sqrt(self._firm / self.expected_with(1.0))) if self._firm else 1.0

    def estimate(self, sampled: Estimate | None = None) -> Estimate:
        """With both errors: that of this population's sample, or that of another of the same surrogate."""
        sampled = sampled or replace(self._sampled, pf=min(self.pf * self._twin_factor, 1.0))
        pf, failures = sampled.pf, sampled.failures or self.failures
        if not (pf and self.pf):
            return Estimate(pf, None, (0.0, 1.0), surrogate=self.model, posterior=sampled.posterior)
        other = np.hypot(np.inf if sampled.cov is None else sampled.cov, self._unseen_cov)
        below, above = _CAUTION * np.quantile(self.uncertain.errors.shifts[0], [0.025, 0.975])
        # The draws' quantiles show the skew; their spread guards against there being few.
        even = min(Z_95 * max(self.covs[0], self._drift), _WIDEST_SYMMETRIC)
        apart = Z_95 * np.hypot(other, self._twin_cov)
        down = np.hypot(max(-np.log(max(1 + below, _LOWEST_PART)), even), apart)
        up = np.hypot(max(np.log1p(max(above, 0.0)), even), apart)
        interval = float(pf * np.exp(-down)), float(min(1.0, pf * np.exp(up)))
        cov = float(np.hypot(self.surrogate_cov, other))
        curves = sampled.over and self._with_errors(
            sampled.over.times(pf / sampled.over.values[0, -1])
        )
        return Estimate(
            pf,
            cov,
            interval,
            failures=failures,
            surrogate=self.model,
            over=curves and curves.ending_in(pf, interval),
            posterior=sampled.posterior,
        )

    def _with_errors(self, curves: Curves) -> Curves:
        covs, places = np.repeat(self.covs[:1], 2), np.arange(self.reader.places)
        if self.joint:
            # Below the floor, a c.o.v. is in parts of the floor.
            scales = self.joint.scales
            rarity = scales / np.maximum(self.joint.values, _RAREST * scales)
            covs = np.where(rarity > 1, np.log1p(self.covs * rarity), self.covs)[1:]
        covs = np.hypot(covs, np.hypot(self._unseen_cov, self._twin_cov))
        by, at = (np.interp(places, followed_places(len(places)), own) for own in np.split(covs, 2))
        widths = Z_95 * np.array([by, _OF_DIFFERENCE * np.maximum(by, at), at])
        widths += curves.extrapolation_errors(FLOOR * curves.values[0, -1])
        return curves.widened(widths, widths)
