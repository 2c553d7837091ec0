// The largest elements of each row, on the CPU. searches.py has the NumPy form.

#include "../device/cpu.h"

// The columns of the `count` largest elements of each row, in falling order, and those elements.
// With `own_first`, the element on the diagonal counts as the largest.
KERNEL largest_in_rows(const float* matrix, Index rows, Index width, Index count, Index own_first,
                       float* values, Index* columns) {
    each_element(rows, [&](Index row) {
        float* best = values + row * count;
        Index *places = columns + row * count, found = 0;
        auto offer = [&](Index column) {
            const float value = own_first && column == row ? 3e38f : matrix[row * width + column];
            auto beats = [&](Index k) {
                return value > best[k] || (value == best[k] && column < places[k]);
            };
            if (found == count && !beats(count - 1)) return;
            Index k = found < count ? found++ : count - 1;
            for (; k && beats(k - 1); --k) best[k] = best[k - 1], places[k] = places[k - 1];
            best[k] = value, places[k] = column;
        };
        // Large elements lie near the diagonal, and meeting them first saves moving the others.
        const Index middle = row * width / rows;
        for (Index step = 0; step < width; ++step) {
            if (middle + step < width) offer(middle + step);
            if (middle - step > 0) offer(middle - step - 1);
        }
    });
}
