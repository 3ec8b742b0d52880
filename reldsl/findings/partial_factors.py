"""What a design code takes from the design point: signed α, and partial factors."""

import numpy as np

from reldsl.estimates.estimate import Estimate, FailureRegion
from reldsl.evaluation.responses import Responses
from reldsl.findings.elements import element_directions
from reldsl.findings.limit_shares import values_at
from reldsl.findings.scores import score_slopes
from reldsl.numerics.arrays import Array
from reldsl.problem.graph import Program, needs_simulator
from reldsl.problem.random_vector import RandomVector


def signed_alphas(vector: RandomVector, region: FailureRegion) -> Array:
    """By element, with the signs of EN 1990: negative where a larger value brings failure nearer."""
    gamma = score_slopes(vector, region.direction[None], region.design_point[None])[0]
    scores = vector.to_scores(region.design_point[None])[0]
    for variable in vector.reorderings:
        # Its values lie along the axis by their rarity, and not by their size.
        own = vector.dimensions_of[variable.node]
        gamma[own] = np.copysign(gamma[own], scores[own])
    return 0.0 - element_directions(vector, gamma / np.linalg.norm(gamma))


def partial_factors(responses: Responses, estimate: Estimate, point: Array) -> dict[str, float]:
    """NaN for the output of a simulator that has neither a run nor a surrogate there."""
    problem, factors = responses.problem, dict[str, float]()
    if not problem.questions.characteristics:
        return {}
    # Variables that do not reach the failure event stand at their medians.
    variables = problem.declared.to_physical(np.zeros((1, problem.declared.dimension)))
    variables |= problem.vector.to_physical(point[None])
    for node, names, characteristic, _ in problem.questions.characteristics:
        if needs_simulator(node):
            found = values_at(responses, estimate, point[None], [node])
        else:
            found = Program([node])(variables, 1)
        ratios = (np.nan if found is None else found[0].ravel()) / characteristic
        factors.update(zip(names, ratios.tolist(), strict=True))
    return factors
