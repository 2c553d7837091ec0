// QR with column pivoting on the CPU. pivoting.py has the form that calls LAPACK.

#include "../device/cpu.h"

// Modified Gram-Schmidt, until no column is longer than `least`. Each matrix is (chunks, rows, 16),
// and is used up. Its factor is (most, chunks × 16), with each row divided by its pivot. `ranks`
// and `pivots` (most for each matrix) say what was found.
KERNEL pivoted_qr(double* matrices, Index count, Index chunks, Index rows, Index most, double least,
                  double* factors, Index* pivots, Index* ranks) {
    const Index width = chunks * LANES;
    each_item(1, count, [&](Index, Index number) {
        double *matrix = matrices + number * width * rows,
               *factor = factors + number * most * width;
        std::vector<double> squares(width), chosen(rows);
        double pivot_square = 0;
        Index rank = 0;
        for (;; ++rank) {
            for (Index chunk = 0; chunk < chunks; ++chunk) {
                double* columns = matrix + chunk * rows * LANES;
                Lanes<double> along = filled(0.), square = filled(0.);
                if (rank) {
                    for (Index row = 0; row < rows; ++row)
                        along = along + chosen[row] * load(columns + row * LANES);
                    along = (1 / pivot_square) * along;
                    store(factor + (rank - 1) * width + chunk * LANES, along);
                }
                for (Index row = 0; row < rows; ++row) {
                    const Lanes<double> left = load(columns + row * LANES) - chosen[row] * along;
                    store(columns + row * LANES, left);
                    square = square + left * left;
                }
                store(&squares[chunk * LANES], square);
            }
            const Index pivot = std::max_element(squares.begin(), squares.end()) - squares.begin();
            pivot_square = squares[pivot];
            if (rank == most || pivot_square <= least * least) break;
            pivots[number * most + rank] = pivot;
            for (Index row = 0; row < rows; ++row)
                chosen[row] = matrix[(pivot / LANES * rows + row) * LANES + pivot % LANES];
        }
        ranks[number] = rank;
    });
}
