"""Choosing the device, and moving arrays onto it."""

import importlib
import logging
import math
import platform
import re
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

from gpuloc.device.arrays import Array, namespace, to_host
from gpuloc.device.elementwise import Elementwise
from gpuloc.device.memory import free_host_memory, resident_memory
from gpuloc.device.precision import full_float32
from gpuloc.errors import DeviceError, GpulocWarning, InputError

logger = logging.getLogger(__name__)

# Under this many floating-point operations an iteration, launches cost more than a GPU saves.
# It is an estimate from launch counts, not a measurement.
GPU_WORK = 2e8
_MEND = (
    "check that nvidia-smi works, that one CuPy alone is installed and that it matches the "
    'driver: pip install ".[cuda12]" or ".[cuda13]" in a clone of gpuloc'
)
# A CUDA context comes with stacks of this many bytes.
_CONTEXT_STACK = 1024
# cudaErrorInsufficientDriver is also what a machine with no driver at all reports.
_NO_DRIVER, _NO_DEVICE = 35, 100
# The status by which each of CUDA's libraries reports that an allocation of its own failed.
_ALLOCATION_FAILED = {
    "CUDARuntimeError": 2,
    "CUDADriverError": 2,
    "CUBLASError": 3,
    "CUSOLVERError": 2,
}


class Device:
    """The CPU or one GPU. As a context manager, it is the current one."""

    def __init__(self, xp: Any = np, index: int = 0) -> None:
        self.xp = xp
        self.index = index
        self.is_gpu = xp is not np
        self.name = f"cuda:{index}" if self.is_gpu else "cpu"
        self._entered: list[ExitStack] = []
        self._sharers = 1
        # The bytes that this process' pool may hold of the GPU; 0 is any number.
        self._quota = 0

    def __enter__(self) -> "Device":
        with ExitStack() as stack:
            if self.is_gpu:
                stack.enter_context(self.xp.cuda.Device(self.index))
                stack.enter_context(full_float32(self.xp))
                pool = self.xp.get_default_memory_pool()
                limit = pool.get_limit()
                # At its limit a pool gives back what it has cached, which other ranks may need.
                if 0 < self._quota < (limit or math.inf):
                    pool.set_limit(size=self._quota)
                    stack.callback(pool.set_limit, size=limit)
            self._entered.append(stack.pop_all())
        self.keep_pooled()
        return self

    def __exit__(self, *_: object) -> None:
        self._entered.pop().close()

    def share(self, allgather: Callable[[Any], list[Any]]) -> None:
        """Divide the free memory equally among the MPI ranks that use this same GPU or host.

        Every rank must call this, with its communicator's `allgather`, before it plans.
        """
        # A GPU's number depends on CUDA_VISIBLE_DEVICES, and its place on the bus doesn't.
        card = self.xp.cuda.Device(self.index).pci_bus_id if self.is_gpu else None
        self.release()
        self._sharers = allgather((platform.node(), card)).count((platform.node(), card))
        if self.is_gpu and self._sharers > 1:
            with self:
                held = self.xp.get_default_memory_pool().total_bytes()
                self.hold_at_most(held + self.xp.cuda.runtime.memGetInfo()[0] // self._sharers)
        # No rank may allocate until all have measured.
        allgather(None)

    def hold_at_most(self, size: int) -> None:
        """Limit CuPy's pool, with the blocks that it caches, whenever this device is entered."""
        self._quota = max(1, min(size, self._quota or size))

    def stack_reserve(self, stack: int) -> int:
        """The bytes that the driver takes, outside the pool, for kernels with so large a stack.

        It reserves a stack for every thread that the card can hold at once.
        """
        if not self.is_gpu or stack <= _CONTEXT_STACK:
            return 0
        card = self.xp.cuda.Device(self.index).attributes
        threads = card["MultiProcessorCount"] * card["MaxThreadsPerMultiProcessor"]
        return int((stack - _CONTEXT_STACK) * threads)

    def keep_pooled(self) -> None:
        """Suspend GPU4PySCF's allocator for as long as this device is current.

        It takes arrays over 100 MB straight from the driver, so each large temporary would wait
        for the device, and could fail while CuPy's pool holds free memory.
        """
        if not (self.is_gpu and self._entered):
            return
        allocator = self.xp.cuda.get_allocator()
        if str(getattr(allocator, "__module__", "")).startswith("gpu4pyscf"):
            self.xp.cuda.set_allocator(self.xp.get_default_memory_pool().malloc)
            self._entered[0].callback(self.xp.cuda.set_allocator, allocator)
            self._entered[0].callback(self.release)

    def put(self, array: Array) -> Array:
        """`array` on this device, which must be current; no copy if it is there already."""
        return self.xp.asarray(array) if self.is_gpu else to_host(array)

    def reach(self, array: Any) -> Any:
        """A user's input where this device can read it: only an array on a GPU has to move."""
        return array if namespace(array) is np else self.put(array)

    def free_memory(self) -> int:
        """Bytes that can still be allocated."""
        if not self.is_gpu:
            return free_host_memory(self._sharers)
        with self:
            pool = self.xp.get_default_memory_pool()
            free = self.xp.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
            limit = pool.get_limit()
            return int(max(0, min(free, limit - pool.used_bytes())) if limit else free)

    def memory_in_use(self) -> int:
        """The bytes that this process holds already, which count against a user's limit."""
        if not self.is_gpu:
            return resident_memory()
        with self:
            return int(self.xp.get_default_memory_pool().used_bytes())

    def with_others(self) -> list["Device"]:
        """Every GPU that CUDA shows this process, if this is one; otherwise the CPU."""
        count = self.xp.cuda.runtime.getDeviceCount() if self.is_gpu else 0
        return [Device(self.xp, index) for index in range(count)] or [self]

    def release(self) -> None:
        """Hand cached blocks back to the driver."""
        if self.is_gpu:
            with self.xp.cuda.Device(self.index):
                self.xp.get_default_memory_pool().free_all_blocks()

    def wait(self) -> None:
        if self.is_gpu:
            self.xp.cuda.Device(self.index).synchronize()


def out_of_memory(error: BaseException) -> bool:
    """Whether an allocation failed. Only those from CuPy's pool raise a MemoryError."""
    status = _ALLOCATION_FAILED.get(type(error).__name__)
    return isinstance(error, MemoryError) or getattr(error, "status", -1) == status


class NoGpuError(DeviceError):
    """There is no GPU to use, as opposed to one that is broken."""


def select(name: str, work: float = math.inf, *, near: Array = None, rank: int = 0) -> Device:
    """The device for "auto", "cpu", "cuda" or "cuda:N".

    Args:
        work: operations in one iteration, by which "auto" judges whether a GPU would gain.
        near: an input array. If it is on a GPU, that GPU is preferred at any size.
        rank: this process' place among those of its machine, which share out the GPUs.
    """
    match = re.fullmatch(r"auto|cpu|cuda(?::(\d+))?", name) if isinstance(name, str) else None
    if match is None:
        raise InputError(f'unknown device {name!r}; use "auto", "cpu", "cuda" or "cuda:N"')
    home = getattr(getattr(near, "device", None), "id", None)
    if name == "cpu" or (name == "auto" and work < GPU_WORK and home is None):
        return Device()
    try:
        return _open_gpu(int(match[1]) if match[1] else home, rank)
    except DeviceError as error:
        if name != "auto":
            raise DeviceError(f'device "{name}" is not available: {error}') from error
        if isinstance(error, NoGpuError):
            logger.info("running on the CPU: %s", error)
        else:
            warnings.warn(f"running on the CPU: {error}", GpulocWarning, stacklevel=2)
        return Device()


def _open_gpu(index: int | None, rank: int) -> Device:
    cupy = None
    try:
        cupy = importlib.import_module("cupy")
        count = cupy.cuda.runtime.getDeviceCount()
        if count == 0:
            raise NoGpuError("no CUDA GPU is visible")
        if index is None:
            index = (cupy.cuda.Device().id + rank) % count
        if index >= count:
            raise NoGpuError(f"there is no GPU {index}; CUDA sees {count}, numbered from 0")
        with Device(cupy, index) as device:
            probe(cupy)
        return device
    except NoGpuError:
        raise
    except Exception as error:  # A broken install fails in many ways, its compiler's among them.
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            raise NoGpuError(f"CuPy is not installed; {_MEND}") from error
        if out_of_memory(error):
            raise DeviceError(
                f"GPU {index} has no memory free; nvidia-smi shows what holds it"
            ) from error
        status = getattr(error, "status", None)
        if status == _NO_DEVICE or (status == _NO_DRIVER and not _has_driver(cupy)):
            raise NoGpuError(f"no CUDA GPU or driver was found; {_MEND}") from error
        cause = " ".join(str(error).split())[:300]
        raise DeviceError(
            f"CuPy is installed but doesn't work ({type(error).__name__}: {cause}); {_MEND}"
        ) from error


def _has_driver(cupy: Any) -> bool:
    try:
        return bool(cupy.cuda.runtime.driverGetVersion())
    except (AttributeError, OSError, RuntimeError):
        return False


_PROBE = Elementwise("probe", "", "float32 out", "out = 1")


def probe(cupy: Any) -> None:
    """Use NVRTC, cuBLAS and cuSOLVER once. CuPy loads each late, and any may be missing."""
    # The kernel writes over zeros, as a block from the pool may hold an earlier probe's answer.
    ones = cupy.zeros((2, 2), np.float32)
    _PROBE(ones)
    if not abs(float(cupy.linalg.eigh(ones @ ones)[0][1]) - 4) < 1e-5:
        raise RuntimeError("a test kernel gave a wrong result")
