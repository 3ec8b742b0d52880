"""Ways through a file: to a name's declaration and uses, to an import, and by its outline."""

from contextlib import suppress

from lsprotocol import types
from lsprotocol.types import SymbolKind as Kind

from reldsl.errors import Fault, Span
from reldsl.language.compiler.scope import Symbol
from reldsl.language.syntax import tree
from reldsl.language.syntax.formatter import as_one_line
from reldsl.language.syntax.tokens import MAX_FILE_BYTES
from reldsl.lsp.analysis import Analysis, Occurrence
from reldsl.lsp.buffer import Buffer
from reldsl.lsp.cursor import Slot, cursor_at
from reldsl.lsp.workspace import Workspace
from reldsl.support.messages import shortened


def symbol_at(analysis: Analysis, buffer: Buffer, word: Span) -> Symbol | None:
    if symbol := analysis.meanings.get(Occurrence(buffer, word)):
        return symbol
    # The compiler does not reach every name in a statement that has an error.
    slot = cursor_at(buffer.source.text, word.start, word.end).slot
    if analysis.error_count and slot in (Slot.VALUE, Slot.ARGUMENT):
        return analysis.examined.scope.symbols.get(buffer.source.at(word))
    return None


def location(occurrence: Occurrence) -> types.Location:
    return types.Location(occurrence.buffer.uri, occurrence.buffer.range(occurrence.span))


def definition(workspace: Workspace, buffer: Buffer, offset: int) -> types.Location | None:
    for statement in buffer.parsed.statements:
        if isinstance(statement, tree.Import) and buffer.path:
            file = statement.file
            path = buffer.path.parent / file.value.replace("\\", "/")
            if file.span.start <= offset <= file.span.end and path.is_file():
                with suppress(Fault):
                    return location(Occurrence(workspace.find(path), Span(0, 0)))
    analysis, word = workspace.context(buffer), buffer.word_at(offset)
    symbol = word and symbol_at(analysis, buffer, word)
    return location(analysis.located(symbol.span)) if symbol else None


def everywhere(workspace: Workspace, buffer: Buffer, offset: int) -> list[Occurrence]:
    """All uses of the name at this offset, in every model that shares its declaration; that comes first."""
    analysis, word = workspace.context(buffer), buffer.word_at(offset)
    if not (word and (symbol := symbol_at(analysis, buffer, word))):
        return []
    found = analysis.occurrences(symbol)
    workspace.rescan()
    for other in (workspace.analysis(found[0].buffer), *workspace.importers(found[0].buffer)):
        if same := other.meanings.get(found[0]):
            found += other.occurrences(same)
    return [*dict.fromkeys(found)]


_SHOWN_WIDTH = 60
_DECLARATIONS = {
    tree.Constant: Kind.Constant,
    tree.Variable: Kind.Variable,
    tree.Let: Kind.Field,
    tree.Function: Kind.Function,
    tree.Simulator: Kind.Class,
    tree.Limit: Kind.Event,
    tree.Show: Kind.Number,
    tree.Unreadable: Kind.Null,
}


def outline(buffer: Buffer) -> list[types.DocumentSymbol]:
    if len(buffer.written) > MAX_FILE_BYTES:
        return []
    parsed, found = buffer.parsed, []
    for statement, extent in zip(parsed.statements, parsed.extents, strict=True):
        name, kind = statement.name, _DECLARATIONS.get(type(statement))
        rest = shortened(
            as_one_line(parsed.source.at(Span(name.span.end, extent.end))), _SHOWN_WIDTH
        )
        whole = shortened(as_one_line(parsed.source.at(extent)), _SHOWN_WIDTH)
        is_named = kind is not None or isinstance(statement, tree.Solver)
        found.append(
            types.DocumentSymbol(
                name=name.text if is_named else whole,
                detail=rest if is_named else None,
                kind=kind or (Kind.Module if isinstance(statement, tree.Import) else Kind.Property),
                range=buffer.range(extent),
                selection_range=buffer.range(name.span),
                children=[_output(buffer, name) for name in _outputs(statement)],
            )
        )
    return found


def _outputs(statement: tree.Statement) -> list[tree.Name]:
    entries = statement.entries if isinstance(statement, tree.Simulator) else ()
    names = []
    for value in (entry.value for entry in entries if entry.key.text == "outputs"):
        for item in value.items if isinstance(value, tree.Vector) else [value]:
            while isinstance(item, tree.Index):
                item = item.base
            names += [item] if isinstance(item, tree.Name) else []
    return names


def _output(buffer: Buffer, name: tree.Name) -> types.DocumentSymbol:
    place = buffer.range(name.span)
    return types.DocumentSymbol(name.text, Kind.Field, place, place, "output")


def flattened(uri: str, symbols: list[types.DocumentSymbol]) -> list[types.SymbolInformation]:
    """The outline as a list, for an editor that takes no tree."""
    return [
        types.SymbolInformation(
            location=types.Location(uri, entry.range), name=entry.name, kind=entry.kind
        )
        for symbol in symbols
        for entry in (symbol, *(symbol.children or ()))
    ]
