"""Reads a column for a model: the words that say how, and the warnings that come of it."""

from collections.abc import Callable, Mapping
from pathlib import Path

from reldsl.compiler.scope import Scope
from reldsl.errors import Fault
from reldsl.files.table import Listener, Measurements, Reading, Remark
from reldsl.syntax import tree

Reader = Callable[[Path, Listener, Reading], Measurements]


def text_of(scope: Scope, key: str, written: tree.Expression) -> str:
    if isinstance(written, tree.Number) and key == "sheet":
        return scope.text(written.span)
    if not isinstance(written, tree.String):
        raise Fault(f"'{key}' must be text", f'write {key} = "..."', written.span)
    return written.value


def read_table(
    scope: Scope, file: tree.Expression, options: Mapping[str, tree.Expression], read: Reader
) -> tuple[Measurements, list[Remark]]:
    said = {key: text_of(scope, key, options[key]) for key in Reading._fields if key in options}
    if said.get("decimal", ".") not in (".", ","):
        help = 'write decimal = "," or decimal = "."'
        raise Fault("this is no decimal mark", help, options["decimal"].span)
    path = scope.place.folder / text_of(scope, "file", file).replace("\\", "/")
    remarks: list[Remark] = []
    try:
        return read(path, remarks.append, Reading(**{"decimal": "", **said})), remarks
    except Fault as fault:
        raise Fault(fault.message, fault.help, file.span) from None
    finally:
        for remark in remarks:
            if remark.help:
                scope.warn(file.span, *remark)
