"""Compiles the fast kernels."""

import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from numba.core.caching import FunctionCache


class _TolerantCache(FunctionCache):
    """What is damaged, as by a full disk or a kill, is compiled again."""

    def __init__(self, function: Callable[..., Any], built_on: Sequence[ModuleType]) -> None:
        super().__init__(function)
        self._sources = [
            zlib.crc32(Path(module.__file__ or "").read_bytes()) for module in built_on
        ]

    def _index_key(self, *arguments: Any) -> Any:
        # numba itself notices only a change to the kernel's own file.
        return (*super()._index_key(*arguments), *self._sources)

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:
            # Unpickling a damaged file can raise nearly anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def kernel(
    built_on: Sequence[ModuleType] = (), **options: Any
) -> Callable[[Callable[..., Any]], Any]:
    """Compiled on first use, without the GIL, and kept on disk where some folder can be written.
    It is `built_on` the other modules whose functions or constants are compiled into it."""

    def compile(function: Callable[..., Any]) -> Any:
        compiled = numba.njit(nogil=True, **options)(function)
        # With a read-only install and home, each process compiles for itself.
        with suppress(RuntimeError, OSError):
            # As cache=True does with numba's own class.
            compiled._cache = _TolerantCache(function, built_on)
        return compiled

    return compile
