"""An orbital's values in a part of space, from only the shells that reach it. Units: bohr."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyscf import gto

Array = NDArray[np.float64]

_RADII = np.concatenate([[0.0], np.geomspace(0.01, 200.0, 120)])
# AO values held at once: small enough to stay in the cache.
_BLOCK = 400_000


class Basis:
    """A molecule's shells, each with a bound on its functions beyond any distance."""

    def __init__(self, mol: Any) -> None:
        self.mol = mol
        self.coords: Array = mol.atom_coords()
        self.offsets = np.asarray(mol.ao_loc_nr())
        self.shell_atoms = mol._bas[:, gto.ATOM_OF]
        # Atoms of one element share their exponents, so there are few distinct shells.
        _, first, kinds = np.unique(
            mol._bas[:, gto.ANG_OF :], axis=0, return_index=True, return_inverse=True
        )
        self._kinds = kinds.ravel()
        self._bounds = np.array([self._bound(int(shell)) for shell in first])

    def _bound(self, shell: int) -> Array:
        """max |χ| over all points at least r from the centre, for each r in `_RADII`."""
        l = self.mol.bas_angular(shell)
        gaussians = np.exp(-np.outer(_RADII**2, self.mol.bas_exp(shell)))
        radial = np.abs(gaussians @ self.mol._libcint_ctr_coeff(shell)).max(axis=1) * _RADII**l
        angular = max(1.0, np.sqrt((2 * l + 1) / (4 * np.pi)))
        return np.maximum.accumulate(angular * radial[::-1])[::-1]

    def shell_weights(self, coeff: Array) -> Array:
        """Σ c² over each shell's functions."""
        return np.add.reduceat(coeff**2, self.offsets[:-1])

    def shells_reaching(self, coeff: Array, points: Array, tolerance: float) -> NDArray[np.bool_]:
        """The shells that may add more than `tolerance` to ψ in the points' bounding box."""
        outside = np.maximum(points.min(axis=0) - self.coords, self.coords - points.max(axis=0))
        distance = np.linalg.norm(np.maximum(outside, 0), axis=1)
        column = np.searchsorted(_RADII, distance, side="right") - 1
        size = np.add.reduceat(np.abs(coeff), self.offsets[:-1])
        return size * self._bounds[self._kinds, column[self.shell_atoms]] > tolerance

    def values(self, coeff: Array, points: Array, shells: NDArray[np.bool_]) -> Array:
        """Σ c_μ χ_μ(r) over the chosen shells, at (n, 3) points."""
        values = np.zeros(len(points))
        if not shells.any():
            return values
        part = self.mol.copy(deep=False)
        part._bas = np.ascontiguousarray(self.mol._bas[shells])
        kept = coeff[np.repeat(shells, np.diff(self.offsets))]
        name = "GTOval_cart" if self.mol.cart else "GTOval_sph"
        step = max(256, _BLOCK // len(kept))
        for start in range(0, len(points), step):
            block = slice(start, start + step)
            values[block] = part.eval_gto(name, points[block]) @ kept
        return values

    def on_grid(
        self, coeff: Array, origin: Array, steps: Array, shape: tuple[int, ...], tolerance: float
    ) -> Array:
        """ψ at origin + (i, j, k) @ steps, screened anew for each brick of the grid."""
        points = origin + np.moveaxis(np.indices(shape), 0, -1) @ steps
        values = np.empty(shape)
        edge = 24
        for corner in np.ndindex(*(-(-n // edge) for n in shape)):
            where = tuple(slice(edge * i, edge * (i + 1)) for i in corner)
            brick = points[where]
            flat = brick.reshape(-1, 3)
            shells = self.shells_reaching(coeff, flat, tolerance)
            values[where] = self.values(coeff, flat, shells).reshape(brick.shape[:3])
        return values
