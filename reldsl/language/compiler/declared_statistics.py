"""Functions of a variable's declared distribution: its moments, fractiles and tolerance bounds."""

from functools import cache, partial

import numpy as np

from reldsl.distributions.marginal import Marginal, MarginalMap
from reldsl.errors import Fault
from reldsl.language.compiler import unit_rules
from reldsl.language.compiler.built_ins import Arguments, BuiltIn
from reldsl.language.compiler.scope import Scope, Value
from reldsl.language.compiler.vectors import check_lengths, refuse_matrix
from reldsl.problem.graph import Node, apply, constant
from reldsl.problem.variable import Variable
from reldsl.support.arrays import Array
from reldsl.units.unit import snapped

# A mean this small beside the standard deviation is the rounding of an integral that is 0.
_NOUGHT = 1e-13
_TWO_SIDED = np.array([0.025, 0.975])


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


def _of_the_prior(scope: Scope, call: Arguments, node: Node) -> Node:
    """Notes that a value rests on its subject's declared distribution, whatever is observed."""
    if found := variable_in(scope, call.values["X"].node):
        scope.priors[node] = frozenset([found[0]])
    return node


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
    return Value(
        _of_the_prior(scope, call, node), subject.unit if is_mean else subject.unit.difference
    )


def _through(scope: Scope, call: Arguments, node: Node, is_to_score: bool) -> Node:
    subject, other, *_ = call.values.values()
    refuse_matrix(other, f"an argument of {call.function}")
    check_lengths(scope, [subject, other], call.span)
    if subject.node.length and not node.length:
        node = apply("+", node, constant(np.zeros(subject.node.length)))
    marginal = _marginal(scope, call)
    operation = "steps" if marginal.family.is_discrete else "map"
    return apply(operation, node, detail=MarginalMap(marginal, is_to_score), span=call.span)


def share_of(scope: Scope, given: Value) -> Node:
    """The probability below a fractile."""
    p = unit_rules.plain(scope, given, "a probability")
    if p.is_constant and not ((p.detail > 0) & (p.detail < 1)).all():
        help = "write the 5 % fractile as quantile(X, 0.05)"
        raise Fault("this probability must lie strictly between 0 and 1", help, given.span)
    return p


def _quantile(scope: Scope, call: Arguments) -> Value:
    subject, p = call.values["X"], share_of(scope, call.values["p"])
    score = apply("normal_quantile", p, span=call.span)
    node = _through(scope, call, score, is_to_score=False)
    found = variable_in(scope, subject.node)
    if "confidence" in call.values:
        node = _tolerance_bound(scope, call, score, node)
    elif found and found[0].fit and node.is_constant:
        scope.fit_intervals[node] = partial(_fractile_bounds, *found, score, node, _TWO_SIDED)
    return Value(_of_the_prior(scope, call, node), subject.unit)


def _fractile_bounds(
    variable: Variable, place: int | slice, score: Node, fractile: Node, confidences: Array
) -> Array:
    """A row for each element of the fractile: the values that it stays below with these probabilities."""
    assert variable.fit and variable.fit.fractile_bounds
    scores = variable.marginal.element(place).score_of_one_draw(score.detail)
    scores = np.broadcast_to(scores.ravel(), fractile.size)
    confidences = np.broadcast_to(confidences, (fractile.size, confidences.shape[-1]))
    of_the_fit = variable.fit.fractile_bounds
    bounds = cache(lambda z, *own: of_the_fit(z, np.array(own)))
    return np.array([bounds(z, *own) for z, own in zip(scores, confidences, strict=True)])


def _tolerance_bound(scope: Scope, call: Arguments, score: Node, fractile: Node) -> Node:
    subject, given = call.values["X"], call.values["confidence"]
    found, level = variable_in(scope, subject.node), unit_rules.plain(scope, given, "a confidence")
    if not (found and found[0].fit):
        message = f"{scope.quoted(subject)} is not fitted to data, so its fractile has no statistical error"
        raise Fault(message, "remove 'confidence', or declare it with data = ...", given.span)
    if not level.is_constant or level.length or not 0.5 <= level.detail.item() < 1:
        help = "write confidence = 0.95; the side of the bound follows from p"
        raise Fault("a confidence is one constant from 0.5 to below 1", help, given.span)
    if not score.is_constant:
        help = "use numbers and constants here"
        raise Fault("a tolerance bound takes a constant probability", help, call.values["p"].span)
    sides = np.where(score.detail < 0, 1 - level.detail, level.detail)
    bounds = _fractile_bounds(*found, score, fractile, sides)[:, 0]
    if not np.isfinite(bounds).all():
        message = "these data put no bound on the fractile at this confidence"
        raise Fault(message, "lower the confidence, or fit a family with fewer parameters")
    return constant(bounds if fractile.length else bounds[0], call.span, fractile.threshold)


def _cdf(scope: Scope, call: Arguments) -> Value:
    subject, x = call.values.values()
    nodes, _ = unit_rules.alike(scope, [subject, x], "compare these", subject.unit)
    score = _through(scope, call, nodes[1], is_to_score=True)
    return Value(_of_the_prior(scope, call, apply("normal_cdf", score, span=call.span)))


STATISTICS = {
    "quantile": BuiltIn(_quantile, ("X", "p"), ("confidence",), takes_names=True),
    "cdf": BuiltIn(_cdf, ("X", "x"), takes_names=True),
    **dict.fromkeys(("expectation", "std"), BuiltIn(_moment, ("X",))),
}
