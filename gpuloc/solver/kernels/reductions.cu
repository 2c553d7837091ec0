// The solver's kernels that sum over many elements, on a GPU. cpu.py has the NumPy forms. It is
// compiled for REAL, which is float or double.

#include "../../device/gpu.h"

// A and B of one pair of orbitals. A warp sums over the pair's operators.
KERNEL pair_sums(const REAL* elements, const REAL* slope, const REAL* response, Index count,
                 Index width, REAL* sums) {
    const Index pair = blockIdx.x, plane = count * width;
    REAL a = 0, b = 0;
    for (Index at = pair * width + threadIdx.x; at < (pair + 1) * width; at += WARP) {
        const REAL coupling = elements[2 * plane + at], change = slope[at] - slope[plane + at];
        a += REAL(0.25) * coupling * (response[at] + response[plane + at]) -
             REAL(0.125) * (elements[at] - elements[plane + at]) * change;
        b += REAL(0.5) * coupling * change;
    }
    a = warp_sum(a), b = warp_sum(b);
    if (!threadIdx.x) sums[pair] = a, sums[count + pair] = b;
}

// A block takes one group of `size` pairs, whose elements and components lie in shared memory.
KERNEL scale_modes(const REAL* vector, const REAL* modes, const REAL* weights, const Index* places,
                   const Index* mirrors, Index size, Index add, REAL* out) {
    extern __shared__ REAL elements[];
    REAL* components = elements + size;
    const Index first = blockIdx.x * size;
    modes += first * size;
    for (int pair = threadIdx.x; pair < size; pair += blockDim.x)
        elements[pair] = vector[places[first + pair]];
    __syncthreads();
    for (int mode = threadIdx.x; mode < size; mode += blockDim.x) {
        REAL sum = 0;
        UNROLL_EIGHT for (int pair = 0; pair < size; ++pair) sum +=
            elements[pair] * modes[pair * size + mode];
        components[mode] = weights[first + mode] * sum;
    }
    __syncthreads();
    for (int pair = threadIdx.x; pair < size; pair += blockDim.x) {
        const Index place = places[first + pair], mirror = mirrors[first + pair];
        if (place == mirror) continue;
        REAL sum = add ? out[place] : 0;
        UNROLL_EIGHT for (int mode = 0; mode < size; ++mode) sum +=
            modes[pair * size + mode] * components[mode];
        out[place] = sum, out[mirror] = -sum;
    }
}

// Each half of an iteration of the conjugate gradients takes two launches: `cg_sums`, and then one
// in which every block adds up the partial sums, in the same order, and updates its own elements.
enum { STARTING, RUNNING, SOLVED, TRUNCATED, INDEFINITE };
constexpr int THREADS = 256;
constexpr REAL LOWEST = -3e38f;

// Every thread of the block gets the sum of the `sum`s, and the largest of the `most`s.
INLINE void over_block(REAL& sum, REAL& most) {
    __shared__ REAL sums[THREADS + WARP], mosts[THREADS + WARP];
    sums[threadIdx.x] = sum, mosts[threadIdx.x] = most;
    __syncthreads();
    if (threadIdx.x < WARP) {
        UNROLL for (int other = WARP; other < THREADS; other += WARP) sum +=
            sums[threadIdx.x + other],
            most = larger(most, mosts[threadIdx.x + other]);
        sums[THREADS + threadIdx.x] = warp_sum(sum), mosts[THREADS + threadIdx.x] = warp_max(most);
    }
    __syncthreads();
    sum = sums[THREADS], most = mosts[THREADS];
}

#define EACH_ELEMENT(k, count)                                                                     \
    for (Index k = thread_number(); k < count; k += (Index)gridDim.x * THREADS)

// `sums` gets a copy of the state, and then two numbers from each block: its part of ½ firstᵀ
// second, and the largest of its elements of `first`. Given a `step`, the second number is instead
// minus the distance along `first` at which the step reaches `bound`.
KERNEL cg_sums(const double* state, const REAL* first, const REAL* second, const REAL* step,
               Index count, double bound, double* sums) {
    if (thread_number() < 3) sums[threadIdx.x] = state[threadIdx.x];
    if (state[2] > RUNNING) return;
    const bool bounded = bound < 1e30;
    const REAL limit = bounded ? bound : 0;
    REAL sum = 0, most = LOWEST;
    EACH_ELEMENT(k, count) {
        sum += first[k] * second[k];
        if (!step)
            most = larger(most, first[k]);
        else if (bounded)
            most = larger(most, (step[k] - limit) / larger(first[k], REAL(1e-30)));
    }
    over_block(sum, most);
    if (!threadIdx.x) sums[3 + 2 * blockIdx.x] = REAL(0.5) * sum, sums[4 + 2 * blockIdx.x] = most;
}

INLINE void totals(const double* sums, REAL& sum, REAL& most) {
    const bool listed = threadIdx.x < gridDim.x;
    sum = listed ? REAL(sums[3 + 2 * threadIdx.x]) : 0,
    most = listed ? REAL(sums[4 + 2 * threadIdx.x]) : LOWEST;
    over_block(sum, most);
}

KERNEL cg_direction(double* state, REAL* direction, const double* sums, const REAL* preconditioned,
                    Index count, double relative, double absolute, double largest) {
    const int status = sums[2];
    if (status > RUNNING) return;
    REAL size, most;
    totals(sums, size, most);
    const double goal =
        status == STARTING ? larger(relative * relative * size, absolute * absolute) : sums[1];
    const bool solved = size <= 0 || (size <= goal && most <= largest);
    if (!thread_number()) state[0] = size, state[1] = goal, state[2] = solved ? SOLVED : RUNNING;
    if (solved) return;
    const REAL kept = status == STARTING ? 0 : size / REAL(sums[0]);
    EACH_ELEMENT(k, count) direction[k] = kept * direction[k] + preconditioned[k];
}

KERNEL cg_step(double* state, REAL* step, REAL* residual, const double* sums, const REAL* direction,
               const REAL* image, Index count, double bound) {
    if (sums[2] != RUNNING) return;
    REAL curvature, most;
    totals(sums, curvature, most);
    if (curvature <= 0 && bound >= 1e30) {
        if (!thread_number()) state[2] = INDEFINITE;
        return;
    }
    const REAL whole = REAL(sums[0]) / curvature;
    const bool truncated = curvature <= 0 || -most < whole;
    const REAL length = truncated ? -most : whole;
    if (!thread_number() && truncated) state[2] = TRUNCATED;
    EACH_ELEMENT(k, count) step[k] += length * direction[k], residual[k] -= length * image[k];
}
