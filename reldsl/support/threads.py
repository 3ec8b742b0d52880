"""Use of the machine's cores in a way that never changes a result."""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

import numpy as np

from reldsl.support.arrays import Array
from reldsl.support.portable import core_count

Item = TypeVar("Item")
Value = TypeVar("Value")

_limits: list[Any] = []

# glibc hands large blocks back to the system until it has once freed a larger one. Without this,
# every temporary array is faulted in anew, which halves the speed of sampling and prediction.
np.empty(30_000_000, np.uint8)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Keyed by process, because threads do not survive a fork."""
    return ThreadPoolExecutor(core_count() - 1)


def map_on_cores(function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
    """Apply a function that releases the GIL to each item; results keep their order.

    The caller works too, and waits only for items that were begun. So calls may nest, and a core
    that is busy elsewhere delays nothing.
    """
    work = list(items)
    if len(work) < 2 or core_count() == 1:
        return [function(item) for item in work]
    waiting, results = deque(enumerate(work)), dict[int, Value]()

    def lane() -> None:
        try:
            while True:
                try:
                    place, item = waiting.popleft()
                except IndexError:
                    return
                results[place] = function(item)
        finally:
            # After an error, the other lanes begin no more.
            waiting.clear()

    # NumPy keeps its handling of floating-point errors in the context.
    helpers = [
        _pool(os.getpid()).submit(copy_context().run, lane)
        for _ in range(min(core_count(), len(work)) - 1)
    ]
    try:
        lane()
    finally:
        wait(begun := [helper for helper in helpers if not helper.cancel()])
    for helper in begun:
        helper.result()
    return [results[place] for place in range(len(work))]


def joined_on_cores(parts: Sequence[Array]) -> Array:
    """As `np.concatenate`. Most of its time goes to touching new memory, which the cores can share."""
    if len(parts) == 1:
        return parts[0]
    ends = np.cumsum([0, *map(len, parts)])
    whole = np.empty((ends[-1], *parts[0].shape[1:]), parts[0].dtype)
    map_on_cores(lambda i: np.copyto(whole[ends[i] : ends[i + 1]], parts[i]), range(len(parts)))
    return whole


def _blas() -> Any:
    return _loaded_blas("scipy.linalg" in sys.modules)


@cache
def _loaded_blas(with_scipy: bool) -> Any:
    """Looked up again once SciPy's linear algebra, which has a BLAS of its own, is imported."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def serial_blas() -> Iterator[None]:
    """Threaded BLAS rounds differently by core count, which would break exact replay."""
    with _blas().limit(limits=1) as limit:
        _limits.append(limit)
        try:
            yield
        finally:
            _limits.remove(limit)


@contextmanager
def users_blas() -> Iterator[None]:
    """Give a user's own function the BLAS threads that `serial_blas` took."""
    if not _limits:
        yield
        return
    _limits[0].restore_original_limits()
    try:
        yield
    finally:
        _blas().limit(limits=1)
