"""Finds a model's failure regions, for the engines that then sample them."""

import numpy as np

from reldsl.engines.first_order.margins import Components
from reldsl.engines.first_order.stations import station_region
from reldsl.engines.first_order.union import union_region
from reldsl.engines.guides import Guide, followed_branches
from reldsl.engines.rare_values import add_rare_values
from reldsl.evaluation.responses import Evaluated, Responses
from reldsl.numerics.arrays import Array, PointFunction
from reldsl.problem.branches import is_whole
from reldsl.problem.kinks import Component, Splitter
from reldsl.problem.thinning import distinct_branches
from reldsl.sampling.exploration import Explorer

# Along an axis, the region of a branch with this correlation to another is found from that one.
_SAME_PLACE = 0.95
# Each takes a walk, and adapting spreads its density along the axis.
_SHAPED_PLACES = 2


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
        explorer.follow(guides, starts=3 if len(guides) == 1 and responses.is_formula else 1)
    rare = add_rare_values(responses.problem, responses.margin, explorer, size, rng)
    # With nothing found yet, a formula is worth a much longer look.
    for _ in range(25 if responses.is_formula else 1):
        count = min(20 * size, 2_000_000 // dimension) if responses.is_formula else size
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
    explorer.follow(guides[:_SHAPED_PLACES], starts=1)
    if explorer.adopt(planes):
        return True
    if responses.is_formula:
        return False
    # Walking down every branch would take a surrogate minutes.
    explorer.follow(guides[_SHAPED_PLACES :: max(len(guides) // _SHAPED_PLACES, 1)], starts=1)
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
