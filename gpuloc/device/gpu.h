// What every kernel for a GPU begins with.

#pragma once

#define KERNEL extern "C" __global__ void
#define INLINE __device__ __forceinline__
#define UNROLL _Pragma("unroll")
#define UNROLL_EIGHT _Pragma("unroll 8")
#define ROLLED _Pragma("unroll 1")

#include "kernel.h"

constexpr int WARP = 32;
constexpr unsigned WHOLE_WARP = 0xFFFFFFFF;

// Four neighbouring numbers, which are loaded and stored in accesses of 128 bits.
template <class T> struct alignas(16) Four {
    T at[4];
};
template <class T> INLINE Four<T> load_four(const T* source) { return *(const Four<T>*)source; }
template <class T> INLINE void store_four(T* target, const Four<T>& values) {
    *(Four<T>*)target = values;
}

INLINE Index thread_number() { return (Index)blockIdx.x * blockDim.x + threadIdx.x; }

// The largest of the warp's values, or their sum, on each of its threads.
template <class T> INLINE T warp_max(T value) {
    UNROLL for (int step = WARP / 2; step; step /= 2) value =
        larger(value, __shfl_xor_sync(WHOLE_WARP, value, step));
    return value;
}
template <class T> INLINE T warp_sum(T value) {
    UNROLL for (int step = WARP / 2; step; step /= 2) value +=
        __shfl_xor_sync(WHOLE_WARP, value, step);
    return value;
}

// `least_error` for each of the chunks, computed once for a block. It ends with a barrier.
template <int CHUNKS>
INLINE void least_errors(float* out, double error, const double* errors, Index columns,
                         Index first) {
    const Index chunk = first + threadIdx.x;
    if (threadIdx.x < CHUNKS && chunk * LANES < columns)
        out[threadIdx.x] = least_error(error, errors, columns, chunk);
    __syncthreads();
}
