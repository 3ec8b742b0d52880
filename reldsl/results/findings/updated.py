"""Design points, importances and α, given the evidence.

A design point is the likeliest failing point of the posterior. A variable's α is the margin's slope
times the spread that the posterior leaves it, so one that the evidence has pinned down counts for
little. Where the evidence ties variables together, they share the spread that is left (γ = Σ^½ ∇g).
"""

import numpy as np
from scipy.special import ndtr, ndtri

from reldsl.distributions.whitening import Whitening
from reldsl.estimates.estimate import Estimate, FailureRegion, Posterior
from reldsl.first_order.corners import Terms, in_a_corner
from reldsl.first_order.search import Accuracy, Differenced, Ending, Searches
from reldsl.problem.gradient import Gradient
from reldsl.problem.graph import Program, needs_simulator, to_rows
from reldsl.responses.responses import Emulated, Responses
from reldsl.responses.states import StateReader, States
from reldsl.results.findings.importances import Findings, evened, like_variables, trial_points
from reldsl.results.findings.regions import (
    MAX_REGIONS,
    MOST_WAYS,
    HeldSteps,
    clusters_of,
    merged,
    sampling_gap,
)
from reldsl.results.findings.scores import element_directions, element_importances, score_slopes
from reldsl.sampling.exploration import forward_gradient
from reldsl.sampling.sample import Sample, effective_size
from reldsl.sampling.tempering import corrected, orthonormal
from reldsl.support.arrays import Array, squared_norms

# Failure points that are followed to their design points, within a limit on the values that this may
# compute, for a formula and for a surrogate.
_FOLLOWED, _FEWEST_FOLLOWED, _FORMULA_VALUES, _SURROGATE_VALUES = 48, 4, 3e7, 3e6
# Up to so many conditions are followed one by one, and more as the worst of them.
_MOST_CONDITIONS = 60
# A search aims this part of each margin's usual size at the failures beyond its boundary.
_INSET = 1e-4
_ACCURACY = Accuracy(step=1e-4, across=1e-5, along=1e-3, iterations=20)
# It starts this far along its extra axis, which leaves room for a posterior that is far from normal.
_LIFT = 10.0
# Failed runs are dense if the likeliest lies within the root of this of the design point.
_DENSE = 0.25
# Failure points at which the margin's slopes are taken, within limits on their values as above.
_SLOPED, _EXACT_VALUES, _DIFFERENCED_VALUES = 1000, 2_000_000, 20_000
# Slopes within this cosine of the design point's belong to its region.
_SAME_REGION = 0.7
# A variable's local spread is taken between quantiles this far apart in scores, out to the second.
_WINDOW, _FARTHEST = 1.0, 2.0
# It is noise unless it differs from the overall spread by more than this part.
_NOTABLE = 0.15


def updated_findings(responses: Responses, estimate: Estimate) -> Findings | None:
    failures, posterior = estimate.failures, estimate.posterior
    if posterior is None or failures is None or not len(failures) or not 0 < estimate.pf < 1:
        return None
    model, vector = _FreeModel(responses, estimate), responses.problem.vector
    regions = _regions(model, failures, posterior.whitening)
    count = min(_SLOPED, max(model.slope_budget // vector.width, _FEWEST_FOLLOWED))
    points = failures.resampled(count)
    slopes = model.slopes(np.vstack([points, regions[0].design_point]), failures)
    gammas = _gammas(responses, posterior, points, slopes[:-1])
    if not len(rows := np.flatnonzero(gammas.any(axis=1))):
        return None
    gammas, cosines = gammas[rows], _units(slopes[rows]) @ _units(slopes[-1:])[0]
    importances = (gammas**2).mean(axis=0)
    groups = like_variables(vector, model.checksum, trial_points(regions, failures))
    for group in groups:
        importances[group] = importances[group].mean()
    first = gammas[cosines >= min(_SAME_REGION, cosines.max())]
    alphas = np.copysign(np.sqrt((first**2).mean(axis=0)), first.mean(axis=0))
    shares = np.full(len(gammas), 1 / len(gammas))
    importances = element_importances(vector, importances, gammas, shares)
    ordered = evened(vector, regions, groups)
    if ordered[0].design_point is not regions[0].design_point:
        # α belongs to this one.
        ordered.sort(key=lambda region: region.design_point is not regions[0].design_point)
    return Findings(
        ordered, importances / importances.sum(), groups, element_directions(vector, alphas)
    )


class _FreeModel:
    """The formulas, the surrogate, or else the runs that were made."""

    def __init__(self, responses: Responses, estimate: Estimate) -> None:
        problem, surrogate = responses.problem, estimate.surrogate
        self.responses = (
            Emulated(problem, surrogate, responses.budget.interrupt) if surrogate else responses
        )
        self._reader = StateReader(self.responses, along_axis=False)
        self.is_free = responses.is_formula or self.responses is not responses
        assert problem.evidence is not None
        parts = problem.evidence.single_conditions
        if sum(part.size for part in parts) > _MOST_CONDITIONS and problem.evidence.margin:
            parts = [problem.evidence.margin]
        self._conditions = Program(parts)
        self._is_exact = not needs_simulator(problem.margin)
        self.search_budget = (
            _FORMULA_VALUES if responses.is_formula else _SURROGATE_VALUES
        ) / self._reader.width
        self.slope_budget = _EXACT_VALUES if self._is_exact else _DIFFERENCED_VALUES

    def states(self, u: Array) -> States:
        return self._reader.at(u, is_free=True)

    def terms(self, u: Array) -> Array:
        """For each point: minus the logarithm of the posterior's density, the margin, and those of
        the conditions."""
        # A search may try points so far out that a surrogate overflows.
        with np.errstate(all="ignore"):
            evaluated = self.responses.complete(u, may_run=False)
        states, conditions = self._reader.of(evaluated), evaluated.compute(self._conditions)
        return to_rows(
            [squared_norms(u) / 2 - states.log_likelihoods, states.margins, *conditions], len(u)
        )

    def checksum(self, u: Array) -> Array:
        """Unchanged only if the margin and the evidence both are."""
        states = self.states(u)
        return states.margins * (2 + np.tanh(states.slacks) + np.sin(states.log_likelihoods) / 2)

    def slopes(self, points: Array, failures: Sample) -> Array:
        """The slopes of the margin; without a model, those of a plane through the failed runs."""
        problem = self.responses.problem
        if self._is_exact:
            slopes = Gradient(problem.vector, problem.margin)(points)
        elif self.is_free:
            slopes = np.array([forward_gradient(self._margin, point, 1e-3) for point in points])
        else:
            margins = self._margin(failures.points)
            rows, roots = np.isfinite(margins), np.sqrt(failures.weights)
            design = np.column_stack([failures.points, np.ones(len(failures))]) * roots[:, None]
            plane = np.linalg.lstsq(design[rows], (margins * roots)[rows], rcond=None)[0]
            slopes = np.tile(plane[:-1], (len(points), 1))
        return np.nan_to_num(slopes, posinf=0.0, neginf=0.0)

    def _margin(self, u: Array) -> Array:
        return self.states(u).margins


def _regions(model: _FreeModel, failures: Sample, whitening: Whitening) -> list[FailureRegion]:
    v, weights = whitening.whitened(failures.points), failures.weights / failures.weights.sum()
    if model.is_free:
        ends = _followed(model, Sample(v, weights), whitening)
        found = merged([FailureRegion(1.0, end, _units(end[None])[0]) for end in ends])
        if len(found) <= MAX_REGIONS:
            # The whole sample gives better shares than the few that were followed.
            centres = np.array([region.design_point for region in found])
            nearest = (squared_norms(centres) - 2 * v @ centres.T).argmin(axis=1)
            shares = np.bincount(nearest, weights, len(found))
            found = [
                FailureRegion(s, r.design_point, r.direction)
                for s, r in zip(shares, found, strict=True)
            ]
    else:
        clusters = clusters_of(Sample(v, weights), is_single=False)
        points = _likeliest_runs(model, failures, v, np.array([centre for _, centre in clusters]))
        found = [
            FailureRegion(share, point, _units(point[None])[0])
            for (share, _), point in zip(clusters, points, strict=True)
        ]
    return [
        FailureRegion(
            float(whitened.share),
            whitening.coloured(whitened.design_point[None])[0],
            whitened.direction,
        )
        for whitened in sorted(found, key=lambda region: -region.share)
    ]


def _likeliest_runs(model: _FreeModel, failures: Sample, v: Array, centres: Array) -> Array:
    """The likeliest of the failed runs around each centre, where they are dense enough to show the
    boundary. Else the centres, which lie a little beyond it."""
    if sampling_gap(failures) > _DENSE:
        return centres
    heights = np.nan_to_num(model.terms(failures.points)[:, 0], nan=np.inf)
    nearest = (squared_norms(centres) - 2 * v @ centres.T).argmin(axis=1)
    return v[
        [np.where(nearest == cluster, heights, np.inf).argmin() for cluster in range(len(centres))]
    ]


def _followed(model: _FreeModel, failures: Sample, whitening: Whitening) -> Array:
    """The design points that some of the failures lead to, all in the whitened coordinates."""
    vector, dimension = model.responses.problem.vector, failures.points.shape[1]
    count = model.search_budget / (_ACCURACY.iterations * min(dimension, MOST_WAYS))
    count = int(np.clip(count, _FEWEST_FOLLOWED, _FOLLOWED))
    starts = failures.resampled(count)
    held, u = HeldSteps(vector), whitening.coloured(starts)
    u[:, held.dimensions] = held.nearest_scores(u)
    starts, ways = whitening.whitened(u), np.eye(dimension) if dimension <= MOST_WAYS else None
    if ways is None:
        slopes = whitening.stretched(model.slopes(u, failures))
        known = [whitening.basis, _units(slopes).T, (failures.weights @ failures.points)[:, None]]
        ways = orthonormal(np.hstack(known))
        starts = starts @ ways @ ways.T
    if held.dimensions:
        fixed = orthonormal(
            whitening.stretched(np.equal.outer(held.dimensions, range(dimension)) * 1.0).T
        )
        ways = orthonormal(ways - fixed @ (fixed.T @ ways))

    def terms(v: Array) -> Array:
        blocks = model.responses.problem.blocks(whitening.coloured(v))
        return np.concatenate([model.terms(block) for block in blocks])

    return _design_points(terms, starts, ways)


def _design_points(terms: Terms, starts: Array, ways: Array) -> Array:
    """The design points, without the searches that did not settle, at a failure and within the evidence. If
    those are most, a few are made again by the slower method."""
    depths = -np.nan_to_num(terms(starts)[:, 1:])
    # A little way in, so that rounding leaves no end outside; but a step may have no depth to spare.
    inset = np.append(0.0, np.clip(_INSET * depths.mean(axis=0), 0, np.abs(depths).min(axis=0)))
    ends, is_settled = _likeliest(lambda v: terms(v) + inset, starts, ways)
    has_arrived = is_settled & (terms(ends)[:, 1:] <= 0).all(axis=1)
    rows = np.flatnonzero(~has_arrived & (depths >= 0).all(axis=1))
    if has_arrived.mean() > 1 / 2 or not (len(rows) and ways.size):
        return ends[has_arrived] if has_arrived.any() else ends
    rows = rows[:: -(-len(rows) // _FEWEST_FOLLOWED)]
    return np.array([in_a_corner(terms, starts[row], ways) for row in rows])


def _likeliest(terms: Terms, starts: Array, ways: Array) -> tuple[Array, Array]:
    """The ends, and whether each has settled. With an extra axis, the likeliest point is the one
    nearest the origin of those where half the squared distance is at least the first term."""
    lifted = np.column_stack([starts @ ways, np.full(len(starts), _LIFT)])
    offsets = squared_norms(lifted) / 2 - terms(starts)[:, 0]

    def points(x: Array, rows: Array) -> Array:
        return starts[rows] + (x - lifted[rows])[:, :-1] @ ways.T

    def margins(x: Array, rows: Array) -> Array:
        values = terms(points(x, rows))
        values[:, 0] += offsets[rows] - squared_norms(x) / 2
        return values

    searches = Searches(Differenced(margins), lifted, _ACCURACY).finish()
    is_found = searches.endings == Ending.FOUND
    ends = np.where(is_found[:, None], searches.targets, searches.points)
    return points(ends, np.arange(len(starts))), is_found


def _units(rows: Array) -> Array:
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(lengths > 0, lengths, 1.0)


def _gammas(responses: Responses, posterior: Posterior, points: Array, slopes: Array) -> Array:
    """A unit vector of signed α by dimension for each point; 0 where the margin has no slope."""
    problem, sample = responses.problem, posterior.sample
    vector, is_informed = problem.vector, np.zeros(responses.dimension, bool)
    for variable in problem.informed:
        is_informed[vector.rows_of[variable.node]] = not variable.is_discrete
    spread = posterior.whitening
    if is_informed.any():
        # Chance alone must not tie a variable to those of which the evidence says something.
        rows = np.flatnonzero(is_informed)
        basis = spread.basis[rows]
        informed = Sample(sample.points[:, rows], sample.weights)
        start = Whitening(spread.mean[rows], basis, spread.scales)
        if not np.allclose(basis.T @ basis, np.eye(basis.shape[1]), atol=1e-3):
            start = Whitening.none(len(rows))
        fit = corrected(start, informed, effective_size(sample.weights), only_wider=False)
        slopes = slopes.copy()
        slopes[:, rows] = fit.stretched(slopes[:, rows])
    gammas = score_slopes(vector, _units(slopes), points)
    scores, at = vector.to_scores(sample.points), vector.to_scores(points)
    for dimension in np.flatnonzero(is_informed & _has_own_score(responses)):
        gammas[:, dimension] *= _local_spreads(
            scores[:, dimension], sample.weights, at[:, dimension]
        )
    return _with_steps(responses, _units(gammas), Sample(scores, sample.weights), at)


def _with_steps(responses: Responses, gammas: Array, scores: Sample, at: Array) -> Array:
    """A discrete variable has no slope. It goes by how far its score has moved at the failures, as a
    part of how far all have."""
    if not (is_discrete := responses.problem.vector.is_discrete).any():
        return gammas
    mean = np.average(scores.points, axis=0, weights=scores.weights)
    spread = np.sqrt(np.average((scores.points - mean) ** 2, axis=0, weights=scores.weights))
    moves = _units(((mean - at.mean(axis=0)) / np.maximum(spread, 1e-9))[None])[0] * is_discrete
    return _units(np.sqrt(max(1 - moves @ moves, 0.0)) * gammas + moves)


def _has_own_score(responses: Responses) -> Array:
    vector, has_own = responses.problem.vector, np.ones(responses.dimension, bool)
    for variable in vector.fields:
        has_own[vector.rows_of[variable.node]] = False
    return has_own


def _local_spreads(scores: Array, weights: Array, at: Array) -> Array:
    """How far one score moves there for a unit of its own posterior score, in its overall spread.
    A proof load leaves a resistance much of its spread, but little in the tail that fails."""
    order = np.argsort(scores)
    scores, weights = scores[order], weights[order] / weights.sum()
    below = np.cumsum(weights) - weights / 2
    posterior_scores = ndtri(np.interp(at, scores, below)).clip(-_FARTHEST, _FARTHEST)
    low, high = (
        np.interp(ndtr(posterior_scores + side * _WINDOW / 2), below, scores) for side in (-1, 1)
    )
    overall = np.sqrt(weights @ (scores - weights @ scores) ** 2)
    ratios = (high - low) / _WINDOW / (overall or 1.0)
    return ratios if abs(ratios.mean() - 1) > _NOTABLE else np.ones(len(at))
