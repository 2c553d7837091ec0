"""Operators held over the significant AO pairs, with no tensor over orbital pairs.

The value and the gradient come straight from the AO elements, as products of (pairs × F)
tiles with (pairs × orbitals) densities. Each tile meets only the orbitals that reach it, in
float32 where the error allowed leaves room; after a short step, only the change is summed.
Patches and Hessian products come from the operators between each orbital and its neighbours.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpuloc.device import Array, kernels, namespace, ordered_map, to_host
from gpuloc.operators.neighbours import SLOTS, NearPairs, nearest_neighbours
from gpuloc.operators.objective import Driver
from gpuloc.operators.protocol import Point, Product, solver_bytes
from gpuloc.operators.tiles import Tile, TileSet

# The gradient's error when none is allowed: far below the tolerance, like that of the integrals.
EXACT = 2e-8
_FLOAT32_ERROR = 2e-7
# Overlaps below this are left out of the reported value, in which all orbitals' errors add up.
_FINAL = 1e-14
# Overlaps below this are left out of the elements between neighbours.
_NEAR_ERROR = 1.5e-3

Task = tuple[Tile, Any, Array]


@dataclass(frozen=True, eq=False)
class _Sums:
    """What the tiles give at one set of orbitals, and how many increments that rests on."""

    orbitals: Array
    h: Driver
    diagonals: Array
    fields: Array
    increments: int

    def is_close(self, orbitals: Array, h: Driver) -> bool:
        """Whether an increment to `orbitals` is cheaper than starting afresh, and as good."""
        if h is not self.h or self.increments >= 5:
            return False
        return float(abs(orbitals - self.orbitals).max(0).mean()) < 2e-4


class Screened:
    """Operators from tiles.

    Args:
        orbitals: (nao, n) coefficients in the AOs of the tiles.
        batch: bytes for one batch of densities.
        slots: how many neighbours an orbital has in patches and Hessian products.
    """

    storage = "screened"
    costly = True

    def __init__(self, tiles: TileSet, orbitals: Array, batch: int, slots: int = SLOTS) -> None:
        self.set = tiles
        self.orbitals = orbitals
        self.batch = batch
        self.n = orbitals.shape[1]
        self.slots = min(slots, self.n - 1)
        self.count = tiles.tiles[0].values.shape[1]
        self.xp = namespace(orbitals)
        self._base: _Sums | None = None

    @staticmethod
    def bytes_needed(n: int, count: int, nao: int, tiles: int, stored: int, batch: int) -> int:
        slots = min(SLOTS, n)
        near = 4 * n * slots * count + 4 * n * n * slots
        estimates = 24 * tiles * nao + 12 * tiles * n * slots
        return stored + near + estimates + 96 * nao * n + 4 * batch + solver_bytes(n, count)

    def at(self, rotation: Array, h: Driver, error: float = 0.0) -> "ScreenedPoint":
        orbitals, base = self.orbitals @ rotation, self._base
        if base is not None and base.is_close(orbitals, h):
            sums, error = self._increment(base, orbitals), 0.0
        else:
            # Little is saved by an error near the least, and exact sums can be built on.
            error = error if error > 30 * EXACT else 0.0
            sums = self._afresh(orbitals, h, max(error, EXACT))
        if not error:
            self._base = sums
        point = ScreenedPoint(rotation, h, sums.diagonals, 0.5 * (orbitals.T @ sums.fields), error)
        point.operators, point.orbitals = self, orbitals
        return point

    def _afresh(self, orbitals: Array, h: Driver, error: float) -> _Sums:
        inside, reach = self.extents(orbitals)
        # Unlike the gradient's, the neglected parts of a diagonal all add up.
        diagonals = self.elements(orbitals, (inside * reach) ** 0.5, 1e-3 * error, 5e-3 * error)
        fields = self._fields(orbitals, h.slope(diagonals), diagonals, error)
        return _Sums(orbitals, h, diagonals, fields, 0)

    def _increment(self, base: _Sums, orbitals: Array) -> _Sums:
        """The sums as those of `base` plus their change, which reaches few tiles."""
        xp, n, h, error = self.xp, self.n, base.h, 0.3 * EXACT
        change = orbitals - base.orbitals
        both = xp.concatenate([change, orbitals + base.orbitals], axis=1)
        inside, reach = self.extents(both)
        share = xp.sqrt(inside[:, :n] * reach[:, n:] + inside[:, n:] * reach[:, :n])
        pairs = xp.arange(2 * n).reshape(2, n)
        diagonals = base.diagonals + self.elements(both, share, 1e-2 * error, 1e-2 * error, pairs)
        slope = h.slope(diagonals)
        fields = self._fields(base.orbitals, slope - h.slope(base.diagonals), diagonals, error)
        fields += self._fields(change, slope, diagonals, error)
        return _Sums(orbitals, h, diagonals, fields + base.fields, base.increments + 1)

    def extents(self, orbitals: Array) -> tuple[Array, Array]:
        """(tiles, n) twice: each orbital's weight on a tile's first AOs, and on their partners."""
        weights = orbitals * orbitals
        return self.set.rows @ weights, self.set.column_sizes @ weights

    def _fields(self, orbitals: Array, slope: Array, diagonals: Array, error: float) -> Array:
        """(nao, n): twice Σ_F slope_iF o_F, in the AO basis, times orbital i."""
        xp, kernel = self.xp, kernels(orbitals)
        share = xp.sqrt((self.set.row_sizes + self.set.column_sizes) @ (orbitals * orbitals))
        share *= abs(slope * diagonals).sum(1)
        slopes = {np.float64: slope, np.float32: slope.astype(np.float32)}

        def apply(task: Task) -> tuple[Array, Array]:
            tile, dtype, columns = task
            potentials = tile.values.astype(dtype, copy=False) @ slopes[dtype][columns].T
            block = _block(orbitals, tile, columns, dtype)
            places = tile.aos[:, None] * self.n + columns
            return places, kernel.apply_potentials(potentials, block, tile.links, tile.bounds)

        fields = xp.zeros(orbitals.size)
        for places, part in ordered_map(apply, list(self._tasks(share, error, error)), fields):
            fields[places] += part
        return fields.reshape(orbitals.shape)

    def elements(
        self, orbitals: Array, share: Array, neglect: Any, rounding: Any, pairs: Array | None = None
    ) -> Array:
        """<i|o_F|j> as (c, F), for the columns (i, j) of `pairs`, or for the diagonal.

        Args:
            share: (tiles, c), the estimated overlap that each tile gives each element.
            neglect, rounding: a smaller share is skipped; a smaller error allows float32.
        """
        kernel = kernels(orbitals)

        def contract(task: Task) -> Array:
            tile, dtype, columns = task
            if pairs is None:
                left = right = _block(orbitals, tile, columns, dtype)
            else:
                left, right = (_block(orbitals, tile, side[columns], dtype) for side in pairs)
            densities = kernel.pair_densities(left, right, tile.pairs)
            return densities.T @ tile.values.astype(dtype, copy=False)

        out = self.xp.zeros((share.shape[1], self.count))
        tasks = list(self._tasks(share, neglect, rounding))
        for (_, _, columns), part in zip(tasks, ordered_map(contract, tasks, out), strict=True):
            out[columns] += part
        return out

    def _tasks(self, share: Array, neglect: Any, rounding: Any) -> Iterator[Task]:
        """Each tile with the columns that it takes in float64, and those that do in float32."""
        xp = self.xp
        wanted = share > neglect
        precise = wanted & (share * _FLOAT32_ERROR > rounding)
        masks = xp.stack([precise, wanted & ~precise], axis=1)
        ends = np.cumsum(to_host(masks.sum(2)))
        columns = xp.flatnonzero(masks) % share.shape[1]
        for position, (begin, end) in enumerate(zip([0, *ends], ends, strict=False)):
            tile = self.set.tiles[position // 2]
            dtype = np.float32 if position % 2 else np.float64
            size = max(16, self.batch // (32 * max(tile.values.shape)))
            for first in range(int(begin), int(end), size):
                yield tile, dtype, columns[first : min(first + size, int(end))]


def _block(orbitals: Array, tile: Tile, columns: Array, dtype: Any) -> Array:
    return orbitals.take(tile.aos, 0).take(columns, 1).astype(dtype, copy=False)


class ScreenedPoint(Point):
    operators: Screened
    orbitals: Array
    sharp = False

    @cached_property
    def near(self) -> NearPairs:
        xp, source = self.xp, self.operators
        weights = self.orbitals * self.orbitals
        amplitudes = xp.sqrt(kernels(weights).segment_sums(weights, source.set.atom_bounds))
        neighbours, pair_of, pairs = nearest_neighbours(amplitudes.T @ amplitudes, source.slots)
        inside, reach = (part.astype(np.float32) for part in source.extents(self.orbitals))
        i, j = pairs
        share = xp.sqrt(inside[:, i] * reach[:, j] + inside[:, j] * reach[:, i])
        # A soft pair's curvature is a small difference of large terms, so it gets more digits.
        distances = abs(self.distances[i, j])
        softness = xp.clip(distances / (xp.sort(distances)[len(distances) // 2] + 1e-300), 1e-4, 1)
        neglect = _NEAR_ERROR * softness * (1e-2 if self.sharp else 1)
        values = source.elements(self.orbitals, share, neglect, 3 * neglect * softness, pairs)
        return NearPairs(neighbours, pair_of, values, source.batch)

    def final_value(self) -> float:
        inside, reach = self.operators.extents(self.orbitals)
        share = (inside * reach) ** 0.5
        diagonals = self.operators.elements(self.orbitals, share, _FINAL, 10 * _FINAL)
        return float(self.h.value(diagonals).sum())

    @cached_property
    def value_noise(self) -> float:
        return super().value_noise + self.n * EXACT

    def release(self) -> None:
        self.__dict__.pop("near", None)

    def patches(self, groups: Array, whole: bool = False) -> Array:
        return self.near.patches(groups, self.diagonals)

    def hessian(self, dtype: Any) -> Product:
        # The solver asks for float64 where the soft modes need more digits than it had.
        if dtype is np.float64 and not self.sharp:
            self.sharp = True
            self.release()
        slope, curvature = self.h.slope(self.diagonals), self.h.curvature(self.diagonals)
        return self.near.hessian(slope, curvature, self.distances, dtype)
