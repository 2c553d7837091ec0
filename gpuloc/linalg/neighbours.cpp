// Matrices among each orbital's neighbours. neighbours.py has the NumPy form.

#include "../device/cpu.h"

// out[i, a, b] = Σ_m weights[i, m] matrices[m, neighbours[i, a], neighbours[i, b]].
KERNEL gather_blocks(const float* matrices, const float* weights, const Index* neighbours,
                     Index count, Index n, Index slots, float* out) {
    each_element(n * slots, [&](Index row) {
        const Index i = row / slots;
        const Index* near = neighbours + i * slots;
        float* target = out + row * slots;
        for (Index b = 0; b < slots; ++b) target[b] = 0;
        for (Index m = 0; m < count; ++m) {
            const float* source = matrices + (m * n + neighbours[row]) * n;
            const float weight = weights[i * count + m];
            for (Index b = 0; b < slots; ++b) target[b] += weight * source[near[b]];
        }
    });
}
