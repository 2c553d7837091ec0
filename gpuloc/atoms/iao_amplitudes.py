"""Orbitals' amplitudes on the IAOs, worked out on the device without forming the IAOs.

With the notation of `iao`, everything follows from matrices over the m reference functions:

    T = S₂₁ C     c = S₂⁻¹ T     N = S₂₁ S⁻¹ S₁₂     Q = N c     R = Q (cᵀ Q)⁻¹     W = R cᵀ T

    Aᵀ S A = N − R Qᵀ − T Tᵀ + T Wᵀ + W Tᵀ          Aᵀ S C = W

Here C are the occupied orbitals, and the amplitudes are (Aᵀ S A)^(−1/2) Aᵀ S C.
"""

from functools import partial
from typing import Any

import numpy as np

from gpuloc.atoms.iao import LEAST_WEIGHT
from gpuloc.atoms.minimal import reference
from gpuloc.device import Array, namespace
from gpuloc.integrals import moments
from gpuloc.integrals.shells import Shells
from gpuloc.linalg import Panels, column_dots, multiply
from gpuloc.linalg.factorization import Factor, inverse_root_times
from gpuloc.linalg.transpose import with_transpose

# The amplitudes must keep each orbital's norm to within this. If not, a matrix was nearly singular.
_NORM_ERROR = 1e-7


def iao_amplitudes(
    mol: Any, shells: Shells, coeff: Array, occupied: Array | None, accuracy: float
) -> tuple[Array, np.ndarray] | None:
    """The (m, n) amplitudes of `coeff`, and each row's number in the reference basis.

    The result is None unless the orbitals are occupied ones and every matrix is well conditioned.
    `iao.build` takes the other cases, and names the cause where there are no IAOs.
    """
    xp, minimal = namespace(coeff), reference(mol)
    defining = coeff if occupied is None else occupied
    if not 0 < defining.shape[1] <= len(minimal.atoms):
        return None
    small, dots = shells.alike(minimal.mol), column_dots
    product = partial(multiply, error=10 * accuracy)
    factorized = partial(Factor, error=10 * accuracy)

    try:
        overlap = moments.integrals(shells, shells, error=0.01 * accuracy)[0]
        s_coeff = product(overlap, coeff)
        norms, within = dots(coeff, s_coeff), product(defining, s_coeff, symmetric=occupied is None)
        gram = within if occupied is None else product(defining, product(overlap, defining))
        del s_coeff
        factor = factorized(overlap)
        del overlap
        cross = moments.integrals(shells, small, error=accuracy)[0]
        overlaps = product(cross, defining)
        projected = factor.forward(cross, overwrite=True)
        del factor, cross
        projected = Panels.of(projected) if accuracy else projected
        metric = product(projected, projected, symmetric=True)
        del projected

        # Printed coefficients are not quite orthonormal, and the formulas need that they are.
        if _largest_difference(gram, xp.eye(len(gram))) > 1e-10:
            factor = factorized(gram)
            overlaps, within = factor.forward(overlaps.T).T, factor.forward(within)

        factor = factorized(moments.integrals(small, small, error=accuracy)[0])
        inside = factor.forward(overlaps)
        weights = product(inside, inside, symmetric=True)
        Factor(weights, 1e6 * accuracy, shift=-LEAST_WEIGHT)
        plain = factor.backward(inside, overwrite=True)
        del factor, inside, gram
        images = product(metric, plain)
        factor = factorized(product(plain, images, symmetric=True))
        del plain
        images = factor.forward(images.T, overwrite=True)
        polarized = product(images, factor.forward(weights, overwrite=True))
        del factor, weights
        product(images, images, scale=-1.0, onto=metric, symmetric=True)
        del images
        mixed = Panels.of((polarized - 0.5 * overlaps).T)
        overlaps = Panels.of(overlaps.T)
        mixed = product(overlaps, mixed)
        del overlaps
        metric += with_transpose(mixed, 1)
        del mixed
        polarized = product(polarized.T, within)
        del within
        amplitudes = inverse_root_times(metric, polarized, 1e3 * accuracy)
    except np.linalg.LinAlgError:
        return None
    lost = _largest_difference(dots(amplitudes, amplitudes), norms)
    return (amplitudes, small.order) if lost < _NORM_ERROR else None


def _largest_difference(first: Array, second: Array) -> float:
    return float(abs(first - second).max())
