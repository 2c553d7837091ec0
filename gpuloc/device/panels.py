"""Matrix products that cost only what the accuracy asked for needs.

Matrices over local orbitals decay away from their diagonal. `multiply` skips the pairs of blocks
that are too small to matter, and takes in float32 those that are small enough for it. This is
the sparse approximate multiply of Challacombe and Bock, with two precisions.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuloc.device import native
from gpuloc.device.arrays import Array, namespace
from gpuloc.device.native import LANES

# With no more columns than this, a plain product takes less time than the screening would.
FEW_COLUMNS = 150
# Many skipped blocks add up in one element, so each must be this much below the error allowed.
_MARGIN = 0.25


@dataclass(frozen=True, eq=False)
class Panels:
    """A (rows, columns) matrix, cut into chunks of 16 columns and padded with zeros.

    Attributes:
        singles: (chunks, padded rows, 16) in float32.
        doubles: the same in float64, or None where float32 is enough.
        peaks: (chunks, padded rows) the largest size in each row of a chunk.
        norms: (chunks, padded rows / 16) the largest size in each block of 16 rows.
    """

    shape: tuple[int, int]
    singles: Array
    doubles: Array | None
    peaks: Array
    norms: Array

    @classmethod
    def of(cls, matrix: "Array | Panels", columns: Array = None, precise: bool = True) -> "Panels":
        """The panels of `matrix`, or of those `columns` of it. A transposed view costs no copy."""
        if isinstance(matrix, Panels):
            return matrix
        xp, matrix = namespace(matrix), matrix.astype(np.float64, copy=False)
        rows, count = len(matrix), matrix.shape[1] if columns is None else len(columns)
        chunks, blocks = -(-count // LANES), -(-rows // LANES)
        if not native.available("panels", matrix):
            padded = np.zeros((blocks * LANES, chunks * LANES))
            padded[:rows, :count] = matrix if columns is None else matrix[:, columns]
            doubles = np.ascontiguousarray(padded.reshape(-1, chunks, LANES).swapaxes(0, 1))
            peaks = abs(doubles).max(2).astype(np.float32)
            norms = peaks.reshape(chunks, blocks, LANES).max(2)
            singles = doubles.astype(np.float32)
            return cls((rows, count), singles, doubles if precise else None, peaks, norms)
        if matrix.flags.f_contiguous:
            memory, steps = matrix.T, (1, rows)
        else:
            memory, steps = xp.ascontiguousarray(matrix), (matrix.shape[1], 1)
        shape = (chunks, blocks * LANES, LANES)
        arrays = (
            xp.empty(shape, np.float32),
            xp.empty(shape) if precise else None,
            xp.empty(shape[:2], np.float32),
            xp.empty((chunks, blocks), np.float32),
        )
        arguments = (memory, rows, count, *steps, columns, blocks, *arrays)
        native.launch("panels", "pack_panels", chunks * blocks, *arguments)
        return cls((rows, count), *arrays)

    @classmethod
    def of_slabs(cls, xp: Any, shape: tuple[int, int], slabs: Iterable[Array]) -> "Panels":
        """In float32 alone, the matrix whose columns are those of `slabs`, one slab at a time."""
        chunks, blocks = (-(-size // LANES) for size in shape[::-1])
        singles = xp.empty((chunks, blocks * LANES, LANES), np.float32)
        peaks, norms = (
            xp.empty(singles.shape[:2], np.float32),
            xp.empty((chunks, blocks), np.float32),
        )
        waiting, done = xp.empty((shape[0], 0)), 0
        for slab in slabs:
            waiting = xp.concatenate([waiting, slab], axis=1)
            last = done * LANES + waiting.shape[1] == shape[1]
            ready = waiting.shape[1] if last else waiting.shape[1] // LANES * LANES
            part, waiting = cls.of(waiting[:, :ready], precise=False), waiting[:, ready:]
            own = slice(done, done + len(part.norms))
            singles[own], peaks[own], norms[own], done = (
                part.singles,
                part.peaks,
                part.norms,
                own.stop,
            )
        return cls(shape, singles, None, peaks, norms)

    @property
    def arrays(self) -> tuple[Array, Array | None, Array, Array]:
        return self.singles, self.doubles, self.peaks, self.norms

    def matrix(self) -> Array:
        """The matrix again, in float64."""
        values = self.singles.astype(np.float64) if self.doubles is None else self.doubles
        return unpacked(values, self.shape)


def unpacked(values: Array, shape: tuple[int, int]) -> Array:
    """The matrix of this `shape` whose chunks are `values` (chunks, padded rows, 16)."""
    return values.swapaxes(0, 1).reshape(values.shape[1], -1)[: shape[0], : shape[1]]


def chunk_thresholds(xp: Any, error: "float | Array", columns: int) -> Array:
    """(chunks,) float32: the least of each chunk's entries of `error`, a number or (columns,)."""
    chunks = -(-columns // LANES)
    if not isinstance(error, xp.ndarray):
        return xp.full(chunks, error, np.float32)
    padded = xp.full(chunks * LANES, 1e30, np.float32)
    padded[:columns] = error
    return padded.reshape(chunks, LANES).min(1)


def multiply(left: "Array | Panels", right: "Array | Panels", error: "float | Array") -> Array:
    """leftᵀ right in float64, with each element good to about `error`, or to rounding if it is 0.

    `error` may give a number for each column of `right`. A matrix that is used many times is
    best given as `Panels`.
    """
    template = right.singles if isinstance(right, Panels) else right
    xp, (rows, columns) = namespace(template), (left.shape[1], right.shape[1])
    exact = not isinstance(error, xp.ndarray) and not error
    small = max(rows, columns) <= FEW_COLUMNS
    if exact or small or not native.available("panels", template):
        first, second = (m.matrix() if isinstance(m, Panels) else m for m in (left, right))
        return (first.T @ second).astype(np.float64, copy=False)
    a, b = Panels.of(left), Panels.of(right)
    out = xp.empty((rows, columns))
    native.launch(
        "panels",
        "multiply_panels",
        LANES * len(a.norms) * len(b.norms),
        *(a.singles, a.doubles, a.norms, b.singles, b.doubles, b.norms),
        *(chunk_thresholds(xp, _MARGIN * error, columns), a.norms.shape[1], rows, columns, out),
    )
    return out


def gather_blocks(matrices: Array, weights: Array, neighbours: Array) -> Array:
    """Σ_m weights[i, m] matrices[m] among the orbitals neighbours[i], as float32 (n, S, S)."""
    xp, (n, slots) = namespace(matrices), neighbours.shape
    matrices, weights = (xp.ascontiguousarray(a, np.float32) for a in (matrices, weights))
    if not native.available("panels", matrices):
        places = neighbours[:, :, None] * n + neighbours[:, None, :]
        terms = zip(weights.T, matrices, strict=True)
        return sum(weight[:, None, None] * matrix.take(places) for weight, matrix in terms)
    out = xp.empty((n, slots, slots), np.float32)
    arguments = (matrices, weights, neighbours, len(matrices), n, slots, out)
    native.launch("panels", "gather_blocks", n * slots, *arguments)
    return out
