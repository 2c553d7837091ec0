"""A matrix plus or minus its transpose, in one pass that reads both in blocks."""

from typing import Any

import numpy as np

from gpuloc.device import Array, as_contiguous, compiler, namespace

_SOURCE = "linalg/transpose"
# A matrix with fewer elements than this stays in the CPU's cache, where NumPy is as fast.
_CACHED = 30_000


def with_transpose(
    matrix: Array, sign: float, factor: float = 1.0, dtype: Any = np.float64, shifts: Array = None
) -> Array:
    """`factor * (matrix + sign * matrix.T)`, plus `shifts[i] + shifts[j]` at each (i, j)."""
    xp, n = namespace(matrix), len(matrix)
    if xp is np and not (matrix.size > _CACHED and compiler.compiled_for_cpu(_SOURCE, matrix)):
        out = factor * (matrix + sign * matrix.T)
        return as_contiguous(out if shifts is None else out + (shifts[:, None] + shifts), dtype)
    out = xp.empty((n, n), dtype)
    shifts = None if shifts is None else as_contiguous(shifts)
    arguments = (as_contiguous(matrix, np.float64), n, sign, factor, shifts)
    if xp is np:
        outputs = (out, None) if out.dtype == np.float32 else (None, out)
        compiler.run(_SOURCE, "with_transpose", *arguments, *outputs)
    else:
        grid = (-(-n // 32),) * 2
        compiler.launch(_SOURCE, "with_transpose", grid, 256, *arguments, out, REAL=out.dtype)
    return out
