"""Adaptive importance sampling: explore each branch, fit a mixture, adapt it, then sample."""

from dataclasses import dataclass, replace

import numpy as np

from reldsl.estimates.estimate import Estimate, MethodChange, Progress, Steps
from reldsl.integration.deciding import CLOSE_CALL_COV, decided, is_close_call
from reldsl.integration.sampler import Sampler
from reldsl.integration.survey import COMMON, Surveyor
from reldsl.methods import monte_carlo, subset
from reldsl.methods.parts.settings import FRACTION, CommonSettings, key
from reldsl.problem.query import Query
from reldsl.responses.responses import Responses
from reldsl.responses.states import StateReader
from reldsl.sampling.sample import binomial_interval


@dataclass(frozen=True)
class Settings(CommonSettings):
    target_cov: float | None = key(None, FRACTION)


def run(query: Query, responses: Responses, settings: Settings, rng: np.random.Generator) -> Steps:
    target = settings.target_cov or responses.usual_target_cov
    reader = StateReader(responses, query.wants_curves)
    surveyor = Surveyor(reader, rng)
    if reader.is_plain:
        margins = surveyor.pilot.margins(responses.margin_program)[0]
        failures, size = int((margins <= 0).sum()), len(margins)
        first = Estimate(failures / size, None, binomial_interval(failures, size))
        if last := decided(query, responses, first):
            return last
        yield Progress(first)
        if first.pf >= COMMON:
            return (yield from _of_the_prior(query, responses, settings, target, rng))
    survey = surveyor.survey()
    sampler = Sampler(query, reader, survey, target, rng)
    answer = yield from sampler.estimates()
    if answer is None and query.problem.evidence:
        answer = yield from sampler.sample(survey.proposal.mixture())
    if answer is not None:
        return answer
    change = MethodChange.to("subset", "no importance density fitted the failure region")
    levels = subset.Settings(settings.seed, settings.max_calls, settings.workers, target)
    return (yield from subset.taking_over(change, query, responses, levels, rng))


def _of_the_prior(
    query: Query, responses: Responses, settings: Settings, target: float, rng: np.random.Generator
) -> Steps:
    plain = monte_carlo.Settings(settings.seed, settings.max_calls, settings.workers, target)
    estimate = yield from monte_carlo.run(query, responses, plain, rng)
    if not (estimate.converged and is_close_call(query, responses, estimate)):
        return estimate
    yield Progress(estimate.reopened())
    sharper = replace(plain, target_cov=CLOSE_CALL_COV)
    return (yield from monte_carlo.run(query, responses, sharper, rng))
