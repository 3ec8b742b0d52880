"""A function's code in a form that the Python version, comments and layout do not change."""

import __future__

import ast
import linecache
import sys
import types
import warnings
from functools import lru_cache
from typing import Any

from reldsl.evaluation.fingerprinting.bytecode import nested

_Function = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda
# Their values are in the function object, or do not touch its results.
_LEFT_OUT = ("annotation", "returns", "type_comment", "kind", "ctx")


def code_text(code: types.CodeType, ignored: tuple[str, ...] = ()) -> str:
    """Its syntax tree, if the source at hand compiles to this very code; else its bytecode.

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
    """As `ast.dump`, less the empty fields that newer versions add."""
    if isinstance(node, list):
        return f"[{','.join(_dump(own, left_out) for own in node)}]"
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
