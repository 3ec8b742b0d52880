"""Aims the runs at a target's verdicts, and ends its learning when those are settled."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from reldsl.estimates.estimate import Estimate, unknown
from reldsl.estimates.status import Status
from reldsl.estimates.trail import LEARNING, PRECISION, SEARCH, STORED, VERDICT
from reldsl.estimates.verdicts import for_repeated_looks, settles
from reldsl.learning.answers import Pass, Request, Stop
from reldsl.learning.belief import Belief
from reldsl.learning.models.crashes import of_values
from reldsl.learning.safeguards.band import BandRuns
from reldsl.learning.safeguards.bets import Bets
from reldsl.learning.safeguards.planes import UNSEEN_PART, Planes, reach_for_verdict
from reldsl.problem.query import Goal
from reldsl.sampling.streams import substream

# Wants runs until no region within this distance of the origin can have been overlooked.
ReachCheck = Callable[[Belief, float], Pass | Request]

# The top of the surrogate's interval, times this, must be below the target. It is about what
# the surrogate still moves by once the guard and the band have had their runs.
_CAUTION = 1.3
# Where its mean never fails, the top is pf with this many times its deviation.
_DOUBT = 2.5
# Before it may say "met", so many runs must have been aimed at the surrogate's own boundary, one must
# have failed, and the c.o.v. of its own pf must be below the second number. One that is unsure of
# that by orders of magnitude has often missed a resonance, which its interval does not allow for.
_FEWEST_TRIES, _LARGEST_COV = 3, 1.0
# A surrogate that foretells each run from the others to this part of their spread needs no failure:
# after so many tries, or with a β that exceeds the target by the third number.
_CLOSE_FIT, _MOST_TRIES, _REMOTE = 0.1, 10, 3.0


class Decision:
    def __init__(
        self,
        planes: Planes,
        checks: Sequence[ReachCheck],
        audited: Callable[[Belief], Estimate | None],
        batch_size: int,
        rng: np.random.Generator,
    ) -> None:
        """`audited` gives the audit's estimate, once that may end a solve."""
        self._planes, self._checks, self._audited = planes, checks, audited
        self._batch_size = batch_size
        self._bets, self._band = Bets(substream(rng, "bets")), BandRuns(substream(rng, "band"))

    def check(self, belief: Belief) -> Pass | Request | Stop:
        goal, targets = belief.target.goal, belief.target.required
        if goal is Goal.PRECISION:
            return Pass(belief)
        if goal is Goal.NONE:
            return Stop(self._rough(belief).ended(Status.DECIDED))
        if belief.tracked is None:
            return Pass(belief)
        if (audited := self._audited(belief)) is not None:
            return self._by_audit(belief, for_repeated_looks(audited), targets)
        rough = self._rough(belief)
        low, high = rough.interval or (0.0, 1.0)
        exceeded = [target for target in targets if target < rough.pf]
        if exceeded and (low := self._bets.lower_bound(belief)) <= max(exceeded):
            points = self._bets.next_points(belief, max(exceeded), self._batch_size)
            return Request.by(VERDICT, points) if len(points) else Pass(belief)
        if kept := [target for target in targets if target >= rough.pf]:
            if (wanted := self._bears_out(belief, min(kept))) is not None:
                return wanted
            high = min(_widened_top(belief) + UNSEEN_PART * min(kept), min(kept))
        low = min(low, rough.pf)
        estimate = replace(rough, interval=(low, high))
        return Stop(estimate.ended(Status.DECIDED)) if settles(estimate, targets) else Pass(belief)

    def _bears_out(self, belief: Belief, target: float) -> Pass | Request | None:
        """None once pf is shown to be at most the target."""
        # A classifier's own variance bounds nothing, so only its audit can show that.
        if not of_values(belief.model) or _top(belief) > (1 - UNSEEN_PART) * target:
            return Pass(belief)
        if not _has_tried_its_boundary(belief, target):
            return Pass(belief)
        if (wanted := self._guarded(belief, target)) is not None:
            return wanted
        # These come last, so that they test the surrogate on which the verdict rests.
        if missing := self._band.missing(belief, target):
            points = self._band.next_points(belief, target, min(missing, self._batch_size))
            return Request.by(VERDICT, points) if len(points) else Pass(belief)
        return None

    def _guarded(self, belief: Belief, target: float) -> Request | None:
        for check in self._checks:
            if isinstance(wanted := check(belief, reach_for_verdict(target)), Request):
                return wanted
        return None

    def _by_audit(
        self, belief: Belief, estimate: Estimate, targets: Sequence[float]
    ) -> Pass | Request | Stop:
        low, high = estimate.interval or (0.0, 1.0)
        kept = [target for target in targets if target >= estimate.pf]
        high = min(high + UNSEEN_PART * min(kept, default=0.0), 1.0)
        estimate = replace(estimate, interval=(max(low, self._bets.lower_bound(belief)), high))
        if not settles(estimate, targets):
            return Pass(belief)
        wanted = self._guarded(belief, min(kept)) if kept else None
        return Stop(estimate.ended(Status.DECIDED)) if wanted is None else wanted

    def _rough(self, belief: Belief) -> Estimate:
        """With no check made: its top allows for any region that the runs may have missed."""
        if belief.tracked is None:
            return unknown()
        estimate = belief.population.estimate().unfinished()
        low = (estimate.interval or (0.0, 1.0))[0] if belief.has_both_outcomes else 0.0
        high = _widened_top(belief) + self._planes.bound(belief.runs.located)
        return replace(estimate, interval=(low, min(high, 1.0)))


def _has_tried_its_boundary(belief: Belief, target: float) -> bool:
    """A first fit knows the body of the distribution, and guesses the rest."""
    population, model = belief.population, of_values(belief.model)
    if model and any(fit.is_mostly_flat for fit in model.fits):
        return False
    tries = np.isin(belief.chosen_by, (SEARCH, LEARNING, PRECISION, VERDICT, STORED)).sum()
    is_far = tries >= _MOST_TRIES or population.beta > _REMOTE - ndtri(target)
    if is_far and model and all(fit.misfit <= _CLOSE_FIT for fit in model.fits):
        return True
    return bool(
        tries >= _FEWEST_TRIES and len(belief.failed) and population.surrogate_cov <= _LARGEST_COV
    )


def _top(belief: Belief) -> float:
    population = belief.population
    if not population.pf:
        return population.expected_with(_DOUBT)
    return _CAUTION * (population.estimate().interval or (0.0, 1.0))[1]


def _widened_top(belief: Belief) -> float:
    if not belief.population.pf:
        return _top(belief)
    return (belief.population.estimate().unfinished().interval or (0.0, 1.0))[1]
