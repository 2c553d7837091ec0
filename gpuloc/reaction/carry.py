"""Orbitals taken from one frame to the next, which may be shifted or turned against it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyscf import gto

Array = NDArray[np.float64]


def superpose(moving: Array, fixed: Array) -> tuple[Array, Array]:
    """The proper rotation R that best lays (natm, 3) `moving` on `fixed`, and the moved points.

    Points are rows: moved = (moving − its mean) @ R.T + the mean of `fixed`.
    """
    a, b = moving - moving.mean(axis=0), fixed - fixed.mean(axis=0)
    # The small unit matrix picks the least turn where several fit: about a line, or one atom.
    left, _, right = np.linalg.svd(b.T @ a + 1e-9 * np.eye(3))
    left[:, 2] *= np.sign(np.linalg.det(left @ right))
    rotation = left @ right
    return rotation, a @ rotation.T + fixed.mean(axis=0)


def _shell_rotation(l: int, cart: bool, rotation: Array) -> Array:
    """D with χ(Rᵀr) = χ(r) D, for one shell's functions χ as a row.

    A shell's polynomials are closed under rotation, so a fit on enough directions is exact. It
    serves Cartesian shells as well, which PySCF's own rotation matrices do not.
    """
    powers = np.array(
        [(x, y, l - x - y) for x in range(l, -1, -1) for y in range(l - x, -1, -1)], dtype=int
    )
    points = np.random.default_rng(0).normal(size=(4 * len(powers), 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    before, after = ((p[:, None] ** powers).prod(axis=2) for p in (points, points @ rotation))
    if not cart:
        before, after = before @ gto.cart2sph(l), after @ gto.cart2sph(l)
    return np.linalg.lstsq(before, after, rcond=None)[0]


def turned(mol: Any, coeff: Array, rotation: Array) -> Array:
    """(nao, n) coefficients of the same orbitals, once the molecule is turned by `rotation`."""
    result, offsets = np.empty(coeff.shape), mol.ao_loc_nr()
    angular = mol._bas[:, gto.ANG_OF]
    for l in np.unique(angular):
        matrix = _shell_rotation(int(l), mol.cart, rotation)
        rows = np.flatnonzero(np.repeat(angular == l, np.diff(offsets))).reshape(-1, len(matrix))
        result[rows] = matrix @ coeff[rows]
    return result


def nearest_orthogonal(matrix: Array) -> Array:
    left, _, right = np.linalg.svd(matrix)
    return left @ right


def carried_overlap(old_mol: Any, old: Array, new_mol: Any, new: Array) -> Array:
    """M_ki = <new_k|old_i>, once the old orbitals have moved along with their atoms.

    They keep their coefficients, turned as the molecule has turned, and are symmetrically
    orthonormalized at the new geometry. The orthogonal matrix nearest to M takes `new` to the
    orbitals of its span that are most like the old ones.
    """
    rotation, _ = superpose(old_mol.atom_coords(), new_mol.atom_coords())
    carried = turned(old_mol, old, rotation)
    metric = new_mol.intor_symmetric("int1e_ovlp") @ carried
    values, vectors = np.linalg.eigh(carried.T @ metric)
    return new.T @ metric @ (vectors / np.sqrt(np.maximum(values, 1e-12))) @ vectors.T
