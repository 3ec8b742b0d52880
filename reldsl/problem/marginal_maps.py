"""A distribution's own map, as an operation in a formula: `quantile` and `cdf` of varying values."""

from dataclasses import dataclass

import numpy as np

from reldsl.numerics.arrays import Array
from reldsl.problem.marginal import Marginal

_TELLING_SCORES = np.linspace(-6, 6, 25)
# A probability that is the top of a step, such as 0.3 of weights 0.1 and 0.2, misses it by rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False, repr=False)
class MarginalMap:
    marginal: Marginal
    is_to_score: bool

    def __call__(self, given: Array) -> Array:
        marginal = self.marginal
        if not self.is_to_score:
            return marginal.from_score(given - _ROUNDING * marginal.family.is_discrete)
        scores = marginal.to_score(given)
        if marginal.fixed is None:
            return scores
        certain = np.where(given >= marginal.fixed, np.inf, -np.inf)
        return np.where(np.isnan(marginal.fixed + given), scores + 0 * given, certain)

    def scale(self, given: Array) -> Array:
        """A change in the argument that is neither lost in rounding nor large."""
        if not self.is_to_score:
            return np.ones_like(given)
        z = self.marginal.to_score(given).clip(-8, 8)
        return self.marginal.from_score(z + 0.5) - self.marginal.from_score(z - 0.5)

    def __repr__(self) -> str:
        """The same in every process, since it is part of the key of stored runs."""
        return repr((self.is_to_score, self.marginal.from_score(_TELLING_SCORES).tolist()))
