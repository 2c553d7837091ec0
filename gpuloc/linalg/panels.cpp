// Screened matrix products. panels.py describes the layout, and has the NumPy forms.

#include "../device/cpu.h"

INLINE void copy_row(const double* __restrict__ row, float* __restrict__ rounded,
                     double* __restrict__ exact, int r) {
    VECTORIZED for (int lane = 0; lane < LANES; ++lane) rounded[r * LANES + lane] = row[lane];
    if (exact)
        VECTORIZED for (int lane = 0; lane < LANES; ++lane) exact[r * LANES + lane] = row[lane];
}

// The rows from `height` on are zero.
INLINE void copy_column(const double* column, Index step, int height, float* rounded, double* exact,
                        int lane) {
    for (int r = 0; r < LANES; ++r) {
        const double value = r < height ? column[r * step] : 0;
        rounded[r * LANES + lane] = value;
        if (exact) exact[r * LANES + lane] = value;
    }
}

INLINE void round_block(double* __restrict__ exact, bool add, float* __restrict__ rounded) {
    if (add)
        for (int k = 0; k < LANES * LANES; ++k) exact[k] += rounded[k];
    for (int k = 0; k < LANES * LANES; ++k) rounded[k] = exact[k];
}

template <int COUNT> INLINE float largest(const float* values) {
    float most = 0;
    VECTORIZED for (int k = 0; k < COUNT; ++k) most = larger(most, fabsf(values[k]));
    return most;
}

INLINE float row_peaks(const float* rounded, float* peaks) {
    float most = 0;
    for (int r = 0; r < LANES; ++r)
        most = larger(most, peaks[r] = largest<LANES>(rounded + r * LANES));
    return most;
}

// One thread copies one 16 x 16 block. Element (r, c) of the matrix lies at
// r × row_step + columns[c] × column_step. Without `matrix`, the elements are in `doubles` already,
// and with `add`, those of `singles` are added to them.
KERNEL pack_panels(const double* matrix, Index rows, Index count, Index row_step, Index column_step,
                   const Index* columns, Index blocks, Index add, float* singles, double* doubles,
                   float* peaks, float* norms) {
    const Index chunks = (count + LANES - 1) / LANES;
    each_element(chunks * blocks, [&](Index item) {
        // Neighbouring items read neighbouring memory.
        const Index chunk = row_step == 1 ? item / blocks : item % chunks;
        const Index block = row_step == 1 ? item % blocks : item / chunks;
        const Index corner = (chunk * blocks + block) * LANES;
        const int width = smaller<Index>(LANES, count - chunk * LANES);
        const int height = smaller<Index>(LANES, rows - block * LANES);
        float* rounded = singles + corner * LANES;
        double* exact = doubles ? doubles + corner * LANES : nullptr;
        if (matrix) {
            const double* source = matrix + block * LANES * row_step;
            const bool whole = width == LANES && height == LANES;
            if (whole && column_step == 1 && !columns)
                for (int r = 0; r < LANES; ++r)
                    copy_row(source + r * row_step + chunk * LANES, rounded, exact, r);
            else
                for (int lane = 0; lane < LANES; ++lane) {
                    const Index column = chunk * LANES + smaller(lane, width - 1);
                    const double* own = source + (columns ? columns[column] : column) * column_step;
                    copy_column(own, row_step, lane < width ? height : 0, rounded, exact, lane);
                }
        } else
            round_block(exact, add, rounded);
        norms[chunk * blocks + block] =
            peaks ? row_peaks(rounded, peaks + corner) : largest<LANES * LANES>(rounded);
    });
}

template <class T> INLINE void block_product(Lanes<T>* sums, const T* left, const T* right) {
    UNROLL for (int row = 0; row < LANES; row += 4) four_rows(
        sums + row, left + row, 1, LANES, LANES, [&](int k) { return load(right + k * LANES); });
}

// out = factor × leftᵀ right, with each column also times its entry of `scales` if they are given.
//
// A pair of blocks is skipped where the product of its norms is below the chunk's threshold, and
// is taken in float32 where that rounds by less than the threshold. Element (r, c) of `out` lies at
// r × row_step + c / 16 × chunk_step + c % 16. With `add` it keeps what it held, and with
// `symmetric` the blocks above the diagonal are copied from those below it.
KERNEL multiply_panels(const float* left, const double* left_doubles, const float* left_norms,
                       const float* right, const double* right_doubles, const float* right_norms,
                       double error, const double* errors, Index listed, double factor,
                       const double* scales, Index add, Index symmetric, Index blocks, Index rows,
                       Index columns, Index row_step, Index chunk_step, double* out) {
    const Index strips = (rows + LANES - 1) / LANES, chunks = (columns + LANES - 1) / LANES;
    each_item(strips, chunks, [&](Index strip, Index chunk) {
        if (symmetric && strip < chunk) return;
        Lanes<float> rough[LANES];
        Lanes<double> precise[LANES], scale = filled(factor);
        UNROLL for (int r = 0; r < LANES; ++r) rough[r] = filled(0.f), precise[r] = filled(0.);
        const float threshold = least_error(error, errors, listed, chunk);
        bool any = false;
        for (Index block = 0; block < blocks; ++block) {
            const Index a = strip * blocks + block, b = chunk * blocks + block;
            const float size = left_norms[a] * right_norms[b];
            if (size <= threshold) continue;
            constexpr int AREA = LANES * LANES;
            if (left_doubles && right_doubles && size * SINGLE_ERROR > threshold)
                block_product(precise, left_doubles + a * AREA, right_doubles + b * AREA);
            else
                block_product(rough, left + a * AREA, right + b * AREA);
            any = true;
        }
        if (add && !any) return;
        const Index first = chunk * LANES;
        const int lanes = smaller<Index>(LANES, columns - first);
        for (int lane = 0; scales && lane < lanes; ++lane) scale[lane] *= scales[first + lane];
        for (int r = 0; r < smaller<Index>(LANES, rows - strip * LANES); ++r) {
            Lanes<double> sum = scale * (precise[r] + widened(rough[r]));
            double* target = out + (strip * LANES + r) * row_step + chunk * chunk_step;
            if ((chunk + 1) * LANES <= columns)
                store(target, add ? sum + load(target) : sum);
            else
                for (int lane = 0; lane < lanes; ++lane)
                    target[lane] = sum[lane] + (add ? target[lane] : 0);
            precise[r] = sum;
        }
        for (int lane = 0; symmetric && strip > chunk && lane < lanes; ++lane) {
            double* target = out + (first + lane) * row_step + strip * chunk_step;
            for (int r = 0; r < smaller<Index>(LANES, rows - strip * LANES); ++r)
                target[r] = precise[r][lane] + (add ? target[r] : 0);
        }
    });
}
