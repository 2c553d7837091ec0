import sys
from dataclasses import replace

import numpy as np
import pytest

import gpuloc
from gpuloc import cli
from gpuloc.cli import doctor, doctor_benchmark
from gpuloc.cli.doctor_model import peptide_cluster
from gpuloc.functionals import METHODS
from gpuloc.solver.kernels import cuda
from tests.gpu import fake_gpu4pyscf
from tests.gpu.conftest import cupy, machine  # noqa: F401


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr(doctor, "METHODS", ("boys",))


@pytest.fixture(autouse=True)
def few_orbitals(monkeypatch):
    """The large job itself is run in tests/gpu."""
    monkeypatch.setattr(doctor, "_many_orbitals", lambda: doctor.samples.hydrogens(3))


def report(capsys, *argv):
    status = cli.main(["doctor", *argv])
    text = capsys.readouterr().out
    return status, text, text.partition("Verdict: ")[2]


def test_without_a_gpu_it_says_why_and_checks_the_cpu(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    status, text, verdict = report(capsys)
    assert status == 0
    assert verdict.startswith("OK") and "CuPy is not installed" in verdict and "pyscf" in verdict
    assert all(f"ok      {method} " in text for method in METHODS)


@pytest.mark.slow
@pytest.mark.usefixtures("cupy")
def test_with_a_gpu_it_checks_and_times_every_kernel_and_functional(capsys):
    status, text, verdict = report(capsys)
    assert status == 0, text
    assert "passed on cuda:0" in verdict and " free, driver" in verdict
    kernels = [
        f"{n} {d}" for n in doctor.samples.samples(float, 2, 1) for d in doctor.samples.TOLERANCE
    ]
    for label in (*kernels, *METHODS):
        line = next(line for line in text.splitlines() if line.startswith(f"ok      {label} "))
        assert "ms on cuda:0" in line and "ms on cpu" in line


@pytest.mark.usefixtures("machine", "quick")
def test_a_wrong_kernel_is_named_in_the_verdict(capsys, monkeypatch):
    right = cuda.pair_angles
    monkeypatch.setattr(cuda, "pair_angles", lambda *a: (1 + 1e-10) * right(*a))
    status, _, verdict = report(capsys)
    assert status == 1
    assert verdict.startswith("FAILED 1 of") and "(pair_angles float64)" in verdict


@pytest.mark.usefixtures("machine", "quick")
@pytest.mark.parametrize("factor", [1, -1])
def test_gpu4pyscfs_integrals_are_compared_with_pyscfs(capsys, monkeypatch, factor):
    with monkeypatch.context() as patch:
        fake_gpu4pyscf.install(patch)
        module = sys.modules["gpu4pyscf.df.int3c2e_bdiv"]
        module.aux_e2 = lambda *a: factor * fake_gpu4pyscf.aux_e2(*a)
        status, text, _ = report(capsys)
    assert status == (factor != 1)
    assert ("FAILED  GPU4PySCF" in text) == (factor != 1) and "not installed" not in text


@pytest.mark.usefixtures("machine", "quick")
@pytest.mark.parametrize("argv", [[], ["--device", "cuda:7"]])
def test_a_broken_or_missing_gpu_that_was_wanted_fails(capsys, monkeypatch, argv):
    monkeypatch.setattr("gpuloc.device.devices.probe", lambda _: 1 / 0)
    status, _, verdict = report(capsys, *argv)
    assert status == 1
    assert "FAILED to open the GPU" in verdict
    assert ("no GPU 7" if argv else "ZeroDivisionError") in verdict


@pytest.mark.parametrize(
    ("argv", "status"),
    [(["--device", "tpu"], 2), (["--benchmark", "0"], 2), (["--benchmark", "x"], 2), (["-h"], 0)],
)
def test_arguments_are_checked_before_any_work(capsys, argv, status):
    assert doctor.main(argv) == status
    assert "Verdict" not in capsys.readouterr().out


def test_the_benchmarks_orbitals_are_orthonormal_and_spread_over_a_sound_structure():
    mol, orbitals = peptide_cluster(85, "sto-3g")
    assert (mol.natm, orbitals.shape[1]) == (7 * 12, 7 * 15)
    metric = orbitals.T @ mol.intor("int1e_ovlp") @ orbitals
    np.testing.assert_allclose(metric, np.eye(len(metric)), rtol=0, atol=1e-12)
    weights = (orbitals**2).reshape(7, -1, len(metric)).sum(axis=1)
    assert (weights / weights.sum(axis=0)).max() < 0.7
    units = mol.atom_coords(unit="Angstrom").reshape(7, 12, 3)
    assert np.linalg.norm(units[0, :, None] - units[1:].reshape(-1, 3), axis=2).min() > 1.8


@pytest.fixture
def minimal_basis(monkeypatch):
    monkeypatch.setattr(doctor_benchmark, "BASIS", "sto-3g")


@pytest.mark.usefixtures("cupy", "minimal_basis")
def test_the_benchmark_times_both_devices_and_compares_them(capsys):
    status, text, verdict = report(capsys, "--benchmark", "24")
    assert status == 0 and verdict.startswith("OK"), text
    for words in ("24 atoms", "30 orbitals", "npl on cuda:0, first run", "npl on cpu", "L differs"):
        assert words in text
    assert len(text.splitlines()) <= 23
    assert len([line for line in text.splitlines() if line.endswith(" launches")]) == 10


@pytest.mark.usefixtures("minimal_basis")
def test_without_a_gpu_the_benchmark_times_the_cpu_alone(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    status, text, _ = report(capsys, "--benchmark", "12")
    assert status == 0 and "npl on cpu" in text and "no GPU is used" in text
    assert "cuda:" not in text and "agreement" not in text


@pytest.mark.usefixtures("machine", "minimal_basis")
@pytest.mark.parametrize(
    ("wrong", "status", "words"),
    [("cuda:0", 1, "FAILED  agreement"), ("cpu", 0, "another maximum")],
)
def test_the_cpu_judges_the_gpus_orbitals_if_the_values_differ(
    capsys, monkeypatch, wrong, status, words
):
    localize = gpuloc.localize

    def lowered(*arguments, **options):
        result = localize(*arguments, **options)
        if result.device != wrong or "start" in options:
            return result
        return replace(result, value=result.value * (1 - 1e-7))

    monkeypatch.setattr(gpuloc, "localize", lowered)
    found, text, _ = report(capsys, "--benchmark", "12")
    assert found == status and words in text
