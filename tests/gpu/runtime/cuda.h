// Enough of CUDA C++ for a kernel's unchanged text to build with g++.
//
// A kernel is linked against one of two schedulers. fibres.cc runs a block's threads in turn,
// inside Python. replay.cc (MOCK_THREADS) gives each a host thread, for the sanitizers to judge.
#pragma once
#include <assert.h>
#include <math.h>
#include <stddef.h>
#include <stdio.h>
#include <string.h>

#include <initializer_list>
#include <type_traits>
#include <utility>

#include "scheduler.h"

#define __CUDACC__
#define __CUDACC_RTC__
#define __CUDA_ARCH__ 800
#define __global__
#define __host__
#define __constant__
#define __forceinline__ inline
#define __noinline__
#define __launch_bounds__(...)
#define __align__(bytes) __attribute__((aligned(bytes)))
// Blocks run one after another, so they can all use the same memory.
#define __shared__ static
#define threadIdx (mock::position.thread)
#define blockIdx (mock::position.block)
#define blockDim (mock::position.threads)
#define gridDim (mock::position.blocks)
constexpr int warpSize = 32;

// Barriers, and exchanges within a warp.

inline void __syncthreads() { mock::wait_for_block(); }
inline void __syncwarp(unsigned = ~0u) { mock::wait_for_warp(); }
inline void __threadfence() {}
inline void __threadfence_block() {}

namespace mock {
inline int lane() { return position.number % warpSize; }

// The `value` of lane `source`, or the caller's own if that is outside its group of `width` lanes.
template <class T> T exchange(T value, int source, int width) {
    memcpy(mailbox + position.number, &value, sizeof value);
    wait_for_warp();
    if (source >= 0 && source / width == lane() / width)
        memcpy(&value, mailbox + position.number - lane() + source, sizeof value);
    wait_for_warp();
    return value;
}
}  // namespace mock

template <class T> T __shfl_sync(unsigned, T value, int source, int width = warpSize) {
    return mock::exchange(value, mock::lane() / width * width + source % width, width);
}
template <class T> T __shfl_up_sync(unsigned, T value, int delta, int width = warpSize) {
    return mock::exchange(value, mock::lane() - delta, width);
}
template <class T> T __shfl_down_sync(unsigned, T value, int delta, int width = warpSize) {
    return mock::exchange(value, mock::lane() + delta, width);
}
template <class T> T __shfl_xor_sync(unsigned, T value, int bits, int width = warpSize) {
    return mock::exchange(value, mock::lane() ^ bits, width);
}
inline unsigned __ballot_sync(unsigned mask, int predicate) {
    mock::mailbox[mock::position.number] = predicate != 0;
    mock::wait_for_warp();
    unsigned votes = 0;
    for (int lane = 0; lane < warpSize; ++lane)
        votes |= unsigned(mock::mailbox[mock::position.number - mock::lane() + lane] & 1) << lane;
    mock::wait_for_warp();
    return votes & mask;
}
inline int __any_sync(unsigned mask, int predicate) { return __ballot_sync(mask, predicate) != 0; }
inline int __all_sync(unsigned mask, int predicate) { return !__any_sync(mask, !predicate); }

// Arithmetic. CUDA's min and max take mixed types, and ignore a NaN.

#define MOCK_EXTREMUM(name, comparison)                                                       \
    template <class A, class B, class C = decltype(A() + B()),                                \
              class = std::enable_if_t<std::is_arithmetic_v<A> && std::is_arithmetic_v<B>>>   \
    C name(A a, B b) { return C(a) comparison C(b) || b != b ? C(a) : C(b); }
MOCK_EXTREMUM(min, <)
MOCK_EXTREMUM(max, >)

inline float rsqrtf(float x) { return 1 / sqrtf(x); }
inline float rsqrt(float x) { return rsqrtf(x); }
inline double rsqrt(double x) { return 1 / sqrt(x); }
inline void sincos(float x, float* sine, float* cosine) { sincosf(x, sine, cosine); }
inline int __ffs(int x) { return __builtin_ffs(x); }
inline int __ffsll(long long x) { return __builtin_ffsll(x); }
inline int __clz(int x) { return x ? __builtin_clz(x) : 32; }
inline int __clzll(long long x) { return x ? __builtin_clzll(x) : 64; }
inline int __popc(unsigned x) { return __builtin_popcount(x); }
inline int __popcll(unsigned long long x) { return __builtin_popcountll(x); }
inline float __int_as_float(int x) { return __builtin_bit_cast(float, x); }
inline int __float_as_int(float x) { return __builtin_bit_cast(int, x); }
inline float __uint_as_float(unsigned x) { return __builtin_bit_cast(float, x); }
inline unsigned __float_as_uint(float x) { return __builtin_bit_cast(unsigned, x); }
inline double __longlong_as_double(long long x) { return __builtin_bit_cast(double, x); }
inline long long __double_as_longlong(double x) { return __builtin_bit_cast(long long, x); }
template <class T> T __ldg(const T* address) { return *address; }

// Atomics, for the types that CUDA has them for.

namespace mock {
// Replaces *address by change(*address), and returns what it held.
template <class T, class Change> T update(T* address, Change change) {
#ifdef MOCK_THREADS
    T old, changed;
    __atomic_load(address, &old, __ATOMIC_RELAXED);
    do changed = change(old);
    while (!__atomic_compare_exchange(address, &old, &changed, 0, __ATOMIC_RELAXED, __ATOMIC_RELAXED));
#else
    const T old = *address;
    *address = change(old);
    position.used_atomics = true;
#endif
    return old;
}
}  // namespace mock

#define MOCK_ATOMIC(name, T, result) \
    inline T name(T* address, T value) { return mock::update(address, [=](T old) { return result; }); }
#define MOCK_INTEGER_ATOMICS(T)                                                          \
    MOCK_ATOMIC(atomicAdd, T, old + value)                                               \
    MOCK_ATOMIC(atomicExch, T, value)                                                    \
    MOCK_ATOMIC(atomicMin, T, min(old, value))                                           \
    MOCK_ATOMIC(atomicMax, T, max(old, value))                                           \
    MOCK_ATOMIC(atomicAnd, T, old & value)                                               \
    MOCK_ATOMIC(atomicOr, T, old | value)                                                \
    MOCK_ATOMIC(atomicXor, T, old ^ value)                                               \
    inline T atomicCAS(T* address, T expected, T value) {                                \
        return mock::update(address, [=](T old) { return old == expected ? value : old; }); \
    }
MOCK_INTEGER_ATOMICS(int)
MOCK_INTEGER_ATOMICS(unsigned)
MOCK_INTEGER_ATOMICS(unsigned long long)
MOCK_ATOMIC(atomicMin, long long, min(old, value))
MOCK_ATOMIC(atomicMax, long long, max(old, value))
MOCK_ATOMIC(atomicAdd, float, old + value)
MOCK_ATOMIC(atomicAdd, double, old + value)
MOCK_ATOMIC(atomicExch, float, value)

// CuPy's own headers. Its complex numbers are only declared, as no kernel here computes with them.

#define __device__ inline
#include <cupy/atomics.cuh>
#include <cupy/carray.cuh>
#undef __device__
#define __device__
namespace thrust {
template <class T> struct complex;
}
using thrust::complex;

// What a scheduler needs of a kernel. As in cuLaunchKernel, each argument is given by its address.

namespace mock {
template <auto kernel, class Signature = decltype(kernel)> struct Entry;

template <auto kernel, class... Argument> struct Entry<kernel, void (*)(Argument...)> {
    static constexpr unsigned sizes[] = {sizeof(Argument)..., 0};

    template <size_t... index> static void call(void** arguments, std::index_sequence<index...>) {
        while (start_next_thread()) kernel(*static_cast<Argument*>(arguments[index])...);
    }
    static void run(void** arguments) { call(arguments, std::index_sequence_for<Argument...>()); }
    static constexpr Kernel described = {run, sizes};
};
}  // namespace mock
