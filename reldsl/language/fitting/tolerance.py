"""Confidence bounds on a fractile of a fitted distribution, which are also called tolerance bounds.

They are quantiles of the fractile over the parameters that the measurements leave possible. For a family
of a location and a scale, of the values or of their logarithms, such a bound has exactly its confidence:
it is the conditional method of Lawless. With a shape parameter, the confidence is approximate.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import nctdtrit

from reldsl.language.fitting.bootstrap import is_closed_form
from reldsl.language.fitting.likelihood import Law, Samples
from reldsl.language.fitting.predictive import ParameterPosterior
from reldsl.sampling.sample import weighted_quantiles
from reldsl.support.arrays import Array


@dataclass(frozen=True, eq=False)
class FractileBounds:
    law: Law
    fitted: Array
    data: Samples

    @cached_property
    def _posterior(self) -> tuple[Array, Array]:
        return ParameterPosterior(self.law, self.fitted, self.data).points()

    def __call__(self, score: float, confidences: Array) -> Array:
        """The values that the fractile at this normal score stays below with these probabilities."""
        if is_closed_form(self.law, self.data):
            # The tolerance factor of a normal sample, from the noncentral t distribution.
            root = np.sqrt(self.data.size)
            factors = nctdtrit(self.data.size - 1, score * root, confidences) / root
            return self.law.marginal(self.fitted[None]).from_score(factors)[0]
        parameters, weights = self._posterior
        fractiles = self.law.marginal(parameters).from_score(np.array([score]))[:, 0]
        return weighted_quantiles(fractiles, weights, confidences)
