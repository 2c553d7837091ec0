"""A cheap model M of the negated Hessian: exact within groups of like orbitals, else diagonal.

Nearly flat collective modes, such as a metal's shell turning as a whole, lie within one group,
so the eigenvectors of the groups' blocks set them apart from the stiff modes.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gpuloc.device import Array, as_contiguous, diagonal_of
from gpuloc.linalg import put_where
from gpuloc.operators import Point
from gpuloc.operators.near import AllPairs, NearPairs
from gpuloc.operators.protocol import column_blocks
from gpuloc.solver.groups import Groups, cluster, pack
from gpuloc.solver.kernels import kernels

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
    def of_all_pairs(cls, point: Point, batch: int) -> "Modes":
        groups, distances = _groups(point), point.distances
        members, m = groups.members, groups.members.shape[1]
        size = max(1, batch // (8 * point.block_width * m * m))
        parts = [members[first : first + size] for first in range(0, len(members), size)]
        blocks = np.concatenate([_column_blocks(point, part) for part in parts])
        coupling = point.coupling()
        diagonal = _diagonal(distances, None if coupling is None else 4 * coupling)
        return cls._of(point, groups, blocks, AllPairs(point.n), diagonal, np.float64)

    @classmethod
    def of_near_pairs(cls, point: Point, pairs: NearPairs, hessian: Array) -> "Modes":
        """From `Point.near_hessian`."""
        groups, slots = _groups(point), hessian.shape[1]
        members = groups.members
        within = pairs.slot(members[:, :, None], members[:, None, :])
        blocks = hessian.take(
            (members[:, :, None, None] * slots + within[:, :, :, None]) * slots + within[:, :, None]
        ).astype(np.float64)
        diagonal = _diagonal(pairs.gather(point.distances), pairs.symmetric_diagonal(hessian))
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
        half = (columns @ xp.asarray(incidence)).reshape(len(columns), m * m, -1)
        forward, backward = (half.take(xp.asarray(at), axis=1) for at in (j * m + i, i * m + j))
        blocks, j, i = forward - backward, xp.asarray(j), xp.asarray(i)

        first, second = groups.members.take(j, axis=1), groups.members.take(i, axis=1)
        live = (j < groups.sizes[:, None]) & (
            pairs.index(first, second) != pairs.index(second, second)
        )
        first, second = (side * live for side in (first, second))
        blocks = blocks * (live[..., None] & live[:, None])
        # Padding gets the mean stiffness, so that it is neither the softest nor the stiffest mode.
        total, own = diagonal.sum(), diagonal_of(blocks)
        own += np.where(
            live, 2 * point.distances.take(first * point.n + second), total / diagonal.size
        )
        stiffness, vectors = xp.linalg.eigh(blocks)
        return cls(
            stiffness=stiffness,
            vectors=as_contiguous(vectors * live[:, :, None], dtype),
            rows=first,
            columns=second,
            places=pairs.index(first, second),
            mirrors=pairs.index(second, first),
            diagonal=as_contiguous(diagonal, dtype),
        )

    def widened(self, pairs: NearPairs, distances: Array) -> "Modes":
        """These modes over near pairs as modes over all pairs, with far ones on the diagonal."""
        every, diagonal = AllPairs(len(distances)), far_stiffness(distances)
        put_where(diagonal, pairs.places, self.diagonal, pairs.is_pair)
        places, mirrors = every.index(self.rows, self.columns), every.index(self.columns, self.rows)
        return replace(self, places=places, mirrors=mirrors, diagonal=diagonal)

    def softest(self) -> Array:
        """(n,) about the least stiffness of a mode that each orbital takes part in.

        The modes must be over all pairs.
        """
        least = as_contiguous(self.diagonal, copy=True)
        # A pair is as soft as its share in each mode allows.
        compliance = (np.square(self.vectors) / (abs(self.stiffness[:, None]) + 1e-30)).sum(2)
        stiffness = 1 / np.maximum(compliance, 1e-30)
        for places in (self.places, self.mirrors):
            put_where(least, places, stiffness, self._live)
        diagonal_of(least)[...] = np.inf
        return least.min(1)

    @cached_property
    def _live(self) -> Array:
        return self.places != self.mirrors

    def project(self, vector: Array) -> Array:
        """A vector's (B, p) components along the blocks' modes."""
        elements = as_contiguous(vector.take(self.places), self.vectors.dtype)
        return (elements[:, None, :] @ self.vectors)[:, 0]

    def add(self, components: Array, vector: Array) -> None:
        """Add the modes, each times its entry of `components` (B, p), to `vector`."""
        values = (self.vectors @ as_contiguous(components, self.vectors.dtype)[:, :, None])[:, :, 0]
        values = values + vector.take(self.places)
        put_where(vector, self.places, values, self._live)
        put_where(vector, self.mirrors, -values, self._live)

    def add_scaled(self, vector: Array, weights: Array, out: Array) -> Array:
        """`out`, to which each mode of `vector` has been added, times its entry of `weights`."""
        kernels(out).scale_modes(
            out, vector, self.vectors, weights, self.places, self.mirrors, True
        )
        return out

    def scale(self, vector: Array, within: Array, between: Array) -> Array:
        """`vector` with each mode times `within` (B, p) and each other pair times `between`.

        All three must have the type of the modes.
        """
        out = as_contiguous(vector * between)
        kernels(out).scale_modes(
            out, vector, self.vectors, within, self.places, self.mirrors, False
        )
        return out


def far_stiffness(distances: Array) -> Array:
    """(n, n) float32, the curvature −2D of pairs that nothing couples, made positive."""
    return 2 * abs(distances.astype(np.float32))


def _groups(point: Point) -> Groups:
    limit = _GROUP_IN_LARGE_SET if point.large else _GROUP
    likeness = -abs(point.distances.astype(np.float32))
    return Groups.of(point.xp, pack(cluster(likeness, limit), limit))


def _diagonal(distances: Array, coupling: Array | None) -> Array:
    """The size of each pair's own curvature, kept away from 0 where its two terms cancel."""
    if coupling is None:
        return 2 * abs(distances)
    return np.maximum(abs(2 * distances - coupling), 0.1 * (2 * abs(distances) + abs(coupling)))


def _column_blocks(point: Point, members: Array) -> Array:
    count, m = members.shape
    rows = point.blocks(members, _BLOCK_ACCURACY).reshape(count, m * m, -1)
    diagonals = as_contiguous(rows[:, :: m + 1], copy=True)
    rows[:, :: m + 1] = 0
    return column_blocks(rows.reshape(count, m, m, -1), diagonals, point.h)
