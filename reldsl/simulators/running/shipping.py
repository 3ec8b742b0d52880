"""Sends a bound function to another process as it is in memory, not as its files are on disk."""

import io
import sys
import threading
import types
from contextlib import ExitStack
from typing import Any

import cloudpickle

from reldsl.simulators.fingerprinting.reach import Reach
from reldsl.simulators.fingerprinting.values import CACHED, LOCKS, is_stateless
from reldsl.simulators.job import Packed
from reldsl.simulators.running.functions import module_space, module_to_overlay, with_cache


def by_value(function: Any, reach: Reach) -> Packed:
    """The other side imports the user's modules if it can, then gets what is used of them anew.

    So a setting changed from outside, or a file edited but not reloaded, gives what it gives here.
    """
    modules = {name: sys.modules[name] for name in reach.modules if name in sys.modules}
    buffer = io.BytesIO()
    pickler = _Pickler(buffer, modules)
    registered = cloudpickle.list_registry_pickle_by_value()
    with ExitStack() as stack:
        for module in (module for name, module in modules.items() if name not in registered):
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        spaces = [(module, reach.modules[name]) for name, module in modules.items()]
        pickler.dump((function, spaces))
    return Packed(buffer.getvalue())


class _Globals(dict[str, Any]):
    """Stands for a module's own namespace, so that its functions go on sharing it."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __reduce__(self) -> tuple[Any, ...]:
        return module_space, (self.name,)


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, modules: dict[str, types.ModuleType]) -> None:
        super().__init__(file)
        self._modules = modules
        self.globals_ref.update({id(vars(m)): _Globals(name) for name, m in modules.items()})
        # An open log, say, which the module opens again when it is imported.
        self._homes = {
            id(value): (module, attribute)
            for module in modules.values()
            for attribute, value in vars(module).items()
            if isinstance(value, io.IOBase) and is_stateless(value)
        }

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, types.ModuleType) and value.__name__ in self._modules:
            return module_to_overlay, (value.__name__,)
        if isinstance(value, CACHED) and value.__module__ in {*self._modules, "__main__"}:
            return with_cache, (value.__wrapped__, value.cache_parameters())
        if isinstance(value, LOCKS):
            return threading.RLock, ()
        if id(value) in self._homes:
            return getattr, self._homes[id(value)]
        return super().reducer_override(value)
