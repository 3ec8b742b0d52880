"""Judges points at which the model's formulas have no value."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, ndtr

from reldsl.errors import Diagnostic, SimulatorError
from reldsl.estimates.estimate import Estimate
from reldsl.problem.graph import Node, Program, ancestry, undefined_origin
from reldsl.responses.responses import Responses
from reldsl.results.findings.scores import random_names
from reldsl.sampling.chains import run_chains
from reldsl.support.arrays import Array, squared_norms

# Undefined points stop a solve once they could move pf by this part of itself.
_TOLERATED = 0.01
# Below this part of pf they change none of its printed digits, and get no warning.
_NOTABLE = 1e-4
# They are judged again only when one comes nearer, to this part of the squared distance.
_NEARER = 0.9
# Chains from about this many points find where their region comes nearest the origin. An order of
# magnitude is enough, and these give it in milliseconds.
_STARTS, _CHAINS, _STEPS = 3, 32, 150
# What fits in a message of a few lines.
_SHOWN_VARIABLES, _SHOWN_CHARACTERS = 12, 80


class UndefinedWatch:
    def __init__(self, responses: Responses) -> None:
        self._responses = responses
        self._judged_norm = np.inf
        self.probability = 0.0

    def check(self, pf: float) -> None:
        """Raises unless the undefined points met so far are negligible next to this pf."""
        points = self._responses.undefined
        if (share := self._responses.undefined_share) is not None:
            self.probability = share * bool(len(points))
        elif self._responses.problem.evidence:
            return
        elif len(points) and (norm := float(points[0] @ points[0])) < _NEARER * self._judged_norm:
            self._judged_norm = norm
            self.probability = max(self.probability, self._probability(points))
        if self.probability > _TOLERATED * pf:
            raise SimulatorError(str(self._diagnostic(points[0])).removeprefix("error: "))

    def allowed_for(self, estimate: Estimate) -> Estimate:
        """The estimate with the undefined points in the top of its interval, if they are notable."""
        if estimate.interval is None or not self.probability > _NOTABLE * estimate.pf:
            return estimate
        warning = (
            f"The model is undefined with a probability of about {self.probability:.1g}. "
            "Those points count as safe in pf, and as failures in the top of its interval."
        )
        interval = estimate.interval[0], min(1.0, estimate.interval[1] + self.probability)
        return replace(estimate, interval=interval, warnings=(*estimate.warnings, warning))

    def _probability(self, points: Array) -> float:
        """Roughly the probability of the half-space, or of the outside of the ball, that the points lie in."""
        dimension = points.shape[1]
        if not self._responses.is_formula:
            return float(ndtr(-np.sqrt(max(points[0] @ points[0] - dimension + 1, 0.0))))

        def is_defined(u: Array) -> Array:
            return 1.0 - np.isnan(self._responses.free_margin(u))

        estimates = []
        for point in points[:: max(1, len(points) // _STARTS)]:
            seeds = np.tile(point, (_CHAINS, 1))
            chains = run_chains(
                is_defined, 0.0, seeds, np.zeros(_CHAINS), _STEPS, np.random.default_rng(0)
            )
            settled = chains.points[_STEPS // 2 :].reshape(-1, dimension)
            centre = float(np.linalg.norm(settled.mean(axis=0)))
            plane = ndtr(-max(centre - 1 / max(centre, 1.0), 0.0))
            estimates.append(min(plane, chdtrc(dimension, squared_norms(settled).min())))
        return float(max(estimates))

    def _diagnostic(self, point: Array) -> Diagnostic:
        problem = self._responses.problem
        known = self._responses.recall(point[None]).values
        node: Node = problem.margin
        roots: tuple[Node, ...] = (node,)
        # A variable or output is undefined because one of its parameters or inputs is.
        while True:
            values = Program(roots).trace(known)
            causes = [root for root in roots if np.isnan(values[root]).any()]
            causes = causes or [root for root in roots if np.isinf(values[root]).any()]
            if not causes:
                break
            node = undefined_origin(causes[0], values)
            if node.operation not in ("variable", "output"):
                break
            roots = node.arguments
        text = problem.source.at(node.span) if node.span else "the margin"
        physical = problem.vector.describe(point)
        involved = random_names(problem.vector.restricted_to(ancestry([node])))[:_SHOWN_VARIABLES]
        where = ", ".join(f"{name} = {physical[name]:.6g}" for name in involved)
        return problem.source.diagnose(
            node.span,
            f"{' '.join(text.split())[:_SHOWN_CHARACTERS]} is undefined at {where}, "
            f"and such points are not negligible (probability about {self.probability:.1g})",
            "truncate the variable with 'lower' or 'upper', or say what holds there with 'if'",
        )
