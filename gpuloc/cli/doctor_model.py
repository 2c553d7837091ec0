"""A generated job with the size, density and bonds of a protein, which needs no large SCF."""

from typing import Any

import numpy as np
from pyscf import gto, scf

# N-methylacetamide, the smallest model of a peptide bond, in Å.
_UNIT = (
    ("C", (0.000, 0.000, 0.00)),
    ("O", (0.000, 1.225, 0.00)),
    ("N", (1.143, -0.728, 0.00)),
    ("H", (1.081, -1.736, 0.00)),
    ("C", (-1.292, -0.792, 0.00)),
    ("H", (-1.065, -1.858, 0.00)),
    ("H", (-1.870, -0.544, 0.89)),
    ("H", (-1.870, -0.544, -0.89)),
    ("C", (2.446, -0.092, 0.00)),
    ("H", (3.223, -0.857, 0.00)),
    ("H", (2.548, 0.529, 0.89)),
    ("H", (2.548, 0.529, -0.89)),
)
_CORE_ORBITALS = 5
# In Å. The units form hydrogen-bonded chains along y, with 0.09 atoms in each Å³.
_SPACING = np.array([7.0, 5.0, 3.9])
_DISORDER = 0.1


def peptide_cluster(atoms: int, basis: str) -> tuple[Any, np.ndarray]:
    """(mol, valence orbitals (nao, n)) of a ball of peptide units with about so many atoms.

    Each unit has the Hartree-Fock orbitals of the free molecule. They are orthogonalized by
    Löwdin's method and then mixed at random, so that each spreads over the whole ball.
    """
    rng = np.random.default_rng(0)
    count = max(1, round(atoms / len(_UNIT)))
    shifts = _sites(count) + rng.uniform(-_DISORDER, _DISORDER, (count, 3))
    placed = [(symbol, shift + place) for shift in shifts for symbol, place in _UNIT]
    mol = gto.M(atom=placed, basis=basis, verbose=0)

    mf = scf.RHF(gto.M(atom=list(_UNIT), basis=basis, verbose=0))
    mf.chkfile = None
    mf.run()
    own = mf.mo_coeff[:, mf.mo_occ > 0][:, _CORE_ORBITALS:]

    values, vectors = np.linalg.eigh(_overlap(mol, own, count), UPLO="U")
    mixing = np.linalg.qr(rng.normal(size=vectors.shape))[0]
    weights = (vectors / np.sqrt(values)) @ (vectors.T @ mixing)
    return mol, (own @ weights.reshape(count, own.shape[1], -1)).reshape(mol.nao, -1)


def _sites(count: int) -> np.ndarray:
    """(count, 3): the points of the lattice that are nearest to the origin."""
    reach = int(count ** (1 / 3)) + 1
    points = (np.indices((2 * reach + 1,) * 3).reshape(3, -1).T - reach) * _SPACING
    return points[np.argsort(np.linalg.norm(points, axis=1), kind="stable")[:count]]


def _overlap(mol: Any, own: np.ndarray, count: int) -> np.ndarray:
    """The upper triangle of the overlap of `count` units' orbitals, which are `own` on each."""
    (size, width), shells = own.shape, mol.nbas // count
    overlap = np.zeros((count * width, count * width))
    for unit in range(count):
        span = (unit * shells, (unit + 1) * shells, unit * shells, mol.nbas)
        rows = (own.T @ mol.intor("int1e_ovlp", shls_slice=span)).reshape(width, -1, size) @ own
        overlap[unit * width : (unit + 1) * width, unit * width :] = rows.reshape(width, -1)
    return overlap
