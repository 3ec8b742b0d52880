"""What Python objects of each kind hold, and whose they are."""

import copyreg
import dataclasses
import enum
import functools
import importlib.util
import inspect
import io
import logging
import os
import sys
import threading
import types
import weakref
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

from reldsl.simulators.fingerprinting.code import code_text
from reldsl.simulators.fingerprinting.sources import is_users

LOCKS = (type(threading.Lock()), type(threading.RLock()))
CACHED = type(functools.cache(abs))


def is_users_module(name: str | None) -> bool:
    module = sys.modules.get(name or "")
    if module is None or name == "__main__":
        return name != "builtins"
    space = vars(module)
    if file := space.get("__file__") or next(iter(space.get("__path__") or ()), None):
        return is_users(file)
    return str(name).partition(".")[0] not in sys.stdlib_module_names and "." not in str(name)


def is_stateless(value: Any) -> bool:
    """Nothing that a run gets from it can depend on what it holds."""
    is_output = isinstance(value, io.IOBase) and (value.closed or not value.readable())
    is_standard = value is sys.stdout or value is sys.stderr
    return is_output or is_standard or isinstance(value, (*LOCKS, logging.Logger))


def is_dunder(name: str) -> bool:
    return name.startswith("__") and name.endswith("__")


def public_name(value: Any) -> str:
    """A value's qualified name, without the private submodule, which moves between releases."""
    return f"{str(value.__module__).partition('.')[0].lstrip('_')}.{value.__qualname__}"


def content_of(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None


def contents_of(value: Any) -> Iterable[Any] | None:
    """The contents of the containers and wrappers that Python itself has."""
    kind = type(value)
    if kind in (list, deque):
        return list(value)
    if kind in (dict, types.MappingProxyType):
        return [part for item in value.items() for part in item]
    if kind in (set, frozenset):
        return sorted(value, key=repr)
    if kind in (staticmethod, classmethod):
        return [value.__func__]
    if kind is types.MethodType:
        return [value.__func__, value.__self__]
    if kind is property:
        return [value.fget, value.fset]
    if kind is functools.cached_property:
        return [value.func]
    if kind in (functools.partial, functools.partialmethod):
        return [value.func, value.args, value.keywords]
    if kind is weakref.ref:
        return [value()]
    if kind is types.CodeType:
        return [code_text(value)]
    return [os.fspath(value)] if kind.__module__.startswith("pathlib") else None


def pickled_parts(value: Any) -> Iterator[Any]:
    """What pickle would save of it. Raises for what pickle refuses."""
    reducer = copyreg.dispatch_table.get(type(value))
    reduced = reducer(value) if reducer else value.__reduce_ex__(4)
    for part in [reduced] if isinstance(reduced, str) else reduced:
        yield list(part) if isinstance(part, Iterator) else part


def is_authored(kind: type, name: str, value: Any) -> bool:
    """Whether the class's author wrote an attribute. What Python adds differs between its versions."""
    if isinstance(value, types.MemberDescriptorType | types.GetSetDescriptorType):
        return False
    function = value.__func__ if isinstance(value, staticmethod | classmethod) else value
    if isinstance(function, types.FunctionType):
        code = inspect.unwrap(function).__code__ if is_dunder(name) else function.__code__
        is_generated = dataclasses.is_dataclass(kind) or issubclass(kind, tuple | enum.Enum)
        is_own = code.co_filename != "<string>" and is_users(code.co_filename)
        return is_own or not is_generated or not name.startswith("_")
    if is_dunder(name):
        return callable(value) and not isinstance(value, type)
    return name != "_abc_impl" and not (issubclass(kind, enum.Enum) and name.startswith("_"))


def imported_names(names: Iterable[str], package: str | None) -> set[str]:
    """The names of imported modules, with the packages that hold them."""
    whole = [importlib.util.resolve_name(n, package) for n in names if package or n[:1] != "."]
    return {name.rsplit(".", depth)[0] for name in whole for depth in range(name.count(".") + 1)}
