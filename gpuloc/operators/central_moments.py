"""f(d) = h(m), where m is an orbital's second or fourth moment about its own centre c = <r>.

    m₂ = <r²> − c²
    m₄ = <r⁴> − 4 c·<r² r> + 2 c² <r²> + 4 cᵀ <r rᵀ> c − 3 c⁴

The operators are x, y, z and r² for m₂. For m₄ they are x, y, z, then the six of `PRODUCTS`, then
r² times x, y and z, and r⁴.
"""

from dataclasses import dataclass, replace

import numpy as np

from gpuloc.device import Array, namespace
from gpuloc.operators.objective import HFunction

# The axes of xx, xy, xz, yy, yz and zz.
PRODUCTS = ((0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2))
# Here a vector is a list of its components, each of which is an array.
Vector = list[Array]


@dataclass(frozen=True)
class MomentFunction:
    """The `Objective` h(m) for the central moment of this `order`, which is 2 or 4."""

    h: HFunction
    order: int
    exponent = None
    monomial = None

    def moment(self, diagonals: Array) -> Array:
        """m, with a last axis of length 1."""
        d = _components(diagonals)
        c, square = d[:3], _dot(d[:3], d[:3])
        if self.order == 2:
            return d[3] - square
        quadratic = 2 * square * _trace(d[3:9]) + 4 * _dot(c, _times(d[3:9], c))
        return d[12] - 4 * _dot(c, d[9:12]) + quadratic - 3 * square * square

    def value(self, diagonals: Array) -> Array:
        return self.h.value(self.moment(diagonals))

    def slope(self, diagonals: Array) -> Array:
        return self.h.slope(self.moment(diagonals)) * self._gradient(diagonals)

    def response(self, diagonals: Array, change: Array) -> Array:
        moment, gradient = self.moment(diagonals), self._gradient(diagonals)
        along = (gradient * change).sum(-1, keepdims=True)
        bent = self._gradient_change(diagonals, change)
        out = self.h.curvature(moment) * along * gradient + self.h.slope(moment) * bent
        return out.astype(change.dtype, copy=False)

    def negated(self) -> "MomentFunction":
        return replace(self, h=self.h.negated())

    def check(self, diagonals: Array) -> None:
        self.h.check(self.moment(diagonals))

    def _gradient(self, diagonals: Array) -> Array:
        """The derivatives of m by the diagonals."""
        d = _components(diagonals)
        c, square = d[:3], _dot(d[:3], d[:3])
        if self.order == 2:
            return _joined([*(-2 * x for x in c), 1 + 0 * square])
        factor, image = 4 * _trace(d[3:9]) - 12 * square, _times(d[3:9], c)
        by_centre = [factor * c[k] + 8 * image[k] - 4 * d[9 + k] for k in range(3)]
        return _joined([*by_centre, *_by_products(c, c), *(-4 * x for x in c), 1 + 0 * square])

    def _gradient_change(self, diagonals: Array, change: Array) -> Array:
        """The derivative of `_gradient` along `change`."""
        d, e = _components(diagonals), _components(change)
        c, x = d[:3], e[:3]
        if self.order == 2:
            return _joined([*(-2 * part for part in x), 0 * e[3]])
        factor = 4 * _trace(d[3:9]) - 12 * _dot(c, c)
        factor_change = 4 * _trace(e[3:9]) - 24 * _dot(c, x)
        images = zip(_times(e[3:9], c), _times(d[3:9], x), strict=True)
        by_centre = [
            factor * x[k] + factor_change * c[k] + 8 * (first + second) - 4 * e[9 + k]
            for k, (first, second) in enumerate(images)
        ]
        by_products = [2 * term for term in _by_products(c, x)]
        return _joined([*by_centre, *by_products, *(-4 * part for part in x), 0 * e[12]])


def _components(array: Array) -> Vector:
    return [array[..., k : k + 1] for k in range(array.shape[-1])]


def _joined(parts: Vector) -> Array:
    return np.concatenate(namespace(parts[0]).broadcast_arrays(*parts), axis=-1)


def _dot(a: Vector, b: Vector) -> Array:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _trace(products: Vector) -> Array:
    return products[0] + products[3] + products[5]


def _times(products: Vector, vector: Vector) -> Vector:
    """The symmetric matrix whose elements are `products`, times `vector`."""
    rows = ((0, 1, 2), (1, 3, 4), (2, 4, 5))
    return [_dot([products[k] for k in row], vector) for row in rows]


def _by_products(a: Vector, b: Vector) -> Vector:
    """The derivatives of 2 (a·b) tr Q + 4 aᵀ Q b by the six elements of a symmetric Q."""
    dot = _dot(a, b)
    return [
        2 * dot + 4 * a[j] * b[j] if j == k else 4 * (a[j] * b[k] + a[k] * b[j])
        for j, k in PRODUCTS
    ]
