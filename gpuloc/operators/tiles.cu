// Products with low-rank tiles on a GPU. tiles.py describes the layout and has the NumPy forms,
// and stacked_tiles.py launches the products.

#include "../device/gpu.h"
#include "tiles.h"

// For one segment of `values` (pairs, rank): the largest element from each panel on, how many
// panels are kept in each precision, and its part in the tile's reach. A thread takes one panel.
KERNEL measure_segments(const double* values, const int* pairs, Index segments, Index panels,
                        double least, float* tails, Index* counts, float* reach) {
    __shared__ float sizes[MOST_RANK / PANEL];
    const Index segment = blockIdx.x;
    const int panel = threadIdx.x;
    if (panel < panels) {
        float size = 0;
        UNROLL_EIGHT for (int row = 0; row < SEGMENT; ++row) {
            const Four<double> four =
                load_four(values + ((segment * SEGMENT + row) * panels + panel) * PANEL);
            UNROLL for (int k = 0; k < PANEL; ++k) size = fmaxf(size, fabsf(four.at[k]));
        }
        sizes[panel] = size;
    }
    __syncthreads();
    if (panel >= 2 * SEGMENT && panel >= panels) return;
    const float limit = least;
    float largest = 0, tail = 0;
    int kept = 0, precise = 0;
    for (int other = 0; other < panels; ++other) {
        const float size = sizes[other];
        largest = fmaxf(largest, size);
        if (other >= panel) tail = fmaxf(tail, size);
        if (size > limit) kept = other + 1;
        if (size * SINGLE_ERROR > limit) precise = other + 1;
    }
    if (panel < panels) tails[segment * panels + panel] = tail > limit ? tail : 0;
    if (!panel)
        counts[segment] = kept,
        counts[segments + segment] = smaller(precise, MOST_PRECISE_RANK / PANEL);
    if (kept && panel < 2 * SEGMENT) {
        const int ao = pairs[(panel / SEGMENT * segments + segment) * SEGMENT + panel % SEGMENT];
        // Numbers that aren't negative are ordered as their bits are.
        atomicMax((int*)reach + ao / LANES, __float_as_int(sqrtf(largest)));
    }
}

// A block copies one segment, and a warp one panel: each thread reads a whole sector of its row.
KERNEL pack_segments(const double* values, Index segments, Index panels, const int* starts,
                     float* singles, double* doubles) {
    const int *start = starts + blockIdx.x, *fine = start + segments + 1, pair = threadIdx.x % WARP;
    const double* row = values + ((Index)blockIdx.x * SEGMENT + pair) * panels * PANEL;
    for (int panel = threadIdx.x / WARP; panel < start[1] - start[0]; panel += blockDim.x / WARP) {
        const Four<double> four = load_four(row + panel * PANEL);
        UNROLL for (int k = 0; k < PANEL; ++k) {
            singles[(((Index)start[0] + panel) * PANEL + k) * SEGMENT + pair] = four.at[k];
            if (panel < fine[1] - fine[0])
                doubles[(((Index)fine[0] + panel) * PANEL + k) * SEGMENT + pair] = four.at[k];
        }
    }
}

// The `peaks` and `norms` of panels whose columns are multiplied by `scales`. A thread takes a row.
KERNEL scaled_peaks(const float* singles, const float* scales, Index blocks, float* peaks,
                    float* norms) {
    __shared__ float sizes[128];
    const Index chunk = blockIdx.y, row = thread_number(), at = chunk * blocks * LANES + row;
    float peak = 0;
    if (row < blocks * LANES) {
        UNROLL for (int lane = 0; lane < LANES; lane += 4) {
            const Four<float> a = load_four(singles + at * LANES + lane),
                              b = load_four(scales + chunk * LANES + lane);
            UNROLL for (int k = 0; k < 4; ++k) peak = fmaxf(peak, fabsf(a.at[k] * b.at[k]));
        }
        peaks[at] = peak;
    }
    sizes[threadIdx.x] = peak;
    __syncthreads();
    if (row % LANES || row >= blocks * LANES) return;
    UNROLL for (int k = 1; k < LANES; ++k) peak = fmaxf(peak, sizes[threadIdx.x + k]);
    norms[at / LANES] = peak;
}

// What is known of a chunk on a tile's blocks of AOs: its largest norm there, and the largest
// products of a norm with the tile's reach and with the square of that.
struct Presence {
    float largest, reached, reached_twice;
};

// out[tile, chunk] is that `Presence`. One warp makes each.
KERNEL tile_presence(const Index* table, const float* norms, Index blocks, float* out) {
    const float *reach = ((const Tile*)table)[blockIdx.y].reach, *own = norms + blockIdx.x * blocks;
    Presence most = {};
    for (Index block = threadIdx.x; block < blocks; block += WARP) {
        const float far = reach[block], norm = far > 0 ? own[block] : 0;
        most = {fmaxf(most.largest, norm), fmaxf(most.reached, far * norm),
                fmaxf(most.reached_twice, far * far * norm)};
    }
    most = {warp_max(most.largest), warp_max(most.reached), warp_max(most.reached_twice)};
    if (!threadIdx.x) ((Presence*)out)[blockIdx.y * gridDim.x + blockIdx.x] = most;
}

// out[chunk, panel] is the largest of the panel's `strengths` (rank, columns) in that chunk, each
// as a share of the length of its column's weights.
KERNEL panel_shares(const float* strengths, const float* inverse_lengths, Index chunks,
                    Index panels, float* out) {
    const Index chunk = thread_number() % chunks, panel = thread_number() / chunks;
    if (panel >= panels) return;
    float share = 0;
    UNROLL for (int lane = 0; lane < LANES; lane += 4) {
        const Four<float> inverse = load_four(inverse_lengths + chunk * LANES + lane);
        UNROLL for (int r = 0; r < PANEL; ++r) {
            const Four<float> four =
                load_four(strengths + ((panel * PANEL + r) * chunks + chunk) * LANES + lane);
            UNROLL for (int k = 0; k < 4; ++k) share =
                fmaxf(share, fabsf(four.at[k] * inverse.at[k]));
        }
    }
    out[chunk * panels + panel] = share;
}

// A block of the two products takes one chunk, and one slab of a tile's segments.
constexpr int THREADS = 256, SLAB = THREADS / 4;

// One row of `StackedTiles.slabs`. The rows are where the tile's begin in the two stacked factors.
struct Slab {
    int tile, first_segment, row, precise_row;
};

// How many of each segment's panels matter, and how many of those need float64. Four threads
// share a segment, and each writes what it has found.
struct Needs {
    Four<float> sizes[SLAB];
    Four<int> panels[SLAB], precise_panels[SLAB];
};

INLINE int most_of(Four<int> four) {
    return max(max(four.at[0], four.at[1]), max(four.at[2], four.at[3]));
}

// A panel matters if its tail, times its `share(panel)` of at most 1, times the sum of
// `size(mu, nu)` over the pairs, is above `threshold`. No tail at or below `least_tail` does.
template <class Size, class Share>
INLINE void screen(Needs& needs, const Tile& tile, const Slab& slab, float threshold,
                   float least_tail, Size size, Share share) {
    const int place = threadIdx.x / 4, part = threadIdx.x % 4;
    const Index number = slab.first_segment + place;
    const bool wanted = number < tile.segments && tile.tails[number * tile.panels] > least_tail;
    Segment segment = {};
    float sum = 0;
    if (wanted) {
        segment = segment_of(tile, number);
        UNROLL for (int pair = 0; pair < SEGMENT; pair += 16) {
            const Four<int> mu = load_four(segment.first + pair + 4 * part),
                            nu = load_four(segment.second + pair + 4 * part);
            UNROLL for (int k = 0; k < 4; ++k) sum += size(mu.at[k], nu.at[k]);
        }
    }
    needs.sizes[place].at[part] = sum;
    __syncthreads();
    const Four<float> sums = needs.sizes[place];
    sum = sums.at[0] + sums.at[1] + sums.at[2] + sums.at[3];
    int panels = 0, precise_panels = 0;
    for (int panel = part; panel < segment.panels; panel += 4) {
        const float bound = segment.tails[panel] * sum;
        if (bound <= threshold) break;
        const float term = bound * share(panel);
        if (term > threshold) panels = panel + 1;
        if (term * SINGLE_ERROR > threshold && panel < segment.precise_panels)
            precise_panels = panel + 1;
    }
    needs.panels[place].at[part] = panels, needs.precise_panels[place].at[part] = precise_panels;
    __syncthreads();
}

// moments[k] += Σ_pairs values[k, pair] × density[pair], for the panels `from` up to `to`. A thread
// takes one column, and keeps its densities in registers.
template <class T>
INLINE void add_moments(T* moments, Index step, const T* values, int from, int to,
                        const Segment& segment, const T* left, const T* right) {
    // In float64 the pairs come in two halves, or they would take too many registers.
    constexpr int PAIRS = SEGMENT * sizeof(float) / sizeof(T);
    ROLLED for (int first = 0; first < SEGMENT; first += PAIRS) {
        T density[PAIRS];
        UNROLL for (int pair = 0; pair < PAIRS; pair += 4) {
            const Four<int> mu = load_four(segment.first + first + pair),
                            nu = load_four(segment.second + first + pair);
            UNROLL for (int k = 0; k < 4; ++k) {
                const int a = mu.at[k] * LANES, b = nu.at[k] * LANES;
                density[pair + k] = left[a] * right[b];
                if (left != right) density[pair + k] += left[b] * right[a];
            }
        }
        const T factor = left == right ? 1 : 0.5;
        for (int k = from * PANEL; k < to * PANEL; k += 2) {
            T sums[2] = {};
            UNROLL for (int pair = 0; pair < PAIRS; pair += 4) UNROLL for (int r = 0; r < 2; ++r) {
                const Four<T> four = load_four(values + (k + r) * SEGMENT + first + pair);
                UNROLL for (int j = 0; j < 4; ++j) sums[r] += four.at[j] * density[pair + j];
            }
            UNROLL for (int r = 0; r < 2; ++r)
                atomicAdd(moments + (k + r) * step, factor * sums[r]);
        }
    }
}

// The moments (stacked rank, columns) of each column's density, in the two precisions. Their
// products with the stacked factors are <left|o_f|right>. Half a warp takes each segment.
// Before Turing, two blocks on a multiprocessor would leave it too few registers.
#if defined(__CUDA_ARCH__) && __CUDA_ARCH__ < 750
constexpr int MOMENT_BLOCKS = 1;
#else
constexpr int MOMENT_BLOCKS = 2;
#endif
KERNEL __launch_bounds__(THREADS, MOMENT_BLOCKS)
    tile_moments(const Index* table, const int* slabs, Index chunks, Index blocks,
                 const float* left, const double* left_doubles, const float* left_peaks,
                 const float* left_presence, const float* right, const double* right_doubles,
                 const float* right_peaks, const float* right_presence, double error,
                 const double* errors, Index columns, float* moments, double* precise_moments) {
    __shared__ Needs needs;
    __shared__ float allowed;
    const unsigned chunk = blockIdx.x % unsigned(chunks);
    const Index row = chunk * blocks * LANES, step = chunks * LANES;
    const Slab& slab = ((const Slab*)slabs)[blockIdx.x / unsigned(chunks)];
    const Presence a = ((const Presence*)left_presence)[slab.tile * chunks + chunk];
    const Presence b = ((const Presence*)right_presence)[slab.tile * chunks + chunk];
    least_errors<1>(&allowed, error, errors, columns, chunk);
    const float threshold = allowed;
    if (a.reached * b.reached <= threshold) return;
    const Tile& tile = ((const Tile*)table)[slab.tile];
    const float *on_left = left_peaks + row, *on_right = right_peaks + row;
    const float least_tail =
        threshold * fmaxf(0.1f, 4 / (SEGMENT * a.largest * b.largest + 1e-30f));
    screen(
        needs, tile, slab, 8 * threshold, least_tail,
        [&](int mu, int nu) { return on_left[mu] * on_right[nu] + on_left[nu] * on_right[mu]; },
        [](int) { return 1.f; });
    const Index at = row * LANES + threadIdx.x % LANES,
                column = chunk * LANES + threadIdx.x % LANES;
    for (int place = threadIdx.x / LANES; place < SLAB; place += THREADS / LANES) {
        const int to = most_of(needs.panels[place]),
                  from = precise_moments ? most_of(needs.precise_panels[place]) : 0;
        if (!to) continue;
        const Segment segment = segment_of(tile, slab.first_segment + place);
        if (from)
            add_moments(precise_moments + slab.precise_row * step + column, step, segment.doubles,
                        0, from, segment, left_doubles + at, right_doubles + at);
        if (to > from)
            add_moments(moments + slab.row * step + column, step, segment.singles, from, to,
                        segment, left + at, right + at);
    }
}

// Forms each pair's potential from the panels `from` up to `to`, and applies it to the orbitals.
// A thread holds 8 pairs × 2 columns, so that eight threads add to one whole sector of `out`.
template <class T>
INLINE void apply_potentials(T* out, const T* values, int from, int to, const T* strengths,
                             Index step, const Segment& segment, const T* orbitals) {
    const int first = threadIdx.x % WARP / 8 * 8;
    T potentials[8][2] = {};
    for (int panel = from; panel < to; ++panel) UNROLL for (int r = 0; r < PANEL; ++r) {
            const int k = panel * PANEL + r;
            const T strength[2] = {strengths[k * step], strengths[k * step + 8]};
            UNROLL for (int pair = 0; pair < 8; pair += 4) {
                const Four<T> four = load_four(values + k * SEGMENT + first + pair);
                UNROLL for (int j = 0; j < 4; ++j) UNROLL for (int c = 0; c < 2; ++c)
                    potentials[pair + j][c] += four.at[j] * strength[c];
            }
        }
    UNROLL for (int pair = 0; pair < 8; pair += 4) {
        const Four<int> mu = load_four(segment.first + first + pair),
                        nu = load_four(segment.second + first + pair);
        T on_mu[4][2], on_nu[4][2], held[2] = {};
        UNROLL for (int j = 0; j < 4; ++j) UNROLL for (int c = 0; c < 2; ++c)
            on_mu[j][c] = orbitals[mu.at[j] * LANES + 8 * c],
            on_nu[j][c] = orbitals[nu.at[j] * LANES + 8 * c];
        UNROLL for (int j = 0; j < 4; ++j) UNROLL for (int c = 0; c < 2; ++c) {
            atomicAdd(out + nu.at[j] * LANES + 8 * c, potentials[pair + j][c] * on_mu[j][c]);
            // Neighbouring pairs mostly share their first AO, and are added to it together.
            held[c] += potentials[pair + j][c] * on_nu[j][c];
            if (j == 3 || mu.at[(j + 1) % 4] != mu.at[j])
                atomicAdd(out + mu.at[j] * LANES + 8 * c, held[c]), held[c] = 0;
        }
    }
}

// The sum of the two outputs gains twice Σ_f weights[f] o_f times the orbital, for each column.
// The strengths (stacked rank, columns) are the stacked factors times the weights. `peaks` and
// `presence` are those of the orbitals, each times its weights' length over its error. A warp
// takes each segment.
KERNEL __launch_bounds__(THREADS, 2)
    tile_fields(const Index* table, const int* slabs, Index chunks, Index blocks,
                const float* orbitals, const double* orbital_doubles, const float* peaks,
                const float* presence, const float* strengths, const double* precise_strengths,
                const float* shares, Index panels, double margin, float* out, double* out_doubles) {
    __shared__ Needs needs;
    const Index chunk = blockIdx.x % chunks, row = chunk * blocks * LANES, step = chunks * LANES;
    const Slab slab = ((const Slab*)slabs)[blockIdx.x / chunks];
    const Presence most = ((const Presence*)presence)[slab.tile * chunks + chunk];
    const float threshold = margin;
    if (most.reached_twice <= threshold) return;
    const Tile& tile = ((const Tile*)table)[slab.tile];
    const float *own_peaks = peaks + row, *own_shares = shares + chunk * panels + slab.row / PANEL;
    screen(
        needs, tile, slab, SEGMENT * threshold, threshold / (2 * most.largest),
        [&](int mu, int nu) { return own_peaks[mu] + own_peaks[nu]; },
        [&](int panel) { return own_shares[panel]; });
    const Index at = row * LANES + threadIdx.x % 8, column = chunk * LANES + threadIdx.x % 8;
    for (int place = threadIdx.x / WARP; place < SLAB; place += THREADS / WARP) {
        const int to = most_of(needs.panels[place]), from = most_of(needs.precise_panels[place]);
        if (!to) continue;
        const Segment segment = segment_of(tile, slab.first_segment + place);
        if (from)
            apply_potentials(out_doubles + at, segment.doubles, 0, from,
                             precise_strengths + slab.precise_row * step + column, step, segment,
                             orbital_doubles + at);
        if (to > from)
            apply_potentials(out + at, segment.singles, from, to,
                             strengths + slab.row * step + column, step, segment, orbitals + at);
    }
}
