"""Functions of a variable's declared distribution."""

import numpy as np

from reldsl.compiler.built_ins.signature import Arguments, BuiltIn
from reldsl.compiler.scope import Scope, Value
from reldsl.compiler.units import rules
from reldsl.compiler.vectors import check_lengths, refuse_matrix
from reldsl.errors import Fault
from reldsl.problem.graph import Node, apply, constant
from reldsl.problem.marginal import Marginal
from reldsl.problem.marginal_maps import MarginalMap
from reldsl.problem.variable import Variable
from reldsl.units.unit import snapped

# A mean this small beside the standard deviation is the rounding of an integral that is 0.
_NOUGHT = 1e-13


def variable_in(scope: Scope, node: Node) -> tuple[Variable, int | slice] | None:
    """The variable that this is, or is an element or a slice of."""
    whole = node.arguments[0] if node.operation == "index" else node
    if whole.operation != "variable":
        return None
    return scope.variables[whole.detail], slice(None) if node is whole else node.detail


def _marginal(scope: Scope, call: Arguments) -> Marginal:
    subject = call.values["X"]
    if (found := variable_in(scope, subject.node)) is None:
        message = f"{call.function} takes a random variable, and {scope.quoted(subject)} is none"
        help = "name a variable that is declared with '~', or an element of one"
        raise Fault(message, help, subject.span)
    variable, place = found
    if variable.is_conditional:
        message = f"{variable.name} is conditional, so it has no distribution of its own"
        raise Fault(message, "write the value in terms of its parameters", subject.span)
    return variable.marginal.element(place)


def _moment(scope: Scope, call: Arguments) -> Value:
    subject, marginal, is_mean = call.values["X"], _marginal(scope, call), call.function != "std"
    count = 1 if marginal.is_alike else subject.node.size
    means, spreads = np.transpose([marginal.element(index).moments() for index in range(count)])
    values = (
        np.where(np.abs(means) < _NOUGHT * np.nan_to_num(spreads, posinf=0), 0, means)
        if is_mean
        else spreads
    )
    if not np.isfinite(values).all():
        message = f"{scope.quoted(subject)} has no finite {'mean' if is_mean else 'variance'}"
        raise Fault(message, "its tail is too heavy; use quantile(X, p), or give it bounds")
    values = np.broadcast_to([*map(snapped, values)], subject.node.size)
    node = constant(values if subject.node.length else values[0], call.span)
    return Value(node, subject.unit if is_mean else subject.unit.difference)


def _through(scope: Scope, call: Arguments, node: Node, is_to_score: bool) -> Node:
    subject, other = call.values.values()
    refuse_matrix(other, f"an argument of {call.function}")
    check_lengths(scope, [subject, other], call.span)
    if subject.node.length and not node.length:
        node = apply("+", node, constant(np.zeros(subject.node.length)))
    marginal = _marginal(scope, call)
    operation = "steps" if marginal.family.is_discrete else "map"
    return apply(operation, node, detail=MarginalMap(marginal, is_to_score), span=call.span)


def _quantile(scope: Scope, call: Arguments) -> Value:
    subject, given = call.values.values()
    p = rules.plain(scope, given, "a probability")
    if p.is_constant and not ((p.detail > 0) & (p.detail < 1)).all():
        help = "write the 5 % fractile as quantile(X, 0.05)"
        raise Fault("this probability must lie strictly between 0 and 1", help, given.span)
    score = apply("normal_quantile", p, span=call.span)
    return Value(_through(scope, call, score, is_to_score=False), subject.unit)


def _cdf(scope: Scope, call: Arguments) -> Value:
    subject, x = call.values.values()
    nodes, _ = rules.alike(scope, [subject, x], "compare these", subject.unit)
    score = _through(scope, call, nodes[1], is_to_score=True)
    return Value(apply("normal_cdf", score, span=call.span))


STATISTICS = {
    "quantile": BuiltIn(_quantile, ("X", "p"), takes_names=True),
    "cdf": BuiltIn(_cdf, ("X", "x"), takes_names=True),
    **dict.fromkeys(("expectation", "std"), BuiltIn(_moment, ("X",))),
}
