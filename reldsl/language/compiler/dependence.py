"""The statements `correlation` and `copula`."""

import math
from collections.abc import Container, Iterator, Mapping
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from reldsl.distributions.copulas import COPULAS, Copula
from reldsl.distributions.fields import Entries
from reldsl.distributions.marginal import Marginal
from reldsl.distributions.nataf import (
    Series,
    Unreachable,
    copula_from_series,
    copula_from_spearman,
    hermite_coefficients,
    rank_coefficients,
)
from reldsl.errors import Fault, Span
from reldsl.language.compiler.declared_statistics import variable_in
from reldsl.language.compiler.expressions import (
    compile_constant,
    compile_number,
    compile_value,
    one_number,
)
from reldsl.language.compiler.fields import field_modes
from reldsl.language.compiler.scope import Scope
from reldsl.language.compiler.unit_rules import plain
from reldsl.language.compiler.vectors import LARGEST_WHOLE, is_matrix, refuse_threshold
from reldsl.language.syntax import tree
from reldsl.problem.graph import Node
from reldsl.problem.random_vector import CorrelatedPairs, RandomVector
from reldsl.problem.variable import Variable
from reldsl.support.arrays import Array
from reldsl.support.messages import suggest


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


# --- Correlation statements, converted to the Gaussian copula.

MAX_CORRELATED = LARGEST_WHOLE
# A matrix is taken as valid if it is this near to a valid one: entries rounded to three decimals are.
_ROUNDING = 0.002
# A change this small is the computer's own rounding, and not worth a word.
_UNNOTICED = 1e-6
_LEAST_EIGENVALUE = 1e-10
KINDS = ("pearson", "spearman", "copula")
_FORM = "write correlation(R, S) = 0.3, or correlation(P) = 0.3 for a vector"


class _Pairs(NamedTuple):
    elements: list[Element]
    # A row for each pair, with the places of its two elements.
    ends: Array
    values: Array
    kind: str

    def in_words(self, place: int) -> str:
        return " and ".join(self.elements[end].name for end in self.ends[place])


class _Field(NamedTuple):
    modes: Array
    elements: list[Element]
    kind: str
    entries: Entries


class Correlations:
    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        # The place of each element that is in a pair, and for each two whether they are one.
        self._names: dict[str, int] = {}
        self._is_given = np.zeros((MAX_CORRELATED, MAX_CORRELATED), bool)
        # Of each statement: the places of its pairs, and their correlations as written and of the copula.
        self._given = [(np.empty((0, 2), int), np.empty(0), np.empty(0))]
        self._fields: dict[Variable, _Field] = {}
        self._places: dict[str, dict[str, Array]] = {}
        self._span: Span | None = None
        self._coefficients = cache(lambda element: hermite_coefficients(element.marginal))
        self._rank_coefficients = cache(lambda element: rank_coefficients(element.marginal))

    @property
    def correlated(self) -> set[str]:
        of_fields = {name for variable in self._fields for name in variable.names}
        return self._as_pairs().linked | of_fields

    def _as_pairs(self, is_as_written: bool = False) -> CorrelatedPairs:
        ends, written, converted = map(np.concatenate, zip(*self._given, strict=True))
        values = written if is_as_written else converted
        return CorrelatedPairs([*self._names], ends[values != 0], values[values != 0])

    def add(self, statement: tree.Correlation) -> None:
        self._span, span = self._scope.placed(statement.subjects.span), statement.value.span
        for pairs in self._pairs(statement, self._kind(statement.subjects)):
            ends = np.array([self._names[element.name] for element in pairs.elements])[pairs.ends]
            if (is_repeated := self._is_given[*ends.T]).any():
                message = (
                    f"the correlation of {pairs.in_words(is_repeated.argmax())} is given twice"
                )
                raise Fault(message, "keep one", self._span)
            _check_usable(pairs.values[np.argmin(np.abs(pairs.values) < 1)], span)
            self._is_given[*ends.T] = self._is_given[*ends.T[::-1]] = True
            is_random = np.array([element.is_random for element in pairs.elements])
            rows = np.flatnonzero(is_random[pairs.ends].all(axis=1) & (pairs.values != 0))
            converted = np.zeros(len(ends))
            converted[rows] = self._converted(
                pairs._replace(ends=pairs.ends[rows], values=pairs.values[rows]), span
            )
            self._given.append((ends, pairs.values, converted))

    def joined(self) -> RandomVector:
        """All variables under their copula."""
        modes = {variable.name: field.modes for variable, field in self._fields.items()}
        places = {name: places for name, places in self._places.items() if places}
        return replace(self._paired(), modes=modes, places=places)

    def _paired(self) -> RandomVector:
        """A matrix that is singular but for rounding is replaced by the nearest one that can be
        factorised."""
        variables = tuple(self._scope.variables.values())
        vector = RandomVector(variables, self._as_pairs())
        linked, matrix = vector.copula
        if not len(linked) or (least := np.linalg.eigvalsh(matrix)[0]) > _LEAST_EIGENVALUE:
            return vector
        mended = _positive_definite(matrix)
        if (change := np.abs(mended - matrix).max()) > _ROUNDING:
            self._refuse(
                RandomVector(variables, self._as_pairs(is_as_written=True)).copula[1], least
            )
            return vector
        if change > _UNNOTICED and self._span:
            message = f"the correlations are changed by up to {change:.1g} to be positive definite"
            self._scope.warn(self._span, message, "if they were rounded, give more digits")
        names = [vector.names[index] for index in linked]
        ends = np.argwhere(np.abs(np.triu(mended, 1)) > _LEAST_EIGENVALUE / 1e4)
        return RandomVector(variables, CorrelatedPairs(names, ends, mended[*ends.T]))

    def _refuse(self, written: Array, least: float) -> None:
        message = "the correlations contradict each other: their matrix is not positive definite"
        if np.abs(_positive_definite(written) - written).max() <= _ROUNDING:
            message = (
                "the correlation matrix is valid as written, but not positive definite "
                "after its conversion to the Gaussian copula"
            )
        help = f"the smallest eigenvalue is {least:.3g}; weaken the correlations"
        self._scope.error(self._span, message, help)

    def _converted(self, pairs: _Pairs, span: Span) -> Array:
        elements, ends, values, kind = pairs
        is_discrete = np.array([element.variable.is_discrete for element in elements])
        if kind == "copula" or not len(values):
            return values
        if kind == "spearman" and not is_discrete.any():
            return copula_from_spearman(values)
        coefficients = self._coefficients if kind == "pearson" else self._rank_coefficients
        series: list[Series] = [()] * len(elements)
        for place in np.flatnonzero(np.bincount(ends.ravel())):
            try:
                series[place] = coefficients(elements[place])
            except Fault as fault:
                names = pairs.in_words((ends == place).any(axis=1).argmax())
                raise Fault(f"{names}: {fault.message}", fault.help, span) from None
        try:
            return copula_from_series(values, series, ends)
        except Unreachable as pair:
            word, others = ("Pearson", "kind = spearman or ") if kind == "pearson" else ("rank", "")
            raise Fault(
                f"{pairs.in_words(pair.place)}: these distributions cannot have a {word} correlation "
                f"of {values[pair.place]:g}",
                f"the reachable range is {pair.least:.4g} to {pair.most:.4g}; or write {others}kind = copula",
                span,
            ) from None

    def _kind(self, call: tree.Call) -> str:
        kind = "pearson"
        for key, entry in self._scope.entries(call.named).items():
            if key != "kind":
                raise Fault(f"correlation has no option '{key}'", "write 'kind'", entry.key.span)
            kind = self._scope.text(entry.value.span).strip("\"'").casefold()
            if kind not in KINDS:
                help = suggest(kind, KINDS, "write pearson, spearman or copula")
                raise Fault(f"unknown kind of correlation '{kind}'", help, entry.value.span)
        return kind

    def _pairs(self, statement: tree.Correlation, kind: str) -> Iterator[_Pairs]:
        """The pairs that a statement correlates; none for a field."""
        scope, span = self._scope, statement.subjects.span
        groups = [
            elements_of(scope, s, "correlation", _FORM) for s in statement.subjects.positional
        ]
        for variable in {group[0].variable for group in groups}:
            yield from self._released(variable, span)
        if len(groups) == 1 and len(elements := groups[0]) > 1:
            entries, node = self._matrix(statement.value, len(elements))
            variable = elements[0].variable
            if len(elements) == variable.node.size and self._names.keys().isdisjoint(
                variable.names
            ):
                places = self._places[variable.name] = scope.places.get(node, {})
                arrays = [node.detail] if node.is_constant else places.values()
                key, where = b"".join(array.tobytes() for array in arrays), statement.value.span
                if (modes := field_modes(scope, variable, kind, entries, key, where)) is not None:
                    self._fields[variable] = _Field(modes, elements, kind, entries)
                    return
            _check_apart(scope.places.get(node, {}), entries, statement.value.span)
            yield from self._all_pairs(elements, kind, entries, span)
        elif [len(group) for group in groups] != [1, 1]:
            raise Fault("correlation takes two scalar variables or one vector", _FORM, span)
        elif groups[0] == groups[1]:
            raise Fault("a variable cannot be correlated with itself", _FORM, span)
        else:
            self._count([groups[0][0], groups[1][0]], span)
            value = compile_number(scope, statement.value, "a correlation")
            yield _Pairs([groups[0][0], groups[1][0]], np.array([[0, 1]]), np.array([value]), kind)

    def _released(self, variable: Variable, span: Span) -> Iterator[_Pairs]:
        """A field that gets a further correlation is taken pair by pair after all."""
        if variable in self._fields:
            if variable.node.size > MAX_CORRELATED:
                message = f"{variable.name} is a long field, and takes no further correlation"
                help = "write what it shares with another variable as a variable of its own"
                raise Fault(message, help, span)
            yield from self._all_pairs(*self._fields.pop(variable)[1:], span)

    def _all_pairs(
        self, elements: list[Element], kind: str, entries: Entries, span: Span
    ) -> Iterator[_Pairs]:
        self._count(elements, span)
        places, ends = np.arange(len(elements)), np.transpose(np.triu_indices(len(elements), 1))
        yield _Pairs(elements, ends, entries(places[:, None], places)[*ends.T], kind)

    def _count(self, elements: list[Element], span: Span) -> None:
        for element in elements:
            self._names.setdefault(element.name, len(self._names))
        if len(self._names) > MAX_CORRELATED:
            message = f"more than the limit of {MAX_CORRELATED:,} variables are correlated in pairs"
            help = "correlate a whole vector by a smooth kernel, or write the common cause as a variable"
            raise Fault(message, help, span)

    def _matrix(self, value: tree.Expression, size: int) -> tuple[Entries, Node]:
        scope, purpose = self._scope, "a correlation"
        help = "write it row by row, as in [[1, 0.3], [0.3, 1]], or as exponential(x, length = 6)"
        misshapen = Fault(f"the matrix must be {size} by {size}", help, value.span)
        if isinstance(value, tree.Vector) and len(value.items) != size:
            raise misshapen
        given = compile_constant(scope, value, purpose)
        node = plain(scope, given, purpose)
        if not node.length:
            number = one_number(node, value.span, purpose)
            _check_usable(number, value.span)
            return lambda rows, columns: np.where(rows == columns, 1.0, number), node
        if not is_matrix(node) or node.length != size:
            raise misshapen
        refuse_threshold(node, value.span, purpose)
        entries, places = node.detail, np.arange(size)
        if node.is_constant:
            matrix = node.detail[..., 0]
            entries = lambda rows, columns: matrix[rows, columns]  # noqa: E731
        # Kernels are symmetric, and so is all that is computed from them.
        is_symmetric = not node.is_constant or np.allclose(matrix, matrix.T, atol=1e-9)
        if not is_symmetric or not np.allclose(entries(places, places), 1):
            help = "it must be symmetric, with 1 on the diagonal"
            raise Fault("this is not a correlation matrix", help, value.span)
        return entries, node


def _check_apart(places: Mapping[str, Array], entries: Entries, span: Span) -> None:
    """Checks the spacing of the points of a kernel, by their coordinates."""
    firsts: dict[tuple[float, ...], int] = {}
    for index, point in enumerate(zip(*places.values(), strict=True)):
        first = firsts.setdefault(point, index)
        if first != index and entries(np.array([first]), np.array([index])).item() >= 1:
            message = f"points {first + 1} and {index + 1} coincide, so their correlation is 1"
            raise Fault(message, "list that place once, and use its element for both", span)


def _check_usable(value: float, span: Span) -> None:
    if not -1 < value < 1:
        help = "it lies strictly between -1 and 1; for full dependence use 'let'"
        raise Fault(f"{value:g} is not a usable correlation", help, span)


def _positive_definite(matrix: Array) -> Array:
    """The matrix with its eigenvalues raised to just above 0, and scaled back to a diagonal of 1."""
    variances, modes = np.linalg.eigh(matrix)
    raised = matrix + (modes * (2 * _LEAST_EIGENVALUE - variances).clip(0)) @ modes.T
    return raised / np.sqrt(np.outer(raised.diagonal(), raised.diagonal()))


# --- Copula statements.

# Gumbel's and Frank's take time in the square of this.
MAX_JOINED = 100
# Beyond these, probabilities of 1e-15 need numbers that a double cannot hold.
_STRONGEST_TAU, _FEWEST_DF = 0.99, 1.0
_COPULA_FORM = "write copula(A, B) = Clayton(tau = 0.5), or copula(P) = ... for a vector"
_SYNONYMS = {"studentt": "Student", "t": "Student", "gumbelhougaard": "Gumbel"}


class Copulas:
    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self.found: list[Copula] = []
        self._places: dict[str, Span] = {}

    def add(self, statement: tree.Copula) -> None:
        scope, subjects = self._scope, statement.subjects
        elements = [
            e
            for subject in subjects.positional
            for e in elements_of(scope, subject, "copula", _COPULA_FORM)
        ]
        names = [element.name for element in elements]
        if subjects.named or len(names) < 2 or len({*names}) < len(names):
            raise Fault(
                "a copula joins two or more different variables", _COPULA_FORM, subjects.span
            )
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
            raise Fault("a family of copulas belongs here", _COPULA_FORM, call.span)
        written = call.function.text
        family = next((c for c in COPULAS if c.casefold() == written.casefold()), None)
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
