"""What a crystal adds to a molecule: copies made by symmetry."""

import string
from typing import Any

import numpy as np
from biotite.structure import concatenate, space_group_transforms
from scipy.spatial import KDTree

from gpuloc.chemistry import METALS
from gpuloc.structure.coordination import contacts
from gpuloc.structure.residues import residue_numbers, standard_name

# Two copies of an atom this close, in Å, are one atom that lies on a symmetry element.
SAME_PLACE = 1.0
# Entries from NMR and microscopy have a unit cube for a cell; a real one has this volume, in Å³.
SMALLEST_CELL = 1000.0
_RESIDUE = 14.0  # Å
_CHAIN_NAMES = (*string.ascii_uppercase, *string.ascii_lowercase, *map(str, range(10000)))


def with_mates(atoms: Any, space_group: str) -> tuple[Any, list[str]]:
    """Add each symmetry copy of a chain or a water that binds a metal, under a new chain name.

    The atoms get the annotation `mate`: for a copy, the chain that it was made from, and else "".
    The annotation `on_axis` marks a metal with a ligand that overlaps its own copy.
    """
    atoms = atoms.copy()
    atoms.set_annotation("mate", np.full(len(atoms), "", dtype="U4"))
    atoms.set_annotation("on_axis", np.zeros(len(atoms), dtype=bool))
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

    whole, residues = atoms.copy(), residue_numbers(atoms)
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
        split = bound & repeated & ~overlaps & ~is_water & (atoms.occupancy > 0.75)
        whole.on_axis[[metals[metal] for metal, donor in pairs if split[donor - len(metals)]]] = (
            True
        )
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
        moved = operation.apply(coords @ inverse).astype(float)
        # A periodic tree finds the atoms near each metal in any cell, without visiting all of them.
        tree = KDTree(np.mod(moved, 1).clip(0, 1 - 1e-9), boxsize=1)
        reach = 3.5 * np.linalg.norm(inverse, axis=0).max()
        shifts: set[tuple[float, ...]] = set()
        for metal in metals @ inverse:
            some = moved[tree.query_ball_point(metal % 1, reach, p=np.inf)]
            nearest = np.round(metal - some)
            near = np.linalg.norm((some + nearest - metal) @ cell, axis=1) < 3.5
            shifts.update(map(tuple, nearest[near].tolist()))
        for shift in sorted(shifts):
            if np.abs((image := (moved + shift) @ cell) - coords).max() > 0.1:
                yield image


def unwrapped(atoms: Any) -> tuple[Any, list[str]]:
    """A frame whose molecules were cut by the faces of its box, with each made whole again."""
    cell = atoms.box
    if cell is None or not abs(np.linalg.det(cell)) > SMALLEST_CELL:
        return atoms, []
    steps = np.diff(atoms.coord, axis=0).astype(float)
    jumps = np.round(steps @ np.linalg.inv(cell)) @ cell
    residues = residue_numbers(atoms)
    in_chain = ~atoms.hetero[1:] & ~atoms.hetero[:-1] & (atoms.chain_id[1:] == atoms.chain_id[:-1])
    joined = (residues[1:] == residues[:-1]) | (in_chain & (np.abs(np.diff(atoms.res_id)) <= 1))
    # Neighbours in the file lie within a residue's size of each other, unless a face parts them.
    shortened = np.linalg.norm(steps - jumps, axis=1) < np.minimum(
        _RESIDUE, np.linalg.norm(steps, axis=1) - _RESIDUE / 2
    )
    jumps *= (joined & shortened)[:, None]
    if not jumps.any():
        return atoms, []
    shifts = np.vstack([np.zeros(3), np.cumsum(jumps, axis=0)])
    first = np.maximum.accumulate(np.where(np.r_[True, ~joined], np.arange(len(atoms)), 0))
    atoms = atoms.copy()
    atoms.coord -= shifts - shifts[first]
    return atoms, ["molecules that the box had cut are made whole"]
