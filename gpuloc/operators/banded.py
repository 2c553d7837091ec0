"""A few matrices over many local orbitals, such as a protein's dipole matrices.

The matrices and the rotation both decay away from their diagonals, so every product is screened.
"""

from functools import cached_property
from typing import Any

import numpy as np

from gpuloc.device import (
    Array,
    Panels,
    assign,
    diagonal_of,
    fetch,
    fused,
    joined,
    kernels,
    multiply,
    namespace,
    packed,
)
from gpuloc.operators.dense import Dense, DensePoint
from gpuloc.operators.objective import HFunction
from gpuloc.operators.protocol import (
    LARGE,
    Operators,
    Product,
    antisymmetrized,
    sensitivity,
    solver_bytes,
)

# The elements that only steer the search are good to this share of the largest diagonal element.
_STEERING = 3e-7
# The elements that the reported value is summed from are good to this share of it.
_VALUE_ERROR = 1e-11


def few_matrices(matrices: Array, batch: int, mix: Array | None = None) -> Operators:
    """The form that suits the operators Σ_r mix[F, r] matrices[r], for a few (r, n, n)."""
    if matrices.shape[1] > LARGE and mix is None:
        return Banded(matrices)
    return Dense(matrices, batch, mix, storage="factored")


def few_matrices_bytes(n: int, count: int, batch: int) -> int:
    if n <= LARGE:
        return Dense.bytes_needed(n, count, batch)
    return 48 * count * n * n + solver_bytes(n, count)


class Banded:
    """o_F = matrices[F], for symmetric (F, n, n)."""

    storage = "factored"
    expensive_gradient = False
    mix = None

    def __init__(self, matrices: Array) -> None:
        self.n = matrices.shape[1]
        self.panels = [Panels.of(matrix) for matrix in matrices]
        self.largest = max(fetch(*(fused(lambda a: a.max(), p.norms) for p in self.panels)))
        self._first_diagonals = packed(matrices.diagonal(0, 1, 2), copy=True)
        # The sensitivity of the last point tells how accurate the next point's parts must be.
        self._sensitivity = 0.0

    def at(self, rotation: Array, h: HFunction, error: float = 0.0) -> "BandedPoint":
        xp, kernel, turn = namespace(rotation), kernels(rotation), Panels.of(rotation)
        accuracy = error / (self._sensitivity or sensitivity(h, self._first_diagonals))
        halves = xp.zeros((len(self.panels), self.n, self.n))
        for panels, half in zip(self.panels, halves, strict=True):
            multiply(panels, turn, accuracy, onto=half)
        diagonals = joined([kernel.column_dots(half, rotation)[None] for half in halves])
        # The orbitals of the last point may have been far less local than these.
        self._sensitivity = sensitivity(h, diagonals)
        if accuracy * self._sensitivity > 2 * error:
            return self.at(rotation, h, error)
        lagrangian = multiply(turn, kernel.weighted_sum(halves, h.slope(diagonals)), 0.5 * error)
        common = {"rotation": rotation, "h": h, "diagonals": diagonals.T, "error": error}
        return BandedPoint(operators=self, half=halves, lagrangian=lagrangian, **common)  # type: ignore[arg-type]

    def value(self, rotation: Array, h: HFunction) -> float:
        turn, dots = Panels.of(rotation), kernels(rotation).column_dots
        halves = (multiply(panels, turn, _VALUE_ERROR * self.largest) for panels in self.panels)
        diagonals = joined([dots(half, rotation) for half in halves])
        return float(fused(lambda values: values.sum(), h.value(diagonals)))


class BandedPoint(DensePoint):
    operators: Banded  # type: ignore[assignment]

    def release(self) -> None:
        super().release()
        self.half = None

    def _rotated(self, accuracy: float, dtype: Any) -> Array:
        """(r, n, n) the rotated matrices with their diagonals zeroed.

        Unless `accuracy` is 0, they are no better than the gradient that was made from them.
        """
        turn, source = Panels.of(self.rotation), self.operators
        halves = self.half
        if halves is None or not accuracy:
            halves = (multiply(panels, turn, accuracy) for panels in source.panels)
        out = self.xp.empty((len(source.panels), self.n, self.n), dtype)
        for matrix, half in zip(out, halves, strict=True):
            assign(matrix, multiply(turn, half, accuracy, symmetric=True))
        assign(diagonal_of(out), 0)
        return out

    @cached_property
    def off(self) -> Array:
        accuracy = max(_STEERING * self.operators.largest, 0.01 * self.error)
        return self._rotated(accuracy, np.float32)

    def coupling(self) -> None:
        return None

    def blocks(self, groups: Array, accuracy: float) -> Array:
        return self._blocks_of(self.off if accuracy else self._rotated(0.0, np.float64), groups)

    def hessian(self, dtype: Any) -> Product:
        kernel, slopes = kernels(self.rotation), fused(lambda w: 2 * w, self._slopes())
        curvatures, distances = self.h.curvature(self.diagonals).T, self.distances
        off = self._rotated(1e-3 * _STEERING * self.operators.largest, np.float64)
        shared = kernel.weighted_sum(off, slopes)
        shared = Panels.of(fused(lambda a, b: -0.5 * (a + b), shared, shared.T))
        panels, off = [Panels.of(matrix) for matrix in off], packed(off, dtype)
        largest = fused(lambda w: (abs(w) + 1e-300).max(), slopes)

        def product(step: Array, error: "float | Array" = 0.0) -> Array:
            turn = Panels.of(step)
            change = joined([kernel.column_dots(matrix, step)[None] for matrix in off])
            response = fused(lambda c, change: (4 * c * change).astype(dtype), curvatures, change)
            out = fused(
                lambda fields, d, step: fields - d * step,
                *(kernel.weighted_sum(off, response), distances, step),
            )
            multiply(shared, turn, error, onto=out)
            tighter = 0.0 if isinstance(error, float) else fused(np.divide, error, largest)
            for matrix, slope in zip(panels, slopes, strict=True):
                multiply(matrix, turn, tighter, scale=slope, onto=out)
            return antisymmetrized(out, dtype)

        return product
