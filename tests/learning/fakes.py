"""Surrogates that are right or wrong on purpose, and beliefs made by hand."""

from dataclasses import dataclass, replace

import numpy as np

from reldsl.learning.belief import Belief
from reldsl.learning.population import Population
from reldsl.learning.recipe import SurrogateFitter
from reldsl.learning.tracker import Tracker
from reldsl.problem.query import Target
from reldsl.responses.runs import Runs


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


def belief_of(model, truth, points, chosen_by="learning", **fields):
    """After runs of the function `truth` at these points."""
    margins = truth(points)
    return Belief(
        target=fields.pop("target", Target(None)),
        runs=Runs(points, points, margins[:, None], margins),
        chosen_by=np.full(len(points), chosen_by, object),
        asked=points,
        pending=points[:0],
        fitted=model,
        **fields,
    )


def with_population(belief, rng) -> Belief:
    population: Population = Tracker(belief.dimension, 0.0, rng).search_thoroughly(belief)
    return replace(belief, tracked=population)


def told(belief, truth, request):
    """The belief after these runs too, with the same fit."""
    more = belief_of(None, truth, request.points)
    return replace(
        belief,
        runs=belief.runs + more.runs,
        asked=np.concatenate([belief.asked, request.points]),
        chosen_by=np.concatenate([belief.chosen_by, request.parts]),
    )
