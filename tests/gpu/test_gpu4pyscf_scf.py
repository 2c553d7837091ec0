"""Where GPU4PySCF's SCF differs from PySCF's, a user gets the same state all the same."""

import configparser
import json
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

import gpuloc
from gpuloc.device import Device
from gpuloc.errors import MemoryLimitError
from gpuloc.io.structure import Ion, Structure
from gpuloc.scf import cache, dft, run
from gpuloc.scf.job import Method
from tests.gpu import fake_gpu4pyscf as fake
from tests.gpu.gpu4pyscf_loop import with_its_loop
from tests.gpu.test_gpu4pyscf import mean_field

WATER = Structure(("O", "H", "H"), np.array([[0, 0, 0], [0, 0.757, 0.587], [0, -0.757, 0.587]]))


@pytest.fixture
def calls(machine, monkeypatch, tmp_path):
    monkeypatch.setenv("GPULOC_CACHE", str(tmp_path))
    with monkeypatch.context() as patch:
        yield fake.install(patch)


def solve(mol, method):
    options = {"flipped": (), "guess": None, "high_spin": None, "limit": None, "allow_long": False}
    return dft.solve(mol, method, device=Device(), progress=lambda *_: None, **options)


def use_its_loop(monkeypatch):
    plain = dft._mean_field
    monkeypatch.setattr(dft, "_mean_field", lambda *arguments: with_its_loop(plain(*arguments)))


@pytest.mark.slow
def test_empty_orbitals_have_no_level_shift_in_either_loop(monkeypatch):
    atoms = Structure(("Mn", "O"), np.array([[0, 0, 0], [0, 0, 1.65]]))
    mol, method = dft.molecule(atoms, "3-21g", 0, 5), Method(xc="hf", ions=(Ion(0, 2, 5),))
    states = [solve(mol, method)]
    use_its_loop(monkeypatch)
    for state in [*states, solve(mol, method)]:
        mf = mol.UHF().density_fit(dft.fitting_basis(mol, "hf"))
        fock = mf.get_fock(dm=mf.make_rdm1(state.mo_coeff, state.mo_occ))
        expected = mf.eig(fock, mf.get_ovlp())[0]
        np.testing.assert_allclose(np.sort(state.mo_energy), expected, rtol=0, atol=1e-3)


def test_its_loop_is_retried_when_diis_runs_out(monkeypatch):
    use_its_loop(monkeypatch)
    monkeypatch.setattr(dft, "CYCLES", 3)
    state = solve(dft.molecule(WATER, "sto-3g", 0, 0), Method(xc="hf"))
    assert "converged only with" in state.notes[0]


def test_both_packages_fit_with_one_basis_and_so_give_one_energy(calls, tmp_path):
    found = []
    for device in ("cuda", "cpu"):
        run(WATER, basis="def2-svp", device=device)
        (path,) = tmp_path.glob("*.chk")
        with h5py.File(path) as file:
            found.append(file["scf/e_tot"][()])
        path.unlink()
    assert calls["kernel"] == 1 and found[0] == pytest.approx(found[1], rel=0, abs=1e-7)


@pytest.mark.parametrize(("device", "served"), [("cuda", False), ("cpu", True)])
def test_a_state_of_version_1_is_served_only_if_it_came_from_the_cpu(
    calls, monkeypatch, tmp_path, device, served
):
    wfn = run(WATER, basis="sto-3g", xc="hf", device=device)
    (path,) = tmp_path.glob("*.chk")
    assert cache.read(path, wfn.mol) is not None
    with h5py.File(path, "r+") as file:
        file.attrs["gpuloc"] = json.dumps(json.loads(file.attrs["gpuloc"]) | {"version": 1})
    assert (cache.read(path, wfn.mol) is not None) == served
    assert gpuloc.load(path).mo_coeff.shape == wfn.mo_coeff.shape


def test_an_scf_is_planned_for_the_fullest_gpu_that_it_can_see(calls, machine):
    machine.capacities += (1000,)
    with pytest.raises(MemoryLimitError, match="DFT on 3 atoms"):
        run(WATER, basis="sto-3g", device="cuda:0")


@pytest.mark.parametrize("on_host", [(), ("mo_coeff",), ("mo_occ", "mo_energy")])
def test_a_low_memory_mean_field_may_keep_any_of_its_arrays_on_the_host(calls, on_host):
    mf = mean_field("RKS")
    arrays = {name: getattr(mf, name) for name in ("mo_coeff", "mo_occ", "mo_energy")}
    arrays |= {name: arrays[name].get() for name in on_host}
    # Its matrices are packed triangles, so none of its methods may be called.
    low_memory = SimpleNamespace(mol=mf.mol, converged=True, **arrays)
    state = gpuloc.localize_scf(low_memory, device="cuda")
    expected = gpuloc.localize_scf(mf, device="cpu").blocks[0].result.value
    assert state.blocks[0].result.value == pytest.approx(expected, rel=0, abs=1e-9)
    assert len(gpuloc.analyze(state).orbitals) == 5


@pytest.mark.parametrize("version", [12, 13])
def test_the_cuda_extras_bring_the_cutensor_that_it_asks_for(version):
    setup = configparser.ConfigParser()
    setup.read(Path(__file__).parents[2] / "setup.cfg")
    assert f"cutensor-cu{version}" in setup["options.extras_require"][f"cuda{version}"]
