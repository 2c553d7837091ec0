"""Carrying orbitals from one frame to the next, which may be translated or rotated."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyscf import gto
from scipy.linalg import polar
from scipy.spatial.transform import Rotation

Array = NDArray[np.float64]


def superpose(moving: Array, fixed: Array) -> tuple[Array, Array]:
    """Kabsch's rotation R, which best superposes (natm, 3) `moving` on `fixed`, and the result.

    Points are rows: moved = (moving − its mean) @ R.T + the mean of `fixed`.
    """
    a, b = moving - moving.mean(axis=0), fixed - fixed.mean(axis=0)
    # Many rotations fit a linear molecule or one atom equally well. Aligning three short axes
    # as well picks the smallest of them.
    axes = 3e-5 * np.eye(3)
    with warnings.catch_warnings():
        # A linear molecule that is exactly reversed still leaves a choice, and any will do.
        warnings.filterwarnings("ignore", "Optimal rotation is not uniquely")
        rotation = Rotation.align_vectors(np.vstack([b, axes]), np.vstack([a, axes]))[0].as_matrix()
    return rotation, a @ rotation.T + fixed.mean(axis=0)


def moved_to(mol: Any, coords: Array) -> Any:
    """A copy of the molecule with its atoms there, in bohr."""
    moved = mol.copy()
    moved._env[moved._atm[:, [gto.PTR_COORD]] + np.arange(3)] = coords
    return moved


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
    """(nao, n) coefficients of the same orbitals, once the molecule is rotated by `rotation`."""
    result, offsets = np.empty(coeff.shape), mol.ao_loc_nr()
    angular = mol._bas[:, gto.ANG_OF]
    for l in np.unique(angular):
        matrix = _shell_rotation(int(l), mol.cart, rotation)
        rows = np.flatnonzero(np.repeat(angular == l, np.diff(offsets))).reshape(-1, len(matrix))
        result[rows] = matrix @ coeff[rows]
    return result


def nearest_orthogonal(matrix: Array) -> Array:
    """The orthogonal factor of the polar decomposition."""
    return polar(matrix)[0]


def carried_overlap(old_mol: Any, old: Array, new_mol: Any, new: Array) -> Array:
    """M_ki = <new_k|old_i>, once the old orbitals have moved along with their atoms.

    They keep their coefficients, rotated as the molecule was, and are symmetrically
    orthonormalized at the new geometry. The orthogonal matrix nearest to M takes `new` to the
    orbitals of its span that are most like the old ones.
    """
    rotation, _ = superpose(old_mol.atom_coords(), new_mol.atom_coords())
    carried = turned(old_mol, old, rotation)
    metric = new_mol.intor_symmetric("int1e_ovlp") @ carried
    values, vectors = np.linalg.eigh(carried.T @ metric)
    return new.T @ metric @ (vectors / np.sqrt(np.maximum(values, 1e-12))) @ vectors.T
