"""Finds a model's failure regions, for the engines that then sample them."""

import numpy as np
from scipy.special import ndtr

from reldsl.first_order.margins import Components
from reldsl.first_order.stations import station_region
from reldsl.first_order.union import union_region
from reldsl.integration.guides import Guide, followed_branches
from reldsl.problem.branches import distinct_branches, is_whole
from reldsl.problem.kinks import MOST_VALUES, Component, Splitter
from reldsl.problem.problem import Problem
from reldsl.responses.responses import Evaluated, Responses
from reldsl.sampling.exploration import Explorer
from reldsl.sampling.half_spaces import HalfSpaces
from reldsl.sampling.mixture import Mixture
from reldsl.sampling.proposal import Region
from reldsl.support.arrays import Array, PointFunction
from reldsl.support.memory import Room

# Along an axis, the region of a branch with this correlation to another is found from that one.
_SAME_PLACE = 0.95
# Each takes a walk, and adapting spreads its density along the axis.
_SHAPED_PLACES = 2
# A formula that is one branch may hide several regions, and gets a walk this many times as broad.
_LONE_BREADTH = 3


def explorer_of(responses: Responses, size: int, rng: np.random.Generator) -> Explorer:
    components = Components(responses)
    shape = components.shape(Component(responses.problem.margin))

    def gradient(u: Array) -> Array:
        responses.charge(len(u))
        return shape.gradient(u)

    exact = gradient if components.is_exact and not shape.jumps else None
    floor = responses.lowest_probability
    return Explorer(responses.margin, responses.dimension, size, floor, rng, exact)


def explore(
    responses: Responses, pilot: Evaluated, wants_curves: bool, rng: np.random.Generator
) -> Explorer:
    size, dimension = len(pilot.verdict), responses.dimension
    explorer, splitter = explorer_of(responses, size, rng), responses.splitter(pilot)
    is_covered = bool(responses.problem.axis) and _along_the_axis(
        responses, explorer, splitter, pilot, wants_curves
    )
    if not is_covered and (union := union_region(responses, splitter)):
        is_covered = explorer.adopt(union)
    if not is_covered:
        guides = _branch_guides(responses, splitter, pilot)
        explorer.follow(guides, _LONE_BREADTH if len(guides) == 1 and responses.is_formula else 1)
    rare = add_rare_values(responses.problem, responses.margin, explorer, size, rng)
    # With nothing found yet, a formula is worth a much longer look.
    for _ in range(25 if responses.is_formula else 1):
        count = Room.BLOCK.rows(dimension, most=20 * size) if responses.is_formula else size
        explorer.sweep(count, rare)
        if explorer.proposal.regions:
            break
    return explorer


def _along_the_axis(
    responses: Responses,
    explorer: Explorer,
    splitter: Splitter,
    pilot: Evaluated,
    wants_curves: bool,
) -> bool:
    """A plane for each place, and a density of its own shape for the likeliest few. Says whether
    those cover the failures."""
    if (planes := station_region(responses, splitter, wants_curves)) is None:
        return False
    guides = _branch_guides(responses, splitter, pilot)
    explorer.follow(guides[:_SHAPED_PLACES])
    if explorer.adopt(planes):
        return True
    if responses.is_formula:
        return False
    # Walking down every branch would take a surrogate minutes.
    explorer.follow(guides[_SHAPED_PLACES :: max(len(guides) // _SHAPED_PLACES, 1)])
    return True


def _branch_guides(
    responses: Responses, splitter: Splitter, pilot: Evaluated
) -> list[PointFunction]:
    """The likeliest-looking branch first, so that the others can stop at a negligible level."""
    branches = followed_branches(splitter, responses.problem.margin)
    if is_whole(branches, responses.problem.margin):
        return [responses.margin]
    if responses.problem.axis:
        branches = distinct_branches(branches, splitter, _SAME_PLACE)
    guides = [Guide(responses, [branch], pilot) for branch in branches]
    return [*sorted(guides, key=lambda guide: guide.typical)]


# --- Samples the rare values of discrete variables that could not be split into branches.
# Nothing slopes towards such a value, but where it lies is known: beyond a plane across its axis.

# A tail is rare beyond this score, and negligible below this part of the pf found so far.
_RARE, _NEGLIGIBLE = 1.5, 1e-3
# Points for each tail, and at most this many times a level of the exploration in all.
_POINTS_A_TAIL, _MOST_LEVELS = 20, 10
# Half of them have the other variables this much further out, for a failure that needs both.
_WIDER = 2.0
# The steps of a count that are narrower than this, in scores, are followed like a slope.
_WIDE_STEP = 0.7


def _edges(problem: Problem) -> tuple[Array, Array]:
    """For each step, its dimension and where along that it lies."""
    steps: list[tuple[int, float]] = []
    for variable in problem.unsplit:
        if variable.is_conditional or variable in problem.vector.fields:
            continue
        for place in np.flatnonzero(variable.is_random).tolist():
            edges = problem.vector.steps(variable, place)[1]
            if variable.family != "Discrete" or len(edges) >= MOST_VALUES:
                widths = np.diff(edges, prepend=-np.inf, append=np.inf)
                edges = edges[np.where(edges > 0, widths[:-1], widths[1:]) > _WIDE_STEP]
            steps += [(problem.vector.dimensions_of[variable.node][place], edge) for edge in edges]
    rows, edges = np.reshape(steps, (-1, 2)).T
    return rows.astype(int), edges


def add_rare_values(
    problem: Problem, margin: PointFunction, explorer: Explorer, size: int, rng: np.random.Generator
) -> Array | None:
    """Adds a region for them if they fail often enough. Returns the failure points that it met."""
    vector, pf = problem.vector, explorer.proposal.probability
    dimensions, edges = _edges(problem)
    rows = np.flatnonzero((np.abs(edges) > _RARE) & (ndtr(-np.abs(edges)) > _NEGLIGIBLE * pf))
    rows = rows[
        np.argsort(np.abs(edges[rows]), kind="stable")[: Room.SAMPLE.rows(vector.dimension)]
    ]
    if not len(rows):
        return None
    directions, betas = (
        np.sign(edges[rows, None]) * vector.axes(dimensions[rows]),
        np.abs(edges[rows]),
    )
    # Between equal shares, which look everywhere, and shares by probability, which suit an estimate.
    shares = np.sqrt(ndtr(-betas))
    density = HalfSpaces(directions, betas, shares / shares.sum())
    count = min(max(size, _POINTS_A_TAIL * len(rows)), _MOST_LEVELS * size)
    count = Room.SAMPLE.rows(vector.dimension, most=count)
    mixture = Mixture((density,), np.ones(1))
    points = mixture.sample(count, rng)
    failed = points[margin(points) <= 0]
    if len(failed) and (found := mixture.weights(failed).sum() / count) > _NEGLIGIBLE * pf:
        explorer.proposal.regions.append(Region(density, found))
    wide = mixture.sample(count, rng, _WIDER * rng.standard_normal((count, vector.dimension)))
    return np.concatenate([failed, wide[margin(wide) <= 0]])
