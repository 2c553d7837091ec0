"""Choosing a device, a broken CuPy, and running short of memory."""

import gc
import sys

import numpy as np
import pytest

import gpuloc
from gpuloc.device import Budget, devices, select
from gpuloc.device.samples import hydrogens
from gpuloc.driver import search
from gpuloc.errors import DeviceError, GpulocWarning, InputError, MemoryLimitError
from tests.gpu import real, stand_in
from tests.molecules import occupied

CudaError = real.cupy.cuda.runtime.CUDARuntimeError


def raising(error):
    def fail(*_):
        raise error

    return fail


@pytest.mark.parametrize("name", ["gpu", "cuda:", "cuda:-1", "CUDA", "", None, 0])
def test_an_unknown_device_is_refused(name):
    with pytest.raises(InputError, match="unknown device"):
        select(name)


def test_auto_takes_the_gpu_only_for_a_job_that_gains(cupy, caplog):
    assert gpuloc.localize(*occupied("water")).device == "cpu"
    with caplog.at_level("INFO", "gpuloc"):
        assert gpuloc.localize(*hydrogens(90)).device == "cuda:0"
    assert "operators on cuda:0" in caplog.text


def test_a_numbered_gpu_does_the_work_and_the_result_goes_where_the_input_is(machine):
    machine.capacities *= 3
    mol, orbitals = occupied("water")
    busy = set()
    given = stand_in.module.asarray(orbitals)
    result = gpuloc.localize(
        mol, given, device="cuda:2", progress=lambda *_: busy.add(machine.current)
    )
    assert (result.device, busy, machine.current) == ("cuda:2", {2}, 0)
    assert result.mo_coeff.device.id == result.rotation.device.id == 0


def test_own_operators_move_to_the_gpu_that_is_named(machine):
    machine.capacities *= 2
    operators = stand_in.module.asarray(np.array([[[1.0, 0.5], [0.5, -1.0]]]))
    result = gpuloc.localize_operators(operators, device="cuda:1")
    assert (result.device, result.rotation.device.id) == ("cuda:1", 0)
    assert result.value == pytest.approx(2.5)


def test_ranks_share_out_the_gpus(machine):
    machine.capacities *= 2
    assert [select("cuda", rank=rank).name for rank in range(3)] == ["cuda:0", "cuda:1", "cuda:0"]


def test_a_gpu_that_is_not_there_is_an_error(cupy):
    with pytest.raises(DeviceError, match="no GPU 99; CUDA sees"):
        select("cuda:99")


def test_no_gpu_is_silent_for_auto_and_an_error_for_cuda(machine):
    machine.capacities = ()
    assert select("auto").name == "cpu"
    with pytest.raises(DeviceError, match="no CUDA GPU"):
        select("cuda")


def test_no_cupy_is_silent_for_auto_and_an_error_for_cuda(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert select("auto").name == "cpu"
    with pytest.raises(DeviceError, match=r"CuPy is not installed.*pip install"):
        select("cuda")


def test_the_real_cupy_opens_a_gpu_if_and_only_if_there_is_one():
    assert select("auto").is_gpu == real.has_gpu()


@pytest.fixture(params=["import", "driver", "compiler", "cusolver", "wrong answer"])
def broken(request, machine, monkeypatch, tmp_path):
    cupy = stand_in.module
    if request.param == "import":
        (tmp_path / "cupy.py").write_text("raise OSError('libcudart.so.12: no such file')")
        monkeypatch.syspath_prepend(tmp_path)
        del sys.modules["cupy"]
    elif request.param == "driver":
        monkeypatch.setattr(cupy.cuda.runtime, "getDeviceCount", raising(CudaError(35)))
    elif request.param == "cusolver":
        monkeypatch.setattr(cupy.linalg, "eigh", raising(ImportError("no libcusolver")))
    elif request.param == "compiler":
        machine.run = raising(RuntimeError("no libnvrtc"))
    else:
        machine.run = lambda launch: launch.arrays[-1].fill(0)


def test_a_broken_cupy_gives_one_warning_and_the_cpu(broken, monkeypatch):
    monkeypatch.setattr(devices, "GPU_WORK", 0)
    with pytest.warns(GpulocWarning, match="CuPy is installed but doesn't work") as caught:
        result = gpuloc.localize(*occupied("water"))
    assert len(caught) == 1
    assert result.device == "cpu" and result.stable


def test_a_broken_cupy_is_an_error_that_says_how_to_mend_it(broken):
    with pytest.raises(DeviceError, match=r"doesn't work.*nvidia-smi.*pip install"):
        gpuloc.localize(*occupied("water"), device="cuda")


def test_a_full_gpu_is_not_called_a_broken_one(machine):
    machine.capacities = (0,)
    with pytest.raises(DeviceError, match="GPU 0 has no memory free"):
        select("cuda")


def test_free_memory_counts_what_is_held_and_the_pools_limit(machine):
    device = select("cuda")
    held = stand_in.module.zeros(2**20)
    assert device.free_memory() == machine.capacities[0] - held.nbytes
    machine.limit = 10**8
    assert device.free_memory() == 10**8 - held.nbytes


def test_a_job_too_big_for_the_card_is_refused_before_any_work(machine):
    machine.capacities = (10**6,)
    with pytest.raises(MemoryLimitError, match=r"needs [\d.]+ MB, but cuda:0 has 1 MB free"):
        gpuloc.localize(*hydrogens(60), device="cuda")
    assert machine.refusals == 0 and machine.peak < 10**4


@pytest.mark.parametrize(
    ("method", "n"), [*((m, n) for m in ("npl", "boys", "pm") for n in (40, 153)), ("er", 21)]
)
def test_a_job_stays_within_the_memory_that_was_planned(machine, monkeypatch, method, n):
    job = occupied("benzene", "sto-3g") if method == "er" else hydrogens(n)
    planned = []
    monkeypatch.setattr(Budget, "require", lambda _, needed, job: planned.append(needed))
    gpuloc.localize(*job, method=method, device="cuda", max_memory=200)
    assert 0.1 * max(planned) < machine.peak <= max(planned)


def test_a_finished_job_holds_no_device_memory(machine):
    gpuloc.localize(*occupied("water"), device="cuda")
    gc.collect()
    assert machine.peak > 0 and machine.used[0] == 0


def test_running_out_leads_to_smaller_batches_and_the_same_value(machine, caplog):
    mol, orbitals = occupied("ethane", "cc-pvdz")
    expected = gpuloc.localize(mol, orbitals, method="er", device="cuda")
    machine.hidden = machine.capacities[0] - int(0.9 * machine.peak)
    with caplog.at_level("INFO", "gpuloc"):
        result = gpuloc.localize(mol, orbitals, method="er", device="cuda")
    assert machine.refusals and "smaller batches" in caplog.text
    assert result.value == pytest.approx(expected.value, rel=0, abs=1e-9)


def test_running_out_for_good_gives_the_bytes_needed_and_free(machine):
    machine.hidden = machine.capacities[0] - 10**5
    with pytest.raises(MemoryLimitError, match=r"needs at least [\d,]+ bytes and [\d,]+ are free"):
        gpuloc.localize(*hydrogens(45), device="cuda")


@pytest.mark.parametrize(("status", "raised"), [(2, MemoryLimitError), (700, CudaError)])
def test_only_the_drivers_own_out_of_memory_counts_as_one(machine, monkeypatch, status, raised):
    monkeypatch.setattr(search, "maximize", raising(CudaError(status)))
    with pytest.raises(raised):
        gpuloc.localize(*occupied("water"), device="cuda")
