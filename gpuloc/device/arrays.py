"""Dispatch on the kind of an array: NumPy's or CuPy's."""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import accumulate
from typing import Any, TypeAlias, TypeVar

import numpy as np

from gpuloc.device import threads

Array: TypeAlias = Any
# The kernels work on this many columns of a matrix at once.
LANES = 16
_CACHE_LINE = 64
_Item = TypeVar("_Item")
_Out = TypeVar("_Out")


def namespace(array: Array) -> Any:
    """`cupy` for a CuPy array, else `numpy`. Never imports CuPy."""
    cupy = sys.modules.get("cupy")
    return cupy if cupy is not None and isinstance(array, cupy.ndarray) else np


def to_host(array: Array) -> np.ndarray:
    return np.asarray(array) if namespace(array) is np else array.get()


def beside(array: Array) -> AbstractContextManager[Any]:
    """A context in which the GPU that holds `array`, if one does, is the current one."""
    return nullcontext() if namespace(array) is np else array.device


def like(array: Array, template: Array) -> Array:
    """`array` as the same kind as `template`, and on its device."""
    xp = namespace(template)
    if xp is np:
        return to_host(array)
    with template.device:
        return xp.asarray(array)


def take(coeff: Any, columns: Any) -> Any:
    """Those columns of `coeff`, on its device."""
    with beside(coeff):
        return coeff[:, namespace(coeff).asarray(np.asarray(columns, dtype=np.int64))]


def ordered_map(
    function: Callable[[_Item], _Out], items: Sequence[_Item], template: Array
) -> Iterator[_Out]:
    """`map` over work on arrays like `template`: on threads for the CPU, in turn for a GPU."""
    if namespace(template) is np:
        return threads.ordered_map(function, items)
    return map(function, items)


def workers(xp: Any) -> int:
    """How many items `ordered_map` works on at once, for arrays of `xp`."""
    return threads.worker_count() if xp is np else 1


def sync_interval(array: Array, usual: int) -> int:
    """How many cheap iterations on `array` to run before asking whether they have ended.

    Asking costs nothing on the CPU. A GPU would have to be waited for, so it runs `usual` of them.
    """
    return 1 if namespace(array) is np else usual


def as_contiguous(array: Array, dtype: Any = None, copy: bool = False) -> Array:
    """`array` in C's order and of this type. Without `copy`, it is itself if it is so already."""
    return array.astype(array.dtype if dtype is None else dtype, order="C", copy=copy)


def fetch(*arrays: Array) -> list[Any]:
    """Small arrays on the host, after one wait for their GPU. One without axes comes as a float."""
    xp = namespace(arrays[0])
    if xp is not np:
        # Copies of bytes need no kernel, whatever the types. Each begins at a multiple of 8.
        starts = [0, *accumulate(-(-array.nbytes // 8) * 8 for array in arrays)]
        whole = xp.empty(starts[-1], np.uint8)
        for array, start in zip(map(as_contiguous, arrays), starts, strict=False):
            if array.size:
                (whole.data + start).copy_from_device_async(array.data, array.nbytes)
        host = whole.get()
        arrays = tuple(
            np.ndarray(array.shape, array.dtype, host, start)
            for array, start in zip(arrays, starts, strict=False)
        )
    return [array if np.ndim(array) else float(array) for array in arrays]


def diagonal_of(matrices: Array) -> Array:
    """A view, which may be written to, of the diagonals of contiguous (..., n, n) matrices."""
    assert matrices.flags.c_contiguous
    n = matrices.shape[-1]
    return matrices.reshape(*matrices.shape[:-2], n * n)[..., :: n + 1]


def aligned_empty(xp: Any, shape: tuple[int, ...], dtype: Any = np.float64) -> Array:
    """An array that begins on a cache line, so that no vector of a kernel lies across two."""
    return _aligned(np.empty, shape, dtype) if xp is np else xp.empty(shape, dtype)


def aligned_zeros(xp: Any, shape: tuple[int, ...], dtype: Any = np.float64) -> Array:
    return _aligned(np.zeros, shape, dtype) if xp is np else xp.zeros(shape, dtype)


def _aligned(allocate: Any, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    room = allocate(math.prod(shape) * np.dtype(dtype).itemsize + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, room, -address(room) % _CACHE_LINE)


def address(array: Array) -> int:
    """Where an array's first element lies on its device."""
    return int(array.ctypes.data if namespace(array) is np else array.data.ptr)
