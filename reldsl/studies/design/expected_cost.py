"""The design of least cost, where the cost rests on pf or on other estimates.

Such a cost may have several valleys, and is often level where failure is sure. But its statistics are
smooth in the constants, a probability most of all when it is written as β. So scouts solve the whole
range, a spline runs through each statistic, and the cost's own formula is minimised on those. More
scouts go to that place and to either side of it, until it stays. A solve like any other is made there.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, combinations, product

import numpy as np
from scipy.optimize import brentq

from reldsl.responses.budget import BudgetSpent
from reldsl.sampling.designs import farthest_first
from reldsl.sampling.sample import Z_95
from reldsl.simulators.runner import Waiting
from reldsl.studies.design.local_models import Step
from reldsl.studies.design.next_trial import open_corner, open_inside
from reldsl.studies.design.splines import SAFE_BETA, CostStatistics, Scout, Splines, eased
from reldsl.studies.design.state import SAME, DesignSearch, LastTrial, Reached
from reldsl.studies.design.trials import Trial
from reldsl.support.arrays import Array, squared_distances

# Scouts beside the optimum lie where some statistic has moved by so many standard errors, which gives its
# slope to about 1 %. As parts of the range, they lie between the other two numbers.
_SIDE_ERRORS, _NEAREST_SIDE, _FURTHEST_SIDE = 60.0, 2e-4, 0.06
# They lie nearer while the second difference across them exceeds so many, as at a peak or a step.
_BEND_ERRORS = 15.0
# For that a β's error counts as lying between these: FORM has none, and over a longer step β bends.
_LEAST_BETA_ERROR, _LARGEST_BETA_ERROR = 0.002, 0.004
# A solve that misses a spline by more standard errors has found something new.
_SURPRISE = 6.0
# A design is as good as the best within this part of the cost's own error, or the second of the cost. On a
# surrogate that grows by the third with each solve that is not.
_OF_ITS_ERROR, _OF_THE_COST, _GROWTH = 0.3, 1e-4, 4
# In β: no spline is trusted between scouts that differ by more, and one may be off by the second number.
_STEEP, _HOPE = 2.0, 3.0
# The part of a range that could then be cheap is measured in these steps.
_LENGTHS = 2.0 ** np.arange(-12, 0.5, 0.5)
# Designs of the same price are solved in so many directions, for each constant after the first, up to the
# second number: among many constants no affordable number of them is dense.
_RAYS, _MOST_RAYS = 6, 18
# On a surrogate the range is solved anew after so many steps for each constant, whose runs have changed it.
_TURNS_TO_RENEW = 8
# With more cases a trial is dear, and one case's odd valley counts for little: the range is solved sparsely.
_FEW_CASES = 4
# Scouts after the range is solved, and more for each constant; and solves that are checked.
_MOST_SCOUTS, _SCOUTS_A_CONSTANT, _MOST_CHECKED = 30, 25, 8
# The splines are searched from the cheapest of so many places, shared among the cases, or the fewest.
_SCANNED, _FEWEST_SCANNED = 128, 16
# As a part of the range: how far that search goes.
_REACH = 0.3


class _Halted(Exception):
    """The last trial was cut short, or the scouts lead nowhere."""


def least_expected_cost(state: DesignSearch) -> LastTrial:
    search = _CostSearch(state)
    try:
        return search.run()
    except _Halted:
        return LastTrial(search.last, Reached.UNFINISHED)
    except (BudgetSpent, Waiting, KeyboardInterrupt) as halt:
        return LastTrial(state.trials.halted(search.last, halt), Reached.UNFINISHED)


class _CostSearch:
    def __init__(self, state: DesignSearch) -> None:
        self._state, self._trials = state, state.trials
        space = state.trials.space
        self._statistics, self._dimension = CostStatistics(space), len(space.start)
        self._has_many_cases = len(space.spaces) > _FEW_CASES
        count = max(_SCANNED // len(space.spaces), _FEWEST_SCANNED)
        self._scanned = np.random.default_rng(0).uniform(size=(count, self._dimension))
        if self._dimension == 1:
            self._scanned = np.linspace(0, 1, count)[:, None]
        self._scouts: list[Scout] = []
        # Every place that was solved, also if it gave no value.
        self._places = np.empty((0, self._dimension))
        self._checked: Scout | None = None
        # The best trial so far, for a search that runs out of calls.
        self._cheapest: tuple[tuple[bool, float], Trial] | None = None
        self._checks_all = not state.is_scouting
        # On a surrogate: the runs of a scout across the range, which are the usual ones the first time.
        self._surveying_runs: int | None = None
        self.last = state.trials.solve(space.start, self._checks_all)

    def run(self) -> LastTrial:
        self._add(self._scout_of(self.last))
        step = self._settled(self._state.aims(self.last))
        for _ in range(_MOST_CHECKED):
            trial = self.last = self._trials.solve(step.x, is_checked=True)
            checked, aims = self._scout_of(trial), self._state.aims(trial)
            self._take_in(checked)
            step = self._settled(aims, trial.x)
            splines, self.last = self._splines, trial
            if (
                not (step.is_answer or trial.is_met)
                and np.abs(step.x - trial.x).max() < _FURTHEST_SIDE
            ):
                return LastTrial(trial, Reached.OUT_OF_RANGE, tested=self._scouts)
            rival = self._optimum(splines, self._state.window(trial), step.x)
            # Scouts on a surrogate are rougher than the solve, and would else never agree with it.
            tolerance = self._tolerance(checked) * _GROWTH ** (
                self._state.misses * self._are_outdated
            )
            is_best = splines(trial.x) <= splines(rival.x) + tolerance
            if trial.is_met and (is_best or not rival.is_answer):
                return LastTrial(trial, Reached.DESIGN, splines.stepper, cost=splines)
            self._state.misses += 1
        raise _Halted

    def _scout_of(self, trial: Trial) -> Scout:
        if trial.is_out_of_runs and not self._trials.are_free and not trial.is_checked:
            self.last = self._cheapest[1] if self._cheapest else trial
            raise BudgetSpent
        if trial.is_halted or trial.is_out_of_runs or not self._trials.have_evidence(trial):
            raise _Halted
        values, errors = self._statistics.read(trial.parts)
        values = np.append(values, eased(trial.betas.clip(-SAFE_BETA, SAFE_BETA)))
        errors = np.append(errors, trial.errors.mean(axis=0) / Z_95)
        order = not trial.is_met, self._statistics.cost(trial.x, values)
        if self._cheapest is None or order < self._cheapest[0]:
            self._cheapest = order, trial
        # A scout on a surrogate has no guard.
        is_sure = trial.is_checked or not self._trials.learn
        return Scout(trial.x, values, errors, trial.is_met, trial.is_not_met and is_sure)

    def _add(self, scout: Scout) -> None:
        self._places = np.vstack([self._places, scout.x])
        self._scouts = [own for own in self._scouts if np.abs(own.x - scout.x).max() > SAME]
        self._scouts += [scout] * bool(np.isfinite(scout.values).all())

    def _solve(self, x: Array, runs: int | None = None) -> None:
        self.last = self._trials.solve(x, self._checks_all, runs)
        self._add(self._scout_of(self.last))

    def _take_in(self, checked: Scout) -> None:
        """Lets a checked solve correct the scouts."""
        if not np.isfinite(checked.values).all():
            raise _Halted
        misses = np.abs(replace(self._splines, offsets=0.0).rows(checked.x) - checked.values)
        is_new = (misses > _SURPRISE * self._least_errors(checked)).any()
        self._checked = checked
        if self._are_outdated:
            self._forget(checked.x)
        elif is_new:
            # FORM's check may find a design point that its scouts lack.
            if self._trials.plan.is_first_order and not self._checks_all:
                self._scouts, self._places, self._checks_all = [], self._places[:0], True
            self._add(checked)

    def _is_beta(self, scout: Scout) -> Array:
        is_probability = self._statistics.is_probability
        return np.append(is_probability, np.ones(len(scout.values) - len(is_probability), bool))

    def _least_errors(self, scout: Scout) -> Array:
        least = np.where(self._is_beta(scout), _LEAST_BETA_ERROR, 1e-9 * abs(scout.values))
        return np.maximum(scout.errors, least)

    @property
    def _splines(self) -> Splines:
        places = np.array([own.x for own in self._scouts]).reshape(-1, self._dimension)
        if len(places) < 2 or np.linalg.matrix_rank(places - places[0]) < self._dimension:
            raise _Halted
        splines = Splines(self._statistics, self._scouts, (self._checked or self._scouts[0]).x)
        if self._checked is None:
            return splines
        return replace(splines, offsets=self._checked.values - splines.rows(self._checked.x))

    def _tolerance(self, scout: Scout) -> float:
        cost = self._statistics.cost(scout.x, scout.values)
        moved = self._statistics.cost(scout.x, scout.values - Z_95 * scout.errors)
        return float(
            np.nan_to_num(max(_OF_ITS_ERROR * abs(moved - cost), _OF_THE_COST * abs(cost)))
        )

    def _settled(self, aims: Array, start: Array | None = None) -> Step:
        """The optimum of the splines, once there are scouts at it and around it."""
        self._survey()
        if self._are_outdated and not self._checked:
            self._forget(self._places[-1])
            self._survey()
        for turn in range(_MOST_SCOUTS + _SCOUTS_A_CONSTANT * self._dimension):
            if self._are_outdated and turn == _TURNS_TO_RENEW * self._dimension:
                self._forget(self._places[-1])
                self._survey()
            splines = self._splines
            step = self._optimum(splines, aims, start)
            start, wanted = step.x, self._around(splines, step.x)
            for x in wanted:
                self._solve(x)
            if not wanted:
                if (hidden := self._hidden_valley(aims)) is None:
                    return step
                self._solve(hidden, self._surveying_runs)
        raise _Halted

    @property
    def _are_outdated(self) -> bool:
        """Whether later runs outdate a scout, as they do on a surrogate."""
        return self._trials.learn and not self._checks_all

    def _forget(self, x: Array) -> None:
        """Begins again from this place. The range is then solved on the surrogate, with no more runs."""
        self._scouts, self._places, self._surveying_runs = [], self._places[:0], 0
        self._solve(x, 0)

    def _survey(self) -> None:
        while (x := self._open_place()) is not None:
            self._solve(x, self._surveying_runs)
        # Many constants take more places than that before each has a slope.
        for axis in np.eye(self._dimension):
            if np.linalg.matrix_rank(self._places - self._places[0]) < self._dimension:
                self._solve(0.5 + axis / 4, self._surveying_runs)

    def _open_place(self) -> Array | None:
        places, is_dense = self._places, self._trials.are_free and not self._has_many_cases
        if (corner := open_corner(places, is_dense)) is not None:
            return corner
        if self._has_many_cases and self._dimension > 1:
            is_open = np.abs(places - 0.5).max(axis=1).min() > 1 / 4
            return np.full(self._dimension, 0.5) if is_open else None
        return open_inside(places, is_dense)

    def _hidden_valley(self, aims: Array) -> Array | None:
        """A place between scouts at which the cost could be less than at any, whatever the splines say."""
        count, scouts = len(self._statistics.is_probability), self._scouts
        fit = [own for own in scouts if (own.values[count:] >= eased(aims)).all()] or scouts
        best = min(fit, key=lambda own: self._statistics.cost(own.x, own.values))
        least = self._statistics.cost(best.x, best.values) - self._tolerance(best)
        places = chain(
            self._across_steep_gaps(least, eased(aims)), self._amid_the_cheap(best, least)
        )
        return next(
            (x for x in places if np.abs(self._places - x).max(axis=1).min() > _NEAREST_SIDE), None
        )

    def _across_steep_gaps(self, least: float, aims: Array) -> list[Array]:
        """The middles between neighbours whose β differ widely, if the β of one could make the other cheap.
        The most hopeful come first."""
        scouts, statistics, found = self._scouts, self._statistics, []
        count, places = len(statistics.is_probability), np.array([own.x for own in scouts])
        distances, shares = squared_distances(places, places), np.linspace(0, 1, 9)
        for first, second in combinations(range(len(scouts)), 2):
            # Neighbours have no scout in the ball between them.
            if (distances[first] + distances[second] < distances[first, second] - 1e-12).any():
                continue
            start, steps = scouts[first].values, scouts[second].values - scouts[first].values
            is_steep = (np.abs(steps[:count]) > _STEEP) & statistics.is_probability
            if is_steep.any() and ((start + steps.clip(0))[count:] >= aims).all():
                between, ends = start[:, None] + steps[:, None] * shares, places[[first, second]]
                bound = min(statistics.costs(x, between).sum(axis=0).min() for x in ends)
                found.append((bound, ends.mean(axis=0)))
        return [x for bound, x in sorted(found, key=lambda pair: pair[0]) if bound < least]

    def _amid_the_cheap(self, best: Scout, least: float) -> Iterator[Array]:
        """A range may be far wider than the part of it that could be cheap. On a formula, that part is then
        solved across again."""
        statistics = self._statistics
        shifts = np.outer(statistics.is_probability, np.linspace(-_HOPE, _HOPE, 9))

        def hope(x: Array) -> float:
            return float(
                statistics.costs(x, best.values[: len(shifts), None] + shifts).sum(axis=0).min()
            )

        if not self._trials.are_free or hope(anchor := min(self._places, key=hope)) >= least:
            return
        box = np.array([np.minimum(anchor, best.x), np.maximum(anchor, best.x)])
        for (side, sign), axis in product(enumerate((-1, 1)), np.eye(self._dimension, dtype=bool)):
            ends = ((anchor + sign * length * axis).clip(0, 1) for length in _LENGTHS)
            end = next((own for own in ends if hope(own) >= least), np.full(len(axis), side))
            box[side, axis] = sign * np.maximum(sign * box[side], sign * end)[axis]
        if (widths := box[1] - box[0]).min() < _NEAREST_SIDE:
            return
        inner = ((np.vstack([self._places, box]) - box[0]) / widths).clip(0, 1)
        if widths.min() <= 1 / 2 and (found := open_inside(inner, are_free=False)) is not None:
            yield box[0] + found * widths
        if self._dimension > 1 and not self._has_many_cases:
            yield from self._at_the_same_price(best, anchor, box)

    def _at_the_same_price(self, best: Scout, anchor: Array, box: Array) -> Iterator[Array]:
        """Places that would cost as much as the best if they were as safe. A cheaper valley shows among them
        as a safer design, and they have one dimension fewer than the box that could be cheap."""
        widths, cost = box[1] - box[0], partial(self._statistics.cost, values=best.values)
        level = cost(best.x)
        rays = np.random.default_rng(0).uniform(size=(_SCANNED, self._dimension))
        rays -= (anchor - box[0]) / widths
        rays /= np.abs(rays).sum(axis=1, keepdims=True)
        own = (best.x - anchor) / widths
        own /= max(np.abs(own).sum(), SAME)

        def along(length: float, ray: Array) -> Array:
            return (anchor + length * ray * widths).clip(*box)

        def excess(length: float, ray: Array) -> float:
            return min(cost(along(length, ray)), 1e300) - level

        count = min(_RAYS * (self._dimension - 1), _MOST_RAYS)
        for ray in rays[farthest_first(rays, own[None], count)[0]]:
            if excess(0, ray) < 0 < excess(self._dimension, ray):
                x = along(brentq(excess, 0, self._dimension, (ray,), xtol=1e-3), ray)
                if np.abs((self._places - x) / widths).max(axis=1).min() > 1 / (4 * _RAYS):
                    yield x

    def _optimum(self, splines: Splines, aims: Array, start: Array | None) -> Step:
        def order(x: Array) -> tuple[float, float]:
            return -splines.stepper.slacks(x, aims).min(initial=0.0), splines(x)

        places = [*(own.x for own in self._scouts), *self._scanned]
        best = min([*places, *([] if start is None else [start])], key=order)
        step = splines.stepper.cheapest(splines, [best], aims, _REACH)
        is_lost = not order(best)[0] and splines(best) < splines(step.x)
        return Step(best, True) if is_lost else step

    def _around(self, splines: Splines, x: Array) -> list[Array]:
        """The scouts that this place lacks: one at it, or else those to either side in each constant."""
        nearest = min(self._scouts, key=lambda own: np.abs(own.x - x).max())
        errors, axes = self._least_errors(nearest).clip(1e-300), np.eye(len(x))
        errors = np.where(self._is_beta(nearest), errors.clip(max=_LARGEST_BETA_ERROR), errors)
        rates = (np.abs(splines.slopes(x)) / errors).max(axis=1)
        sides = (_SIDE_ERRORS / rates.clip(1e-300)).clip(_NEAREST_SIDE, _FURTHEST_SIDE)
        for place, axis in enumerate(axes if self._trials.are_free else ()):
            while sides[place] > _NEAREST_SIDE:
                left, right = ((x + sign * sides[place] * axis).clip(0, 1) for sign in (-1, 1))
                bend = (
                    splines.rows(left) + splines.rows(right) - 2 * splines.rows((left + right) / 2)
                )
                if (np.abs(bend) <= _BEND_ERRORS * errors).all():
                    break
                sides[place] /= 2
        offsets = (self._places - x) / sides
        if not (np.abs(offsets) <= 0.5).all(axis=1).any():
            return [x]
        wanted = []
        for axis, side, along in zip(axes, sides, offsets.T, strict=True):
            is_in_line = (np.abs(offsets * (1 - axis)) <= 0.75).all(axis=1)
            signs = [sign for sign in (-1, 1) if 0 <= x @ axis + sign * side <= 1]
            lacking = [s for s in signs if not (is_in_line & (np.abs(s * along - 1.5) < 1)).any()]
            # Without noise, one side gives the slope as well as two.
            spare = self._trials.plan.is_first_order and len(signs) > 1
            wanted += [x + sign * side * axis for sign in lacking[spare:]]
        return wanted
