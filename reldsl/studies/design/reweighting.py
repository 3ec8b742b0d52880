"""A local model of an updated β: one sample of the posterior, weighed again at each design.

A design may move the evidence as well as the failures, so the boundary alone does not give the slope.
Each step from safe to failed is smoothed by a logistic curve, which leaves the slope of an exponential
tail as it is, and gives a search something to follow.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import log_expit, logsumexp, ndtri_exp

from reldsl.estimates.estimate import Estimate
from reldsl.responses.states import States
from reldsl.sampling.mixture import fit_gaussians, log_sum
from reldsl.sampling.sample import Sample, effective_size
from reldsl.support.arrays import Array, squared_norms

# From a design to its states as a function of standard space.
StatesAt = Callable[[Array], Callable[[Array], States]]

# They give the slope of β to about 2 %, within a limit on their values for speed.
_POINTS, _MOST_VALUES = 12_000, 600_000
# Steps are smoothed over this part of the depth at which the points lie beyond them.
_SMOOTHING = 0.3
# Points are spread this much wider than the posterior, which moves with the design.
_WIDER = 1.1
_LARGEST_BETA = 35.0


@dataclass(frozen=True)
class Reweighted:
    states_at: StatesAt
    x: Array
    beta: float
    points: Array
    log_ratios: Array
    # Of the margin and of the conditions.
    widths: tuple[float, float]

    def _smooth_beta(self, x: Array) -> float:
        states = self.states_at(x)(self.points)
        with np.errstate(all="ignore"):
            logs = (
                self.log_ratios
                + states.log_likelihoods
                + log_expit(-states.slacks / self.widths[1])
            )
            logs = np.nan_to_num(logs, nan=-np.inf)
            # A design that is undefined there is no answer.
            depths = np.nan_to_num(-states.margins / self.widths[0], nan=np.inf)
            log_pf = logsumexp(logs + log_expit(depths)) - logsumexp(logs)
        return float(
            np.nan_to_num(-ndtri_exp(min(log_pf, 0.0)), nan=-np.inf).clip(-_LARGEST_BETA, 1e3)
        )

    @cached_property
    def _offset(self) -> float:
        return self.beta - self._smooth_beta(self.x)

    def slack(self, x: Array, beta: float) -> float:
        return self._smooth_beta(x) + self._offset - beta

    def part(self, index: int, count: int) -> Self:
        return replace(
            self, points=self.points[index::count], log_ratios=self.log_ratios[index::count]
        )


def reweighted(states_at: StatesAt, x: Array, estimate: Estimate, width: int) -> Reweighted | None:
    """`width` is the number of values that a point takes."""
    failures, posterior, rng = estimate.failures, estimate.posterior, np.random.default_rng(0)
    if posterior is None or failures is None or not 0 < estimate.pf < 1:
        return None
    whitening, count = posterior.whitening, min(_POINTS, _MOST_VALUES // width) // 2
    fits = [
        fit_gaussians(
            Sample(whitening.whitened(sample.points), sample.weights),
            effective_size(sample.weights),
            rng,
        )
        for sample in (posterior.sample, failures)
    ]
    fits = [replace(fit, scales=_WIDER * fit.scales) for fit in fits]
    v = np.vstack(
        [
            fit.transform(
                rng.standard_normal((count, fit.dimension)),
                rng.choice(len(fit.shares), count, p=fit.shares),
            )
            for fit in fits
        ]
    )
    u = whitening.coloured(v)
    log_ratios = -squared_norms(u) / 2 - log_sum(
        np.array([fit.log_density(v, squared_norms(v)) for fit in fits])
    )
    there = states_at(x)(failures.points[:count])
    widths = [
        _SMOOTHING * _depth(margins, failures.weights[:count])
        for margins in (there.margins, there.slacks)
    ]
    return Reweighted(states_at, x, estimate.index, u, log_ratios, (widths[0], widths[1]))


def _depth(margins: Array, weights: Array) -> float:
    """The weighted median, which a heavy tail cannot move; all but 0 for a plateau."""
    depths = np.abs(np.nan_to_num(margins))
    return max(float(np.quantile(depths, 0.5, weights=weights, method="inverted_cdf")), 1e-30)
