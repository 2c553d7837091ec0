import sys

import pytest

from gpuloc import cli
from gpuloc.cli import doctor
from gpuloc.device import cuda
from gpuloc.functionals import METHODS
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


@pytest.mark.usefixtures("cupy")
def test_with_a_gpu_it_checks_and_times_every_kernel_and_functional(capsys):
    status, text, verdict = report(capsys)
    assert status == 0, text
    assert "passed on cuda:0" in verdict and " free, driver" in verdict
    kernels = [f"{n} {d}" for n in doctor.samples.samples(float, 2, 1) for d in cuda.C_TYPES]
    for label in (*kernels, *METHODS):
        line = next(line for line in text.splitlines() if line.startswith(f"ok      {label} "))
        assert "ms on cuda:0" in line and "ms on cpu" in line


@pytest.mark.usefixtures("machine", "quick")
def test_a_wrong_kernel_is_named_in_the_verdict(capsys, monkeypatch):
    right = cuda.neighbour_product
    monkeypatch.setattr(cuda, "neighbour_product", lambda *a: (1 + 1e-9) * right(*a))
    status, _, verdict = report(capsys)
    assert status == 1
    assert verdict.startswith("FAILED 1 of") and "(neighbour_product float64)" in verdict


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
    monkeypatch.setattr(cuda, "probe", lambda: 1 / 0)
    status, _, verdict = report(capsys, *argv)
    assert status == 1
    assert "FAILED to open the GPU" in verdict
    assert ("no GPU 7" if argv else "ZeroDivisionError") in verdict


@pytest.mark.parametrize(("argv", "status"), [(["--device", "tpu"], 2), (["--help"], 0)])
def test_arguments_are_checked_before_any_work(capsys, argv, status):
    assert doctor.main(argv) == status
    assert "Verdict" not in capsys.readouterr().out
