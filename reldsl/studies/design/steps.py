"""The next design by the local models: where they are just met, or the cheapest that meets them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize

from reldsl.numerics.arrays import Array
from reldsl.studies.design.local_models import LocalModel

# The way to a root is walked in these steps, as parts of the range.
_WALK = (0.002, 0.02, 0.06, 0.15, 0.3, 0.5, 0.75, 1.0)
# In β: far below any tolerance of a design.
_FEASIBLE = 2e-5
_ROUNDING = 1e-9


class Step(NamedTuple):
    x: Array
    # Else it only comes nearest to being an answer.
    is_answer: bool


@dataclass(frozen=True)
class Stepper:
    models: Sequence[LocalModel]
    # Whether the models make simulator runs, and so are asked as seldom as will do.
    are_costly: bool

    def slacks(self, x: Array, betas: Array) -> Array:
        return np.array(
            [model.slack(x, beta) for model, beta in zip(self.models, betas, strict=True)]
        )

    def root(self, x: Array, betas: Array, reach: float = 1.0) -> Step:
        """The nearest one downhill, within this reach."""
        start, seen = float(x[0]), dict[float, float]()

        def slack(place: float) -> float:
            if place not in seen:
                seen[place] = float(self.slacks(np.array([place]), betas).min())
            return seen[place]

        side = 1.0 if start < 0.5 else -1.0
        if (slack(start + side * _WALK[0]) - slack(start)) * slack(start) > 0:
            side = -side
        for way in (side,) if self.are_costly else (side, -side):
            last = start
            for place in (min(max(start + way * min(own, reach), 0.0), 1.0) for own in _WALK):
                if (slack(place) > 0) != (slack(last) > 0):
                    root = brentq(slack, last, place, xtol=1e-5 if self.are_costly else 1e-9)
                    return Step(np.array([root]), True)
                last = place
        return Step(np.array([min(seen, key=lambda place: abs(seen[place]))]), False)

    def cheapest(
        self,
        cost: Callable[[Array], float],
        starts: Sequence[Array],
        betas: Array,
        reach: float = 1.0,
    ) -> Step:
        """Within this reach of the first start."""
        bounds = np.transpose([starts[0] - reach, starts[0] + reach]).clip(0, 1)
        slacks = cache(lambda key: self.slacks(np.array(key), betas))
        unit = _slope_size(cost, starts[0])

        def from_start(start: Array) -> Step:
            x = self._optimum(lambda x: cost(x) / unit, lambda x: slacks(tuple(x)), start, bounds)
            return Step(x, bool(slacks(tuple(x)).min() >= -self._tolerance))

        steps = [from_start(starts[0])]
        if not steps[0].is_answer:
            # The last coordinate is the least slack, and is made as large as it will go.
            safest = self._optimum(
                lambda y: -y[-1],
                lambda y: slacks(tuple(y[:-1])) - y[-1],
                np.append(starts[0], slacks(tuple(starts[0])).min()),
                np.vstack([bounds, [-np.inf, np.inf]]),
            )[:-1]
            if slacks(tuple(safest)).min() < -self._tolerance:
                return Step(safest, False)
            steps = [from_start(safest), Step(safest, True)]
        steps += [from_start(start.clip(*bounds.T)) for start in starts[1:]]
        return min((step for step in steps if step.is_answer), key=lambda step: cost(step.x))

    @property
    def _tolerance(self) -> float:
        return 50 * _FEASIBLE if self.are_costly else _FEASIBLE

    def _optimum(
        self,
        cost: Callable[[Array], float],
        slacks: Callable[[Array], Array],
        start: Array,
        bounds: Array,
    ) -> Array:
        options = {"eps": 1e-6, "ftol": 1e-7, "maxiter": 30}
        if self.are_costly:
            options = {"eps": 2e-3, "ftol": 1e-4, "maxiter": 10}
        constraints = {"type": "ineq", "fun": slacks}
        found = minimize(
            cost, start, method="SLSQP", bounds=bounds, constraints=constraints, options=options
        )
        x = found.x.clip(*bounds.T)
        # SLSQP ends within rounding of a bound that it means.
        return np.where(np.abs(x - x.round()) < _ROUNDING, x.round(), x)


def _slope_size(cost: Callable[[Array], float], x: Array) -> float:
    """SLSQP's first step and its tolerance both suppose a slope of about 1."""
    steps = 0.1 * np.where(x < 0.5, 1, -1) * np.eye(len(x))
    return float(np.linalg.norm([cost(x + step) - cost(x) for step in steps])) / 0.1 or 1.0
