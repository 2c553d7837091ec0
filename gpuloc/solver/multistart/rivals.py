"""Searching small subspaces for a higher maximum, and noting the maxima that come close.

Starting the whole job again rarely helps: each of many independent subspaces must fall right at
once. So each soft set is started again by itself, in a block with the orbitals that relax as it
turns. All other orbitals are held, so an increase found in a block is one of the whole L.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from gpuloc.device import Array, as_contiguous, namespace
from gpuloc.operators import Objective, Point
from gpuloc.result import Rival
from gpuloc.solver.local import dense_blocks
from gpuloc.solver.multistart.restarts import STARTS, Ends, restart
from gpuloc.solver.multistart.subspaces import (
    Links,
    conjugated_sets,
    soft_sets,
    surroundings,
    tight_sets,
)
from gpuloc.solver.parameters import SEARCH

# For some columns of a rotation: numbers to sort them by, and signs, that depend on the orbitals
# alone. With them the random starts are the same however the input was mixed, moved or turned.
OrderAndSign = Callable[[Array], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class _Block:
    """A soft set, its nearest surroundings and its further ones, in that order.

    Attributes:
        size, narrow: how many of `members` are the set, and the set with its nearest.
        pinned: whether the narrow block leaves out so many of the set's neighbours that they may
            hold it in place, as a ring's σ bonds hold its π orbitals.
        tensor: (m, m, F) the operators among the members, times `signs`.
    """

    members: np.ndarray
    size: int
    narrow: int
    pinned: bool
    signs: np.ndarray
    tensor: Array


class SubspaceSearch:
    """The rounds of one start's search. Each later one revisits what the last one changed.

    Attributes:
        floor: no round is made at or below this L. A later start is worth searching only if it is
            going to replace the best one.
        due: whether a round is still to be made.
        rivals: the other maxima that the rounds have seen close to the present one.
    """

    def __init__(self, order_and_sign: OrderAndSign, batch: int, floor: float = -np.inf) -> None:
        self.order_and_sign, self.batch, self.floor = order_and_sign, batch, floor
        self.due, self.rivals = True, list[Rival]()
        self._rounds = 0
        self._changed: set[int] | None = None
        # For each rival that is too close to call: its block's orbitals, and the turns of them that
        # lead to it and to the block's other close ends.
        self._doubts: dict[Rival, tuple[np.ndarray, np.ndarray]] = {}

    def revisit(self, orbitals: set[int] | None = None) -> None:
        """Ask for another round on the sets that hold any of `orbitals`; by default on all."""
        self.due, self._changed = self._rounds < SEARCH.most_rounds, orbitals
        self.rivals = [r for r in self.rivals if orbitals and orbitals.isdisjoint(r.orbitals)]

    @property
    def in_doubt(self) -> bool:
        """Whether a rival is so close that it might be the higher, were no orbitals held."""
        return any(rival in self._doubts for rival in self.rivals)

    def decide(self, rotation: Array, gain_of: Callable[[Array], float], resolution: float) -> bool:
        """Whether the closest rival in doubt, or an end near it, is higher than `rotation`.

        `gain_of` lets all orbitals relax from another rotation, and gives what L has gained.
        The last rotation that it was given is the higher one.
        """
        rival = min(filter(self._doubts.__contains__, self.rivals), key=lambda rival: rival.gap)
        (members, turns), gains = self._doubts.pop(rival), list[float]()
        for turn in turns:
            gains.append(gain_of(_turned(rotation, [(0.0, members, turn)], resolution)))
            if gains[-1] > resolution:
                self.revisit(set(rival.orbitals))
                return True
        gap = min(rival.gap, max(0.0, -gains[0]))
        self.rivals[self.rivals.index(rival)] = replace(rival, gap=gap)
        return False

    def round(self, point: Point, links: Links, resolution: float, large: bool) -> Array | None:
        """A rotation that is higher than `point` by over `resolution`, or None if none is found."""
        flat = SEARCH.flat_pair * resolution
        sets = soft_sets(links, flat)
        sets = tight_sets(links, sets) if large else sets
        sets = [own for own in sets if self._changed is None or self._changed.intersection(own)]
        if not large and not self._rounds and point.diagonals.shape[1] <= SEARCH.few_operators:
            sets += conjugated_sets(links, flat)
        self.due, self._rounds = False, self._rounds + 1
        higher, changed = [], set[int]()
        for block in self._blocks(point, links, sets, large):
            ends = _explore(block, point.h, resolution, self._rounds)
            members, signs = (a[: ends.rotations.shape[1]] for a in (block.members, block.signs))
            turns, differing = signs[:, None] * ends.rotations * signs, _differing(ends, flat)
            gains = np.where(differing.any(1), ends.gains - max(ends.gains[0], 0), -np.inf)
            best = _first_best(gains, resolution)
            if gains[best] > resolution:
                higher.append((gains[best], members, turns[best]))
                changed.update(members[differing[best]].tolist(), members[: block.size].tolist())
                continue
            gains[~ends.at_rest | (differing.sum(1) < 2)] = -np.inf
            best = _first_best(gains, resolution)
            if ends.at_rest[0] and gains[best] > -SEARCH.close * links.typical:
                orbitals = tuple(sorted(members[differing[best]].tolist()))
                self._note(rival := Rival(max(0.0, -float(gains[best])), orbitals))
                close = gains > -SEARCH.doubtful * links.typical
                if not large and close[best] and rival.gap > resolution:
                    chosen = _distinct(turns, [best, *np.argsort(-gains)[: close.sum()]])
                    self._doubts[rival] = members, turns[0].T @ turns[chosen]
        if not higher:
            return None
        self.revisit(changed)
        return _turned(point.rotation, higher, resolution)

    def _note(self, rival: Rival) -> None:
        """Of rivals that share an orbital, only the closest is kept."""
        own = set(rival.orbitals)
        if all(r.gap > rival.gap for r in self.rivals if own.intersection(r.orbitals)):
            self.rivals = [*(r for r in self.rivals if own.isdisjoint(r.orbitals)), rival]

    def _blocks(
        self, point: Point, links: Links, sets: list[list[int]], large: bool
    ) -> Iterator[_Block]:
        if not sets:
            return
        tiers = [[own, *surroundings(links, own, _counts(own, large))] for own in sets]
        used = np.unique([i for parts in tiers for part in parts for i in part])
        keys, signs = np.zeros((2, point.n))
        keys[used], signs[used] = self.order_and_sign(
            point.rotation.take(point.xp.asarray(used), axis=1)
        )
        tiers = [[sorted(part, key=keys.__getitem__) for part in parts] for parts in tiers]
        tiers.sort(key=lambda parts: (len(parts[0]), keys[parts[0][0]]))
        lists = [[i for part in parts for i in part] for parts in tiers]
        # Folding keeps the present orbitals' L and lowers all others', so only a large job folds.
        blocks = dense_blocks(point, lists, SEARCH.accuracy, self.batch, fold=large)
        for (own, near, _), members, (_, dense) in zip(tiers, lists, blocks, strict=True):
            xp, flips = namespace(dense.matrices), np.outer(signs[members], signs[members])
            tensor = xp.ascontiguousarray((dense.matrices * xp.asarray(flips)).transpose(1, 2, 0))
            sizes = len(own), len(own + near), _pinned(own, sets)
            yield _Block(np.array(members), *sizes, signs[members], tensor)


def _turned(
    rotation: Array, higher: list[tuple[float, np.ndarray, np.ndarray]], resolution: float
) -> Array:
    """Apply the best (gain, orbitals, turn) that share no orbital. The others wait a round."""
    xp, rows, taken = namespace(rotation), as_contiguous(rotation.T, copy=True), set[int]()
    while higher:
        gains = np.array([gain for gain, _, _ in higher])
        _, members, turn = higher.pop(_first_best(gains, resolution))
        if taken.isdisjoint(members.tolist()):
            taken.update(members.tolist())
            own = xp.asarray(members)
            rows[own] = xp.asarray(turn.T.copy()) @ rows.take(own, axis=0)
    return as_contiguous(rows.T)


def _pinned(members: list[int], sets: list[list[int]]) -> bool:
    """Whether a set outnumbers a narrow block's other orbitals, and lies in no larger set."""
    return len(members) > SEARCH.surroundings[0] and not any({*members} < {*own} for own in sets)


def _counts(members: list[int], large: bool) -> tuple[int, int]:
    """How many other orbitals a set's narrow and wide blocks may hold."""
    if len(members) > SEARCH.largest_set:
        return SEARCH.surroundings_if_conjugated, SEARCH.surroundings_if_conjugated
    narrow, wide = SEARCH.surroundings
    return narrow, narrow if large else wide


def _explore(block: _Block, h: Objective, resolution: float, draw: int) -> Ends:
    """The ends of the block's starts. The first start is the present orbitals.

    Most sets have one maximum, which a narrow block shows cheaply. Where there are several, the
    held orbitals favour the present one, so they are ranked in the wide block, beside new starts.
    A pinned set gets those starts in any case.
    """
    size, m = block.size, block.narrow
    plan = SEARCH.wide_relaxations if size > SEARCH.largest_set else SEARCH.relaxations
    climb = partial(restart, h=h, mixed=size)
    inner = m if size <= SEARCH.largest_set else size
    ends = climb(block.tensor[:m, :m], _starts(size, m, 2 * draw), plan=plan, inner=inner)
    differing = np.asarray(_differing(ends, SEARCH.flat_pair * resolution).any(1))
    # Ends that differ and are all equal lie in a valley that is flat, or that symmetry repeats.
    single = not differing.any() or np.ptp(ends.gains) < resolution
    if m == len(block.members) or (single and not block.pinned):
        return ends
    starts = _starts(size, len(block.members), 2 * draw + 1)
    kept = [k for k in np.argsort(-ends.gains, kind="stable") if differing[k]][: SEARCH.carried]
    starts[1 : 1 + len(kept), :m, :m] = ends.rotations[kept]
    return climb(block.tensor, starts, plan=SEARCH.wide_relaxations, inner=m)


def _starts(size: int, m: int, draw: int) -> np.ndarray:
    """(STARTS, m, m) the unit matrix, and then random mixtures of the first `size` orbitals."""
    starts = np.tile(np.eye(m), (STARTS, 1, 1))
    starts[1:, :size, :size] = _mixtures(size, draw)
    return starts


@cache
def _mixtures(size: int, draw: int) -> np.ndarray:
    # The legacy generator's stream is the same in every version of NumPy.
    normal = np.random.RandomState(draw).standard_normal((STARTS - 1, size, size))
    return np.asarray(np.linalg.qr(normal)[0])


def _differing(ends: Ends, flat: float) -> np.ndarray:
    """(STARTS, m) whether each orbital of the first end has no counterpart in each end."""
    # Orbitals that L can't tell apart may be mixed in any way, and so count together.
    alike, overlaps = abs(ends.distances) < flat, ends.rotations[0].T @ ends.rotations
    return np.asarray((alike @ overlaps**2).max(2) < SEARCH.same_orbital**2)


def _distinct(turns: np.ndarray, candidates: list[int]) -> list[int]:
    """The first few `candidates` whose `turns` each give other orbitals than those before."""
    kept = candidates[:1]
    for k in candidates[1:]:
        if abs(turns[k].T @ turns[kept]).max(2).min(1).max() < SEARCH.same_orbital:
            kept.append(k)
    return kept[: SEARCH.most_doubts]


def _first_best(gains: np.ndarray, resolution: float) -> int:
    """The first of the highest, since rounding must not choose among equivalent maxima."""
    return int((gains >= gains.max() - 0.5 * resolution).argmax())
