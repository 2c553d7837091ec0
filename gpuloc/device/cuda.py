"""The kernels in CUDA C++, through CuPy. `cpu` defines what each computes.

Nothing here waits for the device. The fastest axis of every array runs along the threads, so
reads are coalesced, and all index arithmetic is 64-bit.
"""

import importlib
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from gpuloc.device.formulas import fused, packed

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
        const long long k = m / 2, f = i % width, pair = i / width % k, block = i / width / k;
        const long long p = pairs[pair], q = pairs[k + pair];
        first = tensor[((block * m + p) * m + p) * width + f];
        second = tensor[((block * m + q) * m + q) * width + f];
        coupling = tensor[((block * m + p) * m + q) * width + f];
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
        "raw T angles, raw int64 pairs, int64 m, int64 width",
        "raw T tensor",
        """
        const long long k = m / 2, f = i % width, col = i / width % k;
        const long long row = i / width / k % k, block = i / width / k / k;
        const long long top = (block * m + pairs[row]) * m;
        const long long bottom = (block * m + pairs[k + row]) * m;
        const long long p = pairs[col], q = pairs[k + col];
        T cr, sr, cc, sc;
        sincos(angles[block * k + row], &sr, &cr);
        sincos(angles[block * k + col], &sc, &cc);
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
        "raw T angles, raw int64 pairs, int64 m",
        "raw T rotation",
        """
        const long long k = m / 2, pair = i % k, row = i / k, block = row / m;
        const long long p = row * m + pairs[pair], q = row * m + pairs[k + pair];
        const T c = cos(angles[block * k + pair]), s = sin(angles[block * k + pair]);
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
    "scale_modes": Elementwise(
        "raw T source, raw T modes, raw T weights, raw int64 places, raw int64 mirrors, int64 p, "
        "bool add",
        "raw T out",
        """
        if (places[i] == mirrors[i]) continue;
        const long long first = i / p * p;
        T sum = add ? out[places[i]] : T(0);
        for (long long mode = 0; mode < p; ++mode) {
            T along = 0;
            for (long long k = first; k < first + p; ++k)
                along += source[places[k]] * modes[k * p + mode];
            sum += modes[i * p + mode] * weights[first + mode] * along;
        }
        out[places[i]] = sum;
        out[mirrors[i]] = -sum;
        """,
    ),
    "normal_noise": Elementwise(
        "uint64 offset",
        "T out",
        """
        unsigned long long bits = i * 0x9E3779B97F4A7C15ull + offset;
        bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9ull;
        bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBull;
        bits ^= bits >> 31;
        const T high = (T(bits >> 32) + T(0.5)) / T(4294967296.0);
        const T low = T(bits & 0xFFFFFFFFull) / T(4294967296.0);
        out = sqrt(-2 * log(high)) * cos(T(6.283185307179586) * low);
        """,
    ),
}

# A block reduces over one pair's operators, or over a whole vector of the conjugate gradients.
REDUCTION_THREADS = {"pair_sums": 32, "cg_direction": 512, "cg_step": 512}
# Every thread of the block gets the sum of the `sum`s, and the largest of the `most`s.
_SHARE = """
enum { STARTING, RUNNING, SOLVED, TRUNCATED, INDEFINITE };
__device__ inline void share(double& sum, double& most) {
    __shared__ double sums[THREADS], mosts[THREADS];
    sums[threadIdx.x] = sum;
    mosts[threadIdx.x] = most;
    __syncthreads();
    if (threadIdx.x == 0)
        for (int other = 1; other < THREADS; ++other) {
            sums[0] += sums[other];
            mosts[0] = max(mosts[0], mosts[other]);
        }
    __syncthreads();
    sum = sums[0];
    most = mosts[0];
}
"""
# `T` and `THREADS` are defined by `raw_source`.
REDUCTIONS = {
    "cg_direction": _SHARE
    + """
extern "C" __global__ void cg_direction(double* state, T* direction, const T* residual,
                                        const T* preconditioned, long long count, double relative,
                                        double absolute, double largest) {
    const double last = state[0], old_goal = state[1], status = state[2];
    if (status > RUNNING) return;
    double size = 0, most = residual[0];
    for (long long k = threadIdx.x; k < count; k += THREADS) {
        size += T(0.5) * residual[k] * preconditioned[k];
        most = max(most, double(residual[k]));
    }
    share(size, most);
    const double goal = status == STARTING ? max(relative * relative * size, absolute * absolute)
                                           : old_goal;
    const bool solved = size <= 0 || (size <= goal && most <= largest);
    const T kept = status == STARTING ? 0 : size / last;
    for (long long k = threadIdx.x; !solved && k < count; k += THREADS)
        direction[k] = kept * direction[k] + preconditioned[k];
    if (threadIdx.x == 0) state[0] = size, state[1] = goal, state[2] = solved ? SOLVED : RUNNING;
}
""",
    "cg_step": _SHARE
    + """
extern "C" __global__ void cg_step(double* state, T* step, T* residual, const T* direction,
                                   const T* image, long long count, double bound) {
    const double size = state[0];
    if (state[2] != RUNNING) return;
    const bool bounded = bound < 1e30;
    double curvature = 0, room = -1e300;
    for (long long k = threadIdx.x; k < count; k += THREADS) {
        curvature += T(0.5) * direction[k] * image[k];
        if (bounded) room = max(room, double((step[k] - T(bound)) / max(direction[k], T(1e-30))));
    }
    share(curvature, room);
    if (curvature <= 0 && !bounded) {
        if (threadIdx.x == 0) state[2] = INDEFINITE;
        return;
    }
    const bool truncated = curvature <= 0 || -room < size / curvature;
    const T length = truncated ? -room : size / curvature;
    for (long long k = threadIdx.x; k < count; k += THREADS) {
        step[k] += length * direction[k];
        residual[k] -= length * image[k];
    }
    if (threadIdx.x == 0 && truncated) state[2] = TRUNCATED;
}
""",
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
""",
}


def raw_source(name: str, dtype: Any) -> str:
    """The whole text that is compiled for one of `REDUCTIONS`."""
    head = f"typedef {C_TYPES[np.dtype(dtype)]} T;\n#define THREADS {REDUCTION_THREADS[name]}\n"
    return head + REDUCTIONS[name]


def _cupy() -> Any:
    return importlib.import_module("cupy")


@cache
def _elementwise(cupy: Any, text: Elementwise, name: str) -> Any:
    return cupy.ElementwiseKernel(text.inputs, text.outputs, text.operation, f"gpuloc_{name}")


@cache
def _raw(cupy: Any, name: str, dtype: Any) -> Any:
    return cupy.RawKernel(raw_source(name, dtype), name)


def _reduce(name: str, dtype: Any, blocks: int, *arguments: Any) -> None:
    _raw(_cupy(), name, dtype)((blocks,), (REDUCTION_THREADS[name],), arguments)


def _in_place(dtype: Any, *arrays: Any) -> tuple[Any, ...]:
    # A raw kernel takes bare pointers, so it can't check types or strides itself.
    if not all(a.dtype == dtype and a.flags.c_contiguous for a in arrays):
        raise TypeError(f"a kernel's outputs must be contiguous {dtype}")
    return arrays


def _launch(name: str, *arguments: Any, **options: int) -> Any:
    return _elementwise(_cupy(), ELEMENTWISE[name], name)(*arguments, **options)


def _packed(*arrays: Any) -> list[Any]:
    """Contiguous and flat, since CuPy compiles a kernel anew for each number of axes."""
    return [packed(array).reshape(-1) for array in arrays]


def probe() -> None:
    """Use NVRTC, cuBLAS and cuSOLVER once. CuPy loads each late, and any may be missing."""
    ones = fused(lambda zeros: zeros + 1, _cupy().zeros((2, 2), np.float32))
    if not abs(float(_cupy().linalg.eigh(ones @ ones)[0][1]) - 4) < 1e-5:
        raise RuntimeError("a test kernel gave a wrong result")


def pair_elements(tensor: Any, pairs: Any) -> Any:
    count, m, _, width = tensor.shape
    out = _cupy().empty((3, count, m // 2, width), tensor.dtype)
    _launch("pair_elements", *_packed(tensor, pairs), m, width, out[0], out[1], out[2])
    return out


def pair_sums(elements: Any, slope: Any, curvature: Any) -> Any:
    _, count, k, width = elements.shape
    dtype = elements.dtype
    arrays = [packed(a, dtype) for a in (elements, slope, curvature)]
    sums = _cupy().empty((2, count, k), dtype)
    _reduce("pair_sums", dtype, count * k, *arrays, np.int64(count * k), np.int64(width), sums)
    return sums


def pair_angles(sums: Any, pairs: Any, sizes: Any, flat: float) -> Any:
    out = _cupy().empty(sums.shape[1:], sums.dtype)
    scalars = (sums.shape[2], sums.dtype.type(flat))
    return _launch("pair_angles", sums[0], sums[1], *_packed(pairs, sizes), *scalars, out)


def rotate_pairs(tensor: Any, rotation: Any, pairs: Any, angles: Any) -> None:
    count, m, _, width = tensor.shape
    k, turn = m // 2, _packed(angles, pairs)
    _launch("rotate_tensor", *turn, m, width, tensor, size=count * k * k * width)
    _launch("rotate_columns", *turn, m, rotation, size=count * m * k)


def segment_sums(values: Any, bounds: Any) -> Any:
    width = values.shape[1]
    out = _cupy().empty((len(bounds) - 1, width), values.dtype)
    return _launch("segment_sums", *_packed(values, bounds), width, out)


def weighted_sum(stack: Any, weights: Any) -> Any:
    return fused(lambda stack, weights: (stack * weights).sum(0), stack, weights[:, None])


def column_dots(left: Any, right: Any) -> Any:
    return fused(lambda left, right: (left * right).sum(0), left, right)


def scale_modes(
    out: Any, vector: Any, modes: Any, weights: Any, places: Any, mirrors: Any, add: bool
) -> None:
    inputs = _packed(vector, modes, weights, places, mirrors)
    _launch("scale_modes", *inputs, places.shape[1], add, out, size=places.size)


def cg_direction(
    state: Any,
    direction: Any,
    residual: Any,
    preconditioned: Any,
    relative: float,
    absolute: float,
    largest: float,
) -> None:
    dtype, numbers = direction.dtype, map(np.float64, (relative, absolute, largest))
    outputs = *_in_place(np.float64, state), *_in_place(dtype, direction)
    inputs = packed(residual, dtype), packed(preconditioned, dtype), np.int64(direction.size)
    _reduce("cg_direction", dtype, 1, *outputs, *inputs, *numbers)


def cg_step(state: Any, step: Any, residual: Any, direction: Any, image: Any, bound: float) -> None:
    dtype = step.dtype
    outputs = *_in_place(np.float64, state), *_in_place(dtype, step, residual)
    inputs = packed(direction, dtype), packed(image, dtype), np.int64(step.size), np.float64(bound)
    _reduce("cg_step", dtype, 1, *outputs, *inputs)


def normal_noise(out: Any, offset: int) -> None:
    _launch("normal_noise", np.uint64(offset), out)
