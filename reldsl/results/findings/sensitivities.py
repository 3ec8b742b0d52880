"""What a design code takes from a result: the sensitivities of β, signed α and partial factors."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from reldsl.distributions.marginal import Marginal, probability_between
from reldsl.estimates.estimate import Estimate, FailureRegion
from reldsl.problem.graph import Program, ancestry, needs_simulator
from reldsl.problem.moment_changes import MOMENTS, MomentChange, moment_changes
from reldsl.problem.random_vector import RandomVector
from reldsl.problem.variable import Variable
from reldsl.responses.responses import Responses
from reldsl.results.findings.importances import Findings
from reldsl.results.findings.limit_shares import values_at
from reldsl.results.findings.scores import (
    copula_slopes,
    element_directions,
    given_spreads,
    score_slopes,
)
from reldsl.sampling.polyhedra import hazard
from reldsl.sampling.sample import Sample
from reldsl.support.arrays import Array, just_below, normal_density

# --- The change of β with each variable's mean and standard deviation, at no evaluation of the model.
# A change of a distribution leaves the failure region where it is and moves probability into it.
# With a sample of failures that is the score function of Rubinstein,
#     d ln pf / dθ = E[∂ ln f / ∂θ | failure],     dβ = -d ln pf · Φ(-β) / φ(β).
# With evidence pf is a ratio, so the same mean over the whole posterior is subtracted.
# With design points, each moves in standard space, and its β by α · du (Hohenbichler and Rackwitz).

# ∂ ln f is taken over bins of this width in normal scores, so that kinks and steps count too.
_BIN = 0.1
# Values of the failure sample that are used, which take a few hundredths of a second.
_MOST_VALUES = 2_000_000
# Where a change moves an end of the variable's range, probability also passes that end. The last
# bin is then widened to this share of the failures, or of the variable, to estimate how much.
_END_SHARE, _END_SCORE = 0.1, 1.3
# An end moves if the tail beyond this score changes this many times as fast as the spread would
# make it. Unbounded tails stay below 100, and a triangle's exceeds 1,000.
_FAR_SCORE, _MOVING = 5.0, 300.0
# A slope is not given if its standard error is above this, for a change by one spread.
_LARGEST_ERROR = 0.15


def sensitivities(vector: RandomVector, estimate: Estimate, findings: Findings) -> dict[str, Array]:
    """For each moment, a slope by dimension; NaN where there is none."""
    if estimate.regions:
        shares = np.array([region.share for region in estimate.regions])
        points = np.array([region.design_point for region in estimate.regions])
        source: _Points = _DesignPoints(vector, Sample(points, shares), estimate)
    elif estimate.failures is not None:
        source = _Points(vector, _thinned(estimate.failures, vector), estimate)
    else:
        return _unknown(vector)
    slopes = source.by_dimension()
    if estimate.posterior is not None:
        given = _Points(vector, _thinned(estimate.posterior.sample, vector), estimate)
        slopes = {moment: slopes[moment] - part for moment, part in given.by_dimension().items()}
    for slope in slopes.values():
        for group in findings.like_groups:
            slope[group] = slope[group].mean()
    return slopes


def _unknown(vector: RandomVector) -> dict[str, Array]:
    return {moment: np.full(vector.dimension, np.nan) for moment in MOMENTS}


def _thinned(sample: Sample, vector: RandomVector) -> Sample:
    return sample[:: -(-len(sample) * vector.width // _MOST_VALUES)]


@dataclass
class _Points:
    """A sample of the failures. Arrays of one variable have a row for each of its elements."""

    vector: RandomVector
    sample: Sample
    estimate: Estimate

    @cached_property
    def weights(self) -> Array:
        return self.sample.weights / self.sample.weights.sum()

    @cached_property
    def _scores(self) -> Array:
        return self.vector.to_scores(self.sample.points)

    @cached_property
    def _pulls(self) -> Array:
        return copula_slopes(self.vector, self.sample.points)

    def by_dimension(self) -> dict[str, Array]:
        vector, slopes = self.vector, _unknown(self.vector)
        with np.errstate(all="ignore"):
            for variable in (v for v in vector.variables if v not in vector.fields):
                dimensions = vector.dimensions_of[variable.node]
                for moment, by_element in self.slopes(variable):
                    slopes[moment][dimensions[dimensions >= 0]] = by_element[dimensions >= 0]
        return slopes

    def slopes(self, variable: Variable) -> Iterator[tuple[str, Array]]:
        dimensions = self.vector.dimensions_of[variable.node]
        is_dependent = not self.vector.dependent.isdisjoint(dimensions)
        if not variable.is_random.any() or (variable.is_discrete and is_dependent):
            return
        parents = self.vector.among(ancestry(variable.node.arguments))
        known = self.vector.to_physical(self.sample.points, only=parents) if parents else {}
        values = variable.parameter_program.trace(known)
        parameters = [values[node] for node in variable.node.arguments]
        marginal = variable.marginal_for(parameters) if known else variable.marginal
        given = dict(zip(variable.parameter_names, parameters, strict=True))
        z = self._scores.T[dimensions]
        for moment, change in moment_changes(variable, given, marginal).items():
            yield moment, self._slope(variable, marginal, change, z)

    def _slope(
        self, variable: Variable, marginal: Marginal, change: MomentChange, z: Array
    ) -> Array:
        spread = np.nanmedian(_spread(marginal), axis=-1)
        if variable.is_discrete:
            return self._of_beta(_of_steps(marginal, change, z), 0.0)
        if variable.is_conditional:
            terms = _of_bins(marginal, change, z - _BIN / 2, z + _BIN / 2)
            return self._of_beta(terms, np.where(variable.family == "Uniform", np.inf, spread))
        terms, moves = _by_table(marginal, change, z)
        dimensions = self.vector.dimensions_of[variable.node]
        centres, spreads = np.zeros((1, 1)), np.ones((1, 1))
        if not self.vector.dependent.isdisjoint(dimensions):
            pulls, spreads = self._pulls.T[dimensions], given_spreads(self.vector)[dimensions, None]
            terms, centres = terms + moves * pulls, z + spreads**2 * (pulls - z)
        for side in _moving_ends(marginal, change):
            edge = np.quantile(
                side * z, 1 - _END_SHARE, 1, weights=self.weights, method="inverted_cdf"
            )
            edge = np.maximum(edge, _END_SCORE)[:, None]
            # The probability that crosses the edge, as a part of that beyond it, given the other scores.
            beyond = (edge - side * centres) / spreads
            rates = normal_density(beyond) / ndtr(-beyond) / spreads
            crossing = -side * change.of_score(marginal.from_score(side * edge)) * rates
            terms = np.where(side * z >= edge, crossing, terms)
        return self._of_beta(terms, spread)

    def _of_beta(self, terms: Array, spread: Array | float) -> Array:
        mean, rate = terms @ self.weights, hazard(self.estimate.index)
        error = np.sqrt((terms - mean[:, None]) ** 2 @ self.weights**2)
        return np.where(error * spread <= _LARGEST_ERROR * rate, -mean / rate, np.nan)


class _DesignPoints(_Points):
    @cached_property
    def _gammas(self) -> Array:
        """For each region, the fall of its ln P for a unit of each score."""
        sign, regions = np.sign(self.estimate.index) or 1.0, self.estimate.regions
        means = np.array(
            [
                hazard(float(np.linalg.norm(region.design_point))) * region.direction
                if region.mean is None
                else sign * region.mean
                for region in regions
            ]
        )
        lengths = np.linalg.norm(means, axis=1, keepdims=True)
        return lengths * score_slopes(self.vector, means / lengths, self.sample.points)

    def _slope(
        self, variable: Variable, marginal: Marginal, change: MomentChange, z: Array
    ) -> Array:
        beta = self.estimate.index
        if variable.is_discrete:
            # Each of its values has design points of its own; of survival, if the median fails.
            return (
                -np.sign(beta) * _of_steps(marginal, change, z) @ self.weights / hazard(abs(beta))
            )
        moves = change.of_score(marginal.from_score(z))
        gammas = self._gammas.T[self.vector.dimensions_of[variable.node]]
        return (gammas * moves) @ self.weights / hazard(abs(beta))


def _spread(marginal: Marginal) -> Array:
    low, high = (marginal.from_score(np.array([z])) for z in (-1.0, 1.0))
    return np.atleast_2d(high - low) / 2


def _of_steps(marginal: Marginal, change: MomentChange, z: Array) -> Array:
    """∂ ln P of each discrete value."""
    x = marginal.from_score(z)
    rows: Array | slice = slice(None)
    if marginal.is_alike:
        x, rows = np.unique(x, return_inverse=True)
    below, share = just_below(x), probability_between(*marginal.step_at(x))
    return ((change.of_cdf(x) - change.of_cdf(below)) / share)[rows].reshape(z.shape)


def _of_bins(marginal: Marginal, change: MomentChange, low: Array, high: Array) -> Array:
    """∂ ln P of the values between these scores."""
    flows = change.of_cdf(marginal.from_score(high)) - change.of_cdf(marginal.from_score(low))
    return flows / probability_between(low, high)


def _by_table(marginal: Marginal, change: MomentChange, z: Array) -> tuple[Array, Array]:
    """∂ ln f and the slope of the normal score at each point, from those of its bin."""
    first = int(np.floor(z.min() / _BIN))
    bins = (z / _BIN - first).astype(int)
    edges = _BIN * (first + np.arange(bins.max() + 2))
    flows = np.atleast_2d(change.of_cdf(marginal.from_score(edges)))
    moves = np.atleast_2d(change.of_score(marginal.from_score(edges[:-1] + _BIN / 2)))
    table = np.diff(flows) / probability_between(edges[:-1], edges[1:])
    rows = np.arange(len(z))[:, None] if len(table) > 1 else 0
    return table[rows, bins], moves[rows, bins]


def _moving_ends(marginal: Marginal, change: MomentChange) -> Iterator[float]:
    """-1 if the change moves the lower end of the variable's range, and 1 if the upper."""
    for side in (-1.0, 1.0):
        far = change.of_cdf(marginal.from_score(np.array([side * _FAR_SCORE])))
        if (np.abs(far) * _spread(marginal) > _MOVING * ndtr(-_FAR_SCORE)).any():
            yield side


def signed_alphas(vector: RandomVector, region: FailureRegion) -> Array:
    """The α by element, with the signs of EN 1990: negative where a larger value brings failure nearer."""
    gamma = score_slopes(vector, region.direction[None], region.design_point[None])[0]
    scores = vector.to_scores(region.design_point[None])[0]
    for variable in vector.reorderings:
        # Its values lie along the axis by their rarity, and not by their size.
        dimensions = vector.dimensions_of[variable.node]
        gamma[dimensions] = np.copysign(gamma[dimensions], scores[dimensions])
    return 0.0 - element_directions(vector, gamma / np.linalg.norm(gamma))


def partial_factors(responses: Responses, estimate: Estimate, point: Array) -> dict[str, float]:
    """Each partial factor; NaN for the output of a simulator that has neither a run nor a surrogate there."""
    problem, factors = responses.problem, dict[str, float]()
    if not problem.questions.characteristics:
        return {}
    # Variables that do not reach the failure event stand at their medians.
    variables = problem.declared.to_physical(np.zeros((1, problem.declared.dimension)))
    variables |= problem.vector.to_physical(point[None])
    for node, names, characteristic, _ in problem.questions.characteristics:
        if needs_simulator(node):
            found = values_at(responses, estimate, point[None], [node])
        else:
            found = Program([node])(variables, 1)
        ratios = (np.nan if found is None else found[0].ravel()) / characteristic
        factors.update(zip(names, ratios.tolist(), strict=True))
    return factors
