"""Reads a column for a model: the words that say how, and the warnings that come of it."""

from collections.abc import Mapping
from dataclasses import astuple

from reldsl.compiler.scope import Scope
from reldsl.errors import Fault, Remark
from reldsl.files.header import Key
from reldsl.files.table import Measurements, Reading, read_measurements
from reldsl.syntax import tree


def text_of(scope: Scope, key: str, written: tree.Expression) -> str:
    if isinstance(written, tree.Number) and key == "sheet":
        return scope.text(written.span)
    if not isinstance(written, tree.String):
        raise Fault(f"'{key}' must be text", f'write {key} = "..."', written.span)
    return written.value


def _key(scope: Scope, column: tree.Expression) -> Key:
    if isinstance(column, tree.Number) and column.value.is_integer():
        return int(column.value)
    if not isinstance(column, tree.String):
        raise Fault("this names no column", "write its name in quotes, or its place", column.span)
    return column.value


def read_column(
    scope: Scope,
    file: tree.Expression,
    column: tree.Expression | None,
    options: Mapping[str, tree.Expression],
) -> tuple[Measurements, list[Remark]]:
    said = {key: text_of(scope, key, options[key]) for key in Reading._fields if key in options}
    if said.get("decimal", ".") not in (".", ","):
        help = 'write decimal = "," or decimal = "."'
        raise Fault("this is no decimal mark", help, options["decimal"].span)
    path = scope.place.folder / text_of(scope, "file", file).replace("\\", "/")
    key, reading = _key(scope, column) if column else None, Reading(**{"decimal": "", **said})
    remarks: list[Remark] = []
    try:
        found = read_measurements(path, key, remarks.append, reading)
        scope.read_columns.append(ascii((found.values, found.sides, astuple(found.heading))))
        return found, remarks
    except Fault as fault:
        raise Fault(fault.message, fault.help, file.span) from None
    finally:
        for remark in remarks:
            if remark.help:
                scope.warn(file.span, *remark)
