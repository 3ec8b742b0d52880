"""The checks of `active` and of every enhanced recipe, in their order."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from reldsl.estimates.estimate import Chooser
from reldsl.learning.acquisition import Batch, LearningFunction
from reldsl.learning.answers import Answer, Check, Request, consult
from reldsl.learning.belief import Belief
from reldsl.learning.cheap_runs import CheapRuns
from reldsl.learning.checks.audit import Audit
from reldsl.learning.checks.conclusion import Conclusion
from reldsl.learning.checks.curve_runs import CurveRuns
from reldsl.learning.checks.discontinuities import CrashEdges, JumpTest, Successors
from reldsl.learning.checks.far_runs import FarRuns, UntestedPieces
from reldsl.learning.checks.guard import Guard, LostProbes
from reldsl.learning.checks.interim import InterimEstimates, with_what_is_unchecked
from reldsl.learning.checks.noise import NoiseTest
from reldsl.learning.checks.planes import Planes
from reldsl.learning.checks.precision import PrecisionCheck, PriorRuns, Scouting, is_precise
from reldsl.learning.checks.preimages import Preimages
from reldsl.learning.checks.search import BoundarySearch
from reldsl.learning.checks.untried_values import UntriedValues
from reldsl.learning.checks.verdict import ReachCheck, VerdictCheck
from reldsl.learning.estimators import ErrorBudget
from reldsl.learning.frame import PosteriorFrame
from reldsl.learning.models.labels import DiscreteLevels
from reldsl.learning.models.twin import Twin
from reldsl.learning.open_points import VARIANCE_REDUCTION, UncertainPoints
from reldsl.learning.recipe import Checks
from reldsl.learning.tracker import Tracker
from reldsl.responses.black_box import BlackBox
from reldsl.sampling.designs import farthest_first
from reldsl.sampling.streams import substream
from reldsl.support.arrays import Array


class Sharpening(NamedTuple):
    """What picks among the uncertain points while `target_cov` is unmet, and the part it counts as."""

    function: LearningFunction = VARIANCE_REDUCTION
    part: str = Chooser.PRECISION
    # Whether it can aim at the places of an axis too.
    follows_axis: bool = False


def standard_checks(
    box: BlackBox,
    budget: ErrorBudget,
    batch: Batch,
    rng: np.random.Generator,
    *,
    sharpening: Sharpening,
    successors: Successors | None,
    twin: Twin | None = None,
) -> Checks:
    """The checks for a surrogate of values, which has `successors`; or for one of labels."""

    sees_values = successors is not None

    def reduce_variance(belief: Belief) -> Array:
        return sharpening.function.choose(UncertainPoints(budget).draw(belief), batch)

    def improve(belief: Belief) -> Request:
        return Request.by(sharpening.part, reduce_variance(belief))

    # A program may as well be asked for one run at a time; a person may not.
    round_size = batch.most if box.responses.problem.is_manual and not batch.least_gain else 1
    frame = PosteriorFrame.of(box, sees_values)
    planes = Planes(box.vector.zero_scores()[frame.columns], sees_values, substream(rng, "planes"))
    preimages = Preimages(box) if sees_values else None
    guard = Guard(
        planes,
        budget.target,
        sees_values,
        substream(rng, "guard"),
        preimages,
        box.query.step.is_of_cases,
    )
    along_axis = sharpening.follows_axis and box.query.wants_curves and box.has_simulators
    has_cheap_runs = twin is not None and not twin.approximations.is_formula
    cheap = CheapRuns(twin, budget, substream(rng, "cheap")) if twin and has_cheap_runs else None
    tracker = Tracker(box.responses, along_axis, budget.unseen, substream(rng, "tracker"), cheap)
    precision = PrecisionCheck(tracker, budget, improve)
    values = UntriedValues(box, budget.target, sees_values, substream(rng, "untried values"))
    far_runs = FarRuns(lambda: guard.reach, substream(rng, "far runs"))
    guards: list[Check] = [guard.check, partial(far_runs.settle, improve), values.check]
    audit = Audit(guards, budget, batch.most, substream(rng, "audit"), cheap)
    edges = CrashEdges(box, substream(rng, "crash edges"))
    has_table = bool(box.responses.problem.table)
    interim = InterimEstimates(
        tracker, frame, planes, guard, budget, substream(rng, "interim"), has_table
    )
    step = box.query.step
    is_elsewhere = step.is_survey and bool(np.isfinite(box.varied_constants).any())
    first: list[Check] = [
        interim.track,
        PriorRuns(guard, budget, reduce_variance, substream(rng, "prior")).check,
        Scouting(
            step.scouting_runs, reduce_variance, substream(rng, "scouting"), is_elsewhere
        ).check,
        audit.report,
        partial(with_what_is_unchecked, planes, guard, edges if successors else None),
        LostProbes(guard).retry,
    ]
    reach_checks: list[ReachCheck] = [guard.check_within, values.check_within]
    last: list[Check] = [precision.check, *guards]
    if successors is not None:
        noise = NoiseTest(budget.target)
        reach_checks.append(lambda belief, _: edges.check(belief))
        reach_checks.append(lambda belief, _: far_runs.settle(improve, belief))
        last += [edges.check, noise.check]
        jumps = JumpTest(successors, DiscreteLevels(box.vector))
        pieces = UntestedPieces(substream(rng, "pieces"))
        first = [jumps.check, noise.note, far_runs.note, *first]
        first += [far_runs.follow_up, jumps.bisect, pieces.test]
    search = BoundarySearch(planes, reduce_variance, round_size, substream(rng, "search"))
    first.append(partial(search.move_outputs, box.responses))
    at_once = 1 if batch.least_gain else batch.most

    def check_curves(belief: Belief) -> Answer:
        """No verdict needs the predicted failures to be real, but the curves beside it do."""
        has_curves = belief.has_curves and belief.population.pf > 0
        return consult([precision.check_places, guard.confirm] * has_curves, belief)[1]

    decision = VerdictCheck(
        planes, reach_checks, audit.sound_estimate, check_curves, at_once, substream(rng, "verdict")
    )
    first.append(decision.check)
    curves = CurveRuns(box, substream(rng, "curve runs"))
    return Checks(
        before_learning=(*first, search.search, guard.check_early, values.check_early, audit.check),
        before_stopping=(*last, audit.before_stopping),
        judge=precision.judge,
        before_ending=curves.check,
        conclude=Conclusion(box, budget, curves, substream(rng, "conclusion")).of,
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
