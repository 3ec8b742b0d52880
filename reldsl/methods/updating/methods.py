"""What `importance` and `monte_carlo` do with a model that has evidence or an axis."""

import numpy as np

from reldsl.distributions.whitening import Whitening
from reldsl.estimates.estimate import Steps
from reldsl.estimates.status import Status
from reldsl.methods.updating.sampler import Sampler
from reldsl.methods.updating.survey import Survey
from reldsl.problem.query import Query
from reldsl.responses.responses import Responses
from reldsl.responses.states import StateReader
from reldsl.sampling.mixture import GaussianMixture
from reldsl.sampling.mixture_proposal import MixtureProposal, Patch

# The first sample of a plain Monte Carlo run is a few times this, for a formula and for a simulator.
_FORMULA_SIZE, _SIMULATOR_SIZE = 1000, 25
# A fixed sample that gives a larger c.o.v. says little more than an order of magnitude.
_ROUGHEST = 0.3
_TOO_FEW = "Too few samples of the prior suit the evidence and fail. Take more, or use method = importance."


def by_importance(
    query: Query, responses: Responses, target: float, rng: np.random.Generator
) -> Steps:
    reader = StateReader(responses.problem, along_axis=query.wants_curves)
    return Sampler(query, responses, reader, target, rng).estimates(target)


def by_monte_carlo(
    query: Query,
    responses: Responses,
    target: float | None,
    samples: int | None,
    rng: np.random.Generator,
) -> Steps:
    """Samples of the prior, each weighted by its likelihood."""
    sampler = Sampler(
        query, responses, StateReader(responses.problem, along_axis=False), _ROUGHEST, rng
    )
    prior = Whitening.none(responses.dimension)
    proposal = MixtureProposal(
        [Patch(prior, GaussianMixture.isotropic(responses.dimension, 1.0), 1.0)]
    )
    survey = Survey(proposal, prior, _FORMULA_SIZE if responses.is_formula else _SIMULATOR_SIZE, 1)
    estimate = yield from sampler.sample(survey, target or _ROUGHEST, may_mend=False, fixed=samples)
    assert estimate is not None
    if estimate.status is Status.COARSE_SAMPLING or np.isnan(estimate.pf):
        return estimate.reopened().ended(Status.TOO_FEW_SAMPLES, _TOO_FEW)
    return estimate.ended(Status.SAMPLED) if samples and estimate.converged else estimate
