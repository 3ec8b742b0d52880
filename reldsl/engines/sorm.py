"""The second-order reliability method, with Hohenbichler and Rackwitz's formula."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from reldsl.arrays import Array
from reldsl.engines import form
from reldsl.engines.base import CommonSettings, Estimate
from reldsl.evaluation.evaluator import Evaluator

Settings = CommonSettings

_APPROXIMATION = (
    "SORM is an approximation with no error estimate: it replaces the failure boundary by one "
    "paraboloid, and can be far off if that has several parts. Check it with method = auto."
)
_NOT_APPLICABLE = (
    "The boundary bends too sharply towards the origin, or is not smooth, so SORM does not apply "
    "and this is FORM's pf. Use method = auto."
)


def run(evaluator: Evaluator, settings: Settings, rng: np.random.Generator) -> Iterator[Estimate]:
    found = yield from form.find(evaluator)
    if found is None:
        return
    first_order = found.estimate()
    yield first_order
    curvatures = _curvatures(found, 1e-2 if evaluator.is_formula else 0.5)
    log_tail = log_ndtr(-found.distance)
    hazard = np.exp(-(found.distance**2) / 2 - np.log(2 * np.pi) / 2 - log_tail)
    factors = 1 + hazard * curvatures
    if not (factors > 0).all() or log_tail >= np.log(factors).sum() / 2:
        yield first_order.ended("curvature", _NOT_APPLICABLE)
        return
    log_tail -= np.log(factors).sum() / 2
    pf = np.exp(log_tail) if found.sign > 0 else -np.expm1(log_tail)
    estimate = replace(first_order, pf=float(pf), beta=-found.sign * float(ndtri_exp(log_tail)))
    yield estimate.ended("design_point", _APPROXIMATION, converged=True)


def _curvatures(found: form.Found, step: float) -> Array:
    """Eigenvalues of the Hessian in the tangent plane, over the slope; NaN at a corner."""
    point, direction = found.iterate.point, found.iterate.direction
    tangents = np.linalg.svd(direction[None])[2][1:]
    centre = found.margins(point[None])[0]
    if not len(tangents):
        return np.empty(0)
    if (np.abs(centre) < 0.01 * found.iterate.slope).sum() > 1:
        return np.array([np.nan])
    active = int(np.abs(centre).argmin())

    def second_differences(shifts: Array) -> Array:
        values = found.margins(point + step * np.concatenate([shifts, -shifts]))[:, active]
        return (values.reshape(2, -1).sum(axis=0) - 2 * centre[active]) / step**2

    with np.errstate(invalid="ignore"):
        diagonal = second_differences(tangents)
        hessian = np.diag(diagonal)
        for i in range(1, len(tangents)):
            mixed = second_differences(tangents[i] + tangents[:i])
            hessian[i, :i] = (mixed - diagonal[i] - diagonal[:i]) / 2
    if not np.isfinite(hessian).all():
        return np.array([np.nan])
    return np.linalg.eigvalsh(hessian) / found.iterate.slope
