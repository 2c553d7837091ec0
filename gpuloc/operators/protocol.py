"""What the solver may ask of operators.

With d_iF = <i|o_F|i>, w = h'(d) and V_i = Σ_F w_iF o_F, a step U → U exp(K) changes L by

    Σ_{j>i} g_ji K_ji + Σ_i [ K_iᵀ (V_i − sym G) K_i + 2 Σ_F h''(d_iF) (o_F K)_ii² ] + O(K³)

where K is antisymmetric with columns K_i, G_ji = <j|V_i|i> and g = 2 (G − Gᵀ).
Gradients, steps and Hessian products are all antisymmetric (n, n) matrices.
"""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from gpuloc.device import Array, namespace
from gpuloc.operators.objective import Driver

Product = Callable[[Array], Array]
# With more orbitals than this, what only steers the search is float32.
SINGLE = 150
_EPSILON = sys.float_info.epsilon


class Point(ABC):
    """The functional at one rotation.

    Attributes:
        rotation: U, (n, n).
        diagonals: d, (n, F).
        lagrangian: G, (n, n).
        error: roughly the largest error of the gradient, beyond rounding; 0 if it is exact.
    """

    def __init__(
        self, rotation: Array, h: Driver, diagonals: Array, lagrangian: Array, error: float = 0.0
    ) -> None:
        self.rotation = rotation
        self.h = h
        self.diagonals = diagonals
        self.lagrangian = lagrangian
        self.error = error
        self.xp = namespace(rotation)
        self.n = len(rotation)

    @cached_property
    def value(self) -> float:
        return float(self.h.value(self.diagonals).sum())

    def final_value(self) -> float:
        """L to all the digits that the operators hold, which may cost more than `value`."""
        return self.value

    @cached_property
    def gradient(self) -> Array:
        """g_ji = dL/dθ for the rotation i' = cos θ i + sin θ j."""
        return 2 * (self.lagrangian - self.lagrangian.T)

    @cached_property
    def gradient_norm(self) -> float:
        return float(abs(self.gradient).max())

    @cached_property
    def scale(self) -> float:
        """The size of the terms that cancel in the gradient, which sets its rounding floor."""
        terms = abs(self.h.slope(self.diagonals)) @ abs(self.diagonals).max(0)
        return max(float(terms.max()), float(abs(self.lagrangian).max()))

    @property
    def noise(self) -> float:
        """The rounding floor of the gradient."""
        return 8 * _EPSILON * math.log2(2 * self.n) * self.scale

    @cached_property
    def value_noise(self) -> float:
        """The error of a difference of two values."""
        terms = float(abs(self.h.slope(self.diagonals) * self.diagonals).sum())
        return 8 * _EPSILON * terms + self.n * self.error

    @property
    def patch_width(self) -> int:
        """About how many numbers `patches` needs for each pair, for sizing batches."""
        return int(self.diagonals.shape[1])

    @cached_property
    def distances(self) -> Array:
        """D_ij = Σ_F (w_iF − w_jF)(d_iF − d_jF): how unlike two orbitals are to the functional."""
        slope = self.h.slope(self.diagonals)
        cross = (slope - slope.mean(0)) @ (self.diagonals - self.diagonals.mean(0)).T
        cross = cross.diagonal()[:, None] - cross
        return cross + cross.T

    def coupling(self) -> Array | None:
        """Q_ij = Σ_F o_ij² (h''_i + h''_j), where that is cheap. d²L/dθ² is 4Q − 2D."""
        return None

    @abstractmethod
    def patches(self, groups: Array, whole: bool = False) -> Array:
        """The operators within each row of `groups` (B, m), as float64 (B, m, m, F').

        They only steer the search, so those that hardly touch a patch may be left out, unless
        `whole` is set.
        """

    @abstractmethod
    def hessian(self, dtype: Any) -> Product:
        """K → the Hessian of L times K, for steps of this dtype."""

    def release(self) -> None:  # noqa: B027
        """Drop what was cached for patches and Hessian products."""


class Operators(Protocol):
    """A set of symmetric operators on n orbitals.

    Attributes:
        storage: the name of the form.
        costly: whether a new point is dear beside the Hessian products at it.
    """

    n: int
    storage: str
    costly: bool

    def at(self, rotation: Array, h: Driver, error: float = 0.0) -> Point:
        """Evaluate at `rotation`, where the gradient may be off by `error`."""


def working_type(n: int, error: float, size: float) -> type:
    """float32 for a large set, if its rounding of terms of this `size` is within `error`."""
    return np.float32 if n > SINGLE and error > max(1e-2, 1e-6 * size) else np.float64


def rounded(array: Array, dtype: Any) -> Array:
    """`array` in `dtype`; in float32, without the entries far below the largest one's rounding.

    Products of such entries are subnormal, and take some processors a hundred times as long.
    """
    if dtype is not np.float32:
        return array.astype(dtype, copy=False)
    size = abs(array)
    return (array * (size > 1e-10 * size.max())).astype(dtype, copy=False)


def column_blocks(off: Array, slope: Array, curvature: Array) -> Array:
    """The Hessian's (m, m) block for each column K_i, less its diagonal part −2 D_ij K_ji.

    Args:
        off: (B, m, m, F) operators with their diagonals zeroed.
        slope, curvature: (B, m, F) h' and h'' of those diagonals.

    Returns:
        (B, m, m, m): [b, i] is 2 (V_i − sym G) + 4 Σ_F h''_iF o_Fi o_Fiᵀ.
    """
    count, m, _, width = off.shape
    fields = (slope @ off.reshape(count, m * m, width).transpose(0, 2, 1)).reshape(count, m, m, m)
    own = fields.diagonal(0, 1, 2)
    fields -= (0.5 * (own + own.transpose(0, 2, 1)))[:, None]
    fields *= 2
    fields += (off * (4 * curvature[:, :, None])) @ off.transpose(0, 1, 3, 2)
    return fields


def solver_bytes(n: int, count: int) -> int:
    """The solver's peak working memory for n orbitals and `count` operators."""
    # The preconditioner's groups are larger in a small set.
    blocks = 110_000 * n if n <= SINGLE else 3_000_000 + 10_000 * n
    return 8 * (26 * n * n + 10 * n * count) + blocks
