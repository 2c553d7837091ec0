"""Matrix products that cost only what the accuracy asked for needs.

Matrices over local orbitals decay away from their diagonal. `multiply` skips the pairs of blocks
that are too small to matter, and takes in float32 those that are small enough for it. This is
the sparse approximate multiply of Challacombe and Bock, with two precisions.
"""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuloc.device import LANES, Array, aligned_empty, as_contiguous, compiler, namespace
from gpuloc.device.threads import ordered_map, thread_count

# With no more columns than this, a plain product takes less time than the screening would.
FEW_COLUMNS = 150
# Many skipped blocks add up in one element, so each must be this much below the error allowed.
_MARGIN = 0.25
# A matrix with fewer elements than this fits in a CPU's cache, beside a few others.
_CACHED = 1_000_000


@dataclass(frozen=True, eq=False)
class Panels:
    """A (rows, columns) matrix, cut into chunks of 16 columns and padded with zeros.

    Attributes:
        singles: (chunks, padded rows, 16) in float32.
        doubles: the same in float64, or None where float32 is enough.
        peaks: (chunks, padded rows) the largest size in each row of a chunk. Only the tiles'
            elements need them, and otherwise they are None.
        norms: (chunks, padded rows / 16) the largest size in each block of 16 rows.
    """

    shape: tuple[int, int]
    singles: Array
    doubles: Array | None
    peaks: Array | None
    norms: Array

    @classmethod
    def of(
        cls,
        matrix: "Array | Panels",
        columns: Array = None,
        *,
        precise: bool = True,
        peaks: bool = False,
    ) -> "Panels":
        """The panels of `matrix`, or of those `columns` of it. A transposed view costs no copy."""
        if isinstance(matrix, Panels):
            return matrix
        shape = len(matrix), matrix.shape[1] if columns is None else len(columns)
        made = cls.empty(namespace(matrix), shape, precise=precise, peaks=peaks)
        made.fill(matrix, columns)
        return made

    @classmethod
    def empty(
        cls, xp: Any, shape: tuple[int, int], *, precise: bool = True, peaks: bool = False
    ) -> "Panels":
        """Room for a matrix of this shape."""
        padded = (_padded(shape[1]) // LANES, _padded(shape[0]), LANES)
        doubles = aligned_empty(xp, padded) if precise else None
        return cls._around(shape, aligned_empty(xp, padded, np.float32), doubles, peaks)

    def fill(self, matrix: Array, columns: Array = None) -> None:
        """Hold `matrix` from now on, or those `columns` of it."""
        rows, count = self.shape
        if not compiler.available("linalg/panels", matrix):
            padded = np.zeros((_padded(rows), _padded(count)))
            padded[:rows, :count] = matrix if columns is None else matrix[:, columns]
            whole = self.of_chunks(
                self.shape, padded.reshape(len(padded), -1, LANES).swapaxes(0, 1)
            )
            for own, values in zip(self.arrays, whole.arrays, strict=True):
                if own is not None:
                    own[...] = values
            return
        kind = np.float32 if namespace(matrix) is not np and matrix.dtype == np.float32 else float
        if matrix.flags.f_contiguous:
            self._pack(as_contiguous(matrix.T, kind), (1, rows), columns)
        else:
            self._pack(as_contiguous(matrix, kind), (matrix.shape[1], 1), columns)

    def _pack(
        self, memory: Array, steps: tuple[int, int], columns: Array = None, add: bool = False
    ) -> None:
        """Run the kernel `pack_panels`, which describes the arguments."""
        chunks, blocks = self.norms.shape
        arguments = (*self.shape, *steps, columns, blocks, add, *self.arrays)
        if namespace(self.norms) is np:
            compiler.run("linalg/panels", "pack_panels", memory, *arguments)
        else:
            rough = memory is not None and memory.dtype == np.float32
            sources, grid = (None, memory) if rough else (memory, None), (chunks, -(-blocks // 4))
            compiler.launch("linalg/panels", "pack_panels", grid, 256, *sources, *arguments)

    def columns(self, part: slice) -> "Panels":
        """A view of some columns, which begin at a multiple of 16 and end at one or at the last."""
        first, last, _ = part.indices(self.shape[1])
        chunks = slice(first // LANES, _padded(last) // LANES)
        arrays: list[Array] = [a if a is None else a[chunks] for a in self.arrays]
        return Panels((self.shape[0], last - first), *arrays)

    @classmethod
    def of_chunks(
        cls, shape: tuple[int, int], doubles: Array, singles: Array = None, peaks: bool = False
    ) -> "Panels":
        """The panels of `doubles` plus `singles`, which have their layout and are used up."""
        xp, add = namespace(doubles), singles is not None
        if not compiler.available("linalg/panels", doubles):
            doubles = doubles + singles if add else doubles
            sizes = abs(doubles).max(2).astype(np.float32)
            norms = sizes.reshape(len(sizes), -1, LANES).max(2)
            return cls(shape, doubles.astype(np.float32), doubles, sizes, norms)
        singles = singles if add else aligned_empty(xp, doubles.shape, np.float32)
        made = cls._around(shape, singles, doubles, peaks)
        made._pack(None, (1, 0), add=add)
        return made

    @classmethod
    def of_slabs(cls, xp: Any, shape: tuple[int, int], slabs: Iterable[Array]) -> "Panels":
        """In float32 alone, the matrix whose columns are those of `slabs`, one slab at a time."""
        made, waiting, done = cls.empty(xp, shape, precise=False), xp.empty((shape[0], 0)), 0
        for slab in slabs:
            waiting = np.concatenate([waiting, slab], 1)
            last = done + waiting.shape[1] == shape[1]
            ready = waiting.shape[1] if last else waiting.shape[1] // LANES * LANES
            if ready:
                made.columns(slice(done, done + ready)).fill(waiting[:, :ready])
            waiting, done = waiting[:, ready:], done + ready
        return made

    @classmethod
    def _around(
        cls, shape: tuple[int, int], singles: Array, doubles: Array | None, peaks: bool
    ) -> "Panels":
        """With room for the sizes, which are yet to be filled in."""
        xp, (chunks, rows, _) = namespace(singles), singles.shape
        sizes = xp.empty((chunks, rows), np.float32) if peaks else None
        return cls(shape, singles, doubles, sizes, xp.empty((chunks, rows // LANES), np.float32))

    @property
    def arrays(self) -> tuple[Array, Array | None, Array | None, Array]:
        return self.singles, self.doubles, self.peaks, self.norms

    def add(self, other: "Panels") -> "Panels":
        """The sum with `other`, in the memory of these panels, which are used up."""
        assert self.doubles is not None and other.doubles is not None
        np.add(self.doubles, other.doubles, out=self.doubles)
        self.singles[...] = 0
        return Panels.of_chunks(self.shape, self.doubles, self.singles, peaks=True)

    def matrix(self) -> Array:
        """The matrix again, in float64."""
        values = self.singles if self.doubles is None else self.doubles
        return unpacked(as_contiguous(values, np.float64), self.shape)

    def transpose(self) -> Array:
        """The transposed matrix, contiguous and in float64."""
        (rows, columns), values = self.shape, self.singles if self.doubles is None else self.doubles
        return as_contiguous(values[:, :rows].swapaxes(1, 2), np.float64).reshape(-1, rows)[
            :columns
        ]


def each_strip(work: Callable[[slice], None], matrix: Array) -> None:
    """Call `work` on parts of the columns of `matrix`, which must not depend on each other.

    On the CPU a part's temporaries stay in the cache, and each thread takes whole parts, so that
    NumPy's share of the work is divided too. A GPU takes all columns at once.
    """
    (rows, columns), xp = matrix.shape, namespace(matrix)
    if xp is not np or rows * columns < _CACHED:
        return work(slice(0, columns))
    chunks = min(8, _CACHED // (2 * LANES * rows), -(-columns // (LANES * thread_count())))
    width = LANES * max(2, chunks)
    deque(ordered_map(work, [slice(k, k + width) for k in range(0, columns, width)]), 0)


def _padded(size: int) -> int:
    return -(-size // LANES) * LANES


def unpacked(values: Array, shape: tuple[int, int]) -> Array:
    """The matrix of this `shape` whose chunks are `values` (chunks, padded rows, 16)."""
    rows = as_contiguous(values.swapaxes(0, 1)).reshape(values.shape[1], len(values) * LANES)
    return rows[: shape[0], : shape[1]]


def part_of(error: "float | Array", part: slice) -> "float | Array":
    """Those columns' entries of `error`, if it has one for each column."""
    return error if isinstance(error, float | int) else error[part]


def thresholds(margin: float, error: "float | Array") -> tuple[float, Array | None]:
    """`margin` × `error` as a kernel takes it: a number, and None or a factor for each column."""
    if isinstance(error, float | int):
        return margin * error, None
    return margin, as_contiguous(error, np.float64)


def multiply(
    left: "Array | Panels",
    right: "Array | Panels",
    error: "float | Array",
    *,
    scale: "float | Array" = 1.0,
    onto: Array = None,
    symmetric: bool = False,
) -> Array:
    """leftᵀ right in float64, with each element good to about `error`, or to rounding if it is 0.

    A matrix that is used many times is best given as `Panels`.

    Args:
        error, scale: a number, or one for each column. The product is multiplied by `scale`, and
            `error` is that of the product before this.
        onto: a contiguous matrix to which the product is added in place, and which is returned.
        symmetric: whether the elements above the diagonal may be copied from those below it,
            which halves the work.
    """
    if not _screens(left, right, error):
        first, second = (m.matrix() if isinstance(m, Panels) else m for m in (left, right))
        product = as_contiguous(first.T @ second, np.float64)
        if symmetric:
            rows = namespace(product).arange(len(product))
            product = as_contiguous(np.where(rows[:, None] < rows, product.T, product))
        if not isinstance(scale, float) or scale != 1:
            product *= scale
        if onto is not None:
            onto += product
        return product if onto is None else onto
    a = Panels.of(left)
    b = a if right is left else Panels.of(right)
    shape = a.shape[1], b.shape[1]
    out = namespace(a.norms).empty(shape) if onto is None else onto
    _launch(a, b, error, scale, onto is not None, symmetric, (*shape, shape[1], LANES), out)
    return out


def multiply_to_panels(
    left: "Array | Panels", right: "Array | Panels", error: "float | Array", peaks: bool = False
) -> Panels:
    """`Panels.of(multiply(left, right, error))`, without the matrix between."""
    if not _screens(left, right, error):
        return Panels.of(multiply(left, right, error), peaks=peaks)
    a, b = Panels.of(left), Panels.of(right)
    rows, columns = _padded(a.shape[1]), _padded(b.shape[1])
    out = aligned_empty(namespace(a.norms), (columns // LANES, rows, LANES))
    _launch(a, b, error, 1.0, False, False, (rows, columns, LANES, rows * LANES), out)
    return Panels.of_chunks((a.shape[1], b.shape[1]), out, peaks=peaks)


def _screens(left: "Array | Panels", right: "Array | Panels", error: "float | Array") -> bool:
    exact = isinstance(error, float | int) and not error
    small = max(left.shape[1], right.shape[1]) <= FEW_COLUMNS
    template = right.singles if isinstance(right, Panels) else right
    return not exact and not small and compiler.available("linalg/panels", template)


def _launch(
    a: Panels,
    b: Panels,
    error: "float | Array",
    scale: "float | Array",
    add: bool,
    symmetric: bool,
    layout: tuple[int, int, int, int],
    out: Array,
) -> None:
    arguments = (
        *(a.singles, a.doubles, a.norms, b.singles, b.doubles, b.norms),
        *(*thresholds(_MARGIN, error), b.shape[1], *thresholds(1.0, scale), add, symmetric),
        *(a.norms.shape[1], *layout, out),
    )
    if namespace(out) is np:
        compiler.run("linalg/panels", "multiply_panels", *arguments)
    else:
        grid = -(-len(b.norms) // 2), -(-len(a.norms) // 2)
        compiler.launch("linalg/panels", "multiply_panels", grid, 128, *arguments)
