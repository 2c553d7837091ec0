// A matrix plus or minus its transpose, on the CPU. transpose.py has the NumPy form.

#include "../device/cpu.h"

// out = factor × (matrix + sign × matrixᵀ) + shifts[r] + shifts[c], into whichever of the two
// outputs is given. Blocks keep the transposed reads within the cache.
KERNEL with_transpose(const double* matrix, Index n, double sign, double factor,
                      const double* shifts, float* singles, double* doubles) {
    constexpr Index SIDE = 32;
    const Index blocks = (n + SIDE - 1) / SIDE;
    each_element(blocks * blocks, [&](Index item) {
        const Index top = item / blocks * SIDE, left = item % blocks * SIDE;
        const Index height = smaller(SIDE, n - top), width = smaller(SIDE, n - left);
        double turned[SIDE][SIDE];
        for (Index c = 0; c < width; ++c)
            for (Index r = 0; r < height; ++r) turned[r][c] = matrix[(left + c) * n + top + r];
        for (Index r = 0; r < height; ++r) {
            const Index at = (top + r) * n + left;
            double* row = turned[r];
            for (Index c = 0; c < width; ++c) row[c] = factor * (matrix[at + c] + sign * row[c]);
            if (shifts)
                for (Index c = 0; c < width; ++c) row[c] += shifts[top + r] + shifts[left + c];
            if (singles)
                for (Index c = 0; c < width; ++c) singles[at + c] = row[c];
            else
                for (Index c = 0; c < width; ++c) doubles[at + c] = row[c];
        }
    });
}
