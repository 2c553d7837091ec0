from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from pyscf import gto, scf

import gpuloc
from gpuloc.analysis import amplitudes
from gpuloc.analysis.integrals import Integrals
from gpuloc.wavefunction import Site
from tests.analysis.cases import analysis, as_given, mean_field, state
from tests.atoms.cases import case, moved
from tests.molecules import rhf


def kinds(found):
    return dict(Counter(o.kind for o in found.orbitals))


def labels(found):
    return sorted(o.label for o in found.orbitals)


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("ethene", {}, {"core": 2, "σ": 5, "π": 1}),
        ("ethene", {"method": "boys"}, {"core": 2, "σ": 4, "bent bond": 2}),
        ("ethene", {"orbitals": "valence-virtual"}, {"σ*": 5, "π*": 1}),
        ("benzene", {"method": "ibo", "orbitals": "valence"}, {"σ": 12, "π": 3}),
        ("diborane", {}, {"core": 2, "σ": 4, "multicentre": 2}),
        ("BF3", {"method": "ibo", "orbitals": "valence"}, {"σ": 3, "lone pair": 9}),
        ("BF3", {"method": "ibo", "orbitals": "valence-virtual"}, {"σ*": 3, "vacant": 1}),
        ("methyl", {}, {"core": 1, "σ": 3, "unpaired": 1}),
    ],
)
def test_molecules_get_the_orbitals_of_their_lewis_structures(name, options, expected):
    assert kinds(analysis(name, **options)) == expected


def test_labels_name_atoms_from_one():
    assert labels(analysis("formaldehyde")) == [
        *("C1 1s core", "C1–H3 σ", "C1–H4 σ", "C1–O2 π", "C1–O2 σ"),
        *("O2 1s core", "O2 lone pair", "O2 lone pair"),
    ]
    assert "B1–H3–B2 multicentre" in labels(analysis("diborane"))
    assert labels(analysis("MnF2", orbitals="valence")).count("Mn1 3d") == 5


def test_a_quadruple_bond_has_a_sigma_two_pi_and_a_delta():
    mol = gto.M(atom="Mo 0 0 0; Mo 0 0 2.1", basis="lanl2dz", ecp="lanl2dz", verbose=0)
    coeff = np.zeros((mol.nao, 4))
    for i, (name, sign) in enumerate([("z^2", 1), ("xz", -1), ("yz", -1), ("xy", 1)]):
        rows = [k for k, text in enumerate(mol.ao_labels()) if f"4d{name}" in text]
        coeff[rows, i] = 1, sign
    coeff /= np.sqrt(np.diag(coeff.T @ mol.intor("int1e_ovlp") @ coeff))
    found = gpuloc.analyze(as_given(*moved(mol, coeff)))
    assert [o.label for o in found.orbitals] == [f"Mo1–Mo2 {kind}" for kind in "σππδ"]


def test_turning_and_moving_the_molecule_changes_no_weight():
    mol, coeff = state("hydroxylamine").mol, state("hydroxylamine").alpha
    here, there = (gpuloc.analyze(as_given(*pair)) for pair in ((mol, coeff), moved(mol, coeff)))
    for a, b in zip(here.orbitals, there.orbitals, strict=True):
        assert (a.label, a.atoms) == (b.label, b.atoms)
        numbers = [[*o.shares, *o.character, *(o.axial or ()), o.spread] for o in (a, b)]
        assert numbers[0] == pytest.approx(numbers[1], abs=1e-8)


def test_waters_lone_pairs_are_one_hybrid_and_one_pure_p():
    s = sorted(o.character.s for o in analysis("water").orbitals if o.kind == "lone pair")
    assert s[0] < 1e-8 and s[1] > 0.5


def test_energies_are_the_diagonal_of_the_fock_matrix():
    coeff, fock = state("water").alpha, mean_field("water").get_fock()
    energies = [o.energy for o in analysis("water").orbitals]
    assert energies == pytest.approx(np.diag(coeff.T @ fock @ coeff), abs=1e-5)


def test_screened_moments_are_those_of_the_whole_matrices():
    unit = case("cartesian")[0]
    atoms = [(s, np.add(xyz, [5 * k, k, 0])) for k in range(14) for s, xyz in unit._atom]
    mol = gto.M(atom=atoms, unit="Bohr", basis="6-31g*", cart=True, verbose=0)
    coeff = np.random.default_rng(0).normal(size=(mol.nao, 3))
    coeff /= np.sqrt(np.diag(coeff.T @ mol.intor("int1e_ovlp") @ coeff))
    first = np.einsum("xpq,pi,qi->ix", mol.intor("int1e_r"), coeff, coeff)
    second = np.einsum("pq,pi,qi->i", mol.intor("int1e_r2"), coeff, coeff)
    centres, spreads = Integrals(mol).moments(coeff)
    assert centres == pytest.approx(first, abs=1e-7)
    assert spreads == pytest.approx(second - (first**2).sum(axis=1), abs=1e-6)


@pytest.mark.parametrize("bare", [False, True])
def test_no_virtual_orbital_is_called_a_bond_or_a_lone_pair(bare):
    localized = gpuloc.localize_scf(rhf("water", "6-31g*"), orbitals="virtual", method="boys")
    found = gpuloc.analyze(localized.blocks[0].result if bare else localized)
    assert {o.occupation for o in found.orbitals} == {0}
    assert "outer" in kinds(found) and not {"σ", "π", "lone pair", "core"} & set(kinds(found))


def test_a_result_of_valence_virtuals_is_not_taken_for_the_valence():
    """Ethene has six of each."""
    found = gpuloc.analyze(state("ethene", orbitals="valence-virtual").blocks[0].result)
    assert kinds(found) == {"σ*": 5, "π*": 1}
    assert {o.occupation for o in found.orbitals} == {0}


def test_a_result_gets_the_labels_of_its_state():
    found = gpuloc.analyze(state("formaldehyde").blocks[0].result)
    assert labels(found) == labels(analysis("formaldehyde"))
    assert {(o.occupation, o.energy) for o in found.orbitals} == {(2, None)}


def test_unrestricted_orbitals_come_by_spin_and_column():
    found = analysis("methyl", scf.UHF, orbitals="valence")
    expected = [(0, i) for i in range(1, 5)] + [(1, i) for i in range(1, 4)]
    assert [(o.spin, o.index) for o in found.orbitals] == expected


def test_a_ghost_has_no_share():
    mol, coeff, _ = case("ghost")
    found = gpuloc.analyze(gpuloc.localize(mol, coeff))
    assert kinds(found) == {"core": 1, "σ": 2, "lone pair": 2}
    assert all(0 not in o.atoms for o in found.orbitals)


def test_the_shortcut_for_large_systems_gives_the_same_labels(monkeypatch):
    localized = state("benzene", method="ibo", orbitals="valence")
    exact = analysis("benzene", method="ibo", orbitals="valence")
    monkeypatch.setattr(amplitudes, "MOST_IAOS", 0)
    monkeypatch.setattr(amplitudes, "_ATOMS_PER_GROUP", 3)
    quick = gpuloc.analyze(localized)
    assert labels(quick) == labels(exact) and "unpolarized" in quick.notes[0]
    for a, b in zip(quick.orbitals, exact.orbitals, strict=True):
        assert a.shares[:2] == pytest.approx(b.shares[:2], abs=0.03)


def with_sites(localized, sites):
    sites = tuple(Site(*site) for site in sites)
    return replace(localized, wavefunction=replace(localized.wavefunction, sites=sites))


def test_residue_names_go_into_the_labels():
    sites = [("AG", "201", "A", "AG"), ("CYS", "6", "A", "SG")]
    assert "Cys6 SG–Ag σ" in labels(gpuloc.analyze(with_sites(state("AgCl"), sites)))
    sites = [("GLY", "1", "A", "C"), ("GLY", "1", "A", "O"), *[("GLY", "1", "B", "H")] * 2]
    found = labels(gpuloc.analyze(with_sites(state("formaldehyde"), sites)))
    assert {"A:Gly1 C–O π", "A:Gly1 C–B:Gly1 H#3 σ"} <= set(found)


def test_what_has_no_molecule_is_refused():
    with pytest.raises(gpuloc.InputError, match="no molecule"):
        gpuloc.analyze(as_given(None, np.eye(2)))
    with pytest.raises(gpuloc.InputError, match="not RHF"):
        gpuloc.analyze(mean_field("water"))


def test_nickel_carbonyl_has_five_clean_d_orbitals_and_four_semicore_hybrids(shared):
    found = gpuloc.analyze(gpuloc.localize_scf(gpuloc.load(shared / "scf" / "ni_co4.chk")))
    assert [o.character.d > 0.98 for o in found.orbitals if o.label == "Ni1 3d"] == [True] * 5
    assert labels(found).count("Ni1 3sp core") == 4
    assert (found.metals[0].oxidation_state, found.metals[0].d_count) == (0, (5, 5))


def test_two_ligands_out_of_phase_across_a_metal_are_no_antibond():
    mol = gto.M(atom="Zn 0 0 0; H 0 0 1.53; H 0 0 -1.53", basis="def2-svp", verbose=0)
    found = gpuloc.analyze(gpuloc.localize_scf(scf.RHF(mol).run(), orbitals="valence"))
    assert not [o.label for o in found.orbitals if "*" in o.kind]
