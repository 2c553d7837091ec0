"""Dispatch on the kind of an array: NumPy's or CuPy's."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeAlias, TypeVar

import numpy as np

from gpuloc.device import threads

Array: TypeAlias = Any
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


def iterations_between_looks(array: Array, usual: int) -> int:
    """How many cheap iterations on `array` to run before asking whether they have ended.

    A look costs nothing on the CPU. For a GPU it is a wait, so the `usual` number is run blindly.
    """
    return 1 if namespace(array) is np else usual
