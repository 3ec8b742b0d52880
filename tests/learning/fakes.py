"""Surrogates that are right or wrong on purpose, and beliefs made by hand."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

import reldsl
from reldsl.distributions.whitening import Whitening
from reldsl.integration.survey import Survey
from reldsl.learning.belief import Belief
from reldsl.learning.frame import PosteriorFrame
from reldsl.learning.population import Population
from reldsl.learning.recipe import SurrogateFitter
from reldsl.learning.tracker import Tracker
from reldsl.problem.query import Target
from reldsl.responses.responses import Emulated, Formula
from reldsl.responses.runs import Runs
from reldsl.responses.states import StateReader
from reldsl.sampling.proposal import Proposal
from reldsl.support.interrupts import Interrupt


@dataclass(frozen=True, eq=False)
class Plane:
    """It foretells slope · (β - u₁), with one error that all points share."""

    beta: float
    std: float = 1e-3
    slope: float = 1.0
    needs_audit: bool = False
    resolution = np.inf

    def margin(self, u):
        return self.slope * (self.beta - u[:, 0])

    def predict(self, u):
        return self.margin(u), np.full(len(u), self.std)

    def joint(self, u, draws, rng):
        covariance = self.std**2 * (np.ones((len(u), len(u))) + 1e-6 * np.eye(len(u)))
        return covariance, self.margin(u) + self.std * rng.standard_normal((draws, 1))


@dataclass
class Fitter(SurrogateFitter):
    """`model_for` gives the fit from the number of runs, whatever they showed."""

    model_for: object

    def fit(self, beliefs, review):
        return [self.model_for(len(belief.runs)) for belief in beliefs]

    def describe(self):
        return {}


@cache
def problem_of(dimension):
    text = f"X[{dimension}] ~ Normal(mean = 0, std = 1)\nlimit g fails when sum(X) >= 9"
    return reldsl.compile(text)._compiled.problem


def population_of(model, mixture, size, rng):
    dimension = mixture.dimension
    reader = StateReader(Emulated(problem_of(dimension), model, Interrupt()))
    survey = Survey(Proposal(dimension), Whitening.none(dimension), 400)
    return Population(model, reader, survey, mixture, size, 0.0, rng)


def belief_of(model, truth, points, chosen_by="learning", **fields):
    """After runs of the function `truth` at these points."""
    margins = truth(points)
    return Belief(
        target=fields.pop("target", Target(None)),
        frame=PosteriorFrame.standard(points.shape[1]),
        runs=Runs(points, points, margins[:, None], margins),
        chosen_by=np.full(len(points), chosen_by, object),
        asked=points,
        pending=points[:0],
        fitted=model,
        **fields,
    )


def with_population(belief, rng) -> Belief:
    problem = problem_of(belief.dimension)
    tracker = Tracker(Formula(problem), False, 0.0, rng)
    return replace(belief, tracked=tracker.search(belief.model, problem, belief.failed))


def told(belief, truth, request):
    """The belief after these runs too, with the same fit."""
    more = belief_of(None, truth, request.points)
    return replace(
        belief,
        runs=belief.runs + more.runs,
        asked=np.concatenate([belief.asked, request.points]),
        chosen_by=np.concatenate([belief.chosen_by, request.parts]),
    )
