"""Finding the small sets of orbitals within which L can have more than one maximum.

The curvature of L along a pair's rotation is 4Q − 2D, where D tells how unlike the two orbitals
are and Q how strongly the operators couple them. The softness 2Q/D is a pure number, which is 0
for a pair that can't mix and 1 for one that turns freely. Rival maxima differ within sets that soft
pairs link: an atom's shell, its lone pairs, or the π bonds of a ring.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from gpuloc.device import Array, fetch, to_host
from gpuloc.operators import Point
from gpuloc.solver.model import NearModel
from gpuloc.solver.parameters import SEARCH


@dataclass(frozen=True, eq=False)
class Links:
    """Each orbital's pairs, as (n, S) arrays on the host.

    Attributes:
        partners: the other orbital.
        distances: |D|.
        coupling: |Q|.
    """

    partners: np.ndarray
    distances: np.ndarray
    coupling: np.ndarray

    @classmethod
    def of(cls, point: Point, model: NearModel | None) -> "Links":
        return cls._of_all_pairs(point) if model is None else cls._of_near_pairs(point, model)

    @classmethod
    def _of_all_pairs(cls, point: Point) -> "Links":
        xp, n, coupling = point.xp, point.n, point.coupling()
        if coupling is None:
            coupling = xp.zeros((n, n))
            # Each block holds two stretches of orbitals, so that no (n, n, F) tensor is needed.
            stretches = np.array_split(np.arange(n), max(2, -(-n // 40)))
            for number, first in enumerate(stretches):
                for second in stretches[:number]:
                    own = xp.asarray(np.concatenate([first, second]))
                    coupling[own[:, None], own] = _coupling(point, own)
        distances, coupling = map(np.abs, fetch(point.distances, coupling))
        np.fill_diagonal(coupling, 0)
        return cls(np.tile(np.arange(n), (n, 1)), distances, coupling)

    @classmethod
    def _of_near_pairs(cls, point: Point, model: NearModel) -> "Links":
        """From the Newton steps' own model, which costs no further operator elements."""
        pairs = model.pairs
        coupling = 0.25 * pairs.symmetric_diagonal(model.blocks)
        arrays = [pairs.neighbours, pairs.gather(point.distances), coupling]
        partners, distances, coupling = np.split(
            abs(to_host(np.concatenate(arrays, dtype=np.float32))), 3
        )
        return cls(partners.astype(np.int64), distances, coupling)

    @cached_property
    def nearest(self) -> np.ndarray:
        """(n,) each orbital's D to the one most like it."""
        return np.asarray(np.where(self.distances > 0, self.distances, np.inf).min(1))

    @property
    def typical(self) -> float:
        """About what it costs to mix two neighbouring bonds, which sets the scale of L."""
        return float(np.median(self.nearest))


def _coupling(point: Point, members: Array) -> Array:
    tensor = point.blocks(members[None], 0.0)[0]
    half = (tensor * point.h.response(tensor.diagonal(0, 0, 1).T[:, None], tensor)).sum(2)
    return half + half.T


def soft_sets(links: Links, flat: float) -> list[list[int]]:
    """The sets that pairs above each level of softness link.

    A set of one level lies within one of the next. Pairs whose D is below `flat` link nothing, as
    L doesn't depend on how they are mixed.
    """
    softness = _softness(links, flat)
    found = (own for level in SEARCH.levels for own in _linked(links, softness > level))
    distinct = dict.fromkeys(tuple(own) for own in found if len(own) <= SEARCH.largest_set)
    return sorted(map(list, distinct), key=len, reverse=True)


def conjugated_sets(links: Links, flat: float) -> list[list[int]]:
    """Larger and stiffer sets than `soft_sets`, such as the bonds around a macrocycle.

    Where its double bonds are bent, no π bonds link them, and all must move at once.
    """
    found = _linked(links, _softness(links, flat) > SEARCH.conjugated_level)
    return [own for own in found if SEARCH.largest_set < len(own) <= SEARCH.largest_conjugated]


def _softness(links: Links, flat: float) -> np.ndarray:
    distances = links.distances
    return np.asarray(2 * links.coupling / np.maximum(distances, flat) * (distances > flat))


def _linked(links: Links, chosen: np.ndarray) -> list[list[int]]:
    """The connected sets of the `chosen` pairs (n, S), but for those too small to have rivals."""
    (rows, slots), n = np.nonzero(chosen), len(chosen)
    graph = coo_matrix((np.ones(len(rows)), (rows, links.partners[rows, slots])), (n, n))
    labels = connected_components(graph, directed=False)[1]
    wanted = np.flatnonzero(np.bincount(labels) >= SEARCH.smallest_set)
    return [np.flatnonzero(labels == label).tolist() for label in wanted]


def tight_sets(links: Links, sets: list[list[int]]) -> list[list[int]]:
    """The sets that are worth a large job's time: shells, and then the π bonds of rings.

    Their orbitals are more alike than neighbouring bonds are. The many other sets of a protein,
    such as each carbonyl's bonds and lone pairs, have one maximum.
    """
    nearest, most = links.nearest, SEARCH.most_sets + len(links.nearest) // SEARCH.orbitals_a_set
    sets, chosen = sorted(sets, key=lambda own: (-len(own), nearest[own].max())), list[list[int]]()
    for limit in np.multiply(SEARCH.tight, links.typical):
        taken = set[int]()
        for own in sets:
            if nearest[own].max() < limit and taken.isdisjoint(own):
                taken.update(own)
                chosen += [own] * (own not in chosen)
    return chosen[:most]


def surroundings(links: Links, members: list[int], counts: tuple[int, int]) -> list[list[int]]:
    """The orbitals that relax most as `members` turn, which are the most strongly coupled.

    Returns:
        Up to `counts[0]` of them, and the next ones up to `counts[1]` in all.
    """
    n = len(links.partners)
    scores = np.bincount(links.partners[members].ravel(), links.coupling[members].ravel(), n)
    scores[members] = 0
    order = np.argsort(-scores)
    # Where a count would part orbitals that symmetry makes alike, all of them are left out.
    limits = [1.02 * scores[order[min(n - 1, count)]] for count in counts]
    near, all_ = (int((scores > limit).sum()) for limit in limits)
    return [order[:near].tolist(), order[near:all_].tolist()]
