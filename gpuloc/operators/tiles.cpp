// Products with operators that are stored as low-rank tiles. tiles.py describes the layout, and
// has the NumPy forms.

#include "../device/cpu.h"

#include "tiles.h"

// For one segment of `values` (pairs, rank): the largest element from each panel on, how many
// panels are kept in each precision, and its part in the tile's reach.
KERNEL measure_segments(const double* values, const int* pairs, Index segments, Index panels,
                        double least, float* tails, Index* counts, float* reach) {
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
                raise_to(reach + pairs[(side * segments + segment) * SEGMENT + row] / LANES,
                         sqrtf(tail));
    });
}

template <class T>
INLINE void copy_segment(const double* rows, Index rank, const int* start, T* store) {
    T* target = store + (Index)start[0] * PANEL * SEGMENT;
    for (int k = 0; k < (start[1] - start[0]) * PANEL; ++k)
        for (int row = 0; row < SEGMENT; ++row) target[k * SEGMENT + row] = rows[row * rank + k];
}

KERNEL pack_segments(const double* values, Index segments, Index panels, const int* starts,
                     float* singles, double* doubles) {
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

// The largest norm among the blocks that the tile involves.
INLINE float touched(const Tile& tile, const float* norms, Index blocks) {
    float most = 0;
    for (Index block = 0; block < blocks; ++block)
        most = larger(most, tile.reach[block] > 0 ? norms[block] : 0);
    return most;
}

// A number for each column of a tile's `values` and each orbital of a chunk, as far as is needed.
struct Columns {
    Lanes<float> rough[MOST_RANK];
    Lanes<double> precise[MOST_PRECISE_RANK];
    int rank, precise_rank;
    // Less than this is left out. It is negative if the chunk doesn't reach the tile.
    float threshold;
};

// The sum of `term(k)` over a segment's pairs. Four sums are kept, so that none waits for another.
template <class Term> INLINE float over_pairs(Term term) {
    float sums[4] = {};
    for (int pair = 0; pair < SEGMENT; pair += 4)
        UNROLL for (int k = 0; k < 4; ++k) sums[k] += term(pair + k), keep_scalar(sums[k]);
    return sums[0] + sums[1] + sums[2] + sums[3];
}

// What is known of some columns on a tile's blocks of AOs, before any pair is looked at.
struct Presence {
    const float* norms;
    float largest, reached;
};

INLINE Presence presence_of(const Tile& tile, const float* norms, Index blocks) {
    return {norms, touched(tile, norms, blocks), reached(tile, norms, blocks, false)};
}

// A bound on the size of an element of the segment, times its pair's density. The pairs' first
// AOs lie in one block or a few, so this costs far less than looking at each pair.
INLINE float most_density(const Segment& own, const Presence& left, const Presence& right) {
    int low = own.first[0], high = low;
    VECTORIZED for (int k = 0; k < SEGMENT; ++k) low = smaller(low, own.first[k]),
                                                 high = larger(high, own.first[k]);
    if (high - low > 4 * LANES) return 1e30f;
    float on_left = 0, on_right = 0;
    for (int block = low / LANES; block <= high / LANES; ++block)
        on_left = larger(on_left, left.norms[block]),
        on_right = larger(on_right, right.norms[block]);
    const float size = own.tails[0], root = sqrtf(size);
    return on_left * smaller(size * right.largest, root * right.reached) +
           on_right * smaller(size * left.largest, root * left.reached);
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
                     const double* errors, Index columns, double* out) {
    each_group(tiles, chunks, [&](Index number, Index first_chunk, int count) {
        const Tile tile = ((const Tile*)table)[number];
        Columns all_moments[MOST_GROUP];
        Presence lefts[MOST_GROUP], rights[MOST_GROUP];
        float least_threshold = 1e30f;
        for (int member = 0; member < count; ++member) {
            Columns& moments = all_moments[member];
            const Index chunk = first_chunk + member;
            const float threshold = least_error(error, errors, columns, chunk);
            lefts[member] = presence_of(tile, left_norms + chunk * blocks, blocks);
            rights[member] = presence_of(tile, right_norms + chunk * blocks, blocks);
            const float bound = lefts[member].reached * rights[member].reached;
            moments.rank = moments.precise_rank = 0,
            moments.threshold = bound > threshold ? threshold : -1;
            if (bound > threshold) least_threshold = smaller(least_threshold, threshold);
        }
        for (Index place = 0; least_threshold < 1e30f && place < tile.segments; ++place) {
            const Segment own = segment_of(tile, place);
            if (own.tails[0] <= 0.1f * least_threshold) continue;
            for (int member = 0; member < count; ++member) {
                Columns& moments = all_moments[member];
                if (moments.threshold < 0 || own.tails[0] <= 0.1f * moments.threshold) continue;
                if (SEGMENT * most_density(own, lefts[member], rights[member]) <=
                    8 * moments.threshold)
                    continue;
                const Index row = (first_chunk + member) * blocks * LANES, at = row * LANES;
                const float *on_left = left_peaks + row, *on_right = right_peaks + row;
                const float density = over_pairs([&](int k) {
                    return on_left[own.first[k]] * on_right[own.second[k]] +
                           on_left[own.second[k]] * on_right[own.first[k]];
                });
                const float least = 8 * moments.threshold / (density + 1e-30f);
                const int to = panels_above(own.tails, own.panels, least);
                const int from =
                    left_doubles && right_doubles
                        ? panels_above(own.tails, own.precise_panels, least / SINGLE_ERROR)
                        : 0;
                while (moments.precise_rank < from * PANEL)
                    moments.precise[moments.precise_rank++] = filled(0.);
                while (moments.rank < to * PANEL) moments.rough[moments.rank++] = filled(0.f);
                if (from)
                    add_moments(moments.precise, own.doubles, 0, from, own.first, own.second,
                                left_doubles + at, right_doubles + at);
                if (to > from)
                    add_moments(moments.rough, own.singles, from, to, own.first, own.second,
                                left + at, right + at);
            }
        }
        for (int member = 0; member < count; ++member) {
            const Columns& moments = all_moments[member];
            double* target = out + (first_chunk + member) * width * LANES;
            expand(target, tile.far_singles, width, moments.rough, moments.rank);
            expand(target, tile.far_doubles, width, moments.precise, moments.precise_rank);
        }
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

// A panel's share is guessed as this many times the largest of these few before it. The guess is
// never below the last number, which the fields' margin of error makes up for.
constexpr int RECENT = 3;
constexpr float SURPRISE = 2, LEAST_GUESS = 0.02f;

// The `peaks` and `norms` of panels whose columns are multiplied by `scales`.
KERNEL scaled_peaks(const float* singles, const float* scales, Index chunks, Index blocks,
                    float* peaks, float* norms) {
    each_element(chunks * blocks, [&](Index item) {
        const float* own = scales + item / blocks * LANES;
        float norm = 0;
        for (Index row = item * LANES; row < (item + 1) * LANES; ++row) {
            float peak = 0;
            VECTORIZED for (int lane = 0; lane < LANES; ++lane) peak =
                larger(peak, fabsf(singles[row * LANES + lane] * own[lane]));
            norm = larger(norm, peaks[row] = peak);
        }
        norms[item] = norm;
    });
}

// How strongly a chunk's weights drive each panel of a tile, as a share of their length.
struct Drive {
    float shares[MOST_RANK / PANEL];
    // A guess at the share of the next panel, whose strengths are not yet known.
    float next;
};

// Projects the weights on more panels, until the rest of a segment would add less than `least`.
INLINE void extend(Columns& strengths, Drive& drive, const Tile& tile, const Segment& own,
                   float least, Index width, const float* weights, const float* inverse_lengths) {
    for (int panel = strengths.rank / PANEL;
         panel < own.panels && own.tails[panel] * drive.next > least; ++panel) {
        project(strengths.rough, strengths.rank, panel + 1, tile.far_singles, width, weights);
        float share = 0;
        for (int k = panel * PANEL; k < strengths.rank; ++k) {
            Lanes<float> shares = strengths.rough[k] * load(inverse_lengths);
            VECTORIZED for (int lane = 0; lane < LANES; ++lane) share =
                larger(share, fabsf(shares[lane]));
        }
        drive.shares[panel] = share;
        for (int k = larger(0, panel - RECENT + 1); k < panel; ++k)
            share = larger(share, drive.shares[k]);
        // With few operators each column may be one of them, and then tells nothing of the next.
        const bool unknown = panel + 1 < RECENT || width < tile.panels * PANEL + LANES;
        drive.next = unknown ? 1 : smaller(1.f, larger(LEAST_GUESS, SURPRISE * share));
    }
}

// The number of leading panels, out of `count`, after which none adds more than `least`.
INLINE int panels_driven(const float* tails, const float* shares, int count, float least) {
    while (count && tails[count - 1] * shares[count - 1] <= least) --count;
    return count;
}

// The sum of the two outputs is twice Σ_f weights[f] o_f times the orbital, for each column.
// `peaks` and `norms` are those of the orbitals, each times its weights' length over its error.
KERNEL tile_fields(const Index* table, Index tiles, Index chunks, Index blocks, Index width,
                   const float* orbitals, const double* orbital_doubles, const float* peaks,
                   const float* norms, const float* weights, const double* weight_doubles,
                   const float* inverse_lengths, double margin, float* out, double* out_doubles) {
    each_group(tiles, chunks, [&](Index number, Index first_chunk, int count) {
        const Tile tile = ((const Tile*)table)[number];
        const float threshold = margin;
        Columns all_strengths[MOST_GROUP];
        Drive drives[MOST_GROUP];
        bool any = false;
        for (int member = 0; member < count; ++member) {
            Columns& strengths = all_strengths[member];
            const Index chunk = first_chunk + member;
            // No segment whose elements are below this can matter to the chunk.
            strengths.threshold =
                threshold / (2 * touched(tile, norms + chunk * blocks, blocks) + 1e-30f);
            if (reached(tile, norms + chunk * blocks, blocks, true) <= threshold)
                strengths.threshold = 1e30f;
            strengths.rank = strengths.precise_rank = 0, drives[member].next = 1;
            any |= strengths.threshold < 1e30f;
        }
        for (Index place = 0; any && place < tile.segments; ++place) {
            const Segment own = segment_of(tile, place);
            for (int member = 0; member < count; ++member) {
                Columns& strengths = all_strengths[member];
                if (own.tails[0] <= strengths.threshold) continue;
                const Index row = (first_chunk + member) * blocks * LANES, at = row * LANES;
                const Index weight = (first_chunk + member) * width * LANES;
                const float amplitude =
                    1e-30f + over_pairs([&](int k) {
                                 return peaks[row + own.first[k]] + peaks[row + own.second[k]];
                             }) / SEGMENT;
                const float least = threshold / amplitude, *shares = drives[member].shares;
                extend(strengths, drives[member], tile, own, least, width, weights + weight,
                       inverse_lengths + (first_chunk + member) * LANES);
                const int to = panels_driven(own.tails, shares,
                                             smaller(own.panels, strengths.rank / PANEL), least);
                const int from = panels_driven(own.tails, shares, smaller(own.precise_panels, to),
                                               least / SINGLE_ERROR);
                if (from) {
                    project(strengths.precise, strengths.precise_rank, from, tile.far_doubles,
                            width, weight_doubles + weight);
                    apply_potentials(out_doubles + at, own.doubles, 0, from, strengths.precise,
                                     own.first, own.second, orbital_doubles + at);
                }
                if (to > from)
                    apply_potentials(out + at, own.singles, from, to, strengths.rough, own.first,
                                     own.second, orbitals + at);
            }
        }
    });
}
