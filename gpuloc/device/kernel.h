// What the kernels of both devices share. cpu.h and gpu.h define INLINE and then include this.

#pragma once

typedef long long Index;
// The kernels work on this many columns of a matrix at once. Such columns are called a chunk.
constexpr int LANES = 16;
// A sum of products in float32 is good to about this share of its largest term.
constexpr float SINGLE_ERROR = 2e-7f;

template <class T> INLINE T larger(T a, T b) { return a > b ? a : b; }
template <class T> INLINE T smaller(T a, T b) { return a < b ? a : b; }

// The least error that a chunk's columns allow: `error`, times their entries of `errors` if given.
INLINE float least_error(double error, const double* errors, Index columns, Index chunk) {
    if (!errors) return error;
    const Index first = chunk * LANES, end = smaller(columns, first + LANES);
    double least = errors[first];
    for (Index column = first; column < end; ++column) least = smaller(least, errors[column]);
    return error * least;
}
