"""Operators held whole, as an (F, n, n) tensor, or as mixtures of a few such matrices."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from gpuloc.device import Array, as_contiguous, namespace
from gpuloc.linalg import weighted_sum
from gpuloc.linalg.neighbours import gather_blocks
from gpuloc.operators.near import AllPairs, NearPairs
from gpuloc.operators.objective import HFunction, Objective
from gpuloc.operators.protocol import Point, Product, centred, column_blocks, solver_bytes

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
        self,
        matrices: Array,
        batch: int,
        mix: Array | None = None,
        storage: str = "dense",
        *,
        large: bool = False,
    ) -> None:
        self.matrices = matrices
        self.mix = mix
        self.storage, self.large = storage, large
        self.expensive_gradient = False
        count, self.n, _ = matrices.shape
        size = max(_FEW, batch // (8 * self.n**2))
        self.largest = float(namespace(matrices).maximum(matrices.max(), -matrices.min()))
        self.batches = [slice(f, f + size) for f in range(0, count, size)]

    @staticmethod
    def bytes_needed(n: int, count: int, batch: int, large: bool = False) -> int:
        tensor = 8 * count * n * n
        blocks = 16 * n**3 + 2 * tensor if _use_blocks(n, count) else 0
        return 2 * tensor + blocks + 4 * min(batch, tensor) + solver_bytes(n, count, large)

    def batches_for(self, h: Objective) -> list[slice]:
        """The matrices can be taken in batches only if each has a term of its own in L."""
        return self.batches if self.mix is None and isinstance(h, HFunction) else [slice(None)]

    def at(self, rotation: Array, h: Objective, error: float = 0.0) -> "DensePoint":
        xp, n = namespace(rotation), self.n
        diagonals, fields = [], xp.zeros((n, n))
        for batch in self.batches_for(h):
            half = (self.matrices[batch].reshape(-1, n) @ rotation).reshape(-1, n, n)
            own = (half * rotation).sum(1)
            diagonals.append(own if self.mix is None else self.mix @ own)
            slope = h.slope(diagonals[-1].T).T
            fields += weighted_sum(half, slope if self.mix is None else self.mix.T @ slope)
        return DensePoint(
            operators=self,
            half=half if len(half) == len(self.matrices) else None,
            rotation=rotation,
            h=h,
            diagonals=xp.concatenate(diagonals).T,
            lagrangian=rotation.T @ fields,
            # A large set's rotation is only kept as orthogonal as this error needs.
            error=error if self.large else 0.0,
            large=self.large,
        )

    def value(self, rotation: Array, h: Objective) -> float:
        return self.at(rotation, h).value

    def expectations(self, rotation: Array) -> Array:
        """(r, n) the diagonals of the matrices, before any mixing."""
        return (self.matrices @ rotation * rotation).sum(1)


def _use_blocks(n: int, count: int) -> bool:
    return count > _FEW and n <= 200


class DensePoint(Point):
    """`half` is the matrices times the rotation, where that was small enough to keep."""

    def __init__(self, *, operators: Dense, half: Any, **common: Any) -> None:
        super().__init__(**common)
        self.operators, self.half = operators, half

    @cached_property
    def off(self) -> Array:
        """The rotated matrices with their diagonals zeroed, so that no large terms cancel."""
        xp, n, source = self.xp, self.n, self.operators
        if self.half is not None:
            off, self.half = self.rotation.T @ self.half, None
        else:
            off = xp.empty(source.matrices.shape)
            for batch in source.batches:
                off[batch] = self.rotation.T @ (source.matrices[batch] @ self.rotation)
        off.reshape(-1, n * n)[:, :: n + 1] = 0
        return off

    @property
    def scale(self) -> float:
        # At a minimum the diagonals can all vanish, though the operators don't.
        p, source = self.h.exponent, self.operators
        return max(super().scale, p * source.largest**p if p and source.mix is None else 0)

    def release(self) -> None:
        super().release()
        self.__dict__.pop("off", None)

    def coupling(self) -> Array | None:
        if self.operators.mix is not None:
            return None
        total = self.xp.zeros((self.n, self.n))
        for batch in self.operators.batches_for(self.h):
            off = self.off[batch].transpose(1, 2, 0)
            total += (self.h.response(self.diagonals[:, batch], off) * off).sum(2)
        return total + total.T

    def closeness(self) -> Array:
        # With many operators, their elements tell which pairs are coupled, as distance doesn't.
        if len(self.off) <= _FEW or self.operators.mix is not None:
            return super().closeness()
        return abs(self.coupling()) / (abs(self.distances) + 1e-300)  # type: ignore[arg-type]

    def blocks(self, groups: Array, accuracy: float) -> Array:
        return self._blocks_of(self.off, groups)

    def _blocks_of(self, off: Array, groups: Array) -> Array:
        count, m = groups.shape
        flat = AllPairs(self.n).index(groups[:, :, None], groups[:, None, :]).reshape(-1)
        tensor = off.reshape(-1, self.n**2).take(flat, axis=1).T
        if self.operators.mix is not None:
            tensor = tensor @ self.operators.mix.T
        tensor = as_contiguous(tensor, np.float64).reshape(count, m * m, -1)
        tensor[:, :: m + 1] = self.diagonals.take(groups, axis=0)
        return tensor.reshape(count, m, m, -1)

    def near_hessian(self, pairs: NearPairs, batch: int) -> Array:
        xp, off, slope = self.xp, self.off, self._slopes()
        shared = weighted_sum(off, as_contiguous(slope, off.dtype))
        matrices = np.concatenate([off, (shared + shared.T)[None]], dtype=np.float32)
        weights = np.concatenate([2 * slope, xp.asarray(np.full((1, self.n), -1.0))])
        out = gather_blocks(matrices, weights.T, pairs.neighbours)
        places = pairs.places
        size = max(1, batch // (16 * places.shape[1] * (places.shape[1] + self.diagonals.shape[1])))
        for first in range(0, self.n, size):
            part = slice(first, first + size)
            rows = matrices[:-1].reshape(len(off), -1).take(places[part], axis=1).swapaxes(0, 1)
            if self.operators.mix is not None:
                rows = as_contiguous(self.operators.mix, np.float32) @ rows
            responses = self.h.response(self.diagonals[part, None], rows.swapaxes(1, 2))
            weighted = as_contiguous(4 * responses)
            out[part] += weighted @ as_contiguous(rows)
        return out

    def _slopes(self) -> Array:
        """(r, n) each orbital's weight on each matrix. A part that all share would cancel."""
        mix = self.operators.mix
        return as_contiguous(centred(self.slopes.T if mix is None else mix.T @ self.slopes.T, 1))

    def hessian(self, dtype: Any) -> Product:
        if self.operators.mix is None and _use_blocks(self.n, len(self.off)):
            columns = self._from_blocks(dtype)
        else:
            columns = self._from_matrices(dtype)
        distances = self.distances.astype(dtype)

        def product(step: Array, error: "float | Array" = 0.0) -> Array:
            out = columns(step)
            out -= distances * step
            return out - out.T

        return product

    def _from_blocks(self, dtype: Any) -> Callable[[Array], Array]:
        off = self.xp.ascontiguousarray(self.off.transpose(1, 2, 0))[None]
        blocks = column_blocks(off, self.diagonals[None], self.h)[0].astype(dtype)
        return lambda step: (blocks @ self.xp.ascontiguousarray(step.T)[:, :, None])[:, :, 0].T

    def _from_matrices(self, dtype: Any) -> Callable[[Array], Array]:
        xp, n, mix = self.xp, self.n, self.operators.mix
        slope, diagonals, h = self._slopes(), self.diagonals, self.h
        shared = weighted_sum(self.off, slope)
        shared = (-shared - shared.T).astype(dtype)
        slope = (2 * slope).astype(dtype)
        off = self.off.astype(dtype, copy=False)
        batches = self.operators.batches_for(h)

        def columns(step: Array) -> Array:
            out = shared @ step
            for batch in batches:
                turned = (off[batch].reshape(-1, n) @ step).reshape(-1, n, n)
                change = turned.diagonal(0, 1, 2).T.astype(np.float64)
                if mix is None:
                    response = h.response(diagonals[:, batch], change).T
                else:
                    response = (h.response(diagonals, change @ mix.T) @ mix).T
                out += weighted_sum(turned, slope[batch])
                out += weighted_sum(off[batch], xp.asarray(4 * response, dtype=dtype))
            return out

        return columns
