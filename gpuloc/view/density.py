"""Where an orbital's density lies, and the isovalue that encloses a share of it. Units: bohr.

The isovalue t solves ∫ ψ² [|ψ| ≥ t] = share. A uniform grid misses the density at a nucleus,
and an atomic grid puts a whole sphere of points at one value of a core orbital, so that the
share moves in steps of several per cent. Here every point has a radius of its own: points are
drawn, by a low-discrepancy sequence, from a sum p(r) of spherical distributions around the
orbital's atoms, and weigh ψ²/p.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from gpuloc.view.field import Array, Basis

_POINTS = 24_000
_PLASTIC = 1.324717957244746

# One atom's distribution over ln r: a logistic peak for the valence shell, with a tail for
# diffuse orbitals, on a plateau that reaches into the 1s shell of the heaviest elements.
_LOG_R = np.linspace(np.log(5e-4), np.log(60.0), 600)
_PDF = 0.4 / np.cosh((_LOG_R - np.log(1.5)) / 0.9) ** 2 + 0.03 / (1 + np.exp(2 * _LOG_R))
_CDF = np.concatenate([[0.0], np.cumsum((_PDF[1:] + _PDF[:-1]) / 2 * np.diff(_LOG_R))])
_PDF, _CDF = _PDF / _CDF[-1], _CDF / _CDF[-1]


@dataclass(frozen=True, eq=False)
class Cloud:
    """Quadrature points of one orbital, by falling |ψ|.

    Attributes:
        points: (n, 3).
        values: (n,) ψ.
        weights: (n,) each point's share of the density; they sum to 1.
    """

    points: Array
    values: Array
    weights: Array

    def isovalue(self, share: float) -> float:
        """The |ψ| whose surface encloses `share` of the density."""
        enclosed = np.cumsum(self.weights) - self.weights / 2
        return float(np.interp(share, enclosed, np.abs(self.values)))

    def bounds(self, lost: float) -> Array:
        """(2, 3) corners of a box with at most `lost` of the density beyond each face."""
        return np.quantile(
            self.points, [lost, 1 - lost], axis=0, weights=self.weights, method="inverted_cdf"
        )


def _around_origin(count: int) -> Array:
    k = np.arange(count) + 0.5
    radius = np.exp(np.interp(k / count, _CDF, _LOG_R))
    z = 2 * (k / _PLASTIC % 1) - 1
    angle = 2 * np.pi * (k / _PLASTIC**2 % 1)
    ring = np.sqrt(1 - z**2)
    return radius[:, None] * np.column_stack([ring * np.cos(angle), ring * np.sin(angle), z])


def sample(basis: Basis, coeff: Array) -> Cloud:
    """The quadrature of the orbital with the (nao,) coefficients `coeff`."""
    shell_weights = basis.shell_weights(coeff)
    on_atom = np.bincount(basis.shell_atoms, shell_weights, minlength=len(basis.coords))
    atoms = np.flatnonzero(on_atom >= 1e-4 * on_atom.max())
    # The square root gives an orbital's tails more points than their weight would.
    parts = np.sqrt(on_atom[atoms])
    counts = np.ceil(_POINTS * parts / parts.sum()).astype(int)
    centres = basis.coords[atoms]
    points = np.concatenate([c + _around_origin(n) for c, n in zip(centres, counts, strict=True)])

    radii = np.maximum(cdist(points, centres), 1e-12)
    density = (np.interp(np.log(radii), _LOG_R, _PDF) / radii**3) @ counts
    values = basis.values(coeff, points, shell_weights > 1e-8)
    weights = values**2 / density
    order = np.argsort(-np.abs(values))
    return Cloud(points[order], values[order], weights[order] / weights.sum())
