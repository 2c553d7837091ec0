"""Which atoms bind a metal, by their distance from it."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from gpuloc import chemistry
from gpuloc.chemistry import COPPER_SULFUR_SLACK, DONOR_SLACK, DONORS
from gpuloc.structure.residues import label, residue_numbers, standard_name

# A carbon or an amide's nitrogen is often near a metal without binding it. Its distance may exceed
# the covalent radii by only this many Å.
CLOSE_SLACK = 0.25
_AMIDE_NITROGENS = ("N", "ND2", "NE", "NH1", "NH2", "NE1")
# X-rays don't tell C, N and O apart, so these side chains are often built the wrong way round:
# the atom that can't bind, and the pairs that a half turn exchanges.
_HALF_TURNS = {
    "ASN": (("ND2",), (("OD1", "ND2"),)),
    "GLN": (("NE2",), (("OE1", "NE2"),)),
    "HIS": (("CD2", "CE1"), (("ND1", "CD2"), ("CE1", "NE2"))),
}


def covalent_radii(symbols: Any) -> np.ndarray:
    """In Å."""
    return chemistry.covalent_radii(chemistry.atomic_numbers(symbols))


def contacts(atoms: Any, metals: np.ndarray) -> list[tuple[int, int]]:
    """Each (metal, donor atom) that is within bonding distance."""
    pairs = []
    for metal, atom, excess in _near(atoms, metals):
        element, name = atoms.element[atom], atoms.atom_name[atom]
        if element == "C" or (name in _AMIDE_NITROGENS and not atoms.hetero[atom]):
            slack = CLOSE_SLACK
        elif name == "SD" and atoms.element[metal] == "Cu":
            slack = COPPER_SULFUR_SLACK
        else:
            slack = DONOR_SLACK
        # A protein binds through no carbon: that of a chelating carboxylate is merely near.
        if (element in DONORS or (element == "C" and atoms.hetero[atom])) and excess < slack:
            pairs.append((metal, atom))
    return pairs


def turn_side_chains(atoms: Any, metals: np.ndarray) -> list[tuple[int, str]]:
    """Turn over, in place, each amide or imidazole that offers a metal the wrong atom."""
    residues, turned = residue_numbers(atoms), []
    nearest: dict[int, tuple[float, int]] = {}
    for metal, atom, excess in _near(atoms, metals):
        if atoms.element[atom] != "H" and excess < DONOR_SLACK:
            found = float(np.linalg.norm(atoms.coord[atom] - atoms.coord[metal])), atom
            nearest[residues[atom]] = min(nearest.get(residues[atom], found), found)
    for residue, (_, atom) in nearest.items():
        wrong, pairs = _HALF_TURNS.get(standard_name(atoms.res_name[atom]), ((), ()))
        own = {atoms.atom_name[i]: i for i in np.flatnonzero(residues == residue)}
        if atoms.atom_name[atom] in wrong and all(a in own and b in own for a, b in pairs):
            for a, b in pairs:
                atoms.coord[[own[a], own[b]]] = atoms.coord[[own[b], own[a]]]
            turned.append((atom, f"{label(atoms, atom)} is turned over, so that it can bind"))
    return turned


def _near(atoms: Any, metals: np.ndarray) -> Any:
    """Yield (metal, atom, by how much their distance exceeds their covalent radii)."""
    tree = KDTree(atoms.coord)
    for metal in metals.tolist():
        near = sorted(set(tree.query_ball_point(atoms.coord[metal], 4.0)) - {metal})
        distances = np.linalg.norm(atoms.coord[near] - atoms.coord[metal], axis=1)
        reach = covalent_radii(atoms.element[near]) + covalent_radii([atoms.element[metal]])
        for atom, excess in zip(near, (distances - reach).tolist(), strict=True):
            yield metal, atom, excess
