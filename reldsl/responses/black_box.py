"""Which part of a model a surrogate stands in for.

That part is the simulators: their outputs are smoother than the margin, serve every threshold and
depend on their own inputs only. The formulas around them stay exact. In a model without
simulators, or with thousands of outputs, it is the margins of the limit states.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from reldsl.problem.graph import (
    Node,
    Program,
    ancestry,
    converted_back,
    from_rows,
    is_source,
    to_rows,
    unconverted,
)
from reldsl.problem.problem import Problem, one_of_each
from reldsl.problem.query import Query, StudyStep
from reldsl.problem.simulator import element_names
from reldsl.responses.responses import Evaluated, Responses
from reldsl.responses.runs import Runs
from reldsl.responses.simulated import MARGIN_ON_ERROR
from reldsl.support.arrays import Array

# Each prediction computes every output; past this many, that would take longer than most runs.
MAX_OUTPUTS = 2000
# Limit states of formulas cost little to run again, so past this many only the system is learnt.
_MAX_LIMITS = 24
# Constants that agree to this have only been computed in another order.
SAME_CONSTANT = 1e-9
# No solve asks for a score beyond this, so a stored run out there is of other distributions.
FARTHEST_SCORE = 12.0
# Fewer runs than this part of a table, far off the rest, are left out and do not stretch a fit.
_STRAY_PART = 0.05
# An input is a constant if it is the same at so many points, of this many times the usual spread.
_TRIED, _WIDE = 30, 3.0


class Ports(NamedTuple):
    inputs: list[Node]
    outputs: list[Node]
    has_simulators: bool


def ports_of(problem: Problem) -> Ports:
    simulated = {node for simulator in problem.simulators for node in simulator.outputs}
    used = [node for node in ancestry(problem.roots, is_source) if node in simulated]
    if 0 < sum(node.size for node in used) <= MAX_OUTPUTS:
        return Ports(_frontier(problem, used), used, True)
    limits = [node for node in problem.limits.values() if not node.is_constant]
    outputs = limits if len(limits) <= _MAX_LIMITS else [problem.margin]
    outputs += [margin for margin in problem.further_margins if margin not in outputs]
    return Ports([variable.node for variable in problem.vector.variables], outputs, False)


def _frontier(problem: Problem, outputs: list[Node]) -> list[Node]:
    """The last values that reach the simulators without having passed through one."""
    if len(problem.simulators) == 1:
        return list(problem.simulators[0].inputs)
    behind: set[Node] = set()
    for node in ancestry(outputs):
        if node.operation == "output" or behind.intersection(node.arguments):
            behind.add(node)
    ordered = sorted(behind, key=lambda node: node.serial)
    return list(dict.fromkeys(a for node in ordered for a in node.arguments if a not in behind))


def spanning(problem: Problem, step: StudyStep, inputs: Array) -> StudyStep:
    """The step, with a range for each input that these runs take off its distribution, so that all of them
    teach a fit: a constant that they vary, or a variable that they take to its bounds, as a grid does."""
    nodes = ports_of(problem).inputs
    own = [
        np.full(node.size, node.detail.ravel() if node.is_constant else np.nan) for node in nodes
    ]
    if len(constants := np.concatenate(own)) != inputs.shape[1]:
        return step
    is_varied = ~np.isnan(constants) & (np.ptp(inputs, axis=0) > SAME_CONSTANT * np.abs(constants))
    low, high = step.input_range or (np.nan_to_num(constants),) * 2
    low = np.where(is_varied, np.minimum(low, inputs.min(axis=0)), low)
    high = np.where(is_varied, np.maximum(high, inputs.max(axis=0)), high)
    is_bounded = _reach_their_bounds(problem, nodes, inputs)
    low, high = np.where(is_bounded, [inputs.min(axis=0), inputs.max(axis=0)], [low, high])
    return replace(step, input_range=(low, high)) if (is_varied | is_bounded).any() else step


def _reach_their_bounds(problem: Problem, nodes: Sequence[Node], inputs: Array) -> Array:
    """For each column, whether it is a variable with runs that have no normal score."""
    found, direct = [], {v.node: v for v in problem.vector.variables if v.has_own_score}
    for node, values in from_rows(nodes, inputs).items():
        is_off = np.zeros(values.shape, bool)
        if variable := direct.get(unconverted(node)):
            scores = variable.marginal.to_score(converted_back(node, values))
            is_off = ~(np.abs(scores) < FARTHEST_SCORE)
        for column, off in zip(np.atleast_2d(values), np.atleast_2d(is_off), strict=True):
            is_stray = off.mean() < _STRAY_PART and np.ptp(column) > 2 * np.ptp(column[~off])
            found.append(off.any() and not is_stray)
    return np.array(found, bool)


class BlackBox:
    def __init__(self, responses: Responses, query: Query | None = None) -> None:
        self.query = query or Query(responses.problem)
        self.responses, problem = responses, responses.problem
        self.vector = problem.vector
        self.inputs, self.outputs, self.has_simulators = ports_of(problem)
        self.input_program, self.output_program = Program(self.inputs), Program(self.outputs)
        self.margin_program = self.program([problem.margin])
        if self.has_simulators and len(responses.runners) == 1:
            responses.runners[0].allow_stand_ins()

    def program(self, results: list[Node]) -> Program:
        """A program that computes the results from the variables and this box's outputs."""
        return Program(results, lambda node: is_source(node) or node in self.outputs)

    def inputs_at(self, u: Array) -> Array:
        return to_rows(self.input_program(self.vector.to_physical(u, exact=True), len(u)), len(u))

    def columns_of(self, output: Node) -> Array:
        """Which input columns can influence this output."""
        reached = set(ancestry([output], lambda node: node in self.inputs))
        return np.repeat([node in reached for node in self.inputs], [n.size for n in self.inputs])

    @property
    def output_names(self) -> list[str]:
        """One for each column of the outputs."""
        problem = self.responses.problem
        names = {problem.margin: "margin"}
        names |= {node: name for name, node in problem.declared_limits.items()}
        names |= {node: node.detail for node in self.outputs if self.has_simulators}
        return [name for node in self.outputs for name in element_names(names[node], node.length)]

    def evaluated(self, runs: Runs) -> Evaluated:
        values = self.vector.to_physical(runs.u) | from_rows(self.outputs, runs.outputs)
        return Evaluated(values, self.crash_margins(runs))

    def with_margins_of(self, node: Node, runs: Runs) -> Runs:
        """These runs as they bear on another margin that follows from the same outputs."""
        if node is self.responses.problem.margin:
            return runs
        values = {**self.vector.to_physical(runs.u), **from_rows(self.outputs, runs.outputs)}
        margins = self.program([node])(values, len(runs))[0]
        # A run without a value is judged by `on_error`, whichever margin is asked about.
        is_judged = np.isinf(runs.margins) & np.isnan(runs.outputs).any(axis=1)
        margins = np.where(is_judged, runs.margins, margins)
        is_here = np.isfinite(runs.u).all(axis=1) & ~self.is_of_other_constants(runs.inputs)
        return replace(runs, margins=np.where(is_here, margins, np.nan))

    def crash_margins(self, runs: Runs) -> Array:
        """∓inf for each run that counts as a failure or as safe for want of a value, and else 0.
        Unlike its margin, this is also known of a run at other constants."""
        crashes = np.where(np.isinf(runs.margins), runs.margins, 0.0)
        simulators = self.responses.problem.simulators
        if self.has_simulators and len(one_of_each(simulators)) == 1:
            margin = MARGIN_ON_ERROR[simulators[0].spec.on_error]
            has_failed = np.isnan(runs.outputs).any(axis=1) & np.isfinite(runs.inputs).all(axis=1)
            crashes[has_failed & np.isinf(margin)] = margin
        return crashes

    @cached_property
    def varied_constants(self) -> Array:
        """For each input column: its value if it is a constant that a design or sweep varies, else NaN."""
        low, high = self.query.step.input_range or (0.0, 0.0)
        # By their values, since a constant may be one element of a vector that varies.
        u = _WIDE * np.random.default_rng(0).standard_normal((_TRIED, self.vector.dimension))
        inputs = to_rows(self.input_program(self.vector.to_physical(u), _TRIED), _TRIED)
        return np.where((high > low) & (inputs == inputs[0]).all(axis=0), inputs[0], np.nan)

    def is_of_other_constants(self, inputs: Array) -> Array:
        """Such a run teaches a surrogate, but its outcome is that of another structure."""
        constants = self.varied_constants
        return (np.abs(inputs - constants) > SAME_CONSTANT * np.abs(constants)).any(axis=1)
