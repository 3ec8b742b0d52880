"""The branches of the failure event as functions for chains to follow, each on its own scale."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from reldsl.problem.branches import Branch, split_branches
from reldsl.problem.graph import Node, Program
from reldsl.problem.kinks import Splitter
from reldsl.responses.responses import Evaluated, Responses
from reldsl.sampling.levels import MarginScale
from reldsl.support.arrays import Array, PointFunction

# Each branch that is followed apart costs a walk of its own.
_MOST_BRANCHES = 256
# Points a level in the walks that calibrate. They steer the chains and do not enter pf.
_FORMULA_WALK, _SIMULATOR_WALK = 300, 100
# A walk ends once its component has less than this part of another branch's probability.
_NEGLIGIBLE = 1e-3
# From so many points on, a field makes a formula take ten times as long as a usual one.
_LONG_FIELD = 500


class Guide:
    """Least over branches of the greatest of their margins, each on a scale of its own."""

    def __init__(self, responses: Responses, branches: Sequence[Branch], pilot: Evaluated) -> None:
        self._responses = responses
        self._components = list(dict.fromkeys(c for branch in branches for c in branch))
        rows = {component: row for row, component in enumerate(self._components)}
        self._rows = np.array([rows[component] for branch in branches for component in branch])
        self._starts = np.cumsum([0, *map(len, branches)])[:-1]
        nodes = [component.alone() for component in self._components]
        self._program = Program([responses.problem.margin, *nodes])
        self._at_pilot = pilot.margins(self._program)
        self.scales = [MarginScale.linear(values) for values in self._at_pilot[1:]]

    @property
    def typical(self) -> float:
        return float(np.median(np.nan_to_num(self._of(self._at_pilot), nan=1e300, posinf=1e300)))

    @property
    def at_pilot(self) -> Array:
        return self._exact_of(self._at_pilot)

    def calibrate(self, rng: np.random.Generator) -> None:
        """Scales that hold all the way to failure. The terms of a vector share one."""
        responses, shared = self._responses, dict[Node, MarginScale]()
        size = _FORMULA_WALK if responses.is_formula else _SIMULATOR_WALK
        # A walk has up to about ten levels, and all of them get at most a third of the budget.
        walks = len({component.margin for component in self._components})
        if (
            size := int(min(size, responses.budget.remaining / (30 * walks)))
        ) < _SIMULATOR_WALK / 2:
            return
        first, floor = (
            rng.standard_normal((size, responses.dimension)),
            responses.lowest_probability,
        )
        medians = [float(np.median(np.nan_to_num(values))) for values in self._at_pilot[1:]]
        looks = np.array([m / scale.spread for m, scale in zip(medians, self.scales, strict=True)])
        # The likeliest-looking branch first, so that no simulator is run further out than matters.
        for rows in sorted(
            np.split(self._rows, self._starts[1:]), key=lambda branch: looks[branch].max()
        ):
            for row in rows:
                if (margin := self._components[row].margin) not in shared:
                    shared[margin] = MarginScale.by_walking(self._margin(row), first, floor, rng)
                self.scales[row] = shared[margin]
            betas = np.concatenate([self.scales[row](np.array([medians[row]])) for row in rows])
            floor = max(floor, _NEGLIGIBLE * float(ndtr(-betas).prod()))

    def _margin(self, row: int) -> PointFunction:
        program = Program([self._program.results[0], self._program.results[1 + row]])
        return lambda u: self._responses.evaluate(u, program)[1]

    def _of(self, margins: list[Array]) -> Array:
        scaled = np.array(
            [scale(values) for scale, values in zip(self.scales, margins[1:], strict=True)]
        )
        return np.fmin.reduce(np.maximum.reduceat(scaled[self._rows], self._starts), axis=0)

    def __call__(self, u: Array) -> Array:
        return self._of(self._responses.evaluate(u, self._program))

    def _exact_of(self, margins: list[Array]) -> Array:
        """The guide's value, with the sign of the system's own margin, whatever the branches say."""
        value, tiny = self._of(margins), np.finfo(float).tiny
        signed = np.where(margins[0] <= 0, np.fmin(value, 0), np.fmax(value, tiny))
        return np.where(np.isnan(margins[0]), np.nan, signed)

    def exact(self, u: Array) -> Array:
        return self._exact_of(self._responses.evaluate(u, self._program))


def is_cheap(responses: Responses) -> bool:
    """Whether a point costs so little that a search may take many."""
    added = responses.problem.vector.width - responses.dimension
    return responses.is_formula and added < _LONG_FIELD


def pilot_sample(responses: Responses, rng: np.random.Generator) -> Evaluated:
    """A plain sample, whose size is also that of each level of the exploration that follows."""
    size = int(max(20, min(1000 if is_cheap(responses) else 300, responses.budget.remaining / 60)))
    return responses.observe(rng.standard_normal((size, responses.dimension)))


def followed_branches(splitter: Splitter, margin: Node) -> list[Branch]:
    return split_branches(splitter, margin, _MOST_BRANCHES, _MOST_BRANCHES).found
