"""The ball-and-stick model that orbitals are drawn on. Units: Å."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyscf.data import elements
from pyscf.data.nist import BOHR
from scipy.spatial import KDTree

from gpuloc import chemistry
from gpuloc.atoms.basis import atomic_numbers
from gpuloc.view.field import Array
from gpuloc.view.surface import Surface

# Blue and amber stay apart for colour-blind readers and in grey print.
LOBE_COLOURS = {1: "#3d7fd9", -1: "#f5a83a"}
STICK_RADIUS = 0.065
WHOLE_MOLECULE = 30

_COLOURS = {
    "H": "#f2f2f2", "B": "#f0b0a8", "C": "#6b6f75", "N": "#3b4cc0", "O": "#dd3b30",
    "F": "#9bd96a", "Si": "#d9bf99", "P": "#ee8420", "S": "#e6cf35", "Cl": "#3fb950",
    "Se": "#d99a1e", "Br": "#9c3226", "I": "#8a3aa8", "Mn": "#a070c0", "Fe": "#c4622d",
    "Co": "#d9809a", "Ni": "#55a889", "Cu": "#bd7a45", "Zn": "#8489b8", "Au": "#dbb540",
}  # fmt: skip
_OTHER_COLOUR = "#9f94b8"


@dataclass(frozen=True, eq=False)
class Model:
    """Atoms and bonds, indexed as in the molecule.

    Attributes:
        coords: (natm, 3).
        radii: (natm,) of the balls; 0 for a ghost atom, which is not drawn.
        colours: one "#rrggbb" an atom.
        bonds: (nbond, 2) pairs of atoms.
    """

    coords: Array
    radii: Array
    colours: tuple[str, ...]
    bonds: NDArray[np.intp]

    def surroundings(self, surface: Surface, atoms: Sequence[int]) -> NDArray[np.intp]:
        """The atoms to draw with an orbital that lies mainly on `atoms`.

        All of a small molecule. Of a large one, those within two bonds of `atoms` and those that
        the surface touches.
        """
        real = self.radii > 0
        if real.sum() <= WHOLE_MOLECULE:
            return np.flatnonzero(real)
        near = np.zeros(len(self.coords), dtype=bool)
        near[list(atoms)] = True
        for _ in range(2):
            near[self.bonds[near[self.bonds].any(axis=1)]] = True
        distance, _ = KDTree(surface.vertices).query(self.coords, distance_upper_bound=0.7)
        return np.flatnonzero((near | np.isfinite(distance)) & real)

    def stubs(self, atoms: NDArray[np.intp]) -> Array:
        """(n, 3) midpoints of the bonds that lead from `atoms` to others, where sticks end."""
        cut = np.isin(self.bonds, atoms).sum(axis=1) == 1
        return self.coords[self.bonds[cut]].mean(axis=1)


def colour_of(number: int) -> str:
    return _COLOURS.get(elements.ELEMENTS[number], _OTHER_COLOUR)


def build(mol: Any) -> Model:
    numbers = atomic_numbers(mol)
    coords = BOHR * mol.atom_coords()
    covalent = chemistry.covalent_radii(numbers)
    return Model(
        coords,
        np.where(numbers > 0, np.minimum(0.11 + 0.13 * covalent, 0.3), 0.0),
        tuple(map(colour_of, numbers)),
        chemistry.bonds(numbers, coords),
    )


def shrinkage(surface: Surface) -> float:
    """The factor on balls and sticks that keeps them from hiding a compact orbital."""
    return min(1.0, surface.radius / 0.6)
