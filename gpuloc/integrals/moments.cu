// Overlaps and multipole moments on a GPU. moments.py has the form that calls PySCF.
// It is compiled for MOST_L, the highest angular momentum in the two bases, and at least 2.

#include "../device/gpu.h"

#define EACH_ORDER
#define UNROLLED

#include "gaussians.h"

// A thread takes one pair of shells. Most pairs are too far apart, and end at once.
KERNEL __launch_bounds__(128, 1)
    multipole_moments(const int* table, const double* numbers, const double* frames, Index shells,
                      const int* other_table, const double* other_numbers,
                      const double* other_frames, Index count, Index place, Index moments,
                      Index rows, Index columns, double cutoff, double* out) {
    const Index item = thread_number();
    if (item < shells * count)
        moments_of_pair(item, table, numbers, frames, other_table, other_numbers, other_frames,
                        count, place, moments, rows, columns, cutoff, out);
}
