"""Dispatch on the kind of an array: NumPy's or CuPy's."""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeAlias, TypeVar

import numpy as np

from gpuloc.device import cpu, cuda, threads

Array: TypeAlias = Any
_Item = TypeVar("_Item")
_Out = TypeVar("_Out")


def namespace(array: Array) -> Any:
    """`cupy` for a CuPy array, else `numpy`. Never imports CuPy."""
    cupy = sys.modules.get("cupy")
    return cupy if cupy is not None and isinstance(array, cupy.ndarray) else np


def kernels(array: Array) -> Any:
    """The module whose kernels act on this kind of array."""
    return cpu if namespace(array) is np else cuda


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


def normal_noise(xp: Any, shape: tuple[int, ...], *key: int) -> Array:
    """Standard normal numbers that depend on `key` alone, and are the same on both devices.

    Each is a SplitMix64 hash of its position, put through the Box-Muller transform.
    """
    offset = np.random.SeedSequence(key).generate_state(1, np.uint64)[0]
    bits = xp.arange(math.prod(shape), dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15) + offset
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    bits = bits ^ (bits >> np.uint64(31))
    high = ((bits >> np.uint64(32)).astype(np.float64) + 0.5) / 2**32
    low = (bits & np.uint64(2**32 - 1)).astype(np.float64) / 2**32
    return (xp.sqrt(-2 * xp.log(high)) * xp.cos(2 * math.pi * low)).reshape(shape)
