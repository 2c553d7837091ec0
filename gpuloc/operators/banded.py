"""A few matrices over many local orbitals, such as a protein's dipole matrices.

The matrices and the rotation both decay away from their diagonals, so every product is screened.
"""

from functools import cached_property
from typing import Any

import numpy as np

from gpuloc.device import Array, as_contiguous, diagonal_of, fetch, namespace
from gpuloc.linalg import Panels, column_dots, multiply, weighted_sum
from gpuloc.linalg.panels import FEW_COLUMNS, each_strip
from gpuloc.linalg.transpose import with_transpose
from gpuloc.operators.dense import Dense, DensePoint
from gpuloc.operators.objective import Objective
from gpuloc.operators.protocol import (
    Point,
    Product,
    sensitivity,
    solver_bytes,
)

# The off-diagonal elements in float32 are good to this share of the largest of them.
_STEERING = 1e-7
# The elements that the reported value is summed from are good to this share of the largest,
# or to rounding in a set so small that this takes no longer.
_VALUE_ERROR = 3e-13


def few_matrices(
    matrices: Array, batch: int, large: bool, mix: Array | None = None
) -> "Banded | Dense":
    """The form that suits the operators Σ_r mix[F, r] matrices[r], for a few (r, n, n)."""
    if large and mix is None:
        return Banded(matrices)
    return Dense(matrices, batch, mix, storage="factored", large=large)


def few_matrices_bytes(n: int, count: int, batch: int, large: bool) -> int:
    if not large:
        return Dense.bytes_needed(n, count, batch)
    return 28 * count * n * n + solver_bytes(n, count, large)


class Banded:
    """o_F = matrices[F], for symmetric (F, n, n)."""

    storage = "factored"
    large = True
    expensive_gradient = False
    mix = None

    def __init__(self, matrices: Array) -> None:
        self.n = matrices.shape[1]
        self.matrices = [Panels.of(matrix) for matrix in matrices]
        self._first_diagonals = as_contiguous(matrices.diagonal(0, 1, 2), copy=True)
        # Orbitals that are adjacent are near each other, and so have about the largest couplings.
        sizes = (abs(matrices.diagonal(k, 1, 2)).max() for k in (0, 1))
        diagonal, self.coupling = fetch(*sizes)
        self.largest = max(diagonal, self.coupling)
        # The sensitivity of the last point tells how accurate the next point's parts must be.
        self.sensitivity = 0.0
        self._exact: tuple[Array, Array] = None, None

    def at(self, rotation: Array, h: Objective, error: float = 0.0) -> "BandedPoint":
        xp, n, turn = namespace(rotation), self.n, Panels.of(rotation)
        accuracy = error / (self.sensitivity or sensitivity(h, self._first_diagonals.T))
        diagonals, lagrangian = xp.empty((len(self.matrices), n)), xp.empty((n, n))
        residuals = [Panels.empty(xp, (n, n), precise=False) for _ in self.matrices]

        def evaluate(part: slice) -> None:
            columns = as_contiguous(rotation[:, part])
            fields = xp.zeros(columns.shape)
            images = [multiply(matrix, turn.columns(part), accuracy) for matrix in self.matrices]
            for row, image in zip(diagonals, images, strict=True):
                row[part] = column_dots(image, columns)
            slopes = h.slope(diagonals[:, part].T).T
            for number, residual in enumerate(images):
                residual -= columns * diagonals[number, part]
                fields += residual * slopes[number]
                residuals[number].columns(part).fill(residual)
            lagrangian[:, part] = multiply(turn, fields, 0.5 * error)

        each_strip(evaluate, rotation)
        # The orbitals of the last point may have been far less local than these.
        self.sensitivity = sensitivity(h, diagonals.T)
        if accuracy * self.sensitivity > 2 * error:
            return self.at(rotation, h, error)
        diagonal_of(lagrangian)[...] = (h.slope(diagonals.T) * diagonals.T).sum(1)
        common = {"rotation": rotation, "h": h, "diagonals": diagonals.T, "error": error}
        return BandedPoint(
            operators=self,  # type: ignore[arg-type]
            half=residuals,
            lagrangian=lagrangian,
            large=True,
            **common,
        )

    def value(self, rotation: Array, h: Objective) -> float:
        return float(h.value(self.expectations(rotation).T).sum())

    def expectations(self, rotation: Array) -> Array:
        """(r, n) the diagonals, to all their digits. Those of the last rotation are remembered."""
        if self._exact[0] is not rotation:
            turn, dots = Panels.of(rotation), column_dots
            error = _VALUE_ERROR if self.n > 2 * FEW_COLUMNS else 0.0
            halves = (multiply(panels, turn, error * self.largest) for panels in self.matrices)
            self._exact = rotation, np.concatenate([dots(half, rotation)[None] for half in halves])
        return self._exact[1]


class BandedPoint(DensePoint):
    """`half` holds each o U − U diag(d) in float32. Uᵀ times it is o's off-diagonal part."""

    operators: Banded  # type: ignore[assignment]

    def release(self) -> None:
        super().release()
        # Only the gradient and the numbers that come with it are made from the Lagrangian.
        self.half, self.lagrangian = None, None if "_numbers" in vars(self) else self.lagrangian

    def _rotated(self, dtype: Any) -> Array:
        """(r, n, n) the rotated matrices with their diagonals zeroed.

        In float32 they are no more accurate than the gradient.
        """
        source, single = self.operators, np.dtype(dtype) == np.float32
        accuracy = max(_STEERING * source.coupling, 0.01 * self.error / source.sensitivity) * single
        reused = single and self.half is not None
        turn = Panels.of(self.rotation, precise=not reused)
        halves = self.half if reused else (multiply(p, turn, accuracy) for p in source.matrices)
        out, self.half = self.xp.empty((len(source.matrices), self.n, self.n), dtype), None
        for matrix, half in zip(out, halves, strict=True):
            matrix[...] = multiply(turn, half, accuracy, symmetric=True)
        diagonal_of(out)[...] = 0
        return out

    @cached_property
    def off(self) -> Array:
        return self._rotated(np.float32)

    def coupling(self) -> None:
        return None

    def closeness(self) -> Array:
        return Point.closeness(self)

    def blocks(self, groups: Array, accuracy: float) -> Array:
        return self._blocks_of(self.off if accuracy else self._rotated(np.float64), groups)

    def hessian(self, dtype: Any) -> Product:
        precise = np.dtype(dtype) == np.float64
        slopes, off = (
            2 * self._slopes(),
            self._rotated(dtype) if precise else self.off,
        )
        distances = as_contiguous(self.distances, dtype)
        # A protein's peak memory comes with these products, which need none of the rest.
        self.release()
        shared = weighted_sum(off, as_contiguous(slopes, dtype))
        shared = Panels.of(
            with_transpose(as_contiguous(shared, np.float64), 1, -0.5), precise=precise
        )
        panels = [Panels.of(matrix, precise=precise) for matrix in off]
        largest = (abs(slopes) + 1e-300).max()

        def product(step: Array, error: "float | Array" = 0.0) -> Array:
            turn = Panels.of(step, precise=precise)
            change = np.concatenate([column_dots(matrix, step)[None] for matrix in off])
            response = 4 * self.h.response(self.diagonals, change.T.astype(np.float64)).T.astype(
                dtype
            )
            out = (weighted_sum(off, response) - distances * step).astype(np.float64)
            multiply(shared, turn, error, onto=out)
            tighter = 0.0 if isinstance(error, float) else error / largest
            for matrix, slope in zip(panels, slopes, strict=True):
                multiply(matrix, turn, tighter, scale=slope, onto=out)
            return with_transpose(out, -1, dtype=dtype)

        return product
