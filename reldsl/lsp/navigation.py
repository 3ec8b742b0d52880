"""From a name to its declaration and its uses, and from an import to its file."""

from contextlib import suppress

from lsprotocol import types

from reldsl.compiler.scope import Symbol
from reldsl.errors import Fault, Span
from reldsl.lsp.analysis import Analysis, Occurrence
from reldsl.lsp.buffer import Buffer
from reldsl.lsp.cursor import Slot, cursor_at
from reldsl.lsp.workspace import Workspace
from reldsl.syntax import tree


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
    """Of the name at this offset, in every model that shares its declaration; that comes first."""
    analysis, word = workspace.context(buffer), buffer.word_at(offset)
    if not (word and (symbol := symbol_at(analysis, buffer, word))):
        return []
    found = analysis.occurrences(symbol)
    workspace.rescan()
    for other in (workspace.analysis(found[0].buffer), *workspace.importers(found[0].buffer)):
        if same := other.meanings.get(found[0]):
            found += other.occurrences(same)
    return [*dict.fromkeys(found)]
