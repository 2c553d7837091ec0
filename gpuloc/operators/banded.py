"""A few matrices over many local orbitals, such as a protein's dipole matrices.

The matrices and the rotation both decay away from their diagonals, so every product is screened.
"""

from functools import cached_property
from typing import Any

import numpy as np

from gpuloc.device import Array, Panels, kernels, multiply, namespace
from gpuloc.operators.dense import Dense, DensePoint
from gpuloc.operators.objective import HFunction
from gpuloc.operators.protocol import LARGE, Operators, Product, sensitivity, solver_bytes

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
    return 32 * count * n * n + solver_bytes(n, count)


class Banded:
    """o_F = matrices[F], for symmetric (F, n, n)."""

    storage = "factored"
    expensive_gradient = False
    mix = None

    def __init__(self, matrices: Array) -> None:
        self.n = matrices.shape[1]
        self.panels = [Panels.of(matrix) for matrix in matrices]
        self.largest = max(float(panels.norms.max()) for panels in self.panels)
        self._diagonals = matrices.diagonal(0, 1, 2).copy()

    def at(self, rotation: Array, h: HFunction, error: float = 0.0) -> "BandedPoint":
        xp, turn = namespace(rotation), Panels.of(rotation)
        accuracy = error / sensitivity(h, self._diagonals)
        halves = [multiply(panels, turn, accuracy) for panels in self.panels]
        self._diagonals = diagonals = xp.stack(
            [kernels(a).column_dots(a, rotation) for a in halves]
        )
        # The orbitals of the last point may have been far less local than these.
        if accuracy * sensitivity(h, diagonals) > 2 * error:
            return self.at(rotation, h, error)
        slope, fields = h.slope(diagonals), halves[0]
        fields *= slope[0]
        for half, weights in zip(halves[1:], slope[1:], strict=True):
            half *= weights
            fields += half
        lagrangian = multiply(turn, fields, 0.5 * error)
        common = {"rotation": rotation, "h": h, "diagonals": diagonals.T, "error": error}
        return BandedPoint(operators=self, half=None, lagrangian=lagrangian, **common)  # type: ignore[arg-type]

    def value(self, rotation: Array, h: HFunction) -> float:
        turn, dots = Panels.of(rotation), kernels(rotation).column_dots
        halves = (multiply(panels, turn, _VALUE_ERROR * self.largest) for panels in self.panels)
        return float(sum(h.value(dots(half, rotation)).sum() for half in halves))


class BandedPoint(DensePoint):
    operators: Banded  # type: ignore[assignment]

    def _rotated(self, accuracy: float) -> list[Array]:
        """The rotated matrices with their diagonals zeroed."""
        turn, matrices = Panels.of(self.rotation), []
        for panels in self.operators.panels:
            matrices.append(multiply(turn, multiply(panels, turn, accuracy), accuracy))
            matrices[-1].reshape(-1)[:: self.n + 1] = 0
        return matrices

    @cached_property
    def off(self) -> Array:
        return self.xp.stack(self._rotated(_STEERING * self.operators.largest), dtype=np.float32)

    def coupling(self) -> None:
        return None

    def blocks(self, groups: Array, accuracy: float) -> Array:
        if accuracy:
            return super().blocks(groups, accuracy)
        places = groups[:, :, None] * self.n + groups[:, None, :]
        tensor = self.xp.stack([matrix.take(places) for matrix in self._rotated(0.0)], axis=3)
        tensor.reshape(len(groups), -1, tensor.shape[3])[:, :: groups.shape[1] + 1] = (
            self.diagonals[groups]
        )
        return tensor

    def hessian(self, dtype: Any) -> Product:
        xp, slopes, curvatures = self.xp, 2 * self._slopes(), 4 * self.h.curvature(self.diagonals).T
        off = self._rotated(1e-3 * _STEERING * self.operators.largest)
        shared = sum(-0.5 * matrix * slope for matrix, slope in zip(off, slopes, strict=True))
        shared = Panels.of(shared + shared.T)  # type: ignore[attr-defined]
        panels, largest = [Panels.of(matrix) for matrix in off], abs(slopes).max() + 1e-300
        off, distances = [matrix.astype(dtype) for matrix in off], self.distances.astype(dtype)

        def product(step: Array, error: "float | Array" = 0.0) -> Array:
            turn = Panels.of(step)
            out = multiply(shared, turn, error).astype(dtype, copy=False)
            tighter = error / largest if isinstance(error, xp.ndarray) else 0.0
            for matrix, packed, slope, curvature in zip(
                off, panels, slopes, curvatures, strict=True
            ):
                turned = multiply(packed, turn, tighter).astype(dtype, copy=False)
                out += matrix * (curvature * turned.diagonal()).astype(dtype)
                turned *= slope.astype(dtype)
                out += turned
            out -= distances * step
            return out - out.T

        return product
