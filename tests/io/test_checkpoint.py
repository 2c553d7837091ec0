import gzip
import json
from dataclasses import replace

import h5py
import numpy as np
import pytest
from pyscf import gto, scf
from pyscf.tools import molden

import gpuloc
from gpuloc import InputError
from tests.io.samples import assert_same, core_orbitals, load_text, molden_text, solved


def save(path, wfn, **changes):
    scf.chkfile.dump_scf(wfn.mol, str(path), -1.0, wfn.mo_energy, wfn.mo_coeff, wfn.mo_occ)
    with h5py.File(path, "r+") as file:
        stored = json.loads(file.pop("mol")[()]) | changes
        file["mol"] = json.dumps(stored)
    return path


@pytest.mark.parametrize(
    "options",
    [
        {"basis": "cc-pvdz", "cart": True},
        {"method": "UHF", "charge": 1, "spin": 1},
        {"method": "ROHF", "spin": 2},
        {"atom": "N 0 0 0; N 0 0 1.1", "symmetry": True},
        {"atom": "I 0 0 0; H 0 0 1.6; ghost-H 0 1 1", "basis": "lanl2dz", "ecp": "lanl2dz"},
    ],
)
def test_a_checkpoint_loads_as_it_was_saved_gzipped_or_not(tmp_path, options):
    wfn = solved(**options)
    path = save(tmp_path / "a.chk", wfn)
    for found in gpuloc.load(path), load_text(gzip.compress(path.read_bytes())):
        assert_same(found, wfn, 1e-12)
        np.testing.assert_allclose(scf.hf.get_hcore(found.mol), scf.hf.get_hcore(wfn.mol))


def test_shells_that_were_not_sorted_keep_their_coefficients(tmp_path):
    (tmp_path / "a.molden").write_text(molden_text(solved()))
    mol = molden.load(str(tmp_path / "a.molden"))[0]
    mol._basis = {label: shells[::-1] for label, shells in mol._basis.items()}
    wfn = core_orbitals(mol.build(verbose=0))
    assert mol.bas_angular(0) == 1
    assert_same(gpuloc.load(save(tmp_path / "a.chk", wfn)), wfn, 1e-12)


def test_no_string_in_a_checkpoint_is_evaluated(tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    gpuloc.load(save(tmp_path / "a.chk", solved(), atom=code, basis=code, output=code))
    with pytest.raises(InputError, match="in place of a number"):
        gpuloc.load(save(tmp_path / "b.chk", solved(), _basis={"O": code, "H": code}))
    assert not (tmp_path / "ran").exists()


def test_what_cannot_be_localized_is_refused_by_name(tmp_path):
    wfn = solved()
    with pytest.raises(InputError, match="periodic"):
        gpuloc.load(save(tmp_path / "cell", wfn, a=np.eye(3).tolist()))
    for cause, coeff in [
        ("complex", wfn.mo_coeff * 1j),
        ("GHF", np.vstack([wfn.mo_coeff] * 2)),
        ("not orthonormal", wfn.mo_coeff * 1.01),
        ("not finite", wfn.mo_coeff * np.nan),
    ]:
        with pytest.raises(InputError, match=f"a.chk: .*{cause}"):
            gpuloc.load(save(tmp_path / "a.chk", replace(wfn, mo_coeff=coeff)))


def test_a_checkpoint_cut_off_or_without_orbitals_is_refused(tmp_path):
    with pytest.raises(InputError, match="cut off"):
        load_text(save(tmp_path / "a.chk", solved()).read_bytes()[:3000])
    scf.chkfile.save_mol(gto.M(atom="He"), str(tmp_path / "b.chk"))
    with pytest.raises(InputError, match="orbitals"):
        gpuloc.load(tmp_path / "b.chk")
