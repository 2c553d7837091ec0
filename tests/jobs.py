"""Jobs for testing the layers below `localize`, and orbitals of a set that counts as large."""

from functools import cache

import numpy as np
from pyscf import gto
from scipy.linalg import eigh

from bench.speed.structures import helix
from gpuloc.device import Budget, Device
from gpuloc.driver.checks import fragment_atoms
from gpuloc.driver.plan import is_large
from gpuloc.functionals import Job
from gpuloc.functionals.sorted_orbitals import SortedOrbitals
from gpuloc.integrals.shells import Shells
from gpuloc.operators import HFunction


def make_job(
    mol, coeff, *, h=None, fragments=None, batch=10**7, accuracy=0.0, occupied=None, **fields
):
    shells = Shells.of(mol, Device())
    return Job(
        mol=mol,
        orbitals=SortedOrbitals.of(shells, coeff, accuracy),
        occupied=None if occupied is None else SortedOrbitals.of(shells, occupied, accuracy),
        large=is_large(coeff.shape[1]),
        budget=Budget(10**10, 0, batch, ""),
        h=h or HFunction.power(2),
        fragments=fragment_atoms(mol, fragments),
        progress=lambda *_: None,
        **fields,
    )


@cache
def peptide(atoms=90):
    """Extended Hückel orbitals of an alanine helix, with their cores: 176 for the default."""
    mol = gto.M(atom=helix(atoms), basis="sto-3g", verbose=0)
    overlap = mol.intor("int1e_ovlp")
    levels = {"H1s": -0.5, "C2s": -0.79, "C2p": -0.42, "N2s": -0.96, "N2p": -0.49}
    levels |= {"O2s": -1.19, "O2p": -0.54}
    own = np.array([levels.get(s + shell, -3.0) for _, s, shell, _ in mol.ao_labels(fmt=False)])
    fock = 0.875 * (own[:, None] + own) * overlap
    np.fill_diagonal(fock, own)
    return mol, eigh(fock, overlap)[1][:, : mol.nelectron // 2]
