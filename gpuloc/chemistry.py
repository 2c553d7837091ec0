"""Which elements are metals, how large atoms are, and when two atoms are bonded.

Preparing a site, analysing orbitals and drawing them all use these rules, so that they agree.
Lengths are in Å. Atoms are given by their atomic numbers, and 0 is a ghost, which has no bonds.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike
from pyscf.data import elements, nist, radii
from scipy.spatial import KDTree

_NOT_METALS = "X H He B C N O F Ne Si P S Cl Ar Ge As Se Br Kr Te I Xe At Rn"
METALS = frozenset(elements.ELEMENTS) - set(_NOT_METALS.split())
# These bind a metal with a lone pair, and such a bond can be much longer than a covalent one.
DONORS = frozenset({"N", "O", "S", "Se", "F", "Cl", "Br", "I"})

# How much longer than the sum of the covalent radii a bond may be: in general, from a metal to
# one of `DONORS`, and from copper to sulfur, since methionine binds blue copper at up to 3.5 Å.
SLACK, DONOR_SLACK, COPPER_SULFUR_SLACK = 0.4, 0.7, 1.15
# An atom near a metal doesn't bind it if a neighbour's distance is below this share of its own,
# both measured in sums of covalent radii. The outer oxygen of a bent O₂ is such an atom.
BEHIND = 0.85

_IS_METAL = np.array([symbol in METALS for symbol in elements.ELEMENTS])
_IS_DONOR = np.array([symbol in DONORS for symbol in elements.ELEMENTS])
_COPPER, _SULFUR = 29, 16


def atomic_numbers(symbols: Iterable[str]) -> np.ndarray:
    """The atomic numbers of symbols that are written as "Fe"."""
    return np.array([elements.ELEMENTS_PROTON[symbol] for symbol in symbols], dtype=int)


def is_metal(numbers: ArrayLike) -> np.ndarray:
    return _IS_METAL[np.asarray(numbers, dtype=int)]


def covalent_radii(numbers: ArrayLike) -> np.ndarray:
    """PySCF's covalent radii. An element beyond its table gets the last radius there."""
    return radii.COVALENT[np.minimum(numbers, len(radii.COVALENT) - 1)] * nist.BOHR


def longest_bond(first: ArrayLike, second: ArrayLike) -> np.ndarray:
    """The distance below which two elements are bonded. The arguments are broadcast."""
    a, b = np.asarray(first, dtype=int), np.asarray(second, dtype=int)
    dative = (_IS_METAL[a] & _IS_DONOR[b]) | (_IS_METAL[b] & _IS_DONOR[a])
    copper_sulfur = (np.maximum(a, b) == _COPPER) & (np.minimum(a, b) == _SULFUR)
    slack = np.select([copper_sulfur, dative], [COPPER_SULFUR_SLACK, DONOR_SLACK], SLACK)
    return np.where((a > 0) & (b > 0), covalent_radii(a) + covalent_radii(b) + slack, 0.0)


def ligands(numbers: np.ndarray, coords: np.ndarray, metal: int) -> tuple[int, ...]:
    """The atoms that bind `metal`, in ascending order. Another metal can be among them.

    An atom that is within reach only because it is bonded to a nearer one is left out.
    """
    distances = np.linalg.norm(coords - coords[metal], axis=1)
    near = np.flatnonzero(distances < longest_bond(numbers[metal], numbers))
    near = near[near != metal]
    own, places = numbers[near], coords[near]
    stretch = distances[near] / (covalent_radii(own) + covalent_radii(numbers[metal]))
    bonded = np.linalg.norm(places[:, None] - places, axis=2) < longest_bond(own[:, None], own)
    # Element [i, j] says that atom j is bonded to atom i and is nearer to the metal.
    in_front = bonded & (stretch < stretch[:, None])
    # A neighbouring metal doesn't hide the ligand that it shares with this one.
    in_front &= ~_IS_METAL[own] | _IS_METAL[own][:, None]
    behind = (in_front & (stretch < BEHIND * stretch[:, None])).any(axis=1)
    # The centre of a chelating carboxylate or nitrate is hardly farther than its two donors.
    chelated = (in_front & _IS_DONOR[own]).sum(axis=1) > 1
    return tuple(near[~(behind | chelated)].tolist())


def covalent_bonds(numbers: np.ndarray, coords: np.ndarray) -> np.ndarray:
    """(nbond, 2) the bonded pairs of non-metals, each with its lower index first."""
    others = np.flatnonzero(~is_metal(numbers) & (numbers > 0))
    reach = 2 * covalent_radii(numbers[others]).max(initial=0) + SLACK
    pairs = others[KDTree(coords[others]).query_pairs(reach, output_type="ndarray")]
    lengths = np.linalg.norm(coords[pairs[:, 0]] - coords[pairs[:, 1]], axis=1)
    return pairs[lengths < longest_bond(numbers[pairs[:, 0]], numbers[pairs[:, 1]])]


def bonds(numbers: np.ndarray, coords: np.ndarray) -> np.ndarray:
    """(nbond, 2) the covalent bonds and those of the metals, sorted, each pair once."""
    metals = np.flatnonzero(is_metal(numbers)).tolist()
    to_metals = [sorted((m, atom)) for m in metals for atom in ligands(numbers, coords, m)]
    pairs = [covalent_bonds(numbers, coords), np.array(to_metals, dtype=np.intp).reshape(-1, 2)]
    return np.unique(np.concatenate(pairs), axis=0)
