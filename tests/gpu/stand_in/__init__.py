"""A strict stand-in for CuPy. `module` has a subset of its names, and counts what they do."""

import sys
from contextlib import contextmanager
from functools import partial
from types import ModuleType, SimpleNamespace

import numpy as np

from tests.gpu import real
from tests.gpu.stand_in import kernels
from tests.gpu.stand_in.arrays import (
    FUNCTIONS,
    blank,
    checked,
    computed,
    elementwise,
    matmul,
    ndarray,
    take,
    tally,
    unwrap,
    wrap,
)
from tests.gpu.stand_in.machine import Active, Device, Machine, MemoryPool

_UFUNCS = "sqrt exp log log1p sin cos tanh arctan2 hypot sign isfinite maximum minimum abs"
_UFUNCS += " add subtract multiply divide negative square"
_APPLIED = "zeros_like ones_like tril triu clip cumsum argmax take_along_axis outer searchsorted"


def _array(a, dtype=None, copy=True, order="K"):
    if isinstance(a, ndarray):
        if a.device.id == Active.machine.current:
            return a.astype(dtype or a.dtype, order, copy=copy)
        return wrap(np.array(a._data, dtype, order=order))
    data = np.array(a, dtype, order=order)
    if data.dtype.kind not in "biufc":
        raise ValueError(f"Unsupported dtype {data.dtype}")
    Active.machine.upload(data)
    return wrap(data)


def _ascontiguousarray(a, dtype=None):
    if not isinstance(a, ndarray):
        raise TypeError(f"Argument 'a' has incorrect type {type(a)}")
    return a.astype(dtype or a.dtype, "C", copy=False)


def _data(array):
    if not isinstance(array, ndarray):
        raise TypeError(f"expected a CuPy array, not {type(array)}")
    return unwrap(array)


def _created(function):
    return lambda *arguments, **options: computed(function(*arguments, **options))


def _applied(function, waits=False):
    def apply(a, *arguments, **options):
        Active.machine.counts["syncs"] += waits
        rest = [unwrap(x) if isinstance(x, ndarray | np.ndarray) else x for x in arguments]
        return computed(function(_data(a), *rest, **options), a._data)

    return apply


def _joined(function):
    def join(arrays, axis=0):
        if not isinstance(arrays, list | tuple):
            raise TypeError("arrays to join must be a sequence")
        result = function([_data(a) for a in arrays], axis)
        return computed(result, result)

    return join


def _factorization(function):
    """cuSOLVER may wait for the device, needs workspace and leaves its results in F order."""

    def factorize(*arrays):
        data = [_data(a) for a in arrays]
        Active.machine.counts["syncs"] += 1
        workspace = MemoryPool().malloc(3 * data[0].nbytes)
        found = function(*data)
        tally(*data)
        parts = [
            wrap(part if part.ndim < 2 else np.ascontiguousarray(part.mT).mT)
            for part in (found if isinstance(found, tuple) else [found])
        ]
        del workspace
        return tuple(parts) if isinstance(found, tuple) else parts[0]

    return factorize


def _mem_get_info():
    machine = Active.machine
    total = machine.capacities[machine.current]
    return total - machine.used[machine.current], total


def _device_count():
    if not Active.machine.capacities:
        raise real.cupy.cuda.runtime.CUDARuntimeError(100)
    return len(Active.machine.capacities)


def _assemble():
    functions = {name: partial(elementwise, getattr(np, name)) for name in _UFUNCS.split()}
    for name in ("zeros", "ones", "full", "eye", "arange", "linspace"):
        functions[name] = _created(getattr(np, name))
    for name in _APPLIED.split():
        functions[name] = _applied(getattr(np, name))
    # Thrust waits after a sort, and the number of nonzero elements has to come back.
    for name in ("sort", "argsort", "argpartition", "flatnonzero"):
        sort = partial(getattr(np, name), **({"kind": "stable"} if name == "argsort" else {}))
        functions[name] = _applied(sort, waits=True)
    functions |= {
        "empty": lambda shape, dtype=float: wrap(blank(shape, dtype)),
        "empty_like": lambda a: wrap(blank(_data(a).shape, a.dtype)),
        "array": _array,
        "asarray": lambda a, dtype=None, order="K": _array(a, dtype, False, order),
        "ascontiguousarray": _ascontiguousarray,
        "concatenate": _joined(np.concatenate),
        "stack": _joined(np.stack),
        "take": take,
        "where": lambda condition, x, y: elementwise(np.where, condition, x, y),
    }
    FUNCTIONS.update({n: checked(getattr(real.cupy, n), f) for n, f in functions.items()})

    cupy, pool = ModuleType("cupy"), MemoryPool()
    vars(cupy).update(FUNCTIONS, ndarray=ndarray, matmul=matmul, __version__="stand-in")
    cupy.ElementwiseKernel, cupy.RawKernel = kernels.ElementwiseKernel, kernels.RawKernel
    cupy.get_default_memory_pool = lambda: pool
    cupy.linalg = SimpleNamespace(
        **{name: _factorization(getattr(np.linalg, name)) for name in ("eigh", "qr", "solve")}
    )
    cupy.cuda = SimpleNamespace(
        Device=Device,
        get_allocator=lambda: Active.machine.allocator or pool.malloc,
        set_allocator=lambda allocator: setattr(Active.machine, "allocator", allocator),
        runtime=SimpleNamespace(
            getDeviceCount=_device_count,
            getDeviceProperties=lambda device: {"name": b"stand-in", "major": 0, "minor": 0},
            memGetInfo=_mem_get_info,
            driverGetVersion=lambda: 12090,
            runtimeGetVersion=lambda: 12090,
        ),
    )
    return cupy


module = _assemble()


@contextmanager
def installed(**options):
    """Put the stand-in in CuPy's place, with a new `Machine(**options)`, and hide GPU4PySCF."""
    replaced = {"cupy": module, "gpu4pyscf": None}
    saved = {name: sys.modules[name] for name in replaced if name in sys.modules}
    previous, Active.machine = Active.machine, Machine(**options)
    sys.modules.update(replaced)
    try:
        yield Active.machine
    finally:
        Active.machine = previous
        for name in replaced:
            sys.modules.pop(name, None)
        sys.modules.update(saved)
