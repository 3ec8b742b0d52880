"""From a first design to the one that is reported.

Each trial design is solved by the model's own method, and local models of that solve give the next.
The first trials are scouts, which are cheap and unchecked. The last is a solve like any other.
"""

import numpy as np

from reldsl.responses.budget import BudgetSpent
from reldsl.simulators.runner import Waiting
from reldsl.studies.design.expected_cost import least_expected_cost
from reldsl.studies.design.local_models import Stepper
from reldsl.studies.design.next_trial import towards_cheapest, towards_root, with_slopes
from reldsl.studies.design.state import SURROGATE_REACH, DesignSearch, LastTrial, Reached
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


def search(trials: Trials) -> LastTrial:
    is_published = getattr(trials.plan.settings, "variant", "") == "published"
    has_values = trials.has_outputs and trials.plan.method != "agpc_is" and not is_published
    state = DesignSearch(
        trials, trials.are_free or has_values, SURROGATE_REACH if has_values else 1.0
    )
    questions = trials.space.questions
    if questions.has_estimated_cost or not (questions.requirements or questions.on_values):
        return least_expected_cost(state)
    trial = anchor = _first_trial(state)
    try:
        for _ in range(_MOST_TRIALS):
            if trial.is_halted:
                break
            state.enter(trial)
            answer, stepper = _next_trial(state, trial)
            if isinstance(answer, LastTrial) and answer.trial.is_checked:
                return answer
            x = answer.trial.x if isinstance(answer, LastTrial) else answer
            if stepper and _may_carry(trials, anchor, stepper, x):
                trial = trials.carry(anchor, x)
                continue
            if trial.is_out_of_runs:
                return _best_within_budget(state, trial, stepper)
            state.is_scouting &= not isinstance(answer, LastTrial) and _needs_scouts(state, trial)
            trial = anchor = trials.solve(x, not state.is_scouting)
    except (BudgetSpent, Waiting, KeyboardInterrupt) as halt:
        return LastTrial(trials.halted(trial, halt), Reached.UNFINISHED)
    met = [made for made, _ in state.path if made.is_checked and made.is_met]
    return LastTrial(met[-1] if met and not trial.is_halted else trial, Reached.UNFINISHED)


def _best_within_budget(state: DesignSearch, last: Trial, stepper: Stepper | None) -> LastTrial:
    """A trial that was cut short may say less than the one before it."""
    checked = [
        tried for tried in state.path if tried.trial.is_checked and not np.isnan(tried.error)
    ]
    best = min(checked, key=lambda tried: abs(tried.error) + tried.trial.noise, default=None)
    if best is None or best.trial is last:
        return LastTrial(last, Reached.UNFINISHED, stepper)
    return LastTrial(state.trials.halted(best.trial, BudgetSpent()), Reached.UNFINISHED)


def _first_trial(state: DesignSearch) -> Trial:
    trials, start = state.trials, state.trials.space.start
    trial = trials.solve(start, not state.is_scouting, scouting_runs=0)
    for axis in np.eye(len(start))[trials.movers if state.is_scouting else []]:
        if not (trial.is_halted or trial.is_out_of_runs):
            trial = trials.solve(start + _FIRST_LOOK * axis * np.where(start < 0.5, 1, -1), False)
    return trial


def _next_trial(state: DesignSearch, trial: Trial) -> tuple[LastTrial | Array, Stepper | None]:
    stepper = state.trials.stepper(trial)
    if state.trials.space.questions.cost is None:
        return towards_root(state, trial, stepper), stepper
    stepper = with_slopes(state, trial, stepper)
    return towards_cheapest(state, trial, stepper), stepper


def _needs_scouts(state: DesignSearch, trial: Trial) -> bool:
    trials, errors = state.trials, [abs(error) for _, error in state.path]
    if trials.learn:
        is_near = len(errors) >= _NEAR_SCOUTS and max(errors[-_NEAR_SCOUTS:]) <= _NEAR
        return trials.has_surrogate(trial) and not is_near and len(errors) < _MOST_SCOUTS
    return trials.plan.is_first_order or not (errors and errors[-1] <= _NEAR_ON_FORMULA)


def _may_carry(trials: Trials, anchor: Trial, stepper: Stepper, x: Array) -> bool:
    if not (anchor.is_checked and trials.can_carry(anchor)):
        return False
    is_active = stepper.slacks(x, anchor.targets) < _CARRIED
    shifts = np.abs(stepper.slacks(x, anchor.betas))[is_active]
    if anchor.is_out_of_runs:
        return bool(len(shifts) and (shifts <= _CARRIED_AT_LAST).all())
    is_rough = anchor.is_decided
    # The guard's runs vouch for the simulator only where they were made.
    pairs = zip(anchor.parts, trials.space.parts(x), strict=True)
    is_guarded = all(
        inputs_stay(part.solve.problem, space.compiled(own).problem) for part, (space, own) in pairs
    )
    is_short = len(x) == 1 or np.abs(x - anchor.x).max() <= _CARRIED_STEP
    is_slight = len(shifts) and (shifts <= _CARRIED).all() and not is_rough[is_active].any()
    return bool(is_guarded and is_short and is_slight)
