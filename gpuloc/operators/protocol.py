"""What the solver may ask of operators.

With d_iF = <i|o_F|i>, w_i = f'(d_i) and V_i = Σ_F w_iF o_F, a step U → U exp(K) changes L by

    Σ_{j>i} g_ji K_ji + Σ_i [ K_iᵀ (V_i − sym G) K_i + 2 e_iᵀ f''(d_i) e_i ] + O(K³)

with e_iF = (o_F K)_ii, where K is antisymmetric with columns K_i, G_ji = <j|V_i|i> and
g = 2 (G − Gᵀ). Gradients, steps and Hessian products are all antisymmetric (n, n) matrices.
"""

import math
import sys
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from gpuloc.device import Array, fetch, namespace
from gpuloc.linalg import maximum, multiply
from gpuloc.linalg.panels import FEW_COLUMNS
from gpuloc.linalg.transpose import with_transpose
from gpuloc.operators.near import SLOTS, NearPairs
from gpuloc.operators.objective import Objective

# In a large set, the pairs' `distances` are good to this share of the gradient's terms.
_DISTANCE_ERROR = 1e-10
_EPSILON = sys.float_info.epsilon


class Product(Protocol):
    """K → the Hessian of L times K. `error` (n,) is what each column of it may be off by."""

    def __call__(self, step: Array, error: "float | Array" = 0.0) -> Array: ...


class Point(ABC):
    """The functional at one rotation.

    Attributes:
        rotation: U, (n, n).
        diagonals: d, (n, F).
        lagrangian: G, (n, n).
        error: about the largest error of the gradient, beyond rounding.
        large: as for `Operators`.
    """

    def __init__(
        self,
        *,
        rotation: Array,
        h: Objective,
        diagonals: Array,
        lagrangian: Array,
        error: float,
        large: bool,
    ) -> None:
        self.rotation = rotation
        self.h = h
        self.diagonals = diagonals
        self.lagrangian = lagrangian
        self.error = error
        self.large = large
        self.xp = namespace(rotation)
        self.n = len(rotation)

    @cached_property
    def gradient(self) -> Array:
        """g_ji = dL/dθ for the rotation i' = cos θ i + sin θ j."""
        return with_transpose(self.lagrangian, -1, 2)

    @cached_property
    def slopes(self) -> Array:
        """w, (n, F)."""
        return self.h.slope(self.diagonals)

    @cached_property
    def _numbers(self) -> list[float]:
        """The four numbers that the properties below need, fetched from the device at once."""
        d, w = self.diagonals, self.slopes
        *numbers, largest_term, largest_element = fetch(
            self.h.value(d).sum(1).sum(),
            maximum(self.gradient),
            abs(w * d).sum(1).sum(),
            (abs(w) * abs(d).max(0)).sum(1).max(),
            maximum(abs(self.lagrangian)),
        )
        return [*numbers, max(largest_term, largest_element)]

    @property
    def value(self) -> float:
        return self._numbers[0]

    @property
    def gradient_norm(self) -> float:
        return self._numbers[1]

    @property
    def scale(self) -> float:
        """The size of the terms that cancel in the gradient."""
        return self._numbers[3]

    @property
    def roundoff(self) -> float:
        """The round-off floor of the gradient."""
        return 8 * _EPSILON * math.log2(2 * self.n) * self.scale

    @property
    def value_roundoff(self) -> float:
        """The error of a difference of two values."""
        return 8 * _EPSILON * self._numbers[2] + self.n * self.error

    @property
    def block_width(self) -> int:
        """About how many numbers `blocks` needs for each pair, for sizing batches."""
        return int(self.diagonals.shape[1])

    @cached_property
    def distances(self) -> Array:
        """D_ij = Σ_F (w_iF − w_jF)(d_iF − d_jF): how unlike two orbitals are to the functional."""
        # With few operators, screening the product would take longer than the product itself.
        many = self.large and self.diagonals.shape[1] > FEW_COLUMNS
        error = _DISTANCE_ERROR * self.scale if many else 0.0
        slopes, diagonals = self._distance_factors()
        cross = multiply(
            slopes.T, diagonals.T, error, symmetric=bool(error) and self.h.exponent == 2
        )
        return with_transpose(cross, 1, -1, shifts=cross.diagonal())

    def _distance_factors(self) -> tuple[Array, Array]:
        """w and d, less any part that all orbitals share, which would cancel."""
        return centred(self.slopes), centred(self.diagonals)

    def coupling(self) -> Array | None:
        """Q_ij = Σ_F o_ij² (h''_i + h''_j), where that is cheap. d²L/dθ² is 4Q − 2D."""
        return None

    def closeness(self) -> Array:
        """(n, n), larger for the pairs whose rotations are more strongly coupled to others."""
        return -abs(self.distances.astype(np.float32))

    @abstractmethod
    def blocks(self, groups: Array, accuracy: float) -> Array:
        """The operators within each row of `groups` (B, m), as float64 (B, m, m, F').

        They need only give each pair's best angle to about `accuracy`. Unless that is 0, the
        operators that hardly touch a group may be left out.
        """

    @abstractmethod
    def near_hessian(self, pairs: NearPairs, batch: int) -> Array:
        """`column_blocks` among each orbital's neighbours, as float32 (n, S, S)."""

    @abstractmethod
    def hessian(self, dtype: Any) -> Product:
        """Products with the whole Hessian, for steps of this dtype."""

    def release(self) -> None:
        """Drop what was cached for blocks and Hessian products."""
        self.__dict__.pop("distances", None)
        self.__dict__.pop("slopes", None)


class Operators(Protocol):
    """A set of symmetric operators on n orbitals.

    Attributes:
        storage: the name of the form.
        large: whether the plan has them solved with screened products, and on near pairs.
        expensive_gradient: whether a new point, or a product with the whole Hessian, costs far
            more than the dense matrix products of its size.
    """

    n: int
    storage: str
    large: bool
    expensive_gradient: bool

    def at(self, rotation: Array, h: Objective, error: float = 0.0) -> Point:
        """Evaluate at `rotation`, where the gradient may be off by `error`."""

    def value(self, rotation: Array, h: Objective) -> float:
        """L at `rotation`, to all the digits that the operators hold."""


def centred(array: Array, axis: int = 0) -> Array:
    """`array` less its mean along `axis`."""
    sums = array.sum(axis)[(slice(None),) * axis + (None,)]
    return array - sums / array.shape[axis]


def sensitivity(h: Objective, diagonals: Array) -> float:
    """About the most that an error of 1 in the operators' elements can change a gradient by."""
    largest = float((abs(h.slope(diagonals)) + abs(h.response(diagonals, diagonals))).max())
    return largest if 0 < largest < math.inf else 1.0


def column_blocks(off: Array, diagonals: Array, h: Objective) -> Array:
    """The Hessian's (m, m) block for each column K_i, less its diagonal part −2 D_ij K_ji.

    Args:
        off: (B, m, m, F) operators with their diagonals zeroed.
        diagonals: (B, m, F) those diagonals.

    Returns:
        (B, m, m, m): [b, i] is 2 (V_i − sym G) + 4 o_i f''(d_i) o_iᵀ.
    """
    (count, m, _, width), slope = off.shape, centred(h.slope(diagonals), 1)
    fields = (slope @ off.reshape(count, m * m, width).transpose(0, 2, 1)).reshape(count, m, m, m)
    own = fields.diagonal(0, 1, 2)
    fields -= (0.5 * (own + own.transpose(0, 2, 1)))[:, None]
    fields *= 2
    fields += 4 * (h.response(diagonals[:, :, None], off) @ off.transpose(0, 1, 3, 2))
    return fields


def solver_bytes(n: int, count: int, large: bool) -> int:
    """The solver's peak working memory for n orbitals and `count` operators."""
    if not large:
        # The preconditioner's groups are larger in a small set.
        return 8 * (26 * n * n + 10 * n * count) + 110_000 * n
    return 8 * (16 * n * n + 8 * n * count) + 3_000_000 + (6000 + 8 * SLOTS**2) * n
