"""The branches of the failure event as functions for chains to follow, each on its own scale."""

from collections.abc import Sequence

import numpy as np

from reldsl.arrays import Array, PointFunction
from reldsl.evaluation.evaluator import Evaluated, Evaluator
from reldsl.problem.branches import Branch
from reldsl.problem.graph import Program
from reldsl.sampling.exploration import Explorer


class Guide:
    """Least over branches of the greatest of their margins, each divided by its spread."""

    def __init__(self, evaluator: Evaluator, branches: Sequence[Branch], pilot: Evaluated) -> None:
        self._evaluator = evaluator
        nodes = [node for branch in branches for node in branch]
        self._program = Program([evaluator.problem.margin, *nodes])
        self._starts = np.cumsum([0, *map(len, branches)])[:-1]
        margins = pilot.margins(self._program)
        self.scales = np.array([_spread(values) for values in margins[1:]])
        self.at_pilot = self._exact_of(margins)
        self.typical = float(np.median(np.nan_to_num(self._of(margins), nan=1e300, posinf=1e300)))

    def _of(self, margins: list[Array]) -> Array:
        with np.errstate(over="ignore"):
            scaled = np.array(margins[1:]) / self.scales[:, None]
        return np.fmin.reduce(np.maximum.reduceat(scaled, self._starts), axis=0)

    def __call__(self, u: Array) -> Array:
        return self._of(self._evaluator.evaluate(u, self._program))

    def _exact_of(self, margins: list[Array]) -> Array:
        """With the sign of the system's own margin, whatever the branches say."""
        value, tiny = self._of(margins), np.finfo(float).tiny
        signed = np.where(margins[0] <= 0, np.fmin(value, 0), np.fmax(value, tiny))
        return np.where(np.isnan(margins[0]), np.nan, signed)

    def exact(self, u: Array) -> Array:
        return self._exact_of(self._evaluator.evaluate(u, self._program))


def pilot_sample(evaluator: Evaluator, rng: np.random.Generator) -> Evaluated:
    """Its size is also that of each level of the exploration that follows."""
    size = int(max(20, min(1000 if evaluator.is_formula else 300, evaluator.remaining / 60)))
    return evaluator.observe(rng.standard_normal((size, evaluator.dimension)))


def explore(evaluator: Evaluator, pilot: Evaluated, rng: np.random.Generator) -> Explorer:
    size, dimension = len(pilot.verdict), evaluator.dimension
    explorer = Explorer(evaluator.margin, dimension, size, lowest_probability(evaluator), rng)
    guides = _branch_guides(evaluator, pilot)
    explorer.follow(guides, starts=3 if len(guides) == 1 and evaluator.is_formula else 1)
    # With nothing found yet, a formula is worth a much longer look.
    for _ in range(25 if evaluator.is_formula else 1):
        explorer.sweep(min(20 * size, 2_000_000 // dimension) if evaluator.is_formula else size)
        if explorer.proposal.regions:
            break
    return explorer


def _branch_guides(evaluator: Evaluator, pilot: Evaluated) -> list[PointFunction]:
    """The likeliest-looking branch first, so that the others can stop at a negligible level."""
    branches = evaluator.branches(pilot)
    if branches == [(evaluator.problem.margin,)]:
        return [evaluator.margin]
    guides = [Guide(evaluator, [branch], pilot) for branch in branches]
    return [*sorted(guides, key=lambda guide: guide.typical)]


def _spread(values: Array) -> float:
    """From the median towards failure; a heavy tail on the safe side does not count."""
    finite = values[np.isfinite(values)]
    if not len(finite):
        return 1.0
    low, median = np.quantile(finite, [0.023, 0.5])
    return float((median - low) / 2 or finite.std() or abs(median) or 1.0)


def lowest_probability(evaluator: Evaluator) -> float:
    """Where a walk that has not met failure gives up."""
    return 1e-30 if evaluator.is_formula else 1e-14


def usual_budget(evaluator: Evaluator) -> int:
    """Where sampling that does not reach its target gives up, without `max_calls`."""
    return min(10**8, 10**9 // evaluator.dimension) if evaluator.is_formula else 10**6
