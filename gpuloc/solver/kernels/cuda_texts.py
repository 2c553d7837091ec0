"""The CUDA C++ texts of the kernels that `cuda` launches.

The fastest axis of every array runs along the threads, so reads are coalesced, and all index
arithmetic is 64-bit.
"""

from dataclasses import dataclass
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
