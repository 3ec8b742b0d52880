"""Where a design search goes next: to a root, to the cheapest design, or across the whole range."""

from collections.abc import Iterator, Sequence
from itertools import islice, product

import numpy as np

from reldsl.sampling.designs import farthest_first
from reldsl.studies.design.local_models import Linear, Step, Stepper
from reldsl.studies.design.state import (
    SAME,
    SURROGATE_REACH,
    DesignSearch,
    Judged,
    LastTrial,
    Reached,
    Tried,
)
from reldsl.studies.design.trials import Trial
from reldsl.support.arrays import Array

# --- The trials that must be made before anything is said of a whole range.
# The search follows slopes, and β need not be monotone in a constant. So where it finds no answer,
# the ends of the range are solved, then places across it, and then those beside the nearest so far.

# By whether a solve is free. As parts of the range: the widest gap between the places that are
# solved for one constant, and the same beside the nearest of them, where β may peak.
_WIDEST_GAP, _GAP_AT_PEAK = {True: 1 / 16, False: 1 / 4}, {True: 1 / 256, False: 1 / 8}
# By the same, for several constants: the most corners, and as many places inside.
_MOST_PLACES = {True: 12, False: 4}
# Those are picked from so many.
_CANDIDATES = 500
# In β: designs that differ by less are equally near.
ALIKE = 0.02


def next_place(state: DesignSearch) -> LastTrial | Array:
    """The next place to solve; or the result, once all are solved and lie on one side of the requirements."""
    state.is_surveying, tested = True, state.tested
    places, are_free = np.array([trial.x for trial in tested]), state.trials.are_free
    if (corner := open_corner(places, are_free)) is not None:
        return corner
    known = [trial for trial in tested if not np.isnan(trial.slack)]
    if not known or not state.trials.have_evidence(tested[-1]):
        return LastTrial(tested[-1], Reached.UNFINISHED)
    least = min(abs(trial.slack) for trial in known)
    nearest = next(trial for trial in known if abs(trial.slack) == least)
    if (inside := open_inside(places, are_free, nearest.x[0])) is not None:
        return inside
    alike = [trial for trial in known if abs(trial.slack) <= least + ALIKE]
    best = max(reversed(alike), key=lambda trial: (trial.x[0] in (0, 1), trial.is_checked))
    is_clear = len(known) == len(tested) and len({trial.is_met for trial in tested}) == 1
    return LastTrial(best, Reached.OUT_OF_RANGE if is_clear else Reached.UNFINISHED, tested=tested)


def open_corner(places: Array, are_free: bool) -> Array | None:
    corners = _corners(places.shape[1], _MOST_PLACES[are_free])
    return next((own for own in corners if np.abs(places - own).max(axis=1).min() > SAME), None)


def open_inside(places: Array, are_free: bool, peak: float = np.nan) -> Array | None:
    """A place in a gap between these. For one constant, the gaps beside a `peak` are kept narrower."""
    if places.shape[1] == 1:
        return _in_a_gap(np.sort(places[:, 0]), peak, are_free)
    return _spread_inside(places, _MOST_PLACES[are_free])


def _corners(dimension: int, most: int) -> Iterator[Array]:
    """Corners of the range, first those with all constants at the same end."""
    corners = (np.array(corner) for corner in product((1.0, 0.0), repeat=dimension))
    yield from (np.ones(dimension), np.zeros(dimension))
    yield from islice(corners, 1, most - 1)


def _in_a_gap(places: Array, nearest: float, are_free: bool) -> Array | None:
    gaps = np.diff(places)
    is_at_peak = (places[:-1] == nearest) | (places[1:] == nearest)
    for is_open in (
        gaps > _WIDEST_GAP[are_free] + SAME,
        is_at_peak & (gaps > _GAP_AT_PEAK[are_free] + SAME),
    ):
        if is_open.any():
            row = int((gaps * is_open).argmax())
            # An even part of the gap, where halving would take more solves.
            parts = max(np.ceil(gaps[row] / _WIDEST_GAP[are_free] - SAME), 2)
            return places[row : row + 1] + gaps[row] * (parts // 2) / parts
    return None


def _spread_inside(places: Array, count: int) -> Array | None:
    candidates = np.random.default_rng(0).uniform(0.1, 0.9, (_CANDIDATES, places.shape[1]))
    centre = np.full((1, places.shape[1]), 0.5)
    for place in (*centre, *candidates[farthest_first(candidates, centre, count - 1)[0]]):
        if np.abs(places - place).max(axis=1).min() > 1 / count**2:
            return place
    return None


def in_words(tested: Sequence[Judged]) -> str:
    """What all of these trials bear out."""
    if all(trial.is_met for trial in tested):
        return "Every design in the range more than meets"
    are_short = all(trial.is_not_met for trial in tested)
    return (
        "No design in the range meets" if are_short else "No design in the range is shown to meet"
    )


# --- The next trial for one constant without a cost: towards where the requirements are just met.
# The local models lead. Where they stall, as at a step or in a parallel system, the solves themselves
# bracket the answer.

# In β. Beyond the first a secant says nothing, and a bracket is halved. A bracket across more than
# the second holds a step.
_FAR, _JUMP = 10.0, 0.05
# In β: a design this far below a found one is sure to fall short. If it does not, the next lies the
# second number of times as far. A simulator gets that one alone, whose verdict takes fewer runs.
_JUST_SHORT, _WIDENING = 0.025, 3
# After so many steps in a row that gain little, with no bracket, the whole range is solved across.
_STALLS_TO_SURVEY = 2


def towards_root(state: DesignSearch, trial: Trial, stepper: Stepper | None) -> LastTrial | Array:
    aims = state.aims(trial)
    if state.may_end(trial) and (trial.betas <= state.window(trial)).any():
        return _found(state, trial, stepper)
    has_stalled = state.note(trial, float(np.min(trial.betas - aims)))
    state.stalls = (state.stalls + 1) * has_stalled
    sure = [tried for tried in state.path if _is_sure(state, tried)]
    step = stepper.root(trial.x, aims, state.reach) if stepper else None
    led = step.x if step and step.is_answer and not has_stalled else None
    # One that is undecided is no answer either, and without it the same step would be made again.
    shorts = [
        tried
        for tried in state.path
        if tried.error < 0 and (_is_sure(state, tried) or _is_unmet(tried))
    ]
    if pairs := [(short, safe) for short in shorts for safe in sure if safe.error > 0]:
        return _within(state, *min(pairs, key=lambda pair: _width(*pair)), led)
    if state.is_surveying or state.stalls > _STALLS_TO_SURVEY:
        return next_place(state)
    if led is not None:
        return led
    if stepper and step and not step.is_answer:
        gain = abs(state.path[-1].error) - abs(stepper.slacks(step.x, aims).min())
        step = step if gain > ALIKE else Step(trial.x, False)
    return _look_further(state, step, sure)


def _found(state: DesignSearch, trial: Trial, stepper: Stepper | None) -> LastTrial | Array:
    """The result for a trial that is the design. Without a local model its interval ends at a design that
    falls short, so one is sought nearby."""
    shorts = [tried for tried in state.path if tried.error < 0 and _is_sure(state, tried)]
    if stepper or not shorts:
        return LastTrial(trial, Reached.DESIGN, stepper)
    short = min(shorts, key=lambda tried: abs(tried.trial.x - trial.x)[0]).trial
    rise = trial.slack - short.slack
    for growth in (1, _WIDENING, _WIDENING**2) if state.trials.are_free else (_WIDENING,):
        if (part := growth * _JUST_SHORT / rise) >= 1 / 2:
            break
        nearer = state.trials.solve(trial.x + part * (short.x - trial.x), trial.is_checked)
        if nearer.is_halted:
            return LastTrial(nearer, Reached.UNFINISHED)
        if nearer.is_not_met:
            return LastTrial(trial, Reached.DESIGN, across=nearer.x)
    return LastTrial(trial, Reached.DESIGN, across=short.x)


def _is_unmet(tried: Tried) -> bool:
    return tried.trial.is_checked and not tried.trial.is_met


def _is_sure(state: DesignSearch, tried: Tried) -> bool:
    """Whether it is known to lie on its side of the answer."""
    if not abs(tried.error) > tried.trial.noise:
        return False
    # FORM's check may find a design point that its scouts lacked.
    is_in_doubt = state.trials.plan.is_first_order and not state.is_scouting and tried.error > 0
    return tried.trial.is_checked or (state.trials.are_free and not is_in_doubt)


def _width(first: Tried, second: Tried) -> float:
    return abs(first.trial.x[0] - second.trial.x[0])


def _within(state: DesignSearch, short: Tried, safe: Tried, led: Array | None) -> LastTrial | Array:
    left, right, rise = short.trial.x, safe.trial.x, safe.error - short.error
    if led is None or (led - left) @ (led - right) >= 0:
        is_slow = state.stalls > 1 or rise > _FAR
        led = left + (right - left) * (0.5 if is_slow else -short.error / rise)
    if _width(short, safe) > SAME or rise <= _JUMP:
        for place in (led, (left + right) / 2):
            if state.trials.space.rounded(place)[0] not in (left[0], right[0]):
                return place
    return LastTrial(safe.trial, Reached.DESIGN, across=left)


def _look_further(state: DesignSearch, step: Step | None, sure: list[Tried]) -> LastTrial | Array:
    """The next place, while every trial lies on one side."""
    places = [] if step is None else [step.x]
    is_nearing = len(sure) > 1 and abs(sure[-1].error) < abs(sure[-2].error) - ALIKE / 10
    if is_nearing and (step is None or step.is_answer):
        (first, before), (second, after) = sure[-2:]
        places.insert(0, (second.x + (second.x - first.x) * after / (before - after)).clip(0, 1))
    for place in places:
        if all(abs(trial.x - place)[0] > SAME for trial in state.tested or [state.path[-1].trial]):
            return place
    return (
        next_place(state) if state.tested else LastTrial(state.path[-1].trial, Reached.OUT_OF_RANGE)
    )


# As parts of the range: how far FORM's optimum may still want to move, how far a sampled one, and
# the step of a difference of two solves.
_SETTLED, _SETTLED_IF_SAMPLED, _DIFFERENCE = 1e-3, 4e-3, 0.03
# After so many stalled steps it goes on by differences of solves.
_STALLS_TO_DIFFERENCE = 3
# In β: a requirement with more to spare does not shape the step.
_ACTIVE = 0.1
# The first step also starts from here on the diagonal, in case there is a better valley.
_OTHER_START = 0.4


def with_slopes(state: DesignSearch, trial: Trial, stepper: Stepper | None) -> Stepper:
    """The local models if they serve, and else differences of solves."""
    if stepper is not None and state.stalls < _STALLS_TO_DIFFERENCE:
        return stepper
    steps = _DIFFERENCE * np.where(trial.x < 0.5, 1, -1)
    others = [state.trials.solve(trial.x + step, trial.is_checked) for step in np.diag(steps)]
    slopes = np.nan_to_num([other.betas - trial.betas for other in others]).T / steps
    betas = np.nan_to_num(trial.betas)
    return Stepper([Linear(trial.x, *pair) for pair in zip(betas, slopes, strict=True)], False)


def towards_cheapest(state: DesignSearch, trial: Trial, stepper: Stepper) -> LastTrial | Array:
    cost, aims, starts = state.trials.space.cost, state.aims(trial), [trial.x]
    if not state.path and not stepper.are_costly:
        starts.append(np.full(len(trial.x), _OTHER_START))
    step = stepper.cheapest(cost, starts, aims, state.reach)
    move = step.x - trial.x
    length = float(np.abs(move).max())
    is_stuck = state.is_surveying or length <= _SETTLED < state.reach / 2
    if not step.is_answer and is_stuck and not trial.is_met:
        return next_place(state) if state.tested else LastTrial(trial, Reached.OUT_OF_RANGE)
    settled = _SETTLED if state.trials.plan.is_first_order else _SETTLED_IF_SAMPLED
    if state.may_end(trial) and length <= settled * (1 + state.misses):
        dearest = stepper.cheapest(cost, [step.x], state.window(trial), state.reach)
        if length <= SAME or cost(trial.x) <= cost(dearest.x):
            return LastTrial(trial, Reached.DESIGN, stepper)
    is_active = (stepper.slacks(step.x, aims) < _ACTIVE) | (trial.betas < aims)
    last_move = trial.x - state.path[-1].trial.x if state.path else 0 * move
    state.stalls += state.note(trial, float(np.abs(trial.betas - aims)[is_active].max(initial=0)))
    if not step.is_answer:
        state.reach = min(2 * state.reach, SURROGATE_REACH if state.trials.learn else 1.0)
    elif move @ last_move < 0 and length > max(np.abs(last_move).max() / 2, _SETTLED):
        # The local models lack some of the curvature that would stop it from swinging.
        state.reach = length / 2
        return stepper.cheapest(cost, [trial.x], aims, state.reach).x
    return step.x
