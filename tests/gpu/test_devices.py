"""Choosing a device, and a broken CuPy."""

import sys

import numpy as np
import pytest

import gpuloc
from gpuloc.device import devices, select
from gpuloc.errors import DeviceError, GpulocWarning, InputError
from tests.gpu import runtime
from tests.gpu.own_kernels import is_own
from tests.messages import told
from tests.molecules import occupied


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.mark.parametrize("name", ["gpu", "cuda:", "cuda:-1", "CUDA", "", None, 0])
def test_an_unknown_device_is_refused(name):
    with pytest.raises(InputError, match="unknown device"):
        select(name)


def test_auto_takes_the_gpu_only_for_a_job_that_gains(cupy, caplog, monkeypatch):
    assert gpuloc.localize(*occupied("water")).device == "cpu"
    assert select("auto", work=1e12).name == "cuda:0"
    monkeypatch.setattr(devices, "GPU_WORK", 1)
    with caplog.at_level("INFO", "gpuloc"):
        assert gpuloc.localize(*occupied("water")).device == "cuda:0"
    assert "on cuda:0" in caplog.text


def test_a_numbered_gpu_does_the_work_and_the_result_goes_where_the_input_is(several_gpus, cupy):
    mol, orbitals = occupied("water")
    busy = set()
    given = cupy.asarray(orbitals)
    result = gpuloc.localize(
        mol, given, device="cuda:2", progress=lambda *_: busy.add(cupy.cuda.Device().id)
    )
    assert (result.device, busy, cupy.cuda.Device().id) == ("cuda:2", {2}, 0)
    assert result.mo_coeff.device.id == result.rotation.device.id == 0


def test_own_operators_move_to_the_gpu_that_is_named(several_gpus, cupy):
    operators = cupy.asarray(np.array([[[1.0, 0.5], [0.5, -1.0]]]))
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


def test_cupy_opens_a_gpu_if_and_only_if_there_is_one():
    assert select("auto").is_gpu == runtime.has_real_gpu()


@pytest.fixture(params=["import", "driver", "compiler", "cusolver", "wrong answer"])
def broken(request, machine, cupy, monkeypatch, tmp_path):
    if request.param == "import":
        (tmp_path / "cupy.py").write_text("raise OSError('libcudart.so.12: no such file')")
        monkeypatch.syspath_prepend(tmp_path)
        monkeypatch.delitem(sys.modules, "cupy")
    elif request.param == "driver":
        too_old = cupy.cuda.runtime.CUDARuntimeError(35)
        monkeypatch.setattr(cupy.cuda.runtime, "getDeviceCount", raising(too_old))
    elif request.param == "cusolver":
        monkeypatch.setattr(cupy.linalg, "eigh", raising(ImportError("no libcusolver")))
    elif request.param == "compiler":
        monkeypatch.setattr(devices, "_PROBE", raising(RuntimeError("no libnvrtc")))
    else:
        machine.on_launch = lambda launch: is_own(launch.kernel) or launch.run()


def test_a_broken_cupy_gives_one_warning_and_the_cpu(broken, monkeypatch):
    monkeypatch.setattr(devices, "GPU_WORK", 0)
    with pytest.warns(GpulocWarning, match="CuPy is installed but doesn't work") as caught:
        result = gpuloc.localize(*occupied("water"))
    assert len(told(caught)) == 1
    assert result.device == "cpu" and result.stable


def test_a_broken_cupy_is_an_error_that_says_how_to_mend_it(broken):
    with pytest.raises(DeviceError, match=r"doesn't work.*nvidia-smi.*pip install"):
        gpuloc.localize(*occupied("water"), device="cuda")


def test_an_earlier_answer_in_the_pool_does_not_hide_a_kernel_that_does_nothing(machine, cupy):
    stale = [cupy.ones((2, 2), np.float32) for _ in range(8)]
    del stale
    machine.on_launch = lambda launch: is_own(launch.kernel) or launch.run()
    with pytest.raises(DeviceError, match="wrong result"):
        select("cuda")


def test_a_full_gpu_is_not_called_a_broken_one(machine):
    machine.capacities = (0,)
    with pytest.raises(DeviceError, match="GPU 0 has no memory free"):
        select("cuda")
