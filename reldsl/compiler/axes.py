"""The `over` of limit states."""

import numpy as np

from reldsl.compiler.expressions import compile_constant
from reldsl.compiler.scope import Scope
from reldsl.compiler.vectors import refuse_matrix
from reldsl.errors import Fault, Span
from reldsl.problem.axis import Axis
from reldsl.problem.graph import Node, apply, constant
from reldsl.syntax import tree


class Axes:
    """A model has one, which any of its limit states may share."""

    def __init__(self, scope: Scope) -> None:
        self._scope, self._terms = scope, dict[Node, Node]()
        self.found: Axis | None = None

    def least_over(self, written: tree.Expression, margins: Node, span: Span) -> Node:
        """The margin of a limit state that fails where any of these does."""
        count = len(self._axis(written).at)
        if margins.length not in (None, count):
            message = f"it compares {margins.length} values, but the axis has {count}"
            raise Fault(message, "give one value, or one for each point of the axis", span)
        if margins.length is None:
            margins = apply("*", margins, constant(np.ones(count)), span=margins.span)
        margin = apply("least", margins, span=margins.span)
        self._terms[margin] = margins
        return margin

    def _axis(self, written: tree.Expression) -> Axis:
        scope = self._scope
        value = compile_constant(scope, written, "an axis")
        refuse_matrix(value, "an axis")
        if not value.node.length:
            help = "write its times or places, as in: const t = range(1, 50)"
            raise Fault("an axis is a vector", help, written.span)
        name, at = " ".join(scope.text(written.span).split()), value.node.detail[:, 0]
        if self.found is None:
            self.found = Axis(name, at, str(value.unit), self._terms)
            if (np.diff(at) <= 0).any():
                help = "'cumulative' follows the order in which they are written"
                scope.warn(written.span, "the points of this axis do not rise", help)
        elif not np.array_equal(at, self.found.at) or str(value.unit) != self.found.unit:
            message = f"the model has another axis already, '{self.found.name}'"
            help = "use that one, or take max(...) or min(...) in this limit state"
            raise Fault(message, help, written.span)
        return self.found
