"""The kernels in NumPy. They define what their twins in `cuda` must compute.

Shapes: B patches of m orbitals, k = m/2 pairs a round, F operators. Indices are int64.
"""

import numpy as np
from scipy import sparse


def pair_elements(tensor: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """o_ii, o_jj and o_ij, as (3, B, k, F), of `tensor` (B, m, m, F) and `pairs` (2, k)."""
    i, j = pairs
    return np.stack([tensor[:, i, i], tensor[:, j, j], tensor[:, i, j]])


def pair_sums(elements: np.ndarray, slope: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """A and B, as (2, B, k), from `pair_elements` and h' and h'' (2, B, k, F) of o_ii and o_jj.

    A = Σ_F ¼ o_ij² (h''_i + h''_j) − ⅛ (o_ii − o_jj)(h'_i − h'_j)
    B = Σ_F ½ o_ij (h'_i − h'_j)
    """
    first, second, coupling = elements
    change = slope[0] - slope[1]
    a = 0.25 * coupling * coupling * (curvature[0] + curvature[1])
    a -= 0.125 * (first - second) * change
    return np.stack([a.sum(-1), 0.5 * (coupling * change).sum(-1)])


def pair_angles(sums: np.ndarray, pairs: np.ndarray, sizes: np.ndarray, flat: float) -> np.ndarray:
    """θ = ¼ atan2(B, −A), as (B, k).

    It is 0 where a pair holds padding (an index beyond its patch's entry in `sizes`), and where
    L varies by less than `flat`, as the angle would then be noise.
    """
    a, b = sums
    live = (pairs.max(0) < sizes[:, None]) & (np.hypot(a, b) > flat)
    return np.where(live, 0.25 * np.arctan2(b, -a), 0).astype(sums.dtype)


def rotate_pairs(
    tensor: np.ndarray, rotation: np.ndarray, pairs: np.ndarray, angles: np.ndarray
) -> None:
    """Turn all pairs of a round in place: both orbital axes of `tensor`, and the columns of
    `rotation` (B, m, m), by i' = cos θ i + sin θ j and j' = −sin θ i + cos θ j.

    `pairs` must hold each of the m orbitals once.
    """
    count, m, _, width = tensor.shape
    i, j = pairs
    sine = np.sin(angles)
    # As a matrix product this does m times the arithmetic, and still beats elementwise passes.
    turn = np.zeros_like(rotation)
    turn[:, i, i] = turn[:, j, j] = np.cos(angles)
    turn[:, i, j] = sine
    turn[:, j, i] = -sine
    half = np.matmul(turn, tensor.reshape(count, m, m * width)).reshape(tensor.shape)
    np.matmul(turn[:, None], half, out=tensor)
    rotation[...] = rotation @ turn.transpose(0, 2, 1)


def segment_sums(values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Sums of the rows bounds[f] to bounds[f + 1] of `values` (rows, n), as (F, n)."""
    rows = len(values)
    ones = (np.ones(rows, values.dtype), np.arange(rows), bounds)
    return sparse.csr_array(ones, shape=(len(bounds) - 1, rows)) @ values


def weighted_sum(stack: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ_F stack[F, j, i] weights[F, i], as (n, n)."""
    return np.einsum("fji,fi->ji", stack, weights)


def column_dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Σ_j left[j, i] right[j, i], as (n,)."""
    return np.einsum("ji,ji->i", left, right)
