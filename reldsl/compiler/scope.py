"""The names declared so far, and the diagnostics found so far."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

from reldsl.errors import Diagnostic, Fault, Source, Span
from reldsl.messages.spelling import suggest
from reldsl.problem.graph import Node
from reldsl.problem.random_vector import Variable
from reldsl.syntax import tree


class Reported(Exception):
    """Something this depends on has a diagnostic already; a second one would be noise."""


@dataclass
class Symbol:
    kind: str
    span: Span
    # None if the declaration failed, or if the name has no value.
    node: Node | None = None
    is_used: bool = False


@dataclass
class Scope:
    source: Source
    # Where each name is declared, to tell a use that comes too early from a misspelling.
    upcoming: Mapping[str, Span]
    symbols: dict[str, Symbol] = field(default_factory=dict)
    variables: dict[str, Variable] = field(default_factory=dict)
    diagnostics: list[Diagnostic] = field(default_factory=list)

    @property
    def error_count(self) -> int:
        return sum(diagnostic.severity == "error" for diagnostic in self.diagnostics)

    def error(self, span: Span | None, message: str, help: str = "") -> None:
        self.diagnostics.append(self.source.diagnose(span, message, help))

    def warn(self, span: Span, message: str, help: str = "") -> None:
        self.diagnostics.append(self.source.diagnose(span, message, help, "warning"))

    @contextmanager
    def recovering(self, span: Span) -> Iterator[None]:
        """Record a fault and go on, so that one run shows them all."""
        try:
            yield
        except Fault as fault:
            self.error(fault.span or span, fault.message, fault.help)
        except Reported:
            pass

    def line_of(self, span: Span) -> int:
        return self.source.text.count("\n", 0, span.start) + 1

    def declare(self, name: tree.Name, kind: str, node: Node | None = None) -> None:
        if name.text == "pi":
            self.error(name.span, "'pi' is built in", "choose another name")
        elif earlier := self.symbols.get(name.text):
            message = f"'{name.text}' is already declared on line {self.line_of(earlier.span)}"
            self.error(name.span, message, "a name is declared once; choose another")
        else:
            self.symbols[name.text] = Symbol(kind, name.span, node)

    def look_up(self, name: tree.Name) -> Symbol:
        if symbol := self.symbols.get(name.text):
            symbol.is_used = True
            return symbol
        if later := self.upcoming.get(name.text):
            raise Fault(
                f"'{name.text}' is used before it is declared",
                f"its declaration on line {self.line_of(later)} must come first",
                name.span,
            )
        help = suggest(name.text, [*self.symbols, "pi"], "declare it above this line")
        if name.text[-1] in "²³":
            help = "write a power with '^', as in x^2"
        raise Fault(f"unknown name '{name.text}'", help, name.span)

    def entries(self, entries: tuple[tree.Entry, ...]) -> dict[str, tree.Entry]:
        found: dict[str, tree.Entry] = {}
        for entry in entries:
            if found.setdefault(entry.key.text, entry) is not entry:
                self.error(entry.key.span, f"'{entry.key.text}' is given twice", "keep one")
        return found
