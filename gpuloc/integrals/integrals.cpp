// One-electron integrals over contracted Gaussian shells up to g.
//
// The method is that of McMurchie and Davidson, "One- and two-electron integrals over Cartesian
// Gaussian functions" (1978). The product of two primitives with exponents a and b is a sum of
// Hermite Gaussians with exponent p = a + b, at the point P between their centres A and B.

#include "../device/lanes.h"

constexpr int MOST_L = 4, MOST_CARTESIAN = 15, MOST_HERMITE = 165, MOMENTS = 5;
constexpr double PI = 3.14159265358979323846;
// The Boys table has a row for each T = k / 8, which holds F_0(T) to F_15(T) and then exp(-T).
constexpr int BOYS_COLUMNS = 17, BOYS_TERMS = 8;

// One row of `Shells.table`. Its numbers are the centre, then the exponents from the smallest
// up, and then the coefficients.
struct Shell {
    int l, first_ao, width, primitives, numbers;
};

INLINE int cartesians(int l) { return (l + 1) * (l + 2) / 2; }
INLINE int hermite(int t, int u, int v) {
    const int order = t + u + v;
    return order * (order + 1) * (order + 2) / 6 + (u + v) * (u + v + 1) / 2 + v;
}

// The Hermite expansion of one pair of primitives, without its Gaussian prefactor.
struct Expansion {
    double exponent, centre[3], weight, e[3][MOST_L + 1][MOST_L + 1][2 * MOST_L + 2];
};

// Calls `work(la, lb)`. The s and p shells take most of the time, so they get copies of the work
// in which the two numbers are constants, and all its loops can be unrolled.
template <class Work> INLINE void for_momenta(int la, int lb, Work work) {
    if (la > 1 || lb > 1) work(la, lb);
    else if (la && lb) work(1, 1);
    else if (la) work(1, 0);
    else if (lb) work(0, 1);
    else work(0, 0);
}

// E(i + 1, j, t) = E(i, j, t - 1) / 2p + (P - A) E(i, j, t) + (t + 1) E(i, j, t + 1), and alike in j.
INLINE void raise(double* to, const double* from, int order, double half, double offset) {
    for (int t = 0; t <= order; ++t)
        to[t] = (t ? half * from[t - 1] : 0) + (t < order ? offset * from[t] : 0) +
                (t + 1 < order ? (t + 1) * from[t + 1] : 0);
}

// Calls `work(expansion)` for each pair of primitives whose prefactor is above exp(-cutoff).
template <class Work>
INLINE void each_primitive_pair(const Shell& a, int la, const double* first, const Shell& b, int lb,
                                const double* second, double cutoff, Work work) {
    double squared = 0;
    for (int x = 0; x < 3; ++x) squared += (first[x] - second[x]) * (first[x] - second[x]);
    // The angular factors let a pair of high l reach further.
    cutoff += 2.5 * (la + lb);
    Expansion pair;
    for (int i = 0; i < a.primitives; ++i)
        for (int j = 0; j < b.primitives; ++j) {
            const double alpha = first[3 + i], beta = second[3 + j];
            if (alpha * beta * squared > cutoff * (alpha + beta)) {
                if (!j) return;
                break;
            }
            const double inverse = 1 / (pair.exponent = alpha + beta);
            pair.weight = first[3 + a.primitives + i] * second[3 + b.primitives + j] *
                          exp(-alpha * beta * inverse * squared) * inverse;
            for (int x = 0; x < 3; ++x) {
                const double apart = second[x] - first[x];
                pair.centre[x] = first[x] + beta * inverse * apart;
                pair.e[x][0][0][0] = 1;
                for (int m = 0; m <= la; ++m) {
                    if (m) raise(pair.e[x][m][0], pair.e[x][m - 1][0], m, 0.5 * inverse, beta * inverse * apart);
                    for (int n = 1; n <= lb; ++n)
                        raise(pair.e[x][m][n], pair.e[x][m][n - 1], m + n, 0.5 * inverse, -alpha * inverse * apart);
                }
            }
            work(pair);
        }
}

// Calls `work(number, powers of a, powers of b)` for each pair of Cartesian functions.
template <class Work> INLINE void each_function_pair(int la, int lb, Work work) {
    int number = 0;
    for (int ax = la; ax >= 0; --ax)
        for (int ay = la - ax; ay >= 0; --ay)
            for (int bx = lb; bx >= 0; --bx)
                for (int by = lb - bx; by >= 0; --by) {
                    const int a[3] = {ax, ay, la - ax - ay}, b[3] = {bx, by, lb - bx - by};
                    work(number++, a, b);
                }
}

// The integral of AO i of shell a with AO j of shell b, from those of the Cartesian functions.
// Row i of `frames[l]` holds the Cartesian coefficients of AO i.
template <class Value>
INLINE Value in_aos(const Value* sums, const double* frames_a, int la, int i,
                    const double* frames_b, int lb, int j) {
    const double* left = frames_a + (la * MOST_CARTESIAN + i) * MOST_CARTESIAN;
    const double* right = frames_b + (lb * MOST_CARTESIAN + j) * MOST_CARTESIAN;
    if (la < 2 && lb < 2) return (left[i] * right[j]) * sums[i * cartesians(lb) + j];
    Value total = {};
    for (int m = 0; m < cartesians(la); ++m)
        for (int n = 0; left[m] != 0 && n < cartesians(lb); ++n)
            if (right[n] != 0) total = total + (left[m] * right[n]) * sums[m * cartesians(lb) + n];
    return total;
}

// The Boys function F_n(T), and exp(-T) if n > 0. Above a limit they are their asymptotic forms,
// and below it Taylor series about the nearest point of the table.
INLINE void boys(Lanes<double> t, int n, const double* table, Lanes<double>& value,
                 Lanes<double>& decay) {
    const double limit = 30 + 2 * n;
    Lanes<double> inverse;
    for (int lane = 0; lane < OWN_LANES; ++lane) {
        // Float32 has a far quicker root, and two of Newton's steps restore the other digits.
        const double far = larger(t[lane], limit);
        double root = 1 / sqrtf(far);
        root *= 1.5 - 0.5 * far * root * root;
        root *= 1.5 - 0.5 * far * root * root;
        value[lane] = 0.886226925452758014 * root, inverse[lane] = root * root;
    }
    for (int k = 0; k < n; ++k) value = (k + 0.5) * (value * inverse);
    decay = filled(0.);
    for (unsigned near = lanes_below(t, limit); near; near &= near - 1) {
        const int lane = lowest_lane(near), point = int(8 * t[lane] + 0.5);
        const double *row = table + point * BOYS_COLUMNS, step = 0.125 * point - t[lane];
        double sum = row[n + BOYS_TERMS - 1], series = 1;
        UNROLL for (int k = BOYS_TERMS - 1; k > 0; --k) {
            sum = row[n + k - 1] + step * (1. / k) * sum;
            series = 1 + step * (1. / k) * series;
        }
        value[lane] = sum;
        if (n) decay[lane] = series * row[BOYS_COLUMNS - 1];
    }
}

// The Hermite Coulomb integrals R(t, u, v) up to the order `top`, for one nucleus in each lane.
INLINE void coulomb(Lanes<double>* r, int top, double exponent, const Lanes<double>* apart,
                    const double* table) {
    Lanes<double> t = exponent * (apart[0] * apart[0] + apart[1] * apart[1] + apart[2] * apart[2]);
    Lanes<double> value, decay;
    boys(t, top, table, value, decay);
    double powers[2 * MOST_L + 1] = {1};
    for (int n = 1; n <= top; ++n) powers[n] = -2 * exponent * powers[n - 1];
    // R_n(t + 1, u, v) = t R_n+1(t - 1, u, v) + X R_n+1(t, u, v). From the highest order down, each
    // R_n can overwrite R_n+1.
    for (int n = top; n >= 0; --n) {
        for (int order = top - n; order > 0; --order)
            for (int x = order; x >= 0; --x)
                for (int y = order - x; y >= 0; --y) {
                    const int z = order - x - y, dx = x > 0, dy = !dx && y > 0, dz = !dx && !dy;
                    const int below = dx * x + dy * y + dz * z - 1;
                    Lanes<double> sum = apart[dy + 2 * dz] * r[hermite(x - dx, y - dy, z - dz)];
                    if (below) sum = sum + double(below) * r[hermite(x - 2 * dx, y - 2 * dy, z - 2 * dz)];
                    r[hermite(x, y, z)] = sum;
                }
        r[0] = powers[n] * value;
        if (n) value = (1. / (2 * n - 1)) * (2. * (t * value) + decay);
    }
}

// A number between -1 and 1 that depends on `key` with no pattern, and is not near 0.
INLINE double scrambled(unsigned key) {
    key = (key ^ (key >> 16)) * 0x7feb352du;
    key = (key ^ (key >> 15)) * 0x846ca68bu;
    key ^= key >> 16;
    return (key & 1 ? 1 : -1) * (0.5 + (key >> 8) * (0.5 / (1 << 24)));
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
        Index work = 0;
        for_momenta(a.l, b.l, [&](int la, int lb) UNROLLED {
            for (int k = 0; k < cartesians(la) * cartesians(lb); ++k) sums[k] = filled(0.);
            auto add_primitives = [&](const Expansion& e) UNROLLED {
                Lanes<double> apart[3];
                for (int x = 0; x < 3; ++x) apart[x] = filled(e.centre[x]) - load(own + x * width);
                coulomb(r, la + lb, e.exponent, apart, boys_table);
                work += 20 + (la + lb) * hermite(la + lb + 1, 0, 0);
                each_function_pair(la, lb, [&](int k, const int* i, const int* j) UNROLLED {
                    const double *x = e.e[0][i[0]][j[0]], *y = e.e[1][i[1]][j[1]];
                    const double* z = e.e[2][i[2]][j[2]];
                    Lanes<double> sum = sums[k];
                    for (int t = 0; t <= i[0] + j[0]; ++t)
                        for (int u = 0; u <= i[1] + j[1]; ++u)
                            for (int v = 0; v <= i[2] + j[2]; ++v, ++work)
                                sum = sum + (e.weight * x[t] * y[u] * z[v]) * r[hermite(t, u, v)];
                    sums[k] = sum;
                });
            };
            each_primitive_pair(a, la, numbers + a.numbers, b, lb, numbers + b.numbers, cutoff,
                                add_primitives);
        });
        const Lanes<double> charges = (2 * PI * weights[pair]) * load(own + 3 * width);
        for (int i = 0; i < a.width; ++i)
            for (int j = 0; j < b.width; ++j) {
                const Lanes<double> value = charges * in_aos(sums, frames, a.l, i, frames, b.l, j);
                const unsigned row = rows[pair] + i * b.width + j;
                if (!buckets) store(out + row * width + chunk * LANES, value);
                for (int k = 0; buckets && k < 3; ++k) {
                    const Index bucket = k * buckets + k / 2 + row % unsigned(buckets + k);
                    double* target = out + (chunk * (3 * buckets + 3) + bucket) * LANES;
                    add_to(target, scrambled(3 * row + k) * value);
                }
            }
    });
}

// Adds one pair of primitives to the Cartesian integrals of `count` operators from `first` on.
// The operators are 1, x, y, z and r², about the origin of the shells' centres.
INLINE void add_moments(double* sums, const Expansion& e, int la, int lb, int first, int count) {
    const double weight = e.weight * PI * sqrt(PI / e.exponent), spread = 0.5 / e.exponent;
    each_function_pair(la, lb, [&](int k, const int* i, const int* j) UNROLLED {
        double plain[3], terms[MOMENTS];
        for (int x = 0; x < 3; ++x) plain[x] = e.e[x][i[x]][j[x]][0];
        terms[0] = plain[0] * plain[1] * plain[2], terms[4] = 0;
        for (int x = 0; first + count > 1 && x < 3; ++x) {
            const double *c = e.e[x][i[x]][j[x]], at = e.centre[x];
            const double c1 = i[x] + j[x] > 0 ? c[1] : 0, c2 = i[x] + j[x] > 1 ? c[2] : 0;
            const double others = plain[(x + 1) % 3] * plain[(x + 2) % 3];
            terms[1 + x] = others * (c1 + at * c[0]);
            terms[4] += others * (2 * c2 + 2 * at * c1 + (at * at + spread) * c[0]);
        }
        for (int m = 0; m < count; ++m)
            sums[m * cartesians(la) * cartesians(lb) + k] += weight * terms[first + m];
    });
}

// out[m, μ, ν] = <μ|o_m|ν> for the first `moments` operators, between all shells of one basis and
// `count` shells of another, whose first AO is column 0. The elements of a pair whose primitives
// are all below exp(-cutoff) are left as they are. If the other shells are the first basis' own,
// `place` is the first one's number there, and pairs that occur twice are computed once.
KERNEL multipole_moments(const int* table, const double* numbers, const double* frames,
                         Index shells, const int* other_table, const double* other_numbers,
                         const double* other_frames, Index count, Index place, Index moments,
                         Index rows, Index columns, double cutoff, double* out) {
    const Shell *left = (const Shell*)table, *right = (const Shell*)other_table;
    each_element(shells * count, [&](Index item) {
        const Index row = item / count, column = item - row * count;
        const bool twice = place >= 0 && row >= place && row < place + count && row != place + column;
        if (twice && row < place + column) return;
        const Shell a = left[row], b = right[column];
        const Index mirror = b.first_ao * columns + a.first_ao - right[0].first_ao;
        const Index corner = a.first_ao * columns + b.first_ao - right[0].first_ao;
        double sums[MOST_CARTESIAN * MOST_CARTESIAN];
        for_momenta(a.l, b.l, [&](int la, int lb) UNROLLED {
            // The sums of high shells have room for only one operator at a time.
            const int size = cartesians(la) * cartesians(lb), together = la + lb < 4 ? moments : 1;
            for (int first = 0; first < moments; first += together) {
                bool found = false;
                auto add_primitives = [&](const Expansion& e) UNROLLED {
                    for (int k = 0; !found && k < size * together; ++k) sums[k] = 0;
                    add_moments(sums, e, la, lb, first, together);
                    found = true;
                };
                each_primitive_pair(a, la, numbers + a.numbers, b, lb, other_numbers + b.numbers,
                                    cutoff, add_primitives);
                for (int m = 0; found && m < together; ++m)
                    for (int i = 0; i < a.width; ++i)
                        for (int j = 0; j < b.width; ++j) {
                            const double value = in_aos(sums + m * size, frames, la, i, other_frames, lb, j);
                            out[((first + m) * rows + i) * columns + corner + j] = value;
                            if (twice) out[((first + m) * rows + j) * columns + mirror + i] = value;
                        }
            }
        });
    });
}
