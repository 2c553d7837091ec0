"""Files with only some of the orbitals, or one spin, as PySCF's `from_mo` writes them."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from pyscf.tools import molden

import gpuloc
from gpuloc import InputError
from tests.io.samples import (
    WATER,
    assert_same,
    load_quietly,
    load_text,
    solved,
    values,
    without_declarations,
)
from tests.molecules import GEOMETRIES

CATION = {"method": "UHF", "charge": 1, "spin": 1}
MOLPRO = "[Molpro variables]\n_NELEC=  {}.000\n!SPIN=  {}.0\nSCFSPIN= 4.0\n[Atoms]"


def text_of(mol, coeff, **options):
    with tempfile.TemporaryDirectory() as folder:
        molden.from_mo(mol, f"{folder}/a", coeff, **options)
        return Path(folder, "a").read_text()


def subset(wfn, columns, *given):
    known = {"occ": wfn.mo_occ[columns], "ene": wfn.mo_energy[columns]}
    return text_of(wfn.mol, wfn.mo_coeff[:, columns], **{name: known[name] for name in given})


def one_spin(wfn, spin, count=None):
    coeff, occ, energy = (array[..., :count] for array in wfn.spins()[spin])
    return text_of(wfn.mol, coeff, spin=("Alpha", "Beta")[spin], occ=occ, ene=energy)


SUBSETS = {
    "frontier": (lambda: solved(GEOMETRIES["ethene"]), slice(7, 9)),
    "valence": (lambda: solved(GEOMETRIES["formaldehyde"]), slice(2, 8)),
    "all but one core": (lambda: solved(GEOMETRIES["formaldehyde"]), slice(1, 8)),
    "virtual": (solved, slice(5, None)),
    "one orbital": (solved, slice(4, 5)),
    "an atom's p shell": (lambda: solved("Ne"), slice(2, 5)),
    "hydrogens": (lambda: solved(";".join(f"H 0 0 {z}" for z in range(6)), "sto-3g"), slice(2, 4)),
    "ECPs": (lambda: solved(WATER, "sbkjc", ecp="sbkjc"), slice(2, 5)),
    "d shell": (lambda: solved("Ag 0 0 0; F 0 0 2", "lanl2dz", ecp="lanl2dz"), slice(6, 11)),
}


@pytest.mark.parametrize("given", [(), ("occ",), ("occ", "ene")])
@pytest.mark.parametrize("name", SUBSETS)
def test_a_subset_keeps_its_real_atoms_and_is_marked(name, given):
    wfn, columns = SUBSETS[name][0](), SUBSETS[name][1]
    found = load_text(subset(wfn, columns, *given))
    assert found.partial and found.mol.charge == 0 and "only some" in found.notes[-1]
    assert found.mol.atom_charges().tolist() == wfn.mol.atom_charges().tolist()
    expected = values(wfn.mol, wfn.mo_coeff[:, columns])
    np.testing.assert_allclose(values(found.mol, found.mo_coeff), expected, atol=1e-9)
    np.testing.assert_allclose(found.mo_occ, wfn.mo_occ[columns] if given else 1)


@pytest.mark.parametrize("method", ["npl", "ibo"])
def test_ethene_s_active_space_becomes_one_singly_occupied_orbital_on_each_carbon(method):
    wfn = solved(GEOMETRIES["ethene"])
    found = load_text(text_of(wfn.mol, wfn.mo_coeff[:, 7:9], occ=[1.92, 0.08], ene=[-0.4, 0.2]))
    state = gpuloc.localize_scf(found, occupation=(0, 2), method=method)
    np.testing.assert_allclose(state.mo_occ, 1, atol=1e-4)
    assert np.isnan(state.mo_energy).all()  # Natural orbitals are not canonical.
    assert sorted(orbital.atoms[0] for orbital in gpuloc.analyze(state).orbitals) == [0, 1]


def test_a_subset_s_undeclared_core_is_taken_only_where_there_is_one_size():
    water = solved(WATER, "sbkjc", ecp="sbkjc")
    found = load_text(without_declarations(subset(water, slice(2, 6), "occ")))
    assert found.partial and found.mol.atom_charges().tolist() == [6, 1, 1]
    make, columns = SUBSETS["d shell"]
    with pytest.raises(InputError, match=r"\(Ag\).* ambiguous.*\[Core\]"):
        load_text(without_declarations(subset(make(), columns, "occ")))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"charge": 2},
        {"atom": WATER + "; X-O 0 0 3; X-H 0 0 4"},
        {"basis": "sbkjc", "ecp": "sbkjc"},
    ],
)
def test_all_occupied_orbitals_without_the_virtual_ones_are_no_subset(options):
    wfn = solved(**options)
    found = load_text(without_declarations(subset(wfn, wfn.mo_occ > 0, "occ", "ene")))
    assert not found.partial and found.mol.charge == wfn.mol.charge
    assert found.mol.atom_charges().tolist() == wfn.mol.atom_charges().tolist()


def test_a_closed_shell_with_pyscf_s_default_occupations_is_whole():
    for given in (), ("ene",):
        found = load_text(subset(solved(), slice(None), *given))
        assert_same(found, solved())
        assert not found.partial


@pytest.mark.parametrize("count", [None, 5, 8])
@pytest.mark.parametrize(
    ("options", "electrons", "spin"), [(CATION, 9, 1), ({"method": "UHF"}, 10, 0)]
)
def test_molpro_s_alpha_file_has_the_state_that_it_declares(options, electrons, spin, count):
    text = one_spin(solved(**options), 0, count).replace("[Atoms]", MOLPRO.format(electrons, spin))
    found = load_text(text)
    assert found.partial and (found.mol.nelectron, found.mol.spin) == (electrons, spin)
    assert found.mo_occ.sum() == 5


@pytest.mark.parametrize("count", [None, 5])
def test_a_radical_cation_s_alpha_orbitals_are_not_doubled_to_a_neutral_molecule(count):
    found = load_text(one_spin(solved(**CATION), 0, count))
    assert found.partial and found.mo_occ.sum() == 5


def test_beta_orbitals_alone_are_localized_as_beta_orbitals():
    wfn = solved(**CATION)
    state = gpuloc.localize_scf(load_text(one_spin(wfn, 1)), method="boys")
    assert state.wavefunction.partial and state.alpha.shape[1] == 0
    np.testing.assert_allclose(
        state.beta @ state.beta.T, wfn.mo_coeff[1][:, :4] @ wfn.mo_coeff[1][:, :4].T, atol=1e-9
    )
    assert [orbital.spin for orbital in gpuloc.analyze(state).orbitals] == [1] * 4


def test_a_file_that_breaks_off_among_the_alpha_virtuals_is_still_cut_off():
    with pytest.raises(InputError, match="cut off"):
        load_text(one_spin(solved(**CATION), 0, 8))


@pytest.mark.filterwarnings("ignore:other programs won't see")
@pytest.mark.parametrize("suffix", ["molden", "fchk"])
@pytest.mark.parametrize(
    "text", [lambda: subset(solved(), slice(3, 7), "occ"), lambda: one_spin(solved(**CATION), 1)]
)
def test_the_mark_survives_our_own_files(tmp_path, suffix, text):
    wfn = load_text(text())
    gpuloc.io.write(tmp_path / f"a.{suffix}", wfn)
    found = load_quietly(tmp_path / f"a.{suffix}")
    assert found.partial
    assert_same(found, wfn)
