"""Solving with the overlap matrices of local functions, and their inverse roots.

Such a matrix decays away from its diagonal, and so does its Cholesky factor. The factor is made in
blocks of rows, from screened products, so the arithmetic grows only with the blocks that matter.
"""

import math
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.special

from gpuloc.device import Array, as_contiguous, diagonal_of, fetch, namespace, with_all_threads
from gpuloc.linalg.dense import SINGULAR, cholesky, eigh, highest_eigenvalue, solve_triangular
from gpuloc.linalg.noise import normal_noise
from gpuloc.linalg.panels import Panels, each_strip, multiply, multiply_to_panels

# The rows of one block. A GPU takes more, as each block costs it launches and a wait.
_BLOCK, _DEVICE_BLOCK = 512, 2048
# Up to this size, diagonalizing is faster than several factorizations.
DIAGONALIZED = 1500
# The errors of all blocks and terms add up in a root, so each gets this share of the whole.
_TERM_ERROR = 0.1
# The partial fractions err alike for all orbitals, which adds up in L, so they get a smaller one.
_BIAS = 0.03


@dataclass(frozen=True, eq=False)
class _Rows:
    """Some rows of the upper triangular factor U.

    Attributes:
        inverse: the inverse of their block on the diagonal.
        rest: all that lies to the right of that block; None for the last rows.
    """

    part: slice
    inverse: Panels
    rest: Panels | None

    def above(self, columns: slice) -> Panels:
        """These columns of U, which lie within `rest`."""
        assert self.rest is not None
        return self.rest.columns(
            slice(columns.start - self.part.stop, columns.stop - self.part.stop)
        )


class Factor:
    """The Cholesky factorization UᵀU of a positive matrix plus `shift` times the unit matrix.

    Args:
        error: what each element of the matrix, and of a solution, may be off by.

    Raises:
        LinAlgError: the matrix is not clearly positive.
    """

    def __init__(self, matrix: Array, error: float, shift: float = 0.0) -> None:
        xp, size = namespace(matrix), len(matrix)
        step = size if not error else _BLOCK if xp is np else _DEVICE_BLOCK
        self._error, self._rows = error, list[_Rows]()
        with with_all_threads(xp) if error else nullcontext():
            for first in range(0, size, step):
                self._rows.append(
                    self._next_rows(matrix, slice(first, min(size, first + step)), shift)
                )

    def _next_rows(self, matrix: Array, part: slice, shift: float) -> _Rows:
        size, width = len(matrix), part.stop - part.start
        rows = as_contiguous(matrix[part, part.start :], copy=True)
        for done in self._rows:
            sides = done.above(part), done.above(slice(part.start, size))
            multiply(*sides, self._error, scale=-1.0, onto=rows)
        corner = as_contiguous(rows[:, :width], copy=True)
        diagonal_of(corner)[...] += shift
        lower = cholesky(corner, overwrite=True, scales=matrix.diagonal()[part])
        unit = namespace(matrix).eye(width)
        inverse = Panels.of(solve_triangular(lower, unit, overwrite=True).T)
        if part.stop == size:
            return _Rows(part, inverse, None)
        return _Rows(part, inverse, multiply_to_panels(inverse, rows[:, width:], self._error))

    def forward(self, right: Array, overwrite: bool = False) -> Array:
        """U⁻ᵀ right. With `overwrite`, it takes the place of `right`."""
        return self._divide(right, overwrite, None)

    def backward(self, right: Array, overwrite: bool = False) -> Array:
        """U⁻¹ right, in the same way."""
        return self._divide(right, overwrite, self._transposed)

    def solve(self, right: Array, scale: float = 1.0, onto: Array = None) -> Array:
        """`scale` times the matrix's inverse times `right`, which is added to `onto` if given."""
        out = namespace(right).zeros(right.shape) if onto is None else onto
        transposed = self._transposed

        def one(part: slice) -> None:
            own = self._substitute(as_contiguous(right[:, part], np.float64, copy=True))
            self._substitute(own, transposed)
            out[:, part] += scale * own

        each_strip(one, right)
        return out

    def _divide(self, right: Array, overwrite: bool, transposed: list[_Rows] | None) -> Array:
        out = right if overwrite else namespace(right).empty(right.shape)

        def one(part: slice) -> None:
            own = as_contiguous(right[:, part], np.float64, copy=not overwrite)
            out[:, part] = self._substitute(own, transposed)

        each_strip(one, right)
        return out

    def _substitute(self, out: Array, transposed: list[_Rows] | None = None) -> Array:
        """U⁻ᵀ times the contiguous `out`, in place; given the `transposed` rows, U⁻¹ times it."""
        for rows in reversed(transposed) if transposed else self._rows:
            own = out[rows.part]
            own[...] = multiply(rows.inverse, own, self._error)
            if rows.rest is not None:
                others = out[: rows.part.start] if transposed else out[rows.part.stop :]
                multiply(rows.rest, own, self._error, scale=-1.0, onto=others)
        return out

    @cached_property
    def _transposed(self) -> list[_Rows]:
        """The rows of Uᵀ. Their `rest` lies to the left of the diagonal."""
        found = []
        for number, rows in enumerate(self._rows):
            above = [done.above(rows.part).transpose() for done in self._rows[:number]]
            rest = Panels.of(np.concatenate(above, 1)) if above else None
            found.append(_Rows(rows.part, Panels.of(rows.inverse.transpose()), rest))
        return found


def inverse_root_times(matrix: Array, right: Array, error: float) -> Array:
    """matrix^(−1/2) right, with elements good to about `error`, or to rounding if that is 0.

    Raises:
        LinAlgError: the matrix is not clearly positive.
    """
    if not error or len(matrix) <= DIAGONALIZED:
        values, axes = eigh(matrix)
        least, most = fetch(values[0], values[-1])
        if not least > SINGULAR * most:
            raise np.linalg.LinAlgError("the matrix is not positive")
        return (axes / np.sqrt(values)) @ (axes.T @ right)
    xp, size = namespace(matrix), len(matrix)
    noise = normal_noise(xp, (size, 1), 0)
    high = highest_eigenvalue(lambda vector: matrix @ vector, noise)
    low = 1 / highest_eigenvalue(Factor(matrix, 0.01 * SINGULAR).solve, noise)
    if not low > SINGULAR * high:
        raise np.linalg.LinAlgError("the matrix is not positive")
    out = xp.zeros(right.shape)
    for shift, weight in zip(*partial_fractions(low, high, _BIAS * error), strict=True):
        allowed = _TERM_ERROR * error * (shift + low) ** 0.5 / weight
        Factor(matrix, allowed, shift).solve(right, weight, out)
    return out


def partial_fractions(low: float, high: float, error: float) -> tuple[list[float], list[float]]:
    """Shifts s and weights w with Σ w / (x + s) = x^(−1/2) on [low, high], to a share `error`.

    x^(−1/2) is (2/π) ∫ dt / (t² + x) from 0 to ∞. With t = √low sc(u), the midpoint rule in u
    converges geometrically, and needs terms only in proportion to the logarithm of high / low.
    """
    # The elliptic functions' parameter is near 1, so the interval is fitted to its rounding.
    parameter = 1 - low / high
    low, quarter = (1 - parameter) * high, scipy.special.ellipkm1(1 - parameter)
    rate = 2 * math.pi * scipy.special.ellipk(1 - parameter) / quarter
    count = max(1, math.ceil(math.log(4 / error) / rate))
    sn, cn, dn, _ = scipy.special.ellipj((np.arange(count) + 0.5) * quarter / count, parameter)
    weights = 2 * quarter * math.sqrt(low) / (math.pi * count) * dn / cn**2
    return (low * (sn / cn) ** 2).tolist(), weights.tolist()
