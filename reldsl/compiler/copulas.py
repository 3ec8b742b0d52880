"""Copula statements."""

import math
from collections.abc import Container

from reldsl.compiler.elements import elements_of
from reldsl.compiler.expressions import compile_number
from reldsl.compiler.scope import Scope
from reldsl.errors import Fault, Span
from reldsl.messages.spelling import suggest
from reldsl.problem.copulas import COPULAS, Copula
from reldsl.syntax import tree

# Gumbel's and Frank's take time in the square of this.
MAX_JOINED = 100
# Beyond these, probabilities of 1e-15 need numbers that a double cannot hold.
_STRONGEST_TAU, _FEWEST_DF = 0.99, 1.0
_FORM = "write copula(A, B) = Clayton(tau = 0.5), or copula(P) = ... for a vector"
_SYNONYMS = {"studentt": "Student", "t": "Student", "gumbelhougaard": "Gumbel"}


class Copulas:
    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self.found: list[Copula] = []
        self._places: dict[str, Span] = {}

    def add(self, statement: tree.Copula) -> None:
        scope, subjects = self._scope, statement.subjects
        elements = [
            e for own in subjects.positional for e in elements_of(scope, own, "copula", _FORM)
        ]
        names = [element.name for element in elements]
        if subjects.named or len(names) < 2 or len({*names}) < len(names):
            raise Fault("a copula joins two or more different variables", _FORM, subjects.span)
        if len(names) > MAX_JOINED:
            message = f"a copula joins more than the limit of {MAX_JOINED} variables"
            raise Fault(
                message, "use 'correlation', or a common cause as a variable", subjects.span
            )
        family, tau, df = self._family(statement.family, len(names))
        for name in names:
            if earlier := self._places.get(name):
                message = f"{name} has a copula already, on {scope.line_of(earlier)}"
                raise Fault(message, "join all the variables in one statement", subjects.span)
        self._places |= dict.fromkeys(names, scope.placed(subjects.span))
        random = tuple(element.name for element in elements if element.is_random)
        if len(random) > 1 and (tau or df):
            self.found.append(Copula(family, tau, df, random))

    def check_apart_from(self, correlated: Container[str]) -> None:
        for span, name in {
            span: name for name, span in self._places.items() if name in correlated
        }.items():
            help = "a variable has one or the other; 'correlation' is the Gaussian copula"
            self._scope.error(span, f"{name} has both a copula and a correlation", help)

    def _family(self, call: tree.Expression, count: int) -> tuple[str, float, float | None]:
        if not isinstance(call, tree.Call):
            raise Fault("a family of copulas belongs here", _FORM, call.span)
        written = call.function.text
        family = next((own for own in COPULAS if own.casefold() == written.casefold()), None)
        if family is None:
            help = suggest(written, COPULAS, f"the copulas are {', '.join(COPULAS)}", _SYNONYMS)
            if written.casefold() in ("normal", "gaussian", "gauss"):
                help = "write correlation(A, B, kind = copula) = ..."
            raise Fault(f"unknown copula '{written}'", help, call.function.span)
        entries = self._scope.entries(call.named)
        if call.positional or entries.keys() != {*COPULAS[family]}:
            form = ", ".join(f"{key} = ..." for key in COPULAS[family])
            help = f"write {family}({form}); tau is Kendall's rank correlation"
            raise Fault(f"these are not the parameters of {family}", help, call.span)
        values = {
            key: compile_number(self._scope, e.value, f"'{key}'") for key, e in entries.items()
        }
        least = 0.0 if family == "Gumbel" or count > 2 else -_STRONGEST_TAU
        if family == "Student":
            # Equal correlations of n variables must exceed -1 / (n - 1).
            least = -_STRONGEST_TAU * 2 / math.pi * math.asin(1 / (count - 1))
        if not least <= values["tau"] <= _STRONGEST_TAU:
            message = f"a {family} copula of {count} variables cannot have tau = {values['tau']:g}"
            help = f"it lies from {least:.3g} to {_STRONGEST_TAU}; for full dependence use 'let'"
            raise Fault(message, help, entries["tau"].value.span)
        if values.get("df", _FEWEST_DF) < _FEWEST_DF:
            raise Fault("'df' must be at least 1", "3 to 10 is usual", entries["df"].value.span)
        return family, values["tau"], values.get("df")
