"""The pairs of orbitals that a Newton step treats together.

A vector over pairs is an array in which each pair stands twice, with opposite signs. For
`AllPairs` it is the antisymmetric (n, n) matrix itself. For `NearPairs` it is (n, S): row i holds
K_ji for the neighbours j of i.
"""

from dataclasses import dataclass

import numpy as np

from gpuloc.device import Array, fused, namespace, scatter
from gpuloc.linalg import largest_in_rows

# An orbital's neighbours, itself included. They reach about 4.5 Å in a protein.
SLOTS = 64


@dataclass(frozen=True)
class AllPairs:
    n: int

    def index(self, rows: Array, columns: Array) -> Array:
        """Where K[rows, columns] stands in a flattened vector."""
        return fused(lambda rows, columns: rows * self.n + columns, rows, columns)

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
        forward, slots = fused(lambda i, j: i * n + j, own, neighbours), xp.zeros((n, n), np.int16)
        scatter(slots, forward, places)
        back = fused(lambda slots, i, j: slots.take(j * n + i), slots, own, neighbours)
        scatter(slots, forward, fused(lambda back, places: places * (back > 0), back, places))
        mirrors = fused(
            lambda i, j, places, back: np.where(back > 0, j * count + back, i * count + places),
            *(own, neighbours, places, back),
        )
        return cls(neighbours, slots, fused(lambda b: (b > 0).astype(np.float32), back), mirrors)

    @property
    def places(self) -> Array:
        """(n, S) where each entry of a vector stands in the flattened (n, n) matrix."""
        n = len(self.neighbours)
        return AllPairs(n).index(self.neighbours, namespace(self.live).arange(n)[:, None])

    def slot(self, orbitals: Array, others: Array) -> Array:
        """The places of `others` among the neighbours of `orbitals`; 0 where they are no pair."""
        n = len(self.slots)
        return fused(lambda slots, i, j: slots.take(i * n + j), self.slots, orbitals, others)

    def index(self, rows: Array, columns: Array) -> Array:
        """Where K[rows, columns] stands in a flattened vector."""
        n, count = self.neighbours.shape
        return fused(lambda s, j, i: i * count + s.take(i * n + j), self.slots, rows, columns)

    def gather(self, matrix: Array) -> Array:
        """The near pairs of an (n, n) matrix."""
        return fused(lambda m, places, live: m.take(places) * live, matrix, self.places, self.live)
