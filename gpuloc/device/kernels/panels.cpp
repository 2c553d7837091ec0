// Screened matrix products. panels.py describes the layout, and has the NumPy forms.

// One thread copies one 16 x 16 block. Element (r, c) of the matrix lies at
// r × row_step + columns[c] × column_step.
KERNEL pack_panels(const double* matrix, Index rows, Index count, Index row_step,
                   Index column_step, const Index* columns, Index blocks, float* singles,
                   double* doubles, float* peaks, float* norms, double* tally) {
    const Index chunks = (count + LANES - 1) / LANES;
    each_element(chunks * blocks, [&](Index item) {
        // Neighbouring items read neighbouring memory.
        const Index chunk = row_step == 1 ? item / blocks : item % chunks;
        const Index block = row_step == 1 ? item % blocks : item / chunks;
        const int width = smaller<Index>(LANES, count - chunk * LANES);
        Index offsets[LANES];
        for (int lane = 0; lane < LANES; ++lane) {
            const Index column = chunk * LANES + smaller(lane, width - 1);
            offsets[lane] = (columns ? columns[column] : column) * column_step;
        }
        float norm = 0;
        for (Index row = block * LANES; row < (block + 1) * LANES; ++row) {
            const Index at = chunk * blocks * LANES + row;
            const double* source = matrix + smaller(row, rows - 1) * row_step;
            double values[LANES];
            if (row < rows && width == LANES && column_step == 1 && !columns)
                for (int lane = 0; lane < LANES; ++lane) values[lane] = source[offsets[0] + lane];
            else
                for (int lane = 0; lane < LANES; ++lane)
                    values[lane] = row < rows && lane < width ? source[offsets[lane]] : 0;
            float rounded[LANES], peak = 0;
            for (int lane = 0; lane < LANES; ++lane) rounded[lane] = values[lane];
            for (int lane = 0; lane < LANES; ++lane) singles[at * LANES + lane] = rounded[lane];
            for (int lane = 0; doubles && lane < LANES; ++lane) doubles[at * LANES + lane] = values[lane];
            for (int lane = 0; lane < LANES; ++lane) peak = larger(peak, fabsf(rounded[lane]));
            peaks[at] = peak;
            norm = larger(norm, peak);
        }
        norms[chunk * blocks + block] = norm;
    });
}

template <class T> INLINE void block_product(Lanes<T>* sums, const T* left, const T* right) {
    UNROLL for (int row = 0; row < LANES; row += 4)
        four_rows(sums + row, left + row, 1, LANES, LANES,
                  [&](int k) { return load(right + k * LANES); });
}

// out = leftᵀ right. A pair of blocks is skipped where the product of its norms is below the
// chunk's threshold, and is taken in float32 where that rounds by less than the threshold.
KERNEL multiply_panels(const float* left, const double* left_doubles, const float* left_norms,
                       const float* right, const double* right_doubles, const float* right_norms,
                       const float* thresholds, Index blocks, Index rows, Index columns,
                       double* out, double* tally) {
    const Index strips = (rows + LANES - 1) / LANES, chunks = (columns + LANES - 1) / LANES;
    each_item(strips, chunks, [&](Index strip, Index chunk) {
        Lanes<float> rough[LANES];
        Lanes<double> precise[LANES];
        UNROLL for (int r = 0; r < LANES; ++r) rough[r] = filled(0.f), precise[r] = filled(0.);
        const float threshold = thresholds[chunk];
        int singles = 0, doubles = 0;
        for (Index block = 0; block < blocks; ++block) {
            const Index a = strip * blocks + block, b = chunk * blocks + block;
            const float size = left_norms[a] * right_norms[b];
            if (size <= threshold) continue;
            constexpr int AREA = LANES * LANES;
            if (left_doubles && right_doubles && size * SINGLE_ERROR > threshold)
                block_product(precise, left_doubles + a * AREA, right_doubles + b * AREA), ++doubles;
            else
                block_product(rough, left + a * AREA, right + b * AREA), ++singles;
        }
        UNROLL for (int r = 0; r < LANES; ++r) {
            if (strip * LANES + r >= rows) break;
            Lanes<double> sum = precise[r] + widened(rough[r]);
            double* target = out + (strip * LANES + r) * columns + chunk * LANES;
            if ((chunk + 1) * LANES <= columns)
                store(target, sum);
            else
                for (int lane = 0; lane < OWN_LANES; ++lane)
                    if (chunk * LANES + first_lane() + lane < columns)
                        target[first_lane() + lane] = sum[lane];
        }
        count_work(tally, 256. * singles, 256. * doubles);
    });
}

// out[i, a, b] = Σ_m weights[i, m] matrices[m, neighbours[i, a], neighbours[i, b]].
KERNEL gather_blocks(const float* matrices, const float* weights, const Index* neighbours,
                     Index count, Index n, Index slots, float* out, double* tally) {
    each_element(n * slots, [&](Index row) {
        const Index i = row / slots;
        const Index* near = neighbours + i * slots;
        float* target = out + row * slots;
        for (Index b = 0; b < slots; ++b) target[b] = 0;
        for (Index m = 0; m < count; ++m) {
            const float* source = matrices + (m * n + neighbours[row]) * n;
            const float weight = weights[i * count + m];
            for (Index b = 0; b < slots; ++b) target[b] += weight * source[near[b]];
        }
    });
}
