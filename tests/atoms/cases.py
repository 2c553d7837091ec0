"""Small molecules with awkward bases, each computed once a run."""

from functools import cache

import numpy as np
from pyscf import gto, scf
from scipy.spatial.transform import Rotation

from tests.molecules import GEOMETRIES

WATER = GEOMETRIES["water"]


def bare_core(electrons):
    """An ECP that removes electrons and has no potential, as files from xTB get."""
    return [electrons, [[-1, [[], [], [[1.0, 0.0]]]]]]


def _doubled_basis():
    nearly_same = [[0, [0.16, 1.0]], [0, [0.16000001, 1.0]]]
    return {"O": gto.load("6-31g", "O") + nearly_same, "H": "6-31g"}


CASES = {
    "plain": {"atom": WATER, "basis": "6-31g*"},
    "cartesian": {"atom": WATER, "basis": "6-31g*", "cart": True},
    "ghost": {"atom": "ghost-O 0 0.3 -2.7;" + WATER, "basis": "6-31g"},
    "light ecp": {"atom": WATER, "basis": "sbkjc", "ecp": {"O": "sbkjc"}},
    "small core": {"atom": "H 0 0 0; I 0.9 0.3 1.3", "basis": "def2-svp", "ecp": {"I": "def2-svp"}},
    "large core": {"atom": "H 0 0 0; I 0.9 0.3 1.3", "basis": "lanl2dz", "ecp": {"I": "lanl2dz"}},
    "heavy": {"atom": "H 0 0 0; I 0.9 0.3 1.3", "basis": "3-21g"},
    "potassium": {"atom": "K 0 0 0; H 0 1 2", "basis": "3-21g"},
    "copper": {"atom": "Cu 0 0 0; H 0.5 0.5 1.28", "basis": "3-21g", "cart": True},
    "nitrogen": {"atom": "N 0 0 0; N 0 0 1.1", "basis": "6-31g*"},
    "hydride": {"atom": "H 0 0 0", "basis": "aug-cc-pvdz", "charge": -1},
    "singular": {"atom": WATER, "basis": _doubled_basis()},
}


@cache
def case(name):
    """(mol, occupied orbitals, overlap)."""
    mf = scf.RHF(gto.M(**CASES[name], verbose=0))
    mf.chkfile = None
    mf.run(conv_tol=1e-6)
    return mf.mol, mf.mo_coeff[:, mf.mo_occ > 0], mf.get_ovlp()


def moved(mol, coeff):
    """The same orbitals on the molecule turned and carried far away."""
    turn = Rotation.from_rotvec([0.3, -1.1, 0.7]).as_matrix()
    shift = np.array([100.0, -50.0, 20.0])
    other = mol.set_geom_(mol.atom_coords() @ turn.T + shift, unit="Bohr", inplace=False)
    # Each shell's transformation, fitted to its values around its atom.
    offsets = np.random.default_rng(0).normal(size=(40, 3))
    result, edges = np.empty_like(coeff), mol.ao_loc_nr()
    for shell in range(mol.nbas):
        points = mol.bas_coord(shell) + offsets / np.sqrt(2 * mol.bas_exp(shell).min())
        before = mol.eval_gto("GTOval", points, shls_slice=(shell, shell + 1))
        after = other.eval_gto("GTOval", points @ turn.T + shift, shls_slice=(shell, shell + 1))
        rows = slice(edges[shell], edges[shell + 1])
        result[rows] = np.linalg.lstsq(after, before @ coeff[rows], rcond=None)[0]
    return other, result
