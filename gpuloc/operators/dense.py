"""Operators held whole, as an (F, n, n) tensor, or as mixtures of a few such matrices."""

from functools import cached_property
from typing import Any

import numpy as np

from gpuloc.device import Array, kernels, namespace
from gpuloc.operators.objective import Driver
from gpuloc.operators.protocol import Point, Product, column_blocks, solver_bytes, working_type

# With more operators than this, Hessian products are cheaper from (n, n, n) column blocks.
_FEW = 8


class Dense:
    """o_F = matrices[F], or Σ_r mix[F, r] matrices[r].

    Args:
        matrices: (r, n, n), symmetric.
        batch: bytes for one batch of matrices.
        storage: the form's name; a few moment matrices count as "factored".
    """

    def __init__(
        self, matrices: Array, batch: int, mix: Array | None = None, storage: str = "dense"
    ) -> None:
        self.matrices = matrices
        self.mix = mix
        self.storage = storage
        self.costly = False
        count, self.n, _ = matrices.shape
        size = max(_FEW, batch // (8 * self.n**2))
        self.largest = max(float(matrices.max()), -float(matrices.min()))
        self.batches = [slice(f, f + size) for f in range(0, count, size)]

    @staticmethod
    def bytes_needed(n: int, count: int, batch: int) -> int:
        tensor = 8 * count * n * n
        blocks = 16 * n**3 + 2 * tensor if _use_blocks(n, count) else 0
        return 2 * tensor + blocks + 4 * min(batch, tensor) + solver_bytes(n, count)

    def at(self, rotation: Array, h: Driver, error: float = 0.0) -> "DensePoint":
        xp, n = namespace(rotation), self.n
        kernel = kernels(rotation)
        few = self.mix is None and h.exponent == 2 and len(self.matrices) <= _FEW
        dtype = working_type(n, error, self.largest**2) if few else np.float64
        turn = rotation.astype(dtype, copy=False)
        diagonals, fields = [], xp.zeros((n, n), dtype)
        for batch in self.batches if self.mix is None else [slice(None)]:
            matrices = self.matrices[batch].astype(dtype, copy=False)
            half = (matrices.reshape(-1, n) @ turn).reshape(-1, n, n)
            own = (half * turn).sum(1)
            diagonals.append(own if self.mix is None else self.mix @ own)
            slope = h.slope(diagonals[-1])
            fields += kernel.weighted_sum(half, slope if self.mix is None else self.mix.T @ slope)
        point = DensePoint(
            rotation,
            h,
            xp.concatenate(diagonals).T.astype(np.float64, copy=False),
            (turn.T @ fields).astype(np.float64, copy=False),
            error * (dtype is np.float32),
        )
        point.operators = self
        point.half = half if len(half) == len(self.matrices) else None
        return point


def _use_blocks(n: int, count: int) -> bool:
    return count > _FEW and n <= 200


class DensePoint(Point):
    operators: Dense
    half: Array | None

    @cached_property
    def off(self) -> Array:
        """The rotated matrices with their diagonals zeroed, which keeps float32 products sharp."""
        xp, n, source = self.xp, self.n, self.operators
        if self.half is not None:
            off, self.half = self.rotation.T.astype(self.half.dtype, copy=False) @ self.half, None
        else:
            off = xp.empty(source.matrices.shape)
            for batch in source.batches:
                off[batch] = self.rotation.T @ (source.matrices[batch] @ self.rotation)
        off.reshape(-1, n * n)[:, :: n + 1] = 0
        return off

    @cached_property
    def scale(self) -> float:
        # At a minimum the diagonals can all vanish, though the operators don't.
        p, source = self.h.exponent, self.operators
        return max(super().scale, p * source.largest**p if p and source.mix is None else 0)

    def release(self) -> None:
        self.__dict__.pop("off", None)

    def coupling(self) -> Array | None:
        if self.operators.mix is not None:
            return None
        kernel, curvature = kernels(self.off), self.h.curvature(self.diagonals).T
        total = sum(
            kernel.weighted_sum(self.off[batch] ** 2, curvature[batch])
            for batch in self.operators.batches
        )
        return total + total.T  # type: ignore[union-attr]

    def patches(self, groups: Array, whole: bool = False) -> Array:
        xp, (count, m) = self.xp, groups.shape
        flat = (groups[:, :, None] * self.n + groups[:, None, :]).ravel()
        tensor = xp.take(self.off.reshape(-1, self.n**2), flat, axis=1).T
        if self.operators.mix is not None:
            tensor = tensor @ self.operators.mix.T
        tensor = xp.ascontiguousarray(tensor, dtype=np.float64).reshape(count, m * m, -1)
        tensor[:, :: m + 1] = self.diagonals[groups]
        return tensor.reshape(count, m, m, -1)

    def hessian(self, dtype: Any) -> Product:
        if self.operators.mix is None and _use_blocks(self.n, len(self.off)):
            columns = self._from_blocks(dtype)
        else:
            columns = self._from_matrices(dtype)
        distances = self.distances.astype(dtype)

        def product(step: Array) -> Array:
            out = columns(step)
            out -= distances * step
            return out - out.T

        return product

    def _from_blocks(self, dtype: Any) -> Product:
        off = self.xp.ascontiguousarray(self.off.transpose(1, 2, 0))[None]
        d = self.diagonals[None]
        blocks = column_blocks(off, self.h.slope(d), self.h.curvature(d))[0].astype(dtype)
        return lambda step: (blocks @ self.xp.ascontiguousarray(step.T)[:, :, None])[:, :, 0].T

    def _from_matrices(self, dtype: Any) -> Product:
        xp, n, mix, kernel = self.xp, self.n, self.operators.mix, kernels(self.off)
        slope, curvature = self.h.slope(self.diagonals).T, self.h.curvature(self.diagonals).T
        slope = slope if mix is None else mix.T @ slope
        slope = slope - slope.mean(1, keepdims=True)
        shared = kernel.weighted_sum(self.off, slope)
        shared = (-shared - shared.T).astype(dtype)
        slope = (2 * slope).astype(dtype)
        off = self.off.astype(dtype, copy=False)
        batches = self.operators.batches if mix is None else [slice(None)]

        def columns(step: Array) -> Array:
            out = shared @ step
            for batch in batches:
                turned = (off[batch].reshape(-1, n) @ step).reshape(-1, n, n)
                change = turned.diagonal(0, 1, 2)
                if mix is None:
                    response = curvature[batch] * change
                else:
                    response = mix.T @ (curvature * (mix @ change.astype(np.float64)))
                out += kernel.weighted_sum(turned, slope[batch])
                out += kernel.weighted_sum(off[batch], xp.asarray(4 * response, dtype=dtype))
            return out

        return columns
