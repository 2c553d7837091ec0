from dataclasses import replace

import numpy as np
import pytest
from pyscf import gto, lo, mcscf, scf

import gpuloc
from gpuloc.analysis import amplitudes, magnetic, save
from gpuloc.driver.meanfield import as_wavefunction
from gpuloc.wavefunction import Site
from tests.analysis import complexes
from tests.analysis.cases import analysis, as_given, mean_field, state
from tests.atoms.cases import moved


def pyscf_density(mol, occupied):
    """One spin's density matrix in PySCF's own IAOs, and each IAO's atom."""
    overlap = mol.intor("int1e_ovlp")
    factor = lo.vec_lowdin(lo.iao.iao(mol, occupied), overlap).T @ overlap @ occupied
    owners = [label[0] for label in lo.iao.reference_mol(mol).ao_labels(fmt=False)]
    return factor @ factor.T, np.eye(mol.natm)[owners]


@pytest.mark.parametrize(
    ("name", "kind"), [("formaldehyde", scf.RHF), ("methyl", scf.UHF), ("MnF2", scf.UHF)]
)
def test_charges_spins_and_bond_orders_are_those_of_pyscfs_iaos(name, kind):
    localized, found = state(name, kind), analysis(name, kind)
    mol = localized.mol
    (up, owners), (down, _) = (pyscf_density(mol, c) for c in (localized.alpha, localized.beta))
    charges = mol.atom_charges() - np.diag(up + down) @ owners
    assert [atom.charge for atom in found.atoms] == pytest.approx(charges, abs=1e-6)
    assert [a.spin for a in found.atoms] == pytest.approx(np.diag(up - down) @ owners, abs=1e-6)
    orders = 2 * owners.T @ (up**2 + down**2) @ owners
    expected = {(a, b): orders[a, b] for a, b in np.argwhere(np.triu(orders, 1) >= 0.1).tolist()}
    assert {bond.atoms: bond.order for bond in found.bonds} == pytest.approx(expected, abs=1e-6)


def test_bonds_have_their_textbook_sigma_and_pi_parts_however_the_molecule_is_turned():
    localized = state("ethene")
    for mol, coeff in (localized.mol, localized.alpha), moved(localized.mol, localized.alpha):
        double, single, *_ = gpuloc.analyze(as_given(mol, coeff)).bonds
        assert (double.sigma, double.pi, double.delta) == pytest.approx((1, 1, 0), abs=0.04)
        assert (single.sigma, single.pi) == pytest.approx((1, 0), abs=0.04)
        assert double.sigma + double.pi == pytest.approx(double.order)


def test_dioxygen_has_a_double_bond_and_a_spin_on_each_atom():
    mol = gto.M(atom="O 0 0 0; O 0 0 1.21", spin=2, verbose=0)
    found = gpuloc.analyze(gpuloc.localize_scf(scf.ROHF(mol).run()))
    assert (found.bonds[0].sigma, found.bonds[0].pi) == pytest.approx((1, 1), abs=0.01)
    assert [atom.spin for atom in found.atoms] == pytest.approx([1, 1])


def test_a_result_without_its_cores_has_the_charges_of_its_state():
    found = gpuloc.analyze(state("formaldehyde", orbitals="valence").blocks[0].result)
    expected = [atom.charge for atom in analysis("formaldehyde").atoms]
    assert [atom.charge for atom in found.atoms] == pytest.approx(expected, abs=0.01)


def test_residues_sum_their_atoms():
    localized = state("formaldehyde")
    sites = tuple(
        Site("GLY", number, "A", name) for number, name in zip("1211", "COXY", strict=True)
    )
    found = gpuloc.analyze(replace(localized.wavefunction, sites=sites))
    oxygen = found.atoms[1].charge
    assert [(r.name, r.atoms) for r in found.residues] == [("Gly1", (0, 2, 3)), ("Gly2", (1,))]
    assert [r.charge for r in found.residues] == pytest.approx([-oxygen, oxygen])


def test_nothing_is_inferred_from_some_of_the_orbitals():
    whole = complexes.state("PdCO")
    cores = [o.index for o in complexes.analysis("PdCO").orbitals if o.kind == "core"]
    valence = sorted(set(range(whole.alpha.shape[1])) - set(cores))
    for part in (
        replace(whole, wavefunction=replace(whole.wavefunction, partial=True)),
        as_given(whole.mol, whole.alpha[:, 1:]),
        # As many orbitals as the valence has, but one of them is a core.
        as_given(whole.mol, whole.alpha[:, [cores[0], *valence[1:]]]),
    ):
        found = gpuloc.analyze(part)
        (metal,), (ligand,) = found.metals, found.ligands
        assert {(atom.charge, atom.spin) for atom in found.atoms} == {(None, None)}
        assert (found.bonds, metal.oxidation_state, metal.d_occupations) == ((), None, None)
        assert (ligand.charge, ligand.formal_charge, ligand.sigma_donation) == (None,) * 3
        assert "charge" not in found.summary()


def test_the_shortcut_for_large_systems_gives_nearly_the_same_populations(monkeypatch):
    localized, exact = state("hydroxylamine"), analysis("hydroxylamine")
    monkeypatch.setattr(amplitudes, "MOST_IAOS", 0)
    monkeypatch.setattr(amplitudes, "_ATOMS_PER_GROUP", 2)
    quick = gpuloc.analyze(localized)
    charges = [[atom.charge for atom in found.atoms] for found in (quick, exact)]
    assert charges[0] == pytest.approx(charges[1], abs=0.03) and abs(sum(charges[0])) < 1e-9
    orders = [{bond.atoms: bond.order for bond in found.bonds} for found in (quick, exact)]
    assert orders[0] == pytest.approx(orders[1], abs=0.03)


def stretched_hydrogen(lengths):
    """Far-apart H₂ molecules, each with α on its first atom and β on its second."""
    atoms = [("H", (8 * k, 0, z)) for k, length in enumerate(lengths) for z in (0, length)]
    mol = gto.M(atom=atoms, basis="6-31g", verbose=0)
    start = [
        np.diag(np.tile(pattern, len(lengths))) for pattern in ([1.0, 0, 0, 0], [0, 0, 1.0, 0])
    ]
    return complexes.converged(scf.UHF(mol), np.array(start))


@pytest.mark.parametrize(("most_exact", "tolerance"), [(400, 1e-8), (0, 1e-4)])
def test_magnetic_pairs_have_the_overlaps_of_corresponding_orbitals(
    monkeypatch, most_exact, tolerance
):
    monkeypatch.setattr(magnetic, "_MOST_EXACT", most_exact)
    monkeypatch.setattr(magnetic, "_FIRST_SUBSPACE", 5)
    mf = stretched_hydrogen([0.74, 2.0, 3.0] + [0.74] * 9)
    up, down = (c[:, n > 0] for c, n in zip(mf.mo_coeff, mf.mo_occ, strict=True))
    overlaps = np.linalg.svd(up.T @ mf.get_ovlp() @ down)[1][::-1]
    pairs = gpuloc.analyze(gpuloc.Wavefunction(mf.mol, mf.mo_coeff, mf.mo_occ, mf.mo_energy))
    pairs = pairs.magnetic_pairs
    assert [pair.overlap for pair in pairs] == pytest.approx(overlaps[:2], abs=tolerance)
    assert [(p.alpha_atoms, p.beta_atoms) for p in pairs] == [((4,), (5,)), ((2,), (3,))]


def test_uncoupled_electrons_are_paired_though_they_do_not_overlap():
    found = gpuloc.analyze(gpuloc.localize_scf(stretched_hydrogen([0.74, 12.0])))
    assert [(p.alpha_atoms, p.beta_atoms) for p in found.magnetic_pairs] == [((2,), (3,))]


def test_spin_polarization_makes_no_magnetic_pair():
    assert mean_field("MnF2", scf.UHF).mol.spin == 5
    assert analysis("MnF2", scf.UHF).magnetic_pairs == ()


def test_a_casscfs_localized_active_space_keeps_its_bond_order(tmp_path):
    mc = mcscf.CASSCF(mean_field("ethene"), 2, 2).run()
    localized, natural = gpuloc.localize_scf(mc), gpuloc.analyze(as_wavefunction(mc))
    assert localized.mo_occ[7:9] == pytest.approx(1) and 0.7 < natural.bonds[0].pi < 0.95
    assert gpuloc.analyze(localized).bonds[0].pi == pytest.approx(natural.bonds[0].pi, abs=1e-3)
    # A file holds only the diagonal of the density, from which no bond order follows.
    save(tmp_path / "cas.molden", localized)
    assert gpuloc.analyze(gpuloc.load(tmp_path / "cas.molden")).bonds == ()


def test_the_beta_orbitals_alone_are_described():
    wfn = state("methyl", scf.UHF).wavefunction
    arrays = ((a[0][..., :0], a[1]) for a in (wfn.mo_coeff, wfn.mo_occ, wfn.mo_energy))
    found = gpuloc.analyze(gpuloc.localize_scf(gpuloc.Wavefunction(wfn.mol, *arrays, partial=True)))
    assert [o.spin for o in found.orbitals] == [1] * 4 and found.atoms[0].spin is None
