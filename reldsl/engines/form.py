"""The first-order reliability method."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from reldsl.arrays import Array, PointFunction
from reldsl.engines.base import CommonSettings, Estimate
from reldsl.evaluation.evaluator import Evaluator
from reldsl.problem.graph import Program
from reldsl.sampling.design_point import EXACT, ROUNDED, Iterate, Precision, search

Settings = CommonSettings

_APPROXIMATION = (
    "FORM is an approximation with no error estimate: it replaces the failure boundary by one "
    "plane, and can be far off if that is curved or has several parts. Check it with method = auto."
)


@dataclass(frozen=True)
class Found:
    """`margins` and `iterate` face away from the origin: for β < 0 they describe survival."""

    iterate: Iterate
    margins: PointFunction
    sign: float
    warnings: tuple[str, ...] = ()

    @property
    def distance(self) -> float:
        return float(np.linalg.norm(self.iterate.point))

    def estimate(self) -> Estimate:
        beta = self.sign * self.distance
        design = self.iterate.point, self.sign * self.iterate.direction
        return Estimate(float(ndtr(-beta)), beta=beta, design=design, warnings=self.warnings)


def precision_of(evaluator: Evaluator) -> Precision:
    return EXACT if evaluator.is_formula else ROUNDED


def run(evaluator: Evaluator, settings: Settings, rng: np.random.Generator) -> Iterator[Estimate]:
    if found := (yield from find(evaluator)):
        yield found.estimate().ended("design_point", _APPROXIMATION, converged=True)


def find(evaluator: Evaluator) -> Generator[Estimate, None, Found | None]:
    """Searches each branch and returns the nearest point; or yields a last estimate and None."""
    origin, precision = np.zeros(evaluator.dimension), precision_of(evaluator)
    # These are the points of the first gradient, so a simulator is not run for them twice.
    shifts = precision.step * np.eye(min(evaluator.dimension, 500), evaluator.dimension)
    pilot = evaluator.observe(np.concatenate([origin[None], origin + shifts, origin - shifts]))
    sign = -1.0 if pilot.margins(evaluator.margin_program)[0][0] <= 0 else 1.0
    branches = evaluator.branches(pilot) if sign > 0 else [(evaluator.problem.margin,)]
    ends: list[Found] = []
    latest = Estimate(np.nan)
    for branch in branches:
        program = Program([evaluator.problem.margin, *branch])

        def margins(u: Array, program: Program = program) -> Array:
            return sign * np.array(evaluator.evaluate(u, program)[1:]).T

        for iterate in search(margins, origin, precision):
            found = Found(iterate, margins, sign)
            latest = found.estimate()
            if iterate.converged and (len(branches) == 1 or _fails_beyond(evaluator, iterate)):
                ends.append(found)
            elif not ends:
                yield latest
    if not ends:
        warning = (
            "The search found no design point: the margin may be flat, jump, or never reach 0. "
            "Use method = auto."
        )
        yield latest.ended("no_design_point", warning)
        return None
    best, *others = sorted(ends, key=lambda found: found.distance)
    warnings = []
    if others and ndtr(-others[0].distance) > 0.01 * ndtr(-best.distance):
        warnings.append(
            f"Another failure region lies at β = {others[0].distance:.3g}; this pf leaves it out."
        )
    return Found(best.iterate, best.margins, sign, tuple(warnings))


def _fails_beyond(evaluator: Evaluator, iterate: Iterate) -> bool:
    """A branch's design point counts only if the system itself fails there."""
    beyond = iterate.point * (1 + 10 * precision_of(evaluator).across)
    return bool(evaluator.margin(beyond[None])[0] <= 0)
