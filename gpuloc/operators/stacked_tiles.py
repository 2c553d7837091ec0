"""The two products with tiles on a GPU.

The `far` factors of all tiles are stacked into one matrix for each precision, so that cuBLAS
applies them all at once. The kernels of tiles.cu do the screened part, over the pairs of AOs.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuloc.device import LANES, Array, as_contiguous, compiler, namespace
from gpuloc.linalg.panels import Panels, part_of, thresholds
from gpuloc.operators.tiles import (
    ELEMENT_MARGIN,
    FIELD_MARGIN,
    PANEL,
    Tile,
    TileSet,
    address_table,
    weight_scales,
)

_SOURCE = "operators/tiles"
# The threads of a block, and the segments that it takes. These are also in the kernels' text.
_THREADS, _SLAB = 256, 64
# So many columns fill any card, and short launches leave one that drives a display responsive.
_MOST_COLUMNS = 512


def tile_set(tiles: list[Tile], count: int, accuracy: float, batch: int) -> TileSet:
    """The set that suits the tiles' device. `batch` is the bytes for one batch of columns."""
    if not tiles or (xp := namespace(tiles[0].tails)) is np:
        return TileSet(tiles, count, accuracy)
    singles = np.concatenate([tile.far_singles for tile in tiles])
    doubles = np.concatenate([tile.far_doubles for tile in tiles])
    row, precise_row, views, slabs = 0, 0, [], []
    for number, tile in enumerate(tiles):
        slabs += [(number, first, row, precise_row) for first in range(0, len(tile.tails), _SLAB)]
        rough = singles[row : (row := row + len(tile.far_singles))]
        precise = doubles[precise_row : (precise_row := precise_row + len(tile.far_doubles))]
        views.append(replace(tile, far_singles=rough, far_doubles=precise))
    width = min(_MOST_COLUMNS, LANES * max(1, batch // (LANES * (4 * row + 8 * precise_row))))
    tables = address_table(views), xp.asarray(np.array(slabs, np.int32))
    return StackedTiles(views, count, accuracy, singles, doubles, *tables, width)


@dataclass(frozen=True, eq=False)
class StackedTiles(TileSet):
    """Tiles whose `far` factors are views of `singles` and `doubles` (stacked rank, padded F).

    Attributes:
        table: `address_table` of the tiles.
        slabs: for each slab of segments, its tile, its first segment, and the tile's first row in
            each of the two stacks.
        width: how many columns are taken at a time.
    """

    singles: Array
    doubles: Array
    table: Array
    slabs: Array
    width: int

    def elements(
        self, left: Panels, right: Panels, error: "float | Array", dtype: Any = np.float64
    ) -> Array:
        out = namespace(left.norms).empty((left.shape[1], self.count), dtype)
        for part in self._batches(left):
            a = left.columns(part)
            b = a if right is left else right.columns(part)
            out[part] = self._elements(a, b, part_of(error, part))[: a.shape[1], : self.count]
        return out

    def _elements(self, left: Panels, right: Panels, error: "float | Array") -> Array:
        xp, (chunks, blocks) = namespace(left.norms), left.norms.shape
        precise = len(self.doubles) and left.doubles is not None and right.doubles is not None
        moments = xp.zeros((len(self.singles), chunks * LANES), np.float32)
        precise_moments = xp.zeros((len(self.doubles), chunks * LANES)) if precise else None
        on_left = self._presence(left.norms)
        on_right = on_left if right is left else self._presence(right.norms)
        compiler.launch(
            *(_SOURCE, "tile_moments", len(self.slabs) * chunks, _THREADS),
            *(self.table, self.slabs, chunks, blocks),
            *(*left.arrays[:3], on_left, *right.arrays[:3], on_right),
            *(*thresholds(ELEMENT_MARGIN, error), left.shape[1], moments, precise_moments),
        )
        out = moments.T @ self.singles
        return out if precise_moments is None else out + precise_moments.T @ self.doubles

    def _add_fields(
        self,
        orbitals: Panels,
        weights: Array,
        error: "float | Array",
        singles: Array,
        doubles: Array,
    ) -> None:
        xp, blocks = namespace(weights), orbitals.norms.shape[1]
        inverses, scales = weight_scales(weights, error)
        padded = xp.zeros((len(scales), self.singles.shape[1]))
        padded[: len(weights), : self.count] = weights
        panels = len(self.singles) // PANEL
        for part in self._batches(orbitals):
            columns, first = orbitals.columns(part), part.start // LANES
            chunks = len(columns.norms)
            strengths = self.singles @ as_contiguous(padded[part], np.float32).T
            precise_strengths = self.doubles @ padded[part].T
            shares = xp.empty((chunks, panels), np.float32)
            arguments = (strengths, inverses[part], chunks, panels, shares)
            compiler.launch(_SOURCE, "panel_shares", -(-shares.size // 128), 128, *arguments)
            peaks = xp.empty(columns.singles.shape[:2], np.float32)
            norms = xp.empty((chunks, blocks), np.float32)
            arguments = (columns.singles, scales[part], blocks, peaks, norms)
            compiler.launch(_SOURCE, "scaled_peaks", (-(-blocks // 8), chunks), 128, *arguments)
            compiler.launch(
                *(_SOURCE, "tile_fields", len(self.slabs) * chunks, _THREADS),
                *(self.table, self.slabs, chunks, blocks, columns.singles, columns.doubles),
                *(peaks, self._presence(norms), strengths, precise_strengths, shares, panels),
                *(FIELD_MARGIN, singles[first : first + chunks], doubles[first : first + chunks]),
            )

    def _batches(self, matrix: Panels) -> list[slice]:
        return [slice(first, first + self.width) for first in range(0, matrix.shape[1], self.width)]

    def _presence(self, norms: Array) -> Array:
        """(tiles, chunks, 3) bounds on how much each chunk of columns has to do with each tile."""
        chunks, blocks = norms.shape
        out = namespace(norms).empty((len(self.tiles), chunks, 3), np.float32)
        grid = chunks, len(self.tiles)
        compiler.launch(_SOURCE, "tile_presence", grid, 32, self.table, norms, blocks, out)
        return out
