"""Elementwise formulas, gathers and copies, for the arrays of either device.

On the CPU each function is the plain NumPy that its docstring names. On a GPU all of them run in
the one kernel of `tracing`, so they cost no compilation.
"""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from gpuloc.device.arrays import Array, as_contiguous, diagonal_of, namespace
from gpuloc.device.tracing import Trace


def fused(formula: Callable[..., Any], *arrays: Array, out: Array = None) -> Array:
    """`formula(*arrays)`, which NumPy simply evaluates, and a GPU computes in one pass.

    The formula is written with NumPy's operators and functions, and `tracing.Term` has the methods
    that it may use. Views, such as slices and transposes, must be taken before the call.

    Args:
        out: an array or a view that gets the result. The formula may read it only in place.
    """
    if namespace(arrays[0]) is np:
        if out is None:
            return formula(*arrays)
        out[...] = formula(*arrays)
        return out
    return Trace(namespace(arrays[0])).run(formula, arrays, out)


def scatter(target: Array, places: Array, values: Array, where: Array = None) -> None:
    """Set the elements `places` of the contiguous `target`, as if it were flat, to `values`.

    Only those `where` it is true are set, and no two of them may be at one place.
    """
    if namespace(target) is np:
        if where is not None:
            places, values = places[where], np.broadcast_to(values, places.shape)[where]
        target.reshape(-1)[places] = values
        return
    trace = Trace(namespace(target))
    wanted: Any = trace.term(places)
    if where is not None:
        mask: Any = trace.term(where)
        wanted = np.where(mask, wanted, -1)
    trace.place = wanted.step
    trace.run(lambda values: values, (values,), target)


def put_rows(target: Array, rows: Array, values: Array) -> None:
    """`target[rows] = values`, for a contiguous matrix and distinct rows."""
    xp, width = namespace(target), target.shape[1]
    if xp is np:
        target[rows] = values
    else:
        scatter(target, fused(lambda r, c: r * width + c, rows[:, None], xp.arange(width)), values)


def gather(array: Array, indices: Array, axis: int = 0) -> Array:
    """`array.take(indices, axis)`, for indices that are all in range and not negative."""
    xp = namespace(array)
    if xp is np:
        return array.take(indices, axis)
    trace, later = Trace(xp), array.ndim - axis - 1
    stride = array.strides[axis] // array.itemsize
    offsets = trace.term(indices.reshape(indices.shape + (1,) * later)) * stride
    first = array[(slice(None),) * axis + (slice(1),) + (None,) * (indices.ndim - 1)]
    taken = trace.taken(first, offsets)
    return trace.run(lambda: taken, (), None)


def assign(view: Array, value: "Array | float") -> None:
    """`view[...] = value`."""
    fused(lambda _: value, view, out=view)


def joined(arrays: Sequence[Array], axis: int = 0, dtype: Any = None) -> Array:
    """`np.concatenate`, but a single array that has the type already is not copied."""
    xp, dtype = namespace(arrays[0]), arrays[0].dtype if dtype is None else dtype
    if len(arrays) == 1:
        return as_contiguous(arrays[0], dtype)
    if xp is np:
        return np.concatenate(arrays, axis, dtype=dtype)
    edges, shape = [0, *accumulate(a.shape[axis] for a in arrays)], arrays[0].shape
    out = xp.empty((*shape[:axis], edges[-1], *shape[axis + 1 :]), dtype)
    for array, (first, last) in zip(arrays, pairwise(edges), strict=True):
        assign(out[(slice(None),) * axis + (slice(first, last),)], array)
    return out


def identity(xp: Any, n: int, *stack: int, dtype: Any = np.float64) -> Array:
    """Unit matrices, (*stack, n, n)."""
    out = xp.zeros((*stack, n, n), dtype)
    assign(diagonal_of(out), 1)
    return out
