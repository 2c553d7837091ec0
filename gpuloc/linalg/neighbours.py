"""Sums of matrices among each orbital's neighbours."""

import numpy as np

from gpuloc.device import Array, as_contiguous, compiler, namespace
from gpuloc.device.elementwise import Elementwise

_GATHER_BLOCKS = Elementwise(
    "gather_blocks",
    "raw float32 matrices, raw float32 weights, raw int64 neighbours, int64 count, int64 n, "
    "int32 slots",
    "float32 out",
    """
    const long long row = i / slots, orbital = row / slots;
    const long long at = neighbours[row] * n + neighbours[orbital * slots + i - row * slots];
    float sum = 0;
    for (long long m = 0; m < count; ++m)
        sum += weights[orbital * count + m] * matrices[m * n * n + at];
    out = sum;
    """,
)


def gather_blocks(matrices: Array, weights: Array, neighbours: Array) -> Array:
    """Σ_m weights[i, m] matrices[m] among the orbitals neighbours[i], as float32 (n, S, S)."""
    xp, (n, slots) = namespace(matrices), neighbours.shape
    matrices, weights = (as_contiguous(a, np.float32) for a in (matrices, weights))
    if not compiler.available("linalg/neighbours", matrices):
        places = neighbours[:, :, None] * n + neighbours[:, None, :]
        terms = zip(weights.T, matrices, strict=True)
        return sum(weight[:, None, None] * matrix.take(places) for weight, matrix in terms)
    out = xp.empty((n, slots, slots), np.float32)
    inputs, sizes = (matrices, weights, neighbours), (len(matrices), n, slots)
    if xp is np:
        compiler.run("linalg/neighbours", "gather_blocks", *inputs, *sizes, out)
    else:
        _GATHER_BLOCKS(*(array.ravel() for array in inputs), *sizes, out)
    return out
