"""The driving function h of L = Σ_i Σ_F h(<i|o_F|i>)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from gpuloc.device import Array, fetch, fused, namespace
from gpuloc.errors import InputError

Function = Callable[[Array], Array]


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
            formulas: tuple[Function, ...] = (
                lambda x: _whole_power(x, k),
                lambda x: k * _whole_power(x, k - 1),
                lambda x: k * (k - 1) * _whole_power(x, k - 2),
            )
        else:
            formulas = (
                lambda x: abs(x) ** p,
                lambda x: p * np.sign(x) * abs(x) ** (p - 1),
                # Below p = 2 the curvature has a pole at 0.
                lambda x: p * (p - 1) * (abs(x) + 1e-14) ** (p - 2),
            )
        value, slope, curvature = (partial(fused, formula) for formula in formulas)
        return cls(value, slope, curvature, p)

    @classmethod
    def custom(cls, value: Function, slope: Function, curvature: Function) -> "HFunction":
        """A user's three functions, which may return a constant or another dtype."""

        def shaped(function: Function) -> Function:
            return lambda x: (namespace(x).zeros_like(x) + function(x)).astype(x.dtype, copy=False)

        return cls(shaped(value), shaped(slope), shaped(curvature))

    @cached_property
    def monomial(self) -> tuple[int, float] | None:
        """(p, s) if h is s x^p for a whole p, which the CPU's compiled sweeps take; else None."""
        if self.exponent is None or self.exponent != int(self.exponent):
            return None
        return int(self.exponent), float(self.value(np.ones(1))[0])

    def negated(self) -> "HFunction":
        return HFunction(
            lambda x: fused(np.negative, self.value(x)),
            lambda x: fused(np.negative, self.slope(x)),
            lambda x: fused(np.negative, self.curvature(x)),
            self.exponent,
        )

    def check(self, diagonals: Array) -> None:
        """Refuse an h that isn't finite on these <i|o_F|i>, or whose derivatives aren't its own."""
        functions = (self.value, self.slope, self.curvature)
        with np.errstate(all="ignore"):
            sizes = fetch(*(fused(lambda y: abs(y).max(), f(diagonals)) for f in functions))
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


def _whole_power(x: Array, k: int) -> Array:
    # Repeated products are many times faster than pow().
    if k < 2:
        return x if k else 0 * x + 1
    half = _whole_power(x, k // 2)
    return half * half * x if k % 2 else half * half
