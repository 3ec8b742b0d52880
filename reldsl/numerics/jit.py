"""Compiles the fast kernels."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compiled on first use, without the GIL, and kept on disk where some folder can be written."""

    def compile(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, nogil=True, **options)(function)
        except RuntimeError:
            # A read-only install and home: each process then compiles for itself.
            return numba.njit(nogil=True, **options)(function)

    return compile
