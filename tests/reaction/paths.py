"""Small reaction paths, each computed once a run. Treat them as read-only."""

from functools import cache

import numpy as np
from pyscf import gto, scf

import gpuloc


def solve(atoms, method=scf.RHF, **options):
    mf = method(gto.M(atom=atoms, **{"basis": "6-31g", "verbose": 0, **options}))
    mf.chkfile = None
    return mf.run(conv_tol=1e-11)


def transfer_atoms(t):
    """F⁻ + HOH → FH + OH⁻, for t from 0 to 1."""
    coords = np.array([[0, 0, 0], [1.8 - 0.8 * t, 0.05, 0], [2.8, 0, 0], [3.1, 0.92, 0]])
    return list(zip("FHOH", coords, strict=True))


@cache
def transfer_frames():
    return tuple(solve(transfer_atoms(t), charge=-1) for t in np.linspace(0, 1, 6))


@cache
def transfer():
    return gpuloc.follow(transfer_frames())
