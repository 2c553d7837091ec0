"""A cheap model M of the negated Hessian: exact within groups of like orbitals, else diagonal.

Nearly flat collective modes, such as a metal's shell turning as a whole, lie within one group,
so the eigenvectors of the groups' blocks set them apart from the stiff modes.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuloc.device import Array, namespace
from gpuloc.operators import Point
from gpuloc.operators.near import AllPairs, NearPairs
from gpuloc.operators.protocol import LARGE, column_blocks
from gpuloc.solver.groups import Groups, cluster, pack

# A group of m orbitals has m²/2 pairs, and diagonalizing their block must stay cheap beside a
# Hessian product.
_GROUP, _GROUP_IN_LARGE_SET = 16, 8
_BLOCK_ACCURACY = 1e-4


@dataclass(frozen=True, eq=False)
class Modes:
    """The eigenmodes of M, for B groups of p pairs.

    Attributes:
        stiffness: (B, p) eigenvalues of the groups' blocks.
        vectors: (B, p, p) their eigenvectors, as columns.
        rows, columns: (B, p) the two orbitals of each pair. Padding is the pair (0, 0), which is
            zero in every vector.
        places, mirrors: (B, p) the two places of each pair in a flattened vector.
        diagonal: a vector's worth of positive stiffness, for the pairs between groups.
    """

    stiffness: Array
    vectors: Array
    rows: Array
    columns: Array
    places: Array
    mirrors: Array
    diagonal: Array

    @classmethod
    def of_all_pairs(cls, point: Point, dtype: Any, batch: int) -> "Modes":
        groups, distances = _groups(point), point.distances
        members, m = groups.members, groups.members.shape[1]
        size = max(1, batch // (8 * point.block_width * m * m))
        parts = [members[first : first + size] for first in range(0, len(members), size)]
        blocks = point.xp.concatenate([_column_blocks(point, part) for part in parts])
        coupling = point.coupling()
        diagonal = _diagonal(2 * distances, None if coupling is None else 4 * coupling)
        return cls._of(point, groups, blocks, AllPairs(point.n), diagonal, dtype)

    @classmethod
    def of_near_pairs(cls, point: Point, pairs: NearPairs, hessian: Array) -> "Modes":
        """From `Point.near_hessian`."""
        groups, slots = _groups(point), hessian.shape[1]
        members = groups.members
        within = pairs.slot(members[:, :, None], members[:, None, :])
        places = (members[:, :, None] * slots + within)[:, :, :, None] * slots + within[:, :, None]
        coupling = hessian.diagonal(0, 1, 2)
        coupling = (coupling + coupling.take(pairs.mirrors)) * pairs.live
        diagonal = _diagonal(2 * pairs.gather(point.distances), coupling)
        blocks = hessian.take(places).astype(np.float64)
        return cls._of(point, groups, blocks, pairs, diagonal, np.float32)

    @classmethod
    def _of(
        cls,
        point: Point,
        groups: Groups,
        columns: Array,
        pairs: AllPairs | NearPairs,
        diagonal: Array,
        dtype: Any,
    ) -> "Modes":
        """From each group's `column_blocks` (B, m, m, m)."""
        xp, m = point.xp, groups.members.shape[1]
        # Pair (j, i) is entry j of column i, and minus entry i of column j.
        j, i = np.tril_indices(m, -1)
        incidence = np.zeros((m, m, len(j)))
        incidence[i, j, np.arange(len(j))], incidence[j, i, np.arange(len(j))] = 1, -1
        incidence, j, i = map(xp.asarray, (incidence, j, i))
        half = (columns @ incidence).reshape(len(columns), m * m, -1)
        blocks = half.take(j * m + i, axis=1) - half.take(i * m + j, axis=1)

        first, second = groups.members.take(j, axis=1), groups.members.take(i, axis=1)
        live = (j < groups.sizes[:, None]) & (
            pairs.index(first, second) != pairs.index(second, second)
        )
        first, second = first * live, second * live
        blocks *= live[:, :, None] & live[:, None, :]
        own = xp.where(live, 2 * point.distances[first, second], diagonal.mean())
        blocks += own[:, :, None] * xp.eye(len(j))
        stiffness, vectors = xp.linalg.eigh(blocks)
        return cls(
            stiffness=stiffness,
            vectors=xp.ascontiguousarray(vectors * live[:, :, None], dtype=dtype),
            rows=first,
            columns=second,
            places=pairs.index(first, second),
            mirrors=pairs.index(second, first),
            diagonal=diagonal.astype(dtype, copy=False),
        )

    def widened(self, pairs: NearPairs, distances: Array) -> "Modes":
        """These modes over near pairs as modes over all pairs, with far ones on the diagonal."""
        every, diagonal = AllPairs(len(distances)), (2 * abs(distances)).astype(np.float32)
        flat = diagonal.reshape(-1)
        flat[pairs.places] = self.diagonal + (1 - pairs.live) * flat.take(pairs.places)
        places, mirrors = every.index(self.rows, self.columns), every.index(self.columns, self.rows)
        return replace(self, places=places, mirrors=mirrors, diagonal=diagonal)

    def softest(self) -> Array:
        """(n,) about the least stiffness of a mode that each orbital takes part in.

        The modes must be over all pairs.
        """
        xp, n = namespace(self.diagonal), len(self.diagonal)
        least = self.diagonal.copy()
        # A pair is as soft as its share in each mode allows.
        compliance = (self.vectors**2 / (abs(self.stiffness[:, None, :]) + 1e-30)).sum(2)
        flat = least.reshape(-1)
        flat[self.places] = flat[self.mirrors] = (1 / xp.maximum(compliance, 1e-30)).astype(
            flat.dtype
        )
        flat[:: n + 1] = np.inf
        return least.min(1)

    def project(self, vector: Array) -> Array:
        """A vector's (B, p) components along the blocks' modes."""
        return (vector.take(self.places)[:, None, :] @ self.vectors)[:, 0]

    def place(self, components: Array, vector: Array, add: bool = False) -> Array:
        """`vector`, which is used up, with `components` set or added within the groups."""
        components = components.astype(self.vectors.dtype, copy=False)
        values = (self.vectors @ components[:, :, None])[:, :, 0]
        flat = vector.ravel()
        if add:
            values = values + flat[self.places]
        flat[self.places] = values
        flat[self.mirrors] = -values
        return flat.reshape(vector.shape)

    def scale(self, vector: Array, within: Array, between: Array) -> Array:
        """`vector` with each mode times `within` (B, p) and each other pair times `between`."""
        return self.place(within * self.project(vector), vector * between)


def _groups(point: Point) -> Groups:
    limit = _GROUP if point.n <= LARGE else _GROUP_IN_LARGE_SET
    return Groups.of(point.xp, pack(cluster(-abs(point.distances), limit), limit))


def _diagonal(unlikeness: Array, coupling: Array | None) -> Array:
    """The size of each pair's own curvature, kept away from 0 where its two terms cancel."""
    if coupling is None:
        return abs(unlikeness)
    floor = 0.1 * (abs(unlikeness) + abs(coupling))
    return namespace(floor).maximum(abs(unlikeness - coupling), floor)


def _column_blocks(point: Point, members: Array) -> Array:
    count, m = members.shape
    rows = point.blocks(members, _BLOCK_ACCURACY).reshape(count, m * m, -1)
    diagonals = rows[:, :: m + 1].copy()
    rows[:, :: m + 1] = 0
    slope = point.h.slope(diagonals)
    centred = slope - slope.mean(1, keepdims=True)
    return column_blocks(rows.reshape(count, m, m, -1), centred, point.h.curvature(diagonals))
