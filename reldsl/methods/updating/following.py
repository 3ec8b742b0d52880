"""Keeps an importance density on the posterior and its failures, as the surrogate moves."""

from collections import deque
from dataclasses import replace

import numpy as np

from reldsl.estimates.estimate import Estimate, answer_of
from reldsl.estimates.status import Status
from reldsl.learning.models.composed import ComposedMargin, Emulator
from reldsl.learning.tracker import LEAST_PF
from reldsl.methods.updating.sampler import Sampler
from reldsl.methods.updating.surrogate_error import SurrogateError, followed_places
from reldsl.methods.updating.survey import Survey
from reldsl.methods.updating.tally import Sums
from reldsl.problem.problem import Problem
from reldsl.problem.query import Query
from reldsl.responses.black_box import BlackBox
from reldsl.responses.responses import Emulated
from reldsl.responses.states import StateReader
from reldsl.sampling.sample import Z_95

# Gives pf to a few per cent at each iteration; a result rests on the larger one.
_SIZE, _THOROUGH_SIZE = 4000, 12_000
# Below this effective size, of the posterior or of its failures, the density has lost them.
_FEWEST_EFFECTIVE = 60
# A fit that is not exact must have stood this many further runs that were aimed at its doubts.
TESTING_RUNS = 3
# Undefined points matter from this part of pf on, as in a plain solve.
_NOTABLE_UNDEFINED = 0.01
_UNDEFINED = (
    "By the surrogate, the model is undefined with a probability of about {:.1g}. Those points count as "
    "safe in pf, and as failures in the top of its interval. Say what holds there with 'if'."
)
# A place of which the sample has no failure counts as this far below the floor.
_RAREST = 1e-3
# A conditional probability is a difference of two cumulative ones, whose errors mostly cancel.
_OF_DIFFERENCE = 1.5


class Follower:
    """Its `doubts` are None while the surrogate shows no failure that suits the evidence."""

    survey: Survey
    sums: Sums
    emulator: Emulator

    def __init__(
        self, box: BlackBox, problem: Problem, target: float, rng: np.random.Generator
    ) -> None:
        self.reader, self._rng = StateReader(problem, box.query.wants_curves), rng
        self._emulated = Emulated(box.responses, problem, lambda u: self.emulator.values(u))
        self._sampler = Sampler(Query.aside(problem), self._emulated, self.reader, target, rng)
        self.doubts: SurrogateError | None = None
        self._model: ComposedMargin | None = None
        self._fits: list[Emulator] = []
        self._surveyed: ComposedMargin | None = None
        self._is_thorough = False

    def follow(self, model: ComposedMargin) -> None:
        """From the last density, unless that has lost its place."""
        if model is self._model:
            return
        self._model, self.emulator, self._is_thorough = model, Emulator(model), False
        is_exact = all(fit.fitted.is_exact for fit in model.fits)
        self._fits = [*([] if is_exact else self._fits[-TESTING_RUNS:]), self.emulator]
        if self.doubts is None or not (self._look(_SIZE) or self._look(_SIZE)):
            self._afresh(_SIZE)

    def search_thoroughly(self) -> None:
        """The followed density may lack a region that the surrogate has gained since."""
        if self._is_thorough:
            return
        if self._surveyed is not self._model:
            self._afresh(_THOROUGH_SIZE)
        elif not self.survey.is_impossible:
            self._look(_THOROUGH_SIZE)
        self._is_thorough = True

    def _afresh(self, size: int) -> None:
        self._surveyed = self._model
        self.survey = self._sampler.survey()
        self.sums, self.doubts = self._sampler.sums(self.survey), None
        if not self.survey.is_impossible:
            deque(self._sampler.adapt(self.survey), maxlen=0)
            self._look(size)

    def _look(self, size: int) -> bool:
        drawn = self._sampler.draw(self.survey, size)
        self.sums = self._sampler.adapt_to(self.survey, drawn)[0]
        is_seen = self.sums.failed.total > LEAST_PF * self.sums.total
        self.doubts = SurrogateError(self._fits, self.reader, drawn, self._rng) if is_seen else None
        return min(self.sums.failed.effective, self.sums.effective) >= _FEWEST_EFFECTIVE

    def rough(self, unseen: float) -> Estimate:
        """From the latest sample alone."""
        return self._with_doubts(self._sampler.interim(self.survey, self.sums), unseen)

    def final(self, sampling: float, unseen: float) -> Estimate:
        """It has the stop reason of sampling the surrogate to this c.o.v."""
        estimate = self._with_doubts(
            answer_of(self._sampler.estimates(sampling, self.survey)), unseen
        )
        share = self._emulated.undefined_share or 0.0
        if estimate.interval is None or not share > _NOTABLE_UNDEFINED * estimate.pf:
            return estimate
        low, high = estimate.interval
        estimate = replace(estimate, interval=(low, min(high + share, 1.0)))
        return estimate.ended(Status.UNDEFINED, _UNDEFINED.format(share))

    def _with_doubts(self, estimate: Estimate, unseen: float) -> Estimate:
        estimate = replace(estimate, surrogate=self.emulator, lost_bound=None)
        if self.doubts is None or estimate.cov is None:
            return estimate
        doubts, curves = self.doubts, estimate.over
        # Below the floor, a c.o.v. is in parts of the floor.
        rarity = doubts.scales / np.maximum(doubts.values, _RAREST * doubts.scales)
        covs = np.hypot(
            np.log1p(doubts.covs * rarity) * (rarity > 1) + doubts.covs * (rarity == 1), unseen
        )
        if curves is not None:
            places = np.arange(self.reader.places)
            by, at = (
                np.interp(places, followed_places(len(places)), own)
                for own in np.split(covs[1:], 2)
            )
            widths = Z_95 * np.array([by, _OF_DIFFERENCE * np.maximum(by, at), at])
            curves = curves.widened(widths, widths)
        return replace(estimate, over=curves).widened(float(covs[0]))
