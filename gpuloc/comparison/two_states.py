"""Comparing the orbitals of two states.

Orbitals are compared in the intrinsic atomic orbitals, which move with their atoms and are much the
same in every basis. So a new geometry or basis alone doesn't look like a change of bonding.
"""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
from scipy.optimize import linear_sum_assignment

from gpuloc.analysis import Analysis, Orbital, analyze, sources
from gpuloc.analysis.skeleton import Skeleton
from gpuloc.atoms import carry
from gpuloc.comparison.records import ChangedOrbital, Comparison, Difference
from gpuloc.comparison.superposition import Superposition, superpositions
from gpuloc.driver.whole_state import localize_scf
from gpuloc.errors import InputError
from gpuloc.io import load
from gpuloc.state import State

# An orbital that overlaps the other state's space by less than this has no match there. A lone pair
# that takes up a proton keeps 0.8.
_MATCHED = 0.6
# A pair that overlaps by more than this is unchanged.
_SAME = 0.998
# An orbital's own atoms have at least this share of it.
_OWN = 0.25


class _Side:
    """One state's filled valence orbitals in its IAOs, for α and for β."""

    def __init__(self, state: State) -> None:
        self.state, self.analysis = state, analyze(state)
        self.skeleton = Skeleton(state.mol, state.wavefunction.sites)
        source, self.minimal = sources.in_iaos(state)
        self.densities = source.densities
        vectors = np.hstack([each.amplitudes for each in source.sets])
        vectors = vectors / np.linalg.norm(vectors, axis=0).clip(1e-6)
        self.orbitals: list[list[Orbital]] = []
        self.vectors: list[np.ndarray] = []
        for spin in (0, 1):
            places = [k for k, o in enumerate(self.analysis.orbitals) if self._holds(o, spin)]
            self.orbitals.append([replace(self.analysis.orbitals[k], spin=spin) for k in places])
            self.vectors.append(vectors[:, places])

    def _holds(self, orbital: Orbital, spin: int) -> bool:
        if self.analysis.unrestricted:
            filled = orbital.spin == spin and (orbital.occupation or 0) > 0.5
        else:
            minority = spin != (self.state.mol.spin < 0)
            filled = (orbital.occupation or 0) > 0.5 + minority
        return filled and orbital.kind != "core"

    def rows(self, atoms: Iterable[int]) -> dict[tuple[int, ...], int]:
        """The IAOs of those atoms, by the atom's place in the list, n, l and m."""
        minimal = self.minimal
        found: dict[tuple[int, ...], int] = {}
        for place, atom in enumerate(atoms):
            own = range(*np.searchsorted(minimal.atoms, [atom, atom + 1]))
            for row in own:
                shell = minimal.n[row], minimal.l[row]
                m = sum((minimal.n[r], minimal.l[r]) == shell for r in range(own.start, row))
                found[(place, *shell, m)] = row
        return found


class _Overlaps:
    """Overlaps of vectors in the IAOs of two states, over their common atoms."""

    def __init__(self, a: _Side, b: _Side, superposition: Superposition) -> None:
        first, second = a.rows(superposition.pairs[:, 0]), b.rows(superposition.pairs[:, 1])
        common = [key for key in first if key in second]
        self._rows = [first[key] for key in common], [second[key] for key in common]
        self._basis, self._rotation = b.minimal.mol, superposition.rotation

    def __call__(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        if not right.size:
            return np.zeros((left.shape[1], 0))
        return (
            left[self._rows[0]].T @ carry.turned(self._basis, right, self._rotation)[self._rows[1]]
        )


def _unmatched(open_space: np.ndarray, held: np.ndarray | None) -> tuple[list[int], list[int]]:
    """The orbitals that best span `open_space` (k, n), and those of them that are truly new.

    `held` is each orbital's weight in the other state's whole density. That can have an orbital
    which its own localized ones lack, if those are only a region's.
    """
    if not open_space.size:
        return [], []
    picked = sorted(scipy.linalg.qr(open_space, pivoting=True)[2][: len(open_space)].tolist())
    return picked, [k for k in picked if held is None or held[k] < 0.9]


def _match(
    a: _Side, b: _Side, spin: int, overlaps: _Overlaps
) -> tuple[list[Orbital], list[Orbital], list[ChangedOrbital]]:
    """One spin's gained, lost and changed orbitals."""
    before, after = a.orbitals[spin], b.orbitals[spin]
    matrix = overlaps(a.vectors[spin], b.vectors[spin])
    left, values, right = np.linalg.svd(matrix)
    common = np.count_nonzero(values > _MATCHED)
    of_a, of_b = a.densities[spin], b.densities[spin]
    gone, lost = _unmatched(
        left.T[common:],
        None if of_b is None else (overlaps(a.vectors[spin], of_b.factor) ** 2).sum(axis=1),
    )
    new, gained = _unmatched(
        right[common:],
        None if of_a is None else (overlaps(of_a.factor, b.vectors[spin]) ** 2).sum(axis=0),
    )
    rows, columns = np.delete(np.arange(len(before)), gone), np.delete(np.arange(len(after)), new)

    def atoms(orbital: Orbital) -> frozenset[int]:
        shares = zip(orbital.atoms, orbital.shares, strict=True)
        return frozenset(a for a, share in shares if share >= _OWN or a == orbital.atoms[0])

    # Orbitals on the same atoms, such as a d shell or three lone pairs, are matched as a set.
    shells: dict[frozenset[int], list[int]] = {}
    for column, orbital in enumerate(after):
        shells.setdefault(atoms(orbital), []).append(column)
    changed = []
    places = linear_sum_assignment(matrix[np.ix_(rows, columns)] ** 2, maximize=True)
    for i, j in zip(rows[places[0]], columns[places[1]], strict=True):
        overlap = float(np.linalg.norm(matrix[i, shells[atoms(after[j])]]))
        if overlap < _SAME:
            changed.append(ChangedOrbital(before[i], after[j], overlap))
    return [after[k] for k in gained], [before[k] for k in lost], changed


def _differences(a: Analysis, b: Analysis, partner: Mapping[int, int]) -> dict[str, Any]:
    def values(found: Analysis) -> dict[str, dict[tuple[int, ...], tuple[str, float | None]]]:
        def joined(atoms: tuple[int, ...]) -> str:
            return "–".join(found.names[atom] for atom in atoms)

        return {
            "oxidation_states": {(m.atom,): (m.name, m.oxidation_state) for m in found.metals},
            "charges": {(x.index,): (x.name, x.charge) for x in found.atoms},
            "spins": {(x.index,): (x.name, x.spin) for x in found.atoms},
            "bond_orders": {x.atoms: (joined(x.atoms), x.order) for x in found.bonds},
            "donation": {
                x.donors: (x.name, sum(d.sigma + d.pi - d.back for d in x.donations))
                for x in found.ligands
                if x.donations
            },
        }

    common, differences = set(partner.values()), {}
    for (name, first), own in zip(values(a).items(), values(b).values(), strict=True):
        second = {
            tuple(sorted(partner[atom] for atom in atoms)): entry
            for atoms, entry in own.items()
            if all(atom in partner for atom in atoms)
        }
        if name == "bond_orders" and first and second:
            # A bond that only one state lists is too weak to be listed in the other.
            first = {k: ("–".join(a.names[x] for x in k), 0.0) for k in second} | first
            second = {k: ("", 0.0) for k in first if common.issuperset(k)} | second
        found = [
            Difference(label, atoms, before, after)
            for atoms, (label, before) in first.items()
            if before is not None and (after := second.get(atoms, ("", None))[1]) is not None
        ]
        differences[name] = tuple(sorted(found, key=lambda x: -round(abs(x.change), 4)))
    return differences


def _localized(source: Any, options: dict[str, Any]) -> State:
    if isinstance(source, State):
        if options:
            raise InputError(f"a state is localized already, so {min(options)} can't apply to it")
        return source
    if isinstance(source, str | os.PathLike):
        source = load(source, virtuals=False)
    return localize_scf(source, **options)


def compare(a: Any, b: Any, **options: Any) -> Comparison:
    """What changes from the state `a` to the state `b` of one molecule or site.

    They may differ in charge, spin, functional, basis, geometry, the order of their atoms, and a
    few atoms. The common atoms are superposed, and the orbitals are matched by their overlap.

    Args:
        a, b: each a `State`, or else a mean field, a `Wavefunction` or a file's path, which is
            localized first.
        **options: those of `localize_scf`.

    Raises:
        InputError: the states have too few atoms in common, or were localized by different methods.
    """
    states = _localized(a, options), _localized(b, options)
    if states[0].method != states[1].method:
        raise InputError(
            f"the states were localized by {states[0].method} and by {states[1].method}, whose "
            "orbitals differ even in one state; use one method for both"
        )
    first, second = map(_Side, states)

    def agreement(superposition: Superposition) -> float:
        """The overlap of the two densities, and among equals that of the single orbitals."""
        squares = map(
            np.square, map(_Overlaps(first, second, superposition), first.vectors, second.vectors)
        )
        return sum(float(np.sum(x + 0.1 * x**2)) for x in squares)

    choices = superpositions(first.skeleton, second.skeleton)
    best = max(choices, key=agreement) if len(choices) > 1 else choices[0]
    partner = {j: i for i, j in best.pairs.tolist()}
    by_spin = any(state.mol.spin or state.wavefunction.unrestricted for state in states)
    found = [
        _match(first, second, spin, _Overlaps(first, second, best)) for spin in range(1 + by_spin)
    ]
    gained, lost, changed = (
        [x for part in parts for x in part] for parts in zip(*found, strict=True)
    )
    return Comparison(
        gained=tuple(gained),
        lost=tuple(lost),
        changed=tuple(sorted(changed, key=lambda pair: round(pair.overlap, 5))),
        atoms=tuple((i, j) for j, i in partner.items()),
        distance=best.distance,
        states=states,
        analyses=(first.analysis, second.analysis),
        **_differences(first.analysis, second.analysis, partner),
    )
