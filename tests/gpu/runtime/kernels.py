"""The driver's part: modules, their kernels, and launches."""

import ctypes
import itertools
import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from tests.gpu.runtime import build
from tests.gpu.runtime.boundary import mocks, succeed
from tests.gpu.runtime.machine import allocation_at, calling_line, cell, machine

_INVALID_VALUE, _OUT_OF_MEMORY = 1, 2
_MOST_THREADS = 1024
_SHARED_BYTES = 48 << 10


@dataclass(frozen=True)
class Module:
    """A text that CuPy asked to have compiled, with the templates to instantiate in it."""

    source: str
    options: tuple
    instances: tuple

    @property
    def macros(self):
        return tuple(option for option in self.options if option.startswith("-D"))

    def count_kernels(self):
        if build.is_generated(self.source):
            return 1
        return len(build.kernel_names(self.source, self.macros)) + len(self.instances)


class _Described(ctypes.Structure):
    """mock::Kernel."""

    _fields_ = (("run", ctypes.c_void_p), ("sizes", ctypes.POINTER(ctypes.c_uint)))


class Kernel:
    """One function of a module, built for the host. `sizes` are its arguments' bytes."""

    def __init__(self, module, name):
        self.module, self.name = module, name
        library = ctypes.CDLL(build.kernel_library(module.source, name, module.macros))
        self.described = _Described.in_dll(library, "mock_kernel")
        self.sizes = list(itertools.takewhile(bool, self.described.sizes))


@dataclass(frozen=True)
class Launch:
    """One call of cuLaunchKernel. `arguments` is the address of its table, valid for that call."""

    kernel: Kernel
    grid: tuple
    block: tuple
    arguments: int

    def memory(self):
        """The bytes that the kernel can reach, and the addresses among them.

        Returns:
            Each argument's bytes, and then each allocation that those lead to, also through tables
            of addresses. For each address: (its region, its offset, the region that it points
            into, the offset there).
        """
        table = (ctypes.c_void_p * len(self.kernel.sizes)).from_address(self.arguments)
        sizes = zip(table, self.kernel.sizes, strict=True)
        regions = [np.frombuffer(bytearray(ctypes.string_at(*pair)), np.uint8) for pair in sizes]
        numbers, pointers = {}, []
        for number, region in enumerate(regions):  # The list grows as addresses are found.
            words = region[: len(region) // 8 * 8].view(np.int64)
            for place in np.flatnonzero((words >> 32 > 0) & (words >> 48 == 0)).tolist():
                if block := allocation_at(int(words[place])):
                    if numbers.setdefault(block, len(regions)) == len(regions):
                        regions.append(block.data)
                    offset = int(words[place]) - block.address
                    pointers.append((number, 8 * place, numbers[block], offset))
        return regions, pointers

    def run(self, blocks=None):
        """Run all blocks, or only `blocks`, in that order. Returns whether atomics were used."""
        shape = (ctypes.c_uint * 6)(*self.grid, *self.block)
        order = None if blocks is None else np.array(blocks, np.uint32).tobytes()
        count = 0 if blocks is None else len(blocks)
        kernel, table = ctypes.byref(self.kernel.described), ctypes.c_void_p(self.arguments)
        return bool(scheduler().mock_launch(kernel, shape, table, order, count))


@cache
def scheduler():
    # A PyDLL holds the interpreter's lock, so two launches never run at once.
    return ctypes.PyDLL(build.scheduler_library(), ctypes.RTLD_GLOBAL)


# A handle is a place in this list, which holds modules and kernels.
_handles = [None]
_kernel = cache(Kernel)


def _handle(thing):
    _handles.append(thing)
    return len(_handles) - 1


def compile_module(source, options=(), *, name_expressions=None, **_):
    """In place of CuPy's call to NVRTC. Each kernel is built when it is first looked up."""
    from cupy.cuda import function

    module = Module(source=source, options=tuple(options), instances=tuple(name_expressions or ()))
    loaded = function.Module()
    loaded.load(b"%d\0" % _handle(module))
    if module.instances:
        loaded._set_mapping({name: name for name in module.instances})
    return loaded


@mocks("cuModuleLoadData")
def load_module(out, image):
    cell(out, ctypes.c_void_p).value = int(ctypes.string_at(image))


@mocks("cuModuleGetFunction")
def get_function(out, module, name):
    kernel = _kernel(_handles[module], ctypes.string_at(name).decode())
    cell(out, ctypes.c_void_p).value = _handle(kernel)


@mocks("cuLaunchKernel")
def launch_kernel(handle, *settings):
    grid, block, (shared, _stream, arguments, _extra) = settings[:3], settings[3:6], settings[6:]
    if min(*grid, *block) < 1 or max(grid[1:]) > 65535:
        return _INVALID_VALUE
    if math.prod(block) > _MOST_THREADS or shared > _SHARED_BYTES:
        return _INVALID_VALUE
    kernel = _handles[handle]
    if not machine.reserve_stack(kernel, ctypes.c_int.in_dll(scheduler(), "mock_device").value):
        return _OUT_OF_MEMORY
    machine.launch(kernel.name)
    if kernel.module not in machine.modules:
        machine.modules[kernel.module] = f"{calling_line()} {kernel.name}"
    (machine.on_launch or Launch.run)(Launch(kernel, grid, block, arguments))
    return None


succeed("cuModuleUnload")
