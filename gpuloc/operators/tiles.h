// A low-rank tile as the kernels of both devices see it. tiles.py describes the layout.

#pragma once

constexpr int SEGMENT = 32, PANEL = 4, MOST_RANK = 512, MOST_PRECISE_RANK = 128;

// One row of `tiles.address_table`.
struct Tile {
    const int *first, *second, *starts;
    const float *tails, *reach, *singles;
    const double* doubles;
    const float* far_singles;
    const double* far_doubles;
    Index segments, panels;
};

// One segment of a tile, with the number of panels that it has in each precision.
struct Segment {
    const int *first, *second;
    const float *tails, *singles;
    const double* doubles;
    int panels, precise_panels;
};

INLINE Segment segment_of(const Tile& tile, Index number) {
    const int *start = tile.starts + number, *fine = start + tile.segments + 1;
    return {tile.first + number * SEGMENT,
            tile.second + number * SEGMENT,
            tile.tails + number * tile.panels,
            tile.singles + (Index)start[0] * PANEL * SEGMENT,
            tile.doubles + (Index)fine[0] * PANEL * SEGMENT,
            start[1] - start[0],
            fine[1] - fine[0]};
}
