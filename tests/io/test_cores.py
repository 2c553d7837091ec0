import re
import shutil
import subprocess

import numpy as np
import pytest
from pyscf import gto

import gpuloc
from gpuloc import InputError
from gpuloc.io.canonical import _core_hamiltonian
from tests.io.samples import (
    WATER,
    assert_same,
    from_scf,
    load_quietly,
    load_text,
    molden_text,
    solved,
    text_of,
    without_declarations,
)


def undeclared(wfn):
    return without_declarations(molden_text(wfn))


def hydrogen_iodide():
    return solved("H 0 0 0; I 0 0 1.6", "lanl2dz", ecp="lanl2dz")


@pytest.mark.parametrize(
    ("atom", "basis", "ecp", "charge"),
    [
        ("Au 0 0 0; Cl 0 0 2.2", "lanl2dz", "lanl2dz", 0),
        ("Na 0 0 0; F 0 0 1.9", "lanl2dz", "lanl2dz", 0),
        ("Ag 0 0 0; H 0 0 1.6", "def2-svp", "def2-svp", 0),
        ("C 0 0 0; N 0 0 1.2", "sbkjc", "sbkjc", -1),
        ("Zr", "lanl2dz", "lanl2dz", 4),
        ("Hg", "lanl2dz", "lanl2dz", 2),
        ("Li 0 0 0; Br 0 0 2.2", "sto-3g", None, 0),
        (WATER + "; X-O 0 0 3; X-H 0 0 4", "6-31g", None, 0),
    ],
)
def test_undeclared_cores_and_ghosts_are_found_and_none_invented(atom, basis, ecp, charge):
    wfn = solved(atom, basis, ecp=ecp, charge=charge)
    found = load_text(undeclared(wfn))
    assert_same(found, wfn)
    assert any("cores" in note for note in found.notes) == bool(ecp)
    assert bool(found.mol.has_ecp()) == bool(ecp)


@pytest.mark.parametrize(
    "section", ["[Core]\n2 : 46", "[CORE]\nI: 46", "[Pseudo]\nI 2 7", "[Nval]\nI 7"]
)
def test_declared_cores_are_no_repair(section):
    found = load_text(undeclared(hydrogen_iodide()) + section)
    assert_same(found, hydrogen_iodide())
    assert found.notes == ()


def test_the_nuclear_charges_survive_a_rebuild():
    mol = load_text(undeclared(hydrogen_iodide())).mol
    assert mol.copy().build().atom_charges().tolist() == [1, 7]


def test_an_ecp_charge_in_place_of_the_element_is_refused():
    wfn = solved("H 0 0 0; I 0 0 1.6", "def2-svp", ecp="def2-svp")
    text = re.sub(r"(Atomic numbers.*\n +1 +)53", r"\g<1>25", text_of(wfn, "fchk"))
    with pytest.raises(InputError, match="as the atomic number"):
        load_text(text)


@pytest.mark.parametrize("name", ["X-O", "GHOST-O", "Bq-O", "O-Bq", "O:", "@O"])
def test_a_ghost_is_known_by_its_name(name):
    wfn = solved(WATER + "; X-O 0 0 3", "sto-3g")
    found = load_text(molden_text(wfn).replace("X-O   4   0", f"{name} 4 8"))
    assert found.mol.atom_pure_symbol(3) == "X-O" and found.notes == ()
    assert_same(found, wfn)


def test_a_centre_with_no_basis_borrows_none():
    text = molden_text(solved()).replace("[GTO]", "H 4 1 0 0 9\n[GTO]")
    found = load_text(text)
    assert found.mol.atom_charges().tolist() == [8, 1, 1, 0]
    np.testing.assert_allclose(found.mo_coeff, solved().mo_coeff, atol=1e-10)


@pytest.mark.skipif(not shutil.which("xtb"), reason="needs the xtb program")
def test_an_xtb_radical_has_valence_charges_and_whole_occupations(tmp_path):
    (tmp_path / "a.xyz").write_text("2\n\nS 0 0 0\nH 0.3 0.5 1.2\n")
    command = ["xtb", "a.xyz", "--uhf", "1", "--molden"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    found = load_quietly(tmp_path / "molden.input")
    assert found.mol.atom_charges().tolist() == [6, 1]
    assert found.mo_occ[:5].tolist() == [2, 2, 2, 1, 0]
    assert (found.mol.charge, found.mol.spin) == (0, 1)


@pytest.mark.skipif(not shutil.which("xtb"), reason="needs the xtb program")
def test_xtbs_small_orbitals_in_a_cluster_keep_their_energies(tmp_path):
    waters = (f"O {x} 0 0\nH {x + 0.96} 0 0\nH {x - 0.24} 0.93 0\n" for x in (0, 2.9))
    (tmp_path / "a.xyz").write_text("6\n\n" + "".join(waters))
    subprocess.run(["xtb", "a.xyz", "--molden"], cwd=tmp_path, check=True, capture_output=True)
    found = load_quietly(tmp_path / "molden.input")
    energies = gpuloc.localize_scf(found, method="boys").mo_energy
    assert energies[:8].sum() == pytest.approx(found.mo_energy[:8].sum(), abs=1e-8)


def test_the_trial_hamiltonian_has_each_ecp_as_far_as_it_reaches():
    atoms = "I 0 0 0; H 0 0 1.6; I 0 4.2 0; H 0 4.2 1.6"
    mol = gto.M(atom=atoms, basis="lanl2dz", ecp={"I": "lanl2dz"}, verbose=0)
    bare = mol.copy()
    bare._ecpbas = bare._ecpbas[:0]
    np.testing.assert_allclose(_core_hamiltonian(bare), mol.RHF().get_hcore(), atol=1e-2)


def fluoride(element, fluorines, core, charge):
    """Lanthanum's valence basis and barium's potential stand in for an f-in-core set."""
    places = ["0 0 2.1", "0 1.8 -1.1", "0 -1.8 -1.1", "2.1 0 0"][:fluorines]
    mol = gto.M(
        atom="; ".join([f"{element} 0 0 0", *(f"F {place}" for place in places)]),
        basis={element: gto.load("lanl2dz", "La"), "F": "sto-3g"},
        ecp={element: [core, gto.load_ecp("lanl2dz", "Ba")[1]]},
        charge=charge,
        verbose=0,
    )
    return from_scf(mol.RHF(init_guess="1e", max_cycle=12, chkfile=None).run())


@pytest.mark.parametrize(
    ("element", "fluorines", "core", "charge"),
    [("Eu", 2, 53, 0), ("Eu", 2, 52, 1), ("Ce", 4, 46, 0), ("U", 4, 80, 0)],
)
def test_an_undeclared_f_in_core_ecp_in_doubt_is_refused(element, fluorines, core, charge):
    wfn = fluoride(element, fluorines, core, charge)
    with pytest.raises(InputError, match=rf"\({element}\).*ambiguous.* {core} .*\[Core\]"):
        load_text(undeclared(wfn))
    assert_same(load_text(f"{undeclared(wfn)}[Core]\n{element}: {core}"), wfn)


def test_a_neutral_trivalent_compound_or_a_stated_charge_settles_an_f_in_core_ecp():
    trivalent, divalent = fluoride("Eu", 3, 52, 0), fluoride("Eu", 2, 53, 0)
    assert_same(load_text(undeclared(trivalent)), trivalent)
    text = text_of(divalent, "mwfn").replace("El 63 10.0", "El 63 63.0")
    assert load_text(text).mol.atom_charges().tolist() == [10, 9, 9]
