"""The next trial for a design with a cost: the cheapest that meets the local models."""

import numpy as np

from reldsl.numerics.arrays import Array
from reldsl.studies.design.course import SAME, SURROGATE_REACH, DesignSearch, Reached, SearchResult
from reldsl.studies.design.local_models import Linear
from reldsl.studies.design.steps import Stepper
from reldsl.studies.design.trial import Trial
from reldsl.studies.design.whole_range import next_place

# As parts of the range: how far FORM's optimum may still want to move, how far a sampled one, and
# the step of a difference of two solves.
_SETTLED, _SETTLED_IF_SAMPLED, _DIFFERENCE = 1e-3, 4e-3, 0.03
# After so many stalled steps it goes on by differences of solves.
_MOST_STALLS = 3
# In β: a requirement with more to spare does not shape the step.
_ACTIVE = 0.1
# The first step also starts from here on the diagonal, in case there is a better valley.
_OTHER_START = 0.4


def with_slopes(course: DesignSearch, trial: Trial, stepper: Stepper | None) -> Stepper:
    """The local models if they serve, and else differences of solves."""
    if stepper is not None and course.stalls < _MOST_STALLS:
        return stepper
    steps = _DIFFERENCE * np.where(trial.x < 0.5, 1, -1)
    others = [course.trials.solve(trial.x + step, trial.is_checked) for step in np.diag(steps)]
    slopes = np.nan_to_num([other.betas - trial.betas for other in others]).T / steps
    betas = np.nan_to_num(trial.betas)
    return Stepper([Linear(trial.x, *own) for own in zip(betas, slopes, strict=True)], False)


def next_trial(course: DesignSearch, trial: Trial, stepper: Stepper) -> SearchResult | Array:
    cost, aims, starts = course.trials.space.cost, course.aims(trial), [trial.x]
    if not course.path and not stepper.are_costly:
        starts.append(np.full(len(trial.x), _OTHER_START))
    step = stepper.cheapest(cost, starts, aims, course.reach)
    move = step.x - trial.x
    length = float(np.abs(move).max())
    is_stuck = course.is_surveying or length <= _SETTLED < course.reach / 2
    if not step.is_answer and is_stuck and not trial.is_met:
        return next_place(course) if course.tested else SearchResult(trial, Reached.OUT_OF_RANGE)
    settled = _SETTLED if course.trials.plan.is_first_order else _SETTLED_IF_SAMPLED
    if course.may_end(trial) and length <= settled * (1 + course.misses):
        dearest = stepper.cheapest(cost, [step.x], course.window(trial), course.reach)
        if length <= SAME or cost(trial.x) <= cost(dearest.x):
            return SearchResult(trial, Reached.DESIGN, stepper)
    is_active = (stepper.slacks(step.x, aims) < _ACTIVE) | (trial.betas < aims)
    last_move = trial.x - course.path[-1].trial.x if course.path else 0 * move
    course.stalls += course.note(trial, float(np.abs(trial.betas - aims)[is_active].max(initial=0)))
    if not step.is_answer:
        course.reach = min(2 * course.reach, SURROGATE_REACH if course.trials.learn else 1.0)
    elif move @ last_move < 0 and length > max(np.abs(last_move).max() / 2, _SETTLED):
        # The local models lack some of the curvature that would stop it from swinging.
        course.reach = length / 2
        return stepper.cheapest(cost, [trial.x], aims, course.reach).x
    return step.x
