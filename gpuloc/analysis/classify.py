"""An orbital's kind and label, from its amplitudes in the intrinsic atomic orbitals."""

from typing import Any

import numpy as np

from gpuloc.analysis.axial import by_projection
from gpuloc.analysis.integrals import Integrals
from gpuloc.analysis.records import Axial, Character, Orbital
from gpuloc.analysis.skeleton import Skeleton
from gpuloc.analysis.sources import EMPTY, OrbitalSet
from gpuloc.atoms.minimal import Reference

_LISTED = 0.02  # The least share for an atom to be listed.
_MOST_LISTED = 6
_OWN, _OWN_METAL = 0.65, 0.5  # The least share of an atom that has an orbital to itself.
_PARTNER = 0.2  # The least share of a covalent bond's second atom.
_THIRD = 0.12  # The least share of a bond's further atoms.
_POLAR_SIGMA = 0.1  # The least share of a non-metal in a polar σ bond.
_DATIVE_SIGMA, _DATIVE_PI = 0.04, 0.12  # The least share of a metal in a ligand's pair.
_PURE = 0.8  # The least weight for one symmetry, or one shell, to name the orbital.
_STRAIGHT = 0.9  # The same for a bond between non-metals.
_LETTERS = "spdf"


def _character(weights: np.ndarray) -> Character:
    return Character(*(weights / max(weights.sum(), 1e-300)).tolist())


def _known(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


class Classifier:
    """Describes the orbitals of one molecule."""

    def __init__(
        self, integrals: Integrals, minimal: Reference, skeleton: Skeleton, contact: Any
    ) -> None:
        self._integrals, self._minimal, mol = integrals, minimal, integrals.mol
        self._skeleton, self._contact = skeleton, contact
        edges = np.searchsorted(minimal.atoms, np.arange(mol.natm + 1))
        self._rows = [slice(edges[a], edges[a + 1]) for a in range(mol.natm)]

    def describe(self, orbitals: OrbitalSet) -> list[Orbital]:
        centres, spreads = self._integrals.moments(orbitals.coeff)
        slots, size = 4 * self._minimal.atoms + self._minimal.l, 4 * len(self._rows)
        described = []
        for i, vector in enumerate(np.ascontiguousarray(orbitals.amplitudes.T)):
            weights = np.bincount(slots, vector**2, minlength=size).reshape(-1, 4)
            shares, occupation = weights.sum(axis=1), _known(orbitals.occupations[i])
            # Rounded, so that equivalent atoms come in the order of their indices.
            order = np.argsort(-shares.round(4), kind="stable")[:_MOST_LISTED]
            atoms = order[shares[order] >= min(_LISTED, shares[order[0]])].tolist()
            if shares.sum() < 0.5:
                atoms = [int(np.linalg.norm(self._skeleton.coords - centres[i], axis=1).argmin())]
                kind, label = "outer", f"outer, near {self._skeleton.names[atoms[0]]}"
            else:
                filling = _filling(occupation, orbitals.paired)
                kind, label = self._name(vector, atoms, shares / shares.sum(), filling)
            described.append(
                Orbital(
                    spin=orbitals.spin,
                    index=int(orbitals.indices[i]),
                    occupation=occupation,
                    kind=kind,
                    label=label,
                    atoms=tuple(atoms),
                    shares=tuple(shares[atoms].tolist()),
                    character=_character(weights[atoms[0]]),
                    hybrids=tuple(_character(weights[atom]) for atom in atoms),
                    axial=self._axial(vector, *atoms[:2]) if len(atoms) > 1 else None,
                    energy=_known(orbitals.energies[i]),
                    centre=tuple(centres[i].tolist()),
                    spread=float(spreads[i]),
                )
            )
        return described

    def _axial(self, vector: np.ndarray, a: int, b: int) -> Axial:
        axis = self._skeleton.coords[b] - self._skeleton.coords[a]
        weights = sum(
            by_projection(vector[rows], self._minimal.l[rows], axis / np.linalg.norm(axis))
            for rows in (self._rows[a], self._rows[b])
        )
        return Axial(*(weights / np.sum(weights)).tolist())

    def _antibonding(self, vector: np.ndarray, atoms: list[int]) -> bool:
        """Whether the atoms' hybrids overlap out of phase."""
        rows = np.r_[tuple(self._rows[atom] for atom in atoms)]
        return bool(vector[rows] @ self._contact[np.ix_(rows, rows)] @ vector[rows] < 0)

    def _name(
        self, vector: np.ndarray, atoms: list[int], shares: np.ndarray, filling: str
    ) -> tuple[str, str]:
        first, is_metal = atoms[0], self._skeleton.is_metal
        second = shares[atoms[1]] if len(atoms) > 1 else 0.0
        if shares[first] >= (_OWN_METAL if is_metal[first] else _OWN) and second < _PARTNER:
            takers = [a for a in atoms[1:] if self._accepts(vector, first, a, shares[a])]
            # A donor that gives to two atoms about equally bridges them.
            takers = [a for a in takers if shares[a] > shares[takers[0]] / 2]
            if len(takers) > 1:
                return "multicentre", f"{self._skeleton.join([first, *takers])} multicentre"
            if takers:
                return self._bond(vector, [first, *takers])
            return self._one_centre(vector, first, filling)
        centres = [a for a in atoms if shares[a] >= _THIRD]
        if len(centres) == 2 and shares[centres].sum() >= 0.7:
            apart = not self._skeleton.bonded(*centres) and filling != "vacant"
            # Two ligands of one atom, out of phase, are bonded through that atom.
            if not (apart and self._antibonding(vector, centres)):
                return self._bond(vector, centres)
        centres = atoms[: max(3, len(centres))]
        joined = self._skeleton.join(centres)
        if shares[centres].sum() < 0.6:
            return "multicentre", f"{joined}… delocalized"
        bonds = [(a, b) for a in centres for b in centres if a < b and self._skeleton.bonded(a, b)]
        conjugated = bonds and all(self._axial(vector, a, b).pi >= _PURE for a, b in bonds)
        if conjugated and not is_metal[centres].any():
            kind = "π*" if self._antibonding(vector, centres) else "π"
            return kind, f"{joined} {kind}"
        return "multicentre", f"{joined} multicentre"

    def _accepts(self, vector: np.ndarray, donor: int, atom: int, share: float) -> bool:
        """Whether `atom`'s small share of a donor's orbital makes that a polar or dative bond."""
        is_metal = self._skeleton.is_metal
        if is_metal[donor] or share < (_DATIVE_SIGMA if is_metal[atom] else _POLAR_SIGMA):
            return False
        sigma = self._axial(vector, donor, atom).sigma
        if is_metal[atom]:
            return sigma > 0.5 or share >= _DATIVE_PI
        return sigma >= _PURE and self._skeleton.bonded(donor, atom)

    def _bond(self, vector: np.ndarray, pair: list[int]) -> tuple[str, str]:
        axial = self._axial(vector, *pair)
        # A lone pair need not point straight at the metal that it binds.
        least = _PURE if self._skeleton.is_metal[pair].any() else _STRAIGHT
        kind = "σπδ"[int(np.argmax(axial))] if max(axial) >= least else "bent bond"
        kind += "*" * self._antibonding(vector, pair)
        return kind, f"{self._skeleton.join(pair)} {kind.replace(' bond', '')}"

    def _one_centre(self, vector: np.ndarray, atom: int, filling: str) -> tuple[str, str]:
        rows, name = self._rows[atom], self._skeleton.names[atom]
        weights = vector[rows] ** 2 / np.sum(vector[rows] ** 2)
        core = weights[self._minimal.core[rows]].sum()
        by_shell = np.bincount(4 * self._minimal.n[rows] + self._minimal.l[rows], weights)
        pure = by_shell.max() >= _PURE
        shells = _shells([by_shell.argmax()] if pure else np.flatnonzero(by_shell >= 0.1).tolist())
        if core >= _PURE:
            return "core", f"{name} {shells} core"
        if self._skeleton.is_metal[atom] and pure:
            return f"metal {shells[-1]}", f"{name} {shells}" + " vacant" * (filling == "vacant")
        if filling == "vacant":
            return filling, f"{name} {shells} vacant"
        if self._skeleton.is_metal[atom] or core > 1 - _PURE:
            return "hybrid", f"{name} {shells} hybrid"
        return filling, f"{name} {filling}"


def _filling(occupation: float | None, paired: bool) -> str:
    """What a non-metal's one-centre orbital is called."""
    if occupation is not None and occupation <= EMPTY:
        return "vacant"
    return "unpaired" if occupation is not None and paired and occupation < 1.5 else "lone pair"


def _shells(slots: list[Any]) -> str:
    """Shells given as 4n + l, written as "3sp" or "3d4s"."""
    text, last = "", 0
    for n, l in (divmod(int(slot), 4) for slot in slots):
        text += f"{n if n != last else ''}{_LETTERS[l]}"
        last = n
    return text
