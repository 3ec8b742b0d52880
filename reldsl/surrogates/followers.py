"""Outputs that borrow the kernel and trend of a like one, and so need no fit of their own."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reldsl.support.arrays import MEAN_ABSOLUTE_NORMAL, Array
from reldsl.support.memory import FEWEST_IN_A_PASS, Room
from reldsl.surrogates.kriging import Kriging

# Far out a logarithm's prediction may be anything. It is held to this above its level, so that
# variances stay finite.
_LARGEST_LOG = 20.0
# An output that spans more than this factor probably passes through 0, as the size of a moment
# does. Its logarithm has a pole there, which the lead's kernel would spread far and wide.
_WIDEST_LOGGED = 20


@dataclass(frozen=True)
class Followers:
    """Kriging's mean is linear in the runs' values, so one factorisation serves any number of
    outputs. Their errors are taken as the lead's, each times a loading. The first axis of every
    array is over the outputs."""

    lead: Kriging
    # ±1 for those that are modelled by their logarithm, and 0 for the others.
    signs: Array
    levels: Array
    weights: Array
    coefficients: Array
    loadings: Array
    # Each run less its prediction from the others.
    residuals: Array

    @staticmethod
    def fit(lead: Kriging, values: Array) -> "Followers":
        """Each output is modelled as it is or by its logarithm, whichever foretells it better."""
        signs = np.subtract((values > 0).all(axis=1), (values < 0).all(axis=1), dtype=float)
        sizes = np.abs(values)
        signs[sizes.max(axis=1) > _WIDEST_LOGGED * sizes.min(axis=1)] = 0
        plain, logged = (Followers._with(lead, values, signed) for signed in (0 * signs, signs))
        return Followers._with(lead, values, signs * (logged.errors(values) < plain.errors(values)))

    @staticmethod
    def _with(lead: Kriging, values: Array, signs: Array) -> "Followers":
        warped = _forward(values, signs)
        levels = warped.mean(axis=1, keepdims=True)
        weights = (warped - levels) @ lead.factors.precision
        of_lead, variances = lead.leave_one_out()
        residuals = weights * variances / (lead.spread**2 * lead.factors.variance)
        scores, lead_scores = residuals / np.sqrt(variances), of_lead / np.sqrt(variances)
        sizes = np.abs(scores).mean(axis=1) / MEAN_ABSOLUTE_NORMAL
        loadings = np.where(scores @ lead_scores < 0, -sizes, sizes)
        coefficients = lead.coefficients_for(warped - levels)
        return Followers(lead, signs, levels, weights, coefficients, loadings, residuals)

    def means(self, x: Array) -> Array:
        """The mean of the lead, and then of each output or its logarithm."""
        means = np.empty((1 + len(self.levels), len(x)))
        for rows in Room.PASS.blocks(len(x), max(self.weights.shape), FEWEST_IN_A_PASS):
            # So many outputs make a long solve, which repays the compiled kernel.
            near, basis = self.lead.correlations(x[rows], True), self.lead.trend.basis(x[rows])
            means[0, rows] = self.lead.mean_from(near, basis)
            terms = np.vstack([near, basis.T, np.ones(len(basis))])
            np.matmul(self._by_terms, terms, out=means[1:, rows])
        return means

    @cached_property
    def _by_terms(self) -> Array:
        return np.hstack([self.weights, self.coefficients, self.levels])

    def back(self, warped: Array) -> Array:
        """The outputs, in place of what is modelled of them."""
        rows = np.flatnonzero(self.signs)
        signs = self.signs[rows, None]
        largest = signs * self.levels[rows] + _LARGEST_LOG
        warped[rows] = signs * np.exp(np.minimum(signs * warped[rows], largest))
        return warped

    def held_out(self, values: Array) -> Array:
        return self.back(_forward(values, self.signs) - self.residuals)

    def errors(self, values: Array) -> Array:
        """How far the other runs miss each run, on average."""
        return np.abs(self.held_out(values) - values).mean(axis=1)


def _forward(values: Array, signs: Array) -> Array:
    warped, rows = values.copy(), np.flatnonzero(signs)
    warped[rows] = signs[rows, None] * np.log(np.abs(values[rows]))
    return warped
