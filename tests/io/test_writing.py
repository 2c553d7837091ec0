from dataclasses import replace

import iodata
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from iodata.overlap import compute_overlap
from pyscf import gto
from pyscf.tools import molden

import gpuloc
from gpuloc import GpulocWarning, InputError, Wavefunction
from gpuloc.io import check_format, write
from gpuloc.io.digits import scientific
from tests.io.samples import WATER, assert_same, core_orbitals, high, solved, values


def occupied_only():
    wfn = solved(method="UHF", spin=2)
    kept = [(c[:, n > 0], n[n > 0], e[n > 0]) for c, n, e in wfn.spins()]
    return Wavefunction(wfn.mol, *zip(*kept, strict=True))


STATES = {
    "pure g": lambda: high(False),
    "Cartesian g": lambda: high(True),
    "general contractions": lambda: solved(basis="cc-pvdz"),
    "UHF": lambda: solved(method="UHF", charge=1, spin=1),
    "UHF singlet": lambda: solved(method="UHF"),
    "ROHF": lambda: solved(method="ROHF", spin=2),
    "no beta electron": lambda: solved("H", method="UHF", spin=1),
    "occupied only": occupied_only,
    "ECP": lambda: solved("I 0 0 0; Cl 0 0 2.3", "lanl2dz", ecp="lanl2dz"),
    "ghost": lambda: solved(WATER + "; ghost-O 0 0 3; X-H 0 0 4", "sto-3g"),
}


def labels_of(wfn):
    return [[f"O1–H{i} σ" for i in range(len(occ))] for _, occ, _ in wfn.spins()]


@pytest.mark.parametrize("suffix", ["molden", "fchk", "molden.gz"])
@pytest.mark.parametrize("name", STATES)
def test_load_returns_what_was_written_with_no_repair(tmp_path, name, suffix):
    wfn, path = replace(STATES[name](), title="[MO] a title"), tmp_path / f"a.{suffix}"
    write(path, wfn, labels=labels_of(wfn))
    found = gpuloc.load(path)
    assert_same(found, wfn, 1e-7 if suffix == "fchk" else 1e-10)
    assert found.notes == () and found.title.endswith("a title")
    for (_, _, energy), (_, _, expected) in zip(found.spins(), wfn.spins(), strict=True):
        np.testing.assert_allclose(energy, expected, atol=1e-6)


@pytest.mark.parametrize("name", STATES)
def test_pyscf_reads_the_molden_file(tmp_path, name):
    wfn = STATES[name]()
    write(tmp_path / "a.molden", wfn, labels=labels_of(wfn))
    mol, energy, coeff, occ, labels, _ = molden.load(str(tmp_path / "a.molden"))
    found = Wavefunction(mol, coeff, occ, energy)
    for (c, n, e), (c0, n0, e0) in zip(found.spins(), wfn.spins(), strict=True):
        np.testing.assert_allclose(values(mol, c), values(wfn.mol, c0), atol=1e-10)
        np.testing.assert_allclose([n, e], [n0, e0], atol=1e-9)
    assert np.hstack(labels)[0] == "O1-H0_SIGMA"
    # PySCF applies the cores only when it builds the molecule again.
    assert np.array_equal(mol.build(spin=None).atom_charges(), wfn.mol.atom_charges())


@pytest.mark.filterwarnings("error::iodata.utils.LoadWarning")
@pytest.mark.parametrize("suffix", ["molden", "fchk"])
@pytest.mark.parametrize("name", STATES)
def test_iodata_reads_the_file_with_no_repair(tmp_path, name, suffix):
    wfn, path = STATES[name](), tmp_path / f"a.{suffix}"
    write(path, wfn, labels=labels_of(wfn))
    data = iodata.load_one(path)
    # IOData reads neither [Core] nor [Nval], so in a Molden file it sees the whole nuclei.
    cores = np.array([wfn.mol.atom_nelec_core(a) for a in range(wfn.mol.natm)]) * (
        suffix == "molden"
    )
    assert np.array_equal(data.atcorenums, wfn.mol.atom_charges() + cores)
    assert (data.charge, data.spinpol) == (wfn.mol.charge + cores.sum(), wfn.mol.spin)
    np.testing.assert_allclose(data.mo.energies, np.hstack(wfn.mo_energy), atol=1e-6)
    overlap = compute_overlap(data.obasis, data.atcoords)
    for coeff in data.mo.coeffsa, data.mo.coeffsb:
        np.testing.assert_allclose(coeff.T @ overlap @ coeff, np.eye(coeff.shape[1]), atol=1e-6)
    if "scf" in data.one_rdms:
        assert np.vdot(data.one_rdms["scf"], overlap) == pytest.approx(wfn.mol.nelectron)


def test_fchk_puts_the_occupied_orbitals_first_with_their_labels(tmp_path):
    wfn = solved(basis="sto-3g")
    order = [5, 0, 1, 2, 6, 3, 4]
    mixed = Wavefunction(wfn.mol, wfn.mo_coeff[:, order], wfn.mo_occ[order], wfn.mo_energy[order])
    write(tmp_path / "a.fchk", mixed, labels=[[f"was{i}" for i in order]])
    assert_same(gpuloc.load(tmp_path / "a.fchk"), wfn)
    assert (tmp_path / "a.fchk").read_text().split()[-13::2] == [f"was{i}" for i in range(7)]


def test_fchk_warns_of_occupations_that_it_has_no_place_for(tmp_path):
    wfn = replace(solved(basis="sto-3g"), mo_occ=np.array([2, 2, 2, 1.9, 1.9, 0.1, 0.1]))
    with pytest.warns(GpulocWarning, match="occupations"):
        write(tmp_path / "a.fchk", wfn)
    assert_same(gpuloc.load(tmp_path / "a.fchk"), wfn)


def test_unknown_energies_stay_unknown(tmp_path):
    write(tmp_path / "a.molden", replace(solved(), mo_energy=np.full(13, np.nan)))
    assert "nan" not in (tmp_path / "a.molden").read_text().lower()
    assert np.isnan(gpuloc.load(tmp_path / "a.molden").mo_energy).all()


def test_our_own_file_is_known_to_be_cut_even_between_orbitals(tmp_path):
    write(path := tmp_path / "a.molden", solved())
    path.write_text(path.read_text().rpartition(" Sym=")[0])
    with pytest.raises(InputError, match="cut off after 12 of 13"):
        gpuloc.load(path)


@pytest.mark.parametrize(("l", "cart", "fits"), [(5, False, True), (5, True, False), (6, 0, False)])
def test_high_functions_are_written_or_refused_but_never_dropped(tmp_path, l, cart, fits):
    basis = [[0, [1.0, 1.0]], [l, [1.0, 1.0]]]
    wfn = core_orbitals(gto.M(atom="H 0 0 0; H .3 .4 .5", basis=basis, cart=cart, verbose=0))
    for name in ["a.fchk", "a.molden"][: 1 + fits]:
        write(tmp_path / name, wfn)
        assert_same(gpuloc.load(tmp_path / name), wfn)
    if not fits:
        with pytest.raises(InputError, match=r"write \.fchk"):
            check_format("a.molden", wfn.mol)


def test_a_bad_request_writes_nothing(tmp_path):
    wfn = solved()
    for name, state, labels, cause in [
        ("a.txt", wfn, None, "molden"),
        ("a.molden", wfn, [["one"]], "labels"),
        ("a.fchk", replace(wfn, mo_coeff=wfn.mo_coeff * np.nan), None, "finite"),
    ]:
        with pytest.raises(InputError, match=cause):
            write(tmp_path / name, state, labels=labels)
    assert not list(tmp_path.iterdir())


@settings(derandomize=True, deadline=None, database=None)
@given(st.floats(-1e90, 1e90) | st.sampled_from([9.9999999999, 1e-3, 0.99999999999999994]))
def test_numbers_are_printed_in_full_and_at_a_fixed_width(number):
    text = scientific(np.array([number]), 8).tobytes().decode()
    assert text == f"{float(text):16.8E}"
    assert float(text) == pytest.approx(number, rel=5.1e-9, abs=1e-98)
