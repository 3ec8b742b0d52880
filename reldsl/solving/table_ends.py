"""Warns where pf depends on a table that `interp` keeps level beyond its ends, unasked."""

from dataclasses import replace

import numpy as np

from reldsl.estimates.estimate import Estimate
from reldsl.problem.graph import (
    UNSAID_ENDS,
    Node,
    ancestry,
    is_beyond_table,
    is_source,
    needs_simulator,
    substitute,
)
from reldsl.problem.problem import Problem
from reldsl.problem.query import Query
from reldsl.results.findings.limit_shares import values_at
from reldsl.sampling.sample import Sample, mean_of
from reldsl.solving.driver import Driver, Solved

# A change of pf by this part moves β in its second decimal; so may this share of the failures.
_NOTABLE = 0.1
# Where no failure was found, the end may be why if so many of all points pass it.
_SOME = 0.005
# For the second solve, in that of the first, and its most calls. It takes a tenth of a second or so.
_LOOSENESS, _MOST_CALLS = 2.0, 500_000
# A design point this near to a table's end, in its span, lies in the corner that the end makes.
_AT_THE_END = 1e-3
_LOOKED_AT = 2000
_REMEDY = (
    "Extend the table, or write beyond = linear to go on with its end slopes, or beyond = level if "
    "that is meant."
)


def table_warnings(problem: Problem, driver: Driver, solved: Solved) -> list[str]:
    """`solved` is of the problem's own margin."""
    tables = [node for node in problem.nodes if _has_unsaid_ends(node)]
    if not tables or solved.estimate.status.is_halt or np.isnan(solved.estimate.pf):
        return []
    in_formulas = {*ancestry([problem.margin], is_source)}
    if not (problem.simulators or problem.evidence) and in_formulas.issuperset(tables):
        return _by_second_solve(problem, driver, solved, tables)
    subject, least = ("pf", _NOTABLE) if solved.estimate.pf else ("all cases", _SOME)
    return [
        f"About {100 * share:.0f} % of {subject} is beyond the ends of {_named(problem, table)}, "
        f"where it stays level. {_REMEDY}"
        for table in tables
        if (share := _share_beyond(solved, table)) >= least
    ]


def lines_of_tables(problem: Problem) -> list[int | None]:
    """The lines of the tables that a warning may name. Nothing else in a result depends on the layout."""
    tables = (node for node in problem.nodes if _has_unsaid_ends(node))
    return [problem.source.diagnose(table.span, "").line for table in tables]


def _has_unsaid_ends(node: Node) -> bool:
    if node.operation != "interp" or node.detail != UNSAID_ENDS:
        return False
    at, places, heights = node.arguments
    tried = at.detail if at.is_constant else np.array([-np.inf, np.inf])
    return bool(is_beyond_table(tried, places, heights).any())


def _named(problem: Problem, table: Node) -> str:
    place = problem.source.diagnose(table.span, "")
    file = f" of {place.file}" * (place.file != problem.source.name)
    return f"the table of interp on line {place.line}{file}"


def _by_second_solve(
    problem: Problem, driver: Driver, level: Solved, tables: list[Node]
) -> list[str]:
    """A level end may also hide failures, of which the first solve shows nothing."""
    margin = problem.margin
    # From the last, since putting one in makes all that follow from it anew.
    for table in reversed(tables):
        margin = substitute(
            margin, table, replace(table, operation="extrapolate", is_stepped=False)
        )
    other = replace(problem.prior.view(margin), limits={"": margin}, further_margins=(), axis=None)
    linear = driver.run_aside(Query(other, is_reported=False), _LOOSENESS, _MOST_CALLS)
    if not _differ(level.estimate, linear.estimate):
        return []
    shares = [max(_share_beyond(solved, table) for solved in (level, linear)) for table in tables]
    pf = np.format_float_scientific(linear.estimate.pf, 1, unique=False, exp_digits=1)
    named = _named(problem, tables[int(np.argmax(shares))])
    return [
        f"pf depends on what lies beyond the ends of {named}, where it stays level: with its end "
        f"slopes, pf would be about {pf}. {_REMEDY}"
    ]


def _differ(first: Estimate, second: Estimate) -> bool:
    """Whether two estimates differ by a notable part, and by more than their errors."""
    if np.isnan(second.pf):
        return False
    low, high = sorted((first, second), key=lambda estimate: estimate.pf)
    top, bottom = (low.interval or (0.0, low.pf))[1], (high.interval or (high.pf, 1.0))[0]
    return high.pf > (1 + _NOTABLE) * low.pf and bottom > top


def _share_beyond(solved: Solved, table: Node) -> float:
    """The share beyond a table's ends: of the failures, or if there are none, of all points."""
    responses, estimate = solved.responses, solved.estimate
    sample = _sample_of(solved)
    at, places, heights = table.arguments
    # Where no simulator gives the place, no surrogate is needed for it.
    source = estimate if needs_simulator(at) else replace(estimate, surrogate=None)
    if (found := values_at(responses, source, sample.points, [at])) is None:
        return 0.0
    inset = _AT_THE_END * bool(
        estimate.failures is None and estimate.regions and not at.is_constant
    )
    is_beyond = is_beyond_table(np.atleast_2d(found[0]), places, heights, inset).any(axis=0)
    return mean_of(replace(sample, values=np.asarray(is_beyond))).value


def _sample_of(solved: Solved) -> Sample:
    failures, regions = solved.estimate.failures, solved.estimate.regions
    if failures is not None and failures.weights.sum() > 0:
        return Sample.evenly(failures.resampled(_LOOKED_AT))
    if regions:
        return Sample(
            np.array([r.design_point for r in regions]), np.array([r.share for r in regions])
        )
    points = np.random.default_rng(0).standard_normal((_LOOKED_AT, solved.responses.dimension))
    return Sample.evenly(points)
