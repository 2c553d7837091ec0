"""Low-rank operators o_F = sym(X_Fᵀ Y_F), where X_F and Y_F are the rows of segment F."""

from functools import partial
from typing import Any

import numpy as np

from gpuloc.device import Array, as_contiguous, diagonal_of, namespace, ordered_map
from gpuloc.linalg import Panels, largest_in_rows, multiply, segment_sums
from gpuloc.linalg.neighbours import gather_blocks
from gpuloc.linalg.panels import each_strip, part_of
from gpuloc.linalg.transpose import with_transpose
from gpuloc.operators.near import AllPairs, NearPairs
from gpuloc.operators.objective import HFunction, Objective
from gpuloc.operators.protocol import (
    Point,
    Product,
    sensitivity,
    solver_bytes,
)

# A block of m orbitals keeps its m + _HALO most populated operators, and one orbital's part of
# the near Hessian keeps the rows of about _HALO.
_HALO = 12
# The factors that the reported value is summed from are good to this.
_VALUE_ERROR = 1e-11
# Float32 alone serves where the factors may be off by this much.
_ROUGH = 1e-5


class Factored:
    """Operators from their factors.

    Args:
        left, right: X and Y, (rows, n); `right` is None where it equals `left`.
        owners: (rows,) on the host: the operator of each row, ascending.
        count: the number of operators.
    """

    storage = "factored"
    expensive_gradient = False

    def __init__(
        self, left: Array, right: Array | None, owners: np.ndarray, count: int, large: bool
    ) -> None:
        xp = namespace(left)
        (rows, self.n), self.large = left.shape, large
        factors = [left] if right is None else [left, right]
        self.transposes = [Panels.of(f.T) if large else f.T for f in factors]
        bounds = np.searchsorted(owners, np.arange(count + 1))
        # Each operator's rows, padded to one length with rows of no weight.
        table = bounds[:-1, None] + np.arange(np.diff(bounds).max())
        self.table = xp.asarray(np.minimum(table, rows - 1))
        self.weight = xp.asarray((table < bounds[1:, None]).astype(np.float64))
        self.bounds = xp.asarray(bounds.astype(np.int64))
        self.owners = xp.asarray(owners.astype(np.int64))
        self._sensitivity: tuple[HFunction | None, float] = None, 1.0

    @staticmethod
    def bytes_needed(n: int, count: int, rows: int, sides: int, large: bool) -> int:
        return 8 * rows * n * (5 * sides + 3) + solver_bytes(n, count, large)

    def at(self, rotation: Array, h: Objective, error: float = 0.0) -> "FactoredPoint":
        assert isinstance(h, HFunction)
        error = error if self.large else 0.0
        if error and self._sensitivity[0] is not h:
            # Populations lie between 0 and about 1.
            self._sensitivity = h, sensitivity(h, namespace(rotation).asarray([0.1, 0.4, 0.7, 1]))
        xp, n, share = namespace(rotation), self.n, 1 / len(self.transposes)
        factors = [xp.empty((len(self.owners), n)) for _ in self.transposes]
        diagonals = xp.empty((len(self.table), n))

        def panels(matrix: Array) -> "Array | Panels":
            precise = error < _ROUGH * self._sensitivity[1]
            return Panels.of(matrix, precise=precise) if error else matrix

        def rotate(part: slice) -> None:
            turn = panels(rotation[:, part])
            own = [multiply(side, turn, error / self._sensitivity[1]) for side in self.transposes]
            diagonals[:, part] = segment_sums(own[0] * own[-1], self.bounds)
            for factor, columns in zip(factors, own, strict=True):
                factor[:, part] = columns

        each_strip(rotate, factors[0])
        sides, lagrangian = [*map(panels, factors)], xp.empty((n, n))

        def contract(part: slice) -> None:
            slope, columns = h.slope(diagonals[:, part]).take(self.owners, axis=0), None
            for side, other in zip(sides, factors[::-1], strict=True):
                weighted = slope * other[:, part]
                columns = multiply(side, panels(weighted), 0.5 * error, scale=share, onto=columns)
            lagrangian[:, part] = columns

        each_strip(contract, factors[0])
        common = {"rotation": rotation, "h": h, "diagonals": diagonals.T, "error": error}
        return FactoredPoint(
            operators=self, factors=factors, lagrangian=lagrangian, large=self.large, **common
        )

    def value(self, rotation: Array, h: Objective) -> float:
        factors = [multiply(transpose, rotation, _VALUE_ERROR) for transpose in self.transposes]
        diagonals = segment_sums(factors[0] * factors[-1], self.bounds)
        return float(h.value(diagonals).sum())


class FactoredPoint(Point):
    h: HFunction

    def __init__(self, *, operators: Factored, factors: list[Array], **common: Any) -> None:
        super().__init__(**common)
        self.operators, self.factors = operators, factors

    @property
    def block_width(self) -> int:
        return int(min(self.diagonals.shape[1], 32) * (2 + self.operators.table.shape[1] // 4))

    def _distance_factors(self) -> tuple[Array, Array]:
        # Populations are sparse, and subtracting their means would fill them in.
        return self.slopes, self.diagonals

    def closeness(self) -> Array:
        amplitudes = Panels.of(np.sqrt(abs(self.diagonals.T)), precise=False)
        return multiply(amplitudes, amplitudes, 1e-3, symmetric=True)

    def blocks(self, groups: Array, accuracy: float) -> Array:
        source, count = self.operators, self.diagonals.shape[1]
        presence = abs(self.diagonals.take(groups, axis=0)).max(1)
        chosen, _ = largest_in_rows(
            presence, min(count, groups.shape[1] + _HALO if accuracy else count)
        )
        rows = source.table.take(chosen, axis=0)[:, :, None, :]
        places = AllPairs(self.n).index(rows, groups[:, None, :, None])
        blocks = [factor.take(places) for factor in self.factors]
        left = blocks[0] * source.weight.take(chosen, axis=0)[:, :, None, :]
        tensor = (left @ as_contiguous(blocks[-1].swapaxes(2, 3))).transpose(0, 2, 3, 1)
        if len(blocks) == 2:
            tensor = 0.5 * (tensor + tensor.swapaxes(1, 2))
        return as_contiguous(tensor)

    def near_hessian(self, pairs: NearPairs, batch: int) -> Array:
        xp, source, (n, slots) = self.xp, self.operators, pairs.neighbours.shape
        rows, longest = len(source.owners), source.table.shape[1]
        kept = min(rows, _HALO * rows // len(source.table) + longest)
        shared = with_transpose(self.lagrangian, 1)[None]
        out = gather_blocks(shared, xp.asarray(np.full((n, 1), -1.0)), pairs.neighbours)
        factors = [as_contiguous(factor, np.float32).reshape(-1) for factor in self.factors]
        presence = as_contiguous(abs(self.diagonals), np.float32)

        def add_terms(part: slice) -> None:
            chosen, _ = largest_in_rows(presence[part].take(source.owners, axis=1), kept)
            owners, own = source.owners.take(chosen, axis=0), xp.arange(n)[part, None]
            diagonals = self.diagonals.T.take(AllPairs(n).index(owners, own))
            slope, curvature = self.h.slope(diagonals), self.h.curvature(diagonals)
            places = AllPairs(n).index(chosen[:, :, None], pairs.neighbours[part, None, :])
            near = [factor.take(places, axis=0) for factor in factors]
            left, right = near[0], near[-1]
            # Each row gets twice its operator's elements with the orbital, which is in slot 0.
            alike = (owners[:, :, None] == owners[:, None]).astype(np.float32)
            elements = alike @ (left[:, :, :1] * right + right[:, :, :1] * left)
            weights = curvature / alike.sum(2)
            fields = _weighted_product(left, slope, right)
            fields = fields + fields.swapaxes(1, 2)
            block = out[part]
            block += fields
            diagonal_of(block)[...] = 0
            block += _weighted_product(elements, weights, elements)

        size = max(1, batch // (16 * rows + 40 * kept * (slots + kept)))
        list(ordered_map(add_terms, [slice(k, k + size) for k in range(0, n, size)], out))
        return out

    def hessian(self, dtype: Any) -> Product:
        source, sides = self.operators, len(self.factors)
        single = np.dtype(dtype) == np.float32
        panels = partial(Panels.of, precise=not single) if self.large else lambda matrix: matrix
        factors, transposes = [*map(panels, self.factors)], [panels(f.T) for f in self.factors]
        slopes = 2 / sides * self.slopes.T
        curvature = 4 / sides**2 * self.h.curvature(self.diagonals.T)
        shared = panels(with_transpose(self.lagrangian, 1, -1))
        largest = 2 * sensitivity(self.h, self.diagonals) if self.large else 1.0

        def columns(step: Array, part: slice, error: "float | Array") -> Array:
            turn, own = panels(step[:, part]), [factor[:, part] for factor in self.factors]
            # In sym(Xᵀ Y), each factor is weighted by the other.
            turned = [multiply(transpose, turn, error / largest) for transpose in transposes][::-1]
            change = own[0] * turned[0]
            if sides == 2:
                change += own[1] * turned[1]
            change = curvature[:, part] * segment_sums(change, source.bounds)
            row_slopes, row_changes = (a.take(source.owners, 0) for a in (slopes[:, part], change))
            out = multiply(shared, turn, error)
            for factor, other, moved in zip(factors, own[::-1], turned, strict=True):
                weighted = moved * row_slopes + other * row_changes
                multiply(factor, panels(weighted), error, onto=out)
            return out

        def product(step: Array, error: "float | Array" = 0.0) -> Array:
            out = self.xp.empty(step.shape)

            def fill(part: slice) -> None:
                out[:, part] = columns(step, part, part_of(error, part))

            each_strip(fill, self.factors[0])
            return with_transpose(out, -1, dtype=dtype)

        return product


def _weighted_product(left: Array, weights: Array, right: Array) -> Array:
    """leftᵀ diag(weights) right in float32, for stacks of matrices."""
    return as_contiguous(left.swapaxes(1, 2) * weights[:, None].astype(np.float32)) @ right
