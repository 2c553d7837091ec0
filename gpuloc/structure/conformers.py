"""Choosing one consistent conformer among an entry's alternate locations.

A letter names one conformer across all the residues that touch each other or bind one metal,
whatever their numbers and names. Each such group takes one letter.
"""

from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from gpuloc.chemistry import METALS
from gpuloc.structure.coordination import contacts
from gpuloc.structure.residues import residue_numbers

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
