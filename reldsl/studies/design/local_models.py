"""How far a design near a solved one is from meeting a requirement, without solving it.

Points on the failure boundary are moved out to where the boundary must lie for the wanted β. A design
has that β if its margin there is 0 on average. With FORM's one point this is Du and Chen's sequential
optimisation and reliability assessment; with a sample of the boundary it has the slope of the exact pf.
A design may move the evidence as well, and what that does to pf is added to first order.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple, Protocol, Self

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.special import logsumexp

from reldsl.distributions.whitening import Whitening
from reldsl.estimates.estimate import Estimate, FailureRegion
from reldsl.problem.random_vector import RandomVector
from reldsl.responses.states import States
from reldsl.sampling.exploration import forward_gradient
from reldsl.sampling.polyhedra import hazard
from reldsl.sampling.sample import Sample, effective_size
from reldsl.support.arrays import Array, PointFunction, squared_norms

# From a design to its margin as a function of standard space.
Margins = Callable[[Array], PointFunction]
# The same for all that it says of a point.
StatesAt = Callable[[Array], Callable[[Array], States]]

# They give the slope of β to about 1 %, within a limit on their values for speed.
_POINTS, _MOST_VALUES = 1000, 200_000
# These find a boundary to 1e-4 of its distance, and a secant does the rest.
_HALVINGS = 14
# In β: wide enough to see through a simulator's rounding.
_STEP = 0.05
# No point's margin counts for much more than this many deviations. Another mode may have taken
# over there, in units of its own.
_SOFT_LIMIT = 3.0
# Points on rays move in to no less than this part of their distance.
_NEAREST = 0.02
# The probability along a ray is summed at these parts of its length beyond the boundary.
_BEYOND = np.geomspace(1e-5, 6.0, 45)
# Rays say nothing if they are worth less than this part of their number, as on a sharply curved posterior.
_LEAST_WORTH = 0.03
# The evidence is weighed at this many times as many points, since its effects may nearly cancel.
_FOR_EVIDENCE = 5
# The density at a condition's edge is read from points within about this part of the median depth.
_EDGE_LAYER = 0.5


class LocalModel(Protocol):
    def slack(self, x: Array, beta: float) -> float:
        """About the β of this design, less the given one."""

    def part(self, index: int, count: int) -> Self:
        """This model from one of so many parts of its sample."""


@dataclass(frozen=True)
class Linear:
    """A local model from differences of whole solves, where the margin has no slope to follow."""

    x: Array
    beta: float
    slopes: Array

    def slack(self, x: Array, beta: float) -> float:
        return float(self.beta + self.slopes @ (x - self.x) - beta)

    def part(self, index: int, count: int) -> Self:
        return self


@dataclass(frozen=True)
class OfOneCase:
    """A local model of the constants that one case has among those of all."""

    model: LocalModel
    places: Array

    def slack(self, x: Array, beta: float) -> float:
        return self.model.slack(x[self.places], beta)

    def part(self, index: int, count: int) -> Self:
        return replace(self, model=self.model.part(index, count))


@dataclass(frozen=True)
class EvidenceShift:
    """By how much ln pf changes because a design moves the evidence: by its mean change at the failures,
    less that over the posterior."""

    states_at: StatesAt
    points: Array
    # Rows of the log-likelihoods and of the conditions' margins now, and what a unit of each counts for.
    values: Array
    gains: Array

    @staticmethod
    def of(
        states_at: StatesAt, x: Array, samples: tuple[Sample, Sample], width: int
    ) -> "EvidenceShift":
        """The samples are of the failures and of the posterior."""
        count, rng = _FOR_EVIDENCE * _point_count(width), np.random.default_rng(0)
        points = np.vstack([rng.permutation(sample.resampled(count)) for sample in samples])
        states = states_at(x)(points)
        depths = np.nan_to_num(-states.slacks).clip(0).reshape(2, count)
        layers = _EDGE_LAYER * np.median(depths, axis=1, keepdims=True) + 1e-100
        # This kernel needs no points beyond the edge, and is exact where the density is linear.
        edge = (2 - depths / layers) * np.exp(-depths / layers) / layers * (depths > 0)
        gains = np.array([np.ones(2 * count), -edge.ravel()]) * np.repeat([1, -1], count) / count
        return EvidenceShift(states_at, points, _of_evidence(states), gains)

    def __call__(self, x: Array) -> float:
        changes = _of_evidence(self.states_at(x)(self.points)) - self.values
        return float((self.gains * changes).sum())

    def part(self, index: int, count: int) -> Self:
        rows = slice(index, None, count)
        return replace(
            self,
            points=self.points[rows],
            values=self.values[:, rows],
            gains=count * self.gains[:, rows],
        )


def _of_evidence(states: States) -> Array:
    return np.nan_to_num([states.log_likelihoods, states.slacks], posinf=0.0, neginf=0.0)


@dataclass(frozen=True)
class BoundaryModel:
    margins: Margins
    beta: float
    points: Array
    # How each moves for a unit of β; its margin now, and by how much that then falls.
    ways: Array
    values: Array
    slopes: Array
    weights: Array
    least_move: float = -np.inf
    evidence: EvidenceShift | None = None

    def slack(self, x: Array, beta: float) -> float:
        moved = self.points + max(beta - self.beta, self.least_move) * self.ways
        with np.errstate(all="ignore"):
            terms = (self.margins(x)(moved) - self.values) / (_SOFT_LIMIT * self.slopes)
        # A design that is undefined there is no answer.
        terms = np.nan_to_num(terms, nan=-1.0, posinf=1e9, neginf=-1e9)
        # Each point's probability falls as exp(-rate · its margin), and it is these that add up.
        rate = hazard(max(beta, 0.0))
        logs = -rate * _SOFT_LIMIT * np.arcsinh(terms)
        mean = np.average(np.exp(logs - logs.max()), weights=self.weights)
        shift = self.evidence(x) if self.evidence else 0.0
        return -float(logs.max() + np.log(mean) + shift) / rate

    def part(self, index: int, count: int) -> Self:
        if len(self.points) < count**2:
            return self
        arrays = ("points", "ways", "values", "slopes", "weights")
        parts = {name: getattr(self, name)[index::count] for name in arrays}
        return replace(self, **parts, evidence=self.evidence and self.evidence.part(index, count))


def _point_count(width: int) -> int:
    return min(_POINTS, max(_MOST_VALUES // width, 1))


def on_rays(
    margins: Margins, x: Array, estimate: Estimate, vector: RandomVector, log_support: PointFunction
) -> BoundaryModel | None:
    """Each failure point is followed towards the centre of the posterior, with its discrete variables held.

    Beyond a distance r on such a ray lies a probability S(r). So pf changes by
    d ln pf = -E[h(r) dr | failure], where h = -S' / S.
    """
    assert estimate.failures is not None
    is_free, margin, beta = ~vector.is_discrete, margins(x), estimate.index
    count, centre = _point_count(vector.width), _fit_of(estimate, vector).mean
    drawn = np.random.default_rng(0).permutation(estimate.failures.resampled(count))
    bases, rays = np.where(is_free, centre, drawn), (drawn - centre) * is_free
    ends = np.array([margin(bases), margin(drawn)])
    if not (crosses := (ends[0] > 0) & (ends[1] <= 0)).any():
        return None
    bases, rays, ends = bases[crosses], rays[crosses], ends[:, crosses]
    shares, rows = np.outer([0.0, 1.0], np.ones(len(rays))), np.arange(len(rays))
    for _ in range(_HALVINGS):
        middle = shares.mean(axis=0)
        values = margin(bases + middle[:, None] * rays)
        side = (values <= 0).astype(int)
        shares[side, rows], ends[side, rows] = middle, values
    with np.errstate(all="ignore"):
        between = np.nan_to_num(ends[0] / (ends[0] - ends[1]), nan=0.5)
        rays = rays * (shares[0] + between * (shares[1] - shares[0]))[:, None]
        weights = np.nan_to_num(_rates(bases, rays, int(is_free.sum()), log_support), posinf=0)
    # The change of β when every distance grows by its own length.
    stretch = weights.sum() / count / hazard(beta)
    if not stretch > 0 or effective_size(weights) < _LEAST_WORTH * len(weights):
        return None
    boundary = _measured(margins, x, beta, bases + rays, rays / stretch, weights, are_on_it=True)
    return boundary and replace(boundary, least_move=(_NEAREST - 1) * stretch)


def at_design_points(
    margins: Margins, x: Array, beta: float, regions: list[FailureRegion], vector: RandomVector
) -> BoundaryModel | None:
    ways = np.array([region.direction for region in regions]) * ~vector.is_discrete
    lengths = (ways**2).sum(axis=1)
    if not (moves := lengths > _NEAREST).any():
        return None
    points, shares = (
        np.array([r.design_point for r in regions]),
        np.array([r.share for r in regions]),
    )
    ways = ways[moves] / lengths[moves, None]
    return _measured(margins, x, beta, points[moves], ways, shares[moves], are_on_it=False)


def along_first_slope(
    margins: Margins, x: Array, estimate: Estimate, vector: RandomVector
) -> BoundaryModel | None:
    """A local model for a design at which no boundary was found: the plane of the slope at the centre."""
    fit = _fit_of(estimate, vector)
    gradient = fit.stretched(forward_gradient(margins(x), fit.mean, _STEP) * ~vector.is_discrete)
    if not 0 < (slope := float(np.linalg.norm(gradient))) < np.inf:
        return None
    one, way = np.ones(1), -fit.stretched(gradient[None]) / slope
    return BoundaryModel(margins, 0.0, fit.mean[None], way, 0 * one, slope * one, one)


def _fit_of(estimate: Estimate, vector: RandomVector) -> Whitening:
    if estimate.posterior is None:
        return Whitening.none(vector.dimension)
    sample = estimate.posterior.sample
    mean = np.average(sample.points, axis=0, weights=sample.weights)
    return replace(estimate.posterior.whitening, mean=mean)


def _rates(bases: Array, rays: Array, dimension: int, log_support: PointFunction) -> Array:
    """r h(r) at the end of each ray, by a sum that is even in the logarithm of the distance beyond it."""

    def log_density(length: float) -> Array:
        u = bases + length * rays
        return (dimension - 1) * np.log(length) - squared_norms(u) / 2 + log_support(u)

    terms = [log_density(1 + beyond) + np.log(beyond) for beyond in _BEYOND]
    return np.exp(log_density(1.0) - logsumexp(terms, axis=0)) / np.log(_BEYOND[1] / _BEYOND[0])


def _measured(
    margins: Margins,
    x: Array,
    beta: float,
    points: Array,
    ways: Array,
    weights: Array,
    are_on_it: bool,
) -> BoundaryModel | None:
    margin = margins(x)
    behind, ahead = margin(points - _STEP * ways), margin(points + _STEP * ways)
    values = np.zeros(len(points)) if are_on_it else margin(points)
    with np.errstate(invalid="ignore"):
        slopes = (behind - ahead) / (2 * _STEP)
    # A margin that is level on one side has a step there, and no slope.
    kept = (behind > values) & (values > ahead) & np.isfinite(slopes) & (weights > 0)
    if not kept.any():
        return None
    return BoundaryModel(
        margins, beta, points[kept], ways[kept], values[kept], slopes[kept], weights[kept]
    )


# --- The next design by the local models: where they are just met, or the cheapest that meets them.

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
    # As a part of the range: the step over which the cost's slope is judged.
    scale: float = 0.1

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
            for place in (min(max(start + way * min(length, reach), 0.0), 1.0) for length in _WALK):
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
        """The cheapest design that meets these β, within this reach of the first start."""
        bounds = np.transpose([starts[0] - reach, starts[0] + reach]).clip(0, 1)
        slacks = cache(lambda key: self.slacks(np.array(key), betas))
        unit = _slope_size(cost, starts[0], self.scale)

        def from_start(start: Array) -> Step:
            x = self._optimum(lambda x: cost(x) / unit, lambda x: slacks(tuple(x)), start, bounds)
            return Step(x, bool(slacks(tuple(x)).min(initial=0.0) >= -self._tolerance))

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
        constraints = [{"type": "ineq", "fun": slacks}] * bool(self.models)
        found = minimize(
            cost, start, method="SLSQP", bounds=bounds, constraints=constraints, options=options
        )
        x = found.x.clip(*bounds.T)
        # SLSQP ends within rounding of a bound that it means.
        return np.where(np.abs(x - x.round()) < _ROUNDING, x.round(), x)


def _slope_size(cost: Callable[[Array], float], x: Array, scale: float) -> float:
    """SLSQP's first step and its tolerance both suppose a slope of about 1."""
    steps = scale * np.where(x < 0.5, 1, -1) * np.eye(len(x))
    return float(np.linalg.norm([cost(x + step) - cost(x) for step in steps])) / scale or 1.0
