"""The state of the mock's GPUs: their memory, and counts of all that is asked of them."""

import bisect
import ctypes
import mmap
import sys
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

# Python's mmap module names this flag only from 3.13 on.
_MAP_NORESERVE = 0x4000
# New memory up to this size reads as NaN, or as -1. Larger blocks stay untouched, and cost nothing.
_POISONED = 1 << 26
_PASSED_OVER = (__package__, "cupy", "numpy", "contextlib", "gpuloc.device")


@dataclass(eq=False)
class Allocation:
    """One cudaMalloc. `used` is the account that it is charged to."""

    data: np.ndarray
    device: int
    used: Counter

    @property
    def address(self):
        return self.data.ctypes.data


@dataclass(eq=False)
class Machine:
    """
    Attributes:
        capacities: each GPU's bytes. With none, the machine has no driver either.
        hidden: bytes that are reported as free and yet can't be had.
        used, peak: bytes that the driver has handed out, so CuPy's pool counts in full.
        refusals: how many allocations failed.
        launches: by name, the kernels, library calls, fills and copies within the device.
        launching_lines: the same, by the line of Python that caused them.
        waits: by the line of Python that caused it, each time that the host waited.
        uploads: by line, the bytes sent to the device.
        downloads: the bytes of each copy to the host.
        multiply_adds: those of cuBLAS and cuSOLVER, by the name of the dtype.
        modules: the compiled texts from which a kernel was launched, each with its first use.
        seconds: the process' CPU time inside the mock.
        faults: what went wrong inside the mock, such as a call that it doesn't know.
        on_launch: if set, it gets each `Launch`, and has to run it.
        stack_of: if set, it gives a `Kernel`'s stack in bytes, for which the driver reserves room.
        stack: the bytes that each resident thread has now. The context comes with 1,024.
    """

    capacities: tuple = ()
    hidden: int = 0
    used: Counter = field(default_factory=Counter)
    peak: int = 0
    refusals: int = 0
    launches: Counter = field(default_factory=Counter)
    launching_lines: Counter = field(default_factory=Counter)
    waits: Counter = field(default_factory=Counter)
    uploads: Counter = field(default_factory=Counter)
    downloads: list = field(default_factory=list)
    multiply_adds: Counter = field(default_factory=Counter)
    modules: dict = field(default_factory=dict)
    seconds: float = 0.0
    faults: list = field(default_factory=list)
    on_launch: object = None
    stack_of: object = None
    stack: int = 1024
    _busy: bool = False

    def reset(self, capacities=()):
        self.__init__(capacities=capacities)

    def clear_counts(self):
        for counts in (
            self.launches,
            self.launching_lines,
            self.waits,
            self.uploads,
            self.downloads,
        ):
            counts.clear()

    def launch(self, name, dtype=None, multiply_adds=0):
        self._busy = True
        self.launches[name] += 1
        self.launching_lines[calling_line()] += 1
        if multiply_adds:
            self.multiply_adds[np.dtype(dtype).name] += int(multiply_adds)

    def reserve_stack(self, kernel, device):
        """Grow the stacks of all threads that an A100 can hold. Returns whether they fit."""
        stack = max(self.stack, self.stack_of(kernel)) if self.stack_of else self.stack
        more = (stack - self.stack) * 108 * 2048
        if more and self.used[device] + more > self.capacities[device] - self.hidden:
            return False
        self.used[device] += more
        self.stack, self.peak = stack, max(self.peak, self.used[device])
        return True

    def wait(self):
        """Count a wait, unless the device was given nothing since the last one."""
        if self._busy:
            self.waits[calling_line()] += 1
        self._busy = False

    def upload(self, size):
        self._busy = True
        self.uploads[calling_line()] += size

    def download(self, size):
        self._busy = True
        self.downloads.append(size)
        self.wait()


def calling_line():
    """The innermost line outside the mock, CuPy and gpuloc's layer over it."""
    frame = sys._getframe()
    while frame.f_back and (frame.f_globals.get("__name__", "").startswith(_PASSED_OVER)):
        frame = frame.f_back
    return f"{'/'.join(frame.f_code.co_filename.split('/')[-2:])}:{frame.f_lineno}"


machine = Machine()
# Arrays may outlive a reset of the machine, so these stand apart from it.
_allocations = {}
_addresses = []


def allocate(size, device):
    """The address of `size` new bytes, or None if the GPU lacks them."""
    if machine.used[device] + size > machine.capacities[device] - machine.hidden:
        machine.refusals += 1
        return None
    pages = mmap.mmap(-1, size, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | _MAP_NORESERVE)
    block = Allocation(data=np.frombuffer(pages, np.uint8), device=device, used=machine.used)
    if size <= _POISONED:
        block.data.fill(255)
    _allocations[block.address] = block
    bisect.insort(_addresses, block.address)
    machine.used[device] += size
    machine.peak = max(machine.peak, machine.used[device])
    return block.address


def free(address):
    block = _allocations.pop(address)
    _addresses.remove(address)
    block.used[block.device] -= block.data.size


def allocation_at(address):
    """The allocation that holds `address`, or None if that is not device memory."""
    if place := bisect.bisect_right(_addresses, address):
        block = _allocations[_addresses[place - 1]]
        if address < _addresses[place - 1] + block.data.size:
            return block
    return None


def on_device(address, dtype, shape, strides=None):
    """Device memory as an array, with `strides` in elements. It must lie in one allocation."""
    if 0 in shape:
        return np.empty(shape, dtype)
    block = allocation_at(address)
    if block is None:
        raise ValueError(f"{address:#x} is not in device memory")
    strides = strides and [stride * np.dtype(dtype).itemsize for stride in strides]
    return np.ndarray(shape, dtype, block.data, address - block.address, strides)


def cell(address, kind=ctypes.c_int):
    """One value in the host's memory, such as an output argument."""
    return kind.from_address(address)
