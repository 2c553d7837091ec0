// The nuclear potentials of one class of pairs of shells, on a GPU. nuclear.py has the form that
// calls PySCF. It is compiled for the two angular momenta, LA ≥ LB.

#include "../device/gpu.h"

#define MOST_L LA
#define UNROLLED
// Up to two d shells, unrolled loops keep all sums in registers. Higher classes use the stack.
// Before Turing, the registers don't quite hold two d shells.
#if LA + LB < 4 || (LA + LB == 4 && !(defined(__CUDA_ARCH__) && __CUDA_ARCH__ < 750))
#define EACH_ORDER UNROLL
#else
#define EACH_ORDER ROLLED
#endif

#include "gaussians.h"

constexpr int TOP = LA + LB, WIDTH_A = (LA + 1) * (LA + 2) / 2, WIDTH_B = (LB + 1) * (LB + 2) / 2;
typedef Expansion<LA, LB> Primitives;
// So many pairs of primitives are expanded at a time, into shared memory.
constexpr int BATCH = sizeof(Primitives) <= 400 ? 32 : sizeof(Primitives) <= 1600 ? 8 : 4;

// Adds one pair of primitives to the Cartesian integrals with one nucleus.
INLINE void add_potentials(double* sums, const Primitives& e, const double* nucleus,
                           const double* boys_table) {
    double apart[3], r[(TOP + 1) * (TOP + 2) * (TOP + 3) / 6], value, decay = 0;
    UNROLL for (int x = 0; x < 3; ++x) apart[x] = e.centre[x] - nucleus[x];
    const double t = e.exponent * (apart[0] * apart[0] + apart[1] * apart[1] + apart[2] * apart[2]);
    if (t < boys_limit(TOP))
        boys_series(t, TOP, boys_table, value, decay);
    else {
        const double root = inverse_root(t);
        value = HALF_ROOT_PI * root;
        UNROLL for (int k = 0; k < TOP; ++k) value *= (k + 0.5) * (root * root);
    }
    coulomb(r, TOP, e.exponent, apart, t, e.weight * value, e.weight * decay);
    each_function_pair(LA, LB, [&](int k, const int* i, const int* j) {
        // The expansion of two s functions along an axis is 1, and needs no product.
        auto factor = [&](int x, int order) {
            return i[x] + j[x] ? e.e[x][i[x]][j[x]][order] : 1.;
        };
        // The loops' bounds are constants. With bounds that are known only once the outer loops are
        // unrolled, compiling for sm_100 and later takes minutes.
        EACH_ORDER for (int t = 0; t <= TOP; ++t) {
            if (t > i[0] + j[0]) continue;
            EACH_ORDER for (int u = 0; u <= TOP; ++u) {
                if (u > i[1] + j[1]) continue;
                double along_z = factor(2, 0) * r[hermite(t, u, 0)];
                EACH_ORDER for (int v = 1; v <= TOP; ++v) {
                    if (v <= i[2] + j[2]) along_z += factor(2, v) * r[hermite(t, u, v)];
                }
                sums[k] += factor(0, t) * factor(1, u) * along_z;
            }
        }
    });
}

// The integrals that integrals.cpp describes, for the `chosen` pairs, which are all of this class.
// A block takes one pair of shells, and a thread one nucleus.
KERNEL __launch_bounds__(128, 1)
    nuclear_potentials(const int* table, const double* numbers, const double* frames,
                       const double* boys_table, const Index* first, const Index* second,
                       const Index* rows, const double* weights, const Index* chosen,
                       const double* nuclei, Index width, Index buckets, double least,
                       double* out) {
    __shared__ Primitives expansions[BATCH];
    const Index pair = chosen[blockIdx.x], column = (Index)blockIdx.y * blockDim.x + threadIdx.x;
    const bool swapped = ((const Shell*)table)[first[pair]].l != LA, live = column < width;
    const Shell a = ((const Shell*)table)[swapped ? second[pair] : first[pair]];
    const Shell b = ((const Shell*)table)[swapped ? first[pair] : second[pair]];
    const ShellPair shells{a, b, numbers + a.numbers, numbers + b.numbers};
    double nucleus[4], sums[WIDTH_A * WIDTH_B] = {};
    UNROLL for (int x = 0; x < 4; ++x) nucleus[x] = live ? nuclei[x * width + column] : 0;
    for (int done = 0, count = a.primitives * b.primitives; done < count; done += BATCH) {
        const int batch = smaller(BATCH, count - done);
        if (done) __syncthreads();
        if (threadIdx.x < batch) {
            const int i = (done + threadIdx.x) / b.primitives,
                      j = (done + threadIdx.x) % b.primitives;
            const double squared = squared_distance(shells), cutoff = logf(weights[pair] / least);
            if (reaches(shells, i, j, squared, cutoff))
                expand(expansions[threadIdx.x], shells, LA, LB, i, j, squared);
            else
                expansions[threadIdx.x].exponent = 0;
        }
        __syncthreads();
        ROLLED for (int k = 0; live && k < batch;
                    ++k) if (__double_as_longlong(expansions[k].exponent))
            add_potentials(sums, expansions[k], nucleus, boys_table);
    }
    if (!live) return;
    const double charge = 2 * PI * weights[pair] * nucleus[3];
    const unsigned top = rows[pair];
    auto put = [&](int i, int j, double value) {
        const unsigned row = top + (swapped ? j * a.width + i : i * b.width + j);
        if (!buckets)
            out[row * width + column] = value;
        else
            ROLLED for (int k = 0; k < 3; ++k) {
                const Index bucket =
                    column / LANES * (3 * buckets + 3) + bucket_of(row, k, buckets);
                atomicAdd(out + bucket * LANES + column % LANES, scrambled(3 * row + k) * value);
            }
    };
    if constexpr (LA < 2) {
        const double factor = charge * frames[LA * FRAME * FRAME] * frames[LB * FRAME * FRAME];
        UNROLL for (int k = 0; k < WIDTH_A * WIDTH_B; ++k)
            put(k / WIDTH_B, k % WIDTH_B, factor * sums[k]);
    } else
        for (int i = 0; i < a.width; ++i) {
            double half[WIDTH_B] = {};
            EACH_ORDER for (int m = 0; m < WIDTH_A; ++m) {
                const double coefficient = frames[(LA * FRAME + i) * FRAME + m];
                if (__double_as_longlong(coefficient))
                    EACH_ORDER for (int n = 0; n < WIDTH_B; ++n) half[n] +=
                        coefficient * sums[m * WIDTH_B + n];
            }
            for (int j = 0; j < b.width; ++j) {
                double value = 0;
                EACH_ORDER for (int n = 0; n < WIDTH_B; ++n) value +=
                    frames[(LB * FRAME + j) * FRAME + n] * half[n];
                put(i, j, charge * value);
            }
        }
}
