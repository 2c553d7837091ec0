"""The stand-in offers no more than CuPy, and is no more lenient. On a GPU, CuPy is held to it."""

import inspect
from types import SimpleNamespace

import numpy as np
import pytest

from tests.gpu import real, stand_in
from tests.gpu.stand_in.machine import Device, MemoryPool


def _public(thing):
    return [name for name in vars(thing) if not name.startswith("_")]


def test_every_name_is_one_of_cupys():
    pending = [
        (stand_in.module, real.cupy),
        (stand_in.ndarray, real.cupy.ndarray),
        (Device, real.cupy.cuda.Device),
        (MemoryPool, real.cupy.cuda.MemoryPool),
    ]
    for own, model in pending:
        for name in _public(own):
            assert hasattr(model, name), f"{model} has no {name}"
            if isinstance(getattr(own, name), SimpleNamespace):
                pending.append((getattr(own, name), getattr(model, name)))
    operators = [n for n, f in vars(stand_in.ndarray).items() if n[:2] == "__" and callable(f)]
    assert set(operators) <= set(dir(real.cupy.ndarray))


@pytest.mark.parametrize("name", ["ElementwiseKernel", "RawKernel"])
def test_kernels_are_made_with_cupys_arguments(name):
    own = list(inspect.signature(getattr(stand_in.module, name)).parameters)
    assert own == real.parameters(getattr(real.cupy, name))[1][: len(own)]


REFUSED = {
    "conversion": lambda xp, a: np.asarray(a),
    "sum with NumPy's": lambda xp, a: a + np.ones(3),
    "NumPy's on the left": lambda xp, a: np.ones(3) * a,
    "product with NumPy's": lambda xp, a: np.ones((3, 3)) @ a,
    "a list": lambda xp, a: a + [1, 2, 3],  # noqa: RUF005
    "joining with NumPy's": lambda xp, a: xp.concatenate([a, np.ones(3)]),
    "a ufunc of NumPy's": lambda xp, a: xp.sqrt(np.ones(3)),
    "assigning NumPy's": lambda xp, a: a.__setitem__(slice(0, 2), np.ones(2)),
    "into NumPy's": lambda xp, a: np.ones(3).__setitem__(..., a),
    "as an index of NumPy's": lambda xp, a: np.ones(3)[xp.arange(2)],
    "as a Python index": lambda xp, a: range(a.argmax()),
    "float into int": lambda xp, a: xp.arange(3).__iadd__(a),
    "max(initial=)": lambda xp, a: a.max(initial=0),
    "take(mode=)": lambda xp, a: xp.take(a, xp.arange(2), mode="clip"),
    "argsort(stable=)": lambda xp, a: xp.argsort(a, stable=True),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_numpy_allows_and_cupy_does_not_is_refused(cupy, name):
    with pytest.raises((TypeError, ValueError, IndexError)):
        REFUSED[name](cupy, cupy.ones(3))


def test_results_are_laid_out_and_typed_as_cupys(cupy):
    a = cupy.ones((3, 4), np.float32)
    assert isinstance(a.sum(), cupy.ndarray) and isinstance(a[0, 0], cupy.ndarray)
    assert (a.T + 1).flags.c_contiguous and a[:, cupy.arange(2)].flags.c_contiguous
    assert (0.5 * a).dtype == np.float32 and (np.float64(0.5) * a).dtype == np.float64
    assert cupy.where(a > 0, -1.0, 1.0).dtype == (0.25 * (a > 0)).dtype == np.float64
    assert a.ravel().argmax(keepdims=True).shape == (1,)


def test_a_kernel_refuses_mixed_types_and_a_needless_size(cupy):
    kernel = cupy.ElementwiseKernel("T x", "T y", "y = x", "copy_of")
    with pytest.raises(TypeError):
        kernel(cupy.ones(2), cupy.ones(2, np.float32))
    with pytest.raises(ValueError, match="size"):
        kernel(cupy.ones(2), cupy.ones(2), size=2)


def test_every_wait_and_transfer_is_counted(machine):
    xp = stand_in.module
    a = xp.asarray(np.ones(100))
    assert machine.counts == {"uploads": 1, "bytes up": 800}
    waits = (a.get, a.tolist, lambda: float(a[0]), lambda: bool(a.any()), lambda: a[a > 0])
    for number, wait in enumerate((*waits, lambda: xp.flatnonzero(a), Device().synchronize), 1):
        wait()
        assert machine.counts["syncs"] == number
    assert (machine.counts["downloads"], machine.counts["bytes down"]) == (4, 1609)


def test_memory_is_held_until_the_last_view_is_gone(machine):
    view = stand_in.module.zeros(1024)[::2]
    assert machine.used[0] == 8192
    del view
    assert (machine.used[0], machine.peak) == (0, 8192)


def test_another_devices_array_is_refused(machine):
    machine.capacities *= 2
    a = stand_in.module.ones(3)
    with Device(1), pytest.raises(ValueError, match="different from the current device"):
        a + 1
