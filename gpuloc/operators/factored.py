"""Low-rank operators o_F = sym(X_Fᵀ Y_F), where X_F and Y_F are the rows of segment F."""

from typing import Any

import numpy as np

from gpuloc.device import Array, kernels, namespace
from gpuloc.operators.objective import Driver
from gpuloc.operators.protocol import Point, Product, rounded, solver_bytes, working_type

# A patch of m orbitals keeps its m + _HALO most populated operators.
_HALO = 12


class Factored:
    """Operators from their factors.

    Args:
        left, right: X and Y, (rows, n); `right` is None where it equals `left`.
        owners: (rows,) on the host, ascending: the operator of each row.
        count: the number of operators.
    """

    storage = "factored"
    costly = False

    def __init__(self, left: Array, right: Array | None, owners: np.ndarray, count: int) -> None:
        xp = namespace(left)
        rows, self.n = left.shape
        self.factors = [left] if right is None else [left, right]
        bounds = np.searchsorted(owners, np.arange(count + 1))
        # Each operator's rows, padded to one length with rows of no weight.
        table = bounds[:-1, None] + np.arange(np.diff(bounds).max())
        self.table = xp.asarray(np.minimum(table, rows - 1))
        self.weight = xp.asarray((table < bounds[1:, None]).astype(np.float64))
        self.bounds = xp.asarray(bounds.astype(np.int64))
        self.owners = xp.asarray(owners.astype(np.int64))

    @staticmethod
    def bytes_needed(n: int, count: int, rows: int, sides: int) -> int:
        return 8 * rows * n * (4 * sides + 3) + solver_bytes(n, count)

    def at(self, rotation: Array, h: Driver, error: float = 0.0) -> "FactoredPoint":
        dtype = working_type(self.n, error, 1.0)
        turn = rotation.astype(dtype, copy=False)
        factors = [factor.astype(dtype, copy=False) @ turn for factor in self.factors]
        left, right = factors[0], factors[-1]
        diagonals = kernels(left).segment_sums(left * right, self.bounds)
        slope = rounded(h.slope(diagonals), dtype)[self.owners]
        lagrangian = left.T @ (slope * right)
        if len(factors) == 2:
            lagrangian += right.T @ (slope * left)
            lagrangian *= 0.5
        diagonals, lagrangian = (a.astype(np.float64, copy=False) for a in (diagonals, lagrangian))
        point = FactoredPoint(rotation, h, diagonals.T, lagrangian, error * (dtype is np.float32))
        point.operators, point.factors = self, factors
        return point


class FactoredPoint(Point):
    operators: Factored
    factors: list[Array]

    @property
    def patch_width(self) -> int:
        return int(min(self.diagonals.shape[1], 32) * (2 + self.operators.table.shape[1] // 4))

    def patches(self, groups: Array, whole: bool = False) -> Array:
        xp, source = self.xp, self.operators
        presence = abs(self.diagonals)[groups].max(1)
        chosen = xp.argsort(-presence, axis=1)
        if not whole:
            chosen = chosen[:, : groups.shape[1] + _HALO]
        flat = source.table[chosen][:, :, :, None] * self.n + groups[:, None, None, :]
        blocks = [xp.take(factor, flat) for factor in self.factors]
        left = blocks[0] * source.weight[chosen][:, :, :, None]
        tensor = left.transpose(0, 1, 3, 2) @ blocks[-1]
        if len(blocks) == 2:
            tensor = 0.5 * (tensor + tensor.transpose(0, 1, 3, 2))
        return xp.ascontiguousarray(tensor.transpose(0, 2, 3, 1))

    def hessian(self, dtype: Any) -> Product:
        xp, source, kernel = self.xp, self.operators, kernels(self.rotation)
        sides = len(self.factors)
        stack = xp.concatenate([rounded(factor, dtype) for factor in self.factors])
        own = stack.reshape(sides, -1, self.n)
        # In sym(Xᵀ Y), each factor is weighted by the other.
        other = own[::-1]
        slope = rounded(2 / sides * self.h.slope(self.diagonals).T, dtype)[source.owners]
        curvature = rounded(4 / sides**2 * self.h.curvature(self.diagonals).T, dtype)
        shared = rounded(self.lagrangian + self.lagrangian.T, dtype)

        def product(step: Array) -> Array:
            turned = (stack @ step).reshape(own.shape)[::-1]
            change = own[0] * turned[0]
            if sides == 2:
                change += own[1] * turned[1]
            response = (curvature * kernel.segment_sums(change, source.bounds))[source.owners]
            weighted = response * other
            turned *= slope
            weighted += turned
            out = stack.T @ rounded(weighted, dtype).reshape(stack.shape)
            out -= shared @ step
            return out - out.T

        return product
