"""The next trial for one constant without a cost: towards where the requirements are just met.

The local models lead. Where they stall, as at a step or in a parallel system, the solves themselves
bracket the answer.
"""

import numpy as np

from reldsl.numerics.arrays import Array
from reldsl.solving.designing.course import (
    FOUND,
    OUT_OF_RANGE,
    SAME,
    UNFINISHED,
    DesignSearch,
    Ending,
    Tried,
)
from reldsl.solving.designing.steps import Step, Stepper
from reldsl.solving.designing.trial import Trial

# In β. Beyond the first a secant says nothing, and a bracket is halved. Designs whose errors differ
# by less than the second are equally near, and a bracket across more than the third holds a step.
_FAR, _ALIKE, _JUMP = 10.0, 0.02, 0.05


def next_trial(course: DesignSearch, trial: Trial, stepper: Stepper | None) -> Ending | Array:
    aims = course.aims(trial)
    if course.may_end(trial) and (trial.betas <= course.window(trial)).any():
        short = [own.trial.x for own in course.path if own.error < 0 and _is_sure(course, own)]
        across = min(short, key=lambda x: abs(x - trial.x)[0], default=None)
        return Ending(trial, FOUND, stepper, None if stepper else across)
    has_stalled = course.note(trial, float(np.min(trial.betas - aims)))
    course.stalls = (course.stalls + 1) * has_stalled
    sure = [own for own in course.path if _is_sure(course, own)]
    step = stepper.root(trial.x, aims, course.reach) if stepper else None
    led = step.x if step and step.is_answer and not has_stalled else None
    if pairs := [
        (short, safe) for short in sure if short.error < 0 for safe in sure if safe.error > 0
    ]:
        return _within(course, *min(pairs, key=lambda pair: _width(*pair)), led)
    if led is not None:
        return led
    if stepper and step and not step.is_answer:
        gain = abs(course.path[-1].error) - abs(stepper.slacks(step.x, aims).min())
        step = step if gain > _ALIKE else Step(trial.x, False)
    return _look_further(course, step, sure)


def _is_sure(course: DesignSearch, tried: Tried) -> bool:
    """Whether it is known to lie on its side of the answer."""
    if not abs(tried.error) > tried.trial.noise:
        return False
    # FORM's check may find a design point that its scouts lacked.
    is_in_doubt = course.trials.plan.is_first_order and not course.is_scouting and tried.error > 0
    return tried.trial.is_checked or (course.trials.are_free and not is_in_doubt)


def _width(first: Tried, second: Tried) -> float:
    return abs(first.trial.x[0] - second.trial.x[0])


def _within(course: DesignSearch, short: Tried, safe: Tried, led: Array | None) -> Ending | Array:
    left, right, rise = short.trial.x, safe.trial.x, safe.error - short.error
    if led is None or (led - left) @ (led - right) >= 0:
        is_slow = course.stalls > 1 or rise > _FAR
        led = left + (right - left) * (0.5 if is_slow else -short.error / rise)
    if _width(short, safe) > SAME or rise <= _JUMP:
        for place in (led, (left + right) / 2):
            if course.trials.space.rounded(place)[0][0] not in (left[0], right[0]):
                return place
    return Ending(safe.trial, FOUND, across=left)


def _look_further(course: DesignSearch, step: Step | None, sure: list[Tried]) -> Ending | Array:
    """While every trial lies on one side."""
    places = [] if step is None else [step.x]
    is_nearing = len(sure) > 1 and abs(sure[-1].error) < abs(sure[-2].error) - _ALIKE / 10
    if is_nearing and (step is None or step.is_answer):
        (first, before), (second, after) = sure[-2:]
        places.insert(0, (second.x + (second.x - first.x) * after / (before - after)).clip(0, 1))
    if course.trials.are_free or step is None:
        places += [np.array([place]) for place in (1.0, 0.0, 0.5)]
    # A scout on a surrogate is outdated by every later run.
    path = [own for own in course.path if own.trial.is_checked or course.trials.are_free]
    path = path or course.path[-1:]
    for place in places:
        if all(abs(own.trial.x - place)[0] > SAME for own in path):
            return place
    if not (known := [own for own in path if not np.isnan(own.error)]):
        return Ending(course.path[-1].trial, UNFINISHED)
    least = min(abs(own.error) for own in known)
    nearest = [own.trial for own in known if abs(own.error) <= least + _ALIKE]
    best = max(reversed(nearest), key=lambda own: (own.is_checked, own.x[0] in (0, 1)))
    return Ending(best, OUT_OF_RANGE)
