"""From a first design to the one that is reported.

Each trial design is solved by the model's own method, and local models of that solve give the next.
The first trials are scouts, which are cheap and unchecked. The last is a solve like any other.
"""

import numpy as np

from reldsl.estimates.status import Status
from reldsl.responses.budget import BudgetSpent
from reldsl.simulators.runner import Waiting
from reldsl.studies.design.local_models import Stepper
from reldsl.studies.design.next_trial import towards_cheapest, towards_root, with_slopes
from reldsl.studies.design.state import SURROGATE_REACH, DesignSearch, Reached, SearchResult
from reldsl.studies.design.trials import Trial, Trials
from reldsl.studies.study import inputs_stay
from reldsl.support.arrays import Array

# Halving a range to its last digit takes about twenty, and solving across it about thirty.
_MOST_TRIALS = 60
# In β: scouts end once they are this near, on a formula and on a surrogate. The surrogate's must be
# so twice in a row, since new runs move its β, and they are at most so many.
_NEAR_ON_FORMULA, _NEAR, _NEAR_SCOUTS, _MOST_SCOUTS = 0.3, 0.1, 2, 12
# In β: a surrogate's estimate is carried this far at most; with no runs left, the second number.
_CARRIED, _CARRIED_AT_LAST = 0.15, 0.5
# As parts of the range: the step that shows a surrogate how a constant acts, and the furthest that
# an estimate is carried among several constants.
_FIRST_LOOK, _CARRIED_STEP = 0.15, 0.05


def search(trials: Trials) -> SearchResult:
    is_published = getattr(trials.plan.settings, "variant", "") == "published"
    has_values = trials.has_outputs and trials.plan.method != "agpc_is" and not is_published
    course = DesignSearch(
        trials, trials.are_free or has_values, SURROGATE_REACH if has_values else 1.0
    )
    trial = anchor = _first_trial(course)
    try:
        for _ in range(_MOST_TRIALS):
            if trial.is_halted:
                break
            course.enter(trial)
            answer, stepper = _next_trial(course, trial)
            if isinstance(answer, SearchResult) and answer.trial.is_checked:
                return answer
            x = answer.trial.x if isinstance(answer, SearchResult) else answer
            if stepper and _may_carry(trials, anchor, stepper, x):
                trial = trials.carry(anchor, x)
                continue
            if trial.is_out_of_runs:
                return _best_within_budget(course, trial, stepper)
            course.is_scouting &= not isinstance(answer, SearchResult) and _needs_scouts(
                course, trial
            )
            trial = anchor = trials.solve(x, not course.is_scouting)
    except (BudgetSpent, Waiting, KeyboardInterrupt) as halt:
        return SearchResult(trials.halted(trial, halt), Reached.UNFINISHED)
    met = [own for own, _ in course.path if own.is_checked and own.is_met]
    return SearchResult(met[-1] if met and not trial.is_halted else trial, Reached.UNFINISHED)


def _best_within_budget(course: DesignSearch, last: Trial, stepper: Stepper | None) -> SearchResult:
    """A trial that was cut short may say less than the one before it."""
    checked = [own for own in course.path if own.trial.is_checked and not np.isnan(own.error)]
    best = min(checked, key=lambda own: abs(own.error) + own.trial.noise, default=None)
    if best is None or best.trial is last:
        return SearchResult(last, Reached.UNFINISHED, stepper)
    return SearchResult(course.trials.halted(best.trial, BudgetSpent()), Reached.UNFINISHED)


def _first_trial(course: DesignSearch) -> Trial:
    trials, start = course.trials, course.trials.space.start
    trial = trials.solve(start, not course.is_scouting, scouting_runs=0)
    for axis in np.eye(len(start))[trials.movers if course.is_scouting else []]:
        if not (trial.is_halted or trial.is_out_of_runs):
            trial = trials.solve(start + _FIRST_LOOK * axis * np.where(start < 0.5, 1, -1), False)
    return trial


def _next_trial(course: DesignSearch, trial: Trial) -> tuple[SearchResult | Array, Stepper | None]:
    stepper = course.trials.stepper(trial)
    if trial.solve.problem.questions.cost is None:
        return towards_root(course, trial, stepper), stepper
    stepper = with_slopes(course, trial, stepper)
    return towards_cheapest(course, trial, stepper), stepper


def _needs_scouts(course: DesignSearch, trial: Trial) -> bool:
    trials, errors = course.trials, [abs(error) for _, error in course.path]
    if trials.learn:
        is_near = len(errors) >= _NEAR_SCOUTS and max(errors[-_NEAR_SCOUTS:]) <= _NEAR
        return trials.has_surrogate(trial) and not is_near and len(errors) < _MOST_SCOUTS
    return trials.plan.is_first_order or not (errors and errors[-1] <= _NEAR_ON_FORMULA)


def _may_carry(trials: Trials, anchor: Trial, stepper: Stepper, x: Array) -> bool:
    if not (anchor.is_checked and trials.has_surrogate(anchor)):
        return False
    is_active = stepper.slacks(x, anchor.targets) < _CARRIED
    shifts = np.abs(stepper.slacks(x, anchor.betas))[is_active]
    if anchor.is_out_of_runs:
        return bool(len(shifts) and (shifts <= _CARRIED_AT_LAST).all())
    is_rough = np.array([own.estimate.status is Status.DECIDED for own in anchor.outcomes])
    # The guard's runs vouch for the simulator only where they were made.
    is_guarded = inputs_stay(anchor.solve.problem, trials.space.compiled(x).problem)
    is_short = len(x) == 1 or np.abs(x - anchor.x).max() <= _CARRIED_STEP
    is_slight = len(shifts) and (shifts <= _CARRIED).all() and not is_rough[is_active].any()
    return bool(is_guarded and is_short and is_slight)
