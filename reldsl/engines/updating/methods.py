"""What `importance` and `monte_carlo` do with a model that has evidence or an axis."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from reldsl.engines.updating.sampler import Sampler
from reldsl.engines.updating.survey import Survey
from reldsl.estimates.estimate import Estimate
from reldsl.evaluation.evaluator import Evaluator
from reldsl.evaluation.states import StateReader
from reldsl.problem.whitening import Whitening
from reldsl.sampling.mixture import GaussianMixture
from reldsl.sampling.patchwork import Patch, Patchwork

# The first sample of a plain Monte Carlo run is a few times this, for a formula and for a simulator.
_FORMULA_SIZE, _SIMULATOR_SIZE = 1000, 25
# A fixed sample that gives a larger c.o.v. says little more than an order of magnitude.
_ROUGHEST = 0.3
_TOO_FEW = "Too few samples of the prior suit the evidence and fail. Take more, or use method = importance."


def by_importance(
    evaluator: Evaluator, target: float, rng: np.random.Generator
) -> Iterator[Estimate]:
    reader = StateReader(evaluator.problem, with_course=evaluator.aim.wants_curves)
    return Sampler(evaluator, reader, target, rng).estimates(target)


def by_monte_carlo(
    evaluator: Evaluator, target: float | None, samples: int | None, rng: np.random.Generator
) -> Iterator[Estimate]:
    """Samples of the prior, each weighted by its likelihood."""
    sampler = Sampler(evaluator, StateReader(evaluator.problem, with_course=False), _ROUGHEST, rng)
    prior = Whitening.none(evaluator.dimension)
    patchwork = Patchwork([Patch(prior, GaussianMixture.isotropic(evaluator.dimension, 1.0), 1.0)])
    survey = Survey(patchwork, prior, _FORMULA_SIZE if evaluator.is_formula else _SIMULATOR_SIZE, 1)
    for estimate in sampler.sample(survey, target or _ROUGHEST, may_mend=False, fixed=samples):
        if estimate.stop_reason == "sampling" or (estimate.stop_reason and np.isnan(estimate.pf)):
            yield replace(estimate, warnings=()).ended("samples", _TOO_FEW)
        elif samples and estimate.converged:
            yield estimate.ended("samples", converged=True)
        else:
            yield estimate
