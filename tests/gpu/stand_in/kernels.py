"""Kernel objects that apply CuPy's rules for a call, and then run the host build of their text."""

from functools import cache

import numpy as np

from tests.gpu import host, real
from tests.gpu.stand_in.arrays import ndarray, unwrap
from tests.gpu.stand_in.machine import Active

_BLOCK = 128
_MOST_BLOCKS = 2**31 - 1
# For each source that was generated, the one that CuPy makes for arrays of over 2 GiB.
LARGE_SOURCES = {}
_source = cache(real.elementwise_source)


def _launch(name, source, grid, block, arguments):
    if not (0 < grid <= _MOST_BLOCKS and 0 < block <= 1024):
        raise ValueError(f"{name}: no GPU launches {grid} blocks of {block} threads")
    launch = host.Launch(name, source, grid, block, tuple(arguments))
    counts = Active.machine.counts
    counts["launches"] += 1
    counts["bytes touched"] += sum(a.nbytes for a in launch.arrays)
    Active.machine.run(launch)


class ElementwiseKernel:
    def __init__(self, in_params, out_params, operation, name="kernel"):
        self._real = real.cupy.ElementwiseKernel(in_params, out_params, operation, name)

    def __call__(self, *arguments, size=None):
        kernel = self._real
        if len(arguments) != kernel.nargs:
            raise TypeError(f"Wrong number of arguments for {kernel.name}")
        values = [unwrap(a) for a in arguments]
        is_array = [isinstance(a, ndarray) for a in arguments]
        if not all(is_array[kernel.nin :]):
            raise TypeError("Output arguments type must be cupy.ndarray")
        looped = [k for k, p in enumerate(kernel.params[:-1]) if is_array[k] and not p.raw]
        if bool(looped) == (size is not None):
            raise ValueError("`size` must be given if, and only if, all arrays are raw")
        shape = np.broadcast_shapes(*(values[k].shape for k in looped)) if looped else (size,)
        if any(values[k].shape != shape for k in looped if k >= kernel.nin):
            raise ValueError("Out shape is mismatched")
        signature = tuple(
            (v.dtype, v.ndim) if array else (None, None)
            for v, array in zip(values, is_array, strict=True)
        )
        dtypes, _ = real.resolve_types(kernel, [dtype for dtype, _ in signature])
        source = _source(kernel, signature)
        LARGE_SOURCES[source] = _source(kernel, signature, False)

        packed = []
        for k, (value, dtype) in enumerate(zip(values, dtypes, strict=True)):
            if k in looped and value.shape != shape:
                value = np.broadcast_to(value, shape)
            packed.append(np.asarray(value, order="C") if is_array[k] else dtype.type(value))
        if size := int(np.prod(shape)):
            grid = min(-(-size // _BLOCK), _MOST_BLOCKS)
            _launch(kernel.name, source, grid, min(size, _BLOCK), [*packed, np.int64(size)])
        for k in range(kernel.nin, kernel.nargs):
            if packed[k] is not values[k]:
                values[k][...] = packed[k]
        outputs = arguments[kernel.nin :]
        return outputs[0] if len(outputs) == 1 else outputs


class RawKernel:
    def __init__(self, code, name):
        if f"void {name}(" not in code:
            raise ValueError(f"the source has no kernel {name}")
        self.code, self.name = code, name

    def __call__(self, grid, block, args):
        values = [unwrap(a) for a in args]
        declared = self.code.split(f"void {self.name}(")[1].split(")")[0].split(",")
        element = np.float64 if "typedef double T;" in self.code else np.float32
        # CuPy passes the bytes unchecked, so each of these would be a silent wrong answer.
        for value, text in zip(values, declared, strict=True):
            dtype = np.int64 if "long long" in text else element
            if getattr(value, "dtype", None) != dtype or ("*" in text) != bool(value.ndim):
                raise TypeError(f"{self.name}: {value!r} was passed as {text.strip()}")
            if not value.flags.c_contiguous:
                raise TypeError(f"{self.name}: {text.strip()} is not contiguous")
        (blocks,), (threads,) = grid, block
        _launch(self.name, self.code, blocks, threads, values)
