"""Finds the variables that move a margin but have no slope at its design points, as behind floor."""

from dataclasses import dataclass, field

import numpy as np

from reldsl.engines.first_order.design_points import DesignPoints
from reldsl.numerics.arrays import Array

# A variable whose probe moves the margin as an α of this size would has over 1 % of importance.
_LEAST_ALPHA = 0.1
# In standard deviations, over the first gradient's step.
_STRAIGHT = 0.01


@dataclass
class Unseen:
    """What the probes could not settle. Variables are given by dimension."""

    moving: set[int] = field(default_factory=set)
    # Flat inputs of a simulator that was not probed.
    untried: set[int] = field(default_factory=set)
    # The first line of the error, if a simulator failed at a probe.
    crash: str = ""


def flat_variables(points: DesignPoints, index: int) -> Array:
    """Those of a branch that may hide behind a step, and have no slope at any of its points."""
    components, branch = points.components, points.branches[index]
    suspects = np.array([*components.jumps(branch)], int)
    if not components.responses.is_formula:
        suspects = components.dimensions(branch)
    for point in points.of_branch[index]:
        suspects = suspects[~point.planes.alphas[:, suspects].any(axis=0)]
    return suspects


def moving_variables(points: DesignPoints, index: int, radius: float) -> set[int]:
    """The flat variables that change the margin within this radius, and have no slope there either."""
    margins, moving = points.margins([index], counted=False), set()
    least = _LEAST_ALPHA * radius * min(point.slopes.min() for point in points.of_branch[index])
    for dimension in flat_variables(points, index).tolist():
        # Along the axis that was found flat. A variable's own would move those correlated with it.
        axis = np.eye(1, points.dimension, dimension)[0]
        probes = np.outer([0.0, radius, -radius], axis) + 0.0
        values = margins.values(probes, np.zeros(3, int))
        with np.errstate(invalid="ignore"):
            changes = np.nan_to_num(np.abs(values - values[0]), posinf=0.0).max(axis=1)
        # An earlier search in this loop may have found a point at which it has a slope.
        if changes.max() < least or dimension not in flat_variables(points, index):
            continue
        if not points.components.responses.is_formula:
            (outcome,) = points.from_starts(np.array([index]), probes[changes.argmax(), None])
            if outcome.sloped_at_start[dimension]:
                continue
        moving.add(dimension)
    return moving


def is_one_straight_line(points: DesignPoints) -> bool:
    """Whether every run of a simulator so far is linear in one variable and blind to the others."""
    found = points.found
    if points.components.responses.is_formula or len(points.branches) > 1 or len(found) != 1:
        return False
    alphas, slopes = found[0].planes.alphas, found[0].slopes
    if np.count_nonzero(alphas) != 1:
        return False
    # These points were run for the first gradient.
    shifts = points.components.precision.step * np.eye(points.dimension)
    stencil = np.concatenate([shifts[:1] * 0, shifts, -shifts]) + 0.0
    gaps, along = (
        points.values(np.zeros(len(stencil), int), stencil) / slopes[0],
        stencil @ alphas[0],
    )
    is_straight = np.allclose(gaps + along, found[0].distance, rtol=0, atol=_STRAIGHT)
    return bool(is_straight and (gaps[along == 0] == gaps[0]).all())
