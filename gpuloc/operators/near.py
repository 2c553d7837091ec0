"""The pairs of orbitals that a Newton step treats together.

A vector over pairs is an array in which each pair stands twice, with opposite signs. For
`AllPairs` it is the antisymmetric (n, n) matrix itself. For `NearPairs` it is (n, S): row i holds
K_ji for the neighbours j of i.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuloc.device import Array, as_contiguous, namespace
from gpuloc.linalg import largest_in_rows

# An orbital's neighbours, itself included. They reach about 4.5 Å in a protein.
SLOTS = 64


@dataclass(frozen=True)
class AllPairs:
    n: int

    def index(self, rows: Array, columns: Array) -> Array:
        """Where K[rows, columns] stands in a flattened vector."""
        return rows * self.n + columns

    def gather(self, matrix: Array) -> Array:
        return matrix


@dataclass(frozen=True, eq=False)
class NearPairs:
    """The pairs in which each orbital is among the other's closest.

    Attributes:
        neighbours: (n, S) each orbital itself, and then its closest in order.
        slots: (n, n) int16. [i, j] is j's place among i's neighbours, or 0 if they are no pair.
        live: (n, S) float32, 1 where the neighbour makes a pair.
        mirrors: (n, S) where each pair stands the second time; its own place if it is no pair.
    """

    neighbours: Array
    slots: Array
    live: Array
    mirrors: Array

    @classmethod
    def of(cls, closeness: Array, count: int = SLOTS) -> "NearPairs":
        xp, n = namespace(closeness), len(closeness)
        count, own = min(count, n), xp.arange(n)[:, None]
        neighbours, places = largest_in_rows(closeness, count, own_first=True)[0], xp.arange(count)
        forward, slots = own * n + neighbours, xp.zeros((n, n), np.int16)
        slots.reshape(-1)[forward] = places.astype(np.int16)
        back = slots.take(neighbours * n + own)
        slots.reshape(-1)[forward] = (places * (back > 0)).astype(np.int16)
        mirrors = np.where(back > 0, neighbours * count + back, own * count + places)
        return cls(neighbours, slots, (back > 0).astype(np.float32), mirrors)

    def symmetric_diagonal(self, blocks: Array) -> Array:
        """(n, S) each pair's element on the diagonals of its two orbitals' `blocks` (n, S, S)."""
        halves = as_contiguous(blocks.diagonal(0, 1, 2))
        return (halves + halves.take(self.mirrors)) * self.live

    @cached_property
    def is_pair(self) -> Array:
        """`live` as a mask."""
        return self.live > 0

    @cached_property
    def places(self) -> Array:
        """(n, S) where each entry of a vector stands in the flattened (n, n) matrix."""
        n = len(self.neighbours)
        return AllPairs(n).index(self.neighbours, namespace(self.live).arange(n)[:, None])

    def slot(self, orbitals: Array, others: Array) -> Array:
        """The places of `others` among the neighbours of `orbitals`; 0 where they are no pair."""
        n = len(self.slots)
        return self.slots.take(orbitals * n + others)

    def index(self, rows: Array, columns: Array) -> Array:
        """Where K[rows, columns] stands in a flattened vector."""
        n, count = self.neighbours.shape
        return columns * count + self.slots.take(columns * n + rows)

    def gather(self, matrix: Array) -> Array:
        """The near pairs of an (n, n) matrix."""
        return matrix.take(self.places) * self.live
