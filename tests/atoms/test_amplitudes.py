"""A large basis' IAO and Löwdin amplitudes, which need no diagonalization, are the dense ones."""

from functools import cache

import numpy as np
import pytest
from pyscf import gto, lo, scf

from gpuloc.atoms.iao_amplitudes import iao_amplitudes
from gpuloc.atoms.lowdin_amplitudes import lowdin_amplitudes
from gpuloc.atoms.minimal import reference
from gpuloc.atoms.populations import factors
from gpuloc.device import Device, to_host
from gpuloc.integrals import moments
from gpuloc.integrals.shells import Shells
from gpuloc.linalg import factorization
from tests.jobs import peptide

BASES = {
    "polarized": ("6-31g*", False),
    "cartesian": ("6-31g*", True),
    "diffuse": ("3-21++g", False),
}


@cache
def projected(name, atoms=40):
    small, coeff = peptide(atoms)
    mol = gto.M(atom=small.atom, basis=BASES[name][0], cart=BASES[name][1], verbose=0)
    coeff = scf.addons.project_mo_nr2nr(small.copy().set(cart=mol.cart), coeff, mol)
    return mol, lo.vec_lowdin(coeff, mol.intor("int1e_ovlp"))


def operator_error(name, charges, device, monkeypatch, atoms=40):
    """The largest difference of any atom's operator from that of the dense route."""
    for constant, value in {"_BLOCK": 160, "_DEVICE_BLOCK": 160, "DIAGONALIZED": 50}.items():
        monkeypatch.setattr(factorization, constant, value)
    mol, coeff = projected(name, atoms)
    shells = Shells.of(mol, device)
    own = device.put(coeff[shells.order])
    if charges == "iao":
        left, numbers = iao_amplitudes(mol, shells, own, None, 1e-11)
        owners = reference(mol).atoms[numbers]
    else:
        s_coeff = moments.overlaps(shells, shells, own, 1e-11, 10**7)
        left, owners = lowdin_amplitudes(mol, shells, s_coeff, charges != "lowdin", 1e-11)
    dense = factors(mol, coeff, charges, overlap=mol.intor("int1e_ovlp"))
    blocks = ((to_host(left)[owners == a], dense.left[dense.atoms == a]) for a in range(mol.natm))
    return max(abs(a.T @ a - b.T @ b).max() for a, b in blocks)


@pytest.mark.parametrize("charges", ["iao", "lowdin", "meta-lowdin"])
@pytest.mark.parametrize("name", BASES)
def test_the_operators_are_the_dense_ones(name, charges, monkeypatch):
    assert operator_error(name, charges, Device(), monkeypatch) < 3e-8


def test_a_singular_basis_is_left_to_the_dense_route():
    mol = gto.M(atom="He 0 0 0; ghost-He 0 0 1e-6", basis="6-31g", verbose=0)
    assert lowdin_amplitudes(mol, Shells.of(mol, Device()), np.ones((4, 1)), False, 1e-11) is None
