"""Operators held over the significant AO pairs, with no tensor over orbital pairs.

The value and the gradient come straight from the AO elements, as products of (pairs × F)
tiles with (pairs × orbitals) densities. Each tile meets only the orbitals that reach it, in
float32 where the error allowed leaves room. Patches and Hessian products come from the
operators between each orbital and its nearest neighbours.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from gpuloc.device import Array, kernels, namespace, ordered_map, to_host
from gpuloc.operators.driver import Driver
from gpuloc.operators.neighbours import SLOTS, NearPairs, nearest_neighbours
from gpuloc.operators.protocol import Point, Product, solver_bytes
from gpuloc.operators.tiles import Tile, TileSet

# The gradient's error when none is allowed: far below the tolerance, like that of the integrals.
EXACT = 2e-8
_FLOAT32_ERROR = 2e-7
# Overlaps below this are left out of the elements between neighbours.
_NEAR_ERROR = 1.5e-3

Task = tuple[Tile, Any, Array]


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

    @staticmethod
    def bytes_needed(n: int, count: int, nao: int, tiles: int, stored: int, batch: int) -> int:
        slots = min(SLOTS, n)
        near = 4 * n * slots * count + 4 * n * n * slots
        estimates = 24 * tiles * nao + 12 * tiles * n * slots
        return stored + near + estimates + 40 * nao * n + 4 * batch + solver_bytes(n, count)

    def at(self, rotation: Array, h: Driver, error: float = 0.0) -> "ScreenedPoint":
        xp, error = self.xp, max(error, EXACT)
        orbitals = self.orbitals @ rotation
        weights = orbitals * orbitals
        reach = self.set.column_sizes @ weights
        inside = self.set.rows @ weights
        # Unlike the gradient's, the neglected parts of a diagonal all add up.
        diagonals = self.elements(orbitals, xp.sqrt(inside * reach), 1e-3 * error, 5e-3 * error)
        slope = h.slope(diagonals)
        strength = abs(slope * diagonals).sum(1)
        share = xp.sqrt(reach + self.set.row_sizes @ weights) * strength
        kernel = kernels(orbitals)

        slopes = {np.float64: slope, np.float32: slope.astype(np.float32)}

        def apply(task: Task) -> tuple[Array, Array]:
            tile, dtype, columns = task
            values = tile.values.astype(dtype, copy=False)
            potentials = values @ slopes[dtype][columns].T
            block = _block(orbitals, tile, columns, dtype)
            places = tile.aos[:, None] * self.n + columns
            return places, kernel.apply_potentials(potentials, block, tile.links, tile.bounds)

        fields = xp.zeros(orbitals.size)
        for places, part in ordered_map(apply, list(self._tasks(share, error, error)), fields):
            fields[places] += part
        lagrangian = 0.5 * (orbitals.T @ fields.reshape(orbitals.shape))
        point = ScreenedPoint(rotation, h, diagonals, lagrangian, error if error > EXACT else 0.0)
        point.operators, point.orbitals = self, orbitals
        return point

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

    @cached_property
    def near(self) -> NearPairs:
        xp, source = self.xp, self.operators
        weights = self.orbitals * self.orbitals
        amplitudes = xp.sqrt(kernels(weights).segment_sums(weights, source.set.atom_bounds))
        neighbours, pair_of, pairs = nearest_neighbours(amplitudes.T @ amplitudes, source.slots)
        inside = (source.set.rows @ weights).astype(np.float32)
        reach = (source.set.column_sizes @ weights).astype(np.float32)
        i, j = pairs
        share = xp.sqrt(inside[:, i] * reach[:, j] + inside[:, j] * reach[:, i])
        # A soft pair's curvature is a small difference of large terms, so it gets more digits.
        distances = abs(self.distances[i, j])
        softness = xp.clip(distances / (xp.sort(distances)[len(distances) // 2] + 1e-300), 1e-4, 1)
        neglect = _NEAR_ERROR * softness
        values = source.elements(self.orbitals, share, neglect, 3 * neglect * softness, pairs)
        return NearPairs(neighbours, pair_of, values, source.batch)

    @cached_property
    def value_noise(self) -> float:
        return super().value_noise + self.n * EXACT

    def release(self) -> None:
        self.__dict__.pop("near", None)

    def patches(self, groups: Array, whole: bool = False) -> Array:
        return self.near.patches(groups, self.diagonals)

    def hessian(self, dtype: Any) -> Product:
        slope, curvature = self.h.slope(self.diagonals), self.h.curvature(self.diagonals)
        return self.near.hessian(slope, curvature, self.distances, dtype)
