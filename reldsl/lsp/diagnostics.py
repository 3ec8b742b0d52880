"""The compiler's diagnostics, placed in one file."""

from lsprotocol import types

from reldsl.errors import Diagnostic
from reldsl.lsp.analysis import Analysis
from reldsl.lsp.buffer import Buffer

_SEVERITIES = {"error": types.DiagnosticSeverity.Error, "warning": types.DiagnosticSeverity.Warning}


def diagnostics_in(buffer: Buffer, analysis: Analysis) -> list[types.Diagnostic]:
    """One in another file stands at the call or import that leads there."""
    found = []
    for diagnostic in analysis.diagnostics:
        places = [diagnostic, *diagnostic.notes]
        here = next((own for own in places if own.file == buffer.source.name), None)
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
                related_information=[_related(analysis, own) for own in places if own is not here],
            )
        )
    return found


def _related(analysis: Analysis, place: Diagnostic) -> types.DiagnosticRelatedInformation:
    buffer = analysis.buffers[place.file]
    location = types.Location(buffer.uri, buffer.range(buffer.span_of(place)))
    return types.DiagnosticRelatedInformation(location, place.message)
