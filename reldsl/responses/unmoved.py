"""Finds the outputs of simulators that no random input has moved.

A solver that skips a misspelt load card exits with 0 and gives the same value every time. Such
runs would pass for a very safe structure, and prove nothing.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from reldsl.problem.graph import Node, ancestry, from_rows
from reldsl.problem.problem import Problem, Simulator
from reldsl.responses.responses import Responses
from reldsl.simulators.runner import Runner
from reldsl.simulators.storing.store import values_of

# Of a store that sampling has filled, only this many of the newest runs are looked at.
_CONSIDERED = 20_000


class Unmoved(NamedTuple):
    simulator: str
    output: Node
    runs: int
    # Of its first element.
    value: float
    # Else it may well be meant as a constant: it is not 0, and only stands beside outputs that move.
    is_suspect: bool


def unmoved_outputs(problem: Problem, runners: Sequence[Runner]) -> list[Unmoved]:
    """The unmoved outputs that the problem uses. Stored runs may vouch for one, even with other constants."""
    by_name, used, found = {runner.spec.name: runner for runner in runners}, set(problem.nodes), []
    for simulator in problem.simulators:
        runner = by_name[simulator.spec.name]
        runs = {inputs: outputs for inputs, outputs in runner.known.items() if outputs}
        unmoved = [each for each in _unmoved(simulator, runs) if each.output in used]
        if unmoved and runner.store is not None:
            stored = (run for _, run in runner.store.runs(runner.id, _CONSIDERED))
            runs |= {run.inputs: run.outputs for run in stored if run.outputs}
            unmoved = [each for each in _unmoved(simulator, runs) if each.output in used]
        # A solver may tell of collapse only by diverging, and return a mere flag if it does not.
        if runner.failed and runner.spec.on_error == "failure":
            unmoved = [
                each for each in unmoved if each.is_suspect and not runner.spec.discontinuous
            ]
        found += unmoved
    still, alone = {unmoved.output for unmoved in found}, set[Node]()
    observed = problem.evidence.nodes if problem.evidence else []
    shown = (own.subject for own in problem.questions.measures if own.subject)
    for root in (*problem.declared_limits.values(), *observed, *shown) if found else ():
        outputs = {node for node in ancestry([root]) if node.operation == "output"}
        alone |= outputs if outputs <= still else set()
    return [
        unmoved._replace(is_suspect=unmoved.is_suspect or unmoved.output in alone)
        for unmoved in found
    ]


def has_dead_output(responses: Responses) -> bool:
    return any(
        unmoved.is_suspect for unmoved in unmoved_outputs(responses.problem, responses.runners)
    )


def _unmoved(simulator: Simulator, runs: dict[bytes, bytes]) -> Iterator[Unmoved]:
    """Each run is compared with the first of those that have its constant inputs."""
    if not runs:
        return
    sizes = [node.size for node in simulator.inputs]
    is_constant = np.repeat([node.is_constant for node in simulator.inputs], sizes)
    constants = values_of([*runs], sum(sizes))[:, is_constant]
    firsts, groups = np.zeros(1, int), np.zeros(len(runs), int)
    if is_constant.any():
        _, firsts, groups = np.unique(constants, axis=0, return_index=True, return_inverse=True)
    if len(firsts) == len(runs):
        return
    rows = values_of([*runs.values()], sum(node.size for node in simulator.outputs))
    for node, values in from_rows(simulator.outputs, rows).items():
        if (values == values[..., firsts[groups.ravel()]]).all():
            yield Unmoved(simulator.spec.name, node, len(runs), values.flat[0], not values.any())
