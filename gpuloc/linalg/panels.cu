// Screened matrix products on a GPU. panels.py describes the layout, and has the NumPy forms.

#include "../device/gpu.h"

constexpr int AREA = LANES * LANES;

// Copies a matrix into panels, and measures them. Element (r, c) of the matrix lies at
// r × row_step + columns[c] × column_step, in whichever of `matrix` and `rough_matrix` is given.
// With neither, the elements are in `doubles` already, and `add` adds those of `singles` to them.
//
// A block takes 64 rows of one chunk, and a thread four neighbouring columns of one row.
KERNEL pack_panels(const double* matrix, const float* rough_matrix, Index rows, Index count,
                   Index row_step, Index column_step, const Index* columns, Index blocks, Index add,
                   float* singles, double* doubles, float* peaks, float* norms) {
    __shared__ Four<float> sizes[4 * LANES];
    const Index chunk = blockIdx.x, top = (Index)blockIdx.y * 4 * LANES, height = blocks * LANES;
    const int part = threadIdx.x % 4;
    const Index row = top + threadIdx.x / 4, at = (chunk * height + row) * LANES + 4 * part;
    float size = 0;
    if (row < height) {
        Four<double> exact = {};
        Four<float> rounded = {};
        if (matrix || rough_matrix) {
            UNROLL for (int k = 0; k < 4; ++k) {
                const Index column = chunk * LANES + 4 * part + k;
                if (row >= rows || column >= count) continue;
                const Index from =
                    row * row_step + (columns ? columns[column] : column) * column_step;
                if (matrix)
                    exact.at[k] = matrix[from];
                else
                    rounded.at[k] = rough_matrix[from];
            }
        } else {
            exact = load_four(doubles + at);
            if (add) rounded = load_four(singles + at);
        }
        if (doubles && (add || rough_matrix))
            UNROLL for (int k = 0; k < 4; ++k) exact.at[k] += rounded.at[k];
        if (!rough_matrix) UNROLL for (int k = 0; k < 4; ++k) rounded.at[k] = exact.at[k];
        UNROLL for (int k = 0; k < 4; ++k) size = fmaxf(size, fabsf(rounded.at[k]));
        store_four(singles + at, rounded);
        if (doubles && (add || matrix || rough_matrix)) store_four(doubles + at, exact);
    }
    sizes[threadIdx.x / 4].at[part] = size;
    __syncthreads();
    auto peak = [&](int r) {
        const Four<float> parts = sizes[r];
        return fmaxf(fmaxf(parts.at[0], parts.at[1]), fmaxf(parts.at[2], parts.at[3]));
    };
    const int number = threadIdx.x;
    if (peaks && number < 4 * LANES && top + number < height)
        peaks[chunk * height + top + number] = peak(number);
    if (number < 4 && top / LANES + number < blocks) {
        float norm = 0;
        UNROLL for (int r = 0; r < LANES; ++r) norm = fmaxf(norm, peak(number * LANES + r));
        norms[chunk * blocks + top / LANES + number] = norm;
    }
}

// sums += leftᵀ right over half of a block's rows, for this thread's 4 × 4 elements.
template <class T> INLINE void half_product(T (&sums)[4][4], const T* left, const T* right) {
    UNROLL for (int k = 0; k < LANES; k += 2) {
        const Four<T> a = load_four(left + k * LANES), b = load_four(right + k * LANES);
        UNROLL for (int r = 0; r < 4; ++r) UNROLL for (int c = 0; c < 4; ++c) sums[r][c] +=
            a.at[r] * b.at[c];
    }
}

// out = factor × leftᵀ right, with the screening and the arguments that panels.cpp describes.
//
// A warp makes one 16 × 16 block of the product, and its two halves take alternate rows of the
// factors. The four warps of a block make a square, so they share their factors in the cache.
KERNEL __launch_bounds__(128)
    multiply_panels(const float* left, const double* left_doubles, const float* left_norms,
                    const float* right, const double* right_doubles, const float* right_norms,
                    double error, const double* errors, Index listed, double factor,
                    const double* scales, Index add, Index symmetric, Index blocks, Index rows,
                    Index columns, Index row_step, Index chunk_step, double* out) {
    __shared__ float thresholds[2];
    least_errors<2>(thresholds, error, errors, listed, 2 * (Index)blockIdx.x);
    const int warp = threadIdx.x / WARP, lane = threadIdx.x % WARP;
    const Index strip = 2 * (Index)blockIdx.y + warp / 2, chunk = 2 * (Index)blockIdx.x + warp % 2;
    if (strip * LANES >= rows || chunk * LANES >= columns || (symmetric && strip < chunk)) return;
    const int half = lane / 16, top = lane % 16 / 4 * 4, side = lane % 4 * 4;
    const Index a = strip * blocks * AREA + half * LANES + top;
    const Index b = chunk * blocks * AREA + half * LANES + side;
    const float threshold = thresholds[warp % 2];
    float rough[4][4] = {};
    double precise[4][4] = {};
    bool any = false;
    for (Index first = 0; first < blocks; first += WARP) {
        // Each lane judges one pair of blocks, and the whole warp then takes those that matter.
        const Index block = first + lane;
        const float size = block < blocks ? left_norms[strip * blocks + block] *
                                                right_norms[chunk * blocks + block]
                                          : 0;
        const bool needs_doubles = left_doubles && right_doubles && size * SINGLE_ERROR > threshold;
        const unsigned kept = __ballot_sync(WHOLE_WARP, size > threshold);
        const unsigned exact = __ballot_sync(WHOLE_WARP, needs_doubles);
        any |= kept != 0;
        for (unsigned bits = kept & ~exact; bits; bits &= bits - 1) {
            const Index at = (first + __ffs(bits) - 1) * AREA;
            half_product(rough, left + a + at, right + b + at);
        }
        for (unsigned bits = exact; bits; bits &= bits - 1) {
            const Index at = (first + __ffs(bits) - 1) * AREA;
            half_product(precise, left_doubles + a + at, right_doubles + b + at);
        }
    }
    if (add && !any) return;
    // The halves exchange their sums, and each finishes two of the four rows.
    UNROLL for (int r = 0; r < 2; ++r) UNROLL for (int c = 0; c < 4; ++c) {
        const double upper = precise[r][c] + rough[r][c],
                     lower = precise[r + 2][c] + rough[r + 2][c];
        double sum = (half ? lower : upper) + __shfl_xor_sync(WHOLE_WARP, half ? upper : lower, 16);
        const int within = top + 2 * half + r;
        const Index row = strip * LANES + within, column = chunk * LANES + side + c;
        if (row >= rows || column >= columns) continue;
        sum *= scales ? factor * scales[column] : factor;
        double* target = out + row * row_step + chunk * chunk_step + side + c;
        *target = add ? *target + sum : sum;
        if (symmetric && strip > chunk) {
            target = out + column * row_step + strip * chunk_step + within;
            *target = add ? *target + sum : sum;
        }
    }
}
