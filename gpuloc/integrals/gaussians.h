// The mathematics of integrals over Gaussian shells, for both devices. The nuclear potentials are
// by McMurchie and Davidson's method, and the multipole moments by Obara and Saika's recurrence.
//
// The including file defines MOST_L, the highest angular momentum that it serves, and EACH_ORDER,
// which stands before each loop over orders and may unroll it.

#pragma once

constexpr int MOMENTS = 5, FRAME = 15, MOST_CARTESIAN = (MOST_L + 1) * (MOST_L + 2) / 2;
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

// The Hermite expansion of one pair of primitives. `weight` holds its Gaussian prefactor.
template <int A, int B> struct Expansion {
    double exponent, centre[3], weight, e[3][A + 1][B + 1][A + B + 1];
};

// Calls `work(la, lb)`. The s and p shells take most of the time, so they get copies of the work
// in which the two numbers are constants, and all its loops can be unrolled.
template <class Work> INLINE void for_momenta(int la, int lb, Work work) {
    if (la > 1 || lb > 1)
        work(la, lb);
    else if (la && lb)
        work(1, 1);
    else if (la)
        work(1, 0);
    else if (lb)
        work(0, 1);
    else
        work(0, 0);
}

// E(i + 1, j, t) = E(i, j, t - 1) / 2p + (P - A) E(i, j, t) + (t + 1) E(i, j, t + 1), and alike in
// j.
INLINE void raise(double* to, const double* from, int order, double half, double offset) {
    EACH_ORDER for (int t = 0; t <= order; ++t) to[t] = (t ? half * from[t - 1] : 0) +
                                                        (t < order ? offset * from[t] : 0) +
                                                        (t + 1 < order ? (t + 1) * from[t + 1] : 0);
}

// Two shells, with their `numbers`.
struct ShellPair {
    const Shell &a, &b;
    const double *first, *second;
};

INLINE double squared_distance(const ShellPair& pair) {
    double squared = 0;
    for (int x = 0; x < 3; ++x)
        squared += (pair.first[x] - pair.second[x]) * (pair.first[x] - pair.second[x]);
    return squared;
}

// Whether the prefactor of primitives i and j is above exp(−cutoff). The angular factors let a pair
// of high l reach further.
INLINE bool reaches(const ShellPair& pair, int i, int j, double squared, double cutoff) {
    const double alpha = pair.first[3 + i], beta = pair.second[3 + j];
    return alpha * beta * squared <= (cutoff + 2.5 * (pair.a.l + pair.b.l)) * (alpha + beta);
}

// The product of the two coefficients and the Gaussian prefactor, over the sum of the exponents.
INLINE double prefactor(const ShellPair& pair, int i, int j, double squared, double inverse) {
    return pair.first[3 + pair.a.primitives + i] * pair.second[3 + pair.b.primitives + j] *
           exp(-pair.first[3 + i] * pair.second[3 + j] * inverse * squared) * inverse;
}

// Calls `work(i, j, squared distance)` for each pair of primitives that `reaches`.
template <class Work>
INLINE void each_primitive_pair(const ShellPair& pair, double cutoff, Work work) {
    const double squared = squared_distance(pair);
    for (int i = 0; i < pair.a.primitives && reaches(pair, i, 0, squared, cutoff); ++i)
        for (int j = 0; j < pair.b.primitives && reaches(pair, i, j, squared, cutoff); ++j)
            work(i, j, squared);
}

template <class Out>
INLINE void expand(Out& out, const ShellPair& pair, int la, int lb, int i, int j, double squared) {
    const double alpha = pair.first[3 + i], beta = pair.second[3 + j], inverse = 1 / (alpha + beta);
    out.exponent = alpha + beta, out.weight = prefactor(pair, i, j, squared, inverse);
    EACH_ORDER for (int x = 0; x < 3; ++x) {
        const double apart = pair.second[x] - pair.first[x];
        out.centre[x] = pair.first[x] + beta * inverse * apart;
        out.e[x][0][0][0] = 1;
        EACH_ORDER for (int m = 0; m <= la; ++m) {
            if (m)
                raise(out.e[x][m][0], out.e[x][m - 1][0], m, 0.5 * inverse, beta * inverse * apart);
            EACH_ORDER for (int n = 1; n <= lb; ++n) raise(
                out.e[x][m][n], out.e[x][m][n - 1], m + n, 0.5 * inverse, -alpha * inverse * apart);
        }
    }
}

// Calls `work(number, powers of a, powers of b)` for each pair of Cartesian functions.
template <class Work> INLINE void each_function_pair(int la, int lb, Work work) {
    int number = 0;
    EACH_ORDER for (int ax = la; ax >= 0; --ax) EACH_ORDER for (int ay = la - ax; ay >= 0; --ay)
        EACH_ORDER for (int bx = lb; bx >= 0; --bx)
            EACH_ORDER for (int by = lb - bx; by >= 0; --by) {
        const int a[3] = {ax, ay, la - ax - ay}, b[3] = {bx, by, lb - bx - by};
        work(number++, a, b);
    }
}

// The integral of AO i of shell a with AO j of shell b, from those of the Cartesian functions.
// Row i of `frames[l]` holds the Cartesian coefficients of AO i.
template <class Value>
INLINE Value in_aos(const Value* sums, const double* frames_a, int la, int i,
                    const double* frames_b, int lb, int j) {
    const double* left = frames_a + (la * FRAME + i) * FRAME;
    const double* right = frames_b + (lb * FRAME + j) * FRAME;
    if (la < 2 && lb < 2) return (left[i] * right[j]) * sums[i * cartesians(lb) + j];
    Value total = {};
    for (int m = 0; m < cartesians(la); ++m)
        for (int n = 0; left[m] != 0 && n < cartesians(lb); ++n)
            if (right[n] != 0) total = total + (left[m] * right[n]) * sums[m * cartesians(lb) + n];
    return total;
}

// From this T on, the Boys function F_n(T) has its asymptotic form, and exp(−T) is negligible.
INLINE double boys_limit(int n) { return 30 + 2 * n; }
constexpr double HALF_ROOT_PI = 0.886226925452758014;

// Float32 has a far quicker root, and two of Newton's steps restore the other digits.
INLINE double inverse_root(double x) {
    double root = 1 / sqrtf(x);
    root *= 1.5 - 0.5 * x * root * root;
    return root * (1.5 - 0.5 * x * root * root);
}

// F_n(T) below the limit, and exp(−T) if n > 0, as Taylor series about a point of the table.
INLINE void boys_series(double t, int n, const double* table, double& value, double& decay) {
    const int point = int(8 * t + 0.5);
    const double *row = table + point * BOYS_COLUMNS, step = 0.125 * point - t;
    double sum = row[n + BOYS_TERMS - 1], series = 1;
    UNROLL for (int k = BOYS_TERMS - 1; k > 0; --k) {
        sum = row[n + k - 1] + step * (1. / k) * sum;
        series = 1 + step * (1. / k) * series;
    }
    value = sum;
    if (n) decay = series * row[BOYS_COLUMNS - 1];
}

// The Hermite Coulomb integrals R(t, u, v) up to the order `top`, from F_top(t) and exp(−t).
template <class Value>
INLINE void coulomb(Value* r, int top, double exponent, const Value* apart, const Value& t,
                    Value value, const Value& decay) {
    double powers[2 * MOST_L + 1] = {1};
    EACH_ORDER for (int n = 1; n <= top; ++n) powers[n] = -2 * exponent * powers[n - 1];
    // R_n(t + 1, u, v) = t R_n+1(t - 1, u, v) + X R_n+1(t, u, v). From the highest order down, each
    // R_n can overwrite R_n+1.
    EACH_ORDER for (int n = top; n >= 0; --n) {
        EACH_ORDER for (int order = top - n; order > 0; --order)
            EACH_ORDER for (int x = order; x >= 0; --x)
                EACH_ORDER for (int y = order - x; y >= 0; --y) {
            const int z = order - x - y, dx = x > 0, dy = !dx && y > 0, dz = !dx && !dy;
            const int below = dx * x + dy * y + dz * z - 1;
            Value sum = apart[dy + 2 * dz] * r[hermite(x - dx, y - dy, z - dz)];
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

// Which of the sketch's 3 × buckets + 3 rows a row of integrals is added to, for k = 0, 1 and 2.
INLINE unsigned bucket_of(unsigned row, int k, unsigned buckets) {
    return k * buckets + k / 2 + row % (buckets + k);
}

// Adds one pair of primitives to the Cartesian integrals of `count` operators from `first` on.
// The operators are 1, x, y, z and r², about the origin of the shells' centres.
INLINE void add_moments(double* sums, const ShellPair& pair, int la, int lb, int p, int q,
                        double squared, int first, int count) {
    const double alpha = pair.first[3 + p], beta = pair.second[3 + q], inverse = 1 / (alpha + beta);
    const double weight = prefactor(pair, p, q, squared, inverse) * PI * sqrt(PI * inverse),
                 half = 0.5 * inverse;
    // These are the overlaps along each axis. A factor x − B raises the second function's power.
    double s[3][MOST_L + 1][MOST_L + 3];
    const int top = first + count > 1 ? lb + 2 : lb;
    for (int x = 0; x < 3; ++x) {
        const double apart = (pair.second[x] - pair.first[x]) * inverse;
        s[x][0][0] = 1;
        for (int m = 0; m <= la; ++m) {
            if (m)
                s[x][m][0] =
                    beta * apart * s[x][m - 1][0] + (m > 1 ? (m - 1) * half * s[x][m - 2][0] : 0);
            for (int n = 1; n <= top; ++n)
                s[x][m][n] = -alpha * apart * s[x][m][n - 1] +
                             (n > 1 ? (n - 1) * half * s[x][m][n - 2] : 0) +
                             (m ? m * half * s[x][m - 1][n - 1] : 0);
        }
    }
    each_function_pair(la, lb, [&](int k, const int* i, const int* j) UNROLLED {
        double plain[3], terms[MOMENTS] = {};
        for (int x = 0; x < 3; ++x) plain[x] = s[x][i[x]][j[x]];
        terms[0] = plain[0] * plain[1] * plain[2];
        for (int x = 0; first + count > 1 && x < 3; ++x) {
            const double *c = s[x][i[x]] + j[x], at = pair.second[x];
            const double others = plain[(x + 1) % 3] * plain[(x + 2) % 3];
            terms[1 + x] = others * (c[1] + at * c[0]);
            terms[4] += others * (c[2] + 2 * at * c[1] + at * at * c[0]);
        }
        for (int m = 0; m < count; ++m)
            sums[m * cartesians(la) * cartesians(lb) + k] += weight * terms[first + m];
    });
}

// out[m, μ, ν] = <μ|o_m|ν> for the first `moments` operators, between all shells of one basis and
// `count` shells of another, whose first AO is column 0. `item` numbers the pairs of shells. The
// elements of a pair whose primitives are all below exp(−cutoff) are left as they are. If the other
// shells are the first basis' own, `place` is the first one's number there, and pairs that occur
// twice are computed once.
INLINE void moments_of_pair(Index item, const int* table, const double* numbers,
                            const double* frames, const int* other_table,
                            const double* other_numbers, const double* other_frames, Index count,
                            Index place, int moments, Index rows, Index columns, double cutoff,
                            double* out) {
    const Shell *left = (const Shell*)table, *right = (const Shell*)other_table;
    const Index row = item / count, column = item - row * count;
    const bool twice = place >= 0 && row >= place && row < place + count && row != place + column;
    if (twice && row < place + column) return;
    const Shell a = left[row], b = right[column];
    const Index mirror = b.first_ao * columns + a.first_ao - right[0].first_ao;
    const Index corner = a.first_ao * columns + b.first_ao - right[0].first_ao;

    const ShellPair pair{a, b, numbers + a.numbers, other_numbers + b.numbers};
    if (!reaches(pair, 0, 0, squared_distance(pair), cutoff)) return;
    constexpr int ROOM = MOST_L > 2 ? MOST_CARTESIAN * MOST_CARTESIAN : 9 * MOMENTS;
    double sums[ROOM];
    for_momenta(a.l, b.l, [&](int la, int lb) UNROLLED {
        // The sums of high shells have room for only one operator at a time.
        const int size = cartesians(la) * cartesians(lb),
                  together = size * moments <= ROOM ? moments : 1;
        for (int first = 0; first < moments; first += together) {
            for (int k = 0; k < size * together; ++k) sums[k] = 0;
            each_primitive_pair(pair, cutoff, [&](int p, int q, double squared) UNROLLED {
                add_moments(sums, pair, la, lb, p, q, squared, first, together);
            });
            for (int m = 0; m < together; ++m)
                for (int i = 0; i < a.width; ++i)
                    for (int j = 0; j < b.width; ++j) {
                        const double value =
                            in_aos(sums + m * size, frames, la, i, other_frames, lb, j);
                        out[((first + m) * rows + i) * columns + corner + j] = value;
                        if (twice) out[((first + m) * rows + j) * columns + mirror + i] = value;
                    }
        }
    });
}
