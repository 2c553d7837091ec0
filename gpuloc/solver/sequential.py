"""The plain sweep of Knizia and Sayfutyarova, one pair at a time, as a reference."""

import numpy as np

from gpuloc.device import Array
from gpuloc.operators import Point
from gpuloc.solver.jacobi import best_angles, safeguard


def sequential_sweep(point: Point) -> Array:
    """The rotation after one visit to every pair i > j, on the whole (n, n, F) tensor."""
    xp, n, h = point.xp, point.n, point.h
    tensor = point.blocks(xp.arange(n)[None], 0.0)[0]
    rotation = point.rotation.copy()
    # Each pair is a block of its own, with one round.
    pair, size = xp.arange(2).reshape(2, 1), xp.full(1, 2, np.int64)
    for i in range(n):
        for j in range(i):
            elements = xp.stack([tensor[i, i], tensor[j, j], tensor[i, j]])[:, None, None]
            angle = safeguard(elements, best_angles(elements, pair, size, h, point.roundoff), h)[0]
            c, s = xp.cos(angle), xp.sin(angle)
            for rows in (tensor, tensor.swapaxes(0, 1), rotation.T):
                rows[i], rows[j] = c * rows[i] + s * rows[j], c * rows[j] - s * rows[i]
    return rotation
