"""Sums over products and over ranges of rows, which make no temporary array on either device."""

from typing import Any

import numpy as np
from scipy import sparse

from gpuloc.device import Array, as_contiguous, namespace
from gpuloc.device.elementwise import Elementwise, Sum

# On a GPU, longer sums are taken row by row first, which spreads them over the card.
_ONE_BLOCK = 8192
_PRODUCTS = Sum("products", "T left, T right", "left * right")
_SEGMENT_SUMS = Elementwise(
    "segment_sums",
    "raw T values, raw int64 bounds, int64 width",
    "T out",
    """
    const long long column = i % width, segment = i / width;
    T sum = 0;
    for (long long row = bounds[segment]; row < bounds[segment + 1]; ++row)
        sum += values[row * width + column];
    out = sum;
    """,
)
_WEIGHTED_SUM = Elementwise(
    "weighted_sum",
    "raw T stack, raw T weights, int64 count, int64 n",
    "T out",
    """
    const long long column = i % n;
    T sum = 0;
    for (long long f = 0; f < count; ++f)
        sum += stack[f * _ind.size() + i] * weights[f * n + column];
    out = sum;
    """,
)


def inner(first: Array, second: Array) -> Array:
    """The sum of the products of two arrays' elements, as a number on their device."""
    if namespace(first) is np or first.size <= _ONE_BLOCK:
        return first.ravel() @ second.ravel()
    return _PRODUCTS(*_common(first, second), axis=-1).sum()


def maximum(matrix: Array) -> Array:
    """`matrix.max()`, as a number on its device."""
    return matrix.max() if namespace(matrix) is np else matrix.max(-1).max()


def column_dots(left: Array, right: Array) -> Array:
    """Σ_j left[j, i] right[j, i], as (n,)."""
    if namespace(left) is np:
        return np.einsum("ji,ji->i", left, right)
    return _PRODUCTS(*_common(left, right), axis=0)


def segment_sums(values: Array, bounds: Array) -> Array:
    """Sums of the rows bounds[f] to bounds[f + 1] of `values` (rows, n), as (F, n)."""
    xp, (rows, width) = namespace(values), values.shape
    if xp is np:
        ones = (np.ones(rows, values.dtype), np.arange(rows), bounds)
        return sparse.csr_array(ones, shape=(len(bounds) - 1, rows)) @ values
    out = xp.empty((len(bounds) - 1, width), values.dtype)
    return _SEGMENT_SUMS(values.ravel(), as_contiguous(bounds), width, out)


def weighted_sum(stack: Array, weights: Array) -> Array:
    """Σ_F stack[F, j, i] weights[F, i], as a matrix over j and i."""
    xp = namespace(stack)
    if xp is np:
        return np.einsum("fji,fi->ji", stack, weights)
    stack, weights = _common(stack, weights)
    out = xp.empty(stack.shape[1:], stack.dtype)
    return _WEIGHTED_SUM(stack.ravel(), weights.ravel(), *weights.shape, out)


def _common(*arrays: Array) -> list[Any]:
    dtype = np.result_type(*(array.dtype for array in arrays))
    return [array.astype(dtype, copy=False) for array in arrays]
