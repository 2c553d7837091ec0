// Over-relaxed Jacobi sweeps of small blocks from 16 starts at once, one in each lane.
// The blocks come to the host, so this source is built for the CPU alone.

#include "../../device/cpu.h"

static_assert(LANES == 16, "restarts.py lays out 16 starts");
typedef Lanes<float> Starts;

INLINE Starts raised(const Starts& x, Index power) {
    Starts out = filled(1.f);
    for (Index k = 0; k < power; ++k) out = out * x;
    return out;
}

INLINE void turn(float* first, float* second, const Starts& cosine, const Starts& sine) {
    const Starts x = load(first), y = load(second);
    store(first, cosine * x + sine * y);
    store(second, cosine * y - sine * x);
}

// Sweeps for h = sign × x^power, until no pair turns by `still` or `relaxations` are used up.
// `tensor` (m, m, width, 16) is read and written only on and above its diagonal. Row i of `rows`
// (m, m, 16) is orbital i. `motion` (16) gets each start's largest tangent in the last sweep.
KERNEL sweep_starts(float* tensor, float* rows, float* motion, Index m, Index width,
                    const Index* pairs, Index count, const float* relaxations, Index sweeps,
                    Index power, double sign, double flat, double still) {
    const Index cell = width * LANES;
    auto at = [&](Index i, Index j) { return tensor + (i < j ? i * m + j : j * m + i) * cell; };
    each_element(1, [&](Index) {
        for (Index sweep = 0; sweep < sweeps; ++sweep) {
            Starts largest = filled(0.f);
            for (Index pair = 0; pair < count; ++pair) {
                const Index i = pairs[2 * pair], j = pairs[2 * pair + 1];
                float *ii = at(i, i), *jj = at(j, j), *ij = at(i, j);
                // These are A and B of `cpu.pair_sums`, without their common factor.
                Starts a = filled(0.f), b = a, cosine, sine;
                for (Index f = 0; f < cell; f += LANES) {
                    const Starts x = load(ii + f), y = load(jj + f), o = load(ij + f);
                    Starts change = x - y, curvature = filled(1.f);
                    if (power != 2) {
                        const Starts u = raised(x, power - 2), v = raised(y, power - 2);
                        change = u * x - v * y, curvature = 0.5f * (power - 1) * (u + v);
                    }
                    a = a + o * o * curvature - 0.25f * ((x - y) * change);
                    b = b + o * change;
                }
                const float relaxation = relaxations[sweep], side = sign, least = flat;
                float x[LANES], y[LANES], c[LANES], s[LANES], moved[LANES];
                store(x, -side * a), store(y, side * b), store(moved, largest);
                _Pragma("GCC unroll 1") for (int lane = 0; lane < LANES; ++lane) {
                    // Halving the angle of (−A, B) twice gives tan θ.
                    const float square = y[lane] * y[lane],
                                size = sqrtf(x[lane] * x[lane] + square);
                    const float half = x[lane] + size;
                    const float quarter = half + sqrtf(half * half + square) + 1e-30f;
                    const float tangent = (size > least ? y[lane] : 0.f) / quarter;
                    const float longer = relaxation * tangent;
                    moved[lane] = fmaxf(moved[lane], fabsf(tangent));
                    c[lane] = 1 / sqrtf(1 + longer * longer), s[lane] = longer * c[lane];
                }
                cosine = load(c), sine = load(s), largest = load(moved);
                const Starts both = cosine * sine, square = sine * sine;
                for (Index f = 0; f < cell; f += LANES) {
                    const Starts x = load(ii + f), y = load(jj + f), o = load(ij + f);
                    const Starts shift = 2.f * (both * o) + square * (y - x);
                    store(ii + f, x + shift), store(jj + f, y - shift);
                    store(ij + f, o + both * (y - x) - 2.f * (square * o));
                }
                for (Index k = 0; k < m; ++k) {
                    turn(rows + (i * m + k) * LANES, rows + (j * m + k) * LANES, cosine, sine);
                    if (k == i || k == j) continue;
                    float *ik = at(i, k), *jk = at(j, k);
                    for (Index f = 0; f < cell; f += LANES) turn(ik + f, jk + f, cosine, sine);
                }
            }
            store(motion, largest);
            if (*std::max_element(motion, motion + LANES) < still) break;
        }
    });
}
