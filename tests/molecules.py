"""Small molecules and their SCFs, each computed once a run. Treat them as read-only."""

from functools import cache
from pathlib import Path

import numpy as np
from pyscf import gto, scf

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"


def _ring(symbol, radius, count, z=0.0, phase=0.0):
    angles = 2 * np.pi * (np.arange(count) + phase) / count
    return [(symbol, (radius * np.cos(a), radius * np.sin(a), z)) for a in angles]


GEOMETRIES = {
    "water": "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587",
    "ethene": "C 0 0 0.667; C 0 0 -0.667; H 0 0.923 1.238; H 0 -0.923 1.238;"
    "H 0 0.923 -1.238; H 0 -0.923 -1.238",
    "formaldehyde": "C 0 0 0; O 0 0 1.205; H 0 0.943 -0.587; H 0 -0.943 -0.587",
    # Distorted, so that it has no symmetry and its maxima are isolated.
    "hydroxylamine": "N 0 0 0; O 1.45 0.05 0; H -0.31 0.62 0.76; H -0.33 0.44 -0.87;"
    "H 1.68 -0.88 0.21",
    "ethane": [
        ("C", (0, 0, 0.765)),
        ("C", (0, 0, -0.765)),
        *_ring("H", 1.02, 3, 1.16),
        *_ring("H", 1.02, 3, -1.16, 0.5),
    ],
    "benzene": _ring("C", 1.396, 6) + _ring("H", 2.479, 6),
}


@cache
def rhf(name, basis="6-31g"):
    mf = scf.RHF(gto.M(atom=GEOMETRIES[name], basis=basis, verbose=0))
    mf.chkfile = None
    return mf.run(conv_tol=1e-11)


def occupied(name, basis="6-31g"):
    """(mol, occupied canonical orbitals)."""
    mf = rhf(name, basis)
    return mf.mol, mf.mo_coeff[:, mf.mo_occ > 0]
