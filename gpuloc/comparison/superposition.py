"""Finding the atoms that two molecules have in common, however they are turned and numbered."""

import itertools
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from pyscf.data.nist import BOHR
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from gpuloc import chemistry
from gpuloc.analysis.skeleton import Skeleton
from gpuloc.atoms import carry
from gpuloc.errors import InputError

# How far apart, in bohr, two places of one heavy atom and of one hydrogen may be.
_HEAVY, _HYDROGEN = 1.7, 2.3
# Superpositions that are this close in their root-mean-square distance differ only by symmetry.
_SYMMETRIC = 0.15
_MOST_TRIALS, _MOST_KEPT, _TURNS_OF_A_LINE = 2000, 120, 72


class Superposition(NamedTuple):
    """(k, 2) pairs of atoms of a and b, the rotation that turns b onto a, and the rest's RMS."""

    pairs: np.ndarray
    rotation: np.ndarray
    distance: float


def _fit(a: Skeleton, b: Skeleton, pairs: np.ndarray) -> tuple[Superposition, np.ndarray]:
    """The superposition of those pairs, and where it takes all atoms of b."""
    fixed, moving = a.coords[pairs[:, 0]], b.coords[pairs[:, 1]]
    rotation, moved = carry.superpose(moving, fixed)
    distance = float(np.sqrt(((moved - fixed) ** 2).sum(axis=1).mean()))
    placed = (b.coords - moving.mean(axis=0)) @ rotation.T + fixed.mean(axis=0)
    return Superposition(pairs, rotation, distance), placed


def _grown(a: Skeleton, b: Skeleton, pairs: np.ndarray) -> Superposition | None:
    """From a few pairs, all atoms of one element that are each other's nearest."""
    # A fourth coordinate keeps the elements apart.
    own = np.column_stack([a.coords, 1e3 * a.numbers])
    tree = KDTree(own)
    for _ in range(3):
        other = np.column_stack([_fit(a, b, pairs)[1], 1e3 * b.numbers])
        distances, partners = KDTree(other).query(own)
        mutual = tree.query(other)[1][partners] == np.arange(len(own))
        found = np.flatnonzero(mutual & (distances < np.where(a.numbers == 1, _HYDROGEN, _HEAVY)))
        if not len(found):
            return None
        pairs = np.column_stack([found, partners[found]])
    return _fit(a, b, pairs)[0]


def _seeds(a: Skeleton, b: Skeleton) -> Iterator[np.ndarray]:
    """Triangles of b that are like one of a, which starts at its rarest shared element."""
    counts = Counter(b.numbers.tolist())
    shared = [atom for atom, z in enumerate(a.numbers.tolist()) if z and counts[z]]
    if not shared:
        return
    first = min(
        shared, key=lambda atom: (a.numbers[atom] == 1, counts[a.numbers[atom]], -a.numbers[atom])
    )
    arms = a.coords - a.coords[first]
    near = sorted(set(shared) - {first}, key=lambda x: (a.numbers[x] == 1, arms[x] @ arms[x]))[:5]
    bent = [
        x for x in itertools.combinations(near, 2) if np.linalg.norm(np.cross(*arms[list(x)])) > 1
    ]
    # Several triangles are tried, since an atom of one may be what the two states differ in.
    triangles: list[tuple[int, ...]] = [*bent[:4]] or [tuple(near[:1])]
    for others in triangles:
        corners = [first, *others]
        sides = np.linalg.norm(a.coords[corners, None] - a.coords[corners], axis=2)
        partial: list[tuple[int, ...]] = [()]
        for k, corner in enumerate(corners):
            alike, longer = np.flatnonzero(b.numbers == a.numbers[corner]), []
            for done in partial:
                lengths = np.linalg.norm(b.coords[alike, None] - b.coords[list(done)], axis=2)
                fitting = (abs(lengths - sides[k, :k]) < 0.5 + 0.15 * sides[k, :k]).all(axis=1)
                longer += [(*done, atom) for atom in alike[fitting].tolist()]
            partial = longer[:_MOST_TRIALS]
        yield from (np.column_stack([corners, found]) for found in partial)


def _by_name(a: Skeleton, b: Skeleton) -> Superposition | None:
    """The atoms of the same name, if most bonds agree. It serves where a molecule has flexed."""
    index = {(name, z): atom for atom, (name, z) in enumerate(zip(b.names, b.numbers, strict=True))}
    keys = enumerate(zip(a.names, a.numbers, strict=True))
    pairs = np.array([(atom, index[key]) for atom, key in keys if key in index])
    if not len(pairs):
        return None
    first, second = (
        {*map(tuple, chemistry.bonds(s.numbers[own], BOHR * s.coords[own]).tolist())}
        for s, own in zip((a, b), pairs.T, strict=True)
    )
    return _fit(a, b, pairs)[0] if len(first & second) >= 0.7 * len(first | second) > 0 else None


def _about_the_axis(a: Skeleton, found: Superposition) -> list[Superposition]:
    """Common atoms in a line leave the turn about it open."""
    offsets = a.coords[found.pairs[:, 0]] - a.coords[found.pairs[:, 0]].mean(axis=0)
    _, extents, axes = np.linalg.svd(offsets, full_matrices=False)
    if len(offsets) < 2 or extents[1] > 0.1:
        return [found]
    angles = 2 * np.pi * np.arange(_TURNS_OF_A_LINE) / _TURNS_OF_A_LINE
    turns = Rotation.from_rotvec(np.outer(angles, axes[0])).as_matrix()
    return [found._replace(rotation=turn @ found.rotation) for turn in turns]


def superpositions(a: Skeleton, b: Skeleton) -> list[Superposition]:
    """The best superposition, and those that symmetry makes as good.

    Raises:
        InputError: no more than half of the smaller molecule's heavy atoms are common.
    """
    named = _by_name(a, b)
    seeds = itertools.chain(
        [named.pairs] if named else [], itertools.islice(_seeds(a, b), _MOST_TRIALS)
    )
    grown = {x.pairs.tobytes(): x for seed in seeds if (x := _grown(a, b, seed))}
    most = max((len(x.pairs) for x in grown.values()), default=0)
    best = [x for x in grown.values() if len(x.pairs) == most]
    if named and len(named.pairs) > most:
        best = [named]
    counted = 1 + (min(a.numbers.max(), b.numbers.max()) > 1)
    if np.array_equal(a.numbers, b.numbers) and 2 * most <= len(a.numbers) and not named:
        # Nothing fits, as when a small molecule has come apart, but these are the same atoms.
        best = [_fit(a, b, np.column_stack([np.arange(len(a.numbers))] * 2))[0]]
    smaller = min(np.count_nonzero(s.numbers >= counted) for s in (a, b))
    common = np.count_nonzero(a.numbers[best[0].pairs[:, 0]] >= counted) if best else 0
    if 2 * common <= smaller:
        raise InputError(
            f"the two states have too few atoms in common: {common} of the smaller one's {smaller} "
            "heavy atoms can be superposed, and more than half must be"
        )
    least = min(x.distance for x in best)
    equal = sorted((x for x in best if x.distance < least + _SYMMETRIC), key=lambda x: x.distance)
    return [turned for x in equal[:_MOST_KEPT] for turned in _about_the_axis(a, x)]
