"""The statements `approximation` and `gradient`, which say more of a simulator's output."""

from collections.abc import Mapping, Sequence

from reldsl.errors import Fault, Span
from reldsl.language.compiler import unit_rules
from reldsl.language.compiler.expressions import compile_value
from reldsl.language.compiler.scope import Reported, Scope, Value
from reldsl.language.compiler.vectors import refuse_matrix, refuse_threshold
from reldsl.language.syntax import tree
from reldsl.language.syntax.parser import STATEMENT_FORMS
from reldsl.problem.graph import Node, ancestry, substitute, unconverted
from reldsl.problem.problem import Problem, Simulator, one_of_each
from reldsl.problem.simulator import width
from reldsl.units.unit import PLAIN, Unit


class Aids:
    def __init__(self, scope: Scope) -> None:
        self._scope, self._simulators = scope, scope.simulators
        # Each by the output that it is of.
        self.approximations: dict[Node, Node] = {}
        self.gradients: dict[Node, Node] = {}
        self._spans: dict[Node, Span] = {}

    def add(self, statement: tree.Aid) -> None:
        word, span = statement.name.text, statement.value.span
        known = self.gradients if word == "gradient" else self.approximations
        # Its names count as used even if the statement has a fault.
        value = compile_value(self._scope, statement.value)
        output, simulator = self._subject(word, statement.subjects)
        if output.node in known:
            message = f"'{output.node.detail}' has its {word} already"
            raise Fault(message, "keep one", statement.subjects.span)
        refuse_matrix(value, f"the {word}")
        refuse_threshold(value.node, span, f"the {word} of '{output.node.detail}'")
        try:
            check = self._gradient if word == "gradient" else self._approximation
            known[output.node] = check(output, simulator, value)
        except Fault as fault:
            raise Fault(fault.message, fault.help, span) from None
        if word == "approximation":
            self._spans[output.node] = self._scope.placed(span)

    def _subject(self, word: str, call: tree.Call) -> tuple[Value, Simulator]:
        name = call.positional[0] if len(call.positional) == 1 and not call.named else None
        if not isinstance(name, tree.Name):
            message = f"{word} takes the name of one output of a simulator"
            raise Fault(message, f"write {STATEMENT_FORMS[word]}", call.span)
        if (symbol := self._scope.mention(name)).kind != "output":
            help = "name one of the 'outputs' of a simulator's block"
            raise Fault(f"'{name.text}' is not an output of a simulator", help, name.span)
        owners = self._owners([symbol.value.node]) if symbol.value else []
        if symbol.value is None or not owners:
            raise Reported
        return symbol.value._replace(span=self._scope.placed(name.span)), owners[0]

    def _owners(self, nodes: Sequence[Node]) -> list[Simulator]:
        return [simulator for simulator in self._simulators if {*nodes} & {*simulator.outputs}]

    def _approximation(self, output: Value, simulator: Simulator, value: Value) -> Node:
        name = output.node.detail
        if value.node.length != output.node.length:
            message = f"'{name}' is {_shape(output.node)}, but this is {_shape(value.node)}"
            raise Fault(message, "give one value for each of the output's")
        behind = ancestry([value.node], lambda node: node in simulator.inputs)
        for source in self._owners([node for node in behind if node not in simulator.inputs]):
            if simulator.spec.table and source is not simulator:
                message = (
                    f"simulator '{simulator.spec.name}' is a table, and takes no cheap simulator"
                )
                raise Fault(message, "approximate it by a formula of its inputs")
            if source.spec is simulator.spec:
                message = f"this needs a run of simulator '{source.spec.name}' itself"
                raise Fault(message, "use a formula of its inputs, or another simulator")
            if source.spec.manual or source.spec.table:
                kind = "manual" if source.spec.manual else "a table"
                message = f"simulator '{source.spec.name}' is {kind}, and cannot be a cheap one"
                raise Fault(message, "an approximation is run hundreds of times")
        if value.node.is_constant and value.span:
            message = f"a constant says nothing of how '{name}' varies"
            self._scope.warn(value.span, message, "write a formula of the simulator's inputs")
        return unit_rules.alike(self._scope, [output, value], "approximate this", output.unit)[0][1]

    def _gradient(self, output: Value, simulator: Simulator, value: Value) -> Node:
        name, spec = output.node.detail, simulator.spec
        if spec.table:
            help = "remove it; a gradient is checked by runs of its own"
            raise Fault(f"simulator '{spec.name}' is a table, and takes no gradient", help)
        count = output.node.size * width(spec.inputs)
        if value.node.size != count:
            message = f"the gradient of '{name}' has {count} values, but this has {value.node.size}"
            help = "give a slope for each value in 'inputs', constants too, in that order"
            raise Fault(message, help + f"; first all of {name}[1]" * bool(output.node.length))
        given = {*simulator.inputs, *map(unconverted, simulator.inputs), *simulator.outputs}
        for node in ancestry([value.node], given.__contains__):
            if node.operation in ("variable", "output") and node not in given:
                message = f"'{node.detail}' is no input or output of simulator '{spec.name}'"
                raise Fault(message, "a gradient must follow from the run that it is of")
        units = dict(spec.units)
        for port in spec.inputs if value.unit else ():
            per_input = units.get(port.name, PLAIN).difference.to_power(-1)
            slope = Unit.of([*output.unit.difference.powers, *per_input.powers])
            is_same = unit_rules.are_alike(slope, value.unit)
            if not (is_same and unit_rules.converted(value, slope) is value.node):
                message = (
                    f"the slope by '{port.name}' is in {slope or 1}, but this is in {value.unit}"
                )
                raise Fault(
                    message, "declare it without a unit: each slope is in those of the ports"
                )
        return value.node

    def of_load_cases(self, aids: Mapping[Node, Node]) -> dict[Node, Node]:
        """These aids, and each for its output's load cases if it rests on the run's own ports alone."""
        found = dict(aids)
        for output, aid in aids.items():
            (owner,) = self._owners([output])
            for case in (s for s in self._simulators if s.spec is owner.spec and s.is_load_case):
                if (own := _for_load_case(aid, owner, case)) is not None:
                    found[case.outputs[owner.outputs.index(output)]] = own
        return found

    def check(self, problem: Problem) -> None:
        """Faults that show only once the limit states are known."""
        costly = {simulator.spec.name for simulator in problem.simulators}
        for output, approximation in self.approximations.items():
            (owner,) = self._owners([output])
            behind = ancestry([approximation], owner.inputs.__contains__)
            for source in self._owners([node for node in behind if node not in owner.inputs]):
                if {source.spec.name, owner.spec.name} <= costly:
                    message = f"simulator '{source.spec.name}' cannot be a cheap one, since pf rests on it"
                    help = "declare it a second time under another name, or use a formula"
                    self._scope.error(self._spans[output], message, help)
        used = set(ancestry(self.approximations.values()))
        cheap = {own.spec.name for own in self._owners([*used])}
        for simulator in one_of_each(self._simulators):
            if simulator.relative_cost and simulator.spec.name not in cheap:
                name = simulator.spec.name
                message = f"simulator '{name}' has a relative_cost, but approximates nothing"
                help = (
                    f"add approximation(y) = {simulator.outputs[0].detail}, for a costly output y"
                )
                self._scope.warn(self._scope.symbols[name].span, message, help)


def _for_load_case(aid: Node, declared: Simulator, case: Simulator) -> Node | None:
    """None if it is unknown how the aid changes, as when a constant has gone into its numbers."""
    pairs = zip(declared.inputs + declared.outputs, case.inputs + case.outputs, strict=True)
    moved = {old: new for old, new in pairs if old is not new}
    behind = ancestry([aid], moved.__contains__)
    sources = {node for node in behind if node.operation == "output"}
    # A gradient of outputs alone holds for every run.
    is_of_outputs = sources and all(node.operation != "variable" for node in behind)
    lost = {*moved.keys() - {*declared.outputs}} - {*behind}
    if sources - moved.keys() or (lost and not is_of_outputs):
        return None
    for old, new in moved.items():
        aid = substitute(aid, old, new)
    return aid


def _shape(node: Node) -> str:
    return f"a vector of {node.length}" if node.length else "one number"
