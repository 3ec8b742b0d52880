"""The checks of `active` and of every enhanced recipe, in their order."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from reldsl.estimates.estimate import Chooser
from reldsl.learning.acquisition import (
    Batch,
    Candidates,
    LearningFunction,
    LookAhead,
    Score,
    UncertainPoints,
    pf_variance_reduction,
)
from reldsl.learning.answers import Check, Request
from reldsl.learning.belief import Belief
from reldsl.learning.checks.audit import Audit
from reldsl.learning.checks.discontinuities import CrashEdges, JumpTest, Successors
from reldsl.learning.checks.far_runs import FarRuns, UntestedPieces
from reldsl.learning.checks.guard import Guard, LostProbes
from reldsl.learning.checks.interim import InterimEstimates, with_what_is_unchecked
from reldsl.learning.checks.noise import NoiseTest
from reldsl.learning.checks.planes import Planes
from reldsl.learning.checks.precision import PrecisionCheck, Scouting, is_precise
from reldsl.learning.checks.search import BoundarySearch
from reldsl.learning.checks.untried_values import UntriedValues
from reldsl.learning.checks.verdict import ReachCheck, VerdictCheck
from reldsl.learning.estimators import ErrorBudget
from reldsl.learning.models.labels import DiscreteLevels
from reldsl.learning.recipe import Checks
from reldsl.learning.tracker import Tracker
from reldsl.responses.black_box import BlackBox
from reldsl.sampling.designs import farthest_first
from reldsl.sampling.streams import substream
from reldsl.support.arrays import Array


def _variance_scorer(candidates: Candidates, covariance: Array) -> Score:
    return pf_variance_reduction(covariance, candidates.mean, candidates.std, candidates.weights)


VARIANCE_REDUCTION = LookAhead(_variance_scorer)


class Sharpening(NamedTuple):
    """What picks among the uncertain points while `target_cov` is unmet, and the part it counts as."""

    function: LearningFunction = VARIANCE_REDUCTION
    part: str = Chooser.PRECISION


def standard_checks(
    box: BlackBox,
    budget: ErrorBudget,
    batch: Batch,
    rng: np.random.Generator,
    *,
    sharpening: Sharpening,
    successors: Successors | None,
) -> Checks:
    """The checks for a surrogate of values, which has `successors`; or for one of labels."""

    sees_values = successors is not None

    def reduce_variance(belief: Belief) -> Array:
        return sharpening.function.choose(UncertainPoints().draw(belief), batch)

    def improve(belief: Belief) -> Request:
        return Request.by(sharpening.part, reduce_variance(belief))

    # A program may as well be asked for one run at a time; a person may not.
    round_size = batch.most if box.responses.problem.is_manual and not batch.least_gain else 1
    planes = Planes(box.vector.zero_scores(), sees_values, substream(rng, "planes"))
    guard = Guard(planes, budget.target, sees_values, substream(rng, "guard"))
    tracker = Tracker(box.vector.dimension, budget.unseen, substream(rng, "tracker"))
    precision = PrecisionCheck(tracker, budget, improve)
    audit = Audit(guard, budget, batch.most, substream(rng, "audit"))
    values = UntriedValues(box, budget.target, sees_values, substream(rng, "untried values"))
    edges = CrashEdges(box, substream(rng, "crash edges"))
    first: list[Check] = [
        InterimEstimates(tracker, planes, budget, substream(rng, "interim")).track,
        Scouting(box.query.step.scouting_runs, reduce_variance, substream(rng, "scouting")).check,
        audit.report,
        partial(with_what_is_unchecked, planes, guard, edges if successors else None),
        LostProbes(guard).retry,
    ]
    reach_checks: list[ReachCheck] = [guard.check_within, values.check_within]
    last: list[Check] = [precision.check, guard.check, values.check]
    if successors is not None:
        noise = NoiseTest(budget.target)
        reach_checks.append(lambda belief, _: edges.check(belief))
        last += [edges.check, noise.check]
        jumps = JumpTest(successors, DiscreteLevels(box.vector))
        far_runs = FarRuns(lambda: guard.reach, substream(rng, "far runs"))
        pieces = UntestedPieces(substream(rng, "pieces"))
        first = [jumps.check, noise.note, *first, far_runs.follow_up, jumps.bisect, pieces.test]
    search = BoundarySearch(planes, reduce_variance, round_size, substream(rng, "search"))
    first.append(partial(search.move_outputs, box.responses))
    at_once = 1 if batch.least_gain else batch.most
    decision = VerdictCheck(
        planes, reach_checks, audit.sound_estimate, at_once, substream(rng, "verdict")
    )
    first.append(decision.check)
    return Checks(
        before_learning=(*first, search.search, guard.check_early, values.check_early, audit.check),
        before_stopping=(*last, audit.before_stopping),
        judge=precision.judge,
        top_up=partial(_fill_round, round_size, budget, improve),
    )


def _fill_round(
    size: int,
    budget: ErrorBudget,
    improve: Callable[[Belief], Request],
    belief: Belief,
    request: Request,
) -> Request:
    """A short round for a person gets the runs that the next would ask for, if one will."""
    if len(request) >= size or belief.tracked is None or not 0 < belief.tracked.pf < 1:
        return request
    if belief.shows_boundary and is_precise(belief, budget):
        return request
    more = improve(belief)
    rows, distances = farthest_first(more.points, request.points, size - len(request))
    return request + more[np.array(rows, int)[np.array(distances) > 0]]
