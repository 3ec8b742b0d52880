"""Renames a name in every file. The edit is compiled first, and refused if a meaning would change."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from lsprotocol import types

from reldsl.errors import Fault, Span
from reldsl.language.syntax import tree
from reldsl.language.syntax.formatter import QUOTED
from reldsl.language.syntax.half_typed import NAME
from reldsl.language.syntax.parser import KEYWORDS
from reldsl.lsp.analysis import Analysis, Occurrence
from reldsl.lsp.buffer import Buffer, composed
from reldsl.lsp.navigation import everywhere
from reldsl.lsp.workspace import Workspace
from reldsl.problem.simulator import sheet_name


class Renaming(NamedTuple):
    edit: types.WorkspaceEdit
    # What the user must still change outside the models.
    warning: str


def rename(workspace: Workspace, buffer: Buffer, offset: int, new: str) -> Renaming:
    occurrences, new = everywhere(workspace, buffer, offset), composed(new.strip())
    if not occurrences:
        raise Fault("only a name that a model declares can be renamed")
    if not re.fullmatch(NAME, new):
        raise Fault(f"'{new}' is not a name", "use letters, digits and '_', and no digit first")
    if new in KEYWORDS or new == "pi":
        raise Fault(f"'{new}' is a word of the language", "choose another name")
    old, spans = occurrences[0].text, dict[Buffer, list[Span]]()
    for file, span in occurrences:
        spans.setdefault(file, []).append(span)
    models = [
        *dict.fromkeys(
            model
            for span in spans
            for model in (workspace.analysis(span), *workspace.importers(span))
        )
    ]
    _check_all_found(models, old)
    edited = {buffer: _edited(buffer, sorted(places), new) for buffer, places in spans.items()}
    trial = workspace.with_edits(edited.values())
    for model in models:
        if _links(trial.analysis(edited.get(model.root, model.root))) != _links(model):
            is_taken = new in model.examined.scope.symbols
            why = "is already declared in" if is_taken else "would change the meaning of"
            raise Fault(f"'{new}' {why} {_file(model.root)}", "choose another name")
    changes = {
        buffer.uri: [types.TextEdit(buffer.range(span), new) for span in sorted(places)]
        for buffer, places in spans.items()
    }
    return Renaming(
        types.WorkspaceEdit(changes=changes),
        " ".join(filter(None, [_outside(occurrences), _of_cases(models, old)])),
    )


def _file(buffer: Buffer) -> str:
    return Path(buffer.source.name).name


def _edited(buffer: Buffer, spans: list[Span], new: str) -> Buffer:
    starts, ends = [0, *(span.end for span in spans)], [*(span.start for span in spans), None]
    kept = (buffer.source.text[start:end] for start, end in zip(starts, ends, strict=True))
    return replace(buffer, written=new.join(kept))


def _links(model: Analysis) -> tuple[int, list[tuple[str, int]]]:
    """A name that another one captures, as a function's argument can, moves between these counts."""
    counts = [(symbol.kind, len(model.occurrences(symbol))) for symbol in model.symbols()]
    return model.syntax_error_count, counts


def _check_all_found(models: list[Analysis], name: str) -> None:
    """In a statement with an error, the compiler may not have come as far as the name."""
    for model in (model for model in models if model.error_count):
        for occurrence in _spelt(model, name):
            if not any(occurrence in model.meanings for model in models):
                line = occurrence.buffer.position(occurrence.span.start).line + 1
                where = f"line {line} of {_file(occurrence.buffer)}"
                message = f"an error hides what '{name}' means on {where}"
                raise Fault(message, f"mend the errors of {_file(model.root)} first")


def _spelt(model: Analysis, name: str) -> Iterator[Occurrence]:
    """Wherever these letters stand as a word, and not as a key."""
    pattern = re.compile(rf"#.*|{QUOTED}|(?<!\w)({re.escape(name)})(?!\w|\s*=[^=])")
    for buffer in model.buffers.values():
        spans = (Span(*found.span()) for found in pattern.finditer(buffer.source.text) if found[1])
        yield from (Occurrence(buffer, span) for span in spans)


def _of_cases(models: list[Analysis], name: str) -> str:
    """A column that kept the old name would no longer set the constant."""
    tables = (model.examined.cases for model in models)
    files = [file.name for own in tables if own and name in own.columns for file in own.files]
    return f"A column of {files[0]} sets '{name}'. Rename it there too." if files else ""


def _outside(occurrences: list[Occurrence]) -> str:
    name = occurrences[0].text
    for buffer, span in occurrences:
        for statement in buffer.parsed.statements:
            if not isinstance(statement, tree.Simulator):
                continue
            ports = [
                entry.value.span
                for entry in statement.entries
                if entry.key.text in ("inputs", "outputs")
            ]
            if any(port.start <= span.start < port.end for port in ports):
                return (
                    f"Simulator '{statement.name.text}' knows this value as '{name}'. Rename it in its "
                    "code and templates too. Its stored runs are kept, but are reused only under the old name."
                )
            if statement.name.span == span and any(
                entry.key.text == "manual" for entry in statement.entries
            ):
                return (
                    f"The runs in {sheet_name(name)} and the store count only under the old name."
                )
    return ""
