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
# No bond is longer than this, in Å, between atoms that the dictionary joins.
LONGEST_BOND = 2.6


def check_complete(top: Topology, metals: Sequence[int], kept: set[int], whole: bool) -> list[str]:
    """Refuse missing atoms near `metals` or in a site's model; name the others that are kept."""
    tree, far = KDTree(top.atoms.coord[list(metals)]), []
    for atom in sorted(kept):
        if top.component(atom) is None:
            raise InputError(
                f"the atoms of {label(top.atoms, atom)} are not those of "
                f"{top.atoms.res_name[atom]} in the component dictionary, so its hydrogens "
                "can't be added; use the deposited names, or add all hydrogens yourself"
            )
        for other in top.bonds[atom]:
            if (length := top.distance(atom, other)) > LONGEST_BOND:
                raise InputError(
                    f"{atom_label(top.atoms, atom)} is {length:.1f} Å from {top.name[other]}, "
                    "to which it should be bonded"
                )
    for ends, fault, can_bind in (*_missing_atoms(top), *_missing_residues(top)):
        distance = tree.query(top.atoms.coord[ends])[0].min()
        inside = bool(kept.intersection(ends))
        if distance < (NEAR_FOR_LIGANDS if can_bind else NEAR) or (inside and not whole):
            raise InputError(
                f"{fault}, {distance:.1f} Å from the metal; complete the entry there, or choose "
                "another --site"
            )
        far += [fault] * inside
    return [f"capped with hydrogen, away from the metals: {'; '.join(far)}"] * bool(far)


def _missing_atoms(top: Topology) -> Iterator[tuple[list[int], str, bool]]:
    """Yield (the atoms where a residue breaks off, the fault, whether a ligand may be lost)."""
    for known, members in zip(top.components, top.members.values(), strict=True):
        if known is None:
            continue
        own = {top.name[atom]: atom for atom in members if top.element[atom] != "H"}
        missing, ends = [], []
        for name in (name for name in known.elements if name not in (*own, *_LEAVING)):
            anchors = [own[a] for pair in known.bonds if name in pair for a in pair if a in own]
            # A link to another residue takes the place of a leaving oxygen, as in a glycoside.
            linked = any(b not in members for a in anchors for b in top.bonds[a])
            if known.is_amino_acid or not (linked and known.elements[name] == "O"):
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
    for a, b in sorted(KDTree(atoms.coord).query_pairs(closest))[:1]:
        distance = np.linalg.norm(atoms.coord[a] - atoms.coord[b])
        raise InputError(f"{atom_label(atoms, a)} is {distance:.2f} Å from {atom_label(atoms, b)}")
