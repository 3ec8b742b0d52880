"""A model at other values of its constants, and how far those move the inputs of its simulators."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from reldsl.compiler.pipeline import Compiled
from reldsl.evaluation.black_box.box import ports_of
from reldsl.numerics.arrays import Array
from reldsl.problem.graph import Program, to_rows
from reldsl.problem.problem import Problem

# From other values of some constants to the model with those.
Variants = Callable[[Mapping[str, Any]], Compiled]

# Inputs are compared at the median and this far to either side, where a change of spread shows.
_SCORES = (0.0, -1.0, 1.0)
# An input stays if it moves by less than this part of its spread at so many points. The guard's
# probes lie further than that beyond their reach.
_SLIGHT, _POINTS = 0.25, 50


def input_range(problems: Sequence[Problem]) -> tuple[Array, Array] | None:
    """Of each input column of the black box, over these variants of one model. None if none moves,
    or if the variants differ in more than their numbers."""
    ports = [ports_of(problem) for problem in problems]
    shapes = {tuple((node.size, node.is_constant) for node in own.inputs) for own in ports}
    if len(problems) < 2 or len(shapes) > 1 or not all(own.has_simulators for own in ports):
        return None
    inputs = [_inputs(own, np.outer(_SCORES, np.ones(own.vector.dimension))) for own in problems]
    low, high = np.min(inputs, axis=0), np.max(inputs, axis=0)
    widest = (high - low).argmax(axis=0), np.arange(low.shape[1])
    return (low[widest], high[widest]) if (high > low).any() else None


def inputs_stay(first: Problem, second: Problem) -> bool:
    """Whether two designs give the black box about the same inputs, and the very same constants."""
    u = np.random.default_rng(0).standard_normal((_POINTS, first.vector.dimension))
    before, after = _inputs(first, u), _inputs(second, u)
    return bool(
        (np.abs(after - before).mean(axis=0) <= _SLIGHT * (before - before[0]).std(axis=0)).all()
    )


def _inputs(problem: Problem, u: Array) -> Array:
    values = Program(ports_of(problem).inputs)(problem.vector.to_physical(u), len(u))
    return np.nan_to_num(to_rows(values, len(u)), posinf=0, neginf=0)
