"""A mock of the CUDA runtime, under which the real CuPy runs on a machine with no GPU.

CuPy's own code decides every allocation, copy and launch. The kernels that it generates, and ours,
are built with g++ and run on the host; NumPy and LAPACK answer for cuBLAS, cuSOLVER and Thrust.
A call that isn't mocked fails, and is named on standard error and in `machine.faults`.

    python -m tests.gpu.runtime SCRIPT [ARGUMENTS]

CuPy's CUB routines are device code, so they are switched off, and its plain reductions and scans
run instead. Nothing here shows speed, the timing of warps, or the driver.
"""

import ctypes
import gc
import importlib.util
import os
import shutil
import sys
from contextlib import contextmanager
from functools import cache

from tests.gpu.runtime import boundary, cublas, cudart, cusolver, kernels, thrust
from tests.gpu.runtime.machine import machine

__all__ = ["cublas", "cusolver", "gpus", "has_real_gpu", "install", "machine", "obstacle"]

MOST_GPUS = 8


@cache
def has_real_gpu():
    """Asked of the driver itself, as CuPy must not be imported yet."""
    try:
        driver = ctypes.CDLL("libcuda.so.1")
    except OSError:
        return False
    count = ctypes.c_int()
    return (
        not (driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count))) and count.value > 0
    )


@cache
def obstacle():
    """Why the mock can't run here, or None."""
    if sys.platform != "linux" or not shutil.which("g++"):
        return "the mock of CUDA needs Linux and g++"
    if not importlib.util.find_spec("cupy"):
        return "the mock of CUDA needs CuPy, from the test extra"
    return None


@cache
def install():
    """Import CuPy over the mock, for the rest of this process. `gpus` then gives it a device."""
    if "cupy" in sys.modules:
        raise RuntimeError("the mock of CUDA must be installed before CuPy is imported")
    from cuda import pathfinder

    os.environ["CUPY_ACCELERATORS"] = ""
    boundary.connect(kernels.scheduler())
    load = pathfinder.load_nvidia_dynamic_lib
    mocked = ("cublas", "cusolver", "cusparse")
    pathfinder.load_nvidia_dynamic_lib = lambda name: None if name in mocked else load(name)

    import cupy

    cupy.cuda.compiler._compile_module_with_cache = kernels.compile_module
    for name in ("sort", "argsort", "lexsort"):
        setattr(cupy.cuda.thrust, name, getattr(thrust, name))
    # CuPy counts the GPUs only once, so it has to see the most that there will ever be.
    machine.reset((1 << 20,) * MOST_GPUS)
    cupy.cuda.get_current_stream()
    cupy.empty(1)
    kernels.compile_module("")
    cupy.get_default_memory_pool().free_all_blocks()
    machine.reset()
    return cupy


def _empty(pool):
    if pool.used_bytes():
        gc.collect()
    pool.free_all_blocks()


@contextmanager
def gpus(*capacities):
    """Give the machine GPUs of so many bytes, with new counts. Outside, it has no driver."""
    cupy = install()
    pool = cupy.get_default_memory_pool()
    machine.reset(capacities)
    # An array that outlived the last machine, as in a traceback, must not lend this one its block.
    _empty(pool)
    machine.clear_counts()
    try:
        yield machine
    finally:
        machine.on_launch = None
        cupy.cuda.set_allocator(pool.malloc)
        for device in reversed(range(max(1, len(machine.capacities)))):
            cudart.current_device().value = device
            _empty(pool)
            pool.set_limit(size=0)
        machine.capacities = ()
    if machine.faults:
        raise RuntimeError(f"the mock of CUDA failed in {machine.faults[0]}")
