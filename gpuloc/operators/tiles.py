"""Operators over pairs of AOs, stored as low-rank tiles, and the two products with them.

A tile holds the pairs whose charge lies in one small region. Distant nuclei give a smooth
potential there, so its (pairs, F) matrix is `values` (pairs, rank) times `far` (rank, F), with a
rank that doesn't grow with the molecule. The columns of `values` fall in size. Each segment of
32 pairs keeps only the panels of 4 columns that matter, and a product uses only those that
matter to the 16 orbitals at hand.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from gpuloc.device import (
    LANES,
    Array,
    address,
    aligned_zeros,
    as_contiguous,
    compiler,
    fetch,
    namespace,
)
from gpuloc.linalg.panels import Panels, thresholds

# These are also in the kernels' text.
SEGMENT, PANEL, MOST_RANK, MOST_PRECISE_RANK = 32, 4, 512, 128
_SINGLE_ERROR = np.float32(2e-7)
# Many skipped segments add up in one result, so each must be this much below the error allowed.
ELEMENT_MARGIN, FIELD_MARGIN = 0.05, 0.015
# Where no error is allowed, this keeps the scaled sizes within the range of float32.
_MOST_SCALE = 1e22


@dataclass(frozen=True, eq=False, kw_only=True)
class Tile:
    """One tile. Its fields are in the order that the kernels expect.

    Attributes:
        first, second: (pairs,) int32, the two AOs of each pair.
        starts: (2, segments + 1) int32, each segment's first panel in `singles` and in `doubles`.
        tails: (segments, panels) the largest size in that panel and all later ones.
        reach: (AOs / 16,) the square root of the largest size that involves each block of AOs.
        singles: (stored panels, 4, 32) float32.
        doubles: again in float64, the panels that float32 would round too much.
        far_singles, far_doubles: (rank, padded F), with rows of length 1. The second has only
            the rows that `doubles` needs.
    """

    first: Array
    second: Array
    starts: Array
    tails: Array
    reach: Array
    singles: Array
    doubles: Array
    far_singles: Array
    far_doubles: Array

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """`values` and `far` as they are stored, for the NumPy forms."""
        segments, panels = self.tails.shape
        blocks = np.zeros((segments, panels, PANEL, SEGMENT))
        for starts, store in zip(self.starts, (self.singles, self.doubles), strict=True):
            blocks[np.arange(panels) < np.diff(starts)[:, None]] = store
        far = np.concatenate([self.far_doubles, self.far_singles[len(self.far_doubles) :]])
        return blocks.transpose(0, 3, 1, 2).reshape(segments * SEGMENT, -1), far


def pack_tiles(parts: list[tuple[Array, Array, Array]], nao: int, least: float) -> list[Tile]:
    """Tiles from their `values`, `far` and int32 AO pairs (2, pairs), all padded with zeros.

    Elements of `values` are kept to within `least`. The host waits once for all the tiles' sizes.
    """
    measured = [_measure(values, pairs, nao, least) for values, _, pairs in parts]
    all_starts = fetch(*(starts for _, starts, _ in measured)) if parts else []
    tiles = []
    for (values, far, pairs), (tails, starts, reach), on_host in zip(
        parts, measured, all_starts, strict=True
    ):
        size, precise_rank = on_host[:, -1], PANEL * np.diff(on_host[1]).max()
        xp, (segments, panels) = namespace(values), tails.shape
        singles = xp.empty((size[0], PANEL, SEGMENT), np.float32)
        doubles = xp.empty((size[1], PANEL, SEGMENT))
        if compiler.available("operators/tiles", values):
            arguments = (values, segments, panels, starts, singles, doubles)
            _each_segment(xp, "pack_segments", segments, arguments)
        else:
            blocks = values.reshape(segments, SEGMENT, panels, PANEL).transpose(0, 2, 3, 1)
            singles[:], doubles[:] = (
                blocks[np.arange(panels) < n[:, None]] for n in np.diff(starts)
            )
        tile = Tile(
            first=pairs[0],
            second=pairs[1],
            starts=starts,
            tails=tails,
            reach=reach,
            singles=singles,
            doubles=doubles,
            far_singles=as_contiguous(far, np.float32),
            far_doubles=as_contiguous(far[:precise_rank], copy=True),
        )
        tiles.append(tile)
    return tiles


def _measure(values: Array, pairs: Array, nao: int, least: float) -> tuple[Array, Array, Array]:
    """A tile's `tails`, `starts` and `reach`."""
    xp, segments, panels = namespace(values), len(values) // SEGMENT, values.shape[1] // PANEL
    counts, reach = xp.empty((2, segments), np.int64), xp.zeros(-(-nao // LANES), np.float32)
    if compiler.available("operators/tiles", values):
        tails = xp.empty((segments, panels), np.float32)
        arguments = (values, pairs, segments, panels, least, tails, counts, reach)
        _each_segment(xp, "measure_segments", segments, arguments)
    else:
        sizes = abs(values).reshape(segments, SEGMENT, panels, PANEL).max((1, 3)).astype(np.float32)
        tails = np.maximum.accumulate(sizes[:, ::-1], axis=1)[:, ::-1]
        counts[0] = (tails > least).sum(1)
        counts[1] = (tails * _SINGLE_ERROR > least).sum(1).clip(max=MOST_PRECISE_RANK // PANEL)
        tails = tails * (tails > least)
        for side in pairs:
            np.maximum.at(reach, side // LANES, np.sqrt(tails[:, 0]).repeat(SEGMENT))
    starts = xp.zeros((2, segments + 1), np.int32)
    starts[:, 1:] = counts.cumsum(1)
    return tails, starts, reach


def _each_segment(xp: Any, name: str, segments: int, arguments: tuple[Any, ...]) -> None:
    if xp is np:
        compiler.run("operators/tiles", name, *arguments)
    else:
        compiler.launch("operators/tiles", name, segments, MOST_RANK // PANEL, *arguments)


def address_table(tiles: list[Tile]) -> Array:
    """The tiles as the kernels take them: a row of addresses and two sizes for each."""
    rows = [[*map(address, vars(tile).values()), *tile.tails.shape] for tile in tiles]
    return namespace(tiles[0].tails).asarray(np.array(rows, np.int64))


def weight_scales(weights: Array, error: "float | Array") -> Array:
    """(2, padded columns) float32: 1 over the length of each column's weights, and that length
    over the column's error."""
    lengths = np.sqrt((weights * weights).sum(1) + 1e-60)
    out = namespace(weights).zeros((2, -(-len(weights) // LANES) * LANES), np.float32)
    out[0, : len(weights)] = 1 / lengths
    out[1, : len(weights)] = np.minimum(lengths / (error + 1e-300), _MOST_SCALE)
    return out


@dataclass(frozen=True, eq=False)
class TileSet:
    """F operators, as <left|o_F|right> = Σ_pairs o_F[μ, ν] ½ (left_μ right_ν + left_ν right_μ).

    This class runs the CPU's kernels, and `StackedTiles` a GPU's.
    """

    tiles: list[Tile]
    count: int
    # About the error of a stored element.
    accuracy: float

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for tile in self.tiles for array in vars(tile).values())

    @cached_property
    def _table(self) -> Array:
        return address_table(self.tiles)

    def elements(
        self, left: Panels, right: Panels, error: "float | Array", dtype: Any = np.float64
    ) -> Array:
        """(columns, F) <left|o_F|right> for each column, each good to about `error`.

        The panels must have their `peaks`.
        """
        xp, (chunks, blocks), columns = namespace(left.norms), left.norms.shape, left.shape[1]
        if not self.tiles:
            return xp.zeros((columns, self.count), dtype)
        if not compiler.available("operators/tiles", left.norms):
            return self._plain_elements(left.matrix(), right.matrix()).astype(dtype)
        assert left.peaks is not None and right.peaks is not None
        width = self.tiles[0].far_singles.shape[1]
        out = aligned_zeros(xp, (chunks, width, LANES))
        compiler.run(
            "operators/tiles",
            "tile_elements",
            *(self._table, len(self.tiles), chunks, blocks, width, *left.arrays, *right.arrays),
            *(*thresholds(ELEMENT_MARGIN, error), columns, out),
        )
        return as_contiguous(out[:, : self.count].swapaxes(1, 2), dtype).reshape(-1, self.count)[
            :columns
        ]

    def fields(
        self, terms: list[tuple[Panels, Array]], error: "float | Array", onto: Panels | None = None
    ) -> Panels:
        """(AOs, columns): twice Σ_F weights[i, F] o_F times column i, good to about `error`.

        The result is summed over the `terms`, each of which is (orbitals, weights). It includes
        `onto`, which is used up.
        """
        first = terms[0][0]
        xp = namespace(first.norms)
        if not compiler.available("operators/tiles", first.norms):
            parts = (self._plain_fields(c.matrix(), weights) for c, weights in terms)
            return Panels.of(sum(parts, 0.0 if onto is None else onto.matrix()))
        if onto is None:
            singles = aligned_zeros(xp, first.singles.shape, np.float32)
            doubles = aligned_zeros(xp, singles.shape)
        else:
            singles, doubles = onto.singles, onto.doubles
            singles[...] = 0
        for orbitals, weights in terms if self.tiles else ():
            self._add_fields(orbitals, weights, error, singles, doubles)
        return Panels.of_chunks(first.shape, doubles, singles)

    def _add_fields(
        self,
        orbitals: Panels,
        weights: Array,
        error: "float | Array",
        singles: Array,
        doubles: Array,
    ) -> None:
        """Add one term of `fields` to the sum of `singles` and `doubles`."""
        (chunks, blocks), columns = orbitals.norms.shape, Panels.of(weights.T)
        inverses, scales = weight_scales(weights, error)
        sizes = np.empty(singles.shape[:2], np.float32), np.empty((chunks, blocks), np.float32)
        arguments = (orbitals.singles, scales, chunks, blocks, *sizes)
        compiler.run("operators/tiles", "scaled_peaks", *arguments)
        compiler.run(
            "operators/tiles",
            "tile_fields",
            *(self._table, len(self.tiles), chunks, blocks, columns.singles.shape[1]),
            *(orbitals.singles, orbitals.doubles, *sizes, columns.singles, columns.doubles),
            *(inverses, FIELD_MARGIN, singles, doubles),
        )

    def _plain_elements(self, left: Array, right: Array) -> Array:
        """The NumPy form of `elements`, with no screening."""
        out = namespace(left).zeros((left.shape[1], self.count))
        for tile in self.tiles:
            (values, far), mu, nu = tile.factors(), tile.first, tile.second
            for part in _column_batches(left):
                a, b = left[:, part], right[:, part]
                density = 0.5 * (a[mu] * b[nu] + a[nu] * b[mu])
                out[part] += (density.T @ values) @ far[:, : self.count]
        return out

    def _plain_fields(self, orbitals: Array, weights: Array) -> Array:
        """The NumPy form of `fields`, with no screening."""
        out = namespace(orbitals).zeros(orbitals.shape)
        for tile in self.tiles:
            values, far = tile.factors()
            rows = np.arange(len(values))
            for part in _column_batches(orbitals):
                potentials = values @ (far[:, : self.count] @ weights[part].T)
                for mu, nu in ((tile.first, tile.second), (tile.second, tile.first)):
                    onto = sparse.csr_array((np.ones(len(mu)), (mu, rows)), (len(out), len(mu)))
                    out[:, part] += onto @ (potentials * orbitals[nu, part])
        return out


def _column_batches(matrix: Array) -> list[slice]:
    return [slice(first, first + 128) for first in range(0, matrix.shape[1], 128)]
