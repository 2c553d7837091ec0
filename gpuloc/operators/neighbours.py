"""The operators between each orbital and its nearest neighbours, and the Hessian they give."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuloc.device import Array, kernels, namespace
from gpuloc.operators.protocol import Product

SLOTS = 40


def nearest_neighbours(closeness: Array, slots: int) -> tuple[Array, Array, Array]:
    """The pairs in which each orbital is among the other's `slots` closest.

    Returns:
        neighbours: (n, slots), each orbital's closest.
        pair_of: (n, n), a pair's column in `pairs`; 0 for the pairs left out.
        pairs: (2, 1 + count). Column 0 is a placeholder.
    """
    xp, n = namespace(closeness), len(closeness)
    rows = xp.arange(n)
    closeness = closeness - 2 * closeness.max() * xp.eye(n)
    neighbours = xp.ascontiguousarray(xp.argsort(-closeness, axis=1)[:, :slots])
    listed = xp.zeros((n, n), dtype=bool)
    listed[rows[:, None], neighbours] = True
    mutual = listed & listed.T & (rows[:, None] > rows)
    mutual[0, 0] = True
    flat = xp.flatnonzero(mutual)
    pair_of = xp.zeros(n * n, dtype=np.int64)
    pair_of[flat] = xp.arange(len(flat))
    pair_of = pair_of.reshape(n, n)
    return neighbours, pair_of + pair_of.T, xp.stack([flat // n, flat % n])


@dataclass(frozen=True, eq=False)
class NearPairs:
    """`values` (1 + count, F) holds o_ij for the pairs of `nearest_neighbours`."""

    neighbours: Array
    pair_of: Array
    values: Array
    batch: int

    def __post_init__(self) -> None:
        self.values[0] = 0

    def patches(self, groups: Array, diagonals: Array) -> Array:
        count, m = groups.shape
        tensor = self.values[self.pair_of[groups[:, :, None], groups[:, None, :]]]
        tensor.reshape(count, m * m, -1)[:, :: m + 1] = diagonals[groups]
        return tensor

    def hessian(self, slope: Array, curvature: Array, distances: Array, dtype: Any) -> Product:
        """The exact Hessian of the operators with their far pairs set to zero."""
        xp, kernel = namespace(slope), kernels(slope)
        (n, slots), width = self.neighbours.shape, slope.shape[1]
        rows = xp.arange(n)[:, None]
        slope = slope - slope.mean(0)
        rounded = xp.ascontiguousarray(slope.T, dtype=np.float32)
        # table[j, s, i] is 2 (V_i − sym G)[j, neighbour s of j].
        table = xp.empty((n, slots, n), dtype=np.float32)
        gram = xp.empty((n, slots, slots), dtype=dtype)
        size = max(1, self.batch // (32 * slots * max(width, n)))
        for first in range(0, n, size):
            part = slice(first, first + size)
            own, near = rows[part], self.neighbours[part]
            off = self.values[self.pair_of[own, near]]
            gram[part] = (off * (4 * curvature[part, None])) @ off.transpose(0, 2, 1)
            # Among neighbours V_i and G nearly cancel, so those entries are taken in float64.
            local = off @ slope[xp.concatenate([own, near], axis=1)].transpose(0, 2, 1)
            shared = (local[:, :, 0] + local[:, :, 1:].diagonal(0, 1, 2))[:, :, None]
            block = (2 * off).astype(np.float32).reshape(-1, width) @ rounded
            block = block.reshape(-1, slots, n) - shared.astype(np.float32)
            columns = xp.concatenate([own, near], axis=1)[:, None, :]
            block[(own - first)[:, :, None], xp.arange(slots)[:, None], columns] = (
                2 * local - shared
            )
            table[part] = block
        distances, neighbours = distances.astype(dtype), self.neighbours
        flat = neighbours * n + rows

        def product(step: Array) -> Array:
            out = kernel.neighbour_product(table, neighbours, step)
            out.reshape(-1)[flat] += (gram @ xp.take(step, flat)[:, :, None])[:, :, 0]
            out -= distances * step
            return out - out.T

        return product
