"""Finds a model's failure regions, for the engines that then sample them."""

import numpy as np

from reldsl.engines.first_order.margins import Components
from reldsl.engines.first_order.stations import station_region
from reldsl.engines.first_order.union import union_region
from reldsl.engines.guides import Guide, followed_branches, lowest_probability
from reldsl.engines.rare_values import add_rare_values
from reldsl.evaluation.evaluator import Evaluated, Evaluator
from reldsl.numerics.arrays import Array, PointFunction
from reldsl.problem.branches import is_whole
from reldsl.problem.kinks import Component, Splitter
from reldsl.problem.thinning import distinct_branches
from reldsl.sampling.exploration import Explorer

# Along an axis, the region of a branch with this correlation to another is found from that one.
_SAME_PLACE = 0.95
# Each takes a walk, and adapting spreads its density along the axis.
_SHAPED_PLACES = 2


def explorer_of(evaluator: Evaluator, size: int, rng: np.random.Generator) -> Explorer:
    components = Components(evaluator)
    shape = components.shape(Component(evaluator.problem.margin))

    def gradient(u: Array) -> Array:
        evaluator.charge(len(u))
        return shape.gradient(u)

    exact = gradient if components.is_exact and not shape.jumps else None
    floor = lowest_probability(evaluator)
    return Explorer(evaluator.margin, evaluator.dimension, size, floor, rng, exact)


def explore(evaluator: Evaluator, pilot: Evaluated, rng: np.random.Generator) -> Explorer:
    size, dimension = len(pilot.verdict), evaluator.dimension
    explorer, splitter = explorer_of(evaluator, size, rng), evaluator.splitter(pilot)
    is_covered = bool(evaluator.problem.axis) and _along_the_axis(
        evaluator, explorer, splitter, pilot
    )
    if not is_covered and (union := union_region(evaluator, splitter)):
        is_covered = explorer.adopt(union)
    if not is_covered:
        guides = _branch_guides(evaluator, splitter, pilot)
        explorer.follow(guides, starts=3 if len(guides) == 1 and evaluator.is_formula else 1)
    rare = add_rare_values(evaluator.problem, evaluator.margin, explorer, size, rng)
    # With nothing found yet, a formula is worth a much longer look.
    for _ in range(25 if evaluator.is_formula else 1):
        count = min(20 * size, 2_000_000 // dimension) if evaluator.is_formula else size
        explorer.sweep(count, rare)
        if explorer.proposal.regions:
            break
    return explorer


def _along_the_axis(
    evaluator: Evaluator, explorer: Explorer, splitter: Splitter, pilot: Evaluated
) -> bool:
    """A plane for each place, and a density of its own shape for the likeliest few. Says whether
    those cover the failures."""
    if (planes := station_region(evaluator, splitter)) is None:
        return False
    guides = _branch_guides(evaluator, splitter, pilot)
    explorer.follow(guides[:_SHAPED_PLACES], starts=1)
    if explorer.adopt(planes):
        return True
    if evaluator.is_formula:
        return False
    # Walking down every branch would take a surrogate minutes.
    explorer.follow(guides[_SHAPED_PLACES :: max(len(guides) // _SHAPED_PLACES, 1)], starts=1)
    return True


def _branch_guides(
    evaluator: Evaluator, splitter: Splitter, pilot: Evaluated
) -> list[PointFunction]:
    """The likeliest-looking branch first, so that the others can stop at a negligible level."""
    branches = followed_branches(splitter, evaluator.problem.margin)
    if is_whole(branches, evaluator.problem.margin):
        return [evaluator.margin]
    if evaluator.problem.axis:
        branches = distinct_branches(branches, splitter, _SAME_PLACE)
    guides = [Guide(evaluator, [branch], pilot) for branch in branches]
    return [*sorted(guides, key=lambda guide: guide.typical)]
