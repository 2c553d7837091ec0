// A matrix plus or minus its transpose, on a GPU. transpose.py has the NumPy form.

#include "../device/gpu.h"

constexpr int SIDE = 32, ROWS = 8;

// out = factor × (matrix + sign × matrixᵀ) + shifts[r] + shifts[c], in the type REAL. A block takes
// one square, and turns its mirror image in shared memory so that both reads are coalesced.
KERNEL with_transpose(const double* matrix, Index n, double sign, double factor,
                      const double* shifts, REAL* out) {
    __shared__ double mirror[SIDE][SIDE + 1];
    const Index top = (Index)blockIdx.y * SIDE, left = (Index)blockIdx.x * SIDE;
    const int c = threadIdx.x % SIDE, first = threadIdx.x / SIDE;
    UNROLL for (int r = first; r < SIDE; r += ROWS) if (left + r < n && top + c < n) mirror[r][c] =
        matrix[(left + r) * n + top + c];
    __syncthreads();
    UNROLL for (int r = first; r < SIDE; r += ROWS) {
        if (top + r >= n || left + c >= n) continue;
        const Index at = (top + r) * n + left + c;
        const double value = factor * (matrix[at] + sign * mirror[c][r]);
        out[at] = shifts ? value + (shifts[top + r] + shifts[left + c]) : value;
    }
}
