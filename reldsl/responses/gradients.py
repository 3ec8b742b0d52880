"""The derivatives that a simulator gives of its own outputs, and the one check of them."""

import numpy as np

from reldsl.problem.graph import Node, Program, from_rows, to_rows, with_unconverted
from reldsl.problem.problem import Simulator
from reldsl.problem.simulator import column_names, width
from reldsl.responses.responses import Evaluated, Responses
from reldsl.simulators.storing.store import values_of
from reldsl.support.arrays import Array
from reldsl.support.messages import notify

# The lengths of the check's steps, in standard deviations. The second is taken only if the first
# disagrees: noise and rounding then matter less, and a wrong slope as much as before.
_STEPS = (0.3, 1.5)
# Errors in several slopes may cancel along one direction.
_DIRECTIONS = 2
# A change must be foretold to this part of itself. A wrong sign shows from an α of half of it.
_TOLERANCE = 0.06
# Noise has been at fault if the longer step leaves less than this part of the disagreement.
_NOISE_LEFT = 0.5
# A factor is named if it explains the disagreement to this part.
_EXPLAINED = 0.05
_WRONG = (
    "The gradient of '{}' does not agree with differences of its runs, and is not used{}. It must hold "
    "the slope by each input value, in the order of 'inputs' and in the ports' units."
)


def sound_gradients(responses: Responses) -> set[Node]:
    """The outputs whose gradient agrees with differences around the median. That takes three runs,
    once for a simulator, and two more if it is in doubt."""
    problem, sound = responses.problem, set()
    used = [node for node in problem.nodes if node in problem.gradients]
    for simulator, runner in zip(problem.simulators, responses.runners, strict=False):
        for output in (node for node in used if node in simulator.outputs):
            if output.detail not in runner.gradient_faults:
                runner.gradient_faults[output.detail] = fault = _fault(responses, simulator, output)
                if fault:
                    notify(fault)
            sound |= set() if runner.gradient_faults[output.detail] else {output}
    return sound


def has_all_gradients(responses: Responses) -> bool:
    """Whether every output that the problem needs has a sound one."""
    problem = responses.problem
    used = {node for node in problem.nodes if node.operation == "output"}
    return bool(used) and used <= problem.gradients.keys() and used == sound_gradients(responses)


def _fault(responses: Responses, simulator: Simulator, output: Node) -> str:
    """In words; empty if there is none."""
    rng = np.random.default_rng(0)
    shape = _DIRECTIONS, responses.dimension
    ways = rng.choice([-1, 1], shape) * rng.uniform(0.5, 1.5, shape)
    # A step of a discrete variable has no slope.
    ways *= ~responses.problem.vector.is_discrete
    ways /= np.linalg.norm(ways, axis=1, keepdims=True).clip(1e-300)
    allowed, culprit = np.inf, ""
    for step in _STEPS:
        u = np.vstack([0 * ways[:1], step * ways])
        evaluated = responses.observe(u, np.arange(len(u)) > 0)
        x, y = (_rows(evaluated, nodes) for nodes in (simulator.inputs, (output,)))
        slopes = _slopes(evaluated, responses.problem.gradients[output], output)
        if not np.isfinite(slopes).all() or not np.isfinite(y).all():
            return _WRONG.format(output.detail, ": a run near the median gave no value")
        # By the trapezoidal rule, each input's part in each change; and how far that rule may be off.
        parts = (slopes[:1] + slopes[1:]) / 2 * (x[1:] - x[0])[:, None]
        bends = np.abs(((slopes[1:] - slopes[:1]) * (x[1:] - x[0])[:, None]).sum(axis=2)) / 2
        changes = y[1:] - y[0]
        sizes = np.maximum(np.linalg.norm(parts, axis=2), np.abs(changes)).max(axis=0)
        errors = np.abs(changes - parts.sum(axis=2)) / (sizes + 1e-12 * np.abs(y[0]) + 1e-300)
        if (errors <= np.minimum(_TOLERANCE + bends / (sizes + 1e-300), allowed)).all():
            return ""
        worst = int(errors.max(axis=0).argmax())
        culprit = culprit or _culprit(simulator, parts[:, worst], changes[:, worst])
        allowed = _NOISE_LEFT * errors.max()
    return _WRONG.format(output.detail, culprit)


def _culprit(simulator: Simulator, parts: Array, changes: Array) -> str:
    """Names a factor on all the slopes, or on just one of them, that would explain these changes."""
    suspects = np.column_stack([parts.sum(axis=1), parts])
    missing = changes - suspects[:, 0]
    shares = missing @ suspects / np.maximum((suspects**2).sum(axis=0), 1e-300)
    left = np.linalg.norm(missing[:, None] - shares * suspects, axis=0)
    (found,) = np.nonzero(
        left <= _EXPLAINED * min(np.linalg.norm(missing), np.linalg.norm(changes))
    )
    if not len(found) or (found[0] and len(found) > 1) or shares[found[0]] == -1:
        return ""
    names = ["it", *(f"its slope by {name}" for name in column_names(simulator.spec.inputs))]
    return f": {names[found[0]]} seems to be {1 / (1 + shares[found[0]]):.2g} times the true one"


def _rows(evaluated: Evaluated, nodes: tuple[Node, ...]) -> Array:
    return to_rows(evaluated.compute(Program(nodes)), len(evaluated.verdict))


def _slopes(evaluated: Evaluated, gradient: Node, output: Node) -> Array:
    """Shape (points, the output's elements, the simulator's input values)."""
    return _rows(evaluated, (gradient,)).reshape(len(evaluated.verdict), output.size, -1)


def linearised(responses: Responses, centre: Array, u: Array) -> Evaluated:
    """The values at points near one that has been run, with each simulator replaced by its tangent plane."""
    problem, there = responses.problem, responses.recall(centre[None])
    near = Evaluated(values := problem.vector.to_physical(u), np.repeat(there.verdict, len(u)))
    for simulator in problem.simulators:
        moves = _rows(near, simulator.inputs) - _rows(there, simulator.inputs)
        for output in simulator.outputs:
            rows = _rows(there, (output,)) + np.zeros((len(u), 1))
            if gradient := problem.gradients.get(output):
                rows += moves @ _slopes(there, gradient, output)[0].T
            values[output] = rows.T if output.length else rows[:, 0]
    return near


def slopes_of_runs(responses: Responses, output: Node, nodes: list[Node], inputs: Array) -> Array:
    """An output's gradient by these `nodes`, among which are its simulator's inputs, in runs that have
    been made with these values of them. Shape (runs, the output's elements, the nodes' values)."""
    pairs = zip(responses.problem.simulators, responses.runners, strict=True)
    simulator, runner = next(pair for pair in pairs if output in pair[0].outputs)
    places = from_rows(nodes, np.arange(inputs.shape[1])[None])
    columns = to_rows((places[node] for node in simulator.inputs), 1)[0]
    with responses.turn:
        made = [runner.known.get(key) for key in runner.keys(inputs[:, columns])]
    values = with_unconverted(from_rows(nodes, inputs))
    values |= from_rows(simulator.outputs, values_of(made, width(simulator.spec.outputs)))
    program = Program([responses.problem.gradients[output]], values.__contains__)
    given = to_rows(program(values, len(inputs)), len(inputs))
    slopes = np.zeros((inputs.shape[1], output.size, len(inputs)))
    # Two ports may be given the same value.
    np.add.at(slopes, columns, given.reshape(len(inputs), output.size, -1).T)
    return slopes.T
