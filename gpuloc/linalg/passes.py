"""Two formulas on large matrices that the CPU computes in one pass, on all its threads."""

from typing import Any

import numpy as np

from gpuloc.device import Array, as_contiguous, compiler, fused

# A matrix with fewer elements than this stays in the cache, where NumPy is as fast.
_LARGE = 30_000


def _compiled(matrix: Array) -> bool:
    suits = matrix.size > _LARGE and matrix.dtype == np.float64
    return suits and compiler.compiled_for_cpu("linalg/passes", matrix)


def add_columns(out: Array, matrix: Array, weights: Array) -> None:
    """`out += matrix * weights`, for a contiguous `out` and a weight for each column."""
    if _compiled(out):
        arguments = (
            out,
            as_contiguous(matrix, np.float64),
            as_contiguous(weights, np.float64),
            *out.shape,
        )
        compiler.on_either("linalg/passes", "add_columns", len(out), *arguments)
    else:
        fused(lambda out, matrix, weights: out + matrix * weights, out, matrix, weights, out=out)


def with_transpose(
    matrix: Array, sign: float, factor: float = 1.0, dtype: Any = np.float64, shifts: Array = None
) -> Array:
    """`factor * (matrix + sign * matrix.T)`, plus `shifts[i] + shifts[j]` at each (i, j)."""
    if _compiled(matrix):
        out = np.empty(matrix.shape, dtype)
        outputs = (out, None) if out.dtype == np.float32 else (None, out)
        shifts = shifts if shifts is None else as_contiguous(shifts)
        arguments = (as_contiguous(matrix), len(out), sign, factor, shifts, *outputs)
        compiler.on_either("linalg/passes", "with_transpose", out.size, *arguments)
        return out
    if shifts is None:
        return as_contiguous(fused(lambda a, b: factor * (a + sign * b), matrix, matrix.T), dtype)
    sides = matrix, matrix.T, shifts[:, None], shifts
    return as_contiguous(fused(lambda a, b, i, j: factor * (a + sign * b) + (i + j), *sides), dtype)
