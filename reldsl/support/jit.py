"""Compiles the fast kernels."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache


class _TolerantCache(FunctionCache):
    """What is damaged, as by a full disk or a kill, is compiled again."""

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


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compiled on first use, without the GIL, and kept on disk where some folder can be written."""

    def compile(function: Callable[..., Any]) -> Any:
        compiled = numba.njit(nogil=True, **options)(function)
        # With a read-only install and home, each process compiles for itself.
        with suppress(RuntimeError):
            # As cache=True does with numba's own class.
            compiled._cache = _TolerantCache(function)
        return compiled

    return compile
