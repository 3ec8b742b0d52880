"""The next trial for one constant without a cost: towards where the requirements are just met.

The local models lead. Where they stall, as at a step or in a parallel system, the solves themselves
bracket the answer.
"""

import numpy as np

from reldsl.numerics.arrays import Array
from reldsl.studies.design.course import SAME, DesignSearch, Reached, SearchResult, Tried
from reldsl.studies.design.steps import Step, Stepper
from reldsl.studies.design.trial import Trial
from reldsl.studies.design.whole_range import ALIKE, next_place

# In β. Beyond the first a secant says nothing, and a bracket is halved. A bracket across more than
# the second holds a step.
_FAR, _JUMP = 10.0, 0.05
# In β: a design this far below a found one is sure to fall short. If it does not, the next lies the
# second number of times as far. A simulator gets that one alone, whose verdict takes fewer runs.
_JUST_SHORT, _WIDENING = 0.025, 3
# After so many steps in a row that gain little, with no bracket, the whole range is solved across.
_MOST_STALLS = 2


def next_trial(course: DesignSearch, trial: Trial, stepper: Stepper | None) -> SearchResult | Array:
    aims = course.aims(trial)
    if course.may_end(trial) and (trial.betas <= course.window(trial)).any():
        return _found(course, trial, stepper)
    has_stalled = course.note(trial, float(np.min(trial.betas - aims)))
    course.stalls = (course.stalls + 1) * has_stalled
    sure = [own for own in course.path if _is_sure(course, own)]
    step = stepper.root(trial.x, aims, course.reach) if stepper else None
    led = step.x if step and step.is_answer and not has_stalled else None
    # One that is undecided is no answer either, and without it the same step would be made again.
    shorts = [
        own for own in course.path if own.error < 0 and (_is_sure(course, own) or _is_unmet(own))
    ]
    if pairs := [(short, safe) for short in shorts for safe in sure if safe.error > 0]:
        return _within(course, *min(pairs, key=lambda pair: _width(*pair)), led)
    if course.is_surveying or course.stalls > _MOST_STALLS:
        return next_place(course)
    if led is not None:
        return led
    if stepper and step and not step.is_answer:
        gain = abs(course.path[-1].error) - abs(stepper.slacks(step.x, aims).min())
        step = step if gain > ALIKE else Step(trial.x, False)
    return _look_further(course, step, sure)


def _found(course: DesignSearch, trial: Trial, stepper: Stepper | None) -> SearchResult | Array:
    """Without a local model the interval ends at a design that falls short, so one is sought nearby."""
    shorts = [own for own in course.path if own.error < 0 and _is_sure(course, own)]
    if stepper or not shorts:
        return SearchResult(trial, Reached.DESIGN, stepper)
    short = min(shorts, key=lambda own: abs(own.trial.x - trial.x)[0]).trial
    rise = trial.slack - short.slack
    for growth in (1, _WIDENING, _WIDENING**2) if course.trials.are_free else (_WIDENING,):
        if (part := growth * _JUST_SHORT / rise) >= 1 / 2:
            break
        nearer = course.trials.solve(trial.x + part * (short.x - trial.x), trial.is_checked)
        if nearer.is_halted:
            return SearchResult(nearer, Reached.UNFINISHED)
        if nearer.is_not_met:
            return SearchResult(trial, Reached.DESIGN, across=nearer.x)
    return SearchResult(trial, Reached.DESIGN, across=short.x)


def _is_unmet(tried: Tried) -> bool:
    return tried.trial.is_checked and not tried.trial.is_met


def _is_sure(course: DesignSearch, tried: Tried) -> bool:
    """Whether it is known to lie on its side of the answer."""
    if not abs(tried.error) > tried.trial.noise:
        return False
    # FORM's check may find a design point that its scouts lacked.
    is_in_doubt = course.trials.plan.is_first_order and not course.is_scouting and tried.error > 0
    return tried.trial.is_checked or (course.trials.are_free and not is_in_doubt)


def _width(first: Tried, second: Tried) -> float:
    return abs(first.trial.x[0] - second.trial.x[0])


def _within(
    course: DesignSearch, short: Tried, safe: Tried, led: Array | None
) -> SearchResult | Array:
    left, right, rise = short.trial.x, safe.trial.x, safe.error - short.error
    if led is None or (led - left) @ (led - right) >= 0:
        is_slow = course.stalls > 1 or rise > _FAR
        led = left + (right - left) * (0.5 if is_slow else -short.error / rise)
    if _width(short, safe) > SAME or rise <= _JUMP:
        for place in (led, (left + right) / 2):
            if course.trials.space.rounded(place)[0][0] not in (left[0], right[0]):
                return place
    return SearchResult(safe.trial, Reached.DESIGN, across=left)


def _look_further(
    course: DesignSearch, step: Step | None, sure: list[Tried]
) -> SearchResult | Array:
    """While every trial lies on one side."""
    places = [] if step is None else [step.x]
    is_nearing = len(sure) > 1 and abs(sure[-1].error) < abs(sure[-2].error) - ALIKE / 10
    if is_nearing and (step is None or step.is_answer):
        (first, before), (second, after) = sure[-2:]
        places.insert(0, (second.x + (second.x - first.x) * after / (before - after)).clip(0, 1))
    for place in places:
        if all(abs(own.x - place)[0] > SAME for own in course.tested or [course.path[-1].trial]):
            return place
    return (
        next_place(course)
        if course.tested
        else SearchResult(course.path[-1].trial, Reached.OUT_OF_RANGE)
    )
