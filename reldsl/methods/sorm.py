"""The second-order reliability method: FORM's planes, each moved to allow for its curvature."""

from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from reldsl.estimates.estimate import Progress, Steps
from reldsl.first_order.curvature import Boundary
from reldsl.methods.form import analyse
from reldsl.methods.parts.settings import CommonSettings
from reldsl.problem.query import Query
from reldsl.responses.responses import Responses
from reldsl.sampling.polyhedra import hazard
from reldsl.support.arrays import Array

Settings = CommonSettings

# Points that hold less of the first-order pf than this, all together, stay first-order.
_NEGLIGIBLE = 1e-3
# The correction may fail at points that hold up to this much of it.
_TOLERATED = 0.01
_NOT_APPLICABLE = (
    "At design points that hold {share:.0f} % of pf the boundary bends too sharply towards the "
    "origin, or is not smooth, so SORM does not apply and their part is FORM's. Use method = auto."
)


def run(query: Query, responses: Responses, settings: Settings, rng: np.random.Generator) -> Steps:
    analysis = yield from analyse(query, responses)
    first_order = analysis.combine()
    yield Progress(analysis.estimate(first_order))
    shifts, uncorrected = {}, 0.0
    for point, share in first_order.shares.items():
        if share >= _NEGLIGIBLE / len(first_order.shares):
            curvatures = Boundary(analysis.points, point, counted=True).curvatures()
            shift = equivalent_shift(point.distance, curvatures)
            shifts[point] = 0.0 if shift is None else shift
            uncorrected += share if shift is None else 0.0
    combined = analysis.combine(lambda point: shifts.get(point, 0.0))
    objections = [_NOT_APPLICABLE.format(share=100 * min(uncorrected, 1.0))]
    estimate = analysis.conclusion(
        "SORM", combined, *(objections if uncorrected > _TOLERATED else ())
    )
    return replace(estimate, others=analysis.of_limits(lambda point: shifts.get(point, 0.0)))


def equivalent_shift(beta: float, curvatures: Array) -> float | None:
    """How far a plane at β must move to hold Φ(-β) Π (1 + κ φ(β) / Φ(-β))^(-1/2), which is
    Hohenbichler and Rackwitz's probability of a paraboloid. None where that is no probability."""
    factors = 1 + hazard(beta) * curvatures
    if not (factors > 0).all():
        return None
    log_probability = log_ndtr(-beta) - np.log(factors).sum() / 2
    return -float(ndtri_exp(log_probability)) - beta if log_probability < 0 else None
