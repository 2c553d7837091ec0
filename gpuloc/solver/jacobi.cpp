// Whole tournaments in small blocks, for the CPU alone. `solver.tournament` has the form that a
// GPU runs, one round at a time. The pairs of a round are disjoint, so turning them one after
// another gives the same result.

#include "../device/cpu.h"

template <class T> INLINE T raised(T x, Index power) {
    T out = 1;
    for (Index k = 0; k < power; ++k) out *= x;
    return out;
}

template <class T>
INLINE void turn(T* __restrict__ first, T* __restrict__ second, Index count, T cosine, T sine) {
    for (Index f = 0; f < count; ++f) {
        const T x = first[f], y = second[f];
        first[f] = cosine * x + sine * y, second[f] = cosine * y - sine * x;
    }
}

// The elements o_ii, o_jj and o_ij of `width` operators, for h = sign × x^power.
template <class T> struct Pair {
    T *ii, *jj, *ij;
    Index width, power;
    double sign;

    // `cpu.pair_sums` and `cpu.pair_angles`.
    double best_angle(double flat) const {
        double a = 0, b = 0;
        for (Index f = 0; f < width; ++f) {
            const double x = ii[f], y = jj[f], o = ij[f];
            const double u = raised(x, power - 2), v = raised(y, power - 2), change = u * x - v * y;
            a += 0.25 * (power - 1) * o * o * (u + v) - 0.125 * (x - y) * change;
            b += 0.5 * o * change;
        }
        return power * hypot(a, b) > flat ? 0.25 * atan2(sign * b, -sign * a) : 0;
    }

    double gain(double angle) const {
        const double sine = sin(angle), both = 2 * sine * cos(angle);
        double sum = 0;
        for (Index f = 0; f < width; ++f) {
            const double x = ii[f], y = jj[f], shift = both * ij[f] + sine * sine * (y - x);
            sum += raised(x + shift, power) - raised(x, power) +
                   (raised(y - shift, power) - raised(y, power));
        }
        return sign * sum;
    }

    // `tournament.safeguard`.
    double safe(double angle) const {
        const double whole = gain(angle), part = gain(0.25 * angle);
        return angle * (whole >= part ? whole > 0 : 0.25 * (part > 0));
    }

    void rotate(T cosine, T sine) const {
        const T both = cosine * sine, square = sine * sine;
        for (Index f = 0; f < width; ++f) {
            const T x = ii[f], y = jj[f], o = ij[f], shift = 2 * both * o + square * (y - x);
            ii[f] = x + shift, jj[f] = y - shift, ij[f] = o + both * (y - x) - 2 * square * o;
        }
    }
};

template <class T>
static void sweep_block(T* tensor, T* rotation, Index m, Index size, Index width,
                        const Index* rounds, Index power, double sign, double flat) {
    // Until the end, only the elements on and above the diagonal are kept up to date.
    auto at = [&](Index i, Index j) { return tensor + (i < j ? i * m + j : j * m + i) * width; };
    for (const Index* round = rounds; round < rounds + (m - 1) * m; round += m)
        for (Index seat = 0; seat < m / 2; ++seat) {
            const Index i = round[seat], j = round[m / 2 + seat];
            if (i >= size || j >= size) continue;
            const Pair<T> pair{at(i, i), at(j, j), at(i, j), width, power, sign};
            double angle = pair.best_angle(flat);
            if (angle && power > 3) angle = pair.safe(angle);
            if (!angle) continue;
            const T cosine = cos(angle), sine = sin(angle);
            pair.rotate(cosine, sine);
            for (Index k = 0; k < m; ++k) {
                turn(rotation + k * m + i, rotation + k * m + j, 1, cosine, sine);
                if (k != i && k != j) turn(at(i, k), at(j, k), width, cosine, sine);
            }
        }
    for (Index i = 0; i < m; ++i)
        for (Index j = 0; j < i; ++j) std::copy_n(at(i, j), width, tensor + (i * m + j) * width);
}

// One tournament in each of `count` blocks, whose arrays are given in one of the two precisions.
KERNEL sweep_blocks(float* tensor, float* rotation, double* tensor_doubles,
                    double* rotation_doubles, Index count, Index m, Index width, const Index* sizes,
                    const Index* rounds, Index power, double sign, double flat) {
    each_element(count, [&](Index block) {
        auto sweep = [&](auto* tensor, auto* rotation) {
            sweep_block(tensor + block * m * m * width, rotation + block * m * m, m, sizes[block],
                        width, rounds, power, sign, flat);
        };
        if (tensor)
            sweep(tensor, rotation);
        else
            sweep(tensor_doubles, rotation_doubles);
    });
}
