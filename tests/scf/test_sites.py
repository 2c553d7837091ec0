"""What a metal site's SCF adds: a continuum, a start from ions, and a check of the state."""

from dataclasses import replace

import numpy as np
import pytest
from pyscf import gto

import gpuloc
from gpuloc import scf
from gpuloc.io.structure import Ion
from gpuloc.scf import continuum, ions, xtb
from gpuloc.scf.job import Solution
from tests.scf.structures import energy, structure

CHEAP = {"xc": "hf", "basis": "sto-3g"}


@pytest.mark.parametrize(("charge", "spin"), [(0, 0), (1, 1)])
def test_the_stored_continuum_gives_pyscfs_own_energy(charge, spin):
    wfn = scf.run(structure("water"), charge=charge, spin=spin, dielectric=4, **CHEAP)
    mf = (wfn.mol.UHF() if spin else wfn.mol.RHF()).density_fit().PCM()
    mf.with_solvent.eps, mf.with_solvent.lebedev_order = 4, continuum.LEBEDEV_ORDER
    assert energy(wfn) == pytest.approx(mf.kernel(), abs=1e-7)


def test_a_continuum_is_another_saved_scf_and_a_sites_default(saved):
    water = structure("water")
    vacuum, site = scf.run(water, **CHEAP), scf.run(replace(water, is_site=True), **CHEAP)
    assert -0.01 < energy(site) - energy(vacuum) < -0.002 and "ε = 10" in site.notes[0]
    assert len(list(saved.iterdir())) == 2


@pytest.mark.parametrize("metal", ["Fe", "Ru"])
def test_the_start_has_each_metals_spin_in_its_d_shell(metal):
    atoms = f"{metal} 0 0 -1.8; O 0 0 0; {metal} 0 0 1.8"
    mol = gto.M(
        atom=atoms, basis="def2-svp", ecp={"Ru": "def2-svp"} if metal == "Ru" else {}, charge=4
    )
    density = ions.start_density(mol, [Ion(0, 3, 5), Ion(2, 3, -5)])
    overlap = mol.intor("int1e_ovlp")
    alpha, beta = np.einsum("sij,ji->si", density, overlap)
    assert (alpha.sum(), beta.sum()) == pytest.approx(mol.nelec)
    for atom, majority, minority in ((0, alpha, beta), (2, beta, alpha)):
        d = mol.search_ao_label(f"{atom} {metal} .d")
        assert majority[d].sum() == pytest.approx(5, abs=0.02) and minority[d].sum() < 2


@pytest.mark.parametrize(
    ("ion", "charge", "empty"),
    [(Ion(0, 2, 1), 0, ["z^2"]), (Ion(0, 3, 0), 1, ["z^2"]), (Ion(0, 1, 0), -1, [])],
)
def test_the_first_determinant_has_its_holes_in_the_d_orbital_that_faces_the_ligands(
    ion, charge, empty
):
    atoms = "Cu 0 0 0; Cl 0 0 2.2; Cl 0 0 -2.2"
    mol = gto.M(atom=atoms, basis="3-21g", charge=charge, spin=ion.unpaired)
    fock = mol.UKS(xc="lda").get_fock(dm=ions.start_density(mol, [ion]))
    beta = np.diag(ions.first_density(mol, [ion], fock)[1] @ mol.intor("int1e_ovlp"))
    assert beta.sum() == pytest.approx(mol.nelec[1])
    for shape in ("xy", "yz", "z^2", "xz", "x2-y2"):
        held = sum(
            n for n, label in zip(beta, mol.ao_labels(), strict=True) if f"d{shape}" in label
        )
        assert held < 0.4 if shape in empty else held > 0.9


def dimer():
    pair = structure("Mn 0 0 -1.9; O 0 0 0; Mn 0 0 1.9; F 0 0 -3.75; F 0 0 3.75")
    return replace(pair, charge=0, spin=0, ions=(Ion(0, 2, 5), Ion(2, 2, -5)))


@pytest.mark.slow
def test_opposed_ions_give_the_broken_symmetry_state_that_flipping_gives():
    level = {"xc": "hf", "basis": "3-21g"}
    direct, flipped = scf.run(dimer(), **level), scf.run(dimer(), flip_spin=[2], **level)
    assert direct.unrestricted and direct.mol.spin == flipped.mol.spin == 0
    assert energy(direct) == pytest.approx(energy(flipped), abs=1e-6)
    # The level shift is not left in the virtual orbitals' energies.
    mf = direct.mol.UHF().density_fit()
    fock = mf.get_fock(dm=mf.make_rdm1(direct.mo_coeff, direct.mo_occ))
    diagonal = np.einsum("spi,spq,sqi->si", direct.mo_coeff, fock, direct.mo_coeff)
    assert np.allclose(diagonal, direct.mo_energy, atol=1e-3)
    spin = mf.mulliken_spin_pop(dm=mf.make_rdm1(direct.mo_coeff, direct.mo_occ), verbose=0)[1][0]
    assert round(spin) == 5 and f"spin: {spin:+.2f} on Mn, {-spin:+.2f} on" in direct.notes[-1]


def test_a_state_with_its_spin_elsewhere_is_reported():
    mol = gto.M(atom="Cu 0 0 0; H 0 0 9", basis="sto-3g", charge=1, spin=1)
    coeff = np.array([np.eye(mol.nao)] * 2)
    for orbital, warned in ((mol.search_ao_label("3dxy")[0], 0), (mol.nao - 1, 1)):
        occ = np.array([np.eye(mol.nao)[orbital], np.zeros(mol.nao)])
        _, doubts = ions.departures(mol, Solution(coeff, occ, occ, 0, 1), [Ion(0, 2, 1)])
        assert len(doubts) == warned
    assert "Cu(II) with +1 was assumed" in doubts[0]


@pytest.mark.slow
def test_xtb_is_said_to_mislead_on_copper_and_on_coupled_metals():
    copper = replace(structure("Cu 0 0 0; F 0 0 1.7; F 0 0 -1.7"), ions=(Ion(0, 2, 1),))
    assert "copper(II) as d10" in xtb.known_failures(copper, 1)[0]
    assert not xtb.known_failures(replace(copper, ions=(Ion(0, 1, 0),)), 0)
    pytest.importorskip("tblite")
    with pytest.warns(gpuloc.GpulocWarning, match="no broken-symmetry states"):
        assert scf.run(dimer(), scf="xtb").mol.spin == 10
