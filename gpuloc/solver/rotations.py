"""Making orthogonal matrices."""

import math
from typing import Any

import numpy as np

from gpuloc.device import Array, namespace, normal_noise


def cayley(step: Array) -> Array:
    """(1 − K/2)⁻¹ (1 + K/2): orthogonal, and exp(K) to second order."""
    xp = namespace(step)
    unit = xp.eye(len(step))
    # Where the series' loss of orthogonality, K⁴/4, is below rounding, it is much cheaper.
    if float(abs(step).sum(0).max()) < 2e-4:
        return unit + step + 0.5 * (step @ step)
    return xp.linalg.solve(unit - 0.5 * step, unit + 0.5 * step)


def polish(rotation: Array, times: int = 1) -> Array:
    """Square the distance of nearly orthogonal matrices from orthogonal ones, `times` over."""
    for _ in range(times):
        rotation = 1.5 * rotation - 0.5 * rotation @ (rotation.swapaxes(-1, -2) @ rotation)
    return rotation


def nearest_rotation(matrix: Array) -> Array:
    """M (MᵀM)^(−1/2), the orthogonal matrix nearest to a regular M."""
    values, vectors = namespace(matrix).linalg.eigh(matrix.T @ matrix)
    return polish(matrix @ ((vectors / values**0.5) @ vectors.T))


def random_rotation(xp: Any, n: int, degrees: float, *key: int) -> Array:
    """exp(X), where X is antisymmetric with normal entries of deviation `degrees`."""
    generator = math.radians(degrees) * xp.tril(normal_noise(xp, (n, n), *key), -1)
    # The spectral radius of X is close to 2 σ √n.
    halvings = max(0, math.ceil(math.log2(8 * math.radians(degrees) * math.sqrt(n) + 1e-9)))
    generator = (generator - generator.T) / 2**halvings
    rotation = unit = xp.eye(n)
    for order in range(12, 0, -1):
        rotation = unit + generator @ rotation / order
    for _ in range(halvings):
        rotation = rotation @ rotation
    return polish(rotation)


def pivoted_rotation(candidates: Array) -> Array:
    """The orbitals nearest to the n most independent of `candidates` (rows, n).

    The rows are chosen as by a QR decomposition with pivoting, without waiting for the device.
    """
    xp, n = namespace(candidates), candidates.shape[1]
    gram = candidates @ candidates.T
    residual = gram.diagonal().copy()
    factor = xp.zeros((n, len(gram)))
    pivots = xp.zeros(n, dtype=np.int64)
    for k in range(n):
        pivot = residual.argmax(keepdims=True)
        row = gram[pivot] - factor[:k, pivot].T @ factor[:k]
        row /= xp.sqrt(residual[pivot])
        factor[k : k + 1] = row
        residual -= row[0] * row[0]
        pivots[k : k + 1] = pivot
    chosen = candidates[pivots]
    return nearest_rotation(chosen.T / xp.sqrt((chosen * chosen).sum(1)))
