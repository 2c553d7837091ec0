"""Choosing one consistent conformer among an entry's alternate locations.

A letter names one conformer across all the residues that touch each other or bind one metal,
whatever their numbers and names. Each such group takes one letter. Some entries give alternatives
no letters, and show them only by partial occupancies.
"""

from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from gpuloc.chemistry import METALS
from gpuloc.structure.checks import CLASH, LINK, SQUEEZED
from gpuloc.structure.coordination import contacts, covalent_radii
from gpuloc.structure.residues import label, residue_numbers

# Alternate atoms this near each other or one metal, in Å, depend on each other.
TOUCHING = 3.2


def _groups(atoms: Any, members: np.ndarray, residues: np.ndarray) -> list[np.ndarray]:
    """`members`, split into the sets that touch or share a residue."""
    pairs = members[KDTree(atoms.coord[members]).query_pairs(TOUCHING, output_type="ndarray")]
    size = residues.max() + 1
    graph = coo_array((np.ones(len(pairs)), tuple(residues[pairs].T)), shape=(size, size))
    labels = connected_components(graph, directed=False)[1][residues[members]]
    order = np.argsort(labels, kind="stable")
    return np.split(members[order], np.flatnonzero(np.diff(labels[order])) + 1)


def one_conformer(atoms: Any, wanted: str | None = None) -> Any:
    """The atoms of one conformer. The annotation `rivals` lists the letters that were left out.

    A group takes the letter `wanted` if it has that. Otherwise it takes the one with the fullest
    metal, then one that binds a metal, and then the most occupied.
    """
    letters = np.where(np.isin(atoms.altloc_id, (" ", ".", "?")), "", atoms.altloc_id)
    alternate, is_metal = letters != "", np.isin(atoms.element, list(METALS))
    keep, rivals = ~alternate, np.full(len(atoms), "", dtype="U26")
    if alternate.any():
        residues = residue_numbers(atoms, by_name=False)
        binds = np.zeros(len(atoms), dtype=bool)
        for metal, donor in contacts(atoms, np.flatnonzero(is_metal)):
            binds[donor] |= letters[metal] in ("", letters[donor])

        def merit(own: np.ndarray) -> tuple[bool, float, bool, float]:
            occupancy = atoms.occupancy[own].round(2)
            telling = occupancy[binds[own]] if binds[own].any() else occupancy
            fullest = occupancy[is_metal[own]].max(initial=0)
            return letters[own[0]] == wanted, fullest, binds[own].any(), telling.mean().round(3)

        def best(members: np.ndarray) -> np.ndarray:
            return max(
                (members[letters[members] == x] for x in sorted({*letters[members]})), key=merit
            )

        for group in _groups(atoms, np.flatnonzero(alternate | is_metal), residues):
            if not len(group := group[alternate[group]]):
                continue
            chosen = best(group)
            # A residue of a chain is there in every conformer, though its letters may be others.
            lacking = group[~np.isin(residues[group], residues[chosen]) & ~atoms.hetero[group]]
            for residue in np.unique(residues[lacking]):
                keep[best(lacking[residues[lacking] == residue])] = True
            keep[chosen] = True
            rivals[chosen] = "".join(sorted({*letters[group]} - {letters[chosen[0]]}))
    atoms = atoms.copy()
    atoms.altloc_id = letters
    atoms.set_annotation("rivals", rivals)
    return atoms[keep]


def without_overlaps(atoms: Any) -> Any:
    """The atoms less each partly occupied hetero group that shares its place with a fuller one.

    Only clashes with a metal's own residue are looked for, and a group with a metal comes first.
    On the group that stays, the annotation `overlaps` names the one that was left out.
    """
    residues, is_metal = residue_numbers(atoms), np.isin(atoms.element, list(METALS))
    has_metal, occupancy = np.isin(residues, residues[is_metal]), atoms.occupancy.round(2)
    partial = (occupancy > 0) & (occupancy < 1) & atoms.hetero & (atoms.element != "H")
    members = np.flatnonzero(partial & (atoms.res_name != "HOH"))
    pairs = members[KDTree(atoms.coord[members]).query_pairs(CLASH, output_type="ndarray")]
    keep, overlaps = np.ones(len(atoms), dtype=bool), np.full(len(atoms), "", dtype="U24")
    for pair in pairs[np.lexsort(pairs.T)]:
        a, b = sorted(pair, key=lambda atom: (~has_metal[atom], -occupancy[atom], atom))
        length = np.linalg.norm(atoms.coord[a] - atoms.coord[b])
        excess = length - covalent_radii(atoms.element[pair]).sum()
        bond = (abs(excess) < LINK, excess > -SQUEEZED, False)[is_metal[pair].sum()]
        rivals = residues[a] != residues[b] and occupancy[pair].sum() < 1.005
        if rivals and has_metal[a] and not bond and keep[pair].all():
            keep[residues == residues[b]] = False
            overlaps[residues == residues[a]] = label(atoms, b)
    atoms = atoms.copy()
    atoms.set_annotation("overlaps", overlaps)
    return atoms[keep]
