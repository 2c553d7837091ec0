"""Spreading independent pieces of CPU work over the threads that BLAS was given."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

_Item = TypeVar("_Item")
_Out = TypeVar("_Out")
# Each worker holds buffers of its own, and beyond this many they queue for the interpreter.
_MOST_WORKERS = 16
# While BLAS is held to one thread, this many serve gpuloc's own kernels. It is 0 at other times.
_lent = ContextVar("lent", default=0)


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()


@cache
def _blas() -> list[Any]:
    return list(_pools().select(user_api="blas").lib_controllers)


def thread_count() -> int:
    """The threads of gpuloc's own CPU kernels: those that BLAS may use now, or has lent them."""
    counts = (pool.num_threads for pool in _blas())
    return int(_lent.get() or max(counts, default=0) or os.cpu_count() or 1)


@contextmanager
def serial_blas(kernel_threads: int = 1) -> Iterator[None]:
    """One thread for BLAS, and this many for gpuloc's own kernels."""
    token = _lent.set(kernel_threads)
    try:
        with _pools().limit(limits=1, user_api="blas"):
            yield
    finally:
        _lent.reset(token)


def threads_for(n: int) -> AbstractContextManager[Any]:
    """One BLAS thread for work on few orbitals, where more would only wait for each other."""
    return serial_blas() if n <= 100 else nullcontext()


def _serial_openmp() -> None:
    # OpenMP's thread count belongs to the calling thread, so this ends with the worker.
    _pools().select(user_api="openmp").limit(limits=1)


def worker_count() -> int:
    """How many items `ordered_map` works on at once, at the most."""
    return min(_MOST_WORKERS, thread_count())


def ordered_map(function: Callable[[_Item], _Out], items: Sequence[_Item]) -> Iterator[_Out]:
    """Results in the order of `items`, so that sums over them don't depend on timing."""
    workers = min(worker_count(), len(items))
    if workers < 2:
        yield from map(function, items)
        return
    pending: deque[Future[_Out]] = deque()
    with serial_blas(), ThreadPoolExecutor(workers, initializer=_serial_openmp) as pool:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
