import gc
import resource
import sys
import weakref
from dataclasses import replace

import numpy as np
import pyscf
import pytest
from pyscf import gto
from scipy.spatial.transform import Rotation

import gpuloc
from gpuloc import InputError, scf
from gpuloc.device import Device
from gpuloc.scf import dft, driver
from tests.molecules import GEOMETRIES
from tests.scf.structures import energy, structure

WATER = structure("water")
CHEAP = {"xc": "hf", "basis": "sto-3g"}


def run_counting(*args, **options):
    """The wavefunction, and the SCF cycles that it took."""
    details = []
    wfn = scf.run(*args, progress=lambda stage, detail: details.append(detail), **options)
    return wfn, sum(detail.startswith("cycle") for detail in details)


def test_the_default_level_is_fitted_pbe_in_def2_tzvp():
    atoms = "H 0 0 0; H 0 0 0.74"
    expected = gto.M(atom=atoms, basis="def2-tzvp", verbose=0).RKS(xc="pbe").density_fit().run()
    assert energy(scf.run(structure(atoms))) == pytest.approx(expected.e_tot, abs=1e-7)


@pytest.mark.parametrize(
    ("basis", "charge"), [("def2-tzvp", 25), ("ma-def2-svp", 25), ("lanl2dz", 7), ("3-21g", 53)]
)
def test_a_basis_brings_its_own_ecps(basis, charge):
    mol = dft.molecule(structure("I 0 0 0; H 0 0 1.6"), basis, 0, 0)
    assert mol.atom_charges().tolist() == [charge, 1]


def test_charge_and_spin_come_from_the_file_unless_given():
    cation = replace(WATER, charge=1, spin=1)
    assert scf.run(cation, **CHEAP).mo_occ.sum(axis=1).tolist() == [5, 4]
    assert not scf.run(cation, charge=0, spin=0, **CHEAP).unrestricted


def test_a_saved_scf_is_not_repeated_and_can_be_loaded(saved):
    (first, cycles), (second, repeated) = (run_counting(WATER, **CHEAP) for _ in range(2))
    assert cycles > 2 and repeated == 0 and np.array_equal(first.mo_coeff, second.mo_coeff)
    (path,) = saved.iterdir()
    assert np.array_equal(gpuloc.load(path).mo_coeff, first.mo_coeff)
    assert pyscf.scf.chkfile.load_scf(str(path))[0].nelectron == 10


def test_any_change_of_input_is_another_scf(saved):
    moved = replace(WATER, coords=WATER.coords * 1.0001)
    for frame, changes in [
        (WATER, {}),
        (moved, {}),
        (WATER, {"spin": 2}),
        (WATER, {"charge": 2}),
        (WATER, {"basis": "3-21g"}),
        (WATER, {"xc": "lda"}),
    ]:
        scf.run(frame, **CHEAP | changes)
    assert len(list(saved.iterdir())) == 6


def test_a_damaged_saved_scf_is_run_again(saved):
    first = scf.run(WATER, **CHEAP)
    (path,) = saved.iterdir()
    whole = path.read_bytes()
    changed = whole.replace(first.mo_energy[:1].tobytes(), np.float64(1).tobytes())
    for damaged in (whole[:3000], changed):
        path.write_bytes(damaged)
        wfn, cycles = run_counting(WATER, **CHEAP)
        assert cycles and np.allclose(wfn.mo_energy, first.mo_energy)


def test_an_unwritable_cache_only_warns(saved):
    saved.write_text("a file in the folder's place")
    with pytest.warns(gpuloc.GpulocWarning, match="GPULOC_CACHE"):
        assert scf.run(WATER, **CHEAP).mo_occ.sum() == 10


def test_a_disk_that_fills_up_costs_only_the_saved_copy(saved):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.warns(gpuloc.GpulocWarning, match="could not be saved"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
        try:
            wfn = scf.run(WATER, **CHEAP)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert wfn.mo_occ.sum() == 10 and not list(saved.iterdir())


def test_a_saved_scf_keeps_the_name_that_the_first_release_gave_it(saved):
    scf.run(structure("H 0 0 0; H 0 0 0.74"), **CHEAP)
    assert [path.name for path in saved.iterdir()] == ["scf-0b0420aee45569368f38.chk"]


def test_a_guess_follows_a_turned_molecule():
    first = scf.run(WATER, xc="hf", basis="6-31g*")
    turned = replace(WATER, coords=Rotation.from_rotvec([1, 2, 0.5]).apply(WATER.coords) + 3)
    wfn, cycles = run_counting(turned, guess=first, xc="hf", basis="6-31g*")
    assert cycles <= 2 and energy(wfn) == pytest.approx(energy(first), abs=1e-7)


def test_an_scf_that_stops_short_is_retried(monkeypatch):
    expected = energy(scf.run(replace(WATER, coords=WATER.coords + 1), xc="hf", basis="6-31g"))
    monkeypatch.setattr(dft, "CYCLES", 3)
    wfn = scf.run(WATER, xc="hf", basis="6-31g")
    assert "second-order" in wfn.notes[-1] and energy(wfn) == pytest.approx(expected, abs=1e-7)
    fock = wfn.mol.RHF().density_fit().get_fock(dm=(wfn.mo_coeff * wfn.mo_occ) @ wfn.mo_coeff.T)
    assert np.allclose(wfn.mo_coeff.T @ fock @ wfn.mo_coeff, np.diag(wfn.mo_energy), atol=1e-4)


@pytest.mark.parametrize("cycles", [3, dft.CYCLES])
@pytest.mark.parametrize("options", [{"xc": "hf"}, {"xc": "lda", "dielectric": 4}])
def test_the_integrals_are_freed_as_the_scf_ends(monkeypatch, options, cycles):
    build, parts = dft._mean_field, []

    def watched(*arguments):
        mf = build(*arguments)
        parts.extend(map(weakref.ref, (mf, mf.with_df, getattr(mf, "with_solvent", mf))))
        return mf

    monkeypatch.setattr(dft, "_mean_field", watched)
    monkeypatch.setattr(dft, "CYCLES", cycles)
    gc.disable()
    try:
        scf.run(replace(WATER, is_site=True), basis="6-31g", **options)
        assert [part() for part in parts] == [None] * 3
    finally:
        gc.enable()


def test_an_scf_that_never_converges_is_an_error_and_is_not_saved(monkeypatch, saved):
    monkeypatch.setattr(dft, "CYCLES", 1)
    monkeypatch.setattr(dft, "CONV_TOL", 1e-30)
    with pytest.raises(gpuloc.GpulocError, match="did not converge"):
        scf.run(WATER, **CHEAP)
    assert not saved.exists()


def spins(wfn):
    up, down = ((c * n) @ c.T for c, n, _ in wfn.spins())
    by_function = np.diag((up - down) @ wfn.mol.intor("int1e_ovlp"))
    return np.add.reduceat(by_function, wfn.mol.aoslice_by_atom()[:, 2])


def test_a_flip_gives_the_broken_symmetry_state_also_when_read_back():
    pair = structure("N 0 0 0; N 0 0 3")
    for _ in range(2):
        wfn = scf.run(pair, spin=6, flip_spin=[1], **CHEAP)
        assert wfn.mol.spin == 0 and np.allclose(spins(wfn), [3, -3], atol=0.02)
    high_spin, cycles = run_counting(pair, spin=6, **CHEAP)
    assert energy(wfn) < energy(high_spin) and cycles == 0
    longer = replace(pair, coords=pair.coords * 1.05)
    following = scf.run(longer, spin=6, flip_spin=[1], guess=wfn, **CHEAP)
    assert np.allclose(spins(following), [3, -3], atol=0.02)


def test_flipping_the_larger_spin_keeps_alpha_the_majority():
    wfn = scf.run(structure("N 0 0 0; H 0 0 3.5"), spin=4, flip_spin=[0], **CHEAP)
    assert wfn.mol.spin == 2 and np.allclose(spins(wfn), [3, -1], atol=0.02)


def test_a_flip_that_the_scf_undoes_warns():
    with pytest.warns(gpuloc.GpulocWarning, match="fell back"):
        scf.run(structure("H 0 0 0; H 0 0 0.74"), spin=2, flip_spin=[0], **CHEAP)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"charge": 1}, "9 electrons need an odd spin"),
        ({"spin": 1}, "not the multiplicity"),
        ({"spin": -2}, "can't be -2"),
        ({"spin": 12}, "only 10 electrons"),
        ({"charge": 10}, "no electrons"),
        ({"charge": -6}, "don't fit"),
        ({"xc": "pbee"}, "unknown functional"),
        ({"xc": "b3lyp-d3bj"}, "dispersion"),
        ({"basis": "def2-nothing"}, "no basis"),
        ({"scf": "am1"}, "dft or xtb"),
        ({"scf": "xtb"}, "apply to DFT"),
        ({"flip_spin": [0]}, "high-spin"),
        ({"flip_spin": [3], "spin": 2}, "among the molecule's 3"),
        ({"flip_spin": [0, 1, 2], "spin": 2}, "all of the 2 unpaired"),
    ],
)
def test_an_impossible_request_is_refused_with_its_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        scf.run(WATER, **CHEAP | options)


def test_dft_far_beyond_the_machine_is_refused_with_advice(monkeypatch):
    monkeypatch.setattr(dft, "free_host_memory", lambda: 10**12)
    monkeypatch.setattr(pyscf.lib, "num_threads", lambda: 2)
    coords = np.vstack([WATER.coords + 3 * np.array(cell) for cell in np.ndindex(5, 5, 6)])
    drop = replace(WATER, symbols=WATER.symbols * 150, coords=coords)
    with pytest.raises(InputError, match=r"6450 basis functions is too large.*--scf xtb"):
        scf.run(drop, device="cpu")
    with pytest.raises(gpuloc.MemoryLimitError, match=r"needs about.*--scf xtb"):
        scf.run(drop, device="cpu", max_memory="1GB", allow_long=True)


class PretendedGpu(Device):
    def __init__(self):
        super().__init__()
        self.is_gpu = True

    def free_memory(self):
        return 10**10

    def with_others(self):
        return [self]

    def release(self):
        return None


def test_with_a_gpu_the_mean_field_is_gpu4pyscf_s(monkeypatch):
    class Module:
        def UHF(mol):
            made.append(mol.spin)
            return pyscf.scf.uhf.UHF(mol)

    made = []
    monkeypatch.setattr(driver, "select", lambda *_: PretendedGpu())
    for name in ("gpu4pyscf", "gpu4pyscf.scf", "gpu4pyscf.scf.uhf"):
        monkeypatch.setitem(sys.modules, name, Module)
    assert "GPU4PySCF" in scf.run(WATER, spin=2, **CHEAP).notes[-1] and made == [2]


def test_with_a_gpu_and_no_gpu4pyscf_the_scf_warns_and_runs_on_the_cpu(monkeypatch):
    monkeypatch.setattr(driver, "select", lambda *_: PretendedGpu())
    monkeypatch.setitem(sys.modules, "gpu4pyscf", None)
    with pytest.warns(gpuloc.GpulocWarning, match="runs on the CPU"):
        wfn = scf.run(WATER, **CHEAP)
    expected = gto.M(atom=GEOMETRIES["water"], verbose=0).RHF().density_fit().run()
    assert energy(wfn) == pytest.approx(expected.e_tot, abs=1e-7)


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        self.status = status


@pytest.mark.parametrize(("status", "raised"), [(2, gpuloc.DeviceError), (700, CUDARuntimeError)])
def test_a_failed_allocation_outside_cupy_s_pool_is_lack_of_memory(monkeypatch, status, raised):
    def fail(*args, **options):
        raise CUDARuntimeError(status)

    monkeypatch.setattr(driver, "select", lambda *_: PretendedGpu())
    monkeypatch.setitem(sys.modules, "gpu4pyscf", pyscf)
    monkeypatch.setattr(dft, "_mean_field", fail)
    with pytest.raises(raised, match="--device cpu" if status == 2 else "700"):
        scf.run(WATER, **CHEAP)


def test_a_basis_beyond_g_functions_is_kept_from_gpu4pyscf(monkeypatch):
    monkeypatch.setitem(sys.modules, "gpu4pyscf", pyscf)
    mol = gto.M(atom="He 0 0 0", basis=[[0, [0.8, 1.0]], [5, [1.0, 1.0]]], verbose=0)
    monkeypatch.setattr(dft, "molecule", lambda *_: mol)
    monkeypatch.setattr(driver, "select", lambda *_: PretendedGpu())
    with pytest.warns(gpuloc.GpulocWarning, match="on the CPU.*l = 5"):
        wfn = scf.run(structure("He 0 0 0"), **CHEAP)
    assert energy(wfn) == pytest.approx(mol.RHF().kernel(), abs=1e-4)
