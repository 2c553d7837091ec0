"""The kernels in CUDA C++, through CuPy. `cpu` defines what each computes.

Nothing here waits for the device. The fastest axis of every array runs along the threads, so
reads are coalesced, and all index arithmetic is 64-bit.
"""

import importlib
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

C_TYPES = {np.dtype(np.float32): "float", np.dtype(np.float64): "double"}


@dataclass(frozen=True)
class Elementwise:
    """The text of a `cupy.ElementwiseKernel`. Its outputs are passed in, and T is either float."""

    inputs: str
    outputs: str
    operation: str


ELEMENTWISE = {
    "pair_elements": Elementwise(
        "raw T tensor, raw int64 pairs, int64 m, int64 width",
        "T first, T second, T coupling",
        """
        const long long k = m / 2, f = i % width, pair = i / width % k, patch = i / width / k;
        const long long p = pairs[pair], q = pairs[k + pair];
        first = tensor[((patch * m + p) * m + p) * width + f];
        second = tensor[((patch * m + q) * m + q) * width + f];
        coupling = tensor[((patch * m + p) * m + q) * width + f];
        """,
    ),
    "pair_angles": Elementwise(
        "T a, T b, raw int64 pairs, raw int64 sizes, int64 k, T flat",
        "T angle",
        """
        const long long pair = i % k, size = sizes[i / k];
        const bool live = pairs[pair] < size && pairs[k + pair] < size && hypot(a, b) > flat;
        angle = live ? T(0.25) * atan2(b, -a) : T(0);
        """,
    ),
    # One thread owns the 2x2 block where two pairs cross, so both axes turn in place at once.
    "rotate_tensor": Elementwise(
        "raw T cosine, raw T sine, raw int64 pairs, int64 m, int64 width",
        "raw T tensor",
        """
        const long long k = m / 2, f = i % width, col = i / width % k;
        const long long row = i / width / k % k, patch = i / width / k / k;
        const long long top = (patch * m + pairs[row]) * m;
        const long long bottom = (patch * m + pairs[k + row]) * m;
        const long long p = pairs[col], q = pairs[k + col];
        const T cr = cosine[patch * k + row], sr = sine[patch * k + row];
        const T cc = cosine[patch * k + col], sc = sine[patch * k + col];
        const T tp = tensor[(top + p) * width + f], tq = tensor[(top + q) * width + f];
        const T bp = tensor[(bottom + p) * width + f], bq = tensor[(bottom + q) * width + f];
        const T up = cr * tp + sr * bp, uq = cr * tq + sr * bq;
        const T lp = cr * bp - sr * tp, lq = cr * bq - sr * tq;
        tensor[(top + p) * width + f] = cc * up + sc * uq;
        tensor[(top + q) * width + f] = cc * uq - sc * up;
        tensor[(bottom + p) * width + f] = cc * lp + sc * lq;
        tensor[(bottom + q) * width + f] = cc * lq - sc * lp;
        """,
    ),
    "rotate_columns": Elementwise(
        "raw T cosine, raw T sine, raw int64 pairs, int64 m",
        "raw T rotation",
        """
        const long long k = m / 2, pair = i % k, row = i / k, patch = row / m;
        const long long p = row * m + pairs[pair], q = row * m + pairs[k + pair];
        const T c = cosine[patch * k + pair], s = sine[patch * k + pair];
        const T x = rotation[p], y = rotation[q];
        rotation[p] = c * x + s * y;
        rotation[q] = c * y - s * x;
        """,
    ),
    "segment_sums": Elementwise(
        "raw T values, raw int64 bounds, int64 width",
        "T out",
        """
        const long long column = i % width, segment = i / width;
        T sum = 0;
        for (long long row = bounds[segment]; row < bounds[segment + 1]; ++row)
            sum += values[row * width + column];
        out = sum;
        """,
    ),
    "weighted_sum": Elementwise(
        "raw T stack, raw T weights, int64 count, int64 rows, int64 width",
        "T out",
        """
        const long long column = i % width;
        T sum = 0;
        for (long long f = 0; f < count; ++f)
            sum += stack[f * rows * width + i] * weights[f * width + column];
        out = sum;
        """,
    ),
    "column_dots": Elementwise(
        "raw T left, raw T right, int64 rows, int64 width",
        "T out",
        """
        T sum = 0;
        for (long long at = i; at < rows * width; at += width) sum += left[at] * right[at];
        out = sum;
        """,
    ),
}

REDUCTION_THREADS = 32
# One block reduces one pair over its operators. `T` and `THREADS` are defined by `raw_source`.
REDUCTIONS = {
    "pair_sums": """
extern "C" __global__ void pair_sums(const T* elements, const T* slope, const T* curvature,
                                     long long count, long long width, T* sums) {
    __shared__ T partial[2][THREADS];
    const long long pair = blockIdx.x, plane = count * width;
    const int lane = threadIdx.x;
    T a = 0, b = 0;
    for (long long at = pair * width + lane; at < (pair + 1) * width; at += THREADS) {
        const T coupling = elements[2 * plane + at], change = slope[at] - slope[plane + at];
        a += T(0.25) * coupling * coupling * (curvature[at] + curvature[plane + at])
            - T(0.125) * (elements[at] - elements[plane + at]) * change;
        b += T(0.5) * coupling * change;
    }
    partial[0][lane] = a;
    partial[1][lane] = b;
    __syncthreads();
    if (lane < 2) {
        T sum = 0;
        for (int other = 0; other < THREADS; ++other) sum += partial[lane][other];
        sums[lane * count + pair] = sum;
    }
}
"""
}


def raw_source(name: str, dtype: Any) -> str:
    """The whole text that is compiled for one of `REDUCTIONS`."""
    head = f"typedef {C_TYPES[np.dtype(dtype)]} T;\n#define THREADS {REDUCTION_THREADS}\n"
    return head + REDUCTIONS[name]


def _cupy() -> Any:
    return importlib.import_module("cupy")


@cache
def _elementwise(cupy: Any, text: Elementwise, name: str) -> Any:
    return cupy.ElementwiseKernel(text.inputs, text.outputs, text.operation, f"gpuloc_{name}")


@cache
def _raw(cupy: Any, source: str, name: str) -> Any:
    return cupy.RawKernel(source, name)


def _launch(name: str, *arguments: Any, **options: int) -> Any:
    return _elementwise(_cupy(), ELEMENTWISE[name], name)(*arguments, **options)


def _packed(*arrays: Any) -> list[Any]:
    return [_cupy().ascontiguousarray(array) for array in arrays]


def probe() -> None:
    """Use NVRTC, cuBLAS and cuSOLVER once. CuPy loads each late, and any may be missing."""
    cupy = _cupy()
    ones = cupy.ones((2, 2))
    square = segment_sums(ones @ ones, cupy.arange(3, dtype=np.int64))
    if not abs(float(cupy.linalg.eigh(square)[0].max()) - 4) < 1e-9:
        raise RuntimeError("a test kernel gave a wrong result")


def pair_elements(tensor: Any, pairs: Any) -> Any:
    count, m, _, width = tensor.shape
    out = _cupy().empty((3, count, m // 2, width), tensor.dtype)
    _launch("pair_elements", *_packed(tensor, pairs), m, width, out[0], out[1], out[2])
    return out


def pair_sums(elements: Any, slope: Any, curvature: Any) -> Any:
    _, count, k, width = elements.shape
    dtype = elements.dtype
    # A raw kernel takes bare pointers, so it can't check types or strides itself.
    arrays = [_cupy().ascontiguousarray(a, dtype) for a in (elements, slope, curvature)]
    sums = _cupy().empty((2, count, k), dtype)
    kernel = _raw(_cupy(), raw_source("pair_sums", dtype), "pair_sums")
    kernel(
        (count * k,), (REDUCTION_THREADS,), (*arrays, np.int64(count * k), np.int64(width), sums)
    )
    return sums


def pair_angles(sums: Any, pairs: Any, sizes: Any, flat: float) -> Any:
    out = _cupy().empty(sums.shape[1:], sums.dtype)
    scalars = (sums.shape[2], sums.dtype.type(flat))
    return _launch("pair_angles", sums[0], sums[1], *_packed(pairs, sizes), *scalars, out)


def rotate_pairs(tensor: Any, rotation: Any, pairs: Any, angles: Any) -> None:
    count, m, _, width = tensor.shape
    k = m // 2
    turn = _packed(_cupy().cos(angles), _cupy().sin(angles), pairs)
    _launch("rotate_tensor", *turn, m, width, tensor, size=count * k * k * width)
    _launch("rotate_columns", *turn, m, rotation, size=count * m * k)


def segment_sums(values: Any, bounds: Any) -> Any:
    width = values.shape[1]
    out = _cupy().empty((len(bounds) - 1, width), values.dtype)
    return _launch("segment_sums", *_packed(values, bounds), width, out)


def weighted_sum(stack: Any, weights: Any) -> Any:
    out = _cupy().empty(stack.shape[1:], stack.dtype)
    return _launch("weighted_sum", *_packed(stack, weights), *stack.shape, out)


def column_dots(left: Any, right: Any) -> Any:
    out = _cupy().empty(left.shape[1], left.dtype)
    return _launch("column_dots", *_packed(left, right), *left.shape, out)
