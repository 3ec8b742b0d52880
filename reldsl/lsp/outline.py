"""A file's statements as a list to jump through. It needs the syntax only."""

from lsprotocol import types
from lsprotocol.types import SymbolKind as Kind

from reldsl.errors import Span
from reldsl.lsp.buffer import Buffer
from reldsl.messages.spelling import shortened
from reldsl.syntax import tree
from reldsl.syntax.quoting import as_one_line
from reldsl.syntax.tokens import MAX_FILE_BYTES

_SHOWN_WIDTH = 60
_DECLARATIONS = {
    tree.Constant: Kind.Constant,
    tree.Variable: Kind.Variable,
    tree.Let: Kind.Field,
    tree.Function: Kind.Function,
    tree.Simulator: Kind.Class,
    tree.Limit: Kind.Event,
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
                children=[_output(buffer, own) for own in _outputs(statement)],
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
    """For an editor that takes no tree."""
    return [
        types.SymbolInformation(
            location=types.Location(uri, own.range), name=own.name, kind=own.kind
        )
        for symbol in symbols
        for own in (symbol, *(symbol.children or ()))
    ]
