"""The files of other programs, against their index."""

import csv
import re

import iodata
import numpy as np
import pytest

import gpuloc
from tests.io.samples import load_quietly
from tests.molecules import SHARED

INDEX = SHARED / "wfn" / "INDEX.tsv"
ROWS = (
    list(csv.DictReader(INDEX.read_text().splitlines(), delimiter="\t")) if INDEX.exists() else []
)


@pytest.fixture(params=ROWS, ids=lambda row: row["file"], scope="module")
def entry(request, shared):
    return request.param, load_quietly(shared / "wfn" / request.param["file"])


def stated(name, features):
    match = re.search(rf"{name}\((\d+)", features)
    return int(match[1]) if match else 0


def test_it_has_orthonormal_orbitals_and_the_right_electrons_and_nuclei(entry):
    row, wfn = entry
    mol, overlap = wfn.mol, wfn.mol.intor("int1e_ovlp")
    for coeff, _, _ in wfn.spins():
        np.testing.assert_allclose(coeff.T @ overlap @ coeff, np.eye(coeff.shape[1]), atol=2e-8)
    assert row["n_ao"] in ("-", str(mol.nao))
    assert mol.nelec == (int(row["n_alpha"]), int(row["n_beta"]))
    assert np.hstack(wfn.mo_occ).sum() == pytest.approx(mol.nelectron, abs=0.01)
    assert wfn.unrestricted == (row["spin_treatment"] == "U")
    assert mol.charge == (-2 if "dianion" in row["notes"] else "cation" in row["file"])
    assert np.count_nonzero(mol.atom_charges() == 0) == stated("ghost", row["features"])
    if "GTH" in row["features"]:
        assert {*mol.atom_charges()} <= {1, 4, 5, 6, 7, 16}
    elif "valence-only" not in row["features"]:
        assert sum(map(mol.atom_nelec_core, range(mol.natm))) == stated("ECP", row["features"])


def test_it_localizes(entry):
    _, wfn = entry
    coeff, occ, _ = wfn.spins()[0]
    result = gpuloc.localize(wfn.mol, coeff[:, occ > occ.max() - 0.5], method="boys")
    assert result.converged


@pytest.mark.parametrize("name", ["gaussian_MoOCl4_ecp.fchk", "multiwfn_CH3_uhf.mwfn"])
def test_geometry_and_energies_agree_with_iodata(shared, name):
    wfn, data = gpuloc.load(shared / "wfn" / name), iodata.load_one(shared / "wfn" / name)
    np.testing.assert_allclose(wfn.mol.atom_coords(), data.atcoords, atol=1e-7)
    np.testing.assert_allclose(np.hstack(wfn.mo_energy), data.mo.energies)


def test_a_protein_keeps_its_valence_charges_through_a_molden_file(shared, tmp_path):
    wfn = gpuloc.load(shared / "scf" / "zinc_finger.chk")
    gpuloc.io.write(tmp_path / "a.molden", wfn)
    found = gpuloc.load(tmp_path / "a.molden")
    assert (found.mol.charge, found.mol.nelectron) == (4, 1174)
    np.testing.assert_allclose(found.mo_coeff, wfn.mo_coeff, atol=1e-11)
