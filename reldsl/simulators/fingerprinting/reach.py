"""Follows a bound function through all the code and state that it can reach, as it is in memory."""

import dataclasses
import enum
import gc
import hashlib
import os
import sys
import types
from collections import Counter, deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from reldsl.simulators.fingerprinting.code import (
    COMPUTES_IMPORT,
    STORES_ITEM,
    Uses,
    code_text,
    uses_of,
)
from reldsl.simulators.fingerprinting.values import (
    CACHED,
    content_of,
    contents_of,
    imported_names,
    is_authored,
    is_dunder,
    is_stateless,
    is_users_module,
    pickled_parts,
    public_name,
)
from reldsl.support.portable import relative_name

ROOT = "the function"
_PLAIN = (type(None), bool, int, float, complex, str, bytes, type(Ellipsis))
_TALLIES = (int, float, str, list, dict, deque, np.ndarray, np.generic)
# With these any attribute can be read or set, whatever names the code spells out.
_READERS = {"getattr", "vars", "dir", "__dict__", "getmembers", "attrgetter"}
_WRITERS = {"setattr", "__setattr__", "vars", "__dict__"}
_MUTATORS = {"update", "setdefault", "pop", "popitem", "clear"}
_BOUNDLESS = ("eval", "exec", "globals")
# Deeper values are told of under their owner's name.
_NAMED_DEPTH = 3
# Each is looked at after every run.
_MOST_SETTINGS = 500
# The function that 3.14 makes of a class's annotations, and a field that 3.15 gives every import.
OF_NEWER_PYTHONS = ("__annotate_func__", "is_lazy")


class Setting(NamedTuple):
    """A plain value that the function's own code never sets, so that a change is an edit."""

    label: str
    holder: Any
    key: Any
    value: Any

    @property
    def has_changed(self) -> bool:
        now = self.holder.cell_contents if self.key is None else self.holder.get(self.key)
        return now is not self.value and (type(now) is not type(self.value) or now != self.value)


@dataclass
class Reach:
    # A digest for each thing that has a name, such as `loads.SNOW`.
    parts: dict[str, str] = field(default_factory=dict)
    # The parts that hold nothing yet, as a cache does before the first run.
    empty: set[str] = field(default_factory=set)
    # Why it cannot be told whether the function has changed, if it cannot.
    untold: str = ""
    strings: set[str] = field(default_factory=set)
    reads_environment: bool = False
    # The user's modules, each with the attributes that the function uses.
    modules: dict[str, dict[str, Any]] = field(default_factory=dict)
    settings: list[Setting] = field(default_factory=list)


def reach_of(function: Any, ignored: tuple[str, ...] = OF_NEWER_PYTHONS) -> Reach:
    """Which attributes count depends on the code that is reached, so it walks until that settles."""
    uses, arrays = Uses(), dict[int, tuple[Any, str]]()
    while True:
        walk = _Walk(uses, arrays, ignored)
        reach = walk.from_root(function)
        walk.found.add(uses)
        if walk.found == uses:
            return reach
        uses = walk.found


class _Walk:
    """Breadth first, since a mesh of linked objects is deeper than Python's stack."""

    def __init__(
        self, uses: Uses, arrays: dict[int, tuple[Any, str]], ignored: tuple[str, ...]
    ) -> None:
        self._ignored = ignored
        self._uses, self._arrays, self.found = uses, arrays, Uses()
        self._read = uses.attributes | uses.words
        self._operations = uses.variables | uses.attributes
        self._reach = Reach()
        self._digests: dict[str, Any] = {}
        self._seen: dict[int, tuple[str, Any]] = {}
        self._full: set[str] = set()
        self._counts = Counter[str]()
        self._queue: deque[tuple[Any, str, bool]] = deque()

    def from_root(self, function: Any) -> Reach:
        self._put(ROOT, function)
        while self._queue:
            value, label, has_name = self._queue.popleft()
            try:
                self._expand(value, label, has_name)
            except Exception:
                kind = type(value).__name__
                self._cannot_tell(f"it reaches {label}, whose {kind} cannot be looked into")
        reach = self._reach
        reach.parts = {label: digest.hexdigest() for label, digest in self._digests.items()}
        reach.empty -= self._full
        del reach.settings[_MOST_SETTINGS:]
        reach.strings = self.found.strings
        reach.reads_environment = bool({"environ", "getenv"} & self._operations)
        return reach

    def _cannot_tell(self, reason: str) -> None:
        self._reach.untold = self._reach.untold or reason

    def _feed(self, label: str, *texts: str) -> None:
        digest = self._digests.setdefault(label, hashlib.sha256())
        digest.update("\0".join([*texts, ""]).encode("utf-8", "backslashreplace"))

    def _token(self, value: Any, label: str, has_name: bool = False) -> str:
        """A plain value as it is, and for any other the place where it was first met."""
        if type(value) in _PLAIN:
            if isinstance(value, str):
                self.found.add_text(value)
            return hex(value) if type(value) is int else ascii(value)
        if type(value) is tuple:
            return f"({','.join(self._token(item, label) for item in value)})"
        if id(value) not in self._seen:
            self._counts[label] += 1
            self._seen[id(value)] = f"{label}#{self._counts[label]}", value
            self._queue.append((value, label, has_name))
        return self._seen[id(value)][0]

    def _put(self, label: str, value: Any) -> None:
        is_empty = value is None or (isinstance(value, dict) and not value)
        (self._reach.empty if is_empty else self._full).add(label)
        self._feed(label, self._token(value, label, has_name=True))

    def _items(self, label: str, kind: str, items: Iterable[Any]) -> None:
        self._feed(label, kind, *(self._token(item, label) for item in items))

    def _members(
        self, label: str, has_name: bool, holder: Mapping[str, Any], names: Iterable[str]
    ) -> None:
        for name in sorted(names):
            inner = f"{label}.{name}" if label != ROOT else f"its {name}"
            if has_name and label.count(".") < _NAMED_DEPTH:
                self._put(inner, holder[name])
                if not _WRITERS & self._operations:
                    self._watch(inner, name, holder, name, holder[name])
            else:
                self._items(label, name, [holder[name]])

    def _watch(self, label: str, name: Any, holder: Any, key: Any, value: Any) -> None:
        is_plain = type(value) in _PLAIN or isinstance(value, np.number | types.FunctionType)
        if is_plain and name not in self._uses.stored and value == value:
            self._reach.settings.append(Setting(label, holder, key, value))

    def _is_tally(self, name: str, value: Any) -> bool:
        is_unread = name not in self._read and not _READERS & self._operations
        return is_unread and name in self._uses.tallied_attributes and isinstance(value, _TALLIES)

    def _expand(self, value: Any, label: str, has_name: bool) -> None:
        if isinstance(value, types.ModuleType):
            self._module(value, label)
        elif isinstance(value, types.FunctionType):
            self._function(value, label, has_name)
        elif isinstance(value, type):
            self._class(value, label)
        elif (items := contents_of(value)) is not None:
            self._items(label, type(value).__name__, items)
            is_fixed = STORES_ITEM not in self._uses.operations and not _MUTATORS & self._operations
            if type(value) is dict and has_name and is_fixed:
                for key in filter(lambda key: isinstance(key, str), value):
                    self._watch(f"{label}[{key!r}]", None, value, key, value[key])
        elif isinstance(value, CACHED):
            self._cached(value, label)
        elif isinstance(value, np.ndarray | np.generic) and not hasattr(value, "__dict__"):
            self._array(value, label)
        elif is_stateless(value) or value is np.random.mtrand._rand or value is os.environ:
            self._feed(label, "stateless")
        elif is_users_module(type(value).__module__):
            self._instance(value, label, has_name)
        elif "__wrapped__" in getattr(value, "__dict__", ()):
            self._items(label, type(value).__name__, [value.__wrapped__])
        else:
            self._items(label, "pickled", pickled_parts(value))

    def _array(self, array: Any, label: str) -> None:
        if array.dtype.hasobject:
            self._items(label, f"objects {array.shape}", array.ravel().tolist())
            return
        if id(array) not in self._arrays:
            data = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
            self._arrays[id(array)] = array, hashlib.sha256(data.data).hexdigest()
        self._feed(label, f"{array.dtype.descr} {array.shape}", self._arrays[id(array)][1])

    def _cached(self, function: Any, label: str) -> None:
        """What it remembers may come from a file or a setting that has changed since."""
        self._items(label, "cached", [function.__wrapped__])
        kept = [item for item in gc.get_referents(function) if item is not vars(function)]
        self._put(f"the cache of {label}", kept if function.cache_info().currsize else None)

    def _module(self, module: types.ModuleType, label: str) -> None:
        space, name = vars(module), module.__name__
        names = {n for n in space if n in self._read and not is_dunder(n)}
        if not is_users_module(name):
            self._feed(label, "module", "os.path" if module is os.path else name)
            if name.partition(".")[0] not in sys.stdlib_module_names:
                names = {n for n in names & self._uses.attributes if type(space[n]) in _PLAIN}
                for attribute in sorted(names):
                    self._put(f"{name}.{attribute}", space[attribute])
            return
        tallies = space.keys() & self._uses.tallied_attributes
        names |= {n for n in tallies if not self._is_tally(n, space[n])}
        if _READERS & self._operations or "__getattr__" in space:
            names = {n for n in space if n == "__getattr__" or not is_dunder(n)}
        self._members(name, True, space, names)
        if name != "__main__":
            self._reach.modules.setdefault(name, {}).update({n: space[n] for n in names | tallies})

    def _function(self, function: types.FunctionType, label: str, has_name: bool) -> None:
        code, space = function.__code__, function.__globals__
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        if not is_users_module(space.get("__name__")):
            self._items(label, public_name(function), map(content_of, cells.values()))
            return
        uses = uses_of(code)
        self.found.add(uses)
        self._feed(label, code_text(code, self._ignored))
        self._items(label, "defaults", [function.__defaults__, function.__kwdefaults__])
        attributes = vars(function)
        kept = [name for name, value in attributes.items() if not self._is_tally(name, value)]
        self._members(label, has_name, attributes, kept)
        for name in sorted(uses.variables | uses.tallied_variables):
            holder, key = (cells[name], None) if name in cells else (space, name)
            if name == "__class__" or (key and name not in space):
                if name in _BOUNDLESS:
                    self._cannot_tell(f"{function.__qualname__} calls {name}")
                continue
            value = space[name] if key else content_of(holder)
            if not is_dunder(name) and (name in uses.variables or not isinstance(value, _TALLIES)):
                self._put(name, value)
                self._watch(name, name, holder, key, value)
            elif name == "__file__":
                self._feed(label, relative_name(os.path.dirname(value) or ".", "."))
        if COMPUTES_IMPORT in uses.operations:
            self._cannot_tell(f"{function.__qualname__} {COMPUTES_IMPORT}")
        for name in sorted(imported_names(uses.imports, space.get("__package__"))):
            # One that is not loaded yet is seen when a run loads it.
            if name in sys.modules and is_users_module(name):
                self._put(name, sys.modules[name])
        if (home := space.get("__name__")) in sys.modules and home != "__main__":
            self._reach.modules.setdefault(home, {})

    def _class(self, kind: type, label: str) -> None:
        if not is_users_module(kind.__module__):
            self._feed(label, public_name(kind))
            return
        space = vars(kind)
        self._items(kind.__name__, "bases", [*kind.__bases__, type(kind)])
        if dataclasses.is_dataclass(kind):
            for member in dataclasses.fields(kind):
                given = [
                    d
                    for d in (member.default, member.default_factory)
                    if d is not dataclasses.MISSING
                ]
                self._items(kind.__name__, member.name, given)
        names = [
            n for n, v in space.items() if is_authored(kind, n, v) and not self._is_tally(n, v)
        ]
        self._members(kind.__name__, True, space, {*names} - {*self._ignored})
        if kind.__module__ in sys.modules and kind.__module__ != "__main__":
            self._reach.modules.setdefault(kind.__module__, {})

    def _instance(self, value: Any, label: str, has_name: bool) -> None:
        kind = type(value)
        self._items(label, "instance", [kind])
        if isinstance(value, enum.Enum):
            self._items(label, "member", [value.name, value.value])
        space = getattr(value, "__dict__", {})
        names = [n for n, v in space.items() if not self._is_tally(n, v)]
        if isinstance(value, enum.Enum):
            names = [name for name in names if not name.startswith("_")]
        # An installed base class may set attributes without our seeing it.
        bases = [base for base in kind.__mro__[:-1] if not is_users_module(base.__module__)]
        is_plain = all(base.__module__ in ("abc", "typing") for base in bases)
        self._members(label, has_name and is_plain, space, names)
        for owner in kind.__mro__:
            for name, slot in vars(owner).items():
                if isinstance(slot, types.MemberDescriptorType) and owner not in bases:
                    content = getattr(value, name, None)
                    self._items(label, name, [] if self._is_tally(name, content) else [content])
        if isinstance(value, tuple):
            self._items(label, "tuple", value)
        elif not is_plain and not isinstance(value, enum.Enum):
            self._items(label, "pickled", pickled_parts(value))
