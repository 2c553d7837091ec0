"""Naming how a hydrogen moves, by which of its bond's two electrons go with it.

The criterion is that of Klein and Knizia, "cPCET versus HAT: a direct theoretical method for
distinguishing X–H bond-activation mechanisms", Angew. Chem. Int. Ed. 57, 11913 (2018).

A localization can merge a radical's bonds midway, and then loses track of them. So the bond is not
followed through the localized orbitals. It is found in the first frame's occupied space, and is
carried from frame to frame by the least rotation that keeps it in that space.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pyscf.data.nist import BOHR
from scipy.spatial import KDTree

from gpuloc import chemistry
from gpuloc.analysis import Analysis, sources
from gpuloc.atoms import carry
from gpuloc.atoms.basis import atomic_numbers
from gpuloc.atoms.minimal import Reference, reference
from gpuloc.state import State

# A share of an electron between these bounds has neither moved nor stayed.
_STAYS, _MOVES = 0.35, 0.65
_IN_THE_BOND = 0.25
# Successive occupied spaces that overlap less than this belong to different states.
_CONTINUOUS = 0.5


class Transfer(NamedTuple):
    hydrogen: int
    donor: int
    acceptor: int


class _Carried(NamedTuple):
    """One spin along the path.

    Attributes:
        first, last: (m, n) the occupied orbitals in the IAOs, each last one carried from its first.
        overlap: the least overlap of two successive occupied spaces.
    """

    first: np.ndarray
    last: np.ndarray
    overlap: float


def transfers(first: Any, last: Any) -> list[Transfer]:
    """The hydrogens that are bonded to one atom in the first frame and to another in the last."""
    numbers, partners = atomic_numbers(first), []
    hydrogens = np.flatnonzero(numbers == 1)
    if first.natm < 3 or not len(hydrogens):
        return []
    for coords in (BOHR * mol.atom_coords() for mol in (first, last)):
        lengths, nearest = (x[:, 1] for x in KDTree(coords).query(coords[hydrogens], 2))
        partners.append(
            np.where(lengths < chemistry.longest_bond(1, numbers[nearest]), nearest, -1)
        )
    found = map(Transfer._make, np.column_stack([hydrogens, *partners]).tolist())
    return [x for x in found if x.donor != x.acceptor and min(x) >= 0]


def _carried(states: Sequence[State], found: list[sources.Source], spin: int) -> _Carried | None:
    densities = [source.densities[spin] for source in found]
    factors = [density.factor for density in densities if density is not None]
    fillings = [(factor**2).sum(axis=0) for factor in factors]
    if len(factors) < len(found) or any(abs(n - n.round()).max(initial=0) > 0.05 for n in fillings):
        return None
    spaces = [factor[:, n > 0.5] for factor, n in zip(factors, fillings, strict=True)]
    basis, current, least = reference(states[0].mol).mol, spaces[0], 1.0
    for before, after, space in zip(states, states[1:], spaces[1:], strict=False):
        rotation = carry.superpose(before.mol.atom_coords(), after.mol.atom_coords())[0]
        left, overlaps, right = np.linalg.svd(space.T @ carry.turned(basis, current, rotation))
        current, least = space @ left @ right, min(least, overlaps.min(initial=1))
    return _Carried(spaces[0], current, least)


def _bond(occupied: np.ndarray, hydrogen: int, partner: int, minimal: Reference) -> np.ndarray:
    """The combination of the `occupied` orbitals that is the hydrogen's bond to `partner`.

    It starts as the hydrogen's 1s function. Projecting on the two atoms a few times removes the
    other atoms' orbitals that have a tail there, such as the acceptor's lone pair.
    """
    own = occupied[np.isin(minimal.atoms, [hydrogen, partner])]
    weights = occupied[np.flatnonzero(minimal.atoms == hydrogen)[0]]
    for _ in range(4):
        weights = own.T @ (own @ weights)
    return weights / np.linalg.norm(weights).clip(1e-12)


def _arrow(
    weights: np.ndarray,
    spin: int,
    carried: _Carried,
    ends: Sequence[tuple[sources.Source, Analysis]],
) -> str:
    """The labels of the localized orbitals that a combination is most like, first and last."""
    labels = []
    for orbitals, (source, analysis) in zip((carried.first, carried.last), ends, strict=True):
        own = [each for each in source.sets if each.spin == spin * analysis.unrestricted]
        if not own:
            return "?"
        index = own[0].indices[abs(own[0].amplitudes.T @ (orbitals @ weights)).argmax()]
        labels += [o.label for o in analysis.orbitals if (o.spin, o.index) == (own[0].spin, index)]
    return " → ".join(labels)


def _farthest_moved(carried: _Carried, minimal: Reference) -> tuple[float, np.ndarray]:
    """The share of an electron that moves most to other atoms, and its orbital's weights."""
    gain = np.bincount(minimal.atoms, (carried.last**2).sum(1) - (carried.first**2).sum(1))
    losing = (gain < 0)[minimal.atoms]
    first, last = carried.first[losing], carried.last[losing]
    values, vectors = np.linalg.eigh(first.T @ first - last.T @ last)
    return float(values[-1]), vectors[:, -1]


def _reading(
    moving: Transfer,
    spins: list[_Carried],
    ends: Sequence[tuple[sources.Source, Analysis]],
    minimal: Reference,
) -> str:
    before, after = (analysis for _, analysis in ends)
    names = before.names
    route = f"{names[moving.hydrogen]} from {names[moving.donor]} to {names[moving.acceptor]}"
    follows, arrows = [], []
    for spin, carried in enumerate(spins):
        old = _bond(carried.first, moving.hydrogen, moving.donor, minimal)
        new = _bond(carried.last, moving.hydrogen, moving.acceptor, minimal)
        along = float(old @ new) ** 2
        left = float(np.sum((carried.last[minimal.atoms == moving.donor] @ old) ** 2))
        # The new bond may mix with the acceptor's other orbitals, as an oxo's does with its metal.
        # What is in neither place is then left out, unless hardly any is in the new bond.
        follows.append(along / (along + left) if along > _IN_THE_BOND else along)
        arrows.append(_arrow(old, spin, carried, ends))
    shown = arrows[0] if arrows[0] == arrows[1] else f"α {arrows[0]}; β {arrows[1]}"
    if min(carried.overlap for carried in spins) < _CONTINUOUS:
        return f"unclear: as {route} moves, the wavefunction jumps between two frames; add frames"
    if any(_STAYS < share < _MOVES for share in follows):
        shares = f"{follows[0]:.0%} of its α and {follows[1]:.0%} of its β electron"
        return f"unclear: {route} takes along {shares} ({shown})"
    if min(follows) > _MOVES:
        return f"hydride transfer: {route} takes along both electrons of its bond ({shown})"
    if max(follows) > _MOVES:
        which = "αβ"[int(np.argmax(follows))]
        return f"hydrogen-atom transfer: {route} takes along its bond's {which} electron ({shown})"
    pairs = zip(before.atoms, after.atoms, strict=True)
    moved_spin = sum(abs((a.spin or 0) - (b.spin or 0)) for a, b in pairs) / 2
    stays = f"{route} leaves its bond's electrons behind ({shown})"
    if moved_spin < _STAYS:
        return f"proton transfer: {stays}"
    moves = [_farthest_moved(carried, minimal) for carried in spins]
    spin = int(np.argmax([share for share, _ in moves]))
    electron = f"{'αβ'[spin]} {_arrow(moves[spin][1], spin, spins[spin], ends)}"
    if moved_spin < _MOVES:
        return f"unclear: {stays}, and {moved_spin:.0%} of an electron moves apart ({electron})"
    return f"proton-coupled electron transfer: {stays}, and an electron moves apart ({electron})"


def mechanism(states: Sequence[State], analyses: Sequence[Analysis]) -> str | None:
    """A sentence for each hydrogen that moves, or None if none does."""
    if not (moving := transfers(states[0].mol, states[-1].mol)):
        return None
    projected = [sources.in_iaos(state) for state in states]
    found, minimal = [source for source, _ in projected], projected[-1][1]
    spins = [carried for spin in (0, 1) if (carried := _carried(states, found, spin))]
    if len(spins) < 2:
        return "unclear: a hydrogen moves, but the frames are not whole single determinants"
    ends = (found[0], analyses[0]), (found[-1], analyses[-1])
    return ". ".join(_reading(transfer, spins, ends, minimal) for transfer in moving)
