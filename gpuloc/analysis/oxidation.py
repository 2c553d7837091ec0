"""Each metal's d count and oxidation state, from the occupations of fragment orbitals.

For each spin, the valence density matrix in the IAOs is diagonalized within each metal and each
ligand, and that spin's electrons go to the most occupied of all these fragment orbitals. This is
the effective-oxidation-state rule. It needs the occupied space only, so the answer is the same
for every functional, selection and region.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf.data.elements import ELEMENTS

from gpuloc.analysis.records import Metal
from gpuloc.analysis.skeleton import Skeleton
from gpuloc.analysis.sources import Density
from gpuloc.atoms.basis import kinds
from gpuloc.atoms.minimal import Reference, frozen_shells

_CLOSE = 0.2  # A smaller gap in occupation gets a warning.
_TIE = 0.05  # Metals' orbitals this near in occupation share the last electrons evenly.
_DONOR = (0.25, 0.9)  # The occupations of ligand orbitals that may have given to a metal.


@dataclass(frozen=True, eq=False)
class _Levels:
    """One spin's fragment orbitals, most occupied first.

    Attributes:
        occupation: (k,) from 0 to 1.
        atom: (k,) the metal, or for a ligand its first atom.
        l: (k,) a metal orbital's leading angular momentum, and −1 for a ligand's.
        electrons: (k,) how many each is given.
    """

    occupation: np.ndarray
    atom: np.ndarray
    l: np.ndarray
    electrons: np.ndarray

    def count(self, atom: int, l: int | None = None) -> float:
        return float(self.electrons[(self.atom == atom) & (l is None or self.l == l)].sum())

    def rival(self, atom: int) -> tuple[float, str]:
        """The smallest gap that an electron crosses in joining or leaving `atom`, and how."""
        own, gaps = self.atom == atom, [(1.0, "")]
        for giver, way in (own, "loses"), (~own, "gains"):
            held = self.occupation[giver & (self.electrons > 0)]
            free = self.occupation[~giver & (self.electrons < 1)]
            if len(held) and len(free):
                gaps.append((max(0.0, float(held.min() - free.max())), way))
        return min(gaps)


def _spectrum(block: np.ndarray, rest: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The k eigenvalues of B Bᵀ for `block` (k, n), and the vectors (k, j) of the first j.

    `rest` holds the other rows of orthonormal orbitals. Those that it doesn't touch lie wholly
    in the block, which spares a protein an eigenproblem of its own size.
    """
    size, full = len(block), 0
    if rest is not None and len(rest) < block.shape[1] <= size:
        full = block.shape[1] - len(rest)
        block = block @ np.linalg.qr(rest.T)[0]
    vectors, roots, _ = np.linalg.svd(block, full_matrices=False)
    return np.r_[roots**2, np.ones(full), np.zeros(size - full - len(roots))], vectors


def _ligand_occupations(block: np.ndarray, arms: np.ndarray, rest: np.ndarray | None) -> np.ndarray:
    """(k,) the occupations of a ligand's orbitals, from its rows (k, n) of the density's factor.

    In a chelate, what all arms give to one metal orbital comes out of one ligand orbital, which
    then looks half empty though each donor pair is nearly full. Such an orbital is counted with
    the mean occupation of its parts on the separate arms, as if they were separate ligands.
    """
    values, vectors = _spectrum(block, rest)
    donors = np.flatnonzero((values > _DONOR[0]) & (values < _DONOR[1]))
    orbitals = vectors[:, donors]
    apart = sum(
        ((orbitals[arms == arm].T @ block[arms == arm]) ** 2).sum(axis=1) for arm in np.unique(arms)
    )
    values[donors] = np.maximum(values[donors], apart)
    return values


def _levels(density: Density, minimal: Reference, skeleton: Skeleton) -> _Levels:
    fragments = np.where(minimal.core, -1, skeleton.fragments[minimal.atoms])
    whole = np.allclose((density.factor**2).sum(axis=0), 1, atol=1e-3)
    found = []
    for fragment in np.unique(fragments[fragments >= 0]):
        rows = np.flatnonzero(fragments == fragment)
        atom, block = minimal.atoms[rows[0]], density.factor[rows]
        if skeleton.is_metal[atom]:
            values, vectors = np.linalg.eigh(block @ block.T)
            by_l = np.eye(4)[minimal.l[rows]].T @ vectors**2
            found += [(v, atom, l) for v, l in zip(values, by_l.argmax(axis=0), strict=True)]
        else:
            arms = skeleton.arms[minimal.atoms[rows]]
            rest = (
                density.factor[fragments != fragment]
                if whole and 2 * len(rows) > len(fragments)
                else None
            )
            found += [(v, atom, -1) for v in _ligand_occupations(block, arms, rest)]
    occupation, atoms, l = np.array(sorted(found, reverse=True)).reshape(-1, 3).T
    electrons = (np.arange(len(found)) < density.valence).astype(float)
    if 0 < density.valence < len(found):
        frontier = occupation[density.valence - 1 : density.valence + 1].mean()
        tied = (np.abs(occupation - frontier) < _TIE / 2) & (l >= 0)
        if len(set(atoms[tied])) > 1:
            electrons[tied] = electrons[tied].mean()
    return _Levels(occupation, atoms.astype(int), l.astype(int), electrons)


def _warning(spins: list[_Levels], atom: int, state: float, closed: bool) -> str | None:
    if any(0 < e < 1 for levels in spins for e in levels.electrons[levels.atom == atom]):
        return "it shares electrons evenly with another metal, and the counts are averages"
    gap, way = min(levels.rival(atom) for levels in spins)
    if gap >= _CLOSE:
        return None
    other = state + (2 if closed else 1) * (1 if way == "loses" else -1)
    return f"a close call: {other:+.3g} is only {gap:.2f} away in occupation".replace("+0 ", "0 ")


def metals(
    mol: Any,
    densities: tuple[Density | None, Density | None],
    minimal: Reference,
    skeleton: Skeleton,
) -> tuple[Metal, ...]:
    """Every metal of `mol`, given the α and β densities."""
    if not skeleton.is_metal.any():
        return ()
    levels = {d: _levels(d, minimal, skeleton) for d in set(densities) if d is not None}
    spins = [None if d is None else levels[d] for d in densities]
    known = [s for s in spins if s is not None]
    # An ECP may hold a shell that chemists count as valence, as xTB's holds zinc's 3d.
    frozen = {
        atom: {shell.l for shell in frozen_shells(kind) if not shell.core}
        for kind in kinds(mol)
        for atom in kind.atoms
    }
    found = []
    for atom in np.flatnonzero(skeleton.is_metal).tolist():
        d = [5.0 if 2 in frozen[atom] else None if s is None else s.count(atom, 2) for s in spins]
        f = [None if 3 in frozen[atom] else None if s is None else s.count(atom, 3) for s in spins]
        state = margin = None
        warning: str | None = "the oxidation state needs all valence orbitals of both spins"
        if len(known) == 2:
            valence = mol.atom_charge(atom) - 2 * minimal.core[minimal.atoms == atom].sum()
            state = round(float(valence - sum(s.count(atom) for s in known)), 6) + 0.0
            margin = min(s.rival(atom)[0] for s in known)
            warning = _warning(known, atom, state, known[0] is known[1])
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
            )
        )
    return tuple(found)
