// Integrals over Gaussian shells on the CPU. nuclear.py and moments.py have the forms that call
// PySCF.

#include "../device/cpu.h"

constexpr int MOST_L = 4, MOST_HERMITE = 165;
#define EACH_ORDER

#include "gaussians.h"

// The Boys function F_n(T), and exp(−T) if n > 0, for one nucleus in each lane.
INLINE void boys(Lanes<double> t, int n, const double* table, Lanes<double>& value,
                 Lanes<double>& decay) {
    const double limit = boys_limit(n);
    Lanes<double> inverse;
    for (int lane = 0; lane < LANES; ++lane) {
        const double root = inverse_root(larger(t[lane], limit));
        value[lane] = HALF_ROOT_PI * root, inverse[lane] = root * root;
    }
    for (int k = 0; k < n; ++k) value = (k + 0.5) * (value * inverse);
    decay = filled(0.);
    for (unsigned near = lanes_below(t, limit); near; near &= near - 1) {
        const int lane = lowest_lane(near);
        boys_series(t[lane], n, table, value[lane], decay[lane]);
    }
}

// weights[pair] × <μ| Z / |r - R| |ν> for each listed pair of shells and each nucleus.
//
// `nuclei` is (4, chunks × 16): x, y, z and Z. A pair's integrals go to the rows of `out` from
// rows[pair] on. With `buckets`, each row is instead added, with random weights, to three rows of
// a sketch that has 3 × buckets + 3 rows, and `out` is (chunks, that many rows, 16).
KERNEL nuclear_potentials(const int* table, const double* numbers, const double* frames,
                          const double* boys_table, const Index* first, const Index* second,
                          const Index* rows, const double* weights, Index pairs,
                          const double* nuclei, Index chunks, Index buckets, double least,
                          double* out) {
    const Index width = chunks * LANES;
    each_item(pairs, chunks, [&](Index pair, Index chunk) {
        const Shell a = ((const Shell*)table)[first[pair]], b = ((const Shell*)table)[second[pair]];
        const double *own = nuclei + chunk * LANES, cutoff = logf(weights[pair] / least);
        Lanes<double> sums[MOST_CARTESIAN * MOST_CARTESIAN], r[MOST_HERMITE];
        const ShellPair shells{a, b, numbers + a.numbers, numbers + b.numbers};
        for_momenta(a.l, b.l, [&](int la, int lb) UNROLLED {
            for (int k = 0; k < cartesians(la) * cartesians(lb); ++k) sums[k] = filled(0.);
            each_primitive_pair(shells, cutoff, [&](int p, int q, double squared) UNROLLED {
                Expansion<MOST_L, MOST_L> e;
                expand(e, shells, la, lb, p, q, squared);
                Lanes<double> apart[3];
                for (int x = 0; x < 3; ++x) apart[x] = filled(e.centre[x]) - load(own + x * width);
                const Lanes<double> argument =
                    e.exponent * (apart[0] * apart[0] + apart[1] * apart[1] + apart[2] * apart[2]);
                Lanes<double> value, decay;
                boys(argument, la + lb, boys_table, value, decay);
                coulomb(r, la + lb, e.exponent, apart, argument, value, decay);
                each_function_pair(la, lb, [&](int k, const int* i, const int* j) UNROLLED {
                    const double *x = e.e[0][i[0]][j[0]], *y = e.e[1][i[1]][j[1]];
                    const double* z = e.e[2][i[2]][j[2]];
                    Lanes<double> sum = sums[k];
                    for (int t = 0; t <= i[0] + j[0]; ++t)
                        for (int u = 0; u <= i[1] + j[1]; ++u)
                            for (int v = 0; v <= i[2] + j[2]; ++v)
                                sum = sum + (e.weight * x[t] * y[u] * z[v]) * r[hermite(t, u, v)];
                    sums[k] = sum;
                });
            });
        });
        const Lanes<double> charges = (2 * PI * weights[pair]) * load(own + 3 * width);
        for (int i = 0; i < a.width; ++i)
            for (int j = 0; j < b.width; ++j) {
                const Lanes<double> value = charges * in_aos(sums, frames, a.l, i, frames, b.l, j);
                const unsigned row = rows[pair] + i * b.width + j;
                if (!buckets) store(out + row * width + chunk * LANES, value);
                for (int k = 0; buckets && k < 3; ++k) {
                    const Index bucket = bucket_of(row, k, buckets);
                    double* target = out + (chunk * (3 * buckets + 3) + bucket) * LANES;
                    add_to(target, scrambled(3 * row + k) * value);
                }
            }
    });
}

// `moments_of_pair` for all pairs.
KERNEL multipole_moments(const int* table, const double* numbers, const double* frames,
                         Index shells, const int* other_table, const double* other_numbers,
                         const double* other_frames, Index count, Index place, Index moments,
                         Index rows, Index columns, double cutoff, double* out) {
    each_element(shells * count, [&](Index item) {
        moments_of_pair(item, table, numbers, frames, other_table, other_numbers, other_frames,
                        count, place, moments, rows, columns, cutoff, out);
    });
}
