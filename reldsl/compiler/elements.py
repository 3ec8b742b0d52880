"""The single variables that a `correlation` or `copula` statement names."""

from typing import NamedTuple

from reldsl.compiler.built_ins.statistics import variable_in
from reldsl.compiler.expressions import compile_value
from reldsl.compiler.scope import Scope
from reldsl.errors import Fault
from reldsl.problem.marginal import Marginal
from reldsl.problem.variable import Variable
from reldsl.syntax import tree


class Element(NamedTuple):
    name: str
    variable: Variable
    place: int

    @property
    def marginal(self) -> Marginal:
        return self.variable.marginal.element(self.place)

    @property
    def is_random(self) -> bool:
        return bool(self.variable.is_random[self.place])


def elements_of(scope: Scope, subject: tree.Expression, statement: str, form: str) -> list[Element]:
    if (found := variable_in(scope, compile_value(scope, subject).node)) is None:
        joined = "be correlated" if statement == "correlation" else "have a copula"
        raise Fault(f"only random variables can {joined}", form, subject.span)
    variable, chosen = found
    if variable.is_conditional:
        help = "its parameters already say how it depends on the others"
        raise Fault(f"{variable.name} is conditional: it takes no {statement}", help, subject.span)
    elements = [Element(name, variable, place) for place, name in enumerate(variable.names)]
    return elements[chosen] if isinstance(chosen, slice) else [elements[chosen]]
