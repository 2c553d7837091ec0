// Products with operators that are stored as low-rank tiles. tiles.py describes the layout, and
// has the NumPy forms.

constexpr int SEGMENT = 32, PANEL = 4, MOST_RANK = 512, MOST_PRECISE_RANK = 128;

struct Tile {
    const int *first, *second, *starts;
    const float *tails, *reach, *singles;
    const double* doubles;
    const float* far_singles;
    const double* far_doubles;
    Index segments, panels;
};

// For one segment of `values` (pairs, rank): the largest element from each panel on, how many
// panels are kept in each precision, and its part in the tile's reach.
KERNEL measure_segments(const double* values, const int* pairs, Index segments, Index panels,
                        double least, float* tails, Index* counts, float* reach, double* tally) {
    each_element(segments, [&](Index segment) {
        const double* rows = values + segment * SEGMENT * panels * PANEL;
        float tail = 0;
        int kept = 0, precise = 0;
        for (Index panel = panels - 1; panel >= 0; --panel) {
            for (int row = 0; row < SEGMENT; ++row)
                for (int k = 0; k < PANEL; ++k)
                    tail = larger(tail, fabsf(rows[(row * panels + panel) * PANEL + k]));
            tails[segment * panels + panel] = tail > least ? tail : 0;
            kept += tail > least;
            precise += tail * SINGLE_ERROR > least;
        }
        counts[segment] = kept;
        counts[segments + segment] = smaller(precise, MOST_PRECISE_RANK / PANEL);
        for (int side = 0; kept && side < 2; ++side)
            for (int row = 0; row < SEGMENT; ++row)
                raise_to(reach + pairs[(side * segments + segment) * SEGMENT + row] / LANES, sqrtf(tail));
    });
}

template <class T>
INLINE void copy_segment(const double* rows, Index rank, const int* start, T* store) {
    T* target = store + (Index)start[0] * PANEL * SEGMENT;
    for (int k = 0; k < (start[1] - start[0]) * PANEL; ++k)
        for (int row = 0; row < SEGMENT; ++row) target[k * SEGMENT + row] = rows[row * rank + k];
}

KERNEL pack_segments(const double* values, Index segments, Index panels, const int* starts,
                     float* singles, double* doubles, double* tally) {
    each_element(segments, [&](Index segment) {
        const double* rows = values + segment * SEGMENT * panels * PANEL;
        copy_segment(rows, panels * PANEL, starts + segment, singles);
        copy_segment(rows, panels * PANEL, starts + segments + 1 + segment, doubles);
    });
}

// The number of leading panels in which some element is above `least`.
INLINE int panels_above(const float* tails, int stored, float least) {
    int count = 0;
    while (count < stored && tails[count] > least) ++count;
    return count;
}

// The largest product of a block's norm with the tile's reach on that block.
INLINE float reached(const Tile& tile, const float* norms, Index blocks, bool squared) {
    float most = 0;
    for (Index block = 0; block < blocks; ++block)
        most = larger(most, tile.reach[block] * norms[block] * (squared ? tile.reach[block] : 1));
    return most;
}

// moments[k] += Σ_pairs values[k, pair] × density[pair], for the panels `from` up to `to`.
template <class T>
INLINE void add_moments(Lanes<T>* moments, const T* values, int from, int to, const int* first,
                        const int* second, const T* left, const T* right) {
    Lanes<T> density[SEGMENT];
    for (int pair = 0; pair < SEGMENT; ++pair) {
        const Index mu = (Index)first[pair] * LANES, nu = (Index)second[pair] * LANES;
        density[pair] = load(left + mu) * load(right + nu);
        if (left != right)
            density[pair] = T(0.5) * (density[pair] + load(left + nu) * load(right + mu));
    }
    for (int k = from * PANEL; k < to * PANEL; k += PANEL) {
        Lanes<T> sums[PANEL] = {};
        four_rows(sums, values + k * SEGMENT, SEGMENT, 1, SEGMENT,
                  [&](int pair) { return density[pair]; });
        UNROLL for (int r = 0; r < PANEL; ++r) moments[k + r] = moments[k + r] + sums[r];
    }
}

// out[f] += Σ_k far[k, f] × moments[k].
template <class T>
INLINE void expand(double* out, const T* far, Index width, const Lanes<T>* moments, int rank) {
    for (Index f = 0; rank && f < width; f += 4) {
        Lanes<T> sums[4] = {};
        four_rows(sums, far + f, 1, width, rank, [&](int k) { return moments[k]; });
        UNROLL for (int r = 0; r < 4; ++r) add_to(out + (f + r) * LANES, widened(sums[r]));
    }
}

// out[chunk, f, lane] += <left|o_f|right> for each column.
KERNEL tile_elements(const Index* table, Index tiles, Index chunks, Index blocks, Index width,
                     const float* left, const double* left_doubles, const float* left_peaks,
                     const float* left_norms, const float* right, const double* right_doubles,
                     const float* right_peaks, const float* right_norms, double error,
                     const double* errors, Index columns, double* out, double* tally) {
    each_item(tiles, chunks, [&](Index number, Index chunk) {
        const Tile tile = ((const Tile*)table)[number];
        const float threshold = least_error(error, errors, columns, chunk);
        const float bound = reached(tile, left_norms + chunk * blocks, blocks, false) *
                            reached(tile, right_norms + chunk * blocks, blocks, false);
        if (bound <= threshold) return;
        const Index row = chunk * blocks * LANES, at = row * LANES;
        const float *on_left = left_peaks + row, *on_right = right_peaks + row;
        Lanes<float> rough[MOST_RANK];
        Lanes<double> precise[MOST_PRECISE_RANK];
        int rank = 0, precise_rank = 0;
        Index singles = 0, doubles = 0;
        for (Index segment = 0; segment < tile.segments; ++segment) {
            const float* tails = tile.tails + segment * tile.panels;
            if (tails[0] <= 0.1f * threshold) continue;
            const int *first = tile.first + segment * SEGMENT, *start = tile.starts + segment;
            const int *second = tile.second + segment * SEGMENT, *fine = start + tile.segments + 1;
            float density = 0;
            for (int pair = 0; pair < SEGMENT; ++pair)
                density += on_left[first[pair]] * on_right[second[pair]] +
                           on_left[second[pair]] * on_right[first[pair]];
            const float least = 8 * threshold / (density + 1e-30f);
            const int to = panels_above(tails, start[1] - start[0], least);
            const int from = left_doubles && right_doubles
                ? panels_above(tails, fine[1] - fine[0], least / SINGLE_ERROR) : 0;
            for (; precise_rank < from * PANEL; ++precise_rank) precise[precise_rank] = filled(0.);
            for (; rank < to * PANEL; ++rank) rough[rank] = filled(0.f);
            if (from)
                add_moments(precise, tile.doubles + (Index)fine[0] * PANEL * SEGMENT, 0, from,
                            first, second, left_doubles + at, right_doubles + at);
            if (to > from)
                add_moments(rough, tile.singles + (Index)start[0] * PANEL * SEGMENT, from, to,
                            first, second, left + at, right + at);
            singles += to - from, doubles += from;
        }
        expand(out + chunk * width * LANES, tile.far_singles, width, rough, rank);
        expand(out + chunk * width * LANES, tile.far_doubles, width, precise, precise_rank);
        count_work(tally, singles * PANEL * SEGMENT + rank * width,
                   doubles * PANEL * SEGMENT + precise_rank * width);
    });
}

// strengths[k] = Σ_f far[k, f] × weights[f], from `rank` on until `panels` panels are known.
template <class T>
INLINE void project(Lanes<T>* strengths, int& rank, int panels, const T* far, Index width,
                    const T* weights) {
    for (; rank < panels * PANEL; rank += PANEL) {
        UNROLL for (int r = 0; r < PANEL; ++r) strengths[rank + r] = filled(T(0));
        four_rows(strengths + rank, far + rank * width, width, 1, width,
                  [&](int f) { return load(weights + (Index)f * LANES); });
    }
}

// Forms each pair's potential from the panels `from` up to `to`, and applies it to the orbitals.
template <class T>
INLINE void apply_potentials(T* out, const T* values, int from, int to, const Lanes<T>* strengths,
                             const int* first, const int* second, const T* orbitals) {
    for (int pair = 0; pair < SEGMENT; pair += 4) {
        Lanes<T> potentials[4] = {};
        four_rows(potentials, values + from * PANEL * SEGMENT + pair, 1, SEGMENT,
                  (to - from) * PANEL, [&](int k) { return strengths[from * PANEL + k]; });
        UNROLL for (int r = 0; r < 4; ++r) {
            const Index mu = (Index)first[pair + r] * LANES, nu = (Index)second[pair + r] * LANES;
            add_to(out + mu, potentials[r] * load(orbitals + nu));
            add_to(out + nu, potentials[r] * load(orbitals + mu));
        }
    }
}

// The sum of the two outputs is twice Σ_f weights[f] o_f times the orbital, for each column.
// The errors are those allowed for weights of Euclidean length 1.
KERNEL tile_fields(const Index* table, Index tiles, Index chunks, Index blocks, Index width,
                   const float* orbitals, const double* orbital_doubles, const float* peaks,
                   const float* norms, const float* weights, const double* weight_doubles,
                   double error, const double* errors, Index columns, float* out,
                   double* out_doubles, double* tally) {
    each_item(tiles, chunks, [&](Index number, Index chunk) {
        const Tile tile = ((const Tile*)table)[number];
        const float threshold = least_error(error, errors, columns, chunk);
        if (reached(tile, norms + chunk * blocks, blocks, true) <= threshold) return;
        const Index row = chunk * blocks * LANES, at = row * LANES, own = chunk * width * LANES;
        Lanes<float> rough[MOST_RANK];
        Lanes<double> precise[MOST_PRECISE_RANK];
        int rank = 0, precise_rank = 0;
        Index singles = 0, doubles = 0;
        for (Index segment = 0; segment < tile.segments; ++segment) {
            const float* tails = tile.tails + segment * tile.panels;
            if (tails[0] <= 0.1f * threshold) continue;
            const int *first = tile.first + segment * SEGMENT, *start = tile.starts + segment;
            const int *second = tile.second + segment * SEGMENT, *fine = start + tile.segments + 1;
            float amplitude = 0;
            for (int pair = 0; pair < SEGMENT; ++pair)
                amplitude += peaks[row + first[pair]] + peaks[row + second[pair]];
            const float least = SEGMENT * threshold / (amplitude + 1e-30f);
            const int to = panels_above(tails, start[1] - start[0], least);
            const int from = panels_above(tails, fine[1] - fine[0], least / SINGLE_ERROR);
            if (from) {
                project(precise, precise_rank, from, tile.far_doubles, width, weight_doubles + own);
                apply_potentials(out_doubles + at, tile.doubles + (Index)fine[0] * PANEL * SEGMENT,
                                 0, from, precise, first, second, orbital_doubles + at);
            }
            if (to > from) {
                project(rough, rank, to, tile.far_singles, width, weights + own);
                apply_potentials(out + at, tile.singles + (Index)start[0] * PANEL * SEGMENT, from,
                                 to, rough, first, second, orbitals + at);
            }
            singles += to - from, doubles += from;
        }
        count_work(tally, singles * PANEL * SEGMENT + rank * width,
                   doubles * PANEL * SEGMENT + precise_rank * width);
    });
}
