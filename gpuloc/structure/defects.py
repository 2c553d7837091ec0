"""Faults of an entry that would make its model wrong: missing atoms, and atoms that collide."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from gpuloc.errors import InputError
from gpuloc.structure.residues import atom_label, label
from gpuloc.structure.topology import Topology

# A residue that breaks off this near a metal, in Å, lacks part of the site. One that can be a
# ligand may reach the metal from farther away.
NEAR, NEAR_FOR_LIGANDS = 4.5, 6.5
_LIGANDS = ("CYS", "HIS", "ASP", "GLU", "MET", "ASN", "GLN", "TYR")
# Atoms that a residue in a chain doesn't have.
_LEAVING = ("OXT", "OP3")


def check_known(top: Topology, kept: set[int]) -> None:
    """Refuse a residue whose hydrogens can't be added, since the dictionary doesn't have it."""
    for atom in sorted(kept):
        if top.component(atom) is None:
            raise InputError(
                f"the atoms of {label(top.atoms, atom)} are not those of "
                f"{top.atoms.res_name[atom]} in the component dictionary, so its hydrogens "
                "can't be added; use the deposited names, add all hydrogens yourself, or give "
                f"--exclude {label(top.atoms, atom)}"
            )


def missing(
    top: Topology, metals: Sequence[int], kept: set[int], whole: bool
) -> tuple[list[str], list[str]]:
    """The faults of missing atoms near `metals` or in a site's model, and a note on the others."""
    tree, faults, far = KDTree(top.atoms.coord[list(metals)]), [], []
    for ends, fault, can_bind in (*_missing_atoms(top), *_missing_residues(top)):
        distance = tree.query(top.atoms.coord[ends])[0].min()
        inside = bool(kept.intersection(ends))
        if distance < (NEAR_FOR_LIGANDS if can_bind else NEAR) or (inside and not whole):
            mend = f"give --exclude {label(top.atoms, ends[0])}, " * bool(top.atoms.hetero[ends[0]])
            faults.append(
                f"{fault}, {distance:.1f} Å from the metal; complete the entry there, {mend}or "
                "choose another --site"
            )
        else:
            far += [fault] * inside
    return faults, [f"capped with hydrogen, away from the metals: {'; '.join(far)}"] * bool(far)


def _missing_atoms(top: Topology) -> Iterator[tuple[list[int], str, bool]]:
    """Yield (the atoms where a residue breaks off, the fault, whether a ligand may be lost)."""
    for known, members in zip(top.components, top.members.values(), strict=True):
        if known is None:
            continue
        own = {top.name[atom]: atom for atom in members if top.element[atom] != "H"}
        missing, ends = [], []
        for name in (
            name for name in known.elements if name not in (*own, *_LEAVING * known.is_polymer)
        ):
            anchors = [own[a] for pair in known.bonds if name in pair for a in pair if a in own]
            # A link to another residue takes the place of a leaving oxygen or halogen.
            linked = any(b not in members for a in anchors for b in top.bonds[a])
            if known.is_amino_acid or not (
                linked and known.elements[name] in ("O", "Cl", "Br", "I")
            ):
                missing.append(name)
                ends += anchors
        if missing:
            fault = f"{label(top.atoms, members[0])} lacks {', '.join(missing)}"
            yield ends or members, fault, top.residue_name(members[0]) in _LIGANDS


def _missing_residues(top: Topology) -> Iterator[tuple[list[int], str, bool]]:
    """The same for each gap in a peptide chain."""
    peptide = [members for members in top.members.values() if top.in_amino_acid(members[0])]
    for before, after in itertools.pairwise(peptide):
        ends = [atom for atom in before if top.name[atom] == "C"]
        ends += [atom for atom in after if top.name[atom] == "N"]
        if len(ends) < 2 or top.atoms.chain_id[ends[0]] != top.atoms.chain_id[ends[1]]:
            continue
        # A free amino acid is a hetero group, and a chain that is complete ends in OXT.
        if len(top.heavy_neighbours(ends[0])) < 3 and not top.atoms.hetero[ends[1]]:
            first, last = (label(top.atoms, atom) for atom in ends)
            yield ends, f"the chain lacks the residues between {first} and {last}", True


def check_apart(atoms: Any, closest: float) -> None:
    """Refuse two atoms that are nearer than that many Å."""
    distances, partners = KDTree(atoms.coord).query(atoms.coord, 2)
    for a in np.flatnonzero(distances[:, 1] < closest)[:1]:
        b = partners[a, int(partners[a, 0] == a)]
        raise InputError(
            f"{atom_label(atoms, a)} is {distances[a, 1]:.2f} Å from {atom_label(atoms, b)}"
        )


def check_one_frame(atoms: Any) -> None:
    """Refuse frames that lie on top of each other, as with only TER records between them."""
    heavy = atoms[atoms.element != "H"]
    if len(heavy) > 50 and np.mean(KDTree(heavy.coord).query(heavy.coord, 2)[0][:, 1] < 0.9) > 0.2:
        try:
            check_apart(heavy, 0.9)
        except InputError as error:
            raise InputError(f"{error}, as are many others; put END between frames") from None
