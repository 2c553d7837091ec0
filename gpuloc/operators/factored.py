"""Low-rank operators o_F = sym(X_Fᵀ Y_F), where X_F and Y_F are the rows of segment F."""

from typing import Any

import numpy as np

from gpuloc.device import Array, Panels, kernels, multiply, namespace
from gpuloc.device.panels import gather_blocks
from gpuloc.operators.near import NearPairs
from gpuloc.operators.objective import HFunction
from gpuloc.operators.protocol import LARGE, Point, Product, sensitivity, solver_bytes

# A block of m orbitals keeps its m + _HALO most populated operators, and one orbital's part of
# the near Hessian keeps the rows of about _HALO.
_HALO = 12
# The factors that the reported value is summed from are good to this.
_VALUE_ERROR = 1e-11


class Factored:
    """Operators from their factors.

    Args:
        left, right: X and Y, (rows, n); `right` is None where it equals `left`.
        owners: (rows,) on the host: the operator of each row, ascending.
        count: the number of operators.
    """

    storage = "factored"
    expensive_gradient = False

    def __init__(self, left: Array, right: Array | None, owners: np.ndarray, count: int) -> None:
        xp = namespace(left)
        rows, self.n = left.shape
        factors = [left] if right is None else [left, right]
        self.transposes = [Panels.of(f.T) if self.n > LARGE else f.T for f in factors]
        bounds = np.searchsorted(owners, np.arange(count + 1))
        # Each operator's rows, padded to one length with rows of no weight.
        table = bounds[:-1, None] + np.arange(np.diff(bounds).max())
        self.table = xp.asarray(np.minimum(table, rows - 1))
        self.weight = xp.asarray((table < bounds[1:, None]).astype(np.float64))
        self.bounds = xp.asarray(bounds.astype(np.int64))
        self.owners = xp.asarray(owners.astype(np.int64))

    @staticmethod
    def bytes_needed(n: int, count: int, rows: int, sides: int) -> int:
        return 8 * rows * n * (5 * sides + 3) + solver_bytes(n, count)

    def at(self, rotation: Array, h: HFunction, error: float = 0.0) -> "FactoredPoint":
        xp, error = namespace(rotation), error * (self.n > LARGE)
        # Populations lie between 0 and about 1.
        accuracy = error / sensitivity(h, xp.linspace(0.1, 1, 4)) if error else 0.0
        turn = Panels.of(rotation) if error else rotation
        factors = [multiply(transpose, turn, accuracy) for transpose in self.transposes]
        left, right = factors[0], factors[-1]
        diagonals = kernels(left).segment_sums(left * right, self.bounds)
        slope = h.slope(diagonals).take(self.owners, axis=0)
        lagrangian = multiply(left, slope * right, 0.5 * error)
        if len(factors) == 2:
            lagrangian += multiply(right, slope * left, 0.5 * error)
            lagrangian *= 0.5
        common = {"rotation": rotation, "h": h, "diagonals": diagonals.T, "error": error}
        return FactoredPoint(operators=self, factors=factors, lagrangian=lagrangian, **common)

    def value(self, rotation: Array, h: HFunction) -> float:
        factors = [multiply(transpose, rotation, _VALUE_ERROR) for transpose in self.transposes]
        diagonals = kernels(rotation).segment_sums(factors[0] * factors[-1], self.bounds)
        return float(h.value(diagonals).sum())


class FactoredPoint(Point):
    def __init__(self, *, operators: Factored, factors: list[Array], **common: Any) -> None:
        super().__init__(**common)
        self.operators, self.factors = operators, factors

    @property
    def block_width(self) -> int:
        return int(min(self.diagonals.shape[1], 32) * (2 + self.operators.table.shape[1] // 4))

    def closeness(self) -> Array:
        amplitudes = Panels.of(self.xp.sqrt(abs(self.diagonals.T)), precise=False)
        return multiply(amplitudes, amplitudes, 1e-3)

    def blocks(self, groups: Array, accuracy: float) -> Array:
        xp, source = self.xp, self.operators
        presence = abs(self.diagonals[groups]).max(1)
        chosen = xp.argsort(-presence, axis=1)
        if accuracy:
            chosen = chosen[:, : groups.shape[1] + _HALO]
        flat = source.table[chosen][:, :, :, None] * self.n + groups[:, None, None, :]
        blocks = [xp.take(factor, flat) for factor in self.factors]
        left = blocks[0] * source.weight[chosen][:, :, :, None]
        tensor = left.transpose(0, 1, 3, 2) @ blocks[-1]
        if len(blocks) == 2:
            tensor = 0.5 * (tensor + tensor.transpose(0, 1, 3, 2))
        return xp.ascontiguousarray(tensor.transpose(0, 2, 3, 1))

    def near_hessian(self, pairs: NearPairs, batch: int) -> Array:
        xp, source, (n, slots) = self.xp, self.operators, pairs.neighbours.shape
        rows, longest = len(source.owners), source.table.shape[1]
        kept = min(rows, _HALO * rows // len(source.table) + longest)
        shared = (self.lagrangian + self.lagrangian.T)[None]
        out = gather_blocks(shared, xp.full((n, 1), -1.0), pairs.neighbours)
        slope, curvature = self.h.slope(self.diagonals), self.h.curvature(self.diagonals)
        size = max(1, batch // (16 * rows + 40 * kept * (slots + kept)))
        for first in range(0, n, size):
            part = slice(first, first + size)
            absence = -abs(self.diagonals[part]).astype(np.float32).take(source.owners, axis=1)
            chosen = xp.argpartition(absence, kept - 1, axis=1)[:, :kept]
            owners, own = source.owners[chosen], xp.arange(n)[part, None]
            places = chosen[:, :, None] * n + pairs.neighbours[part, None, :]
            near = [factor.take(places).astype(np.float32) for factor in self.factors]
            left, right = near[0], near[-1]
            fields = left.transpose(0, 2, 1) @ (slope[own, owners, None].astype(np.float32) * right)
            block = out[part]
            block += fields
            block += fields.transpose(0, 2, 1)
            block.reshape(len(block), -1)[:, :: slots + 1] = 0
            # Each row gets twice its operator's elements with the orbital, which is in slot 0.
            alike = (owners[:, :, None] == owners[:, None, :]).astype(np.float32)
            elements = alike @ (left[:, :, :1] * right + right[:, :, :1] * left)
            weights = (curvature[own, owners] / alike.sum(2)).astype(np.float32)
            block += elements.transpose(0, 2, 1) @ (weights[:, :, None] * elements)
        return out

    def hessian(self, dtype: Any) -> Product:
        source, kernel, sides = self.operators, kernels(self.rotation), len(self.factors)
        packed = Panels.of if self.n > LARGE else lambda matrix: matrix
        factors, transposes = [*map(packed, self.factors)], [packed(f.T) for f in self.factors]
        slope = (2 / sides * self.h.slope(self.diagonals).T).take(source.owners, axis=0)
        curvature = 4 / sides**2 * self.h.curvature(self.diagonals).T
        shared = packed(-self.lagrangian - self.lagrangian.T)
        largest = 2 * sensitivity(self.h, self.diagonals) if self.n > LARGE else 1.0

        def product(step: Array, error: "float | Array" = 0.0) -> Array:
            turn = packed(step)
            # In sym(Xᵀ Y), each factor is weighted by the other.
            turned = [multiply(transpose, turn, error / largest) for transpose in transposes][::-1]
            change = self.factors[0] * turned[0]
            if sides == 2:
                change += self.factors[1] * turned[1]
            response = curvature * kernel.segment_sums(change, source.bounds)
            response = response.take(source.owners, axis=0)
            out = multiply(shared, turn, error)
            for factor, other, weighted in zip(factors, self.factors[::-1], turned, strict=True):
                weighted *= slope
                weighted += response * other
                out += multiply(factor, weighted, error)
            return (out - out.T).astype(dtype, copy=False)

        return product
