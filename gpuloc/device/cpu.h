// What every kernel for the CPU begins with: vectors over a chunk's 16 columns, and threads.

#pragma once

#include <math.h>

#include <algorithm>
#include <atomic>
#include <thread>
#include <vector>
#ifdef __SSE2__
#include <xmmintrin.h>
#endif

#define KERNEL extern "C" void
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")
#define UNROLL_TWICE _Pragma("GCC unroll 2")
// Marks a lambda whose loops can be unrolled once it is inlined.
#define UNROLLED __attribute__((always_inline))
// Marks a short loop that GCC would otherwise unroll into scalar code before it tries vectors.
#define VECTORIZED _Pragma("GCC unroll 1")

#include "kernel.h"

#if defined(__AVX512F__)
constexpr int VECTOR_BYTES = 64;
#elif defined(__AVX__)
constexpr int VECTOR_BYTES = 32;
#else
constexpr int VECTOR_BYTES = 16;
#endif

template <class T> struct Lanes {
    typedef T Part __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(T))));
    static constexpr int WIDTH = VECTOR_BYTES / sizeof(T), PARTS = LANES / WIDTH;
    alignas(VECTOR_BYTES) Part part[PARTS];
    T& operator[](int lane) { return ((T*)part)[lane]; }
    // The compiler's own copy goes through memory in halves of vectors, which stalls the next load.
    Lanes() = default;
    UNROLLED Lanes(const Lanes& other) { *this = other; }
    UNROLLED Lanes& operator=(const Lanes& other) {
        UNROLL for (int p = 0; p < PARTS; ++p) part[p] = other.part[p];
        return *this;
    }
};
INLINE int lowest_lane(unsigned bits) { return __builtin_ctz(bits); }
// Without this the compiler loads a value again for each use, and the loads limit the speed.
template <class T> INLINE void keep_in_registers(Lanes<T>& value) {
#ifdef __AVX__
    UNROLL for (int p = 0; p < Lanes<T>::PARTS; ++p) asm("" : "+v"(value.part[p]));
#endif
}
// Without this the compiler gathers scattered numbers into vectors, which is slower than loads.
INLINE void keep_scalar(float& value) {
#ifdef __AVX__
    asm("" : "+v"(value));
#endif
}

static thread_local Index thread_count = 1;
extern "C" void set_threads(Index count) { thread_count = count; }

// Hands out ranges of 0 to `count`, at most `longest` each, to the threads.
template <class Work> static void share_out(Index count, Index longest, Work work) {
    const Index threads = std::min(thread_count, count);
    // Short ranges balance the threads, and long ones reuse what is in the cache.
    const Index length =
        std::max<Index>(1, std::min(longest, threads > 1 ? count / (8 * threads) : count));
    std::atomic<Index> next(0);
    auto worker = [&] {
#ifdef __SSE2__
        // Products of orbitals' tails underflow, and subnormal numbers are very slow.
        const unsigned mode = _mm_getcsr();
        _mm_setcsr(mode | 0x8040);
#endif
        for (Index first; (first = next.fetch_add(length)) < count;)
            work(first, std::min(count, first + length));
#ifdef __SSE2__
        _mm_setcsr(mode);
#endif
    };
    std::vector<std::thread> others;
    try {
        while ((Index)others.size() + 1 < threads) others.emplace_back(worker);
    } catch (const std::exception&) {
        // The system allows no more threads, so those that did start share the work.
    }
    worker();
    for (auto& other : others) other.join();
}

// Calls `work(i)` for each i below `count`. It uses no lanes.
template <class Work> INLINE void each_element(Index count, Work work) {
    share_out(count, 4096, [&](Index first, Index last) {
        for (Index i = first; i < last; ++i) work(i);
    });
}
// Calls `work(row, chunk)` for each combination. One thread takes all the rows of a chunk, in
// order, so `add_to` needs no lock for memory that belongs to the chunk.
template <class Work> INLINE void each_item(Index rows, Index chunks, Work work) {
    share_out(chunks, 8, [&](Index first, Index last) {
        for (Index row = 0; row < rows; ++row)
            for (Index chunk = first; chunk < last; ++chunk) work(row, chunk);
    });
}
// The same for `work(row, first chunk, count)`, which takes several chunks while a row's data is in
// the cache.
constexpr int MOST_GROUP = 4;
template <class Work> INLINE void each_group(Index rows, Index chunks, Work work) {
    const Index size = std::clamp<Index>(chunks / (3 * thread_count), 1, MOST_GROUP);
    each_item(rows, (chunks + size - 1) / size, [&](Index row, Index group) {
        work(row, group * size, std::min(size, chunks - group * size));
    });
}
template <class T> INLINE void add_to(T* target, const Lanes<T>& value) {
    UNROLL for (int p = 0; p < Lanes<T>::PARTS; ++p)((typename Lanes<T>::Part*)target)[p] +=
        value.part[p];
}
// Makes `target` at least `value`, which is not negative, whatever other threads do to it.
INLINE void raise_to(float* target, float value) {
    float held;
    __atomic_load(target, &held, __ATOMIC_RELAXED);
    while (held < value && !__atomic_compare_exchange(target, &held, &value, false,
                                                      __ATOMIC_RELAXED, __ATOMIC_RELAXED)) {
    }
}

#define EACH_PART UNROLL for (int p = 0; p < Lanes<T>::PARTS; ++p)

template <class T> INLINE Lanes<T> load(const T* source) {
    Lanes<T> out;
    EACH_PART out.part[p] = ((const typename Lanes<T>::Part*)source)[p];
    return out;
}
template <class T> INLINE void store(T* target, const Lanes<T>& value) {
    EACH_PART((typename Lanes<T>::Part*)target)[p] = value.part[p];
}
template <class T> INLINE Lanes<T> filled(T value) {
    Lanes<T> out;
    EACH_PART out.part[p] = value - typename Lanes<T>::Part{};
    return out;
}
template <class T> INLINE Lanes<T> operator+(Lanes<T> a, const Lanes<T>& b) {
    EACH_PART a.part[p] += b.part[p];
    return a;
}
template <class T> INLINE Lanes<T> operator-(Lanes<T> a, const Lanes<T>& b) {
    EACH_PART a.part[p] -= b.part[p];
    return a;
}
template <class T> INLINE Lanes<T> operator*(Lanes<T> a, const Lanes<T>& b) {
    EACH_PART a.part[p] *= b.part[p];
    return a;
}
template <class T> INLINE Lanes<T> operator*(T factor, Lanes<T> a) {
    EACH_PART a.part[p] *= factor;
    return a;
}
INLINE Lanes<double> widened(Lanes<float> value) {
    Lanes<double> out;
    UNROLL for (int lane = 0; lane < LANES; ++lane) out[lane] = value[lane];
    return out;
}
INLINE Lanes<double> widened(const Lanes<double>& value) { return value; }
// A bit for each of the lanes that is below `limit`.
INLINE unsigned lanes_below(Lanes<double>& values, double limit) {
    unsigned bits = 0;
    UNROLL for (int lane = 0; lane < LANES; ++lane) bits |= unsigned(values[lane] < limit) << lane;
    return bits;
}

// sums[r] += Σ_k matrix[r × row_step + k × column_step] × source(k), for four rows r.
// Every product here is built from this one loop, whose sums stay in registers.
template <class T, class Source>
INLINE void four_rows(Lanes<T>* sums, const T* matrix, Index row_step, Index column_step,
                      int length, Source source) {
    constexpr int ROWS = Lanes<T>::PARTS > 2 ? 2 : 4;
    UNROLL for (int first = 0; first < 4; first += ROWS) {
        Lanes<T> held[ROWS];
        UNROLL for (int r = 0; r < ROWS; ++r) held[r] = sums[first + r];
        UNROLL_TWICE for (int k = 0; k < length; ++k) {
            Lanes<T> factor = source(k);
            keep_in_registers(factor);
            UNROLL for (int r = 0; r < ROWS; ++r) held[r] =
                held[r] + matrix[(first + r) * row_step + k * column_step] * factor;
        }
        UNROLL for (int r = 0; r < ROWS; ++r) sums[first + r] = held[r];
    }
}
