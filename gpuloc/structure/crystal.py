"""What a crystal adds to a molecule: alternate locations, and copies made by symmetry."""

import string
from typing import Any

import numpy as np
from biotite.structure import concatenate, space_group_transforms
from scipy.spatial import KDTree

from gpuloc.chemistry import METALS
from gpuloc.errors import InputError
from gpuloc.structure.coordination import contacts
from gpuloc.structure.residues import label, residue_numbers, standard_name

# Two copies of an atom this close, in Å, are one atom that lies on a symmetry element.
SAME_PLACE = 1.0
# Entries from NMR and microscopy have a unit cube for a cell; a real one has this volume, in Å³.
SMALLEST_CELL = 1000.0
_CHAIN_NAMES = (*string.ascii_uppercase, *string.ascii_lowercase, *map(str, range(10000)))


def one_conformer(atoms: Any) -> tuple[Any, list[str]]:
    """Of each residue's alternate locations: one that binds a metal, then the most occupied."""
    alternate = ~np.isin(atoms.altloc_id, (" ", "", ".", "?"))
    if not alternate.any():
        return atoms, []
    residues, keep = residue_numbers(atoms, by_name=False), ~alternate
    is_metal = np.isin(atoms.element, list(METALS))
    binds = np.zeros(len(atoms), dtype=bool)
    # The metals are placed first, so that their ligands can follow them.
    with_metal = set(residues[alternate & is_metal].tolist())
    for group in (with_metal, set(residues[alternate].tolist()) - with_metal):
        for residue in group:
            members = np.flatnonzero(alternate & (residues == residue))
            ids = atoms.altloc_id[members]
            options = [members[ids == name] for name in dict.fromkeys(ids)]
            best = max(options, key=lambda own: (binds[own].any(), atoms.occupancy[own].mean()))
            keep[best] = True
        binds[[donor for _, donor in contacts(atoms, np.flatnonzero(keep & is_metal))]] = True
    return atoms[keep], ["of alternate locations, the metal-bound or most occupied one is used"]


def with_mates(atoms: Any, space_group: str) -> tuple[Any, list[str]]:
    """Add each symmetry copy of a chain or a water that binds a metal, under a new chain name.

    The atoms get the annotation `mate`: for a copy, the chain that it was made from, and else "".
    """
    atoms = atoms.copy()
    atoms.set_annotation("mate", np.full(len(atoms), "", dtype="U4"))
    metals = np.flatnonzero(np.isin(atoms.element, list(METALS)))
    cell = atoms.box
    if cell is None or not len(metals) or not abs(np.linalg.det(cell)) > SMALLEST_CELL:
        return atoms, []
    try:
        operations = space_group_transforms(space_group)
    except ValueError:
        return atoms, [
            f"symmetry mates were not sought: the space group {space_group!r} is unknown"
        ]

    whole, residues = atoms, residue_numbers(atoms)
    is_water = np.array([standard_name(name) == "HOH" for name in atoms.res_name])
    free = (name for name in _CHAIN_NAMES if name not in atoms.chain_id)
    for coords in _images_near(atoms.coord, atoms.coord[metals], cell, operations):
        image = atoms.copy()
        image.coord = coords
        # A residue that overlaps one that is there already is that residue, or its alternative.
        overlaps = KDTree(whole.coord).query(coords)[0] < SAME_PLACE
        bound = np.zeros(len(atoms), dtype=bool)
        pairs = contacts(concatenate([atoms[metals], image]), np.arange(len(metals)))
        bound[[donor - len(metals) for _, donor in pairs]] = True
        repeated = np.isin(residues, residues[overlaps])
        # Half of a ligand on an axis is occupied in full, and an alternative is not.
        if (split := bound & repeated & ~overlaps & ~is_water & (atoms.occupancy > 0.75)).any():
            where = label(atoms, int(split.argmax()))
            raise InputError(f"{where} binds a metal and overlaps its own symmetry mate")
        bound &= ~repeated
        for chain in dict.fromkeys(atoms.chain_id[bound]):
            own = (atoms.chain_id == chain) & ~repeated
            needed = ~is_water if (own & bound & ~is_water).any() else np.zeros_like(own)
            copy = image[own & (needed | np.isin(residues, residues[bound]))]
            copy.mate = copy.chain_id.copy()
            copy.chain_id = np.full(len(copy), next(free))
            whole = concatenate([whole, copy])
    return whole, []


def _images_near(coords: np.ndarray, metals: np.ndarray, cell: np.ndarray, operations: Any) -> Any:
    """Yield the coordinates of each other copy in the crystal that comes near one of `metals`."""
    inverse = np.linalg.inv(cell)
    for operation in operations:
        moved = operation.apply(coords @ inverse)
        shifts: set[tuple[float, ...]] = set()
        for metal in metals @ inverse:
            nearest = np.round(metal - moved)
            near = np.linalg.norm((moved + nearest - metal) @ cell, axis=1) < 3.5
            shifts.update(map(tuple, nearest[near].tolist()))
        for shift in sorted(shifts):
            if np.abs((image := (moved + shift) @ cell) - coords).max() > 0.1:
                yield image
