"""A function's code: what it uses, and a form that comments, layout and Python's version do not change."""

import __future__

import ast
import dis
import linecache
import re
import sys
import types
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from functools import lru_cache
from typing import Any

_VARIABLES = ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")
_ATTRIBUTES = ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR", "IMPORT_FROM")
_STORES = ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR", "DELETE_GLOBAL", "DELETE_ATTR")
_RECORDERS = ("append", "extend")
_IMPORTERS = ("import_module", "__import__")
_SKIPPED = ("EXTENDED_ARG", "PUSH_NULL")
# Longer text is prose or data, not a name.
_LONGEST_NAME = 1000


@dataclass
class Uses:
    """A name is tallied where it is only added to, as a counter or a log is."""

    variables: set[str] = field(default_factory=set)
    tallied_variables: set[str] = field(default_factory=set)
    attributes: set[str] = field(default_factory=set)
    tallied_attributes: set[str] = field(default_factory=set)
    stored: set[str] = field(default_factory=set)
    strings: set[str] = field(default_factory=set)
    # Each module's name, with a leading dot for each level of a relative import.
    imports: set[str] = field(default_factory=set)
    # Operations that reach further than names tell.
    operations: set[str] = field(default_factory=set)

    def add(self, other: "Uses") -> None:
        for member in fields(self):
            getattr(self, member.name).update(getattr(other, member.name))

    def add_text(self, text: str) -> None:
        if len(text) <= _LONGEST_NAME:
            self.strings.add(text)

    @property
    def words(self) -> set[str]:
        """The words that `getattr` or a format string could use."""
        return {word for text in self.strings for word in re.findall(r"\w+", text)}


STORES_ITEM, COMPUTES_IMPORT = "stores an item", "imports a module by a computed name"


def nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from nested(inner)


@lru_cache(maxsize=4096)
def uses_of(code: types.CodeType) -> Uses:
    uses = Uses()
    for part in nested(code):
        _scan(part, uses)
    return uses


def _scan(code: types.CodeType, uses: Uses) -> None:
    steps = [step for step in dis.get_instructions(code) if step.opname not in _SKIPPED]
    # The load and the store of `count += 1` stand at one place in the source.
    stored_at = {(s.positions, s.argval) for s in steps if s.opname in _STORES and s.positions}
    for text in _texts(code.co_consts):
        uses.add_text(text)
    for index, step in enumerate(steps):
        name, after = step.argval, steps[index + 1 : index + 4]
        if step.opname in _STORES:
            # A constructor sets up new objects, and changes none that exist.
            uses.stored.update([name] * (code.co_name != "__init__" or step.opname != "STORE_ATTR"))
        elif step.opname in ("STORE_SUBSCR", "DELETE_SUBSCR"):
            uses.operations.add(STORES_ITEM)
        elif step.opname == "IMPORT_NAME":
            level, names = steps[index - 2].argval, steps[index - 1].argval
            module = "." * level + name
            uses.imports.update([module, *(f"{module}{'.' * bool(name)}{n}" for n in names or ())])
        elif step.opname in _VARIABLES + _ATTRIBUTES:
            has_columns = step.positions is not None and step.positions.col_offset is not None
            is_tally = has_columns and (step.positions, name) in stored_at
            is_tally |= [later.opname for later in after[1:]] == ["COPY", "COPY"]
            is_log = after[0].opname in _ATTRIBUTES and after[0].argval in _RECORDERS
            if step.opname == "IMPORT_FROM" or not (is_tally or is_log):
                (uses.variables if step.opname in _VARIABLES else uses.attributes).add(name)
            elif step.opname in _VARIABLES:
                uses.tallied_variables.add(name)
            else:
                uses.tallied_attributes.add(name)
        if step.opname.startswith("LOAD_") and step.opname != "LOAD_CONST":
            _scan_import(name, after, uses)


def _scan_import(name: Any, after: list[dis.Instruction], uses: Uses) -> None:
    if name == "sys" and after[0].opname in _ATTRIBUTES and after[0].argval == "modules":
        uses.operations.add(COMPUTES_IMPORT)
    elif name in _IMPORTERS:
        is_literal = after[0].opname == "LOAD_CONST" and after[1].opname in ("PRECALL", "CALL")
        if is_literal and isinstance(after[0].argval, str):
            uses.imports.add(after[0].argval)
        else:
            uses.operations.add(COMPUTES_IMPORT)


def _texts(constants: Any) -> Iterator[str]:
    for constant in constants:
        if isinstance(constant, str):
            yield constant
        elif isinstance(constant, tuple | frozenset):
            yield from _texts(constant)


_Function = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda
# Their values are in the function object, or do not touch its results.
_LEFT_OUT = ("annotation", "returns", "type_comment", "kind", "ctx")


def code_text(code: types.CodeType, ignored: tuple[str, ...] = ()) -> str:
    """A function's syntax tree, if the source at hand compiles to this very code; else its bytecode.

    The file may have been edited since it was imported, and then says nothing of what will run.
    `ignored` are further fields of the tree to leave out.
    """
    return _code_text(code, "".join(linecache.getlines(code.co_filename)), (*_LEFT_OUT, *ignored))


@lru_cache(maxsize=4096)
def _code_text(code: types.CodeType, source: str, left_out: tuple[str, ...]) -> str:
    wanted = _bytecode(code)
    flags = code.co_flags & __future__.annotations.compiler_flag
    # A notebook compiles each statement alone, which changes how imported names are called.
    for is_whole in (True, False):
        tree, compiled = _compiled(source, flags, is_whole)
        twins = (c for c in compiled.get(code.co_name, ()) if _bytecode(c) == wanted)
        if (twin := next(twins, None)) and (node := _node_of(twin, tree)):
            before = [node.args.posonlyargs, node.args.args, node.args.vararg]
            after = [node.args.kwonlyargs, node.args.kwarg, node.body]
            return _dump(before, left_out) + _dump(after, left_out)
    return f"Python {sys.version_info[:2]} {wanted}"


def _bytecode(value: Any) -> str:
    if isinstance(value, types.CodeType):
        names = value.co_names, value.co_varnames, value.co_freevars, value.co_cellvars
        counts = value.co_argcount, value.co_kwonlyargcount, value.co_exceptiontable
        return f"<{value.co_code.hex()} {names} {counts} {_bytecode(value.co_consts)}>"
    if isinstance(value, tuple):
        return f"({','.join(map(_bytecode, value))})"
    return f"{sorted(map(_bytecode, value))}" if isinstance(value, frozenset) else repr(value)


@lru_cache(maxsize=64)
def _compiled(
    source: str, flags: int, is_whole: bool
) -> tuple[dict[int, list[_Function]], dict[str, list[types.CodeType]]]:
    """The functions' nodes by their first line, and their code by name. Nothing is run."""
    nodes: dict[int, list[_Function]] = {}
    codes: dict[str, list[types.CodeType]] = {}
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source)
            for body in [tree.body] if is_whole else [[statement] for statement in tree.body]:
                module = compile(ast.Module(body, []), "", "exec", flags, dont_inherit=True)
                for code in nested(module):
                    codes.setdefault(code.co_name, []).append(code)
    except (SyntaxError, ValueError):
        return {}, {}
    for node in ast.walk(tree):
        if isinstance(node, _Function):
            first = [*getattr(node, "decorator_list", ()), node][0]
            nodes.setdefault(first.lineno, []).append(node)
    return nodes, codes


def _node_of(code: types.CodeType, nodes: dict[int, list[_Function]]) -> _Function | None:
    found = [
        node
        for node in nodes.get(code.co_firstlineno, ())
        if getattr(node, "name", "<lambda>") == code.co_name
    ]
    if len(found) > 1:
        # Of several lambdas on a line, the one whose body is where an instruction comes from.
        spans = set(code.co_positions())
        found = [
            node
            for node in found
            if isinstance(body := node.body, ast.expr)
            and (body.lineno, body.end_lineno, body.col_offset, body.end_col_offset) in spans
        ]
    return found[0] if len(found) == 1 else None


def _dump(node: Any, left_out: tuple[str, ...]) -> str:
    """A tree as `ast.dump` gives it, less the empty fields that newer versions add."""
    if isinstance(node, list):
        return f"[{','.join(_dump(child, left_out) for child in node)}]"
    if not isinstance(node, ast.AST):
        return ascii(node)
    if isinstance(node, ast.Constant):
        return ascii(node.value)
    members = (
        f"{name}={_dump(value, left_out)}"
        for name, value in ast.iter_fields(node)
        if name not in left_out and value is not None and value != []
    )
    return f"{type(node).__name__}({','.join(members)})"
