"""Each metal's d count and oxidation state, from the fragment orbitals that count as its own."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyscf.data.elements import ELEMENTS

from gpuloc.analysis import dshell
from gpuloc.analysis.levels import NONBONDING, Levels
from gpuloc.analysis.records import Metal
from gpuloc.analysis.skeleton import Skeleton
from gpuloc.analysis.sources import Density
from gpuloc.analysis.summary import signed
from gpuloc.atoms.basis import kinds
from gpuloc.atoms.minimal import Reference, frozen_shells

# Gallium to polonium, whose full d shell counts as a core.
_AFTER_THE_D_BLOCK = (*range(31, 37), *range(49, 55), *range(81, 87))
_CLOSE = 0.2  # A smaller gap in occupation gets a warning.
_FAVOUR = 0.1  # This much less suffices where the ionic approximation gives the same answer.
_NEAR_LIMIT = 0.04  # A metal's own orbital that is this near to counting as a bond gets a warning.


def _overruled(levels: Levels, fragment: int) -> float:
    """How many more electrons the fragment would hold if occupation alone decided."""
    fullest = np.argsort(-levels.occupation)[: round(levels.electrons.sum())]
    return np.count_nonzero(levels.fragment[fullest] == fragment) - levels.count(fragment)


def _warning(spins: list[Levels], fragment: int, state: float) -> str | None:
    loses, gains = np.min([levels.gaps(fragment) for levels in spins], axis=0)
    gap, step = min(loses, gains), 2 if spins[0] is spins[1] else 1
    doubtful = sum(
        np.count_nonzero(
            (s.fragment == fragment)
            & s.ionic
            & (s.electrons > 0)
            & (s.occupation < NONBONDING + _NEAR_LIMIT)
        )
        for s in spins
    )
    if doubtful:
        return (
            "an orbital that is counted as the metal's own lies partly on the ligands; "
            f"counted as a bond, it would make the state {signed(state + doubtful)}"
        )
    if min(min(levels.gaps(fragment, favour=_FAVOUR)) for levels in spins) >= _CLOSE:
        return None
    other = signed(state + (step if loses < gains else -step))
    if gap < 0:
        other = signed(state - sum(_overruled(levels, fragment) for levels in spins))
        return (
            "a very covalent bond is counted to its more electronegative atom; "
            f"by occupation alone the state would be {other}"
        )
    return f"a close call: {other} is only {gap:.2f} away in occupation"


def _d_occupations(
    densities: Sequence[Density | None], rows: np.ndarray, axes: np.ndarray
) -> tuple[tuple[float, ...], ...] | None:
    known = [density for density in densities if density is not None]
    if len(known) < 2 or not len(rows):
        return None
    turned = (dshell.functions(axes) @ density.factor[rows] for density in known)
    return tuple(tuple((part**2).sum(axis=1).tolist()) for part in turned)


def metals(
    mol: Any,
    densities: Sequence[Density | None],
    spins: Sequence[Levels | None],
    frames: dict[int, np.ndarray],
    minimal: Reference,
    skeleton: Skeleton,
) -> tuple[Metal, ...]:
    """Every metal of `mol`, given the α and β densities and levels, and the metals' axes."""
    known = [s for s in spins if s is not None]
    # An ECP may hold a shell that chemists count as valence, as xTB's holds zinc's 3d.
    frozen = {
        atom: {shell.l for shell in frozen_shells(kind) if not shell.core}
        for kind in kinds(mol)
        for atom in kind.atoms
    }
    found = []
    for atom in np.flatnonzero(skeleton.is_metal).tolist():
        own = skeleton.fragments[atom]
        full = 2 in frozen[atom] or skeleton.numbers[atom] in _AFTER_THE_D_BLOCK
        d = [5.0 if full else None if s is None else s.count(own, 2) for s in spins]
        f = [None if 3 in frozen[atom] else None if s is None else s.count(own, 3) for s in spins]
        state = margin = unpaired = None
        partners = {a for s in known for group in s.shared if atom in group for a in group} - {atom}
        warning: str | None = "the oxidation state needs all valence orbitals of both spins"
        if len(known) == 2:
            valence = mol.atom_charge(atom) - 2 * minimal.core[minimal.atoms == atom].sum()
            state = round(float(valence - sum(s.count(own) for s in known)), 6) + 0.0
            unpaired = round(known[0].count(own) - known[1].count(own), 6) + 0.0
            margin = max(0.0, min(min(s.gaps(own)) for s in known))
            warning = _warning(known, own, state)
            if partners:
                warning = (
                    "it shares electrons evenly with another metal, and the counts are averages"
                )
        rows, axes = dshell.rows(minimal, atom), frames.get(atom)
        found.append(
            Metal(
                atom=atom,
                name=skeleton.names[atom],
                element=ELEMENTS[skeleton.numbers[atom]],
                ligands=skeleton.ligands(atom),
                d_count=(d[0], d[1]),
                f_count=(f[0], f[1]),
                oxidation_state=state,
                margin=margin,
                warning=warning,
                geometry=dshell.polyhedron(skeleton, atom),
                axes=None if axes is None else tuple(map(tuple, axes.tolist())),
                d_occupations=None if axes is None else _d_occupations(densities, rows, axes),
                unpaired=unpaired,
                shares_with=tuple(sorted(partners)),
            )
        )
    return tuple(found)
