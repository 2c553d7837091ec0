"""The pairs of orbitals that a Newton step treats together.

A vector over pairs is an array in which each pair stands twice, with opposite signs. For
`AllPairs` it is the antisymmetric (n, n) matrix itself. For `NearPairs` it is (n, S): row i holds
K_ji for the neighbours j of i.
"""

from dataclasses import dataclass

import numpy as np

from gpuloc.device import Array, namespace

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
        apart = -closeness.astype(np.float32, order="C")
        apart.reshape(-1)[:: n + 1] = -np.inf
        neighbours = xp.argpartition(apart, count - 1, axis=1)[:, :count]
        order = xp.argsort(apart.take(own * n + neighbours), axis=1)
        neighbours = xp.ascontiguousarray(neighbours).take(own * count + order)
        places, slots = xp.arange(count), xp.zeros(n * n, np.int16)
        slots[own * n + neighbours] = places.astype(np.int16)
        back = slots.take(neighbours * n + own)
        live = back > 0
        slots[own * n + neighbours] = (places * live).astype(np.int16)
        mirrors = xp.where(live, neighbours * count + back, own * count + places)
        return cls(neighbours, slots.reshape(n, n), live.astype(np.float32), mirrors)

    @property
    def places(self) -> Array:
        """(n, S) where each entry of a vector stands in the flattened (n, n) matrix."""
        n = len(self.neighbours)
        return self.neighbours * n + namespace(self.live).arange(n)[:, None]

    def slot(self, orbitals: Array, others: Array) -> Array:
        """The places of `others` among the neighbours of `orbitals`; 0 where they are no pair."""
        return self.slots.take(orbitals * len(self.slots) + others)

    def index(self, rows: Array, columns: Array) -> Array:
        """Where K[rows, columns] stands in a flattened vector."""
        return columns * self.neighbours.shape[1] + self.slot(columns, rows)

    def gather(self, matrix: Array) -> Array:
        """The near pairs of an (n, n) matrix."""
        return matrix.take(self.places) * self.live
