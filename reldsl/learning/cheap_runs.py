"""Spends the runs of a cheap simulator for one target.

The first teach the twin's fit, where the outcome is open. Later ones measure what that fit's error does
to pf, as an audit does: with π the chance to fail by the fit of the cheap runs, π' that by a cheap run
at the point itself, and q the density of the draws,

    pf = E_φ[π] + E_q[(π' - π) φ / q].

So the result has the twin's own kinks and modes, even those that no fit could follow. Where evidence rests on
the outputs, a cheap run also corrects the point's weight, and pf is a ratio as in `audit_rounds`.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from reldsl.learning.belief import Belief
from reldsl.learning.checks.audit_rounds import HEAVIEST, Round, draw_round
from reldsl.learning.estimators import ErrorBudget
from reldsl.learning.models.composed import ComposedMargin
from reldsl.learning.models.crashes import WithCrashes, of_values
from reldsl.learning.models.twin import Twin
from reldsl.learning.population import Population
from reldsl.support.arrays import Array

# A lesson has at least so many runs, or this part of those taught so far; and the second part at most
# of those that may still be made.
_LESSON, _GROWTH, _LESSON_PART = 80, 0.5, 0.6
# Fewer runs than this are not worth a new fit, and say too little of their own variance.
_FEWEST = 20
# Teaching ends once an audit of one run would have this c.o.v.: a hundred then give 1 %.
_WELL_TAUGHT = 0.1
# While the costly runs leave pf more open than this, there is one lesson to each of their fits.
_VAGUE_COV = 0.3
# Draws serve until pf has changed by this factor, since they are then in the wrong place.
_PF_CHANGE = 2.0
# The audit's error may be this part of that of the costly runs, or the second part of target_cov.
_OF_COSTLY, _OF_TARGET = 0.35, 0.35
# The first draws, and the most: each takes time in every iteration.
_FIRST_DRAWS, _MOST_DRAWS = 100, 6000
# Draws come from a population of this size, so that few repeat.
_POPULATION = 10_000


class _CheapDraws(NamedTuple):
    points: Array
    # φ / q, and the approximations by a cheap run.
    weights: Array
    values: Array
    # If evidence rests on the outputs: the logarithm of the prior's φ / q.
    log_priors: Array


class CheapRuns:
    def __init__(self, twin: Twin, budget: ErrorBudget, rng: np.random.Generator) -> None:
        self._twin, self._budget, self._rng = twin, budget, rng
        self._draws: list[_CheapDraws] = []
        # pf at the last lesson and at the first draw, and the costly runs at that lesson.
        self._taught_pf, self._drawn_pf, self._taught_at = 0.0, 0.0, -1

    def teach(self, belief: Belief, population: Population) -> bool:
        """Gives the twin's fit more runs if it needs them, which outdates the population."""
        twin = self._twin
        if not _rests_on_cheap_runs(population):
            return False
        if self._taught_at == len(belief.runs) and population.covs[0] > _VAGUE_COV:
            return False
        is_full = len(twin.taught) >= twin.most_taught
        if _is_near(self._taught_pf, population.expected) and (
            is_full or _openness(population) < _WELL_TAUGHT
        ):
            return False
        if is_full and population.covs[0] > _VAGUE_COV:
            return False
        count = int(min(max(_LESSON, _GROWTH * len(twin.taught)), _LESSON_PART * twin.room))
        if not is_full:
            count = min(count, max(twin.most_taught - len(twin.taught), _LESSON))
        if count < min(_LESSON, max(_FEWEST, len(twin.taught) // 4)):
            return False
        drawn = draw_round(population.anew(_POPULATION, self._rng), count, self._rng)
        points = np.unique(drawn.points, axis=0)
        twin.learn(_model(population).box.inputs_at(self._rng.permutation(points)))
        self._taught_pf, self._taught_at = population.expected, len(belief.runs)
        return True

    def correct(self, population: Population) -> None:
        """Tells the population what the fit of the cheap runs adds to its pf and its error."""
        if not (_rests_on_cheap_runs(population) and population.pf):
            return
        if not _is_near(self._drawn_pf, population.expected):
            self._draws, self._drawn_pf = [], population.expected
        wanted = max(_OF_COSTLY * population.covs[0], _OF_TARGET * self._budget.target)
        while True:
            shift, error, made = self._correction(population)
            cov = error / population.expected
            # Only draws show what the fit does to the weights.
            is_open = cov > wanted or population.reader.observes_runs
            needed = made * ((cov / wanted) ** 2 - 1) if made else _FIRST_DRAWS * is_open
            # The next costly run needs its cheap one.
            room = min(self._twin.room - 1, _MOST_DRAWS - made)
            if needed <= 0 or (count := int(min(max(needed, _FIRST_DRAWS), room))) < _FEWEST:
                return population.correct(
                    shift, cov, float(population.weights @ _by_twin(population))
                )
            self._draws.append(self._drawn(population, count))

    def _drawn(self, population: Population, count: int) -> _CheapDraws:
        population = population.anew(_POPULATION, self._rng)
        drawn = draw_round(population, count, self._rng)
        values = self._twin.exact(_model(population).box.inputs_at(drawn.points))
        log_units = np.zeros(count) if drawn.log_units is None else drawn.log_units
        return _CheapDraws(
            drawn.points, drawn.weights, values, log_units + _log_evidence(population)
        )

    def _correction(self, population: Population) -> tuple[float, float, int]:
        """What pf lacks, the standard error of that, and the draws that it rests on."""
        if not self._draws:
            return 0.0, _openness(population) * population.expected, 0
        draws = _CheapDraws(*map(np.concatenate, zip(*self._draws, strict=True)))
        terms = _effects(population, draws, draws.values) - _effects(population, draws, None)
        # A small sample usually lacks the rare large terms, so it counts one that it has not seen.
        variance = (terms.var() + (terms**2).max() / len(terms)) / len(terms)
        return float(terms.mean()), float(np.sqrt(variance)), len(terms)

    def as_control(self, population: Population, drawn: Round) -> Round:
        """A round of the costly audit, with each chance taken from a cheap run at its point. What the
        twin foretells then adds nothing to the audit's variance."""
        if not (self._draws and _rests_on_cheap_runs(population)) or population.joint:
            return drawn
        shift, error, _ = self._correction(population)
        values = self._twin.exact(_model(population).box.inputs_at(drawn.points))
        return drawn.with_chances(_chances(_given(population, values), drawn.points), shift, error)


def _model(population: Population) -> ComposedMargin:
    model = of_values(population.model)
    assert model is not None
    return model


def _rests_on_cheap_runs(population: Population) -> bool:
    model = of_values(population.model)
    is_guided = model is not None and any(fit.guide for fit in model.fits)
    return is_guided and 0 < population.expected < 1


def _is_near(earlier: float, pf: float) -> bool:
    return 1 / _PF_CHANGE < earlier / pf < _PF_CHANGE


def _given(population: Population, values: Array | None) -> ComposedMargin | WithCrashes:
    model = population.model
    assert isinstance(model, ComposedMargin | WithCrashes)
    return model if values is None else model.given(values)


def _chances(model: ComposedMargin | WithCrashes, u: Array) -> Array:
    mean, std = model.predict(u)
    return ndtr(-mean / std)


def _log_evidence(population: Population) -> float:
    return population.log_total - float(np.log(len(population.points)))


def _effects(population: Population, draws: _CheapDraws, values: Array | None) -> Array:
    """Each draw's part in pf, to first order, if the approximations have these values or else those of
    their fit."""
    model, weights = _given(population, values), draws.weights
    if population.reader.observes_runs:
        logs = draws.log_priors + population.reader.of(model.evaluated(draws.points)).log_support
        weights = np.exp(np.minimum(logs - _log_evidence(population), HEAVIEST))
    return weights * (_chances(model, draws.points) - population.expected)


def _openness(population: Population) -> float:
    """The c.o.v. of an audit of one cheap run, if the twin's fit knows its own error."""
    chances = _by_twin(population)
    return float(population.weights @ np.sqrt(chances * (1 - chances)) / population.expected)


def _by_twin(population: Population) -> Array:
    """Each point's chance to fail, if only the fit of the cheap runs were in doubt."""
    mean, std = _model(population).predict(population.points, of_twin_alone=True)
    return ndtr(-mean / std)
