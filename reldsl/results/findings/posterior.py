"""Each variable's distribution given the evidence."""

import numpy as np

from reldsl.estimates.estimate import Posterior
from reldsl.problem.graph import ancestry
from reldsl.problem.problem import Problem
from reldsl.problem.random_vector import RandomVector
from reldsl.problem.variable import Variable
from reldsl.sampling.sample import Sample
from reldsl.support.arrays import Array
from reldsl.support.memory import Room

# Of a sample that is turned into the variables' values, which takes about half a second.
_MOST_VALUES = 20_000_000
# For the moments of a conditional variable of which the evidence says nothing: good to about 1 %.
_PRIOR_POINTS = 20_000


def posterior_moments(problem: Problem, posterior: Posterior) -> dict[str, tuple[float, float]]:
    """Mean and standard deviation by element."""
    informed = problem.vector.restricted_to([variable.node for variable in problem.informed])
    sampled = _moments(problem.vector, posterior.sample, informed.variables)
    moments: dict[str, tuple[float, float]] = {}
    for variable in problem.declared.variables:
        figures = sampled[variable] if variable in sampled else _prior_moments(problem, variable)
        moments.update(zip(variable.names, map(tuple, figures.tolist()), strict=True))
    return moments


def _prior_moments(problem: Problem, variable: Variable) -> Array:
    if variable.is_conditional:
        vector = problem.declared.restricted_to(ancestry([variable.node]))
        count = min(_PRIOR_POINTS, _MOST_VALUES // vector.width)
        u = np.random.default_rng(0).standard_normal((count, vector.dimension))
        return _moments(vector, Sample.evenly(u), (variable,))[variable]
    marginal, size = variable.marginal, variable.node.size
    moments = [
        marginal.element(place).moments() for place in range(1 if marginal.is_alike else size)
    ]
    return np.broadcast_to(moments, (size, 2))


def _moments(
    vector: RandomVector, sample: Sample, variables: tuple[Variable, ...]
) -> dict[Variable, Array]:
    sample = sample[:: -(-len(sample) * vector.width // _MOST_VALUES)]
    weights = sample.weights / sample.weights.sum()
    # About a value nearby, or a narrow posterior's variance would be lost in rounding.
    centres = vector.to_physical(sample.points[[weights.argmax()]])
    sums = {variable: np.zeros((2, variable.node.size)) for variable in variables}
    with np.errstate(all="ignore"):
        for rows in Room.BLOCK.blocks(len(sample), vector.width):
            values = vector.to_physical(sample.points[rows])
            for variable in variables:
                offs = np.atleast_2d(values[variable.node] - centres[variable.node])
                sums[variable] += [offs @ weights[rows], offs**2 @ weights[rows]]
        return {
            v: np.transpose([centres[v.node].ravel() + first, np.sqrt((second - first**2).clip(0))])
            for v, (first, second) in sums.items()
        }
