"""What a user asks of a model, and the corrections that change which atoms and bonds it has."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpuloc.errors import InputError
from gpuloc.structure.residues import atom_label, called, is_called, label
from gpuloc.structure.topology import Topology

# No bond to a metal is longer than this, in Å.
LONGEST_BOND = 4.5


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `prepare`."""

    site: str | None = None
    within: float | None = None
    whole: bool = False
    protonation: Mapping[str, int | str] = field(default_factory=dict)
    oxidation: Mapping[str, int] = field(default_factory=dict)
    metal_spin: Mapping[str, int] = field(default_factory=dict)
    charge: int | None = None
    spin: int | None = None
    altloc: str | None = None
    include: Sequence[str] = ()
    exclude: Sequence[str] = ()
    bond: Sequence[str] = ()
    no_bond: Sequence[str] = ()
    force: bool = False

    @property
    def cuts(self) -> bool:
        """Whether it asks for a part of the entry, or for other atoms and bonds than it has."""
        edits = self.include or self.exclude or self.bond or self.no_bond or self.altloc
        return self.site is not None or self.within is not None or self.whole or bool(edits)


def without_excluded(atoms: Any, request: Request) -> Any:
    """The entry without the hetero groups that are to be left out. A chain keeps its residues."""
    keep = np.ones(len(atoms), dtype=bool)
    for text in request.exclude:
        found = called(atoms, range(len(atoms)), text, "--exclude")
        keep[found] &= ~atoms.hetero[found]
    return atoms[keep]


def excluded_atoms(top: Topology, request: Request) -> set[int]:
    """The atoms of the chains' residues that are to be left out. They lose their metal bonds."""
    found = {
        a
        for text in request.exclude
        for a in range(len(top.atoms))
        if is_called(top.atoms, a, text)
    }
    for atom in found & top.bound_to.keys():
        for metal in list(top.bound_to[atom]):
            top.unbind(metal, atom)
    return found


def included_atoms(top: Topology, request: Request, metals: Sequence[int]) -> list[int]:
    """For each residue to include, the atoms of its side chain, in the copy nearest the site."""
    seeds = []
    for text in request.include:
        found = called(top.atoms, range(len(top.atoms)), text, "--include")
        nearest = min(found, key=lambda atom: top.distance(atom, metals[0]))
        own = [a for a in found if top.residue[a] == top.residue[nearest] and top.element[a] != "H"]
        side = [a for a in own if not top.in_amino_acid(a) or top.name[a] not in _BACKBONE]
        seeds += side or own
    return seeds


_BACKBONE = ("N", "CA", "C", "O", "OXT")


def edit_bonds(top: Topology, request: Request) -> list[list[int]]:
    """Add and remove bonds, each given as ATOM or METAL=ATOM. Returns the metals of each."""
    edited = []
    for option, texts in (("--bond", request.bond), ("--no-bond", request.no_bond)):
        for text in texts:
            metal_text, _, atom_text = text.rpartition("=")
            metals = called(top.atoms, top.metals, metal_text, option) if metal_text else top.metals
            atoms = called(top.atoms, range(len(top.atoms)), atom_text, option)
            pairs = [
                (m, a)
                for a in atoms
                for m in metals
                if top.element[a] != "H" and a not in top.donors
            ]
            if option == "--no-bond":
                if not (pairs := [(m, a) for m, a in pairs if a in top.donors[m]]):
                    raise InputError(f"--no-bond: {atom_text} binds no such metal")
                for metal, atom in pairs:
                    top.unbind(metal, atom)
            else:
                pairs = _nearest_of_each_residue(top, pairs, atom_text)
                for metal, atom in pairs:
                    top.bind(metal, atom)
            edited.append([metal for metal, _ in pairs])
    return edited


def _nearest_of_each_residue(
    top: Topology, pairs: list[tuple[int, int]], text: str
) -> list[tuple[int, int]]:
    """A name without a chain means the same bond in every chain that has it."""
    if not pairs:
        raise InputError(f"--bond: {text} is a metal or a hydrogen, and no donor")
    pairs = sorted(pairs, key=lambda pair: (top.element[pair[1]] == "C", top.distance(*pair)))
    nearest = {top.residue[atom]: (metal, atom) for metal, atom in reversed(pairs)}
    if found := [pair for pair in nearest.values() if top.distance(*pair) < LONGEST_BOND]:
        return found
    metal, atom = pairs[0]
    raise InputError(
        f"--bond: {atom_label(top.atoms, atom)} is {top.distance(metal, atom):.1f} Å from "
        f"{label(top.atoms, metal)}, too far for a bond; --include adds it without one"
    )
