"""The names declared so far, and the diagnostics found so far."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from reldsl.errors import Diagnostic, Fault, Frame, ModelError, Remark, Source, Span
from reldsl.files.table import Measurements
from reldsl.language.syntax import tree
from reldsl.language.syntax.formatter import as_one_line
from reldsl.problem.graph import Node
from reldsl.problem.problem import Simulator
from reldsl.problem.variable import Variable
from reldsl.support.arrays import Array
from reldsl.support.messages import shortened, suggest
from reldsl.units.names import COMMON_UNITS
from reldsl.units.origins import Origin
from reldsl.units.unit import PLAIN, Unit

# About three seconds of compiling, and a graph that takes as long for every 10,000 points.
MAX_EXPANSION = 200_000
_QUOTED_WIDTH = 30
# The kind of a name that `show` declares, and the words that stand there for results of the solve.
SHOWN = "shown value"
SOLVE_WORDS = ("pf", "beta", "β")


class Reported(Exception):
    """Something this depends on has a diagnostic already; a second one would be noise."""


class Value(NamedTuple):
    """A node's numbers are in this unit."""

    node: Node
    unit: Unit = PLAIN
    # Where the expression that gave it stands.
    span: Span | None = None


@dataclass(eq=False)
class Symbol:
    kind: str
    span: Span
    # None if the declaration failed, or if the name has no value.
    value: Value | None = None
    is_used: bool = False
    is_shown: bool = False
    # How many names were declared before it.
    rank: int = 0
    # Each place where its name stands for it, other than its declaration.
    uses: list[Span] = field(default_factory=list)


class ColumnValues(NamedTuple):
    """Values that still stand for a column's measurements."""

    # 1 for a lower bound, -1 for an upper one, and 0 for a value that was measured.
    sides: Array
    column: Measurements
    # Where its file is named.
    span: Span


class Place(NamedTuple):
    """What is being compiled: a statement of some file, or a function's body."""

    folder: Path
    frame: Frame | None = None
    # Of a function: its arguments, and the rank below which it sees other names.
    arguments: Mapping[str, Symbol] = {}
    horizon: float = math.inf
    # Where shown names may be used: the built-in functions that have another meaning there.
    shows: Mapping[str, Any] | None = None

    @property
    def is_in_function(self) -> bool:
        return self.horizon < math.inf


class Function(NamedTuple):
    parameters: tuple[str, ...]
    body: tree.Expression
    # Where it is defined, with a symbol for each parameter.
    home: Place
    # The operations that one call expands to, and the calls within calls on the longest way.
    size: int
    depth: int


@dataclass
class Scope:
    model: Source
    place: Place
    # Where each name is declared, to tell a use that comes too early from a misspelling.
    upcoming: Mapping[str, Span]
    symbols: dict[str, Symbol] = field(default_factory=dict)
    variables: dict[str, Variable] = field(default_factory=dict)
    functions: dict[str, Function] = field(default_factory=dict)
    # One for each block, and one more for each load case.
    simulators: list[Simulator] = field(default_factory=list)
    diagnostics: list[Diagnostic] = field(default_factory=list)
    # Numbers from other files, on which the model's hash depends.
    read_numbers: list[Array] = field(default_factory=list)
    # Every column that was read: its values, their bounds, and the heading that may give their unit.
    read_columns: list[str] = field(default_factory=list)
    # Of bare numbers that come from columns, and of vectors that are still a column's measurements.
    origins: dict[Node, Origin] = field(default_factory=dict)
    samples: dict[Node, ColumnValues] = field(default_factory=dict)
    # Columns that can only be fitted or observed, and have not been yet, by where they are named.
    untaken: dict[Span, Remark] = field(default_factory=dict)
    # Of each matrix that is made of kernels, the coordinates of its points by their labels.
    places: dict[Node, dict[str, Array]] = field(default_factory=dict)
    # Of values that rest on a statistic of a declared distribution: the variables that it is of.
    priors: dict[Node, frozenset[Variable]] = field(default_factory=dict)
    # Of fractiles of fitted variables: what gives the ends of their 95 % statistical intervals.
    fit_intervals: dict[Node, Callable[[], Array]] = field(default_factory=dict)
    written_units: set[Unit] = field(default_factory=set)
    # Operations that calls of functions and matrices have cost so far.
    _spent: int = 0
    _said: set[tuple[object, ...]] = field(default_factory=set)

    @property
    def source(self) -> Source:
        """The file that is being compiled."""
        return self.place.frame.source if self.place.frame else self.model

    @property
    def error_count(self) -> int:
        return sum(diagnostic.severity == "error" for diagnostic in self.diagnostics)

    @property
    def counts(self) -> set[Node]:
        """The variables that take whole numbers only."""
        return {variable.node for variable in self.variables.values() if variable.is_whole}

    def placed(self, span: Span) -> Span:
        """The span of a piece of syntax, in a form that holds wherever it is used."""
        return span if span.frame or not self.place.frame else span._replace(frame=self.place.frame)

    def text(self, span: Span) -> str:
        return self.source.at(span)

    def as_written(self, first: Span, last: Span | None = None) -> str:
        """The model's text from the first to the last, on one line."""
        return as_one_line(self.text(first._replace(end=(last or first).end)))

    def quoted(self, value: Value) -> str:
        text = self.as_written(value.span) if value.span else ""
        return f"'{shortened(text, _QUOTED_WIDTH)}'" if text else "a value"

    @contextmanager
    def within(self, place: Place) -> Iterator[None]:
        outer, self.place = self.place, place
        try:
            yield
        finally:
            self.place = outer

    def error(self, span: Span | None, message: str, help: str = "") -> None:
        self._add(span, message, help, "error")

    def warn(self, span: Span | None, message: str, help: str = "") -> None:
        self._add(span, message, help, "warning")

    def _add(self, span: Span | None, message: str, help: str, severity: str) -> None:
        span = span and self.placed(span)
        if span and span.frame:
            # A function says the same at each of its calls.
            if (said := (span.frame.source.name, span.start, message)) in self._said:
                return
            self._said.add(said)
        self.diagnostics.append(self.model.diagnose(span, message, help, severity))

    @contextmanager
    def recovering(self, span: Span) -> Iterator[None]:
        """Record a fault and go on, so that one run shows them all."""
        try:
            yield
        except Fault as fault:
            self.error(fault.span or span, fault.message, fault.help)
        except Reported:
            pass

    def spend(self, operations: int, span: Span) -> None:
        self._spent += operations
        if self._spent > MAX_EXPANSION:
            message = f"with this the model expands to more than the limit of {MAX_EXPANSION:,} operations"
            self.error(span, message, "name a result with 'let' and reuse it, or work on vectors")
            raise ModelError(self.diagnostics)

    def pass_on_priors(self, node: Node, operands: Iterable[Node]) -> None:
        if found := [self.priors[own] for own in (node, *operands) if own in self.priors]:
            self.priors[node] = frozenset().union(*found)

    def line_of(self, span: Span) -> str:
        """The line of a span that is placed. The file is named if it is another one."""
        source = span.frame.source if span.frame else self.model
        line = source.text.count("\n", 0, span.start) + 1
        return f"line {line}" + f" of {Path(source.name).name}" * (source is not self.source)

    def declare(self, name: tree.Name, kind: str, value: Value | None = None) -> None:
        if name.text == "pi":
            self.error(name.span, "'pi' is built in", "choose another name")
        elif earlier := self.symbols.get(name.text):
            message = f"'{name.text}' is already declared on {self.line_of(earlier.span)}"
            self.error(name.span, message, "a name is declared once; choose another")
        else:
            span, rank = self.placed(name.span), len(self.symbols)
            self.symbols[name.text] = Symbol(kind, span, value, rank=rank)

    def find(self, name: str) -> Symbol | None:
        symbol = self.place.arguments.get(name) or self.symbols.get(name)
        return symbol if symbol and symbol.rank < self.place.horizon else None

    def look_up(self, name: tree.Name) -> Symbol:
        if symbol := self.find(name.text):
            symbol.is_used = True
            symbol.uses.append(self.placed(name.span))
            return symbol
        if later := self.upcoming.get(name.text):
            raise Fault(
                f"'{name.text}' is used before it is declared",
                f"its declaration on {self.line_of(later)} must come first",
                name.span,
            )
        known = [*self.place.arguments, *self.symbols, "pi"]
        help = suggest(name.text, known, "declare it above this line")
        if name.text[-1] in "²³":
            help = "write a power with '^', as in x^2"
        elif name.text == "not":
            help = "put the condition after 'not' in brackets"
        elif name.text in COMMON_UNITS and self.source.text[: name.span.start].rstrip()[-1:] == "[":
            help = f"declare it; or for a unit, put it after a number or a distribution: x * 1 [{name.text}]"
        raise Fault(f"unknown name '{name.text}'", help, name.span)

    def mention(self, name: tree.Name) -> Symbol:
        """As `look_up`, but saying something of a name does not make it a part of the system."""
        was_used = (known := self.find(name.text)) is not None and known.is_used
        symbol = self.look_up(name)
        symbol.is_used = was_used
        return symbol

    def entries(self, entries: tuple[tree.Entry, ...]) -> dict[str, tree.Entry]:
        found: dict[str, tree.Entry] = {}
        for entry in entries:
            if found.setdefault(entry.key.text, entry) is not entry:
                self.error(entry.key.span, f"'{entry.key.text}' is given twice", "keep one")
        return found
