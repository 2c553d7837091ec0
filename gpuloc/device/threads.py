"""Spreading independent pieces of CPU work over the threads that BLAS was given."""

import os
import threading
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
    # The controller sees only loaded libraries, and SciPy brings a BLAS of its own.
    import scipy.linalg  # noqa: F401

    return ThreadpoolController()


@cache
def _blas() -> list[Any]:
    return list(_pools().select(user_api="blas").lib_controllers)


class _SerialBlas:
    """BLAS has one setting for the whole process, so the last user to leave restores it."""

    def __init__(self) -> None:
        self._lock, self._users, self._counts = threading.Lock(), 0, list[int]()

    def usual_count(self) -> int:
        """The most threads that BLAS has while nobody holds it to one."""
        with self._lock:
            counts = self._counts if self._users else [pool.num_threads for pool in _blas()]
            return max(counts, default=0)

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._counts = [pool.num_threads for pool in _blas()]
            _set_threads([1] * len(self._counts))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                _set_threads(self._counts)


def _set_threads(counts: list[int]) -> None:
    """Give each BLAS library that many threads, without keeping others from changing that.

    threadpoolctl lets only the first thread that limited OpenBLAS change it, for as long as that
    thread lives. So a thread that ends at once tries first, and the caller only if that fails.
    """

    def unset() -> list[tuple[Any, int]]:
        return [(pool, n) for pool, n in zip(_blas(), counts, strict=True) if pool.num_threads != n]

    def apply() -> None:
        for pool, count in unset():
            pool.set_num_threads(count)

    if unset():
        (helper := threading.Thread(target=apply)).start()
        helper.join()
        apply()


_SERIAL_BLAS = _SerialBlas()


def thread_count() -> int:
    """The threads of gpuloc's own CPU kernels: those that BLAS has, or has lent them."""
    return int(_lent.get() or _SERIAL_BLAS.usual_count() or os.cpu_count() or 1)


@contextmanager
def serial_blas(kernel_threads: int = 1) -> Iterator[None]:
    """One thread for BLAS, and this many for gpuloc's own kernels."""
    token = _lent.set(kernel_threads)
    try:
        with _SERIAL_BLAS:
            yield
    finally:
        _lent.reset(token)


def threads_for(n: int) -> AbstractContextManager[Any]:
    """One BLAS thread for work on few orbitals, where more would only wait for each other."""
    return serial_blas() if n <= 100 else nullcontext()


def _start_worker() -> None:
    _lent.set(1)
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
    with serial_blas(), ThreadPoolExecutor(workers, initializer=_start_worker) as pool:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
