"""What is summed over the orbitals: L = Σ_i f(d_i), where d_i holds orbital i's <i|o_F|i>.

For most functionals f(d) = Σ_F h(d_F), which is `HFunction`. `MomentFunction` is another f.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from gpuloc.device import Array, fetch, namespace
from gpuloc.device.elementwise import Elementwise
from gpuloc.errors import InputError

Function = Callable[[Array], Array]


class Objective(Protocol):
    """f and its derivatives. The operators lie along the last axis of every array."""

    @property
    def exponent(self) -> float | None:
        """p if f is ±Σ_F d_F^p, and otherwise None."""

    @property
    def monomial(self) -> tuple[int, float] | None:
        """(p, s) if f is s Σ_F d_F^p for a whole p, which the CPU's compiled sweeps take."""

    @property
    def value(self) -> Function:
        """Terms whose sum along the last axis is f."""

    @property
    def slope(self) -> Function:
        """The gradient of f."""

    def response(self, diagonals: Array, change: Array) -> Array:
        """The Hessian of f at `diagonals`, times `change`. The two are broadcast together."""

    def negated(self) -> "Objective": ...

    def check(self, diagonals: Array) -> None:
        """Raise `InputError` if f can't be used on these diagonals."""


@dataclass(frozen=True)
class HFunction:
    """h, h' and h'', each elementwise on an array of either device.

    Attributes:
        exponent: p if h is ±x^p, else None. For p = 2, operators may be mixed by an orthogonal
            matrix and shifted by a constant; for 2 and 3, a pair's angle is exact.
    """

    value: Function
    slope: Function
    curvature: Function
    exponent: float | None = None

    @classmethod
    def power(cls, p: float) -> "HFunction":
        """x^p for a whole p, and |x|^p otherwise, since populations can be negative."""
        if p == int(p):
            k = int(p)
            terms = (k, 1), (k - 1, k), (max(0, k - 2), k * (k - 1))
            value, slope, curvature = (partial(_monomial, *term) for term in terms)
            return cls(value, slope, curvature, p)
        return cls(
            lambda x: abs(x) ** p,
            lambda x: p * np.sign(x) * abs(x) ** (p - 1),
            # Below p = 2 the curvature has a pole at 0.
            lambda x: p * (p - 1) * (abs(x) + 1e-14) ** (p - 2),
            p,
        )

    @classmethod
    def custom(cls, value: Function, slope: Function, curvature: Function) -> "HFunction":
        """A user's three functions, which may return a constant or another dtype."""

        def shaped(function: Function) -> Function:
            return lambda x: (namespace(x).zeros_like(x) + function(x)).astype(x.dtype, copy=False)

        return cls(shaped(value), shaped(slope), shaped(curvature))

    @cached_property
    def monomial(self) -> tuple[int, float] | None:
        if self.exponent is None or self.exponent != int(self.exponent):
            return None
        return int(self.exponent), float(self.value(np.ones(1))[0])

    def response(self, diagonals: Array, change: Array) -> Array:
        return self.curvature(diagonals).astype(change.dtype, copy=False) * change

    def negated(self) -> "HFunction":
        return HFunction(
            lambda x: -self.value(x),
            lambda x: -self.slope(x),
            lambda x: -self.curvature(x),
            self.exponent,
        )

    def check(self, diagonals: Array) -> None:
        """Refuse an h that isn't finite on these <i|o_F|i>, or whose derivatives aren't its own."""
        functions = (self.value, self.slope, self.curvature)
        with np.errstate(all="ignore"):
            sizes = fetch(*(abs(f(diagonals)).max() for f in functions))
        if not np.isfinite(sizes).all():
            low, high = float(diagonals.min()), float(diagonals.max())
            raise InputError(f"h, h' or h'' is not finite for x from {low:.3g} to {high:.3g}")
        if self.exponent is not None:
            return
        x = diagonals[abs(diagonals) > 1e-2 * abs(diagonals).max()]
        if not x.size:
            return
        step = 1e-5 * abs(x)
        for name, f, derivative in zip(("h'", "h''"), functions, functions[1:], strict=False):
            numeric, given = (f(x + step) - f(x - step)) / (2 * step), derivative(x)
            allowed = 1e-3 * abs(numeric).max() + 1e-14 * abs(f(x)) / step
            if bool((abs(numeric - given) > allowed).any()):
                raise InputError(f"{name} is not the derivative of {name[:-1]}")


_MONOMIAL = Elementwise(
    "monomial",
    "T x, int32 power, T factor",
    "T out",
    "T product = factor; for (int k = 0; k < power; ++k) product *= x; out = product;",
)


def _monomial(power: int, factor: int, x: Array) -> Array:
    """factor × x^power, by repeated products, which are many times faster than pow()."""
    if namespace(x) is not np:
        return _MONOMIAL(x, power, factor)
    out = np.full_like(x, factor) if power == 0 else factor * x
    for _ in range(power - 1):
        out *= x
    return out
