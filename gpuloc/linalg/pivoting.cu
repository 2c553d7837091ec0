// QR with column pivoting on a GPU. pivoting.py has the form that calls LAPACK.

#include "../device/gpu.h"

constexpr int THREADS = 128, GROUPS = THREADS / LANES;

// The sum over the groups of threads that share a column, on each of them.
INLINE double over_rows(double value, double* room) {
    room[threadIdx.x] = value;
    __syncthreads();
    double sum = 0;
    UNROLL for (int group = 0; group < GROUPS; ++group) sum +=
        room[group * LANES + threadIdx.x % LANES];
    return sum;
}

// One step of modified Gram-Schmidt in all matrices, whose arrays pivoting.cpp describes. Step −1
// only measures the columns. A block takes one chunk of one matrix, and splits its rows.
//
// `before` and `after` (count, width) are the squared lengths of the columns. A column that has
// been a pivot has the length −1, and is never written again, so other blocks may read it.
KERNEL __launch_bounds__(THREADS)
    gram_schmidt_step(double* matrices, Index rows, Index most, double least, Index step,
                      const double* before, double* after, double* factors, Index* pivots,
                      Index* ranks) {
    __shared__ double dots[THREADS], squares[THREADS];
    __shared__ int places[THREADS], finalists[WARP];
    const Index number = blockIdx.y, width = gridDim.x * LANES;
    const int column = blockIdx.x * LANES + threadIdx.x % LANES, group = threadIdx.x / LANES;
    double* matrix = matrices + number * width * rows;
    double* own = matrix + blockIdx.x * rows * LANES + threadIdx.x % LANES;
    before += number * width, after += number * width;
    const double* chosen = own;
    double along = 0;
    bool live = true;
    if (step >= 0) {
        // The lengths are compared by their bits, since some cards are slow in float64.
        const long long* bits = (const long long*)before;
        auto longer = [&](int a, int b) {
            return bits[a] > bits[b] || (bits[a] == bits[b] && a < b) ? a : b;
        };
        int pivot = 0;
        for (int other = threadIdx.x; other < width; other += THREADS) pivot = longer(pivot, other);
        places[threadIdx.x] = pivot;
        __syncthreads();
        if (threadIdx.x < GROUPS) {
            UNROLL for (int k = 1; k < LANES; ++k) pivot =
                longer(pivot, places[k * GROUPS + threadIdx.x]);
            finalists[threadIdx.x] = pivot;
        }
        __syncthreads();
        UNROLL for (int k = 0; k < GROUPS; ++k) pivot = longer(pivot, finalists[k]);
        const double pivot_square = before[pivot];
        if (pivot_square <= least * least) {
            if (!group) after[column] = before[column];
            return;
        }
        if (column == pivot && !group)
            pivots[number * most + step] = pivot, ranks[number] = step + 1;
        chosen = matrix + pivot / LANES * rows * LANES + pivot % LANES;
        live = column != pivot && bits[column] >= 0;
        if (live) {
            UNROLL_EIGHT for (int row = group; row < rows; row += GROUPS) along +=
                chosen[row * LANES] * own[row * LANES];
        }
        along = over_rows(along, dots) / pivot_square;
        if (!group) factors[(number * most + step) * width + column] = column == pivot ? 1 : along;
    }
    double square = 0;
    // Four rows are loaded before any is stored, so that the loads overlap.
    for (int first = group; live && first < rows; first += 4 * GROUPS) {
        double left[4];
        UNROLL for (int k = 0; k < 4; ++k) {
            const int row = first + k * GROUPS;
            left[k] = row < rows ? own[row * LANES] - along * chosen[row * LANES] : 0;
        }
        UNROLL for (int k = 0; k < 4; ++k) {
            if (first + k * GROUPS < rows) own[(first + k * GROUPS) * LANES] = left[k];
            square += left[k] * left[k];
        }
    }
    square = over_rows(square, squares);
    if (!group) after[column] = live ? square : -1;
}
