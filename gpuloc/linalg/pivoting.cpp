// Factorizations with pivoting, which CuPy lacks. pivoting.py has the forms that call LAPACK.

#include "../device/lanes.h"

// The position of the first largest value, on every member. `best` has a place for each member.
INLINE int largest(const double* values, int count, int* best) {
    int own = 0;
    for (int i = member(); i < count; i += members())
        if (values[i] > values[own]) own = i;
    best[member()] = own;
    meet();
    for (int other = 0; other < members(); ++other) {
        const int i = best[other];
        if (values[i] > values[own] || (values[i] == values[own] && i < own)) own = i;
    }
    return own;
}

// QR with column pivoting by modified Gram-Schmidt, until no column is longer than `least`.
// Each matrix is (chunks, rows, 16), and is used up. Its factor is (most, chunks × 16), with each
// row divided by its pivot. `ranks` and `pivots` (most for each matrix) say what was found.
KERNEL pivoted_qr(double* matrices, Index count, Index chunks, Index rows, Index most, double least,
                  double* scratch, int* places, double* factors, Index* pivots, Index* ranks) {
    const Index width = chunks * LANES;
    each_team(count, [&](Index team) {
        double *matrix = matrices + team * width * rows, *factor = factors + team * most * width;
        double *squares = scratch + team * (width + rows), *chosen = squares + width;
        const int group = member() / LANES, groups = (members() + LANES - 1) / LANES;
        double pivot_square = 0;
        Index rank = 0;
        for (;; ++rank) {
            for (Index chunk = group; chunk < chunks; chunk += groups) {
                double* own = matrix + chunk * rows * LANES;
                Lanes<double> along = filled(0.), square = filled(0.);
                if (rank) {
                    for (Index row = 0; row < rows; ++row) along = along + chosen[row] * load(own + row * LANES);
                    along = (1 / pivot_square) * along;
                    store(factor + (rank - 1) * width + chunk * LANES, along);
                }
                for (Index row = 0; row < rows; ++row) {
                    const Lanes<double> left = load(own + row * LANES) - (rank ? chosen[row] : 0.) * along;
                    store(own + row * LANES, left);
                    square = square + left * left;
                }
                store(squares + chunk * LANES, square);
            }
            meet();
            const int pivot = largest(squares, width, places + team * members());
            pivot_square = squares[pivot];
            if (rank == most || pivot_square <= least * least) break;
            if (!member()) pivots[team * most + rank] = pivot;
            for (Index row = member(); row < rows; row += members())
                chosen[row] = matrix[(pivot / LANES * rows + row) * LANES + pivot % LANES];
            meet();
        }
        if (!member()) ranks[team] = rank;
    });
}

// The first `count` pivots of the Cholesky factorization of `gram` (size, size).
// `residual` begins as its diagonal, and `factor` (count, size) is room to work in.
KERNEL cholesky_pivots(const double* gram, Index size, Index count, double* residual,
                       double* factor, int* places, Index* pivots) {
    each_team(1, [&](Index) {
        for (Index k = 0; k < count; ++k) {
            const int pivot = largest(residual, size, places);
            const double scale = 1 / sqrt(larger(residual[pivot], 1e-300));
            meet();
            if (!member()) pivots[k] = pivot;
            for (Index i = member(); i < size; i += members()) {
                double sum = gram[pivot * size + i];
                for (Index m = 0; m < k; ++m) sum -= factor[m * size + pivot] * factor[m * size + i];
                factor[k * size + i] = sum *= scale;
                residual[i] = i == pivot ? -1 : residual[i] - sum * sum;
            }
            meet();
        }
    });
}
