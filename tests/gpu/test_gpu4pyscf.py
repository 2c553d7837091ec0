"""GPU4PySCF's integrals and mean fields, end to end: the real ones on a GPU, else the fake's."""

import json
import re
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from pyscf import dft, gto

import gpuloc
import gpuloc.scf
from gpuloc.device import coulomb, select
from gpuloc.device.gpu4pyscf import load_gpu4pyscf
from gpuloc.errors import GpulocWarning
from gpuloc.io.structure import read_structures
from tests.gpu import fake_gpu4pyscf as fake
from tests.gpu.runtime import has_real_gpu
from tests.messages import told
from tests.molecules import GEOMETRIES, occupied

STATES = {"RKS": (0, 0), "UKS": (1, 1), "ROKS": (1, 1)}


@pytest.fixture
def calls(machine, monkeypatch):
    with monkeypatch.context() as patch:
        yield fake.install(patch)


@pytest.fixture
def gpu4pyscf(cupy, request):
    if has_real_gpu():
        if not find_spec("gpu4pyscf"):
            pytest.skip("needs GPU4PySCF")
        return load_gpu4pyscf()
    request.getfixturevalue("calls")
    return sys.modules["gpu4pyscf"]


@pytest.fixture
def package(machine, monkeypatch, tmp_path):
    """A function that sets the text which the next import of GPU4PySCF runs."""

    def write(text):
        (tmp_path / "gpu4pyscf.py").write_text(text)
        monkeypatch.syspath_prepend(tmp_path)
        del sys.modules["gpu4pyscf"]

    return write


def mean_field(kind, real_one=False):
    charge, spin = STATES[kind]
    mol = gto.M(atom=GEOMETRIES["water"], basis="6-31g", charge=charge, spin=spin, verbose=0)
    mf = getattr(dft, kind)(mol)
    mf.chkfile, mf.grids.level = None, 0
    return mf.to_gpu().run() if real_one else fake.MeanField(mf.run())


def test_its_integrals_give_the_cpus_value(gpu4pyscf, caplog):
    with caplog.at_level("INFO", "gpuloc"):
        result = gpuloc.localize(*occupied("hydroxylamine"), method="er", device="cuda")
    assert "from GPU4PySCF" in caplog.text
    expected = gpuloc.localize(*occupied("hydroxylamine"), method="er", device="cpu")
    assert result.value == pytest.approx(expected.value, rel=1e-10, abs=1e-9)


def test_gpulocs_cutoff_on_exponents_does_not_reach_its_screening(calls):
    gpuloc.localize(*occupied("water"), method="er", device="cuda")
    assert calls["aux_e2"] and not calls["with a cutoff"]


def test_npl_does_not_load_it_and_leaves_other_gpus_alone(several_gpus, package):
    package("raise SystemExit('GPU4PySCF was imported')")
    assert gpuloc.localize(*occupied("water"), device="cuda:1").stable
    assert set(several_gpus.used) == {1}


def test_pyscf_takes_the_bases_that_it_cannot(calls):
    device, shells = select("cuda"), slice(0, 2)
    mol = gto.M(atom="He 0 0 0; He 0 0 1", basis="6-31g")
    high = gto.M(atom=mol.atom, basis=[[0, (1.0, 1.0)], [5, (1.0, 1.0)]])
    fitting = gto.M(atom=mol.atom, basis=[[7, (1.0, 1.0)]])
    shuffled = mol.copy()
    shuffled._bas = mol._bas[[0, 2, 1, 3]]
    assert coulomb.three_centre(mol, mol, shells, device) is not None
    for orbital, auxiliary in ((high, mol), (shuffled, mol), (mol, fitting)):
        assert coulomb.three_centre(orbital, auxiliary, shells, device) is None


def test_one_that_fails_to_load_warns_once_and_leaves_the_work_to_pyscf(package):
    package("raise AttributeError('PySCF is too new')")
    with pytest.warns(GpulocWarning, match="GPU4PySCF doesn't load.*too new") as caught:
        result = gpuloc.localize(
            *occupied("hydroxylamine"), method="er", device="cuda", max_memory=10
        )
    assert len(told(caught)) == 1
    assert result.stable and result.device == "cuda:0"


@pytest.mark.parametrize("limit", [0, 10**9])
@pytest.mark.parametrize("imported", ["before", "during"])
def test_a_job_keeps_cupys_pool_and_the_users_limit_on_it(cupy, calls, package, imported, limit):
    pool, seen = cupy.get_default_memory_pool(), set()
    pool.set_limit(size=limit)
    package(
        "import cupy\n"
        "from tests.gpu.fake_gpu4pyscf import malloc\n"
        "cupy.get_default_memory_pool().set_limit(fraction=0.9)\n"
        "cupy.cuda.set_allocator(malloc)\n"
    )
    if imported == "before":
        load_gpu4pyscf()

    def look(*_):
        seen.add((cupy.cuda.get_allocator(), pool.get_limit()))

    gpuloc.localize(*occupied("water"), method="er", device="cuda", progress=look)
    assert calls["aux_e2"] and seen == {(pool.malloc, limit)}
    assert (cupy.cuda.get_allocator(), pool.get_limit()) == (fake.malloc, limit)


def test_fitting_integrals_come_in_batches_when_memory_is_short(calls):
    mol, orbitals = occupied("hydroxylamine")
    result = gpuloc.localize(mol, orbitals, method="er", device="cuda", max_memory=10)
    assert calls["aux_e2"] > 2
    expected = gpuloc.localize(mol, orbitals, method="er", device="cpu")
    assert result.value == pytest.approx(expected.value, rel=0, abs=1e-9)


@pytest.mark.parametrize("orbitals", ["occupied", "valence", "valence-virtual"])
@pytest.mark.parametrize("kind", STATES)
def test_its_mean_fields_are_taken_as_they_are(cupy, gpu4pyscf, kind, orbitals):
    mf = mean_field(kind, has_real_gpu())
    before = mf.mo_coeff.get()
    state = gpuloc.localize_scf(mf, orbitals=orbitals, method="ibo")
    arrays = (np.array(gpuloc.device.to_host(a)) for a in (before, mf.mo_occ, mf.mo_energy))
    on_host = gpuloc.Wavefunction(mf.mol, *arrays)
    expected = gpuloc.localize_scf(on_host, orbitals=orbitals, method="ibo", device="cpu")
    for block, other in zip(state.blocks, expected.blocks, strict=True):
        assert block.result.device == "cuda:0" and block.result.stable
        assert block.result.value == pytest.approx(other.result.value, rel=0, abs=1e-9)
    assert isinstance(state.alpha, cupy.ndarray) and isinstance(state.beta, cupy.ndarray)
    for got, want in zip(state.wavefunction.spins(), expected.wavefunction.spins(), strict=True):
        np.testing.assert_allclose(np.sort(got[2].get()), np.sort(want[2]), atol=1e-4)
    np.testing.assert_array_equal(mf.mo_coeff.get(), before)


def test_a_state_on_a_gpu_that_is_not_current_stays_there(several_gpus, cupy, calls):
    with cupy.cuda.Device(1):
        mf = mean_field("UKS")
        assert mf.mo_coeff.device.id == mf.mo_occ.device.id == mf.mo_energy.device.id == 1
    state = gpuloc.localize_scf(mf, orbitals="valence-virtual")
    assert {block.result.device for block in state.blocks} == {"cuda:1"}
    assert state.alpha.device.id == state.mo_energy[1].device.id == 1
    assert cupy.cuda.Device().id == 0


def test_a_state_on_the_device_can_be_analyzed_and_written(gpu4pyscf, tmp_path):
    state = gpuloc.localize_scf(mean_field("UKS", has_real_gpu()))
    assert len(gpuloc.analyze(state).orbitals) == 9
    gpuloc.io.write(tmp_path / "out.molden", state.wavefunction)
    written = gpuloc.load(tmp_path / "out.molden")
    np.testing.assert_allclose(written.mo_coeff[1], state.mo_coeff[1].get(), atol=1e-7)


@pytest.mark.parametrize(("charge", "xc"), [(0, "pbe"), (1, "hf")])
def test_a_structures_scf_runs_on_the_gpu(gpu4pyscf, monkeypatch, tmp_path, charge, xc):
    monkeypatch.setenv("GPULOC_CACHE", str(tmp_path))
    (tmp_path / "water.xyz").write_text("3\n\n" + GEOMETRIES["water"].replace("; ", "\n"))
    (structure,) = read_structures(tmp_path / "water.xyz")
    options = {"charge": charge, "spin": charge, "xc": xc, "basis": "sto-3g"}
    wfn = gpuloc.scf.run(structure, device="cuda", **options)
    assert any("by GPU4PySCF" in note for note in wfn.notes)
    assert np.sum(wfn.mo_occ) == 10 - charge


def test_the_notebooks_python_cells_run(gpu4pyscf, capsys):
    notebook = json.loads((Path(__file__).parents[2] / "notebooks" / "gpu.ipynb").read_text())
    cells = ["".join(cell["source"]) for cell in notebook["cells"] if cell["cell_type"] == "code"]
    script = "\n".join(cell for cell in cells if not cell.startswith("!"))
    exec(script.replace("def2-tzvp", "sto-3g").replace('"pbe"', '"hf"'), {})
    printed = capsys.readouterr().out
    assert printed.count("stable=True, device='cuda:0'") == 2 and "σ" in printed
    values = [float(value) for value in re.findall(r"L = (\S+)", printed)]
    assert len(values) == 6 and values[::2] == pytest.approx(values[1::2], rel=0, abs=1e-8)
