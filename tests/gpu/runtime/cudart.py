"""The runtime's part: devices, memory, copies and waits. All work is done when it is queued."""

import ctypes
import itertools
import time
from functools import cache

import numpy as np

from tests.gpu.runtime import machine as memory
from tests.gpu.runtime.boundary import mocks, succeed
from tests.gpu.runtime.kernels import scheduler
from tests.gpu.runtime.machine import allocation_at, cell, machine, on_device

_OUT_OF_MEMORY, _NO_DRIVER, _INVALID_DEVICE = 2, 35, 101
_ERRORS = {
    1: ("InvalidValue", "invalid argument"),
    _OUT_OF_MEMORY: ("MemoryAllocation", "out of memory"),
    _NO_DRIVER: ("InsufficientDriver", "CUDA driver version is insufficient"),
    _INVALID_DEVICE: ("InvalidDevice", "invalid device ordinal"),
}
_VERSION = 12090
# Those of an A100, by their names in cudaDeviceProp and in cudaDeviceAttr.
_PROPERTIES = {
    ("major", "ComputeCapabilityMajor"): 8,
    ("minor", "ComputeCapabilityMinor"): 0,
    ("warpSize", "WarpSize"): 32,
    ("multiProcessorCount", "MultiProcessorCount"): 108,
    ("maxThreadsPerBlock", "MaxThreadsPerBlock"): 1024,
    ("maxThreadsPerMultiProcessor", "MaxThreadsPerMultiProcessor"): 2048,
    ("sharedMemPerBlock", "MaxSharedMemoryPerBlock"): 48 << 10,
    ("memoryPoolsSupported", "MemoryPoolsSupported"): 1,
    ("pageableMemoryAccess", "PageableMemoryAccess"): 0,
}
_pinned, _event_times, _handles = {}, {}, itertools.count(16, 16)


def current_device():
    return ctypes.c_int.in_dll(scheduler(), "mock_device")


@mocks("cudaGetDeviceCount")
def count_devices(out):
    cell(out).value = len(machine.capacities)
    return None if machine.capacities else _NO_DRIVER


@mocks("cudaSetDevice")
def set_device(device):
    if not 0 <= device < len(machine.capacities):
        return _INVALID_DEVICE
    current_device().value = device
    return None


@mocks("cudaDriverGetVersion")
def driver_version(out):
    cell(out).value = _VERSION if machine.capacities else 0


@mocks("cudaRuntimeGetVersion")
def runtime_version(out):
    cell(out).value = _VERSION


@mocks("cudaDeviceGetAttribute")
def device_attribute(out, attribute, _device):
    from cuda.bindings.runtime import cudaDeviceAttr

    known = {f"cudaDevAttr{name}": value for (_, name), value in _PROPERTIES.items()}
    cell(out).value = known.get(cudaDeviceAttr(attribute).name, 0)


@mocks("cudaGetDeviceProperties")
def device_properties(out, device):
    from cuda.bindings.runtime import cudaDeviceProp

    properties = cudaDeviceProp(_ptr=out)
    ctypes.memmove(out, b"Mock of CUDA".ljust(256, b"\0"), 256)
    properties.totalGlobalMem = machine.capacities[device]
    for (name, _), value in _PROPERTIES.items():
        setattr(properties, name, value)


@mocks("cudaDeviceGetPCIBusId")
def bus_id(out, length, device):
    ctypes.memmove(out, (b"0000:%02x:00.0" % device).ljust(length, b"\0"), length)


@mocks("cudaDeviceCanAccessPeer")
def can_access_peer(out, _device, _peer):
    cell(out).value = 0


@cache
def _text(words):
    return ctypes.create_string_buffer(words.encode())


def _describe(status):
    return _ERRORS.get(status, ("Unknown", machine.faults[-1] if machine.faults else "unknown"))


@mocks("cudaGetErrorName")
def error_name(status):
    return ctypes.addressof(_text(f"cudaError{_describe(status)[0]}"))


@mocks("cudaGetErrorString")
def error_string(status):
    return ctypes.addressof(_text(_describe(status)[1]))


@mocks("cuGetErrorName")
def driver_error_name(status, out):
    cell(out, ctypes.c_void_p).value = error_name(status)


@mocks("cuGetErrorString")
def driver_error_string(status, out):
    cell(out, ctypes.c_void_p).value = error_string(status)


@mocks("cudaMalloc")
def malloc(out, size):
    if not machine.capacities:
        return _NO_DRIVER
    address = memory.allocate(size, current_device().value) if size else 0
    cell(out, ctypes.c_void_p).value = address
    return _OUT_OF_MEMORY if address is None else None


@mocks("cudaFree")
def free(address):
    if address:
        machine.wait()
        memory.free(address)


@mocks("cudaMemGetInfo")
def memory_info(free_bytes, total):
    device = current_device().value
    cell(total, ctypes.c_size_t).value = machine.capacities[device]
    cell(free_bytes, ctypes.c_size_t).value = machine.capacities[device] - machine.used[device]


@mocks("cudaHostAlloc")
def pin(out, size, _flags):
    block = np.empty(size, np.uint8)
    _pinned[block.ctypes.data] = block
    cell(out, ctypes.c_void_p).value = block.ctypes.data


@mocks("cudaFreeHost")
def unpin(address):
    del _pinned[address]


@mocks("cudaPointerGetAttributes")
def pointer_attributes(out, address):
    block = allocation_at(address)
    kind, device = (2, block.device) if block else (int(address in _pinned), 0)
    ctypes.memset(out, 0, 24)
    cell(out).value, cell(out + 4).value = kind, device


@mocks("cudaMemcpy", "cudaMemcpyAsync")
def copy(target, source, size, *_):
    sides = [allocation_at(address) is not None for address in (source, target)]
    for address, is_on_device in zip((source, target), sides, strict=True):
        if is_on_device:
            on_device(address, np.uint8, (size,))  # This checks the bounds.
    ctypes.memmove(target, source, size)
    if all(sides):
        machine.launch("cudaMemcpy")
    elif sides[0]:
        machine.download(size)
    else:
        machine.upload(size)


@mocks("cudaMemcpyPeer", "cudaMemcpyPeerAsync")
def copy_between_devices(target, _target_device, source, _source_device, size, *_):
    copy(target, source, size)


@mocks("cudaMemset", "cudaMemsetAsync")
def fill(address, value, size, *_):
    machine.launch("cudaMemset")
    on_device(address, np.uint8, (size,)).fill(value & 255)


@mocks("cudaDeviceSynchronize", "cudaStreamSynchronize", "cudaEventSynchronize")
def synchronize(*_):
    machine.wait()


@mocks("cudaEventCreate", "cudaEventCreateWithFlags")
@mocks("cudaStreamCreate", "cudaStreamCreateWithFlags", "cudaStreamCreateWithPriority")
def create_handle(out, *_):
    cell(out, ctypes.c_void_p).value = next(_handles)


@mocks("cudaEventRecord")
def record_event(event, _stream):
    _event_times[event] = time.perf_counter()


@mocks("cudaEventElapsedTime", "cudaEventElapsedTime_v2")
def elapsed_time(out, begin, end):
    cell(out, ctypes.c_float).value = 1e3 * (_event_times[end] - _event_times[begin])


succeed("cudaEventQuery", "cudaEventDestroy", "cudaGetLastError")
succeed("cudaStreamWaitEvent", "cudaStreamQuery", "cudaStreamDestroy")
