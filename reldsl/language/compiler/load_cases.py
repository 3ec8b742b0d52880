"""A simulator's output called with some inputs replaced: a load case of the same structure.

Each load case is one more `Simulator` of the problem, with the block's own spec and so its runs and store.
"""

from collections.abc import Hashable, Mapping
from dataclasses import replace

from reldsl.errors import Fault, Span
from reldsl.language.compiler import unit_rules
from reldsl.language.compiler.scope import Reported, Scope, Value
from reldsl.language.compiler.vectors import refuse_matrix, refuse_threshold
from reldsl.language.syntax import tree
from reldsl.problem.graph import Node, ancestry, apply, constant, is_source, is_whole_number
from reldsl.problem.problem import Simulator
from reldsl.problem.simulator import Port
from reldsl.support.messages import suggest
from reldsl.units.unit import PLAIN

# Of one simulator. Each takes a run at every point, so with more no budget would reach a first design.
MAX_LOAD_CASES = 100
_LABEL_DIGITS = 6


def replaced_inputs(scope: Scope, call: tree.Call) -> dict[str, tree.Expression]:
    name, simulator = call.function.text, _declared(scope, call)
    ports = [port.name for port in simulator.spec.inputs]
    if call.positional or not call.named:
        help = f"name the inputs that differ, as in {name}({ports[0]} = ...)"
        raise Fault("a load case takes its inputs by name", help, call.span)
    given: dict[str, tree.Expression] = {}
    for entry in call.named:
        if (key := entry.key.text) not in ports:
            help = suggest(key, ports, f"its inputs are {', '.join(ports)[:200]}")
            message = f"simulator '{simulator.spec.name}' has no input '{key}'"
            raise Fault(message, help, entry.key.span)
        if given.setdefault(key, entry.value) is not entry.value:
            raise Fault(f"'{key}' is given twice", "keep one", entry.key.span)
        scope.symbols[key].uses.append(scope.placed(entry.key.span))
    return given


def _declared(scope: Scope, call: tree.Call) -> Simulator:
    output = scope.look_up(call.function).value
    for simulator in scope.simulators if output else ():
        if output and output.node in simulator.outputs:
            return simulator
    raise Reported


def load_case(scope: Scope, call: tree.Call, given: Mapping[str, Value], span: Span) -> Value:
    """The output with these inputs. A vector for an input that takes one value gives a vector."""
    simulator, output = _declared(scope, call), scope.symbols[call.function.text].value
    assert output is not None
    ports = {port.name: port for port in simulator.spec.inputs}
    nodes = {name: _for_port(scope, simulator, ports[name], own) for name, own in given.items()}
    lists = {name: node for name, node in nodes.items() if node.length != ports[name].length}
    if len(counts := {node.size for node in lists.values()}) > 1:
        message = f"vectors of length {min(counts)} and {max(counts)} cannot be combined"
        raise Fault(message, "give one value of each for every load case")
    if lists and output.node.length:
        message = (
            f"'{call.function.text}' is a vector, and cannot be one for each of several values"
        )
        raise Fault(message, "write a call for each value")
    found = []
    for place in range(max(counts, default=1)):
        own = nodes | {name: _element(node, place) for name, node in lists.items()}
        words = [
            f"{name} = {node.detail.item():.{_LABEL_DIGITS}g}"
            if node.is_constant and not node.length
            else f"{name} = {scope.quoted(given[name])[1:-1]}" + f"[{place + 1}]" * (name in lists)
            for name, node in own.items()
        ]
        case = _with_inputs(scope, simulator, own, ", ".join(words), span)
        found.append(case.outputs[simulator.outputs.index(output.node)])
    return Value(apply("vector", *found, span=span) if lists else found[0], output.unit)


def _element(vector: Node, place: int) -> Node:
    if vector.operation == "vector":
        return vector.arguments[place]
    return apply("index", vector, detail=place, span=vector.span)


def _for_port(scope: Scope, simulator: Simulator, port: Port, value: Value) -> Node:
    """In the port's unit, and with its length if that is a vector's."""
    refuse_matrix(value, "an input")
    refuse_threshold(value.node, value.span, "a simulator")
    unit = dict(simulator.spec.units).get(port.name, PLAIN)
    is_zero = unit_rules.is_bare_zero(value) and not unit.zero
    is_bare = not (value.unit or value.unit.is_computed or unit.is_number)
    if not is_zero and (is_bare or not unit_rules.are_alike(value.unit, unit)):
        sides = (scope.quoted(value), value.unit), (f"the input {port.name}", unit)
        fault = unit_rules.mismatch("pass this on", *sides)
        raise Fault(fault.message, fault.help, value.span)
    node = unit_rules.converted(value, unit)
    if port.name in simulator.spec.whole and not is_whole_number(
        node, scope.counts, may_be_fixed=True
    ):
        message = f"the simulator gets {port.name} as a whole number, and this may be none"
        raise Fault(message, "give a whole number, or round(...) it", value.span)
    if port.length and not node.length:
        return apply("*", node, constant([1.0] * port.length), span=value.span)
    if port.length and node.length != port.length:
        message = f"the input {port.name} has {port.length} values, and this has {node.length}"
        raise Fault(message, "give as many, or one for all", value.span)
    return node


def _with_inputs(
    scope: Scope, declared: Simulator, given: Mapping[str, Node], label: str, span: Span
) -> Simulator:
    """The same inputs give the same load case, wherever they are written and for whichever output."""
    pairs = zip(declared.spec.inputs, declared.inputs, strict=True)
    inputs = tuple(given.get(port.name, node) for port, node in pairs)
    known = [own for own in scope.simulators if own.spec is declared.spec]
    forms = _forms([*inputs, *(node for own in known for node in own.inputs)])
    for own in known:
        if [*map(forms.get, own.inputs)] == [*map(forms.get, inputs)]:
            return own
    if len(known) > MAX_LOAD_CASES:
        name = declared.spec.name
        message = f"simulator '{name}' has more than the limit of {MAX_LOAD_CASES} load cases"
        raise Fault(message, "each takes a run at every point: let one run give them as a vector")
    outputs = tuple(
        replace(node, arguments=inputs, detail=f"{node.detail}({label})", span=span)
        for node in declared.outputs
    )
    scope.simulators.append(replace(declared, inputs=inputs, outputs=outputs, is_load_case=True))
    return scope.simulators[-1]


def _forms(nodes: list[Node]) -> dict[Node, int]:
    """A number for each node, which is the same for two that compute the same in the same way."""
    numbers, forms = dict[Hashable, int](), dict[Node, int]()
    for node in ancestry(nodes, is_source):
        form: Hashable = node
        if node.is_constant:
            form = node.detail.shape, (node.detail + 0.0).tobytes()
        elif not is_source(node):
            form = node.operation, repr(node.detail), *(forms[own] for own in node.arguments)
        forms[node] = numbers.setdefault(form, len(numbers))
    return forms
