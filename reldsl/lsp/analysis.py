"""What the compiler makes of one model and its imports, errors and all."""

from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from lsprotocol import types

from reldsl.errors import Diagnostic, ModelError, Span
from reldsl.language.compiler.pipeline import NO_LIMIT_STATE, Examined, examine
from reldsl.language.compiler.scope import Symbol
from reldsl.language.syntax import tree
from reldsl.language.syntax.imports import Whole, follow_imports
from reldsl.language.syntax.parser import Parsed
from reldsl.language.syntax.tokens import MAX_FILE_BYTES
from reldsl.lsp.buffer import Buffer
from reldsl.solving.planner import check_solver, plan


class Occurrence(NamedTuple):
    """A stretch of one file."""

    buffer: Buffer
    span: Span

    @property
    def text(self) -> str:
        return self.buffer.source.at(self.span)


class Analysis:
    """The imports are followed at once, and the model is compiled when that is first needed."""

    def __init__(self, root: Buffer, folder: Path, find: Callable[[Path], Buffer]) -> None:
        """`folder` stands in for that of a file that is not saved."""
        self.root, self.buffers = root, {root.source.name: root}

        def opener(path: Path, _shown: str) -> Parsed:
            buffer = find(path)
            self.buffers[buffer.source.name] = buffer
            return buffer.parsed

        folder = root.path.parent if root.path else folder
        path = root.path if root.path and root.path.exists() else None
        try:
            if len(root.written) > MAX_FILE_BYTES:
                message = f"the model is larger than the limit of {MAX_FILE_BYTES / 1e6:g} MB"
                raise ModelError([Diagnostic(message, file=root.source.name)])
            self._whole = follow_imports(root.parsed, folder, path, opener)
        except ModelError as error:
            self._whole = Whole(root.source, folder, (), (), "", (*error.diagnostics,), False)

    @property
    def is_model(self) -> bool:
        """A file that has no limit state and shows nothing is there to be imported, or is just begun."""
        return any(isinstance(s.statement, tree.Limit | tree.Show) for s in self._whole.statements)

    def includes(self, buffer: Buffer) -> bool:
        return self.buffers.get(buffer.source.name) is buffer

    @cached_property
    def examined(self) -> Examined:
        return examine(self._whole, check_solver)

    @cached_property
    def diagnostics(self) -> list[Diagnostic]:
        found = [*self._whole.errors]
        # Without an import, each name that it declares would be reported as unknown.
        if not self._whole.is_complete:
            return found
        scope, _, solver, problem, _ = self.examined
        found += [d for d in scope.diagnostics if d.message != NO_LIMIT_STATE]
        try:
            if problem is not None:
                plan(problem, solver, {})
        except ModelError as error:
            found += error.diagnostics
        return found

    @property
    def error_count(self) -> int:
        return sum(diagnostic.severity == "error" for diagnostic in self.diagnostics)

    @property
    def syntax_error_count(self) -> int:
        return len(self._whole.errors)

    def symbols(self) -> Iterator[Symbol]:
        """All symbols, with the parameters of functions."""
        scope = self.examined.scope
        yield from scope.symbols.values()
        for function in scope.functions.values():
            yield from function.home.arguments.values()

    def located(self, span: Span) -> Occurrence:
        buffer = self.buffers[span.frame.source.name] if span.frame else self.root
        return Occurrence(buffer, Span(span.start, span.end))

    def occurrences(self, symbol: Symbol) -> list[Occurrence]:
        """Where a symbol occurs, its declaration first."""
        return [*dict.fromkeys(map(self.located, (symbol.span, *symbol.uses)))]

    @cached_property
    def meanings(self) -> dict[Occurrence, Symbol]:
        return {
            occurrence: symbol
            for symbol in self.symbols()
            for occurrence in self.occurrences(symbol)
        }


_SEVERITIES = {"error": types.DiagnosticSeverity.Error, "warning": types.DiagnosticSeverity.Warning}


def diagnostics_in(buffer: Buffer, analysis: Analysis) -> list[types.Diagnostic]:
    """One in another file stands at the call or import that leads there."""
    found = []
    for diagnostic in analysis.diagnostics:
        places = [diagnostic, *diagnostic.notes]
        here = next((place for place in places if place.file == buffer.source.name), None)
        if here is None:
            continue
        message = diagnostic.message
        if here is not diagnostic:
            elsewhere = analysis.buffers[diagnostic.file].path
            message = f"in {elsewhere.name if elsewhere else ''}, line {diagnostic.line}: {message}"
        found.append(
            types.Diagnostic(
                range=buffer.range(buffer.span_of(here)),
                message=f"{message}\nhelp: {diagnostic.help}" if diagnostic.help else message,
                severity=_SEVERITIES[diagnostic.severity],
                source="reldsl",
                related_information=[_related(analysis, p) for p in places if p is not here],
            )
        )
    return found


def _related(analysis: Analysis, place: Diagnostic) -> types.DiagnosticRelatedInformation:
    buffer = analysis.buffers[place.file]
    location = types.Location(buffer.uri, buffer.range(buffer.span_of(place)))
    return types.DiagnosticRelatedInformation(location, place.message)
