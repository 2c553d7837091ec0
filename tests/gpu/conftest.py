"""The tests run the real CuPy: on a GPU if there is one, and else over the mock of CUDA."""

import sys

import pytest

from tests.gpu import runtime

# This has to come before any test imports CuPy. Until a test asks for a GPU, CuPy finds none.
if not runtime.has_real_gpu() and not runtime.obstacle():
    runtime.install()


@pytest.fixture
def machine(monkeypatch):
    """The mock's memory and counts, with one GPU of 8 GB."""
    if runtime.has_real_gpu():
        pytest.skip('needs the mock of CUDA; hide the GPUs with CUDA_VISIBLE_DEVICES=""')
    if runtime.obstacle():
        pytest.skip(runtime.obstacle())
    # GPU4PySCF's kernels are device code, which the mock can't run.
    monkeypatch.setitem(sys.modules, "gpu4pyscf", None)
    with runtime.gpus(8 * 10**9) as machine:
        yield machine


@pytest.fixture
def several_gpus(machine):
    """The mock with three GPUs."""
    machine.capacities *= 3
    return machine


@pytest.fixture
def cupy(request):
    """CuPy, with a GPU to use."""
    if runtime.has_real_gpu():
        return pytest.importorskip("cupy")
    request.getfixturevalue("machine")
    return runtime.install()
